"""Counting repeats within an episode."""

import zlib
from collections import defaultdict

import numpy as np


class EpisodeVisits:
    """How often each environment's episode has played each action in a state. States are known by a hash."""

    def __init__(self) -> None:
        self._counts: defaultdict[int, dict[int, np.ndarray]] = defaultdict(dict)

    def restart(self, env: int) -> None:
        self._counts.pop(env, None)

    def at(self, env: int, row: np.ndarray, n_actions: int) -> np.ndarray:
        """``[A]``, to be added to in place."""
        return self._counts[env].setdefault(zlib.crc32(row.tobytes()), np.zeros(n_actions, np.int64))

    def as_array(self) -> np.ndarray:
        return np.array([[env, key, *row] for env in sorted(self._counts) for key, row in self._counts[env].items()])

    def load(self, rows: list[list[int]]) -> None:
        for env, key, *counts in rows:
            self._counts[env][key] = np.array(counts)
