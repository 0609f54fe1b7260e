"""The backward pass of every algorithm."""

from collections.abc import Callable
from typing import NamedTuple

import torch as th

from sb3_lifelong.models.linear.fit import Fit


class Step(NamedTuple):
    """One step's part of a plan: ``weights`` ``[blocks, k, columns]``, and its ``β``."""

    weights: th.Tensor
    radius: float


def backward_pass(fit: Fit, solve: Callable[[int, Step | None], Step]) -> tuple[th.Tensor, list[float]]:
    """For ``h = H, ..., 1``, solve step ``h`` given step ``h + 1``. Steps are counted from 0, and the last gets None.

    :return: every step's weights and radius
    """
    horizon = fit.problem.horizon
    solved = solve(horizon - 1, None)
    # Beside these, there are the last plan and the tables made from them.
    fit.problem.require_memory(3 * horizon * solved.weights.numel(), "The plan")
    weights, radii = solved.weights.new_empty(horizon, *solved.weights.shape), [0.0] * horizon
    for step in reversed(range(horizon)):
        if step < horizon - 1:
            solved = solve(step, solved)
        weights[step], radii[step] = solved
    return weights, radii
