"""Checking the constructor's arguments."""

import contextlib
import copy
import dataclasses
import difflib
import inspect
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch as th
from stable_baselines3 import DQN, PPO, SAC, TD3

from sb3_lifelong.adapters.networks import Architecture
from sb3_lifelong.agent.errors import LifelongWarning
from sb3_lifelong.algorithms.value_policy import CnnPolicy, LinearPolicy
from sb3_lifelong.features.maps import FeatureMap, PerAction
from sb3_lifelong.linear.practical.network import LearnedFeaturesEngine
from sb3_lifelong.paper.distillation.solve import SOLVERS, require_qpth
from sb3_lifelong.values.engine import ValueEngine
from sb3_lifelong.values.problem import Settings

SETTING_NAMES = tuple(field.name for field in dataclasses.fields(Settings))
ARCHITECTURE_NAMES = tuple(field.name for field in dataclasses.fields(Architecture))

_Rule = tuple[Callable[[float], bool], str, type]
_POSITIVE: _Rule = (lambda x: 0 < x < math.inf, "a positive number", float)
_NOT_NEGATIVE: _Rule = (lambda x: 0 <= x < math.inf, "a number, at least 0", float)
_COUNT: _Rule = (lambda x: 1 <= x < math.inf and x == int(x), "a whole number, at least 1", int)
_NUMBERS: dict[str, _Rule] = {
    "horizon": _COUNT,
    "span_bound": _POSITIVE,
    "ridge": _POSITIVE,
    "gamma": (lambda x: 0 < x <= 1, "above 0 and at most 1", float),
    "replan_threshold": _POSITIVE,
    "beta": (_NOT_NEGATIVE[0], '"auto", "theory" or a number, at least 0', float),
    "beta_constant": _NOT_NEGATIVE,
    "delta": (lambda x: 0 < x < 0.5, "between 0 and 0.5", float),
    "lifetime_steps": _COUNT,
    "reward_beta": _NOT_NEGATIVE,
    "state_budget": (lambda x: x >= 2, "a number of states, at least 2, or math.inf", float),
    "memory_limit": (lambda x: x > 0, "a positive number of bytes", float),
    "anchor_budget": (lambda x: 0 <= x < math.inf and x == int(x), "a whole number, at least 0", int),
    "effort": _POSITIVE,
    "history": (lambda x: 0 <= x <= 256 and x == int(x), "a whole number of steps, from 0 to 256", int),
    "learning_starts": (lambda x: 0 <= x < math.inf, "a number of steps, at least 0", int),
    "buffer_size": (lambda x: 100 <= x < math.inf, "a number of states, at least 100", int),
    "library_size": (lambda x: 2 <= x < math.inf and x == int(x), "a whole number, at least 2", int),
}


def passed_on(local_variables: dict[str, Any]) -> dict[str, Any]:
    """A constructor's arguments, from its ``locals()``, for the constructor of its base class."""
    named = {name: value for name, value in local_variables.items() if name not in ("self", "unknown", "__class__")}
    return named | local_variables["unknown"]


def refuse_unknown(algorithm: str, names: Iterable[str]) -> None:
    for name in sorted(names, key=lambda name: not name.startswith("replay_buffer")):
        if name.startswith("replay_buffer"):
            raise TypeError(
                f"{algorithm} keeps its own experience, and UCBlvdGPI relabels goals with no HerReplayBuffer or "
                "strategy to choose: remove replay_buffer_class and replay_buffer_kwargs, which are arguments of "
                "DQN, SAC and TD3."
            )
        for kinds in ((DQN, PPO), (SAC, TD3)):
            if any(name in inspect.signature(kind).parameters for kind in kinds):
                raise TypeError(
                    f"{name} is an argument of {kinds[0].__name__} or {kinds[1].__name__}"
                    f"{', and of SAC' if kinds[0] is DQN and name in inspect.signature(SAC).parameters else ''}. "
                    f"{algorithm} decides for itself how to fit and explore: remove {name}."
                    f"{' To bound what it stores, pass state_budget=.' if name == 'buffer_size' else ''}"
                )
        owners = {"solver": "UCBlvd", "anchor_budget": "UCBlvd", "library_size": "UCBlvdGPI"}
        similar = difflib.get_close_matches(name, SETTING_NAMES, n=1)
        hint = (
            f"only {owners[name]} takes it"
            if name in owners
            else f"did you mean {similar[0]}?"
            if similar
            else "remove it"
        )
        raise TypeError(f"{algorithm} has no argument {name}: {hint}")


