"""Choosing the best action."""

import numpy as np

TIE = 1e-10  # values this close, relative to their size, are equal but for rounding


def best_actions(q: np.ndarray, valid: np.ndarray | None = None) -> np.ndarray:
    """The first of the best valid actions in each row, ``[B, A]``. Every action played or predicted is chosen here."""
    if valid is not None:
        q = np.where(valid, q, -np.inf)
    best = np.maximum.reduce(q, 1, keepdims=True) if len(q) > 1 else max(q.tolist()[0])
    return (q >= best - TIE * abs(best)).argmax(1)
