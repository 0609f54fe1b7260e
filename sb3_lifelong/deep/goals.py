"""Goals as tasks: relabelling with ``compute_reward``."""

import math
from typing import Any

import numpy as np

from sb3_lifelong.core.problem import Problem
from sb3_lifelong.core.transitions import Transitions
from sb3_lifelong.deep.config import CONFIG
from sb3_lifelong.deep.network import SuccessorNetwork
from sb3_lifelong.deep.relabelling import Relabeller
from sb3_lifelong.deep.segments import Replay, Segments
from sb3_lifelong.observations import success


class GoalRecord:
    """What the steps that were played show of ``compute_reward``."""

    def __init__(self) -> None:
        self.is_faithful = True
        """Whether it gives the reward that is paid."""
        self.most_going_on = self.most_ending = -math.inf
        """Its highest value on a step that did not end an episode, and on one that did."""

    def add(self, problem: Problem, steps: Transitions) -> None:
        goals, ended = problem.goals, steps.terminated
        assert goals is not None and steps.infos is not None
        computed = goals.rewards(steps.next_states, steps.states[:, goals.desired], steps.infos)
        self.most_going_on = max(self.most_going_on, computed[~ended].max(initial=-math.inf))
        self.most_ending = max(self.most_ending, computed[ended].max(initial=-math.inf))
        differs = ~np.isclose(steps.rewards, computed, rtol=1e-4, atol=1e-4 * abs(computed).max())
        for row in np.flatnonzero(differs).tolist() if self.is_faithful else ():
            succeeded = success(steps.infos[row], computed[row] > self.most_going_on)
            if not ended[row] or succeeded or steps.rewards[row] > computed[row]:  # else a failure, at its own cost
                self.is_faithful = False
                problem.reporter.warn(
                    "compute_reward",
                    f"A step paid {steps.rewards[row]:g}, and compute_reward gives {computed[row]:g} for it. So each "
                    "step now teaches only its own goal, which is far slower. Remove the wrapper that changes the "
                    "reward or the goals, or give it a compute_reward of its own.",
                )
                break

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.__dict__.update({name: value.item() for name, value in state.items()})


class GoalRelabeller(Relabeller):
    """A segment gets a goal that was reached later in its episode (Andrychowicz et al., 2017), or any that was set or
    reached. Hindsight picks the goal by the outcome, which makes luck look like skill; a goal drawn blindly does not.
    So hindsight fades as blind goals come to be reached often enough."""

    def __init__(self, problem: Problem, replay: Replay, rng: np.random.Generator, record: GoalRecord) -> None:
        super().__init__(problem, replay, rng)
        assert problem.goals is not None
        self._goals, self._record = problem.goals, record
        self._ends = np.flatnonzero(~replay.is_played)
        self.hindsight_share = min(1.0, CONFIG.enough_arrivals / max(self._arrivals(), 1.0)) ** 2

    def _anywhere(self, n: int) -> np.ndarray:
        return self._replay.states(self._rng.integers(len(self._replay), size=n))

    def _arrivals(self) -> float:
        """How many of the transitions change a typical goal's reward by its whole range. Smaller changes count less."""
        replay, goals = self._replay, self._goals
        n = min(CONFIG.n_segments * CONFIG.segment_length, CONFIG.most_numbers // self._problem.domain.codec.size)
        index = self._rng.choice(np.flatnonzero(replay.is_played), n)
        before, after, infos = replay.states(index), replay.states(index + 1), replay.column("infos", index)
        desired = self._anywhere(n)[:, goals.desired]
        pairs = (before, desired), (after, desired), (after, after[:, goals.achieved])
        rewards = np.array([goals.rewards(*pair, infos) for pair in pairs])
        return float(len(replay) * np.square((rewards[1] - rewards[0]) / (np.ptp(rewards) or 1.0)).mean())

    def for_statistics(self, states: np.ndarray) -> np.ndarray:
        """Both goals get one scale, so that their difference means something."""
        swapped, achieved, desired = states.copy(), self._goals.achieved, self._goals.desired
        swapped[:, achieved], swapped[:, desired] = states[:, desired], states[:, achieved]
        return np.vstack([states, swapped])

    def _new_goals(self, segments: Segments) -> np.ndarray:
        """For each row; the rows of a segment that are in one episode get the same."""
        goals, rng, length = self._goals, self._rng, self._replay.length
        n_segments, episode = len(segments.rows) // length, self._ends.searchsorted(segments.rows)
        first = np.maximum(segments.rows[::length].repeat(length), np.append(0, self._ends + 1)[episode])
        later = first + np.ceil((self._ends[episode] - first) * rng.random(n_segments).repeat(length)).astype(np.int64)
        others, draws = self._anywhere(n_segments), rng.random((2, n_segments, 1))
        blind = np.where(draws[0] < 0.5, others[:, goals.desired], others[:, goals.achieved]).repeat(length, 0)
        uses_hindsight = (draws[1] < self.hindsight_share).repeat(length, 0)
        return np.where(uses_hindsight, self._replay.states(later)[:, goals.achieved], blind)

    def relabel(self, segments: Segments, network: SuccessorNetwork) -> Segments:
        if not self._record.is_faithful:
            return segments
        goals, length, new = self._goals, self._replay.length, self._new_goals(segments)
        is_new = (self._rng.random(len(new) // length) < CONFIG.relabelled_goal_share).repeat(length)
        rows = np.flatnonzero(is_new & segments.is_played)
        reached, infos = segments.states[rows + 1], self._replay.column("infos", segments.rows[rows])
        rewards, terminated = self._outcomes(reached, new[rows], infos)
        # An episode that ended for another cause than its goal would have ended anyway, and at the same cost.
        last = np.flatnonzero(segments.terminated[rows])
        own, was_reached = self._outcomes(reached[last], segments.states[rows[last]][:, goals.desired], infos[last])
        rewards[last] += segments.rewards[rows[last]] - own
        terminated[last] |= ~was_reached | (segments.rewards[rows[last]] < own - 1e-4 * abs(own))
        segments.cumulants[rows, 0], segments.terminated[rows], segments.states[is_new, goals.desired] = (
            rewards,
            terminated,
            new[is_new],
        )
        return segments

    def _outcomes(self, reached: np.ndarray, desired: np.ndarray, infos: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rewards and terminations. With no ``compute_terminated``, reaching a goal ends an episode if some have ended
        on a higher reward than any has gone on from."""
        rewards, record = self._goals.rewards(reached, desired, infos), self._record
        terminated = self._goals.terminations(reached, desired, infos)
        if terminated is None:
            terminated = (rewards > record.most_going_on) & (record.most_ending > record.most_going_on)
        return rewards, terminated