def checked_policy(algorithm: str, given: Any, kind: Any, arguments: dict[str, Any]) -> Any:
    """``kind``, which is the class that the name ``given`` stands for, if it suits the algorithm and its arguments."""
    if not (isinstance(kind, type) and issubclass(kind, LinearPolicy)):
        raise ValueError(f'{algorithm} has no policy {given!r}: use "LinearPolicy", or "CnnPolicy" for images.')
    if kind in (LinearPolicy, CnnPolicy) and (
        unknown := [name for name in arguments if name not in ARCHITECTURE_NAMES]
    ):
        raise ValueError(f"policy_kwargs may have {', '.join(ARCHITECTURE_NAMES)}: remove {', '.join(unknown)}.")
    return kind


def checked_number(name: str, value: Any) -> Any:
    """Strings are read too, since YAML hands ``1e-3`` over as one."""
    is_valid, description, kind = _NUMBERS[name]
    with contextlib.suppress(TypeError, ValueError):
        if not isinstance(value, bool) and is_valid(float(value)):
            return kind(float(value))
    raise ValueError(f"{name} must be {description}; got {value!r}.")


def _array(name: str, value: Any, shape: tuple[int, ...], description: str) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError):
        array = np.array(value.tolist() if isinstance(value, th.Tensor) else value, dtype=np.float64)
        if array.ndim == len(shape) and array.shape[-1] == shape[-1] and array.size and np.isfinite(array).all():
            return array
    raise ValueError(f"{name} must be {description}, all finite; got {value!r}.")


def _frozen(function: Any) -> Any:
    """A module is copied, so that training the original further cannot change what the stored features mean."""
    if isinstance(function, PerAction):
        return PerAction(_frozen(function.function))
    if not isinstance(function, th.nn.Module):
        return function
    with contextlib.suppress(TypeError, RuntimeError):  # it holds something that cannot be copied
        function = copy.deepcopy(function).requires_grad_(False)
    return function.eval()


def checked_settings(values: dict[str, Any], task_size: int) -> Settings:
    values = dict(values)
    optional = {field.name for field in dataclasses.fields(Settings) if field.default is None}
    for name in (name for name in _NUMBERS if name in SETTING_NAMES):
        is_word = name == "beta" and isinstance(values[name], str) and values[name] in ("auto", "theory")
        if not is_word and not (values[name] is None and name in optional):
            values[name] = checked_number(name, values[name])
    for name in ("features", "task_features", "joint_features", "reward_fn"):
        value = values[name]
        is_built_in = name == "features" and isinstance(value, FeatureMap)
        if isinstance(value, type) or not (value is None or callable(value) or is_built_in):
            kinds = (
                "a map from sb3_lifelong.features, such as OneHot(), or a callable"
                if name == "features"
                else "a callable"
            )
            raise ValueError(f"{name} must be {kinds}; got {value!r}.")
        values[name] = _frozen(value)
    if values["joint_features"] is not None and values["task_features"] is not None:
        raise ValueError("joint_features replaces the product with task_features: pass one or the other.")
    if values["reward_range"] is not None:
        low, high = _array("reward_range", values["reward_range"], (2,), "(low, high)").tolist()
        if low > high:
            raise ValueError(f"reward_range must be (low, high) with low <= high; got {(low, high)}.")
        values["reward_range"] = (low, high)
    for name in ("anchor_tasks", "task_corners"):
        if values[name] is not None:
            values[name] = _array(
                name, values[name], (1, task_size), f"an array (n, {task_size}): tasks of length {task_size}"
            )
    if values["stationary"] not in (None, True, False):
        raise ValueError(f"stationary must be True, False or None; got {values['stationary']!r}.")
    if values["solver"] not in list(SOLVERS):
        raise ValueError(f"solver must be one of {list(SOLVERS)}; got {values['solver']!r}.")
    return Settings(**values)


def require_solver(solver: str) -> None:
    if solver == "qpth":
        require_qpth()


def warn_of_idle_arguments(given: dict[str, Any], engine: ValueEngine) -> None:
    """Those that were given, and have no effect beside the others."""
    settings, has_network = engine.settings, isinstance(engine, LearnedFeaturesEngine)
    reasons = {
        "delta": settings.beta != "theory" and 'it is for beta="theory"',
        "lifetime_steps": settings.beta != "theory" and 'it is for beta="theory"',
        "beta_constant": not isinstance(settings.beta, str) and "a numeric beta is used as it is",
        "reward_beta": (settings.beta == "auto" and 'beta="auto" sizes the reward\'s bonus itself')
        or (settings.reward_fn is not None and "a reward_fn is known, and has no bonus"),
        "replan_threshold": (engine.plans_each_episode and "LifelongLSVI plans for every episode")
        or (
            has_network
            and settings.replan_threshold < 1
            and "a value network is fitted by a timer, which only a larger one slows"
        ),
    }
    for name, reason in reasons.items():
        if reason and given[name] != getattr(Settings, name):
            warnings.warn(f"{name} has no effect here: {reason}. Remove it.", LifelongWarning, stacklevel=4)
