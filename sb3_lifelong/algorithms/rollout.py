"""Stepping a VecEnv on behalf of a learner."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from lifelong_envs.inspection import full_name
from sb3_lifelong.algorithms.environment import VECTOR_REWARD, current_masks, has, masks_are_data
from sb3_lifelong.algorithms.stacks import stacks_of, vec_wrappers
from sb3_lifelong.core.actions import ActionCodec, require_an_action
from sb3_lifelong.core.learner import Learner, PlanningEvent
from sb3_lifelong.core.transitions import ObservationBatch, Transitions
from sb3_lifelong.observations import ObservationReader, all_finite, own_info


@dataclass
class Episodes:
    """The running episodes, which outlast a call of ``learn``.

    :param steps: those played in each environment's
    :param unbegun: the environments whose episode the learner has yet to be told of
    :param returns: so far, where no ``Monitor`` adds them up
    """

    steps: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    unbegun: list[int] = field(default_factory=list)
    returns: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @staticmethod
    def beginning(n_envs: int) -> "Episodes":
        return Episodes(np.zeros(n_envs, np.int64), list(range(n_envs)), np.zeros(n_envs))


class StepResult(NamedTuple):
    """One step: the actions, what the VecEnv returned, and what :meth:`Rollout.store` needs."""

    actions: np.ndarray
    new_obs: Any
    rewards: np.ndarray
    dones: np.ndarray
    infos: list[dict[str, Any]]
    original_obs: Any
    transitions: Transitions
    following: ObservationBatch
    ended: list[int]


class _KeepsEndings:
    """Stands under a ``VecNormalize`` for one step. That normalises each episode's last observation, which cannot be
    undone exactly, and a table needs it to the bit."""

    def __init__(self, normalizer: VecNormalize) -> None:
        self._normalizer, self._venv = normalizer, normalizer.venv
        self.endings: list[Any] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self._venv, name)

    def step_wait(self) -> Any:
        outcome = self._venv.step_wait()
        self.endings = [info.get("terminal_observation") for info in outcome[3]]
        return outcome

    def step(self, env: VecEnv, actions: np.ndarray) -> Any:
        self._normalizer.venv = self  # type: ignore[assignment]
        try:
            return env.step(actions)
        finally:
            self._normalizer.venv = self._venv


class Rollout:
    """Lives for one ``learn`` call in one environment, and alone changes ``episodes``. A callback may replace the
    learner at any step.

    :param observation: the environments' last, before any normalisation
    """

    def __init__(
        self,
        env: VecEnv,
        normalizer: VecNormalize | None,
        reader: ObservationReader,
        actions: ActionCodec,
        episodes: Episodes,
        observation: Any,
    ) -> None:
        self._env, self._normalizer, self._reader, self._episodes = env, normalizer, reader, episodes
        self._actions, self._has_masks = actions, has(env, "action_masks")
        self._envs, self._no_masks = np.arange(env.num_envs), np.zeros((env.num_envs, actions.n), dtype=bool)
        self._none_ended, stacks = np.zeros(env.num_envs, dtype=bool), stacks_of(env)
        names = {*(layer.name for layer in stacks[0]), *map(full_name, vec_wrappers(env))}
        self._adds_up = "stable_baselines3.VecMonitor" not in names and "stable_baselines3.Monitor" not in names
        self._adds_up &= reader.has_tasks and any("RecordEpisodeStatistics" in name for name in names)
        self._masks_are_data = self._has_masks and masks_are_data(env)
        self._keeper = _KeepsEndings(normalizer) if normalizer is not None and normalizer.norm_obs else None
        self._may_overwrite = [not stack for stack in stacks]
        self._now = self._read(observation, episodes.steps)
        episodes.steps = self._now.steps
        self._is_overdue = True  # a step can be past the horizon only while this holds
        self._planned_for: tuple[Learner, int] | None = None  # it has this task's plan for every environment

    def _read(self, observation: Any, count: np.ndarray | None) -> ObservationBatch:
        batch = self._reader.read(observation, count)[0]
        if not self._has_masks:
            return batch
        masks = self._actions.valid(current_masks(self._env, self._masks_are_data), len(batch.rows), "action_masks()")
        return batch._replace(masks=require_an_action(masks, "environment"))

    def begin_episodes(self, learner: Learner) -> list[PlanningEvent]:
        """Tell the learner of the episodes that start now, and return the planning calls that this caused."""
        episodes, horizon = self._episodes, learner.problem.horizon
        events: list[PlanningEvent] = []
        if not episodes.unbegun and (learner, learner.model.task) == self._planned_for:
            return [event] if (event := learner.go_on()) else events
        for env in range(self._env.num_envs):
            if env in episodes.unbegun or not learner.has_plan(env):
                if episodes.steps[env] >= horizon:
                    learner.problem.reporter.warn(
                        "horizon",
                        f"An episode ran past horizon={horizon}. Its steps are counted from 0 again, as for a "
                        "new episode. To plan for whole episodes, match the horizon and the environment's time limit.",
                    )
                event = learner.begin_episode(env, self._now.rows[env], self._now.tasks[env])
                episodes.unbegun = [other for other in episodes.unbegun if other != env]
                events += [event] if event else []
        self._planned_for = learner, learner.model.task
        if not events and learner.idle_steps and (event := learner.go_on()):
            events.append(event)
        return events

    def step(self, learner: Learner) -> StepResult:
        """Act in every environment."""
        now = self._now._replace(steps=self._now.steps % learner.problem.horizon) if self._is_overdue else self._now
        choices = learner.act(now)
        actions = self._actions.decode(choices)
        try:
            new_obs, rewards, dones, infos = (
                self._keeper.step(self._env, actions) if self._keeper else self._env.step(actions)
            )
        except (TypeError, ValueError) as error:
            if any(words in str(error) for words in ("arrays can be converted", "element with a sequence")):
                raise ValueError(VECTOR_REWARD) from error
            raise
        normalizer, rewards, dones = self._normalizer, np.asarray(rewards), np.asarray(dones).ravel() != 0
        original = normalizer.get_original_obs() if normalizer is not None and normalizer.norm_obs else new_obs
        paid = normalizer.get_original_reward() if normalizer is not None and normalizer.norm_reward else rewards
        counted = None if self._reader.has_tasks else (self._now.steps + 1) * ~dones
        following, paid = self._read(original, counted), _checked_rewards(paid)
        ended = dones.nonzero()[0].tolist()
        next_rows, terminated, is_lost = following.rows, self._none_ended, None
        if ended:
            next_rows, terminated, is_lost = self._endings(following.rows, ended, infos)
        task = learner.model.task
        if (known := learner.model.named_tasks[task].reward) is not None:
            rewards = paid = known(now.rows, choices, next_rows)
        vectors = self._vector_rewards(learner, paid, infos)
        masks = next_masks = self._no_masks
        if now.masks is not None and following.masks is not None:  # an episode's last mask is lost in the reset
            masks, next_masks = now.masks, following.masks & ~dones[:, None]
        kept = None if learner.problem.goals is None else np.array([own_info(info) for info in infos], object)
        transitions = Transitions(
            *now[:3],
            choices,
            paid,
            vectors,
            next_rows,
            terminated,
            masks,
            next_masks,
            self._envs,
            np.full(len(paid), task, np.int32),
            kept,
        )
        if is_lost is not None and is_lost.any():
            transitions = transitions.select(~is_lost)
        if self._adds_up or known is not None:
            self._add_up(paid, dones, infos)
        return StepResult(actions, new_obs, rewards, dones, infos, original, transitions, following, ended)

    def _add_up(self, paid: np.ndarray, dones: np.ndarray, infos: list[dict[str, Any]]) -> None:
        """The statistics of a wrapper inside ``TaskStream`` are of vectors, and miss the episodes that it truncates.
        And no wrapper sees a known reward."""
        returns = self._episodes.returns + paid
        for env in dones.nonzero()[0].tolist():
            infos[env]["episode"] = {
                **infos[env].get("episode", {}),
                "r": float(returns[env]),
                "l": int(self._now.steps[env]) + 1,
            }
        self._episodes.returns = returns * ~dones

    def store(self, learner: Learner, outcome: StepResult) -> int:
        """Hand a step to the learner, and move the episodes on. Returns how many of them ended."""
        if len(outcome.transitions.steps):
            learner.observe(outcome.transitions)
        self._now, horizon, ended = outcome.following, learner.problem.horizon, outcome.ended
        self._episodes.steps, self._episodes.unbegun = self._now.steps, ended
        steps = self._now.steps.tolist()
        self._is_overdue = max(steps) >= horizon
        if self._is_overdue:
            self._episodes.unbegun = [env for env, step in enumerate(steps) if step % horizon == 0 or env in ended]
        return len(ended)

    def _endings(
        self, following: np.ndarray, ended: list[int], infos: list[dict[str, Any]]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The next states, the terminations, and the truncated steps whose next state is not known. Where an episode
        ended, ``following`` is already the next episode's."""
        rows, terminated, is_lost = following.copy(), self._none_ended.copy(), self._none_ended.copy()
        for env in ended:
            last = self._keeper.endings[env] if self._keeper else infos[env].get("terminal_observation")
            terminated[env] = not infos[env].get("TimeLimit.truncated", False)
            if last is None:  # a termination needs no next state
                rows[env], is_lost[env] = self._now.rows[env], not terminated[env]
                continue
            rows[env] = self._reader.codec.to_rows(last["state"] if self._reader.has_tasks else last)[0]
            # An environment that could not be tidied may have reset the very array that was its last observation.
            is_lost[env] = self._may_overwrite[env] and not terminated[env] and (rows[env] == following[env]).all()
        return rows, terminated, is_lost

    def _vector_rewards(self, learner: Learner, paid: np.ndarray, infos: list[dict[str, Any]]) -> np.ndarray:
        size = learner.reward_size(infos[0].get("vector_reward") if self._reader.has_tasks else 0.0)
        if not size or not self._reader.has_tasks:
            return paid[:, None][:, :size]
        try:
            vectors = np.array([info["vector_reward"] for info in infos], np.float64).reshape(len(paid), size)
            if not all_finite(vectors):
                raise ValueError
            return vectors
        except (KeyError, ValueError) as error:
            raise ValueError(
                f'This model learns from info["vector_reward"], so every step must give {size} finite numbers '
                f"there, with no NaN or infinity; got {[info.get('vector_reward') for info in infos]}."
            ) from error


def _checked_rewards(rewards: np.ndarray) -> np.ndarray:
    if rewards.size != len(rewards):
        raise ValueError(VECTOR_REWARD)
    rewards = rewards.astype(np.float64).ravel()
    if not all_finite(rewards):
        raise ValueError(f"A reward is NaN or infinite ({rewards}): fix the environment, or clip its rewards.")
    return rewards
