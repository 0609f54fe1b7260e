"""Splitting observations into state, task and step."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecNormalize

from sb3_lifelong.agent.states import StateCodec
from sb3_lifelong.agent.transitions import ObservationBatch

Scaling = dict[Any, tuple[np.ndarray, np.ndarray]]
"""The mean and deviation of each normalised entry of a ``Dict``; under the key None, of a whole ``Box``."""


def all_finite(values: np.ndarray) -> bool:
    """On the few numbers of one step, Python's sum is several times quicker than NumPy's test."""
    return math.isfinite(sum(values.ravel().tolist())) if values.size < 64 else bool(np.isfinite(values).all())


def is_task_space(space: spaces.Space) -> bool:
    return isinstance(space, spaces.Dict) and set(space.spaces) == {"state", "task", "step"}


def is_goal_space(space: spaces.Space) -> bool:
    return isinstance(space, spaces.Dict) and {"achieved_goal", "desired_goal"} <= set(space.spaces)


def entry(observations: Any, env: int) -> Any:
    """One environment's observation, from a VecEnv's."""
    if isinstance(observations, dict):
        return {key: values[env] for key, values in observations.items()}
    return tuple(part[env] for part in observations) if isinstance(observations, tuple) else observations[env]


def own_info(info: Mapping[str, Any]) -> dict[str, Any]:
    """Without what SB3 adds at an episode's end."""
    return {
        key: value
        for key, value in info.items()
        if key not in ("terminal_observation", "episode", "TimeLimit.truncated")
    }


class ObservationReader:
    """A task environment has ``Dict(state, task, step)``. Any other is a stream of the one task ``[1]``."""

    def __init__(self, space: Any) -> None:
        self.space, self.has_tasks = space, is_task_space(space)
        self.codec = StateCodec(space["state"] if self.has_tasks else space)
        self.task_low = self.task_high = np.ones(1)
        self._one_task = np.ones((1, 1))
        if self.has_tasks:
            task, step = space["task"], space["step"]
            if not isinstance(task, spaces.Box) or len(task.shape) != 1 or not isinstance(step, spaces.Discrete):
                raise ValueError(
                    f"A task environment needs task=Box of shape (t,) and step=Discrete(H + 1); got {space}. Put "
                    "wrappers that change observations inside TaskStream."
                )
            self.task_low, self.task_high = task.low.astype(np.float64), task.high.astype(np.float64)

    def read(self, observation: Any, count: Any) -> tuple[ObservationBatch, bool]:
        """Also says whether it was a batch. ``count`` stands in for the steps of observations that hold none."""
        if not self.has_tasks:
            rows, is_batch = self.codec.to_rows(observation)
            return ObservationBatch(rows, self._one_task.repeat(len(rows), 0), np.full(len(rows), count)), is_batch
        try:
            state, task, step = observation["state"], observation["task"], observation["step"]
        except (KeyError, IndexError, TypeError):
            raise ValueError(
                f"Expected an observation with the keys state, task and step, got {type(observation).__name__}. "
                "Gymnasium's reset() returns (observation, info): pass the first."
            ) from None
        rows, is_batch = self.codec.to_rows(state)
        tasks, steps = np.array(task, dtype=np.float64, ndmin=2), np.array(step, dtype=np.int64, ndmin=1).ravel()
        if tasks.shape != (len(rows), len(self.task_low)) or len(steps) != len(rows):
            raise ValueError(
                f"Each state needs a task of length {len(self.task_low)} and a step; got {len(rows)} state(s), tasks "
                f"of shape {np.shape(task)} and {len(steps)} step(s)."
            )
        if not all_finite(tasks):
            raise ValueError("A task holds NaN or infinity: every weight must be finite.")
        return ObservationBatch(rows, tasks, steps), is_batch

    def scale(self, observation: Any, scaling: Scaling) -> Any:
        """As ``VecNormalize`` does, with no clipping."""
        if not isinstance(self.space, spaces.Dict):
            return (observation - scaling[None][0]) / scaling[None][1] if scaling else observation
        return observation | {key: (observation[key] - mean) / size for key, (mean, size) in scaling.items()}

    def unscale(self, observation: Any, scaling: Scaling) -> Any:
        """Undo ``VecNormalize``, whose moving statistics would change what a stored state means."""
        restored = {}
        for key, (mean, deviation) in scaling.items():
            space, value = (self.space, observation) if key is None else (self.space[key], observation[key])
            value = np.asarray(value) * deviation + mean
            restored[key] = value if np.issubdtype(space.dtype, np.floating) else np.rint(value)
        return {**observation, **restored} if isinstance(self.space, spaces.Dict) else restored[None]


def scaling_of(normalizer: VecNormalize | None) -> Scaling:
    if normalizer is None or not normalizer.norm_obs:
        return {}
    statistics: Any = normalizer.obs_rms if isinstance(normalizer.obs_rms, dict) else {None: normalizer.obs_rms}
    return {key: (rms.mean, np.sqrt(rms.var + normalizer.epsilon)) for key, rms in statistics.items()}


def is_sound(scaling: Scaling) -> bool:
    return all(np.isfinite(statistics).all() for statistics in scaling.values())


class Normalisation:
    """How one environment's observations are normalised: by its ``VecNormalize`` if it has one, or by saved statistics.

    :param saved: None for an environment that is at hand
    """

    def __init__(self, normalizer: VecNormalize | None, saved: Scaling | None = None) -> None:
        self.normalizer, self.is_saved, self._last_sound = normalizer, saved is not None, saved or {}

    def scaling(self) -> Scaling:
        """One NaN observation spoils a ``VecNormalize`` for good. This then gives the statistics that it last saw."""
        if self.normalizer is not None and is_sound(scaling := scaling_of(self.normalizer)):
            self._last_sound = scaling
        return self._last_sound
