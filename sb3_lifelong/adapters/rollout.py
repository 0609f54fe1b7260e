"""Stepping a VecEnv on behalf of an agent."""

import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize

from lifelong_envs.inspection import full_name
from sb3_lifelong.adapters.environment import (
    VECTOR_REWARD,
    current_masks,
    has,
    hides_tasks,
    masks_are_data,
    pass_tasks_on,
)
from sb3_lifelong.adapters.observations import ObservationReader, all_finite, entry, own_info, scaling_of
from sb3_lifelong.adapters.stacks import stacks_of, vec_wrappers
from sb3_lifelong.agent.actions import ActionCodec, require_an_action
from sb3_lifelong.agent.agent import Agent
from sb3_lifelong.agent.results import PlanningEvent
from sb3_lifelong.agent.transitions import ObservationBatch, Transitions

_MANY_EPISODES = 20
_ARRAY_REWARD = "If the reward is an array of one number, put TransformReward(env, np.ndarray.item) below any Monitor."
_OVERWRITTEN = (
    "Each episode's last observation equals the next one's first, so the task's functions are asked about the wrong "
    "state. Does the environment reuse one array? Return a copy of it from step."
)


class ArrayRewardError(ValueError):
    """A VecEnv or a ``Monitor`` could not take a reward for a number."""


@dataclass
class Episodes:
    """The running episodes, which outlast a call of ``learn``.

    :param steps: those played in each environment's
    :param unbegun: the environments whose episode the agent has yet to be told of
    :param returns: so far, where no ``Monitor`` adds them up
    :param members: the parameters of each, where the task is a family
    :param shows_last: whether some episode's last observation has differed from the next one's first
    """

    steps: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    unbegun: list[int] = field(default_factory=list)
    returns: np.ndarray = field(default_factory=lambda: np.zeros(0))
    members: np.ndarray | None = None
    shows_last: bool = False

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


