"""The check for changed rewards and dynamics, where nothing changes: its false alarms, and its share of the seconds.

Each run learns, goes on by ``set_env`` in an environment like the first, and learns as long again.

    python scripts/benchmark_check.py
"""

import time
import warnings
from typing import Any
from unittest import mock

import gymnasium as gym
import minigrid.wrappers
import mo_gymnasium

from lifelong_envs import TaskStream
from measuring import argument_parser, in_parallel, print_setup, print_table
from sb3_lifelong import UCBlvdGPI
from sb3_lifelong.core.change import ChangeCheck
from sb3_lifelong.features import Learned

TAXI = "Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3"
ENVIRONMENTS: dict[str, tuple[Any, int]] = {
    "FrozenLake8x8": (lambda: gym.make("FrozenLake8x8-v1"), 12_000),
    "Taxi": (lambda: gym.make(TAXI), 6000),
    "Blackjack": (lambda: gym.make("Blackjack-v1", max_episode_steps=10), 4000),
    "resource-gathering": (lambda: TaskStream(mo_gymnasium.make("resource-gathering-v0"), horizon=25), 4000),
    "LavaGap": (
        lambda: gym.wrappers.TimeLimit(minigrid.wrappers.ImgObsWrapper(gym.make("MiniGrid-LavaGapS5-v0")), 100),
        1500,
    ),
    "CartPole": (lambda: gym.make("CartPole-v1"), 1500),
    "MountainCar": (lambda: gym.make("MountainCar-v0"), 1500),
    "Pendulum": (lambda: gym.make("Pendulum-v1"), 1500),
    "Reacher": (lambda: gym.make("Reacher-v5"), 1500),
    "Hopper": (lambda: gym.make("Hopper-v5"), 1500),
}


def run(name: str, seed: int, scale: float, effort: float) -> tuple[list[str], float, float]:
    """The alarms, the check's seconds and all the seconds."""
    (make, steps), add, spent = ENVIRONMENTS[name], ChangeCheck.add, 0.0

    def timed(*arguments: Any) -> set[str]:
        nonlocal spent
        before = time.perf_counter()
        found = add(*arguments)
        spent += time.perf_counter() - before
        return found

    with warnings.catch_warnings(record=True) as caught, mock.patch.object(ChangeCheck, "add", timed):
        warnings.simplefilter("always")
        has_network = make().observation_space.dtype in ("float32", "float64")
        arguments: Any = {"features": Learned(effort)} if has_network else {}
        model, started = UCBlvdGPI("MlpPolicy", make(), seed=seed, **arguments), time.perf_counter()
        model.learn(max(1, round(steps * scale))).set_env(make())
        model.get_env().seed(seed + 1000)  # type: ignore[union-attr]
        model.learn(max(1, round(steps * scale)))
    return (
        [str(each.message) for each in caught if "contradict" in str(each.message)],
        spent,
        time.perf_counter() - started,
    )


def main() -> None:
    parser = argument_parser(__doc__, seeds=10)
    parser.add_argument("--only", nargs="+", choices=ENVIRONMENTS, default=list(ENVIRONMENTS))
    parser.add_argument("--effort", type=float, default=1.0, help="of the networks")
    options, rows = parser.parse_args(), []
    print_setup()
    for name in options.only:
        calls = [(name, seed, options.scale, options.effort) for seed in range(options.seeds)]
        alarms, spent, seconds = zip(*in_parallel(run, calls, options.jobs), strict=True)
        print(name, *(alarm[:60] for each in alarms for alarm in each), flush=True)
        rows.append([name, sum(map(bool, alarms)), f"{sum(spent) / sum(seconds):.1%}"])
    print_table(["Environment", "Runs with an alarm", "Share of the seconds"], rows)


if __name__ == "__main__":
    main()
