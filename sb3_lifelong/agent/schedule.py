"""When to fit a network again."""

import math

REFIT_GROWTH = 1.05
"""A network has no ``log det Λ`` to watch. It is fitted again when its data has grown by this factor."""


def data_growth(n_now: int, n_at_last_fit: int) -> float:
    """How many times the data has grown by ``REFIT_GROWTH``."""
    return math.log(max(n_now, 1) / max(n_at_last_fit, 1), REFIT_GROWTH)


def steps_until_refit(n_at_last_fit: int, least: float, threshold: float = 1.0) -> float:
    """Until :func:`data_growth` reaches ``threshold``, and at least ``least``."""
    return max(least, (REFIT_GROWTH**threshold - 1) * n_at_last_fit)
