"""Choosing among actions by their values."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from sb3_lifelong.agent.plan import Actor
from sb3_lifelong.agent.transitions import ObservationBatch

TIE = 1e-10  # values this close, relative to their size, are equal but for rounding


def best_actions(q: np.ndarray, valid: np.ndarray | None = None) -> np.ndarray:
    """The first of the best valid actions in each row, ``[B, A]``."""
    if valid is not None:
        q = np.where(valid, q, -np.inf)
    if len(q) == 1:  # Python's arithmetic is several times quicker on so few numbers
        enough = _as_good(max(values := q.tolist()[0]))
        return np.array([[value >= enough for value in values].index(True)])
    return (q >= _as_good(np.maximum.reduce(q, 1, keepdims=True))).argmax(1)


def _as_good(best: Any) -> Any:
    return best - TIE * abs(best)


class ValueActor(Actor, ABC):
    """One that can give the value of every action."""

    @abstractmethod
    def q_values(self, batch: ObservationBatch, explore: bool) -> np.ndarray:
        """``[B, A]``, with or without the bonus. :meth:`choose` maximises them."""

    def choose(self, batch: ObservationBatch, explore: bool) -> np.ndarray:
        return best_actions(self.q_values(batch, explore), batch.masks)
