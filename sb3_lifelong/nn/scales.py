"""Standardising a network's inputs and outputs by the data, never by declared bounds."""

import math

import numpy as np
import torch as th
from torch import nn

_LEAST_DEVIATION = 0.03  # of a number's range, so that one that hardly varies is not blown up


def standardised(columns: np.ndarray) -> np.ndarray:
    """By their own mean and deviation, for one regression."""
    return (columns - columns.mean(0)) / columns.std(0).clip(min=1e-30)


class Scale(nn.Module):
    """A mean and a deviation for each number. One that has never varied has a deviation of 0, and is read as 0."""

    mean: th.Tensor
    deviation: th.Tensor
    inverse: th.Tensor
    _limit = 10.0  # deviations, to which the results are clipped

    def __init__(self, size: int, dtype: th.dtype = th.float32) -> None:
        super().__init__()
        for name in ("mean", "deviation", "inverse"):
            self.register_buffer(name, th.zeros(size, dtype=dtype))

    def adapt(self, values: th.Tensor, rate: float) -> None:
        """Move this share of the way to the statistics of ``values``, so that a trained network can follow."""
        rates = th.where(self.deviation > 0, rate, 1.0).to(self.mean.dtype)
        mean, deviation = self._statistics(values) if values.numel() else (self.mean, self.deviation)
        self.mean, self.deviation = self.mean.lerp(mean, rates), self.deviation.lerp(deviation, rates)
        self.inverse = th.where(self.deviation > 0, 1 / self.deviation, 0.0)

    def _statistics(self, values: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        return values.mean(0), values.std(0, correction=0) * (values.amax(0) > values.amin(0))

    def forward(self, values: th.Tensor) -> th.Tensor:
        return ((values - self.mean) * self.inverse).clamp(-self._limit, self._limit)


class ObservationScale(Scale):
    """For observations of any type, which may hold flags, pixels and outliers. Its results are float32.

    :param shared: ranges of numbers that have one unit, such as an image's
    """

    def __init__(self, size: int, dtype: th.dtype, shared: list[slice], limit: float) -> None:
        super().__init__(size, dtype)
        self._shared, self._limit = shared, limit

    def _statistics(self, values: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        values = self._without_outliers(values.to(self.mean.dtype))
        low, high = values.amin(0), values.amax(0)
        span = high - low
        share = (values - low).div_(th.where(span > 0, span, 1.0)).std(0, correction=0)
        is_flag = ((values == low) | (values == high)).all(0)
        deviation = span * th.where(is_flag, 1.0, share.clamp(min=_LEAST_DEVIATION))
        for columns in self._shared:
            deviation[columns] = deviation[columns].max()
        return values.mean(0), th.where(deviation > 0, deviation, self.deviation)

    def _without_outliers(self, values: th.Tensor) -> th.Tensor:
        """Clip each number to the range of its bulk, widened by the limit times its deviation there. One outlier
        would otherwise squeeze all the others together. A number whose bulk is constant is left as it is."""
        n_outside = 1 + math.isqrt(len(values) // 4)
        low, high = (values.topk(n_outside, 0, largest).values[-1] for largest in (False, True))
        margin = th.where(high > low, self._limit * values.clamp(low, high).std(0, correction=0), math.inf)
        return values.clamp(low - margin, high + margin)

    def forward(self, values: th.Tensor) -> th.Tensor:
        return super().forward(values.to(self.mean.dtype)).float()
