"""Sampling segments of consecutive transitions."""

from typing import NamedTuple

import numpy as np

from sb3_lifelong.core.buffer import TransitionBuffer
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
    """A buffer's rows as of one planning call, an environment at a time, with the pieces of each episode joined."""

    def __init__(self, buffer: TransitionBuffer) -> None:
        self.buffer, (self.positions, ages) = buffer, buffer.by_episode()
        self.is_played = buffer.columns["is_played"][self.positions]
        self._recent = np.flatnonzero(ages < max(8 * CONFIG.least_spacing, len(self) // 20))
        self.length = min(CONFIG.segment_length, len(self) - 1) + 1

    def __len__(self) -> int:
        return len(self.positions)

    def column(self, name: str, index: np.ndarray) -> np.ndarray:
        return self.buffer.columns[name][self.positions[index]]

    def states(self, index: np.ndarray) -> np.ndarray:
        return self.buffer.states(self.positions[index])

    def sample(self, n_segments: int, rng: np.random.Generator) -> Segments:
        """Uniformly, but for a few of the latest. Priority by outcome would bias the mean."""
        starts = rng.integers(2 - self.length, len(self), n_segments)
        n_recent = round(CONFIG.recent_share * n_segments)
        starts[:n_recent] = rng.choice(self._recent, n_recent) - self.length // 2
        index = (starts.clip(0, len(self) - self.length)[:, None] + np.arange(self.length)).ravel()
        names = ("tasks", "steps", "actions", "rewards", "vector_rewards", "terminated", "masks")
        tasks, steps, *others = (self.column(name, index) for name in names)
        is_played = self.is_played[index]
        steps = steps + ~is_played
        is_played[self.length - 1 :: self.length] = False
        return Segments(index, self.states(index), tasks, steps, *others, is_played)  # type: ignore[call-arg]
