"""An encoding of the observation that is fair to neural networks."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

_MOST_LEVELS = 256  # of one integer
_LONGEST_CODE = 4096  # numbers; an image's one-hot code would fill the memory of a replay buffer
_NO_BOUND = 1e6


class NetworkInput(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Flatten an observation into one float vector for SB3's DQN or PPO.

    Each integer coordinate of the state becomes one-hot, bounded real ones are scaled to ``[-1, 1]``, the task is
    kept as it is, and the step becomes one-hot. Integers that have too many values, as an image's do, are scaled too.

    :param env: a task environment, or one with a ``Dict`` or ``Discrete`` observation
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        space = env.observation_space
        space.seed(0)
        self.observation_space = spaces.Box(-np.inf, np.inf, self.observation(space.sample()).shape, np.float32)

    def observation(self, observation: Any) -> np.ndarray:
        return _encode(self.env.observation_space, observation).astype(np.float32)


def _encode(space: Any, value: Any) -> np.ndarray:
    if isinstance(space, spaces.Dict):
        return np.concatenate([value[key] if key == "task" else _encode(space[key], value[key]) for key in space])
    if not isinstance(space, spaces.Box):
        return np.asarray(spaces.flatten(space, value))
    low, flat = space.low.ravel().astype(np.float64), np.ravel(value)
    span = space.high.ravel() - low
    if np.issubdtype(space.dtype, np.integer) and span.max() < _MOST_LEVELS and (span + 1).sum() <= _LONGEST_CODE:
        levels = span.astype(int) + 1
        code = np.zeros(levels.sum())
        code[levels.cumsum() - levels + np.clip(flat - low, 0, span).astype(int)] = 1.0
        return code
    bounded = (span > 0) & (span < _NO_BOUND)
    scaled = flat.astype(np.float64)
    scaled[bounded] = 2 * (flat[bounded] - low[bounded]) / span[bounded] - 1
    return scaled
