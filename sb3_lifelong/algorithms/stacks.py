"""Reading the wrappers of each environment in a VecEnv, and forgiving the habits that SB3 forgives."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper

from lifelong_envs import inspection
from lifelong_envs.episodes import TaskEpisodes
from sb3_lifelong.core.goals import Batched
from sb3_lifelong.observations import is_goal_space

_LIBRARIES = ("gymnasium.", "mo_gymnasium.", "stable_baselines3.", "rl_zoo3.", "lifelong_envs.")
_KEEP_VECTORS = ("MOClipReward", "MONormalizeReward", "MOMaxAndSkipObservation")
_RESULT, GOAL_CALLER = "_lifelong_stack", "_lifelong_goal_caller"


@dataclass(frozen=True)
class Layer:
    """A wrapper, or the environment itself, as plain data that can cross from another process.

    :param time_limit: its own
    :param has: which of the attributes that give an oracle, a declaration or masks are its own
    :param goal_shape: of the environment itself, if it has goals
    """

    name: str
    is_transparent: bool = True
    keeps_optimum: bool = True
    changes_problem: bool = False
    pays_vector: bool = False
    time_limit: int | None = None
    has: tuple[str, ...] = ()
    goal_shape: tuple[int, ...] | None = None


Stack = tuple[Layer, ...]
"""The outermost first. It is empty if nothing is known."""


def _describe(env: gym.Env) -> Stack:
    inner = env.unwrapped
    space = getattr(inner, "reward_space", None)
    pays_vector = isinstance(space, gym.spaces.Box) and space.low.size > 1 and not hasattr(inner, "set_tasks")
    states: Any = getattr(inner, "observation_space", None)
    goal_shape = states["achieved_goal"].shape if is_goal_space(states) else None
    layers = [Layer(inspection.full_name(inner), pays_vector=pays_vector, has=_own(inner), goal_shape=goal_shape)]
    for wrapper in reversed(list(inspection.wrappers(env))):
        name, keeps_optimum = inspection.full_name(wrapper), inspection.keeps_optimum(wrapper)
        keeps_vector = (
            keeps_optimum
            or name.endswith(_KEEP_VECTORS)
            or isinstance(wrapper, gym.ObservationWrapper | gym.ActionWrapper)
        )
        pays_vector &= keeps_vector and not name.endswith("_PayBelowMonitor")
        changes = (
            isinstance(wrapper, gym.ObservationWrapper | gym.ActionWrapper | gym.RewardWrapper) or "Reward" in name
        )
        limit = wrapper.get_wrapper_attr("_max_episode_steps") if inspection.is_a(wrapper, "TimeLimit") else None
        transparent = inspection.is_transparent(wrapper)
        layers.append(
            Layer(name, transparent, keeps_optimum, changes and not keeps_optimum, pays_vector, limit, _own(wrapper))
        )
    return tuple(reversed(layers))


def _own(layer: gym.Env) -> tuple[str, ...]:
    names = [
        name
        for name in ("optimal_value", "lifelong_spec", "compute_reward")
        if hasattr(type(layer), name) or name in vars(layer)
    ]
    if not callable(getattr(type(layer), "action_masks", vars(layer).get("action_masks", callable))):
        names.append("masks as data")  # an array or a property, where sb3-contrib has a method
    # A subclass of a toy-text environment may play by other rules than its table's, and so does a fickle passenger.
    writers = [kind.__module__ for kind in type(layer).__mro__ if "step" in vars(kind)]
    is_overridden = any(module.startswith("gymnasium.envs.") for module in writers[1:])
    is_whole = isinstance(getattr(layer, "P", None), dict) and not getattr(layer, "fickle_passenger", False)
    return (*names, "P") if is_whole and not is_overridden else tuple(names)


class _TidyStep:
    """An environment's ``step``, with a last observation that its ``reset`` cannot overwrite, and a plain number for a
    reward of shape ``(1,)``."""

    def __init__(self, step: Callable[[Any], Any]) -> None:
        self._step = step

    def __call__(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self._step(action)
        if getattr(reward, "shape", ()) and np.size(reward) == 1:
            reward = reward.item()
        return (
            copy.deepcopy(observation) if terminated or truncated else observation,
            reward,
            terminated,
            truncated,
            info,
        )


class _PassTasksOn:
    """The ``reset`` of an outermost wrapper. ``VecEnv.set_attr`` reaches no further, so this takes ``tasks`` inside."""

    def __init__(self, wrapper: gym.Wrapper) -> None:
        self._wrapper, self._reset = wrapper, wrapper.reset

    def __call__(self, **arguments: Any) -> Any:
        if "tasks" in vars(self._wrapper):
            self._wrapper.get_wrapper_attr("set_tasks")(vars(self._wrapper).pop("tasks"))
        return self._reset(**arguments)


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


class _GoalCaller:
    """Calls an environment's goal functions on a stand-in, in its own process and on a whole batch. An error is
    returned, since raising it would kill a worker."""

    def __init__(self, env: gym.Env) -> None:
        self._env = env
        self._functions: dict[str, Batched] = {}

    def __call__(self, name: str, *batch: np.ndarray) -> np.ndarray | Exception:
        function = _stand_in(self._env).get_wrapper_attr(name)
        batched = self._functions.setdefault(name, Batched(function, name))
        batched.function = function
        try:
            return batched(*batch)
        except Exception as error:
            return error


def _tidy(env: gym.Env) -> Stack:
    """Methods are replaced, and no wrapper added, so that a program still finds each attribute where it was."""
    layers = [*inspection.wrappers(env), env.unwrapped]
    monitored = [layer.env for layer in inspection.wrappers(env) if inspection.is_a(layer, "Monitor")]
    for layer in monitored if inspection.is_a(env, "Monitor") else [env, *monitored]:
        if not isinstance(layer.step, _TidyStep) and not isinstance(layer, TaskEpisodes):
            layer.step = _TidyStep(layer.step)  # type: ignore[method-assign]
    hides_tasks = not isinstance(env, TaskEpisodes) and any(isinstance(layer, TaskEpisodes) for layer in layers)
    if hides_tasks and inspection.full_name(env).startswith(_LIBRARIES) and not isinstance(env.reset, _PassTasksOn):
        env.reset = _PassTasksOn(env)  # type: ignore[method-assign, arg-type]
    if is_goal_space(env.observation_space) and GOAL_CALLER not in vars(env):
        setattr(env, GOAL_CALLER, _GoalCaller(env))
    return _describe(env)


class _Visiting(type):
    def __instancecheck__(cls, outermost: Any) -> bool:
        setattr(outermost, _RESULT, _tidy(outermost))
        return True


class _Visitor(metaclass=_Visiting):
    """``env_is_wrapped`` is the one call of a VecEnv that hands a worker's environment to code of ours. Fetching the
    environment, or its ``spec``, would kill a worker that cannot pickle it."""


def stacks_of(env: VecEnv) -> list[Stack]:
    """Each environment's. They are tidied on the way."""
    inner = env.unwrapped
    if isinstance(inner, DummyVecEnv):
        return [_tidy(each) for each in inner.envs]
    try:
        are_wrapped = inner.env_is_wrapped(_Visitor)  # type: ignore[arg-type]
        stacks = [inner.get_attr(_RESULT, index)[0] if are_wrapped[index] else () for index in range(env.num_envs)]
    except Exception:  # a simulator's own VecEnv need not answer
        return [()] * env.num_envs
    return [stack if isinstance(stack, tuple) else () for stack in stacks]


def vec_wrappers(env: VecEnv) -> Iterator[VecEnvWrapper]:
    """The outermost first."""
    while isinstance(env, VecEnvWrapper):
        yield env
        env = env.venv


def above(stack: Stack, attribute: str) -> Stack:
    """The layers outside the one that answers for ``attribute``."""
    return stack[: next((index for index, layer in enumerate(stack) if attribute in layer.has), len(stack))]
