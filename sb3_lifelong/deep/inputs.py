"""What a network is given: states and tasks scaled by the data, and the step."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch as th
from torch import nn

from sb3_lifelong.agent.goals import GoalFunctions
from sb3_lifelong.agent.states import Domain
from sb3_lifelong.deep.config import CONFIG


class Trunk(nn.Module, ABC):
    """The layers of ``policy_kwargs``. ``forward(inputs, context)`` gives features. A context is a task and step."""

    n_features: int
    convolves: bool

    @abstractmethod
    def encode(self, rows: th.Tensor, standardised: th.Tensor) -> th.Tensor:
        """The inputs for states ``[B, D]``. This has no parameters."""


TrunkFactory = Callable[[Domain, GoalFunctions | None, int], Trunk]
"""Builds a trunk for a context of some size. It comes from outside, since it needs SB3's own layers."""


class Standardiser(nn.Module):
    """Scales by the data, never by the declared bounds. A coordinate that has never moved is read as 0.

    :param shared: ranges of coordinates that have one unit, such as an image's
    :param limit: what the results are clipped to
    """

    mean: th.Tensor
    inverse_scale: th.Tensor

    def __init__(self, size: int, dtype: th.dtype, shared: list[slice], limit: float) -> None:
        super().__init__()
        self.register_buffer("mean", th.zeros(size, dtype=dtype))
        self.register_buffer("inverse_scale", th.zeros(size, dtype=dtype))
        self._shared, self._limit = shared, limit

    def forward(self, rows: th.Tensor) -> th.Tensor:
        scaled = (rows.to(self.mean.dtype) - self.mean).mul_(self.inverse_scale).float()
        return scaled.clamp_(-self._limit, self._limit)

    def adapt(self, rows: th.Tensor, rate: float) -> None:
        """Move part of the way to the statistics of ``rows``, so that the network's inputs change slowly."""
        rows = _without_outliers(rows.to(self.mean.dtype), self._limit)
        low, high = rows.amin(0), rows.amax(0)
        span = high - low
        deviation = (rows - low).div_(th.where(span > 0, span, 1.0)).std(0, correction=0)
        is_binary = ((rows == low) | (rows == high)).all(0)
        scale = span * th.where(is_binary, 1.0, deviation.clamp(min=CONFIG.least_input_scale))
        for columns in self._shared:
            scale[columns] = scale[columns].max()
        is_known = self.inverse_scale > 0
        rates = th.where(is_known, rate, 1.0).to(rows.dtype)
        scale = th.where(is_known, 1 / self.inverse_scale, 0.0).lerp(scale, rates * (scale > 0))
        self.mean.lerp_(rows.mean(0), rates)
        self.inverse_scale.copy_(th.where(scale > 0, 1 / scale, 0.0))


def _without_outliers(rows: th.Tensor, limit: float) -> th.Tensor:
    """Clip each coordinate to the range of its bulk, widened by ``limit`` times its own deviation there. One wild value
    would otherwise squeeze all the others together. A coordinate whose bulk is constant is left as it is."""
    n_outside = 1 + math.isqrt(len(rows) // 4)
    low, high = (rows.topk(n_outside, 0, largest).values[-1] for largest in (False, True))
    margin = th.where(high > low, limit * rows.clamp(low, high).std(0, correction=0), math.inf)
    return rows.clamp(low - margin, high + margin)


def clock(steps: th.Tensor, horizon: int) -> th.Tensor:
    """The step as an input, ``[B] -> [B, 1]``. It changes fastest near the end, as values do."""
    return (horizon - steps.unsqueeze(1)).float().clamp(min=1).log() * (3 / math.log(horizon + 1)) - 2
