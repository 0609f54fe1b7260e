"""What a planning call with learned features leaves behind: a frozen network, and its bonus."""

import math
from typing import Any

import numpy as np
import torch as th
from torch import nn

from sb3_lifelong.models.base import Plan, Scores
from sb3_lifelong.models.learned.bonus import EllipticalBonus
from sb3_lifelong.models.learned.network import SuccessorNetwork
from sb3_lifelong.models.learned.recipe import Recipe
from sb3_lifelong.models.learned.returns import at_actions
from sb3_lifelong.models.problem import Problem
from sb3_lifelong.models.transitions import ObservationBatch

_PRIOR_WEIGHT = 0.15  # in spreads of the values
_SURE_LOGIT = 3.5  # a probability of 0.97


class Library(nn.Module):
    """The policies of a plan. The last is the explorer, which seeks the bonus alone.

    :param task_weights: ``[J, m]``, what each policy is greedy for
    :param horizon: if the network is told the step, else 0
    """

    task_weights: th.Tensor
    bonus_weight: th.Tensor
    loop_returns: th.Tensor
    """``[2, A, m]``: the least and the most that repeating an action for ever earns, where it changes nothing."""
    has_looped: th.Tensor
    is_shaped: th.Tensor
    transfer_penalty: th.Tensor
    least_support: th.Tensor
    """The least probability of an action in the data, over the likeliest one's, for it to be played for return."""

    def __init__(
        self, network: SuccessorNetwork, bonus: EllipticalBonus, task_weights: th.Tensor, horizon: int
    ) -> None:
        super().__init__()
        self.network, self.bonus, self.horizon = network, bonus, horizon
        self.register_buffer("task_weights", task_weights)
        self.register_buffer("bonus_weight", th.zeros(()))
        shape = (2, network.self_loop_head.out_features, task_weights.shape[1])
        self.register_buffer("loop_returns", th.zeros(shape))
        self.register_buffer("has_looped", th.zeros(shape[1], dtype=th.bool))
        self.register_buffer("is_shaped", th.zeros((), dtype=th.bool))
        self.register_buffer("transfer_penalty", th.zeros(()))
        self.register_buffer("least_support", th.zeros(()))

    def clock(self, steps: th.Tensor) -> th.Tensor:
        """The step as an input: ``[B] -> [B, 0 or 1]``. It changes fastest near the end, as values do."""
        if not self.horizon:
            return steps.unsqueeze(1)[:, :0].float()
        return (self.horizon - steps.unsqueeze(1)).float().clamp(min=1).log() * (3 / math.log(self.horizon + 1)) - 2

    def supported(self, features: th.Tensor, valid: th.Tensor | None) -> th.Tensor:
        """``[B, A]``: those of the valid actions that the data supports (Fujimoto et al., 2019)."""
        logits = self.network.behaviour_head(features)
        if valid is not None:
            logits = logits.masked_fill(~valid, -math.inf)
        return (logits > -math.inf) & (logits - logits.amax(1, keepdim=True) >= self.least_support.log())

    def prior(self, features: th.Tensor) -> th.Tensor:
        """``[B, A]``: what an action loses for being rare in a log. No new step corrects a value that is too high."""
        logits = self.network.behaviour_head(features)
        weight = _PRIOR_WEIGHT * (self.least_support > 0) * self.network.scale[:-1].mean(0)
        return (logits - logits.amax(1, keepdim=True)) * weight

    def improved(self, successors: th.Tensor, weights: th.Tensor) -> th.Tensor:
        """Generalised policy improvement: ``max_j w · Ψ_j``, from ``[B, A, J, m + 1]`` and ``[B, m + 1]``.

        The largest of many estimates is too large, most of all for policies that were fitted for other tasks and so to
        other states. Each therefore loses a little for its distance from the task.
        """
        q = (successors[:, :, :-1] * weights[:, None, None]).sum(3)
        if q.shape[2] == 1:
            return q[:, :, 0]
        tasks = weights[:, None, :-1]
        distances = (tasks - tasks.abs().sum(2, keepdim=True) * self.task_weights[:-1]).abs().sum(2)
        return (q - ((distances - distances.amin(1, keepdim=True)) * self.transfer_penalty)[:, None]).amax(2)

    def without_loops(self, q: th.Tensor, features: th.Tensor, weights: th.Tensor) -> th.Tensor:
        """An action that changes nothing is barely worse than the best, so a small error can put it first. It would
        then be played for ever, and so it is worth no more than that earns."""
        is_loop = (self.network.self_loop_head(features) > _SURE_LOGIT) & self.has_looped
        most = weights.clamp(max=0) @ self.loop_returns[0].T + weights.clamp(min=0) @ self.loop_returns[1].T
        return th.where(is_loop, th.minimum(q, most), q)

    def forward(self, rows: th.Tensor, weights: th.Tensor, steps: th.Tensor, valid: th.Tensor | None) -> th.Tensor:
        """``Q`` with no bonus, ``[B, A]``. An action that the data does not support is below all that it does."""
        features = self.network.trunk(self.network.encode(rows), self.clock(steps))
        q = self.improved(self.network.successor_features(features), nn.functional.pad(weights.float(), (0, 1)))
        q = (
            self.without_loops(q, features, weights.float())
            + self.prior(features) * weights.abs().sum(1, keepdim=True).float()
        )
        lowest = q.amin(1, keepdim=True) - self.network.scale[:-1].amax(0)
        return th.where(self.supported(features, valid), q, lowest)


