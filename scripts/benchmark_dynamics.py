"""The paper's classes on continuous states: returns, planning calls, seconds, and known rewards with no step.

Each run is on one thread, and is timed by its CPU seconds. It prints a line when it ends, and the medians follow.

    python scripts/benchmark_dynamics.py
    python scripts/benchmark_dynamics.py --algorithm LifelongLSVI --no-known
    python scripts/benchmark_dynamics.py --only MountainCar --set beta_constant=0
    PYTHONPATH=OTHER:OTHER/envs python scripts/benchmark_dynamics.py   # another checkout
"""

import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

import sb3_lifelong
from measuring import argument_parser, in_parallel, print_setup, print_table

Reward = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
N_STEPS, N_EPISODES = 10_000, 20


def near(place: float) -> Reward:
    return lambda states, actions, next_states: 1 - np.minimum(abs(next_states[:, 0] - place), 1)


def binned(name: str, n_actions: int) -> Callable[[], gym.Env]:
    return lambda: gym.wrappers.DiscretizeAction(gym.make(name), n_actions)


ENVIRONMENTS: dict[str, tuple[Callable[[], gym.Env], dict[str, Reward]]] = {
    "CartPole": (lambda: gym.make("CartPole-v1"), {"right": near(1), "left": near(-0.5)}),
    "Acrobot": (
        lambda: gym.make("Acrobot-v1"),
        {"bend": lambda s, a, t: t[:, 3], "still": lambda s, a, t: -abs(t[:, 4:]).sum(1) / 4},
    ),
    "MountainCar": (
        lambda: gym.make("MountainCar-v0"),
        {"rest": lambda s, a, t: -abs(t[:, 0] + 0.3), "swing": lambda s, a, t: 20 * abs(t[:, 1])},
    ),
    "Pendulum": (
        binned("Pendulum-v1", 5),
        {"spin": lambda s, a, t: t[:, 2] / 8, "hang": lambda s, a, t: -(1 + t[:, 0]) - abs(t[:, 2]) / 8},
    ),
    "InvertedPendulum-3": (binned("InvertedPendulum-v5", 3), {}),
    "InvertedPendulum-7": (binned("InvertedPendulum-v5", 7), {}),
}


def mean_return(model: Any, make: Callable[[], gym.Env], reward: Reward | None = None) -> float:
    """Of greedy episodes from fixed seeds, played in one batch. With no model, actions are random."""
    envs, total, step = [make() for _ in range(N_EPISODES)], 0.0, 0
    playing = {env: env.reset(seed=500 + index)[0] for index, env in enumerate(envs)}
    rng = np.random.default_rng(0)
    while playing:
        states = np.array(list(playing.values()))
        if model is None:
            actions = rng.integers(envs[0].action_space.n, size=len(states))
        else:
            actions = model.predict(states, (np.full(len(states), step),), deterministic=True)[0]
        for env, state, action in zip(list(playing), states, actions, strict=True):
            playing[env], paid, terminated, truncated, _ = env.step(action)
            total += paid if reward is None else reward(state[None], action[None], playing[env][None])[0]
            if terminated or truncated:
                del playing[env]
        step += 1
    return float(total / N_EPISODES)


def run(name: str, seed: int, options: Any) -> dict[str, float]:
    make, rewards = ENVIRONMENTS[name]
    arguments = {key: float(value) for key, value in (each.split("=") for each in options.set)}
    started = time.process_time()
    model = getattr(sb3_lifelong, options.algorithm)("MlpPolicy", make(), seed=seed, **arguments)
    model.learn(max(4, round(N_STEPS * options.scale)))
    figures = {"seconds": time.process_time() - started, "calls": model.n_planning_calls}
    figures["return"] = mean_return(model, make)
    for task, reward in {} if options.no_known else rewards.items():
        started = time.process_time()
        model.set_task(task, reward=reward, progress_bar=False)
        figures[f"seconds to plan {task}"] = time.process_time() - started
        figures[task] = mean_return(model, make, reward)
        figures[f"{task} at random"] = mean_return(None, make, reward)
    print(name, f"seed {seed}:", ", ".join(f"{key} {value:.4g}" for key, value in figures.items()), flush=True)
    return figures


def main() -> None:
    parser = argument_parser(__doc__, seeds=3)
    parser.add_argument("--only", nargs="+", choices=ENVIRONMENTS, default=list(ENVIRONMENTS))
    parser.add_argument("--algorithm", default="UCBlvd")
    parser.add_argument("--set", nargs="+", default=[], metavar="ARGUMENT=NUMBER")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--no-known", action="store_true", help="leave out the known rewards")
    options = parser.parse_args()
    print_setup()
    calls = [(name, options.first_seed + seed, options) for name in options.only for seed in range(options.seeds)]
    results, rows = in_parallel(run, calls, options.jobs), []
    for name in options.only:
        own = [figures for call, figures in zip(calls, results, strict=True) if call[0] == name]
        rows += [[name, key, float(np.median([figures[key] for figures in own]))] for key in own[0]]
    print_table(["Environment", "Figure", "Median"], rows)


if __name__ == "__main__":
    main()
