"""Whether an environment's spaces are those of a model."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.utils import check_for_correct_spaces
from stable_baselines3.common.vec_env import VecEnv


def check_spaces(env: VecEnv, observation_space: spaces.Space, action_space: spaces.Space) -> None:
    """Images may have their channels first or last. A ``Discrete``'s dtype changes nothing that is learned, and format
    1 did not save it."""
    pairs = (env.observation_space, observation_space), (env.action_space, action_space)
    if not all(_are_alike(*pair) for pair in pairs):
        check_for_correct_spaces(env, observation_space, action_space)


def _are_alike(first: Any, second: Any) -> bool:
    if type(first) is not type(second):
        return bool(first == second)
    if isinstance(first, spaces.Dict):
        return set(first.spaces) == set(second.spaces) and all(
            _are_alike(first[key], second[key]) for key in first.spaces
        )
    if isinstance(first, spaces.Tuple):
        return len(first) == len(second) and all(map(_are_alike, first, second))
    if isinstance(first, spaces.Discrete):
        return bool(first.n == second.n and first.start == second.start)
    if is_image_space(first) and is_image_space(second):
        return any(tuple(np.roll(first.shape, shift)) == second.shape for shift in range(3))
    return bool(first == second)
