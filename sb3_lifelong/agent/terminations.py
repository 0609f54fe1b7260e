"""Where one task's episodes would have ended on the stored steps of others."""

import numpy as np
import torch as th

from sb3_lifelong.agent.buffer import TransitionBuffer
from sb3_lifelong.agent.tasks import Task, Tasks
from sb3_lifelong.agent.transitions import Transitions

_MOST_COMPARED, _MOST_COLUMNS = 2048, 256  # own steps of each kind, and numbers of a state
_CLEARLY_NEARER = 3
_NEAR = 3  # step lengths


class Terminations:
    """A stored termination is that of the environment in which the step was played.

    A task with ``terminated`` is asked. Any other follows its own environment's steps where some came near. Elsewhere
    a termination is believed only if it is bad news, as a fall is. So another task's goal is no way out of a cost.

    :param task: in place of the one of that number, such as one member of a family
    """

    def __init__(self, buffer: TransitionBuffer, tasks: Tasks, number: int, task: Task | None = None) -> None:
        self._tasks, self._task, self._owner = tasks, task or tasks[number], tasks.owner(number)
        played = buffer.played()
        self.is_as_stored = self._task.terminated is None
        if not len(played):
            return
        payers, ended = (buffer.columns[name][played] for name in ("payers", "terminated"))
        is_own = tasks.owners(payers) == self._owner
        self.is_as_stored &= bool(is_own.all() or not ended.any())
        if self.is_as_stored:
            return
        sample = buffer.transitions(_spread(played))
        paid = buffer.columns["rewards"][played[payers == number]]
        rewards = paid if self._task.learns_reward else self._task.rewards_of(sample)
        self._terminating_is_bad = not len(rewards) or rewards.mean() >= 0
        self._columns = slice(None, None, 1 + sample.states.shape[1] // _MOST_COLUMNS)
        spread = sample.next_states[:, self._columns].std(0, dtype=np.float64)
        self._mean = sample.next_states[:, self._columns].mean(0, dtype=np.float64)
        self._scale = np.where(spread > 0, spread, np.inf)
        self._step_length = float((self._scaled(sample.next_states) - self._scaled(sample.states)).norm(dim=1).mean())
        self._own = [
            self._scaled(buffer.transitions(_spread(played[is_own & (ended == flag)])).next_states)
            for flag in (False, True)
        ]

    def _scaled(self, rows: np.ndarray) -> th.Tensor:
        return th.as_tensor((rows[:, self._columns] - self._mean) / self._scale, dtype=th.float32, device="cpu")

    def __call__(self, steps: Transitions, members: np.ndarray | None = None) -> np.ndarray:
        """``[B]``: whether each step ends an episode of the task."""
        if self.is_as_stored:
            return steps.terminated
        if self._task.terminated is not None:
            known = self._task.terminations(steps.states, steps.actions, steps.next_states, members)
            return known | (steps.terminated & self._terminating_is_bad)
        reached = self._scaled(steps.next_states)
        to_going_on, to_termination = (
            th.cdist(reached, own).amin(1).numpy() if len(own) else np.full(len(reached), np.inf) for own in self._own
        )
        goes_on = (to_going_on <= self._step_length) & (_CLEARLY_NEARER * to_going_on < to_termination)
        ends = (to_termination <= self._step_length) & (_CLEARLY_NEARER * to_termination < to_going_on)
        is_believed = self._terminating_is_bad | (to_termination <= _NEAR * self._step_length)
        borrowed = np.where(steps.terminated, is_believed & ~goes_on, ends)
        return np.where(self._tasks.owners(steps.payers) == self._owner, steps.terminated, borrowed)

    def is_usable(self, steps: Transitions) -> np.ndarray:
        """``[B]``. If a task's reward is learned, then near its own terminations only its own steps are usable. A
        guessed reward and a guessed termination need not agree there, and a prize that ends nothing could be collected
        for ever."""
        if self.is_as_stored or not (self._task.learns_reward and len(self._own[1])):
            return np.ones(len(steps.steps), bool)
        is_far = th.cdist(self._scaled(steps.next_states), self._own[1]).amin(1).numpy() > _NEAR * self._step_length
        return is_far | (self._tasks.owners(steps.payers) == self._owner)

    def relabelled(self, steps: Transitions) -> Transitions:
        """The usable steps, with the task's terminations."""
        return steps._replace(terminated=self(steps)).select(self.is_usable(steps))


def _spread(positions: np.ndarray) -> np.ndarray:
    return positions[:: 1 + len(positions) // _MOST_COMPARED]
