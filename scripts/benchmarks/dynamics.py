"""The paper's classes on continuous states: returns, planning calls, seconds, and known rewards zero-shot.

Each run is on one thread, and is timed by its CPU seconds. It prints a line when it ends, and the medians follow.

    python scripts/benchmark.py dynamics
    python scripts/benchmark.py dynamics --algorithm LifelongLSVI --no-known
    python scripts/benchmark.py dynamics --only MountainCar --set beta_constant=0
"""

import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

import sb3_lifelong
from harness.measuring import argument_parser, medians_over_seeds
from harness.playing import Reward, mean_return, play
from sb3_lifelong import features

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
    # No default was chosen on these.
    "MountainCarContinuous-3": (binned("MountainCarContinuous-v0", 3), {}),
    "InvertedDoublePendulum-5": (binned("InvertedDoublePendulum-v5", 5), {}),
}


def run(name: str, seed: int, options: Any) -> dict[str, float]:
    make, rewards = ENVIRONMENTS[name]
    arguments: dict[str, Any] = {key: float(value) for key, value in (each.split("=") for each in options.set)}
    if options.features:
        arguments["features"] = getattr(features, options.features)()
    envs, started = [make() for _ in range(N_EPISODES)], time.process_time()
    model = getattr(sb3_lifelong, options.algorithm)("MlpPolicy", make(), seed=seed, **arguments)
    model.learn(max(4, round(N_STEPS * options.scale)))
    figures = {"seconds": time.process_time() - started, "calls": model.n_planning_calls}
    figures["return"] = mean_return(play(model.predict, envs, 500))
    for task, reward in {} if options.no_known else rewards.items():
        started = time.process_time()
        model.set_task(task, reward=reward, progress_bar=False)
        figures[f"seconds to plan {task}"] = time.process_time() - started
        figures[task] = mean_return(play(model.predict, envs, 500), reward)
        figures[f"{task} at random"] = mean_return(play(None, envs, 500), reward)
    return figures


def main() -> None:
    parser = argument_parser(__doc__, seeds=3)
    parser.add_argument("--algorithm", default="UCBlvd")
    parser.add_argument("--features", choices=["Dynamics", "Learned"], help="in place of the default")
    parser.add_argument("--set", nargs="+", default=[], metavar="ARGUMENT=NUMBER")
    parser.add_argument("--no-known", action="store_true", help="leave out the known rewards")
    medians_over_seeds(parser, ENVIRONMENTS, run)
