"""The Pareto fronts of MO-Gymnasium that can be trusted as an oracle.

``pareto_front()`` is not always the truth: resource-gathering's omits the safe route to both resources, and minecart's
comes from a heuristic search. So only the environments below have an oracle, and only at a horizon where it is exact.
"""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from lifelong_envs.inspection import keeps_optimum, wrappers

_SAFE_ROUND_TRIP = 18  # steps to collect the gold and the gem without meeting an enemy


def _deep_sea_treasure(env: Any, horizon: int) -> np.ndarray | None:
    front = np.array(env.pareto_front(gamma=1.0))
    return front[-front[:, 1] <= horizon]


def _fruit_tree(env: Any, horizon: int) -> np.ndarray | None:
    return np.array(env.pareto_front(gamma=1.0)) if horizon >= env.tree_depth else None


def _resource_gathering(env: Any, horizon: int) -> np.ndarray | None:
    return np.array([[0.0, 1.0, 1.0]]) if horizon >= _SAFE_ROUND_TRIP else None


_FRONTS: dict[str, Callable[[Any, int], np.ndarray | None]] = {
    "DeepSeaTreasure": _deep_sea_treasure,
    "FruitTreeEnv": _fruit_tree,
    "ResourceGathering": _resource_gathering,
}


def trusted_front(env: gym.Env, horizon: int) -> np.ndarray | None:
    """The undiscounted value vectors ``[n, m]`` of the best policies within ``horizon`` steps, where they are known."""
    kind = type(env.unwrapped)
    is_known = kind.__module__.startswith("mo_gymnasium.") and kind.__name__ in _FRONTS
    if not is_known or not all(map(keeps_optimum, wrappers(env))):
        return None
    return _FRONTS[kind.__name__](env.unwrapped, horizon)
