"""Goals as tasks: relabelling with ``compute_reward``."""

import math
from typing import Any

import numpy as np

from sb3_lifelong.agent.errors import Reporter
from sb3_lifelong.agent.goals import GoalFunctions, success
from sb3_lifelong.agent.transitions import Transitions
from sb3_lifelong.deep.config import CONFIG
from sb3_lifelong.deep.network import SuccessorNetwork
from sb3_lifelong.deep.relabelling import Relabeller
from sb3_lifelong.deep.segments import Replay, Segments
from sb3_lifelong.values.problem import ValueProblem


class GoalRecord:
    """What the steps that were played show of ``compute_reward``. They are compared with it soon after they are played,
    since a curriculum may change it, and old evidence fades."""

    def __init__(self) -> None:
        self.is_faithful = True
        """Whether it gives the reward that is paid, but for noise and a few odd steps."""
        self.most_going_on = self.most_ending = -math.inf
        """Its highest value on a step that did not end an episode, and on one that did."""
        self._waiting: list[Transitions] = []
        self._sums = np.zeros(8)

    def add(self, transitions: Transitions, goals: GoalFunctions, reporter: Reporter) -> None:
        self._waiting.append(transitions)
        if sum(len(batch.steps) for batch in self._waiting) < 2 * CONFIG.segment_length:
            return
        steps, self._waiting = Transitions.join(self._waiting), []
        paid, computed = self._compare(steps, goals)
        errors = (paid - computed) * ~np.isclose(paid, computed, rtol=1e-4, atol=1e-4 * abs(computed).max())
        means = [each.mean() for each in (errors, errors**2, paid, paid**2, computed, computed**2)]
        self._sums = self._sums * (1 - CONFIG.goal_record_rate) + [1, errors.any(), *means]
        error, squared_error, *moments = self._sums[2:] / self._sums[0]
        variance = min(moments[1] - moments[0] ** 2, moments[3] - moments[2] ** 2)
        # Noise has no sign and is smaller than the signal. One odd batch, or two, is no evidence.
        self.is_faithful = bool(
            self._sums[1] <= 2 or (2 * error**2 <= squared_error and squared_error < 0.9 * variance)
        )
        if not self.is_faithful:
            reporter.warn(
                "compute_reward",
                f"The rewards that are paid keep differing from what compute_reward gives for the observations, by "
                f"{math.sqrt(squared_error):.2g} (root mean square). While they do, each step teaches only its own "
                "goal, which is far slower. Make the two agree; a wrapper that changes the reward or the goals needs a "
                "compute_reward of its own.",
            )

    def _compare(self, steps: Transitions, goals: GoalFunctions) -> tuple[np.ndarray, np.ndarray]:
        """What was paid, and what is computed. Where the goal changed, the step may have been paid for either."""
        assert steps.infos is not None
        paid, ended = steps.rewards.copy(), steps.terminated
        before, after = (rows[:, goals.desired] for rows in (steps.states, steps.next_states))
        computed = goals.rewards(steps.next_states, after, steps.infos)
        if len(moved := np.flatnonzero((before != after).any(1))):
            other = goals.rewards(steps.next_states[moved], before[moved], steps.infos[moved])
            computed[moved] = np.where(abs(other - paid[moved]) < abs(computed - paid)[moved], other, computed[moved])
        self.most_going_on = max(self.most_going_on, computed[~ended].max(initial=-math.inf))
        self.most_ending = max(self.most_ending, computed[ended].max(initial=-math.inf))
        for row in np.flatnonzero(ended & (paid < computed)).tolist():
            if not success(steps.infos[row], computed[row] > self.most_going_on):
                paid[row] = computed[row]  # a failure has a cost of its own
        return paid, computed

    def state_dict(self) -> dict[str, Any]:
        return {**vars(self), "_waiting": Transitions.state_dict(self._waiting)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in state.items() if not name.startswith("_")})
        self._waiting = Transitions.from_state_dict(state.get("_waiting"))
        self._sums = state["_sums"].cpu().numpy() if "_sums" in state else self._sums


class GoalRelabeller(Relabeller):
    """A segment gets a goal that was reached later in its episode (Andrychowicz et al., 2017), or any that was set or
    reached. Hindsight picks the goal by the outcome, which makes luck look like skill; a goal drawn blindly does not.
    So hindsight fades as blind goals come to be reached often enough."""

    def __init__(self, problem: ValueProblem, replay: Replay, rng: np.random.Generator, record: GoalRecord) -> None:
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
        blind = np.where(draws[0] < 0.5, others[:, goals.desired], others[:, goals.achieved]).repeat(length, 0)
        uses_hindsight = (draws[1] < self.hindsight_share).repeat(length, 0)
        return np.where(uses_hindsight, self._replay.states(later)[:, goals.achieved], blind)

    def relabel(self, segments: Segments, network: SuccessorNetwork) -> Segments:
        if not self._record.is_faithful:
            return segments
        goals, length, new = self._goals, self._replay.length, self._new_goals(segments)
        is_new = (self._rng.random(len(new) // length) < CONFIG.new_goal_share).repeat(length)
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
        has_ended = record.most_ending > -math.inf  # until then it is not needed, and some have side effects
        terminated = self._goals.terminations(reached, desired, infos) if has_ended else None
        if terminated is None:
            terminated = (rewards > record.most_going_on) & (record.most_ending > record.most_going_on)
        return rewards, terminated
