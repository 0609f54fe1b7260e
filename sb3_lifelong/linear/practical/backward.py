"""A backward pass that saves time and memory where all steps are alike."""

import numpy as np
import torch as th

from sb3_lifelong.linear.rule import PassLimits
from sb3_lifelong.paper.backward import Pass, Solver, Step

NUMBERS_KEPT = 12_000_000  # in the weights of a plan
SHALLOWEST_CUT = 512
"""Steps. A pass may stop here, and an episode that runs this long may be replanned."""
_FEWEST_KEPT = 8  # steps
_MOST_KEPT_WITH_NOISE = 640  # steps; so far from the end, neighbours differ by less than the noise
_CHECK_EVERY = 64  # steps
_RISE_THAT_MATTERS = 0.01  # of the largest value


def shortened_pass(horizon: int, limits: PassLimits, solve: Solver) -> Pass:
    """A backward pass that may solve and keep fewer steps than the horizon has.

    It stops once it is far deeper than any episode has been long, unless a table's values are still rising. If they
    rise at a steady rate it skips ahead, and solves only the first steps again, in which a slow gain may have overtaken
    a quick one. Of a plan too large to hold it keeps only some steps, more of them towards the end.
    """
    depth = limits.depth
    solved = solve(horizon - 1, None)
    size, room = solved.weights.numel(), min(NUMBERS_KEPT, limits.settings.memory_limit / 24)
    n_kept = int(max(_FEWEST_KEPT, room // (2 * size))) if depth * size > room else depth
    most = int(room // size) if n_kept == depth else n_kept
    if horizon > _MOST_KEPT_WITH_NOISE and not limits.is_noiseless():
        n_kept, most = min(n_kept, _MOST_KEPT_WITH_NOISE), min(most, _MOST_KEPT_WITH_NOISE)
    limits.settings.require_memory(3 * n_kept * size, "The plan")  # beside it are the last plan and its tables
    kept, checked, trend, n_left = _Kept(solved, n_kept, most), None, _Trend(), 1
    while n_left < horizon:
        n_left += 1
        limits.reporter.progress(n_left / max(depth, n_left))
        kept.add(n_left, solved := solve(horizon - n_left, solved))
        if depth < horizon and (depth - n_left) % _CHECK_EVERY == 0:
            earlier, checked = checked, solved.next_values()
            if n_left >= depth and not (limits.is_one_hot and _are_rising(earlier, checked, horizon - n_left)):
                break
        if depth <= n_left < horizon - 2 * depth:
            solved, n_skipped = trend.skip(solved, horizon - depth - n_left)
            n_left += n_skipped
    weights, radii, depths = kept.deepest_first()
    return Pass(weights, radii, [horizon - n_left for n_left in depths])


class _Kept:
    """The steps of a pass, by the steps left, in one block of memory that is filled from its end.

    :param most: how many it may grow to, if the pass goes deeper than was expected
    """

    def __init__(self, last: Step, n_expected: int, most: int) -> None:
        self._block, self._free = last.weights.new_empty(n_expected, *last.weights.shape), list(range(n_expected))
        self._steps: dict[int, tuple[int, float]] = {}  # the place in the block, and the radius
        self._most = most
        self.add(1, last)

    def add(self, n_left: int, step: Step) -> None:
        if not self._free and (n_more := min(len(self._block), self._most - len(self._block))) > 0:
            self._free = list(range(len(self._block), len(self._block) + n_more))
            self._block = th.cat([self._block, self._block[:n_more]])
        place = self._free.pop() if self._free else self._steps.pop(_most_redundant([*self._steps, n_left]))[0]
        self._block[place], self._steps[n_left] = step.weights, (place, step.radius)

    def deepest_first(self) -> tuple[th.Tensor, list[float], list[int]]:
        places, radii = map(list, zip(*reversed(self._steps.values()), strict=True))
        is_in_order = places == list(range(len(self._block)))
        return self._block if is_in_order else self._block[places], radii, list(reversed(self._steps))


class _Trend:
    """Notices when the weights grow by the same amount in every period of some steps, as they do once the best policy
    has settled into a cycle or a stationary distribution."""

    def __init__(self) -> None:
        self._sums: list[float] = []  # a weighted sum of each step's weights
        self._start: Step | None = None  # of the period whose growth is being measured
        self._period = self._n_measured = 0

    def skip(self, step: Step, most: int) -> tuple[Step, int]:
        """Given each step in turn, returns the one that is up to ``most`` deeper, and how much deeper it is."""
        if self._start is None:
            weights = step.weights.flatten()
            self._sums.append(float(weights @ th.arange(len(weights)).to(weights).cos()))
            if len(self._sums) == 2 * _CHECK_EVERY:
                self._period, self._n_measured, self._sums = _period(np.diff(self._sums)), 0, []
                self._start = step._replace(weights=step.weights.clone()) if self._period else None
            return step, 0
        self._n_measured += 1
        if self._n_measured < self._period:
            return step, 0
        start, self._start, n_periods = self._start, None, most // self._period
        weights = step.weights + n_periods * (step.weights - start.weights)
        radius = max(0.0, step.radius + n_periods * (step.radius - start.radius))
        return step._replace(weights=weights, radius=radius), n_periods * self._period


def _period(rises: np.ndarray) -> int:
    """The shortest after which they repeat, or 0."""
    periods, tolerance = range(1, len(rises) // 2), 1e-6 * abs(rises).max()
    return next((period for period in periods if abs(rises[period:] - rises[:-period]).max() <= tolerance), 0)


def _most_redundant(depths: list[int]) -> int:
    """The one, neither first nor last, that leaves the narrowest gap."""
    roots = np.sqrt(depths)
    return depths[1 + int((roots[2:] - roots[:-2]).argmin())]


def _are_rising(earlier: th.Tensor | None, values: th.Tensor, steps_to_go: int) -> bool:
    if earlier is None or not values.numel():
        return False
    return bool((values - earlier).max() * steps_to_go / _CHECK_EVERY > _RISE_THAT_MATTERS * values.abs().max())
