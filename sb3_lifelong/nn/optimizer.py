"""The optimiser of every network in this package, and its learning rate's schedule."""

import math

import torch as th
from torch import nn
from torch.optim.adamw import adamw

_FUSES_ON_CPU = th.__version__ >= "2.4"

OptimizerState = dict[str, dict[str, th.Tensor]]
"""By the number of a parameter: its ``mean``, ``square`` and ``step``."""


class Optimizer:
    """Torch's AdamW, in its functional form. Torch's class takes a tenth longer for each of these small steps, and
    seconds to build the first time, since it imports the compiler.

    It trains those parameters of ``network`` that are not frozen. They then take gradients only inside ``with``.

    :param largest_gradient: the norm that gradients are clipped to
    :param state: to go on from. It is updated in place.
    """

    def __init__(
        self,
        network: nn.Module,
        weight_decay: float = 0.01,
        largest_gradient: float = 1.0,
        state: OptimizerState | None = None,
    ) -> None:
        self._weights = {str(number): each for number, each in enumerate(network.parameters()) if each.requires_grad}
        self._weight_decay, self._largest_gradient = weight_decay, largest_gradient
        self.state = {} if state is None else state
        for name, weight in self._weights.items():
            if name not in self.state:
                zeros = th.zeros_like(weight)
                self.state[name] = {"mean": zeros, "square": zeros.clone(), "step": weight.new_zeros(())}
        network.requires_grad_(False)

    def __enter__(self) -> None:
        for weight in self._weights.values():
            weight.requires_grad_(True)

    def __exit__(self, *_: object) -> None:
        for weight in self._weights.values():
            weight.requires_grad_(False)

    def step(self, loss: th.Tensor, learning_rate: float) -> bool:
        """A gradient that cannot be clipped, since it holds NaN or infinity, is not followed. That returns False."""
        if not loss.requires_grad:
            return True
        loss.backward()
        used = {name: weight for name, weight in self._weights.items() if weight.grad is not None}
        gradients = [weight.grad for weight in used.values() if weight.grad is not None]
        is_finite = self._largest_gradient == math.inf or _clip(gradients, self._largest_gradient)
        if is_finite:
            self._follow_gradients(used, gradients, learning_rate)
        for weight in used.values():
            weight.grad = None
        return is_finite

    @th.no_grad()
    def _follow_gradients(
        self, weights: dict[str, nn.Parameter], gradients: list[th.Tensor], learning_rate: float
    ) -> None:
        means, squares, steps = ([self.state[name][slot] for name in weights] for slot in ("mean", "square", "step"))
        adamw(
            list(weights.values()),
            gradients,
            means,
            squares,
            [],
            steps,
            fused=_FUSES_ON_CPU or None,
            amsgrad=False,
            beta1=0.9,
            beta2=0.999,
            lr=learning_rate,
            weight_decay=self._weight_decay,
            eps=1e-8,
            maximize=False,
        )


class AveragingOptimizer(Optimizer):
    """It also moves ``averaged``, a copy of the network, a share of the way to it after each step.

    Only that average outlasts a planning call. The trained weights are kept in ``state`` as their ``lead`` on it, so
    that they follow whatever a program does to the policy's parameters in between.
    """

    def __init__(
        self, network: nn.Module, averaged: nn.Module, share: float, weight_decay: float, state: OptimizerState
    ) -> None:
        super().__init__(network, weight_decay, math.inf, state)
        self._averages = [each for number, each in enumerate(averaged.parameters()) if str(number) in self._weights]
        self._share = share

    def __enter__(self) -> None:
        for name, weight in self._weights.items():
            weight.data += self.state[name].get("lead", 0.0)
        super().__enter__()

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        for (name, weight), average in zip(self._weights.items(), self._averages, strict=True):
            self.state[name]["lead"] = weight.data - average.data

    @th.no_grad()
    def _follow_gradients(
        self, weights: dict[str, nn.Parameter], gradients: list[th.Tensor], learning_rate: float
    ) -> None:
        super()._follow_gradients(weights, gradients, learning_rate)
        th._foreach_lerp_(self._averages, list(self._weights.values()), self._share)  # type: ignore[arg-type]


def _clip(gradients: list[th.Tensor], largest: float) -> bool:
    """Returns whether their norm is finite. Torch's ``clip_grad_norm_`` does the same, in twice the time."""
    norm = th.linalg.vector_norm(th.stack(th._foreach_norm(gradients)))
    if (factor := largest / (norm + 1e-6)) < 1:
        th._foreach_mul_(gradients, factor)
    return bool(norm.isfinite())


def annealing(progress: float) -> float:
    """The share of its learning rate that a fit uses: all of it at first, and in its second half down to a tenth."""
    return min(1.0, 2.1 - 2 * progress)
