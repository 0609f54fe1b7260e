"""What can be read off a stack of Gymnasium wrappers."""

from collections.abc import Iterator

import gymnasium as gym

# By package and name, because we do not import them all. A subclass may do anything, and is not among them.
_TIME_LIMITS = {"gymnasium.TimeLimit", "rl_zoo3.PatchedTimeLimit"}
_TRANSPARENT = {
    *_TIME_LIMITS,
    "gymnasium.HumanRendering",
    "gymnasium.OrderEnforcing",
    "gymnasium.PassiveEnvChecker",
    "gymnasium.RecordEpisodeStatistics",
    "gymnasium.RecordVideo",
    "gymnasium.RenderCollection",
    "mo_gymnasium.MORecordEpisodeStatistics",
    "sb3_contrib.ActionMasker",
    "stable_baselines3.Monitor",
    "lifelong_envs._PayBelowMonitor",
    "sb3_lifelong.PlainStep",
}
_LOSSLESS = {
    "gymnasium.FlattenObservation",
    "gymnasium.FrameStackObservation",
    "gymnasium.RescaleObservation",
    "gymnasium.ReshapeObservation",
    "gymnasium.TimeAwareObservation",
    "lifelong_envs.NetworkInput",
}


def full_name(layer: object) -> str:
    """Of a wrapper, or of its class."""
    kind = layer if isinstance(layer, type) else type(layer)
    return f"{kind.__module__.partition('.')[0]}.{kind.__name__}"


def wrappers(env: gym.Env) -> Iterator[gym.Wrapper]:
    """The outermost first."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def is_a(wrapper: gym.Env, name: str) -> bool:
    return any(kind.__name__ == name for kind in type(wrapper).__mro__)


def time_limit(env: gym.Env) -> int | None:
    """The shortest of all."""
    return min((w.get_wrapper_attr("_max_episode_steps") for w in wrappers(env) if is_a(w, "TimeLimit")), default=None)


def is_transparent(wrapper: gym.Env | type) -> bool:
    """Whether it is known to change nothing but the time limit."""
    return full_name(wrapper) in _TRANSPARENT


def keeps_optimum(wrapper: gym.Env | type) -> bool:
    """Whether it is known to change nothing but the time limit and the way in which a state is written."""
    return is_transparent(wrapper) or full_name(wrapper) in _LOSSLESS
