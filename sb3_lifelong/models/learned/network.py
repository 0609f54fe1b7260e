"""The network that predicts successor features."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch as th
from torch import nn

from sb3_lifelong.features.states import StateCodec

_LARGEST_INPUT = 10.0  # deviations
_LEAST_SHARE_OF_RANGE = 0.15  # a coordinate that seldom moves must not become huge when it does
_LEAST_BULK = 0.01  # of its range
_LINEAR_UP_TO = 2.0  # deviations
_MOST_UNRELATED = 256  # numbers in an array of two or more axes, above which they are taken to share one unit


class Trunk(nn.Module, ABC):
    """The layers of ``policy_kwargs``: inputs ``[B, n_inputs]`` and the step ``[B, 0 or 1]`` to features."""

    n_inputs: int
    n_features: int
    is_costly: bool
    """Whether it convolves, so that fewer states fit in a planning call."""

    @abstractmethod
    def encode(self, rows: th.Tensor, standardised: th.Tensor) -> th.Tensor:
        """The inputs for states ``[B, D]``. This has no parameters."""


MakeTrunk = Callable[[int], Trunk]
"""Given the width of the step's input."""


class Standardiser(nn.Module):
    """Scales states by the data, never by the declared bounds. A coordinate that has never moved is read as 0.

    Fine control fails if a few wild states flatten all the others. So after :meth:`sharpen`, a real coordinate is
    scaled by the bulk of its values, and its tails are compressed by ``asinh``.
    """

    mean: th.Tensor
    inverse_scale: th.Tensor
    is_real: th.Tensor
    is_sharp: th.Tensor

    def __init__(self, codec: StateCodec) -> None:
        super().__init__()
        dtype = th.float64 if codec.dtype.itemsize > 4 or codec.dtype.name.endswith("int32") else th.float32
        self.register_buffer("mean", th.zeros(codec.size, dtype=dtype))
        self.register_buffer("inverse_scale", th.zeros(codec.size, dtype=dtype))
        arrays = [part for part in codec.parts if len(part.shape) >= 2 and len(part.low) > _MOST_UNRELATED]
        self._shared = [codec.columns(part) for part in arrays]
        is_real = th.zeros(codec.size, dtype=th.bool)
        for part in codec.parts:
            is_real[codec.columns(part)] = part.dtype.kind == "f" and codec.columns(part) not in self._shared
        self.register_buffer("is_real", is_real, persistent=False)
        self.register_buffer("is_sharp", th.zeros_like(is_real))
        self._has_reals = bool(is_real.any())

    def sharpen(self) -> None:
        self.is_sharp.copy_(self.is_real)

    def forward(self, rows: th.Tensor) -> th.Tensor:
        scaled = ((rows.to(self.mean.dtype) - self.mean) * self.inverse_scale).float()
        if self._has_reals:
            size = scaled.abs() / _LINEAR_UP_TO
            asinh = (size + (size * size + 1).sqrt()).log()  # torch's older ONNX exporter lacks asinh itself
            scaled = th.where(self.is_sharp, _LINEAR_UP_TO * asinh * scaled.sign(), scaled)
        return scaled.clamp(-_LARGEST_INPUT, _LARGEST_INPUT)

    def adapt(self, rows: th.Tensor, rate: float) -> None:
        """Move part of the way to the statistics of ``rows``, so that the network's inputs change slowly."""
        rows = rows.to(self.mean.dtype)
        low, high = rows.amin(0), rows.amax(0)
        span = high - low
        deviation = ((rows - low) / th.where(span > 0, span, 1.0)).std(0, correction=0).clamp(min=_LEAST_SHARE_OF_RANGE)
        is_binary = ((rows == low) | (rows == high)).all(0)
        scale = span * th.where(is_binary, 1.0, deviation)
        if (varied := self.is_sharp & ~is_binary).any():
            ordered, cut = rows[:, varied].sort(0).values, int(0.16 * len(rows))
            bulk = (ordered[-1 - cut] - ordered[cut]) / 2  # a normal distribution's deviation
            narrowed = bulk.clamp(_LEAST_BULK * span[varied], scale[varied])
            scale[varied] = th.where(bulk > 0, narrowed, scale[varied])
        for columns in self._shared:
            scale[columns] = scale[columns].max()
        is_known = self.inverse_scale > 0
        rates = th.where(is_known, rate, 1.0).to(rows.dtype)
        scale = th.where(is_known, 1 / self.inverse_scale, 0.0).lerp(scale, rates * (scale > 0))
        self.mean.lerp_(rows.mean(0), rates)
        self.inverse_scale.copy_(th.where(scale > 0, 1 / scale, 0.0))


