"""The network that predicts the successor features of each task's greedy policy."""

import numpy as np
import torch as th
from torch import nn
from torch.nn import functional

from sb3_lifelong.deep.config import Readout
from sb3_lifelong.deep.heads import head_for
from sb3_lifelong.deep.inputs import TrunkFactory, clock
from sb3_lifelong.nn.scales import ObservationScale
from sb3_lifelong.values.problem import ValueProblem

REWARDS, BONUS = slice(None, -1), slice(-1, None)
"""Of the components."""


class SuccessorNetwork(nn.Module):
    """``Ψ(s, a, task)``, with the task as an input (Borsa et al., 2019). Its ``C`` components are the returns for the
    ``m`` basic tasks; where tasks vary, the return of what is not linear in them; and last the bonus to come, under a
    policy that seeks it alone."""

    centre: th.Tensor
    scale: th.Tensor
    """``[C, 1 + K]``, the units of the outputs."""

    def __init__(self, problem: ValueProblem, make_trunk: TrunkFactory, readout: Readout) -> None:
        super().__init__()
        self.readout = readout
        codec, self._m, settings = problem.domain.codec, len(problem.task_space.basic_tasks), problem.settings
        is_timed = settings.stationary is False or problem.horizon <= readout.longest_timed_horizon
        self.horizon = problem.horizon * is_timed
        """0 if it is not told the step."""
        self.task_size = max(problem.task_space.size, self._m) * problem.task_space.region.varies
        self.is_linear = True
        """Whether the reward is known to be linear in the task's weights, so that only their direction matters."""
        self.imitates = False
        """Whether most of its data is a data set's, whose actions it keeps to."""
        self.reward_offset, self.discount = 0.0, 1.0
        """What was taken off each reward, and the discount that it was fitted with."""
        dtype = th.float64 if codec.dtype.itemsize > 4 or codec.dtype.name.endswith("int32") else th.float32
        self.standardiser = ObservationScale(codec.size, dtype, codec.large_arrays(), readout.largest_input)
        self.task_standardiser = ObservationScale(problem.task_space.size, th.float64, [], readout.largest_input)
        self.trunk = make_trunk(problem.domain, problem.goals, self.task_size + is_timed)
        self.head = head_for(problem.domain.actions, readout)
        self._shape = (self._m + problem.task_space.region.varies + 1, 1 + self.head.n_terms)
        sizes = [self._shape[0] * self._shape[1], self.head.n_terms, (self._m + 1) * self._shape[1]]
        self.output, self.behaviour, self.reward = (nn.Linear(self.trunk.n_features, size) for size in sizes)
        for layer in (self.output, self.behaviour, self.reward):
            nn.init.zeros_(layer.weight)
            nn.init.zeros_(layer.bias)
        self.register_buffer("centre", th.zeros(self._shape))
        self.register_buffer("scale", th.ones(self._shape))

    @th.no_grad()
    def clear_values(self) -> None:
        """Keep the features, and forget what they are worth."""
        for tensor in (self.output.weight, self.output.bias, self.centre):
            tensor.zero_()
        self.scale.fill_(1)

    def value_offset(self, steps: np.ndarray) -> np.ndarray:
        """``[B, 1]``: what its values lack, for the ``reward_offset``."""
        n_left = self.horizon - steps[:, None] if self.horizon else np.full((len(steps), 1), np.inf)
        return self.reward_offset * (1 - self.discount**n_left) / max(1 - self.discount, 1e-30)

    def encode(self, rows: th.Tensor) -> th.Tensor:
        return self.trunk.encode(rows, self.standardiser.forward(rows))

    def task_inputs(self, tasks: th.Tensor, weights: th.Tensor) -> th.Tensor:
        """From tasks ``[B, t]``, and their weights ``[B, m]`` on the basic ones."""
        if not self.task_size:
            return weights[:, :0].float()
        inputs = self.task_standardiser(tasks)
        if self.is_linear:
            inputs = (weights * self._m / weights.abs().sum(1, keepdim=True).clamp(min=1e-30) - 1).float() * 2
        return functional.pad(inputs, (0, self.task_size - inputs.shape[1]))

    def context(self, task_inputs: th.Tensor, steps: th.Tensor) -> th.Tensor:
        return th.cat([task_inputs, clock(steps, self.horizon)], 1) if self.horizon else task_inputs

    def utility(self, weights: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        """The weights ``[B, C]`` of a task's value, over its spread; and that spread, ``[B, 1]``."""
        whole = functional.pad(weights, (0, self._shape[0] - 1 - self._m), value=float(not self.is_linear))
        whole = functional.pad(whole, (0, 1)).double()
        spread = (whole * self.scale[:, 0]).square().sum(1, keepdim=True).sqrt().clamp(min=1e-30)
        return (whole / spread).float(), spread

    def outputs(self, features: th.Tensor) -> th.Tensor:
        return self.output.forward(features).view(-1, *self._shape)

    def terms(self, outputs: th.Tensor) -> th.Tensor:
        """``[B, C, 1 + K]``, in the rewards' own units."""
        return th.addcmul(self.centre, outputs, self.scale)

    def mix(self, utility: th.Tensor) -> th.Tensor:
        """``[B, C, 1 + K]``: what each output is worth."""
        return utility[:, :, None] * self.scale

    def basis(self, choices: th.Tensor) -> th.Tensor:
        """``[B, 1, 1 + K]``: ``Ψ`` is the sum of its product with the terms."""
        return functional.pad(self.head.basis(choices), (1, 0), value=1.0)[:, None]

    def best(self, features: th.Tensor, outputs: th.Tensor, mix: th.Tensor, valid: th.Tensor | None) -> th.Tensor:
        behaviour = self.behaviour(features) if self.imitates else None
        return self.head.best((outputs * mix).sum(1)[:, 1:], valid, behaviour)

    def forward(self, rows: th.Tensor, tasks: th.Tensor, steps: th.Tensor, valid: th.Tensor | None) -> th.Tensor:
        """The greedy choices, for tasks that are their own weights."""
        features = self.trunk(self.encode(rows), self.context(self.task_inputs(tasks, tasks), steps))
        return self.best(features, self.outputs(features), self.mix(self.utility(tasks)[0]), valid)

    @th.no_grad()
    def rescale(self, centre: th.Tensor, scale: th.Tensor) -> None:
        """Change the units, and not the predictions (van Hasselt et al., 2016). But what was learned in far larger
        units is mostly error in the new ones, and shrinks with them."""
        centre = functional.pad(centre[:, None], (0, self._shape[1] - 1))
        divisor = scale.maximum(self.scale / 4)
        self.output.weight.mul_((self.scale / divisor).view(-1, 1))
        self.output.bias.mul_((self.scale / divisor).flatten())
        self.output.bias.add_(((self.centre - centre) / divisor).clamp(-4, 4).flatten())
        self.centre.copy_(centre)
        self.scale.copy_(scale)
