"""What an environment declares, and which environments are refused."""

from typing import Any

import gymnasium as gym
from gymnasium import spaces
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, unwrap_vec_normalize

from lifelong_envs.inspection import keeps_rewards
from sb3_lifelong.actions import ActionCodec
from sb3_lifelong.observations import is_task_space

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
    'pays task @ reward: TaskStream(env, tasks="uniform", horizon=...).'
)


def attribute(env: VecEnv, name: str) -> Any:
    """An attribute of the first environment, or None."""
    return env.get_attr(name, 0)[0] if env.has_attr(name) else None


def time_limit(env: VecEnv) -> int | None:
    """The steps after which an episode is sure to be over."""
    space: Any = env.observation_space
    if is_task_space(space) and isinstance(space["step"], spaces.Discrete):
        return int(space["step"].n) - 1
    limits = [attribute(env, "_max_episode_steps"), getattr(attribute(env, "spec"), "max_episode_steps", None)]
    return min((limit for limit in limits if limit), default=None)


def check_supported(env: VecEnv) -> None:
    ActionCodec(env.action_space)
    inner = env.unwrapped
    if isinstance(inner, DummyVecEnv) and _pays_vector(inner.envs[0]):
        raise ValueError(VECTOR_REWARD)
    normalizer = unwrap_vec_normalize(env)
    if normalizer is not None and normalizer.norm_obs and normalizer.venv.observation_space != env.observation_space:
        raise ValueError(
            "VecNormalize's moving statistics change what a stored state means, and here the original observations "
            "cannot be recovered. Make VecNormalize the outermost wrapper, or pass it norm_obs=False."
        )


def _pays_vector(env: gym.Env) -> bool:
    space = getattr(env.unwrapped, "reward_space", None)
    is_vector = isinstance(space, spaces.Box) and space.low.size > 1
    return is_vector and keeps_rewards(env) and not is_task_space(env.observation_space)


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
    declared.setdefault("horizon", time_limit(env))
    merged = {**values, **{name: value for name, value in declared.items() if values[name] is None}}
    if merged["horizon"] is None:
        raise ValueError(
            "The environment has no time limit to take as the horizon: pass horizon=, the steps to plan for."
        )
    if values["anchor_budget"] is None:
        merged["anchor_budget"] = (
            0 if any(values[name] is not None for name in _ABOUT_TASK_FEATURES[:3]) else _ANCHOR_BUDGET
        )
    return {**merged, "task_corners": corners, "adapts_features": merged["features"] is None}


def _plain_spec(env: VecEnv) -> dict[str, Any]:
    """A task environment that was wrapped into a plain one no longer has the states that its declaration is about."""
    return {} if env.has_attr("set_tasks") else dict(attribute(env, "lifelong_spec") or {})
