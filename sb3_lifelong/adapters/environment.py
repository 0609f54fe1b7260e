"""What an environment declares, and which environments are refused."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.env_util import is_wrapped
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.utils import check_for_correct_spaces
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecNormalize

from sb3_lifelong.adapters.observations import ObservationReader, is_task_space
from sb3_lifelong.adapters.stacks import above, stacks_of, vec_wrappers
from sb3_lifelong.agent.actions import action_codec

DECLARABLE = (
    "horizon",
    "features",
    "task_features",
    "joint_features",
    "reward_fn",
    "reward_range",
    "anchor_tasks",
    "span_bound",
    "stationary",
)
_ABOUT_TASK_FEATURES = ("task_features", "joint_features", "anchor_tasks", "span_bound")
_ANCHOR_BUDGET = 256
VECTOR_REWARD = (
    "The environment pays a reward vector. Wrap it in lifelong_envs.TaskStream, which gives each episode a task and "
    'pays task @ reward: TaskStream(env, tasks="uniform", horizon=...). For one fixed weighting, apply LinearReward '
    "before any Monitor, which cannot add up vectors: make_vec_env(lambda: LinearReward(mo_gymnasium.make(id)))."
)


class PlainStep(gym.Wrapper):
    """Gives a plain number for a reward of shape ``(1,)``, and a last observation that ``reset`` cannot overwrite."""

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if getattr(reward, "shape", ()) and np.asarray(reward).size == 1:
            reward = np.asarray(reward).item()
        return (
            copy.deepcopy(observation) if terminated or truncated else observation,
            reward,
            terminated,
            truncated,
            info,
        )


def add_plain_steps(env: VecEnv) -> bool:
    """Give a ``DummyVecEnv`` its environments in :class:`PlainStep`, below any ``Monitor``. The wrappers above that are
    copied, so the user's stay as they are. False if that cannot be done, or has been."""

    def with_plain_step(layer: gym.Env) -> gym.Env:
        if not (isinstance(layer, gym.Wrapper) and is_wrapped(layer, Monitor)):
            return PlainStep(layer)
        twin = object.__new__(type(layer))
        vars(twin).update(vars(layer), env=with_plain_step(layer.env))
        return twin

    inner = env.unwrapped
    if not isinstance(inner, DummyVecEnv) or is_wrapped(inner.envs[0], PlainStep):
        return False
    inner.envs[:] = map(with_plain_step, inner.envs)
    return True


def pass_tasks_on(env: VecEnv) -> None:
    """``VecEnv.set_attr`` reaches only the outermost wrapper, so this takes ``tasks`` from there to the stream."""
    for index, names in enumerate(env.env_method("__dir__")):
        if "tasks" in names and "set_tasks" not in names:
            tasks = env.get_attr("tasks", index)[0]
            env.env_method("__delattr__", "tasks", indices=index)
            env.env_method("set_tasks", tasks, indices=index)


def hides_tasks(env: VecEnv) -> bool:
    """Whether a library's wrapper lies around a stream of tasks."""
    stack = stacks_of(env)[0]
    return bool(stack) and stack[0].is_transparent and len(stack) > 1 and has(env, "set_tasks")


def _foreign_attribute(env: VecEnv, name: str) -> Any:
    """SB3's loops never ask a VecEnv for attributes, so a simulator's own may raise, or give one answer to all."""

    def ask(name: str) -> Any:
        try:
            return env.get_attr(name)[0]
        except Exception:
            return None

    return ask(name) if ask("_no_such_attribute") is None else None


def has(env: VecEnv, name: str) -> bool:
    """Whether the environments have an attribute."""
    if isinstance(env.unwrapped, DummyVecEnv | SubprocVecEnv):
        return env.has_attr(name)
    return _foreign_attribute(env, name) is not None


def attribute(env: VecEnv, name: str) -> Any:
    """An attribute of the first environment, or None."""
    if isinstance(env.unwrapped, DummyVecEnv | SubprocVecEnv):
        return env.get_attr(name, 0)[0] if env.has_attr(name) else None
    return _foreign_attribute(env, name)


def masks_are_data(env: VecEnv) -> bool:
    """Whether ``action_masks`` is an array or a property, where sb3-contrib has a method."""
    return any("masks as data" in layer.has for layer in stacks_of(env)[0])


def current_masks(env: VecEnv, are_data: bool) -> np.ndarray:
    try:
        return np.stack(env.get_attr("action_masks") if are_data else env.env_method("action_masks"))
    except (EOFError, ConnectionError) as error:
        raise ValueError(
            "action_masks() failed in a worker process. There it must be a method, as for sb3-contrib: wrap each "
            "environment in sb3_contrib's ActionMasker, or use DummyVecEnv."
        ) from error


