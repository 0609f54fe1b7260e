"""Reading the wrappers of each environment in a VecEnv. Nothing of theirs is changed."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecEnvWrapper

from lifelong_envs import TaskStream, inspection
from sb3_lifelong.adapters.observations import is_goal_space

_LIBRARIES = ("gymnasium", "mo_gymnasium", "stable_baselines3", "sb3_contrib", "rl_zoo3", "lifelong_envs")
_ANSWERS = ("optimal_value", "lifelong_spec", "compute_reward")
_TOY_TEXT = ("FrozenLakeEnv", "CliffWalkingEnv", "TaxiEnv")
_KEEP_VECTORS = ("MOClipReward", "MONormalizeReward", "MOMaxAndSkipObservation")


@dataclass(frozen=True)
class Layer:
    """A wrapper, or the environment itself.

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
    pays_vector = _is_vector(getattr(inner, "reward_space", None)) and not hasattr(inner, "set_tasks")
    states: Any = getattr(inner, "observation_space", None)
    goal_shape = states["achieved_goal"].shape if is_goal_space(states) else None
    layers = [Layer(inspection.full_name(inner), pays_vector=pays_vector, has=_own(inner), goal_shape=goal_shape)]
    for wrapper in reversed(list(inspection.wrappers(env))):
        limit = wrapper.get_wrapper_attr("_max_episode_steps") if inspection.is_a(wrapper, "TimeLimit") else None
        layers.append(replace(_layer(type(wrapper), layers[-1]), time_limit=limit, has=_own(wrapper)))
    return tuple(reversed(layers))


def _is_vector(reward_space: Any) -> bool:
    return isinstance(reward_space, gym.spaces.Box) and reward_space.low.size > 1


def _layer(kind: type, below: Layer) -> Layer:
    """What a wrapper's class tells."""
    name, keeps_optimum = inspection.full_name(kind), inspection.keeps_optimum(kind)
    changes_spaces = issubclass(kind, gym.ObservationWrapper | gym.ActionWrapper)
    keeps_vector = (keeps_optimum or changes_spaces or name.endswith(_KEEP_VECTORS)) and "_PayBelowMonitor" not in name
    changes = (changes_spaces or issubclass(kind, gym.RewardWrapper) or "Reward" in name) and not keeps_optimum
    has = tuple(answer for answer in _ANSWERS if hasattr(kind, answer))
    return Layer(
        name, inspection.is_transparent(kind), keeps_optimum, changes, below.pays_vector and keeps_vector, has=has
    )


def _describe_workers(env: SubprocVecEnv) -> list[Stack]:
    """From each environment's ``str``, which names its wrappers. Fetching the environment, or its ``spec``, would kill
    a worker that cannot pickle it. Only the outermost time limit can be read."""
    has = {name: env.has_attr(name) for name in (*_ANSWERS, "P", "set_tasks", "reward_space", "initial_state_distrib")}
    stacks = []
    for index, text in enumerate(env.env_method("__str__")):
        *names, inner = re.findall(r"<(\w+)", re.sub(r"(<\w+)<[^<>]*(?<! instance)>", r"\1", text)) or [text]
        kinds = [_wrapper_class(env, index, name) for name in names]
        own = [name for name in _ANSWERS if has[name] and not any(hasattr(kind, name) for kind in kinds)]
        own += ["P"] * (has["P"] and (inner in _TOY_TEXT or not has["initial_state_distrib"]))
        pays_vector = has["reward_space"] and _is_vector(env.get_attr("reward_space", index)[0])
        is_stacked = "FrameStackObservation" in names
        layers = [
            Layer(
                f".{inner}",
                pays_vector=pays_vector and not has["set_tasks"],
                has=tuple(own),
                goal_shape=() if is_stacked else None,
            )
        ]
        for kind in reversed(kinds):
            layers.append(_layer(kind, layers[-1]))
        limits = [place for place, layer in enumerate(layers) if layer.name.endswith("TimeLimit")]
        if (
            stream := next((place for place, kind in enumerate(reversed(kinds), 1) if kind is TaskStream), 0)
        ) and limits:
            inner_limit = env.get_attr("_inner_time_limit", index)[0]
            layers[0] = replace(layers[0], time_limit=inner_limit)
            limits = [place for place in limits if place > stream]
        for place in limits[:-1]:
            layers[place] = replace(layers[place], is_transparent=False, keeps_optimum=False)
        if limits and env.has_attr("_max_episode_steps"):
            layers[limits[-1]] = replace(layers[limits[-1]], time_limit=env.get_attr("_max_episode_steps", index)[0])
        stacks.append(tuple(reversed(layers)))
    return stacks


def _wrapper_class(env: VecEnv, index: int, name: str) -> type:
    """The libraries' class of that name, if the environment has it; or else one that nothing is known of."""
    kinds: list[type] = [gym.Wrapper]
    for kind in kinds:
        kinds += kind.__subclasses__()
        is_named = kind.__name__ == name and kind.__module__.partition(".")[0] in _LIBRARIES
        if is_named and env.env_is_wrapped(kind, index)[0]:
            return kind
    return type(name, (), {})


def _own(layer: gym.Env) -> tuple[str, ...]:
    names = [name for name in _ANSWERS if hasattr(type(layer), name) or name in vars(layer)]
    if not callable(getattr(type(layer), "action_masks", vars(layer).get("action_masks", callable))):
        names.append("masks as data")  # an array or a property, where sb3-contrib has a method
    # A subclass of a toy-text environment may play by other rules than its table's, and so does a fickle passenger.
    writers = [kind.__module__ for kind in type(layer).__mro__ if "step" in vars(kind)]
    is_overridden = any(module.startswith("gymnasium.envs.") for module in writers[1:])
    is_whole = isinstance(getattr(layer, "P", None), dict) and not getattr(layer, "fickle_passenger", False)
    return (*names, "P") if is_whole and not is_overridden else tuple(names)


def stacks_of(env: VecEnv) -> list[Stack]:
    """Each environment's. A simulator's own VecEnv has none to read."""
    inner = env.unwrapped
    if isinstance(inner, DummyVecEnv):
        return [_describe(each) for each in inner.envs]
    return _describe_workers(inner) if isinstance(inner, SubprocVecEnv) else [()] * env.num_envs


def vec_wrappers(env: VecEnv) -> Iterator[VecEnvWrapper]:
    """The outermost first."""
    while isinstance(env, VecEnvWrapper):
        yield env
        env = env.venv


def above(stack: Stack, attribute: str) -> Stack:
    """The layers outside the one that answers for ``attribute``."""
    return stack[: next((index for index, layer in enumerate(stack) if attribute in layer.has), len(stack))]
