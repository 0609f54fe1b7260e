"""Learning from logs, and with action masks. It needs the extra [benchmark]. Times are CPU seconds on one thread."""

import time
from collections.abc import Callable

import gymnasium as gym
import mo_gymnasium
import numpy as np
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.env_util import make_vec_env

from lifelong_envs import TaskStream
from measuring import (
    argument_parser,
    count,
    in_parallel,
    peak_megabytes,
    print_setup,
    print_table,
    stream,
    train,
    unseen_losses,
)
from peers.zoo import tuned
from problems import Recorder
from sb3_lifelong import UCBlvdGPI
from suite import CASES
from training import greedy_figure

Figures = dict[str, float]


def greedy_return(model: BaseAlgorithm, name: str) -> float:
    return greedy_figure(model, [gym.make(CASES[name].env) for _ in range(CASES[name].episodes)], CASES[name])


def one_task(seed: int, scale: float) -> Figures:
    """A fresh model, from the log of a run on deep-sea-treasure that played one task."""
    env = Recorder(mo_gymnasium.make("deep-sea-treasure-v0", max_episode_steps=25))
    UCBlvdGPI("MlpPolicy", TaskStream(env, [[0.5, 0.5]]), seed=seed).learn(count(5000, scale))
    trial = stream("deep-sea-treasure-v0", 25)
    model = UCBlvdGPI("MlpPolicy", trial, seed=seed).learn_offline(env.log())
    return {"regret on 200 unseen tasks": unseen_losses(model, trial).mean()}


def replay_buffer(seed: int, scale: float) -> Figures:
    """A fresh model, from the buffer of 20,000 steps of the Zoo's DQN on Acrobot."""
    dqn = tuned("DQN", "Acrobot-v1", seed)[0]
    buffer, started = dqn.learn(count(20_000, scale)).replay_buffer, time.process_time()
    model = UCBlvdGPI("MlpPolicy", "Acrobot-v1", seed=seed).learn_offline(buffer)
    seconds = time.process_time() - started
    return {
        "DQN's return": greedy_return(dqn, "Acrobot"),
        "our return": greedy_return(model, "Acrobot"),
        "our seconds": seconds,
    }


def heuristic_log(seed: int, scale: float) -> Figures:
    """A fresh model, from 20,000 steps of LunarLander's heuristic with 30% random actions."""
    from gymnasium.envs.box2d.lunar_lander import heuristic

    env, rng = Recorder(gym.make("LunarLander-v3")), np.random.default_rng(seed)
    observation = env.reset(seed=seed)[0]
    for _ in range(count(20_000, scale)):
        action = int(rng.integers(4)) if rng.random() < 0.3 else heuristic(env, observation)
        observation, _, terminated, truncated, _ = env.step(action)
        observation = env.reset()[0] if terminated or truncated else observation
    model = UCBlvdGPI("MlpPolicy", "LunarLander-v3", seed=seed).learn_offline(log := env.log())
    logged = log["rewards"].sum() / max(1, (log["terminations"] | log["truncations"]).sum())
    return {"the log's return": logged, "our return": greedy_return(model, "LunarLander")}


def log_size(seed: int, scale: float) -> Figures:
    """Seconds and memory for 100,000 and a million transitions: copies of a random log of 20,000."""
    figures = {}
    for name in ("Taxi-v4", "CartPole-v1"):
        log = Recorder(gym.make(name)).random_log(count(20_000, scale))
        for n_copies in (5, 50):
            data, model = (
                {key: np.concatenate([values] * n_copies) for key, values in log.items()},
                UCBlvdGPI("MlpPolicy", name, seed=seed),
            )
            started = time.process_time()
            model.learn_offline(data, progress_bar=True)
            figures[f"{name}, {len(data['actions']):,} transitions: seconds"] = time.process_time() - started
            figures[f"{name}, {len(data['actions']):,} transitions: peak MB so far"] = peak_megabytes()
    return figures


def taxi(is_masked: bool = True) -> gym.Env:
    env = gym.make("Taxi-v4", max_episode_steps=50)
    return ActionMasker(env, lambda env: env.unwrapped.action_mask(env.unwrapped.s)) if is_masked else env


def masks(seed: int, scale: float) -> Figures:
    """Taxi's regret in 1,500 episodes; and the steps to a greedy return of 7.5, of which MaskablePPO gets 100,000."""
    figures = {}
    for name, is_masked in (("masked", True), ("unmasked", False)):
        history = train(UCBlvdGPI("MlpPolicy", taxi(is_masked), seed=seed), 1500 * scale)[0]
        figures |= {f"{name} regret": history["regret"].sum(), f"{name} late return": history["return"][-300:].mean()}
    for model, every in (
        (UCBlvdGPI("MlpPolicy", taxi(), seed=seed), 1000),
        (MaskablePPO("MlpPolicy", taxi(), seed=seed), 20_000),
    ):
        earned = -np.inf
        while earned < 7.5 and model.num_timesteps < count(100_000, scale):
            model.learn(count(every, scale), reset_num_timesteps=False)
            earned = evaluate_policy(model, make_vec_env(taxi, 20, seed=1000), count(300, scale))[0]
        figures |= {
            f"{type(model).__name__}'s steps": model.num_timesteps,
            f"{type(model).__name__}'s return then": earned,
        }
    return figures


def main() -> None:
    parts: dict[str, Callable[..., Figures]] = {
        part.__name__: part for part in (one_task, replay_buffer, heuristic_log, log_size, masks)
    }
    parser = argument_parser(__doc__, seeds=3)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    options = parser.parse_args()
    print_setup()
    for name in options.only:
        runs = in_parallel(parts[name], [(seed, options.scale) for seed in range(options.seeds)], options.jobs)
        print(parts[name].__doc__)
        rows = [
            [figure, *np.quantile([run[figure] for run in runs], [0.5, 0, 1], method="nearest")] for figure in runs[0]
        ]
        print_table([name, "median", "least", "most"], rows)


if __name__ == "__main__":
    main()