def time_limits(env: VecEnv) -> list[int | None]:
    """For each environment, the steps after which an episode is sure to be over."""
    space: Any = env.observation_space
    counted = int(space["step"].n) - 1 if is_task_space(space) and isinstance(space["step"], spaces.Discrete) else None
    limits = [[counted, *(layer.time_limit for layer in stack)] for stack in stacks_of(env)]
    if not all(any(each) for each in limits):  # an environment may count its own steps
        own = attribute(env, "_max_episode_steps") or (attribute(env, "horizon") if has(env, "set_tasks") else None)
        limits = [each if any(each) else [own] for each in limits]
    return [min((int(limit) for limit in each if limit), default=None) for each in limits]


def time_limit(env: VecEnv) -> int | None:
    """The steps after which an episode of any of the environments is sure to be over."""
    limits = time_limits(env)
    return None if None in limits else max(limit or 0 for limit in limits)


def check_before_wrapping(env: Any) -> None:
    """What SB3 would refuse with an error that names no remedy."""
    if isinstance(env, gym.vector.VectorEnv):
        raise ValueError(
            f"{type(env).__name__} is one of Gymnasium's vector environments, and SB3 needs a VecEnv of its own: use "
            "stable_baselines3.common.env_util.make_vec_env(id, n_envs), with wrapper_class=TaskStream for tasks."
        )
    if isinstance(env, gym.Env):
        ObservationReader(env.observation_space)


def check_supported(env: VecEnv) -> None:
    action_codec(env.action_space)
    layers = [
        layer
        for stack in stacks_of(env)
        for layer in stack[:1] + tuple(each for each in stack if "Monitor" in each.name)
    ]
    if any(layer.pays_vector for layer in layers):
        raise ValueError(VECTOR_REWARD)
    _refuse_moving_scales(env)
    normalizers = [wrapper for wrapper in vec_wrappers(env) if isinstance(wrapper, VecNormalize)]
    if any(inner.norm_obs or inner.norm_reward for inner in normalizers[1:]):
        raise ValueError("There are two VecNormalize wrappers, and only one can be undone: remove the other.")
    if normalizers and normalizers[0].norm_obs and normalizers[0].venv.observation_space != env.observation_space:
        raise ValueError(
            "VecNormalize's moving statistics change what a stored state means, and here the original observations "
            "cannot be recovered. Pass it norm_obs=False; or, unless they are images, make it the outermost wrapper."
        )


def _refuse_moving_scales(env: VecEnv) -> None:
    """Unlike ``VecNormalize``, these wrappers do not keep what they were given, so they cannot be undone."""
    for layer in stacks_of(env)[0]:
        is_moving = layer.name == "gymnasium.NormalizeObservation" or layer.name.endswith("NormalizeReward")
        if is_moving and attribute(env, "update_running_mean"):
            raise ValueError(
                f"{layer.name.rpartition('.')[2]}'s moving statistics would change what the stored steps mean. Remove "
                "it, since these algorithms take their scales from the data; or set its update_running_mean to False."
            )


def with_declared(values: dict[str, Any], env: VecEnv) -> dict[str, Any]:
    """``values``, with each None replaced by what the environment's ``lifelong_spec`` declares, if anything."""
    declared = dict(attribute(env, "lifelong_spec") or {}) if is_task_space(env.observation_space) else _plain_spec(env)
    if unknown := set(declared) - set(DECLARABLE):
        raise ValueError(
            f"The environment's lifelong_spec has unknown keys {sorted(unknown)}; it may have {DECLARABLE}."
        )
    corners = declared.get("anchor_tasks")
    # Declared anchors suit the declared features. With the user's own, they only mark out where the tasks lie.
    if any(values[name] is not None for name in _ABOUT_TASK_FEATURES[:3]):
        declared = {name: value for name, value in declared.items() if name not in _ABOUT_TASK_FEATURES}
    changing = [layer.name for layer in above(stacks_of(env)[0], "lifelong_spec") if layer.changes_problem]
    if changing and values["reward_fn"] is None and declared.get("reward_fn") is not None:
        raise ValueError(
            f"The environment declares its reward_fn, which does not know what {changing[0]} does to the rewards, "
            "states or actions. Remove the wrapper, or pass a reward_fn= that includes it."
        )
    declared.setdefault("horizon", time_limit(env))
    merged = {**values, **{name: value for name, value in declared.items() if values[name] is None}}
    if values["anchor_budget"] is None:
        merged["anchor_budget"] = (
            0 if any(values[name] is not None for name in _ABOUT_TASK_FEATURES[:3]) else _ANCHOR_BUDGET
        )
    return {**merged, "task_corners": corners, "adapts_features": merged["features"] is None}


def _plain_spec(env: VecEnv) -> dict[str, Any]:
    """A task environment that was wrapped into a plain one no longer has the states that its declaration is about."""
    return {} if has(env, "set_tasks") else dict(attribute(env, "lifelong_spec") or {})


def check_spaces(env: VecEnv, observation_space: spaces.Space, action_space: spaces.Space) -> None:
    """Images may have their channels first or last. A ``Discrete``'s dtype changes nothing that is learned."""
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
