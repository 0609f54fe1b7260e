"""Regret, return and planning calls on finite problems, with default arguments."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from harness.measuring import (
    argument_parser,
    medians_over_seeds,
    stream,
    train,
    unseen_losses,
)
from lifelong_envs import Shift
from sb3_lifelong import LifelongLSVI, UCBlvd, UCBlvdGPI


@dataclass(frozen=True)
class Case:
    """:param late: the last episodes, over which late figures are means
    :param plays_unseen: whether to measure the regret on unseen tasks, which needs a Pareto front
    """

    make: Callable[[], gym.Env]
    episodes: int
    late: int = 300
    algorithm: Any = UCBlvdGPI
    plays_unseen: bool = False


def plain(name: str, horizon: int) -> gym.Env:
    return gym.make(name, max_episode_steps=horizon)


treasure = partial(stream, "deep-sea-treasure-v0", 25)
linear_mdp = partial(gym.make, "Lifelong/LinearMDP-v0", d=10, m=5, H=5, tasks="vertices")
fruit_tree, resources = partial(stream, "fruit-tree-v0", 6), partial(stream, "resource-gathering-v0", 25)
CASES = {
    "deep-sea-treasure": Case(treasure, 2000, plays_unseen=True),
    "fruit-tree": Case(fruit_tree, 2000, plays_unseen=True),
    "resource-gathering": Case(resources, 1500),
    "shift": Case(partial(treasure, Shift([[0.1, 0.9]], "uniform", at=1500)), 2000, late=500),
    "FrozenLake": Case(partial(plain, "FrozenLake-v1", 100), 1500),
    "Taxi": Case(partial(plain, "Taxi-v4", 50), 1500),
    "lsvi-treasure": Case(treasure, 2000, algorithm=LifelongLSVI),
    "ucblvd-treasure": Case(treasure, 2000, algorithm=UCBlvd),
    "ucblvd-resource-gathering": Case(resources, 2000, algorithm=UCBlvd),
    "ucblvd-fruit-tree": Case(fruit_tree, 2000, algorithm=UCBlvd),
    "lsvi-linear-mdp": Case(linear_mdp, 4000, algorithm=LifelongLSVI),
    "ucblvd-linear-mdp": Case(linear_mdp, 4000, algorithm=UCBlvd),
}


def run(name: str, seed: int, options: Any) -> dict[str, float]:
    case = CASES[name]
    model, started = case.algorithm("LinearPolicy", case.make(), seed=seed), time.process_time()
    history, planning = train(model, case.episodes * options.scale)
    figures = {
        "late regret": history["regret"][-case.late :].mean(),
        "total regret": history["regret"].sum(),
        "late return": history["return"][-case.late :].mean(),
        "planning calls": model.n_planning_calls,
        "anchors": planning["anchors"][-1],
        "seconds": time.process_time() - started,
    }
    if case.plays_unseen:
        figures["unseen regret"] = unseen_losses(model, case.make()).mean()
        assert model.n_planning_calls == figures["planning calls"]
    return {figure: value for figure, value in figures.items() if not np.isnan(value)}


def main() -> None:
    medians_over_seeds(argument_parser(__doc__, seeds=3), CASES, run)
