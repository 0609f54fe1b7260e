"""Sampling segments of consecutive transitions."""

from typing import NamedTuple

import numpy as np

from sb3_lifelong.agent.buffer import TransitionBuffer
from sb3_lifelong.agent.schedule import steps_until_refit
from sb3_lifelong.agent.transitions import Transitions
from sb3_lifelong.deep.config import CONFIG


class Segments(NamedTuple):
    """``N`` segments of ``L + 1`` rows, one after another, so that every field is ``[N (L + 1), ...]``. The next state
    of a row that ``is_played`` is the next row's. A segment may go on into the next episode.

    :param rows: into the :class:`Replay`
    :param cumulants: the reward's components
    """

    rows: np.ndarray
    states: np.ndarray
    tasks: np.ndarray
    steps: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    cumulants: np.ndarray
    terminated: np.ndarray
    masks: np.ndarray
    is_played: np.ndarray


class Replay:
    """A buffer's rows as of one planning call, an environment at a time, with the pieces of each episode joined.

    :param task: the named task that is planned; None takes all steps as its own
    :param others_share: of the segments, the most to draw from the transitions of other tasks
    """

    def __init__(self, buffer: TransitionBuffer, task: int | None = 0, others_share: float = 1.0) -> None:
        self.buffer, (self.positions, ages) = buffer, buffer.by_episode()
        self.is_played = buffer.columns["is_played"][self.positions]
        self.is_own = (buffer.columns["payers"][self.positions] == task) | (task is None)
        self.own, self._others = np.flatnonzero(self.is_own), np.flatnonzero(~self.is_own)
        self._others_share = min(others_share, len(self._others) / len(self)) if len(self.own) else 1.0
        self.own = self.own if len(self.own) else self._others
        self._recent = self.own[
            ages[self.own].argsort()[: round(steps_until_refit(len(self.own), CONFIG.least_recent))]
        ]
        self.length = min(CONFIG.segment_length, len(self) - 1) + 1

    def __len__(self) -> int:
        return len(self.positions)

    def column(self, name: str, index: np.ndarray) -> np.ndarray:
        return self.buffer.columns[name][self.positions[index]]

    def states(self, index: np.ndarray) -> np.ndarray:
        return self.buffer.states(self.positions[index])

    def transitions(self, index: np.ndarray) -> Transitions:
        return self.buffer.transitions(self.positions[index])

    def sample(self, n_segments: int, rng: np.random.Generator) -> Segments:
        """Uniformly, but for a few of the latest. Priority by outcome would bias the mean."""
        centres = rng.choice(self.own, n_segments)
        n_recent, n_others = round(CONFIG.recent_share * n_segments), round(self._others_share * n_segments)
        if len(self.own) < len(self) and n_others:
            centres[-n_others:] = rng.choice(self._others, n_others)
        centres[:n_recent] = rng.choice(self._recent, n_recent)
        starts = centres - rng.integers(self.length - 1, size=n_segments)
        index = (starts.clip(0, len(self) - self.length)[:, None] + np.arange(self.length)).ravel()
        names = ("tasks", "steps", "actions", "rewards", "vector_rewards", "terminated", "masks")
        tasks, steps, *others = (self.column(name, index) for name in names)
        is_played = self.is_played[index]
        steps = steps + ~is_played
        is_played[self.length - 1 :: self.length] = False
        return Segments(index, self.states(index), tasks, steps, *others, is_played)  # type: ignore[call-arg]
