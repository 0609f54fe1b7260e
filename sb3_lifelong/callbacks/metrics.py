"""How a sequence of tasks went, by Continual World's measures (Wołczyk et al., 2021)."""

import numpy as np
from numpy.typing import ArrayLike


def forgetting(after_own_turn: ArrayLike, at_the_end: ArrayLike) -> float:
    """The mean, over the tasks whose turn is over, of the score at the end of that turn minus the score at the end."""
    return float(np.mean(np.subtract(after_own_turn, at_the_end)))


def forward_transfer(curves: ArrayLike, fresh_curves: ArrayLike) -> float:
    """``(AUC − AUC_fresh) / (1 − AUC_fresh)``, as a mean over the tasks after the first.

    Both are scores ``[task, checkpoint]`` over each task's own turn, on a scale where 1 is the best. A task that a
    fresh model solves at once leaves nothing to gain, and is left out; with no other, the result is NaN.
    """
    area, fresh_area = (np.mean(np.asarray(each, np.float64)[1:], 1) for each in (curves, fresh_curves))
    has_room = fresh_area < 0.99
    return float(np.mean((area - fresh_area)[has_room] / (1 - fresh_area[has_room]))) if has_room.any() else np.nan
