"""Large, noisy and long problems with default arguments: what planning costs, beside SB3's DQN for the same steps.

Returns are greedy, over 200 episodes with a task each. DQN is stopped once it has taken --patience times our seconds,
and its time for all the steps is then extrapolated. Memory is the peak of a process of its own, with its imports.
"""

import io
import time
from typing import Any

import gymnasium as gym
import numpy as np
from joblib.externals.loky import ProcessPoolExecutor
from stable_baselines3 import DQN

from lifelong_envs import NetworkInput, TaskStream
from measuring import argument_parser, on_one_thread, peak_megabytes, play, print_setup, print_table, unseen_tasks
from problems import Floor
from sb3_lifelong import UCBlvdGPI
from sb3_lifelong.features import RandomFourier

FLOORS = {32: 100_000, 100: 1_000_000}
LIMITS = {
    "FrozenLake, not slippery": ("FrozenLake-v1", {"is_slippery": False}, None, 3000),
    "FrozenLake": ("FrozenLake-v1", {}, None, 5000),
    "CartPole": ("CartPole-v1", {}, None, 1000),
    "CartPole, RandomFourier": ("CartPole-v1", {}, RandomFourier(), 300),
}


def floor(n: int) -> TaskStream:
    return TaskStream(Floor(n), horizon=3 * n)


def on_floor(n: int, n_steps: int, seed: int, patience: float) -> list[float]:
    started = time.process_time()
    model = UCBlvdGPI("MlpPolicy", floor(n), seed=seed).learn(n_steps)
    seconds, megabytes, env, tasks = time.process_time() - started, peak_megabytes(), floor(n), unseen_tasks(3)
    env.reset(seed=seed)
    optimum = Floor(n).optimum(tasks, 3 * n).mean()
    greedy = np.mean([play(model, env, task) for task in tasks]) / optimum
    training = np.mean([episode["r"] for episode in model.ep_info_buffer or [{"r": np.nan}]]) / optimum
    dqn, started = (
        DQN("MlpPolicy", NetworkInput(floor(n)), buffer_size=10_000, seed=seed, device="cpu"),
        time.process_time(),
    )
    dqn.learn(n_steps, lambda *_: time.process_time() - started < patience * seconds)
    dqn_seconds = (time.process_time() - started) * n_steps / dqn.num_timesteps
    return [greedy, training, model.n_planning_calls, seconds, dqn_seconds / seconds, dqn.num_timesteps, megabytes]


def under_limit(name: str, limit: int, scale: float) -> list[float]:
    env_id, arguments, features, n_steps = LIMITS[name]
    UCBlvdGPI("MlpPolicy", env_id, features=features).learn(2)  # torch's first calls are slow
    env, before, started = gym.make(env_id, max_episode_steps=limit, **arguments), peak_megabytes(), time.process_time()
    model = UCBlvdGPI("MlpPolicy", env, features=features, seed=0).learn(max(2, round(n_steps * scale)))
    seconds, megabytes = time.process_time() - started, peak_megabytes() - before
    model.save(file := io.BytesIO())
    return [seconds, max(megabytes, 1.0), file.tell()]


def in_new_process(function: Any, *arguments: Any) -> list[float]:
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(on_one_thread, function, arguments).result()


def main() -> None:
    parser = argument_parser(__doc__, seeds=3)
    parser.add_argument("--floors", type=int, nargs="*", default=list(FLOORS), help="sides; those over 32 run one seed")
    parser.add_argument("--limits", nargs="*", choices=list(LIMITS), default=list(LIMITS))
    parser.add_argument("--patience", type=float, default=1.2)
    options = parser.parse_args()
    print_setup()
    rows = []
    for n in options.floors:
        n_steps = max(2, round(FLOORS.get(n, 100 * n * n) * options.scale))
        runs = [
            in_new_process(on_floor, n, n_steps, seed, options.patience)
            for seed in range(1 if n > 32 else options.seeds)
        ]
        rows.append([f"{n} × {n}", n_steps, *np.median(runs, 0)])
    header = [
        "floor",
        "steps",
        "greedy / optimum",
        "training / optimum",
        "calls",
        "seconds",
        "DQN's / ours",
        "DQN's steps",
        "MB",
    ]
    print_table(header, rows)
    rows = []
    for name in options.limits:
        long, short = (np.array(in_new_process(under_limit, name, limit, options.scale)) for limit in (10_000, 500))
        rows.append([name, *long / short])
    print_table(["a limit of 10,000 / 500", "time", "memory", "file"], rows)


if __name__ == "__main__":
    main()