class Rollout:
    """Lives for one ``learn`` call in one environment, and alone changes ``episodes``. A callback may replace the
    agent at any step.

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
        self._hides_tasks, self._scales_states = hides_tasks(env), normalizer is not None and normalizer.norm_obs
        has_arrays = any(part.shape for part in reader.codec.parts)
        self._may_overwrite = has_arrays and not any(name.endswith(("PlainStep", "TaskStream")) for name in names)
        self._now = self._read(observation, episodes.steps)
        episodes.steps = self._now.steps
        self._is_overdue = True  # a step can be past the horizon only while this holds
        self._payers = np.zeros(env.num_envs, np.int32)  # the number of the present task, for each environment
        self._planned_for: tuple[Agent, int] | None = None  # it has this task's plan for every environment

    def _read(self, observation: Any, count: np.ndarray | None) -> ObservationBatch:
        batch = self._reader.read(observation, count)[0]
        if not self._has_masks:
            return batch
        masks = self._actions.valid(current_masks(self._env, self._masks_are_data), len(batch.rows), "action_masks()")
        return batch._replace(masks=require_an_action(masks, "environment"))

    def begin_episodes(self, agent: Agent) -> list[PlanningEvent]:
        """Tell the agent of the episodes that start now, and return the planning calls that this caused."""
        episodes = self._episodes
        if not episodes.unbegun and (agent, agent.tasks.present) == self._planned_for:
            return [event] if (event := agent.go_on()) else []
        horizon, events = agent.horizon(), list[PlanningEvent]()
        for env in range(self._env.num_envs):
            if env in episodes.unbegun or (planned := agent.plans.for_env(env)) is None or planned.is_stale:
                if episodes.steps[env] >= horizon:
                    agent.reporter.warn(
                        "horizon",
                        f"An episode ran past horizon={horizon}. Its steps are counted from 0 again, as for a "
                        "new episode. To plan for whole episodes, match the horizon and the environment's time limit.",
                    )
                event = agent.begin_episode(env, self._with_member(agent, env).select(slice(env, env + 1)))
                if env in episodes.unbegun and not episodes.steps[env]:
                    agent.first_states.add(agent.tasks.owner(agent.tasks.present), self._now.rows[env : env + 1])
                episodes.unbegun = [other for other in episodes.unbegun if other != env]
                events += [event] if event else []
        if agent.tasks.present != self._payers[0]:
            self._payers = np.full_like(self._payers, agent.tasks.present)
        self._planned_for = agent, agent.tasks.present
        if not events and agent.idle_steps and (event := agent.go_on()):
            events.append(event)
        return events

    def _with_member(self, agent: Agent, env: int) -> ObservationBatch:
        """The observations, with a member of the family drawn for the episode that begins in ``env``."""
        family, episodes = agent.tasks[None].family, self._episodes
        if family is None:
            episodes.members = None
        else:
            drawn = family.draw(
                self._env.num_envs, np.random.default_rng([agent.progress.seed, agent.progress.n_episodes])
            )
            if episodes.members is None or episodes.members.shape != drawn.shape:
                episodes.members = drawn
            elif env in episodes.unbegun:
                episodes.members[env] = drawn[env]
        return self._now._replace(members=episodes.members)

    def step(self, agent: Agent) -> StepResult:
        """Act in every environment."""
        now = self._now._replace(steps=self._now.steps % agent.horizon()) if self._is_overdue else self._now
        task, members = agent.tasks[None], self._episodes.members
        choices = agent.plans.act(now if members is None else now._replace(members=members))
        actions = self._actions.decode(choices)
        new_obs, rewards, dones, infos = self._step_env(actions)
        normalizer, rewards, dones = self._normalizer, np.asarray(rewards), np.asarray(dones).ravel() != 0
        paid = normalizer.get_original_reward() if normalizer is not None and normalizer.norm_reward else rewards
        ended = dones.nonzero()[0].tolist()
        following, paid = self._read(self._original(new_obs), self._next_steps(ended)), _checked_rewards(paid)
        next_rows, terminated, is_lost = following.rows, self._none_ended, None
        if ended:
            next_rows, terminated, is_lost = self._terminations(following.rows, ended, infos)
            if self._hides_tasks:
                pass_tasks_on(self._env)
            if (
                task.functions
                and self._may_overwrite
                and not self._episodes.shows_last
                and agent.progress.n_episodes > _MANY_EPISODES
            ):
                agent.reporter.warn("overwritten", _OVERWRITTEN)
        if not task.learns_reward:
            rewards = paid = task.rewards(now.rows, choices, next_rows, members)
        if (
            task.terminated is not None
            and (is_cut := task.terminations(now.rows, choices, next_rows, members) & ~dones).any()
        ):
            new_obs, dones = self._cut_episodes(is_cut, new_obs, dones, infos)
            ended = dones.nonzero()[0].tolist()
            following = self._read(self._original(new_obs), self._next_steps(ended))
        vectors = self._vector_rewards(agent, paid, infos)
        masks = next_masks = self._no_masks
        if now.masks is not None and following.masks is not None:  # an episode's last mask is lost in the reset
            masks, next_masks = now.masks, following.masks & ~dones[:, None]
        kept = None if agent.problem.goals is None else np.array([own_info(info) for info in infos], object)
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
            self._payers,
            kept,
        )
        if is_lost is not None and is_lost.any():
            transitions = transitions.select(~is_lost)
        if self._adds_up or task.terminated is not None or not task.learns_reward:
            self._add_up(paid, dones, infos)
        return StepResult(
            actions, new_obs, rewards, dones, infos, self._original(new_obs), transitions, following, ended
        )

    def _next_steps(self, ended: list[int]) -> np.ndarray | None:
        """Their numbers in each episode, unless the observations hold those."""
        if self._reader.has_tasks:
            return None
        steps = self._now.steps + 1
        if ended:
            steps[ended] = 0
        return steps

    def _step_env(self, actions: np.ndarray) -> Any:
        try:
            return self._env.step(actions)
        except (TypeError, ValueError) as error:
            if any(words in str(error) for words in ("arrays can be converted", "element with a sequence")):
                raise ArrayRewardError(f"{VECTOR_REWARD} {_ARRAY_REWARD}") from error
            raise
        except EOFError as error:
            raise EOFError(f"An environment's process has died; its own error is above. {_ARRAY_REWARD}") from error

    def _original(self, observations: Any) -> Any:
        return self._normalizer.get_original_obs() if self._normalizer and self._scales_states else observations

    def _cut_episodes(
        self, is_cut: np.ndarray, observations: Any, dones: np.ndarray, infos: list[dict[str, Any]]
    ) -> tuple[Any, np.ndarray]:
        """End those that the task ends, and the environment does not. Under a wrapper of the VecEnv, one environment
        cannot be reset alone, so the others' episodes are truncated."""
        resets_all = self._env is not self._env.unwrapped or not stacks_of(self._env)[0]
        is_reset = ~dones if resets_all else is_cut
        for env in np.flatnonzero(is_reset).tolist():
            infos[env]["TimeLimit.truncated"] = not is_cut[env]
            infos[env]["terminal_observation"] = copy.deepcopy(entry(observations, env))
            if not resets_all:
                _set_entry(observations, env, self._env.env_method("reset", indices=env)[0][0])
        return self._env.reset() if resets_all else observations, dones | is_reset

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

    def store(self, agent: Agent, outcome: StepResult) -> int:
        """Hand a step to the agent, and move the episodes on. Returns how many of them ended."""
        if len(outcome.transitions.steps):
            agent.observe(outcome.transitions)
        self._now, horizon, ended = outcome.following, agent.horizon(), outcome.ended
        self._episodes.steps, self._episodes.unbegun = self._now.steps, ended
        steps = self._now.steps.tolist()
        self._is_overdue = max(steps) >= horizon
        if self._is_overdue:
            self._episodes.unbegun = [env for env, step in enumerate(steps) if step % horizon == 0 or env in ended]
        return len(ended)

    def _terminations(
        self, following: np.ndarray, ended: list[int], infos: list[dict[str, Any]]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The next states, the terminations, and the truncated steps whose next state is not known. Where an episode
        ended, ``following`` is already the next episode's."""
        rows, terminated, is_lost = following.copy(), self._none_ended.copy(), self._none_ended.copy()
        for env in ended:
            last, is_exact = self._last_state(env, infos[env])
            terminated[env] = not infos[env].get("TimeLimit.truncated", False)
            if last is not None and (last != following[env]).any():
                self._episodes.shows_last = True
            elif self._may_overwrite and not self._episodes.shows_last:  # reset may have written into that very array
                last = None
            rows[env] = self._now.rows[env] if last is None else last
            is_lost[env] = not terminated[env] and (last is None or not is_exact)  # a termination needs no next state
        return rows, terminated, is_lost

    def _last_state(self, env: int, info: dict[str, Any]) -> tuple[np.ndarray | None, bool]:
        """An episode's, as a row; and whether that is exact. ``VecNormalize`` has rounded and clipped it."""
        last, reader, normalizer, is_exact = info.get("terminal_observation"), self._reader, self._normalizer, True
        if last is None:
            return None, False
        if normalizer is not None and self._scales_states:
            inner = normalizer.venv.unwrapped
            if isinstance(inner, DummyVecEnv) and inner.observation_space == normalizer.venv.observation_space:
                last = inner.buf_infos[env]["terminal_observation"]
            else:
                scaling = scaling_of(normalizer)
                is_clipped = any(
                    (abs(last if key is None else last[key]) >= normalizer.clip_obs).any() for key in scaling
                )
                last, is_exact = reader.unscale(last, scaling), not (is_clipped or reader.codec.is_float)
        return reader.codec.to_rows(last["state"] if reader.has_tasks else last)[0][0], is_exact

    def _vector_rewards(self, agent: Agent, paid: np.ndarray, infos: list[dict[str, Any]]) -> np.ndarray:
        size = agent.reward_size(infos[0].get("vector_reward") if self._reader.has_tasks else 0.0)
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


def _set_entry(observations: Any, env: int, observation: Any) -> None:
    if isinstance(observations, np.ndarray):
        observations[env] = observation
        return
    for key in observations if isinstance(observations, dict) else range(len(observations)):
        observations[key][env] = observation[key]


def _checked_rewards(rewards: np.ndarray) -> np.ndarray:
    if rewards.size != len(rewards):
        raise ValueError(VECTOR_REWARD)
    rewards = rewards.astype(np.float64).ravel()
    if not all_finite(rewards):
        raise ValueError(f"A reward is NaN or infinite ({rewards}): fix the environment, or clip its rewards.")
    return rewards