class LearnedPlan(Plan):
    """:param n_samples: the transitions that there were when it was fitted"""

    patience = 1

    def __init__(self, problem: Problem, recipe: Recipe, library: Library, n_samples: int) -> None:
        self._problem, self._recipe, self.library, self.n_samples = problem, recipe, library, n_samples
        self._bonus_weight, self._has_loops = float(library.bonus_weight), bool(library.has_looped.any())
        self._has_log = bool(library.least_support > 0)
        scale, is_shaped = library.network.scale, bool(library.is_shaped)
        self.options = recipe.options(
            n_samples, problem.horizon, (float(scale[:-1].mean()), float(scale[-1])), is_shaped
        )

    def spacing(self, n_steps: int, met_untried: bool) -> float:
        growth = self._recipe.growth**self._problem.settings.replan_threshold - 1
        return max(self._recipe.least_spacing, growth * n_steps + 1)

    def _tensors(self, batch: ObservationBatch) -> tuple[th.Tensor, th.Tensor, th.Tensor, th.Tensor | None]:
        domain = self._problem.domain
        weights = self._problem.task_weights(domain.tensor(batch.tasks)).float()
        valid = None if batch.masks is None else th.as_tensor(batch.masks, device=domain.device)
        return th.as_tensor(batch.rows, device=domain.device), weights, domain.indices(batch.steps), valid

    @th.inference_mode()
    def scores(self, batch: ObservationBatch, explore: bool) -> Scores:
        library, (rows, weights, steps, valid) = self.library, self._tensors(batch)
        if not explore:
            return Scores(library(rows, weights, steps, valid).cpu().numpy().astype(np.float64))
        inputs = library.network.encode(rows)
        features = library.network.trunk(inputs, library.clock(steps))
        successors = library.network.successor_features(features)
        bonus = library.bonus(inputs)
        q = library.improved(successors, th.constant_pad_nd(weights, (0, 1), self._bonus_weight))
        q.add_(bonus - 1, alpha=self._bonus_weight)
        if self._has_log:
            q.addcmul_(library.prior(features), weights.abs().sum(1, keepdim=True))
        q = library.without_loops(q, features, weights) if self._has_loops else q
        explorer = bonus + successors[:, :, -1, -1]
        return Scores(q.cpu().numpy().astype(np.float64), explorer=explorer.cpu().numpy())

    @th.inference_mode()
    def value_vectors(self, batch: ObservationBatch) -> np.ndarray:
        library, (rows, _, steps, valid) = self.library, self._tensors(batch)
        features = library.network.trunk(library.network.encode(rows), library.clock(steps))
        successors = library.network.successor_features(features)[:, :, :-1, :-1]
        q = (successors * library.task_weights[:-1]).sum(3)
        best = q.masked_fill(~library.supported(features, valid)[..., None], -math.inf).max(1).indices
        return at_actions(successors, best).cpu().numpy().astype(np.float64)

    def state_dict(self) -> dict[str, Any]:
        return {"library": self.library.state_dict(), "n_samples": self.n_samples}
