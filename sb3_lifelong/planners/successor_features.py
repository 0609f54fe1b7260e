"""The parts of a backup of successor features ``Ψ``, whose components are described in :mod:`.gpi`."""

import torch as th

from sb3_lifelong.equations import masked, with_bonus
from sb3_lifelong.models.linear.terms import QTerms
from sb3_lifelong.rewards.range import RewardBounds


class Cumulants:
    """The components that a step itself adds to ``Ψ``, ``[B, A, C, 1]``. All policies share them.

    :param recent: one bonus for a scalar reward must serve all policies. Only tasks that are really played can shrink
        it, so it is taken over these.
    """

    def __init__(self, terms: QTerms, recent: th.Tensor) -> None:
        basic_tasks, estimates = terms.setup.problem.basic_tasks, terms.estimates
        self._terms = terms.with_tasks(basic_tasks)  # a copy: the original may remember this object
        self._rule, self._rewards = terms.setup.rule, estimates.rewards
        width, novelty = terms.phi_uncertainty
        self._per_radius = th.constant_pad_nd(width, (0, 0, len(basic_tasks), 1))
        self._per_untried_step = th.constant_pad_nd(novelty, (0, 0, len(basic_tasks) + 1, 0))
        self._reward_bonus = width.new_zeros(*width.shape[:2], 2, 1)
        if self._rewards.needs_psi:
            width, novelty = (term.amax(3, keepdim=True) for term in terms.with_tasks(recent).psi_uncertainty)
            self._reward_bonus = th.cat([width * estimates.reward_radius, novelty * self._rule.is_practical], 2)
        self._learned = self._reward(0) if self._rewards.size else None

    def _reward(self, step: int) -> th.Tensor:
        return th.cat([self._rewards.estimate(self._terms, step).mT, self._reward_bonus], 2)

    def at(self, step: int, radius: float) -> th.Tensor:
        reward = self._reward(step) if self._learned is None else self._learned
        n_untried = self._rule.untried_steps(step, self._rewards.is_vector)
        return with_bonus(with_bonus(reward, self._per_untried_step, n_untried), self._per_radius, radius)


def follow(features: th.Tensor, task_weights: th.Tensor, valid: th.Tensor | None) -> th.Tensor:
    """Each policy's ``Ψ`` at its own greedy action: ``[B, A, C, J]`` and ``[C, J]`` give ``[B, C, J]``."""
    if (
        features.stride(0) == 1 and valid is None
    ):  # reductions are quick only if their result keeps the order of their input
        by_state = features.permute(1, 2, 3, 0)
        best = (by_state * task_weights.unsqueeze(2)).sum(1, keepdim=True).max(0, keepdim=True).indices
        return by_state.gather(0, best.expand(-1, len(task_weights), -1, -1))[0].permute(2, 0, 1)
    best = masked((features * task_weights).sum(2, keepdim=True), valid).max(1, keepdim=True).indices
    return features.gather(1, best.expand(-1, -1, len(task_weights), -1)).squeeze(1)


def clip(values: th.Tensor, task_weights: th.Tensor, n_exploring: int, steps: float, bounds: RewardBounds) -> None:
    """Keep ``Ψ`` ``[B, C, J]`` possible, and each exploring policy's value under the cap by trimming its optimism."""
    floor, cap = steps * bounds.low, steps * bounds.high
    values[:, :-2].clamp_(floor, cap)
    values[:, -2].clamp_(0, cap - floor)
    values[:, -1].clamp_(0, steps)
    parts = values[..., :n_exploring] * task_weights[:, :n_exploring]
    room, optimism = (cap - parts[:, :-2].sum(1, keepdim=True)).clamp_(min=0), parts[:, -2:].sum(1, keepdim=True)
    values[:, -2:, :n_exploring] *= th.where(optimism > room, room / optimism, 1.0)
