"""Trying again what may have failed by bad luck."""

import numpy as np

from sb3_lifelong.models.transitions import ObservationBatch

_FACTOR, _BASE = 4, 6  # a second try is due after 24 visits to the state, a third after 144, a fourth after 5,184
_PERIOD = 4  # steps


class Retries:
    """A bonus that is sized for the usual noise cannot make up for a first try that went as badly as it could, and the
    pair would never be played again. So it is tried again as its state is visited, ever more seldom.

    A state gets one retry per plan, and only at some steps, so that what is played is still a function of the state and
    the step that does not repeat the retry. Exact regret relies on that.
    """

    def __init__(self, is_on: bool) -> None:
        self.is_on = is_on
        self.done: set[bytes] = set()

    def due(self, batch: ObservationBatch, squared_widths: np.ndarray) -> list[tuple[int, int]]:
        """Pairs of an index into the batch and an action.

        :param squared_widths: ``[B, A]``; with one-hot features, 1 over the tries
        """
        found = []
        for index, (widths, step) in enumerate(zip(squared_widths.tolist(), batch.steps.tolist(), strict=True)):
            tries = [1 / (width or np.inf) for width in widths]
            if (step + round(visits := sum(tries))) % _PERIOD:
                continue
            valid = range(len(tries)) if batch.masks is None else np.flatnonzero(batch.masks[index]).tolist()
            action = min(valid, key=tries.__getitem__)
            is_neglected = visits > _FACTOR * _BASE ** (2 ** min(tries[action] - 1, 6))
            if is_neglected and batch.rows[index].tobytes() not in self.done:
                found.append((index, action))
        return found
