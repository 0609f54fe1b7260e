"""The parameters of a family of tasks."""

import copy
import itertools
import math
from typing import Any

import numpy as np
from gymnasium import spaces

_MOST_ANCHORS = 33  # in a Box, unless its corners alone are more
_MOST_LISTED = 1024  # members of a Box of whole numbers, up to which each is an anchor; and corners of any Box
_ROUNDING = 1e-6  # of a bound


class Family:
    """A bounded ``Box`` or a ``Discrete``. Members are rows ``[B, k]`` of real numbers.

    :param grid: how many values each parameter has among the anchors, if a saved plan has fixed that
    """

    def __init__(self, space: Any, grid: list[int] | None = None) -> None:
        self.space = copy.deepcopy(space)
        if isinstance(space, spaces.Discrete):
            bounds = space.start, space.start + space.n - 1
        elif isinstance(space, spaces.Box) and space.is_bounded():
            bounds = space.low, space.high
        else:
            raise ValueError(
                f"parameters must be a Discrete or a bounded Box, such as Box(0.1, 0.9, (1,)); got {space!r}."
            )
        self.low, self.high = (np.array(bound, np.float64).ravel() for bound in bounds)
        self.size, self._is_whole = len(self.low), space.dtype.kind != "f"
        self.grid = grid or self._default_grid()
        self.n_anchors = math.prod(self.grid)

    def _default_grid(self) -> list[int]:
        counts = [int(count) for count in self.high - self.low + 1]
        if isinstance(self.space, spaces.Discrete) or (self._is_whole and math.prod(counts) <= _MOST_LISTED):
            return counts
        n = max(2, int(_MOST_ANCHORS ** (1 / self.size)))
        return [min(n, count) for count in counts] if self._is_whole else np.where(self.low == self.high, 1, n).tolist()

    def require_few_anchors(self) -> None:
        if not isinstance(self.space, spaces.Discrete) and self.n_anchors > _MOST_LISTED:
            raise ValueError(
                f"This class plans every corner of a family's Box, and {self.size} parameters have {self.n_anchors:,} "
                f"corners; the most is {_MOST_LISTED:,}. Use LifelongLSVI, which plans each value when it is asked "
                "for, or LifelongDyna, which trains one policy for them all."
            )

    def rows(self, values: Any, n: int) -> np.ndarray:
        """A user's parameters, which are one value for all ``n`` states or one for each."""
        try:
            rows = np.broadcast_to(np.array(values, np.float64).reshape(-1, self.size), (n, self.size))
        except (TypeError, ValueError):
            raise ValueError(
                f"parameters must be one value of {self.space}, or one for each of {n} states; got {values!r}."
            ) from None
        slack = _ROUNDING * np.maximum(abs(self.low), abs(self.high))
        is_inside = (self.low - slack <= rows) & (rows <= self.high + slack) & ((rows % 1 == 0) | (not self._is_whole))
        if not is_inside.all():
            raise ValueError(
                f"parameters={rows[is_inside.all(1).argmin()].tolist()} is not in {self.space}, which the task was "
                "planned for. Give a value inside it, or call set_task with a larger space."
            )
        return rows.clip(self.low, self.high)

    def as_given(self, rows: np.ndarray) -> np.ndarray:
        """``[B, *space.shape]``, as a user's function takes them."""
        rows = rows.clip(self.low, self.high)
        return (rows.round().astype(np.int64) if self._is_whole else rows).reshape(len(rows), *self.space.shape)

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Uniformly."""
        rows = rng.uniform(self.low, self.high + self._is_whole, (n, self.size))
        return np.floor(rows) if self._is_whole else rows

    def axes(self) -> list[np.ndarray]:
        """The values of each parameter on the grid of anchors."""
        axes = map(np.linspace, self.low, self.high, self.grid)
        return [axis.round() if self._is_whole else axis for axis in axes]

    def anchors(self) -> np.ndarray:
        """``[n, k]``."""
        return np.array(list(itertools.product(*self.axes())))

    def spread(self, n: int) -> np.ndarray:
        """``n`` fixed members from all over: a Latin hypercube."""
        rng = np.random.default_rng(0)
        shares = np.array([(rng.permutation(n) + 0.5) / n for _ in range(self.size)]).T
        rows = self.low + shares * (self.high + self._is_whole - self.low)
        return np.floor(rows) if self._is_whole else rows

    def some_members(self) -> list[np.ndarray]:
        """The lowest, the middle one and the highest."""
        middle = (self.low + self.high) / 2
        return list(np.unique([self.low, np.ceil(middle) if self._is_whole else middle, self.high], axis=0))

    def weights(self, rows: np.ndarray) -> np.ndarray:
        """``ρ``, ``[B, n]``: each member as a multilinear mix of the anchors around it."""
        weights = np.ones((len(rows), 1))
        for values, axis in zip(rows.T, self.axes(), strict=True):
            place = np.interp(values, axis, np.arange(len(axis)))
            hats = (1 - abs(place[:, None] - np.arange(len(axis)))).clip(min=0)
            weights = (weights[:, :, None] * hats[:, None]).reshape(len(rows), -1)
        return weights
