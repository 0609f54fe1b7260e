"""Small networks that run several members in one batched product."""

import itertools
from collections.abc import Sequence

import torch as th
from torch import nn
from torch.nn import functional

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
