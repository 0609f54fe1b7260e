"""AdamW, and a moving average of the weights that it trains."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch as th
from torch import nn

from sb3_lifelong.nn.torch_state import adamw_step

_SLOTS = ("lead", "mean", "square", "step")


class Optimizer:
    """Only the average outlasts a planning call. The trained weights are kept as their lead on it, so that they follow
    whatever a program does to the policy's parameters in between."""

    def __init__(self, state: dict[str, Any]) -> None:
        self.state: dict[str, dict[str, th.Tensor]] = state
        self._trained: list[Any] = []
        self._averaged: list[Any] = []
        self._slots: list[dict[str, th.Tensor]] = []

    @contextmanager
    def training(self, trained: nn.Module, averaged: nn.Module) -> Iterator[None]:
        """Of two copies of a network. Frozen parameters stay as they are."""
        pairs = enumerate(zip(trained.parameters(), averaged.parameters(), strict=True))
        self._trained, self._averaged, self._slots = [], [], []
        for index, (weight, average) in ((index, pair) for index, pair in pairs if pair[0].requires_grad):
            blank = {name: weight.new_zeros(() if name == "step" else weight.shape) for name in _SLOTS}
            self._slots.append(self.state.setdefault(str(index), blank))
            self._trained.append(weight)
            self._averaged.append(average)
            weight.data += self._slots[-1]["lead"]
        yield
        for weight, average, slots in zip(self._trained, self._averaged, self._slots, strict=True):
            slots["lead"] = weight.data - average.data
        self._trained, self._averaged = [], []

    def step(self, loss: th.Tensor, learning_rate: float, weight_decay: float) -> None:
        if not loss.requires_grad:
            return
        gradients: Any = th.autograd.grad(loss, self._trained, allow_unused=True)
        used = [index for index, gradient in enumerate(gradients) if gradient is not None]
        means, squares, steps = ([self._slots[index][name] for index in used] for name in _SLOTS[1:])
        weights, gradients = ([each[index] for index in used] for each in (self._trained, gradients))
        adamw_step(weights, gradients, means, squares, steps, learning_rate, weight_decay)

    @th.no_grad()
    def average(self, share: float) -> None:
        if self._trained:
            th._foreach_lerp_(self._averaged, self._trained, share)
