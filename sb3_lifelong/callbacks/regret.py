"""Logging each episode's regret."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from sb3_lifelong.adapters.observations import entry
from sb3_lifelong.agent.errors import LifelongWarning
from sb3_lifelong.algorithms.base import BaseLifelongAlgorithm
from sb3_lifelong.callbacks.events import EventCallback
from sb3_lifelong.callbacks.oracles import (
    ArrayOracle,
    FunctionOracle,
    NoOracleError,
    Oracle,
    checked_arrays,
    find_oracle,
    known_task,
)


@dataclass
class _Episode:
    observation: Any
    optimum: float | None
    is_whole: bool = True
    policy: np.ndarray | None = None
    total_reward: float = 0.0
    length: int = 0
    played: list[tuple[int, int, int]] = field(default_factory=list)  # each step, state and action


def _is_same(stage: tuple[Any, Any], other: tuple[Any, Any]) -> bool:
    return stage[0] is other[0] and stage[1] is other[1]


class RegretCallback(EventCallback):
    """Logs ``regret/episode`` and ``regret/cumulative``, for our algorithms and for SB3's own.

    Regret is undiscounted. Where the environment has a model it is ``V* − V^π``, or for a learner that explores as it
    goes, the sum of what each action lost, which has the same mean. Where only the optimum is
    known (a trusted Pareto front, a toy-text table, or ``optimal_value``) it is that optimum minus the return. With no
    oracle, or through a wrapper that may change the optimum, the callback warns once,
    and logs no regret.

    ``history`` has ``timestep``, ``return``, ``regret`` and ``cumulative`` for each episode, with NaN for the unknown.

    :param optimal_value: the best expected return, given an episode's first observation
    :param verbose: as for any SB3 callback
    :param transitions: your own model, for exact regret: the probabilities ``[S, A, S]``. What a row lacks of 1 is the
        chance that the episode ends.
    :param rewards: the mean rewards ``[S, A]`` or ``[S, A, S]``; with tasks in the observations, ``[S, A, m]``
    """

    _columns = ("timestep", "return", "regret", "cumulative")

    def __init__(
        self,
        optimal_value: Callable[[Any], float] | None = None,
        verbose: int = 0,
        *,
        transitions: ArrayLike | None = None,
        rewards: ArrayLike | None = None,
    ) -> None:
        super().__init__(verbose)
        self._arrays = None if transitions is None and rewards is None else checked_arrays(transitions, rewards)
        if self._arrays is not None and optimal_value is not None:
            raise ValueError("Pass either optimal_value, or transitions and rewards.")
        self._optimal_value = optimal_value
        self._oracle: Oracle | None = None
        self._episodes: list[_Episode] = []
        self._last_seen: Any = None
        self._played: tuple[Any, Any] = (None, None)
        self._states: Any = None  # where the actions of the next step are played
        self._total, self._kind, self._has_warned = 0.0, "", False

    @property
    def regrets(self) -> np.ndarray:
        """The regret of each episode that has one."""
        regrets = np.array(self._history["regret"])
        return regrets[~np.isnan(regrets)]

    def _stage(self) -> tuple[Any, Any]:
        """The environment and the named task, either of which may change within a call of ``learn``."""
        is_ours = isinstance(self.model, BaseLifelongAlgorithm)
        return self.training_env, cast(Any, self.model).policy.agent.tasks[None] if is_ours else None

    def _find_oracle(self) -> None:
        self._played = self._stage()
        try:
            if self._arrays is not None:
                self._oracle = ArrayOracle(*self._arrays, self.training_env, self.model)
            elif self._optimal_value is not None:
                self._oracle = FunctionOracle(self._optimal_value)
            else:
                self._oracle = find_oracle(self.training_env, self.model)
        except NoOracleError as error:
            self._oracle = None
            self._warn(f"has no oracle {error}")

    def _on_training_start(self) -> None:
        env, model = self.training_env, cast(Any, self.model)
        is_ours = isinstance(model, BaseLifelongAlgorithm)
        self._find_oracle()
        # The model keeps the total, and saves it, so that a resumed run goes on along the same curve.
        totals = vars(model).setdefault("_cumulative_regret", {})
        self._kind = "own" if self._optimal_value is None else "given"
        if model.num_timesteps and model._last_obs is not self._last_seen:
            self._total = totals.get(self._kind, self._total)
        totals[self._kind] = self._total
        if model._last_obs is not self._last_seen:  # otherwise the last call's episodes are still going on
            observations = model._last_original_obs if self._scales("norm_obs") else model._last_obs
            self._episodes = [self._begin(index, observations) for index in range(env.num_envs)]
            self._states = observations
            for episode, steps in zip(self._episodes, model._episodes.steps if is_ours else (), strict=False):
                episode.is_whole = not steps

    def _scales(self, what: str) -> bool:
        return getattr(self.model.get_vec_normalize_env(), what, False)

    def _begin(self, env: int, observations: Any) -> _Episode:
        observation = entry(observations, env)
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
        if "played_task" in self.locals and not _is_same(
            (self.locals["stepped"], self.locals["played_task"]), self._stage()
        ):
            self._played = None, None  # an earlier callback has switched since this step
            return True
        if (normalizer := self.model.get_vec_normalize_env()) is not None:
            observations = normalizer.get_original_obs() if normalizer.norm_obs else observations
            is_scaled = normalizer.norm_reward and not getattr(known_task(self.model), "reward", None)
            rewards = normalizer.get_original_reward() if is_scaled else rewards
        if not _is_same(self._stage(), self._played):  # the episodes that are running began unseen
            self._find_oracle()
            self._episodes = [_Episode(None, None, is_whole=False, length=1) for _ in rewards]
        for env, (episode, reward, done) in enumerate(
            zip(self._episodes, rewards.ravel().tolist(), self.locals["dones"], strict=True)
        ):
            if self._oracle is not None and not self._oracle.explains(reward):
                self._oracle = None
                self._warn("saw a reward that is not in the environment's table")
            if self._oracle is not None and episode.length == 0 and episode.is_whole:
                episode.policy = self._oracle.policy(env, episode.observation)
            if episode.policy is not None:
                states = self._states["state"] if isinstance(self._states, dict) else self._states
                episode.played.append((episode.length, states[env], self.locals["actions"][env]))
            episode.total_reward += reward
            episode.length += 1
            if done:
                # An episode that was under way before this callback came has no known start.
                if episode.is_whole and self.locals["infos"][env].get("episode", {}).get("l", 0) <= episode.length:
                    self._finish(env, episode)
                self._episodes[env] = self._begin(env, observations)
        self._states = observations
        return True

    def _finish(self, env: int, episode: _Episode) -> None:
        regret = cumulative = math.nan
        if self._oracle is not None and episode.optimum is not None:
            policy = episode.policy
            earned = (
                episode.total_reward
                if policy is None
                else self._oracle.policy_value(env, episode.observation, policy, episode.played)
            )
            regret = episode.optimum - earned
            self._total = cumulative = vars(self.model)["_cumulative_regret"][self._kind] = self._total + regret
            self._log({"regret/episode": regret, "regret/cumulative": cumulative}, self.num_timesteps)
        self._keep(
            timestep=self.num_timesteps, regret=regret, cumulative=cumulative, **{"return": episode.total_reward}
        )
