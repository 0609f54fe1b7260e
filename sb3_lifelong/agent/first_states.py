"""Where the episodes of each task begin."""

from collections import deque
from typing import Any

import numpy as np

_MOST_KEPT = 64  # for each environment


class FirstStates:
    """The latest first states of each task that has an environment of its own, each as often as it came."""

    def __init__(self) -> None:
        self._rows: dict[int, deque[np.ndarray]] = {}

    def add(self, task: int, rows: np.ndarray) -> None:
        self._rows.setdefault(task, deque(maxlen=_MOST_KEPT)).extend(row.copy() for row in rows[-_MOST_KEPT:])

    def of(self, task: int) -> np.ndarray | None:
        """Oldest first. None if no episode of the task is known to have begun."""
        return np.stack(list(self._rows[task])) if self._rows.get(task) else None

    def clear(self) -> None:
        self._rows = {}

    def reset(self, task: int, rows: np.ndarray | None) -> None:
        self._rows.pop(task, None)
        if rows is not None:
            self.add(task, rows)

    def state_dict(self) -> dict[str, Any]:
        return {str(task): self.of(task) for task in sorted(self._rows)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._rows = {}
        for task, rows in state.items():
            self.add(int(task), rows.cpu().numpy())
