"""Regret and replanning, in TensorBoard and as arrays."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import HumanOutputFormat, KVWriter, TensorBoardOutputFormat

from sb3_lifelong.errors import LifelongWarning
from sb3_lifelong.features import Learned
from sb3_lifelong.regret import FunctionOracle, Oracle, find_oracle

__all__ = ["RegretCallback", "ReplanningCallback"]


class _EventCallback(BaseCallback):
    """Keeps a history of events, and logs each at its own timestep."""

    _columns: tuple[str, ...]

    def __init__(self, verbose: int = 0) -> None:
        super().__init__(verbose)
        self._history: dict[str, list[float]] = {name: [] for name in self._columns}

    @property
    def history(self) -> dict[str, np.ndarray]:
        """One array per column, with one entry per event."""
        return {name: np.array(values) for name, values in self._history.items()}

    def _keep(self, **row: float) -> None:
        for name, values in self._history.items():
            values.append(row[name])

    def _log(self, values: dict[str, float], timestep: int) -> None:
        """The logger keeps one value per key between dumps, and each dump prints a table. So events go straight to the
        files, and the console shows the latest at its next dump."""
        row = {**values, "time/total_timesteps": timestep}
        excluded: dict[str, tuple[str, ...]] = {
            **dict.fromkeys(values, ("",)),
            "time/total_timesteps": ("tensorboard",),
        }
        for output in self.logger.output_formats:
            if isinstance(output, HumanOutputFormat):
                for key, value in values.items():
                    self.logger.record(key, value, exclude=("tensorboard", "csv", "json"))
            elif type(output) is TensorBoardOutputFormat:  # its own write waits for the disk, longer than an episode
                for key, value in values.items():
                    output.writer.add_scalar(key, value, timestep)
            elif isinstance(output, KVWriter):
                output.write(dict(row), dict(excluded), timestep)

    def _on_training_end(self) -> None:
        for output in self.logger.output_formats:
            if isinstance(output, TensorBoardOutputFormat):
                output.writer.flush()


@dataclass
class _Episode:
    observation: Any
    optimum: float | None
    policy_value: float | None = None
    total_reward: float = 0.0
    length: int = 0


class RegretCallback(_EventCallback):
    """Logs ``regret/episode`` and ``regret/cumulative``, for our algorithms and for SB3's own.

    Regret is undiscounted. It is exact, ``V* − V^π``, where the environment has a model. Where only the optimum is
    known (a trusted Pareto front, a toy-text table, or ``optimal_value``) it is that optimum minus the return. With no
    oracle the callback warns once, and logs no regret.

    ``history`` has ``timestep``, ``return``, ``regret`` and ``cumulative`` for each episode, with NaN for the unknown.

    :param optimal_value: the best expected return, given an episode's first observation
    """

    _columns = ("timestep", "return", "regret", "cumulative")

    def __init__(self, optimal_value: Callable[[Any], float] | None = None, verbose: int = 0) -> None:
        super().__init__(verbose)
        self._optimal_value = optimal_value
        self._oracle: Oracle | None = None
        self._episodes: list[_Episode] = []
        self._last_seen: Any = None
        self._total, self._has_warned = 0.0, False

    @property
    def regrets(self) -> np.ndarray:
        """The regret of each episode that has one."""
        regrets = np.array(self._history["regret"])
        return regrets[~np.isnan(regrets)]

    def _on_training_start(self) -> None:
        env, model = self.training_env, self.model
        self._oracle = find_oracle(env, model) if self._optimal_value is None else FunctionOracle(self._optimal_value)
        if model._last_obs is not self._last_seen:  # otherwise the last call's episodes are still going on
            observations = model._last_obs if model.get_vec_normalize_env() is None else model._last_original_obs
            self._episodes = [self._begin(index, observations) for index in range(env.num_envs)]

    def _begin(self, env: int, observations: Any) -> _Episode:
        observation: Any
        if isinstance(observations, dict):
            observation = {key: value[env] for key, value in observations.items()}
        else:
            observation = (
                tuple(part[env] for part in observations) if isinstance(observations, tuple) else observations[env]
            )
        optimum = None if self._oracle is None else self._oracle.optimum(env, observation)
        if optimum is None:
            self._warn("has no oracle for this environment or task")
        return _Episode(observation, optimum)

    def _warn(self, cause: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"RegretCallback {cause}, so it logs no regret there. Pass it optimal_value=, a function from an "
                "episode's first observation to the best expected return.",
                LifelongWarning,
                stacklevel=2,
            )

    def _on_step(self) -> bool:
        observations, rewards = self.locals["new_obs"], self.locals["rewards"]
        self._last_seen = observations
        if (normalizer := self.model.get_vec_normalize_env()) is not None:
            observations, rewards = normalizer.get_original_obs(), normalizer.get_original_reward()
        for env, (episode, reward, done) in enumerate(
            zip(self._episodes, rewards.tolist(), self.locals["dones"], strict=True)
        ):
            if self._oracle is not None and not self._oracle.explains(reward):
                self._oracle = None
                self._warn("saw a reward that is not in the environment's table")
            if self._oracle is not None and episode.length == 0:
                episode.policy_value = self._oracle.policy_value(env, episode.observation)
            episode.total_reward += reward
            episode.length += 1
            if done:
                # An episode that was under way before this callback came has no known start.
                if self.locals["infos"][env].get("episode", {}).get("l", episode.length) <= episode.length:
                    self._finish(episode)
                self._episodes[env] = self._begin(env, observations)
        return True

    def _finish(self, episode: _Episode) -> None:
        regret = cumulative = math.nan
        if self._oracle is not None and episode.optimum is not None:
            regret = episode.optimum - (episode.total_reward if episode.policy_value is None else episode.policy_value)
            self._total = cumulative = self._total + regret
            self._log({"regret/episode": regret, "regret/cumulative": cumulative}, self.num_timesteps)
        self._keep(
            timestep=self.num_timesteps, regret=regret, cumulative=cumulative, **{"return": episode.total_reward}
        )


class ReplanningCallback(_EventCallback):
    """Logs every planning call under ``planning/``, at the timestep when it was made.

    ``history`` has ``timestep``, ``episode`` and each logged quantity. It is NaN on the calls that a quantity does
    not apply to. With an algorithm that does not plan, it stays empty.
    """

    _columns = (
        "timestep",
        "episode",
        "calls",
        "bound",
        "seconds",
        "tasks_solved",
        "log_det_growth",
        "residual",
        "converged",
        "completeness_gap",
        "check_seconds",
        "anchors",
        "learned_features",
        "loss",
        "bonus",
    )

    def _on_step(self) -> bool:
        for event in self.locals.get("planning_events", ()):
            report, timestep = event.report, self.num_timesteps - self.training_env.num_envs
            values = {
                "calls": event.calls,
                "bound": self.locals["self"].policy.learner.call_bound(event.episode),
                "seconds": event.seconds,
                "tasks_solved": report.tasks_solved,
                "log_det_growth": event.log_det_growth,
                "residual": report.residual,
                "converged": int(report.converged),
                "completeness_gap": math.nan if report.completeness_gap is None else report.completeness_gap,
                "check_seconds": math.nan if report.completeness_gap is None else report.check_seconds,
                "anchors": report.anchors,
                "learned_features": int(isinstance(self.locals["self"].features, Learned)),
                "loss": report.loss,
                "bonus": report.bonus,
            }
            self._keep(timestep=timestep, episode=event.episode, **values)
            self._log({f"planning/{name}": value for name, value in values.items() if not math.isnan(value)}, timestep)
        return True
