"""Small networks that run several members in one batched product, and their optimiser."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import torch as th
from torch import nn
from torch.nn import functional

from sb3_lifelong.nn.torch_state import adamw_step

_LARGEST_INPUT = 10.0  # deviations
_LARGEST_GRADIENT = 1.0  # in norm
_OUTPUT_GAIN = 0.1  # of the last layer's first weights


class Ensemble(nn.Module):
    """``[E, B, inputs] -> [E, B, outputs]``: ``E`` perceptrons of the same ``sizes``.

    :param normalises: whether the first hidden layer has a layer norm
    """

    def __init__(
        self, n_members: int, sizes: Sequence[int], normalises: bool = False, activation: type[nn.Module] = nn.SiLU
    ) -> None:
        super().__init__()
        self.n_members, self._normalises, self.activation = n_members, normalises, activation()
        self._first_width = [sizes[1]]  # as a number, since the TorchScript exporter cannot read it from a shape
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for n_in, n_out in itertools.pairwise(sizes):
            self.weights.append((2 * th.rand(n_members, n_in, n_out) - 1) / n_in**0.5)
            self.biases.append((2 * th.rand(n_members, 1, n_out) - 1) / n_in**0.5)
        self.weights[-1].data *= _OUTPUT_GAIN
        self._layers = list(zip(self.weights, self.biases, strict=True))  # a plain list is quicker to go through

    def hidden(self, inputs: th.Tensor, member: int | None = None) -> th.Tensor:
        """The last hidden layer. One ``member`` takes ``[B, inputs]``."""
        for index in range(len(self._layers) - 1):
            inputs = self._layer(index, inputs, member)
            if self._normalises and not index:
                inputs = functional.layer_norm(inputs, self._first_width)
            inputs = self.activation.forward(inputs)
        return inputs

    def _layer(self, index: int, inputs: th.Tensor, member: int | None) -> th.Tensor:
        weight, bias = self._layers[index]
        return th.baddbmm(bias, inputs, weight) if member is None else th.addmm(bias[member], inputs, weight[member])

    def output(self, hidden: th.Tensor, member: int | None = None) -> th.Tensor:
        return self._layer(-1, hidden, member)

    def forward(self, inputs: th.Tensor) -> th.Tensor:
        return self.output(self.hidden(inputs))

    @th.no_grad()
    def rescale_output(self, factor: float, shift: float) -> None:
        weight, bias = self._layers[-1]
        weight.mul_(factor)
        bias.mul_(factor).add_(shift)


class Scale(nn.Module):
    """A mean and a deviation for each number. One that has never varied has a deviation of 0, and is read as 0."""

    mean: th.Tensor
    deviation: th.Tensor
    inverse: th.Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        for name in ("mean", "deviation", "inverse"):
            self.register_buffer(name, th.zeros(size))

    def adapt(self, values: th.Tensor, rate: float) -> None:
        """Move this share of the way to the statistics of ``values``, so that a trained network can follow."""
        rates = th.where(self.deviation > 0, rate, 1.0)
        deviation = (
            values.std(0, correction=0) * (values.amax(0) > values.amin(0)) if values.numel() else self.deviation
        )
        self.mean, self.deviation = self.mean.lerp(values.mean(0), rates), self.deviation.lerp(deviation, rates)
        self.inverse = th.where(self.deviation > 0, 1 / self.deviation, 0.0)

    def forward(self, values: th.Tensor) -> th.Tensor:
        return ((values - self.mean) * self.inverse).clamp(-_LARGEST_INPUT, _LARGEST_INPUT)


def annealing(progress: float) -> float:
    """The share of its learning rate that a fit uses: all of it at first, and in its second half down to a tenth."""
    return min(1.0, 2.1 - 2 * progress)


class Descent:
    """AdamW on one network. Its parameters take gradients only inside ``with``."""

    def __init__(self, network: nn.Module, weight_decay: float = 0.01) -> None:
        self._parameters = list(network.parameters())
        self._weight_decay = weight_decay
        self._means, self._squares = ([th.zeros_like(each) for each in self._parameters] for _ in range(2))
        self._steps = [each.new_zeros(()) for each in self._parameters]
        network.requires_grad_(False)

    def __enter__(self) -> None:
        for parameter in self._parameters:
            parameter.requires_grad_(True)

    def __exit__(self, *_: object) -> None:
        for parameter in self._parameters:
            parameter.requires_grad_(False).grad = None

    def step(self, loss: th.Tensor, learning_rate: float) -> bool:
        """A gradient that holds NaN or infinity is not followed. Returns whether this one was."""
        loss.backward()
        if not nn.utils.clip_grad_norm_(self._parameters, _LARGEST_GRADIENT, foreach=True).isfinite():
            return False
        gradients = [th.zeros_like(each) if each.grad is None else each.grad for each in self._parameters]
        adamw_step(
            self._parameters, gradients, self._means, self._squares, self._steps, learning_rate, self._weight_decay
        )
        return True

    def _moments(self) -> list[th.Tensor]:
        return self._means + self._squares + self._steps

    def state_dict(self) -> dict[str, Any]:
        return {str(index): moment for index, moment in enumerate(self._moments())}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        for index, moment in enumerate(self._moments()):
            moment.copy_(state[str(index)])
