"""Choosing other goals for a value network's segments."""

import numpy as np

from sb3_lifelong.agent.relabelling import GoalRelabelling
from sb3_lifelong.deep.config import CONFIG
from sb3_lifelong.deep.network import SuccessorNetwork
from sb3_lifelong.deep.relabelling import Relabeller
from sb3_lifelong.deep.segments import Replay, Segments
from sb3_lifelong.values.problem import ValueProblem


class GoalRelabeller(Relabeller):
    """A segment gets a goal that was reached later in its episode (Andrychowicz et al., 2017), or any that was set or
    reached. Hindsight picks the goal by the outcome, which makes luck look like skill; a goal drawn blindly does not.
    So hindsight fades as blind goals come to be reached often enough."""

    def __init__(
        self, problem: ValueProblem, replay: Replay, rng: np.random.Generator, relabelling: GoalRelabelling
    ) -> None:
        super().__init__(problem, replay, rng)
        self._goals, self._relabelling = relabelling.goals, relabelling
        self._ends = np.flatnonzero(~replay.is_played)
        self.hindsight_share = min(1.0, CONFIG.enough_arrivals / max(self._arrivals(), 1.0)) ** 2

    def _anywhere(self, n: int) -> np.ndarray:
        return self._replay.states(self._rng.integers(len(self._replay), size=n))

    def _arrivals(self) -> float:
        """How many of the transitions change a typical goal's reward by its whole range. Smaller changes count less."""
        replay, goals = self._replay, self._goals
        n = min(CONFIG.sample_size, CONFIG.most_numbers // self._problem.domain.codec.size)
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
        blind = self._relabelling.any_goals(others, draws[0]).repeat(length, 0)
        uses_hindsight = (draws[1] < self.hindsight_share).repeat(length, 0)
        return np.where(uses_hindsight, self._replay.states(later)[:, goals.achieved], blind)

    def relabel(self, segments: Segments, network: SuccessorNetwork) -> Segments:
        if not self._relabelling.is_faithful:
            return segments
        length, new = self._replay.length, self._new_goals(segments)
        is_new = (self._rng.random(len(new) // length) < CONFIG.new_goal_share).repeat(length)
        rows = np.flatnonzero(is_new & segments.is_played)
        steps = self._replay.transitions(segments.rows[rows])
        segments.cumulants[rows, 0], segments.terminated[rows] = self._relabelling.outcomes(steps, new[rows])
        segments.states[is_new, self._goals.desired] = new[is_new]
        return segments
