"""The backward pass of every algorithm."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch as th

from sb3_lifelong.models.linear.fit import Fit

NUMBERS_KEPT = 2**24  # in the weights of a plan whose steps may be shared
_FEWEST_KEPT = 8  # steps
_CHECK_EVERY = 64  # steps
_RISE_THAT_MATTERS = 0.01  # of the largest value


class Step(NamedTuple):
    """One step's part of a plan.

    :param weights: ``[blocks, k, columns]``
    :param radius: its ``β``
    :param next_values: gives some of the values that it was regressed on, those with no bonus if there are any
    """

    weights: th.Tensor
    radius: float
    next_values: Callable[[], th.Tensor]


def backward_pass(fit: Fit, solve: Callable[[int, Step | None], Step]) -> tuple[th.Tensor, list[float], list[int]]:
    """For ``h = H, ..., 1``, solve step ``h`` given step ``h + 1``. Steps are counted from 0, and the last gets None.

    The paper solves and keeps every step. The practical rule, where all steps are alike, may do less. It stops once it
    is far deeper than any episode has been long, unless a table's values are still rising. And of a plan too large to
    hold it keeps only some steps, more of them towards the end.

    :return: the weights and radius of each step that is kept, and those steps
    """
    problem, horizon = fit.problem, fit.problem.horizon
    depth = fit.depth
    solved = solve(horizon - 1, None)
    size, room = solved.weights.numel(), min(NUMBERS_KEPT, problem.settings.memory_limit / 24)
    n_kept = (
        max(_FEWEST_KEPT, room // (2 * size)) if fit.shares_steps and depth * size > room else max(depth, room // size)
    )
    problem.require_memory(3 * min(n_kept, depth) * size, "The plan")  # beside it are the last plan and its tables
    kept, checked = {1: solved[:2]}, None
    for n_left in range(2, horizon + 1):
        problem.reporter.progress(n_left / max(depth, n_left))
        solved = solve(horizon - n_left, solved)
        kept[n_left] = solved[:2]
        if len(kept) > n_kept:
            del kept[_most_redundant(list(kept))]
        if depth < horizon and n_left % _CHECK_EVERY == 0:
            earlier, checked = checked, solved.next_values()
            if n_left >= depth and not (fit.is_exact and _are_rising(earlier, checked, horizon - n_left)):
                break
    weights, radii = zip(*reversed(kept.values()), strict=True)
    return th.stack(weights), list(radii), [horizon - n_left for n_left in reversed(kept)]


def _most_redundant(depths: list[int]) -> int:
    """The one, neither first nor last, that leaves the narrowest gap."""
    gaps = [math.sqrt(deeper) - math.sqrt(shallower) for shallower, deeper in zip(depths, depths[2:], strict=False)]
    return depths[1 + gaps.index(min(gaps))]


def _are_rising(earlier: th.Tensor | None, values: th.Tensor, steps_to_go: int) -> bool:
    if earlier is None or not values.numel():
        return False
    return bool((values - earlier).max() * steps_to_go / _CHECK_EVERY > _RISE_THAT_MATTERS * values.abs().max())