class SuccessorNetwork(nn.Module):
    """``Ψ`` ``[B, A, J, m + 1]`` of ``J`` policies: their returns for the basic tasks, then the bonus still to come.

    Its outputs are in units of ``scale``. Further heads predict the cumulants, for when only a scalar reward is seen;
    the actions that were played, for when the data is a log; and which actions leave the state as it is.
    """

    scale: th.Tensor

    def __init__(self, codec: StateCodec, trunk: Trunk, n_actions: int, n_policies: int, n_basic_tasks: int) -> None:
        super().__init__()
        self.standardiser, self.trunk = Standardiser(codec), trunk
        self._shape = (n_actions + 1, n_policies, n_basic_tasks + 1)
        sizes = (math.prod(self._shape), n_actions * n_basic_tasks, n_actions, n_actions)
        heads = [nn.Linear(trunk.n_features, size) for size in sizes]
        self.head, self.cumulant_head, self.behaviour_head, self.self_loop_head = heads
        for head in heads:
            nn.init.zeros_(head.weight)
            nn.init.zeros_(head.bias)
        self.register_buffer("scale", th.ones(n_basic_tasks + 1))

    def encode(self, rows: th.Tensor) -> th.Tensor:
        return self.trunk.encode(rows, self.standardiser(rows))

    def successor_features(self, features: th.Tensor) -> th.Tensor:
        """Each action's part plus the state's, in the rewards' own units."""
        parts = self.head(features).view(-1, *self._shape)
        return (parts[:, 1:] + parts[:, :1]) * self.scale

    def taken(self, features: th.Tensor, actions: th.Tensor) -> th.Tensor:
        """``[B, J, m + 1]`` for one action per state, in units of ``scale``."""
        parts = self.head(features).view(len(features), self._shape[0], -1)
        chosen = parts.gather(1, (actions + 1).view(-1, 1, 1).expand(-1, 1, parts.shape[2]))[:, 0]
        return (chosen + parts[:, 0]).view(-1, *self._shape[1:])

    def cumulants(self, features: th.Tensor, actions: th.Tensor) -> th.Tensor:
        """``[B, m]``, in units of the largest reward."""
        by_action = self.cumulant_head(features).view(len(features), self._shape[0] - 1, -1)
        return by_action[th.arange(len(actions), device=actions.device), actions]

    @th.no_grad()
    def rescale(self, scale: th.Tensor) -> None:
        """Change the units, and not the predictions (van Hasselt et al., 2016)."""
        ratio = (self.scale / scale).repeat(self._shape[0] * self._shape[1])
        self.head.weight.mul_(ratio[:, None])
        self.head.bias.mul_(ratio)
        self.scale.copy_(scale)

    @th.no_grad()
    def move_towards(self, other: "SuccessorNetwork", share: float) -> None:
        """Mix in another network's parameters, and take its statistics, such as a batch norm's."""
        self.rescale(other.scale)
        th._foreach_lerp_(list(self.parameters()), list(other.parameters()), share)
        for ours, theirs in zip(self.buffers(), other.buffers(), strict=True):
            ours.copy_(theirs)
