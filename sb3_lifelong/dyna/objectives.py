"""What a planning call knows of a task's rewards and terminations.

Named parameters, the weights of a ``TaskStream`` and a goal are all parameters: inputs of the task's networks, which
the model of the dynamics never sees.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sb3_lifelong.agent.buffer import TransitionBuffer
from sb3_lifelong.agent.relabelling import GoalRelabelling
from sb3_lifelong.agent.tasks import Tasks
from sb3_lifelong.agent.terminations import Terminations
from sb3_lifelong.agent.transitions import Transitions

_OWN_SHARE = 0.3  # of the steps, which keep the parameters that they were played for
_HINDSIGHT_STEPS = 16  # within which a goal is taken from what was achieved later


class Labels(NamedTuple):
    """For each of some steps ``[B]``. A reward that is not known is NaN."""

    parameters: np.ndarray
    rewards: np.ndarray
    terminations: np.ndarray


class Objective:
    """A named task. It lives for one planning call.

    A task that an environment pays has no reward to train for until it has been played. Until then it explores.
    """

    def __init__(self, buffer: TransitionBuffer, tasks: Tasks, number: int, rng: np.random.Generator) -> None:
        self.is_unplayed = tasks[number].learns_reward and not len(buffer.played(number))
        self.task = replace(tasks[number], explores=True) if self.is_unplayed else tasks[number]
        self._buffer, self.number, self._rng = buffer, number, rng
        self._terminations = Terminations(buffer, tasks, number)
        self._played = buffer.played()

    def draw(self, n: int) -> np.ndarray:
        """Parameters to train for, ``[n, k]``."""
        return self.task.family.draw(n, self._rng) if self.task.family else np.zeros((n, 0))

    def label(self, steps: Transitions, positions: np.ndarray) -> Labels:
        """Stored steps, with parameters that may be others than those they were played for.

        :param positions: theirs in the buffer
        """
        parameters = self.draw(len(positions))
        if self.task.learns_reward:
            rewards = np.where(steps.payers == self.number, steps.rewards, np.nan)
        else:
            rewards = self.task.rewards(steps.states, steps.actions, steps.next_states, parameters)
        return Labels(parameters, rewards, 1.0 * self._terminations(steps, parameters))


class WeightsObjective(Objective):
    """The observations hold the task. Where it weighs a reward vector, each step teaches every task."""

    def draw(self, n: int) -> np.ndarray:
        return self._buffer.columns["tasks"][self._rng.choice(self._played, n)]

    def label(self, steps: Transitions, positions: np.ndarray) -> Labels:
        if not steps.are_weighted_by(steps.tasks):
            return Labels(steps.tasks, steps.rewards, 1.0 * steps.terminated)
        weights = self.draw(len(positions))
        return Labels(weights, (weights * steps.vector_rewards).sum(1), 1.0 * steps.terminated)


class GoalObjective(Objective):
    """The states hold a goal. Steps are given other goals, some by hindsight, and paid by ``compute_reward``."""

    def __init__(
        self, buffer: TransitionBuffer, tasks: Tasks, relabelling: GoalRelabelling, rng: np.random.Generator
    ) -> None:
        super().__init__(buffer, tasks, 0, rng)
        self._relabelling = relabelling

    def draw(self, n: int) -> np.ndarray:
        rows = self._buffer.states(self._rng.choice(self._played, n))
        return self._relabelling.any_goals(rows, self._rng.random((n, 1)))

    def label(self, steps: Transitions, positions: np.ndarray) -> Labels:
        goals, buffer = self._relabelling.goals, self._buffer
        if not self._relabelling.is_faithful:
            return Labels(steps.states[:, goals.desired], steps.rewards, 1.0 * steps.terminated)
        later = (positions + self._rng.integers(1, _HINDSIGHT_STEPS, len(positions))) % len(buffer)
        is_hindsight, is_own = self._rng.random((2, len(positions))) < [[0.5], [_OWN_SHARE]]
        desired = np.where(is_hindsight[:, None], buffer.states(later)[:, goals.achieved], self.draw(len(positions)))
        desired[is_own] = steps.states[is_own, goals.desired]
        rewards, terminated = self._relabelling.outcomes(steps, desired)
        rewards[is_own], terminated[is_own] = steps.rewards[is_own], steps.terminated[is_own]
        return Labels(desired, rewards, 1.0 * terminated)
