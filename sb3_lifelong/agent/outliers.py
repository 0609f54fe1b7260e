"""Finding outliers, such as the 9999 that a failed sensor gives."""

import numpy as np

_FEWEST_STEPS = 30
_TAIL = 0.1  # the largest share of a number's readings that can be outliers, on each side
_JUMPS = 30  # times the largest ordinary step, by which an outlier lies beyond all the others
_MOST_SAMPLED = 4096  # rows, from which the usual range is estimated


def find_outliers(states: np.ndarray, next_states: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """``[2, N, D]``: which numbers of the states of ``N`` steps, and of their next states, are outliers.

    An outlier lies far beyond all the others, and is reached and left in one step. What a plant really does, such
    as running away, passes through the values in between, or at least goes on moving out there.

    :param low: with ``high``, the bounds of the observation space
    """
    is_outlier = np.zeros((2, *states.shape), bool)
    if len(states) < _FEWEST_STEPS:
        return is_outlier
    usual = np.quantile(states[:: 1 + len(states) // _MOST_SAMPLED].astype(np.float64), [_TAIL, 1 - _TAIL], axis=0)
    spread = usual[1] - usual[0]
    highest, lowest = np.maximum(states.max(0), next_states.max(0)), np.minimum(states.min(0), next_states.min(0))
    for column in np.flatnonzero((highest - usual[1] > spread) | (usual[0] - lowest > spread)).tolist():
        values = np.stack([states[:, column], next_states[:, column]]).astype(np.float64)
        is_outlier[..., column] = _outliers_of_one_number(
            values, usual[0, column], usual[1, column], low[column], high[column]
        )
    return is_outlier


def _outliers_of_one_number(
    values: np.ndarray, usual_low: float, usual_high: float, low: float, high: float
) -> np.ndarray:
    """For one number, ``[2, N]``. It goes outwards from the usual range, to the first gap that no step could cross."""
    beyond = np.maximum(values - usual_high, usual_low - values).clip(min=0)
    jumps, reaches = abs(values[1] - values[0]), beyond.max(0)
    # No gap among the nearer steps is wide enough, so only the few far ones are put in order.
    order = np.where(reaches > usual_high - usual_low, reaches, 0).argsort(kind="stable")
    reaches, largest_jumps = (np.maximum.accumulate(each[order]) for each in (reaches, jumps))
    gaps = np.diff(reaches)
    for last in np.flatnonzero((gaps > _JUMPS * largest_jumps[:-1]) & (gaps > usual_high - usual_low)).tolist():
        is_outlier = beyond > reaches[last]
        on_one_side = (values[0] > usual_high) == (values[1] > usual_high)
        moves_out_there = (is_outlier.all(0) & on_one_side & (jumps > 0)).any()
        # A number that has never moved may be a switch, so only its space can say that a value is impossible.
        may_be_switch = not largest_jumps[last] and ((low <= values) & (values <= high))[is_outlier].any()
        if not (moves_out_there or may_be_switch):
            return is_outlier
    return np.zeros(values.shape, bool)
