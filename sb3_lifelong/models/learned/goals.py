"""Goals as tasks: relabelling with ``compute_reward``."""

import math
from typing import Any

import numpy as np

from sb3_lifelong.models.learned.config import CONFIG
from sb3_lifelong.models.learned.network import SuccessorNetwork
from sb3_lifelong.models.learned.runs import Episodes, Runs
from sb3_lifelong.models.learned.tasks import Tasks
from sb3_lifelong.models.problem import Problem
from sb3_lifelong.models.transitions import Transitions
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


class Goals(Tasks):
    """A run gets a goal that was reached later in its episode (Andrychowicz et al., 2017), or any that was set or
    reached. Hindsight picks the goal by the outcome, which makes luck look like skill; a goal drawn blindly does not.
    So hindsight fades as blind goals come to be reached often enough."""

    def __init__(self, problem: Problem, episodes: Episodes, rng: np.random.Generator, record: GoalRecord) -> None:
        super().__init__(problem, episodes, rng)
        assert problem.goals is not None
        self._goals, self._record = problem.goals, record
        self._ends = np.flatnonzero(~episodes.is_played)
        self.hindsight_share = min(1.0, CONFIG.enough_arrivals / max(self._arrivals(), 1.0)) ** 2

    def _anywhere(self, n: int) -> np.ndarray:
        return self._episodes.states(self._rng.integers(len(self._episodes), size=n))

    def _arrivals(self) -> float:
        """How many of the transitions change a typical goal's reward by its whole range. Smaller changes count less."""
        episodes, goals = self._episodes, self._goals
        n = min(CONFIG.n_runs * CONFIG.run_length, CONFIG.most_numbers // self._problem.domain.codec.size)
        index = self._rng.choice(np.flatnonzero(episodes.is_played), n)
        before, after, infos = episodes.states(index), episodes.states(index + 1), episodes.column("infos", index)
        desired = self._anywhere(n)[:, goals.desired]
        pairs = (before, desired), (after, desired), (after, after[:, goals.achieved])
        rewards = np.array([goals.rewards(*pair, infos) for pair in pairs])
        return float(len(episodes) * np.square((rewards[1] - rewards[0]) / (np.ptp(rewards) or 1.0)).mean())

    def for_statistics(self, states: np.ndarray) -> np.ndarray:
        """Both goals get one scale, so that their difference means something."""
        swapped, achieved, desired = states.copy(), self._goals.achieved, self._goals.desired
        swapped[:, achieved], swapped[:, desired] = states[:, desired], states[:, achieved]
        return np.vstack([states, swapped])

    def _new_goals(self, runs: Runs) -> np.ndarray:
        """For each row; the rows of a run that are in one episode get the same."""
        goals, rng, length = self._goals, self._rng, self._episodes.length
        n_runs, episode = len(runs.rows) // length, self._ends.searchsorted(runs.rows)
        first = np.maximum(runs.rows[::length].repeat(length), np.append(0, self._ends + 1)[episode])
        later = first + np.ceil((self._ends[episode] - first) * rng.random(n_runs).repeat(length)).astype(np.int64)
        others, draws = self._anywhere(n_runs), rng.random((2, n_runs, 1))
        blind = np.where(draws[0] < 0.5, others[:, goals.desired], others[:, goals.achieved]).repeat(length, 0)
        uses_hindsight = (draws[1] < self.hindsight_share).repeat(length, 0)
        return np.where(uses_hindsight, self._episodes.states(later)[:, goals.achieved], blind)

    def relabel(self, runs: Runs, network: SuccessorNetwork) -> Runs:
        if not self._record.is_faithful:
            return runs
        goals, length, new = self._goals, self._episodes.length, self._new_goals(runs)
        is_new = (self._rng.random(len(new) // length) < CONFIG.relabelled_goal_share).repeat(length)
        rows = np.flatnonzero(is_new & runs.is_played)
        reached, infos = runs.states[rows + 1], self._episodes.column("infos", runs.rows[rows])
        rewards, terminated = self._outcomes(reached, new[rows], infos)
        # An episode that ended for another cause than its goal would have ended anyway, and at the same cost.
        last = np.flatnonzero(runs.terminated[rows])
        own, was_reached = self._outcomes(reached[last], runs.states[rows[last]][:, goals.desired], infos[last])
        rewards[last] += runs.rewards[rows[last]] - own
        terminated[last] |= ~was_reached | (runs.rewards[rows[last]] < own - 1e-4 * abs(own))
        runs.cumulants[rows, 0], runs.terminated[rows], runs.states[is_new, goals.desired] = (
            rewards,
            terminated,
            new[is_new],
        )
        return runs

    def _outcomes(self, reached: np.ndarray, desired: np.ndarray, infos: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rewards and terminations. With no ``compute_terminated``, reaching a goal ends an episode if some have ended
        on a higher reward than any has gone on from."""
        rewards, record = self._goals.rewards(reached, desired, infos), self._record
        terminated = self._goals.terminations(reached, desired, infos)
        if terminated is None:
            terminated = (rewards > record.most_going_on) & (record.most_ending > record.most_going_on)
        return rewards, terminated
