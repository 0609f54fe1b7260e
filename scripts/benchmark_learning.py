"""Regret, return and planning calls with default arguments: the median over seeds, and the range."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from lifelong_envs import Shift
from measuring import argument_parser, in_parallel, number, print_setup, print_table, stream, train, unseen_losses
from sb3_lifelong import LifelongLSVI, UCBlvd, UCBlvdGPI


@dataclass(frozen=True)
class Case:
    """:param targets: the most, or for a return the least, that each figure's median may be
    :param late: the last episodes, over which late figures are means
    """

    make: Callable[[], gym.Env]
    episodes: int
    targets: dict[str, float] = field(default_factory=dict)
    late: int = 300
    algorithm: Any = UCBlvdGPI


def plain(name: str, horizon: int) -> gym.Env:
    return gym.make(name, max_episode_steps=horizon)


treasure = partial(stream, "deep-sea-treasure-v0", 25)
linear_mdp = partial(gym.make, "Lifelong/LinearMDP-v0", d=10, m=5, H=5, tasks="vertices")
CASES = {
    "deep-sea-treasure": Case(
        treasure, 2000, {"late regret": 0.02, "total regret": 1000, "planning calls": 450, "unseen regret": 0.02}
    ),
    "fruit-tree": Case(
        partial(stream, "fruit-tree-v0", 6),
        2000,
        {"late regret": 0.01, "total regret": 150, "planning calls": 450, "unseen regret": 0.01},
    ),
    "resource-gathering": Case(partial(stream, "resource-gathering-v0", 25), 1500, {"late regret": 0.02}),
    "shift": Case(partial(treasure, Shift([[0.1, 0.9]], "uniform", at=1500)), 2000, {"late regret": 0.05}, late=500),
    "FrozenLake": Case(partial(plain, "FrozenLake-v1", 100), 1500, {"late return": 0.68}),
    "Taxi": Case(partial(plain, "Taxi-v4", 50), 1500, {"late return": 7.5}),
    "MountainCar": Case(partial(plain, "MountainCar-v0", 200), 150, {"late return": -130}, late=20),
    "CartPole": Case(partial(plain, "CartPole-v1", 500), 300, {"late return": 195}, late=20),
    "lsvi-treasure": Case(treasure, 2000, {"late regret": 0.02}, algorithm=LifelongLSVI),
    "ucblvd-treasure-vertices": Case(partial(treasure, "vertices"), 2000, {"late regret": 0.02}, algorithm=UCBlvd),
    "lsvi-linear-mdp": Case(linear_mdp, 4000, algorithm=LifelongLSVI),
    "ucblvd-linear-mdp": Case(linear_mdp, 4000, {"planning calls": 100}, algorithm=UCBlvd),
    "household": Case(partial(gym.make, "Lifelong/HouseholdRobot-v0"), 1500),
    "Acrobot": Case(partial(plain, "Acrobot-v1", 500), 150, late=30),
    "mo-mountaincar": Case(partial(stream, "mo-mountaincar-v0", 200), 60, late=30),
    "minecart": Case(partial(stream, "minecart-v0", 100), 60, late=30),
    "four-room": Case(partial(stream, "four-room-v0", 100), 100, late=30),
}


def random_return(env: gym.Env, seed: int, n_episodes: int) -> float:
    env.reset(seed=seed)
    env.action_space.seed(seed)
    total = 0.0
    for _ in range(n_episodes):
        is_over = False
        while not is_over:
            _, reward, terminated, truncated, _ = env.step(env.action_space.sample())
            total, is_over = total + float(reward), terminated or truncated
        env.reset()
    return total / n_episodes


def measure(case: Case, seed: int, scale: float) -> dict[str, float]:
    model, started = case.algorithm("LinearPolicy", case.make(), seed=seed), time.perf_counter()
    history, _ = train(model, case.episodes * scale)
    figures = {
        "late regret": history["regret"][-case.late :].mean(),
        "total regret": history["regret"].sum(),
        "late return": history["return"][-case.late :].mean(),
        "planning calls": model.n_planning_calls,
        "seconds": time.perf_counter() - started,
    }
    if "unseen regret" in case.targets:
        figures["unseen regret"] = unseen_losses(model, case.make()).mean()
        assert model.n_planning_calls == figures["planning calls"]
    if not case.targets and np.isnan(figures["total regret"]):
        figures["random policy's return"] = random_return(case.make(), seed, len(history["return"]))
    return {name: value for name, value in figures.items() if not np.isnan(value)}


def verdict(figure: str, median: float, target: float | None) -> str:
    if target is None:
        return ""
    sign, is_met = (">=", median >= target) if figure == "late return" else ("<=", median <= target)
    return f"{sign} {target:g}: {'met' if is_met else 'MISSED'}"


def main() -> None:
    parser = argument_parser(__doc__, seeds=5)
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    arguments = parser.parse_args()
    print_setup()
    for name in arguments.only:
        case, rows = CASES[name], []
        runs = in_parallel(measure, [(case, seed, arguments.scale) for seed in range(arguments.seeds)], arguments.jobs)
        for figure in runs[0]:
            low, median, high = np.quantile([run[figure] for run in runs], [0, 0.5, 1])
            spread = f"{number(low)} to {number(high)}"
            rows.append([figure, median, spread, verdict(figure, median, case.targets.get(figure))])
        print_table([f"{name}: {case.algorithm.__name__}", "median", "range", "target"], rows)


if __name__ == "__main__":
    main()
