"""Finding a goal environment's own functions, and calling them without disturbing it."""

import copy
import warnings
from collections.abc import Callable
from typing import Any, cast

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from sb3_lifelong.adapters.environment import has
from sb3_lifelong.adapters.observations import is_goal_space
from sb3_lifelong.adapters.stacks import stacks_of
from sb3_lifelong.agent.errors import LifelongWarning
from sb3_lifelong.agent.goals import Batched


def has_goals(env: VecEnv) -> bool:
    """Whether it is a goal environment, whose steps can be relabelled."""
    space: Any = env.observation_space
    if not is_goal_space(space):
        return False
    stack, inner = stacks_of(env)[0], cast(Any, env.unwrapped.observation_space)
    own_shape = (
        stack[-1].goal_shape
        if stack and "compute_reward" not in {n for layer in stack[:-1] for n in layer.has}
        else None
    )
    if own_shape is None and is_goal_space(inner):
        own_shape = inner["achieved_goal"].shape
    if own_shape not in (None, space["achieved_goal"].shape):
        warnings.warn(
            f"A wrapper, such as a frame stack, has changed the goals from shape {own_shape} to "
            f"{space['achieved_goal'].shape}, which compute_reward does not take. So each step teaches only its own "
            "goal, which is far slower. Let the wrapper change only the key observation.",
            LifelongWarning,
            stacklevel=3,
        )
        return False
    if has(env, "compute_reward") and space["achieved_goal"].shape == space["desired_goal"].shape:
        return True
    warnings.warn(
        "The observations have goals, but the environment has no compute_reward, or its two goals differ in shape. So "
        "each step teaches only its own goal, which is far slower. Add "
        "compute_reward(achieved_goal, desired_goal, info).",
        LifelongWarning,
        stacklevel=3,
    )
    return False


def _stand_in(layer: Any) -> Any:
    """A copy of an environment and its wrappers, on which assigning attributes, drawing random numbers and changing
    arrays leave the original as it was. It shares all else, such as a simulator, which may not be copyable."""
    twin = object.__new__(type(layer))
    for name, value in vars(layer).items():
        is_copied = isinstance(value, np.ndarray | list | dict | np.random.Generator)
        vars(twin)[name] = (
            (copy.deepcopy if isinstance(value, np.random.Generator) else copy.copy)(value) if is_copied else value
        )
    if isinstance(layer, gym.Wrapper):
        twin.env = _stand_in(layer.env)
    return twin


def goal_function(env: VecEnv, name: str) -> Callable[..., np.ndarray] | None:
    """The first environment's, for batches; or None. In another process, only what SB3's HER calls is safe to call."""
    inner = env.unwrapped
    if not has(env, name):
        return None
    if isinstance(inner, DummyVecEnv):
        return Batched(lambda: _stand_in(inner.envs[0]).get_wrapper_attr(name), name)

    def remote(*batch: np.ndarray) -> Any:
        try:
            return env.env_method(name, *batch, indices=[0])[0]
        except (EOFError, ConnectionError) as error:
            raise ValueError(
                "compute_reward failed in a worker process. There it must take batches of goals, as for SB3's HER. "
                "Make it do so, or use DummyVecEnv, which can call it one goal at a time."
            ) from error

    return Batched(lambda: remote, name, is_remote=True) if name == "compute_reward" else None
