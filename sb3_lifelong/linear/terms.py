"""The terms of ``Q`` that a backward pass does not change: rewards and uncertainties at a batch of states."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch as th

from sb3_lifelong.core.rewards import KNOWN, RewardBounds, RewardModel
from sb3_lifelong.features.blocks import Features
from sb3_lifelong.linear import equations
from sb3_lifelong.linear.gram import Factor
from sb3_lifelong.linear.setup import LinearSetup

T = TypeVar("T")
Uncertainty = tuple[th.Tensor, th.Tensor]  # the width ‖φ‖ in the Λ⁻¹ norm, and the novelty
OPTIMISTIC, PESSIMISTIC, BOTH = (True,), (False,), (True, False)


@dataclass(frozen=True)
class Estimates:
    """The Gram matrices and reward estimates as of one planning call. ``Q`` uses them until the next.

    :param reward_weights: ``[G, blocks, k, C]``, if rewards are learned
    :param reward_radius: ``β̃``, if they are learned on ``ψ``
    :param paid: the Gram matrix of the steps whose reward a named task knows, unless it knows them all
    :param guesses: shaped as ``reward_weights``: what a greedy policy expects of a pair that its task never tried, over
        the worst reward
    :param caution: what a greedy policy pays for each unit of excess width; on the task's own steps, if it has ``paid``
    :param free_width: the most ``‖φ‖`` that costs nothing.
    """

    phi: Factor
    psi: Factor | None
    rewards: RewardModel
    reward_weights: th.Tensor | None
    reward_radius: float
    bounds: RewardBounds
    paid: Factor | None = None
    guesses: th.Tensor | None = None
    caution: float = 0.0
    free_width: float = 0.0

    @property
    def has_reward_bonus(self) -> bool:
        """Whether less is known of the reward than of the dynamics, as in Algorithm 3."""
        return self.rewards.needs_psi or self.paid is not None


class QTerms:
    """``B`` states with ``T`` tasks each, in one group of steps. Each term is computed once, when first needed.

    Terms are ``[B, A, M, T]`` or broadcast to that, where ``M`` counts the ``modes``: True is the optimistic ``Q`` that
    explores, and False the pessimistic one that plays for return.

    :param tasks: ``[B, T, t]``, or ``[1, T, t]`` if all states share them
    """

    def __init__(
        self,
        setup: LinearSetup,
        estimates: Estimates,
        rows: np.ndarray,
        phi: Features,
        tasks: th.Tensor,
        group: int,
        modes: tuple[bool, ...],
    ) -> None:
        self.setup, self.estimates, self.rows, self.tasks = setup, estimates, rows, tasks
        self.phi, self.group, self.modes = phi.within(estimates.phi.n_blocks), group, modes
        self.valid: th.Tensor | None = None
        """``[B, A]``, where the maximum over actions has to leave some out."""
        self._remembered: dict[str, Any] = {}

    def with_tasks(self, tasks: th.Tensor) -> "QTerms":
        """The same states, all with ``tasks`` ``[T, t]``."""
        return QTerms(self.setup, self.estimates, self.rows, self.phi, tasks[None], self.group, self.modes)

    def remember(self, name: str, compute: Callable[[], T]) -> T:
        """Compute a term once. It must not refer to this object: the cycle would keep an old plan's matrices alive."""
        if name not in self._remembered:
            self._remembered[name] = compute()
        return self._remembered[name]

    def _per_task(self, values: th.Tensor) -> th.Tensor:
        """``[B * T, A] -> [B, A, 1, T]``."""
        return values.view(len(self.phi.x), self.tasks.shape[1], 1, values.shape[1]).transpose(1, 3)

    def dot_psi(self, weights: th.Tensor) -> th.Tensor:
        """``ψ · weights``: ``[blocks, k', M] -> [B, A, M, T]``."""
        return self.setup.psi.dot(self.rows, self.phi, self.tasks, weights)

    @cached_property
    def phi_uncertainty(self) -> Uncertainty:
        width, novelty = self.estimates.phi.uncertainty(self.phi, self.group)
        return width.view(*width.shape, 1, 1), novelty.view(*width.shape, 1, 1)

    @cached_property
    def psi_uncertainty(self) -> Uncertainty:
        assert self.estimates.psi is not None
        width, novelty = self.estimates.psi.uncertainty(self.setup.psi(self.rows, self.phi, self.tasks), self.group)
        return self._per_task(width), self._per_task(novelty)

    @cached_property
    def reward_uncertainty(self) -> Uncertainty:
        if self.estimates.paid is None:
            return self.phi_uncertainty if self.estimates.psi is None else self.psi_uncertainty
        width, novelty = self.estimates.paid.uncertainty(self.phi, self.group)
        return width.view(*width.shape, 1, 1), novelty.view(*width.shape, 1, 1)

    @property
    def novelty(self) -> th.Tensor:
        """The share of ``Q`` that rests on no data."""
        return self.reward_uncertainty[1]

    def _by_mode(self, uncertainty: Uncertainty) -> Uncertainty:
        """The width where it earns a bonus, and the novelty times the reward assumed for a step into the unknown."""
        bounds = self.estimates.bounds
        rows = [(1.0, bounds.high) if explores else (0.0, bounds.low) for explores in self.modes]
        weights = self.setup.domain.tensor(rows)
        return uncertainty[0] * weights[:, :1], uncertainty[1] * weights[:, 1:]

    @cached_property
    def value_bonus(self) -> tuple[th.Tensor, th.Tensor | None]:
        """The bonus for the next state's value: per unit of radius, and per untried step if any pair is untried."""
        width, untried = self._by_mode(self.psi_uncertainty if self.setup.values_on_psi else self.phi_uncertainty)
        return width, untried if untried.any() else None

    @cached_property
    def scalar_bonus(self) -> Uncertainty:
        """For a scalar reward: per unit of ``β̃``, and what an untried step is assumed to pay."""
        width, untried = self._by_mode(self.reward_uncertainty)
        if self.estimates.guesses is not None:
            untried = untried + self.guesses * self.setup.domain.tensor([[not explores] for explores in self.modes])
        return width, untried * self.setup.rule.tries_everything

    @property
    def guesses(self) -> th.Tensor:
        """``[B, A, 1, 1]``."""
        return self.phi.dot(self.estimates.guesses[self.group]).unsqueeze(2)  # type: ignore[index]

    def reward(self, step: int) -> th.Tensor:
        """``r``, or its least-squares estimate, ``[B, A, 1, T]``."""
        if self.estimates.rewards == KNOWN:
            return self._per_task(self.setup.task_space.known_reward(self.rows, self.tasks, step))
        return self.scalar_reward if self.estimates.rewards.needs_psi else self.vector_reward

    def optimistic_reward(self, step: int) -> th.Tensor:
        """With any bonus that the one on ``φ`` does not cover."""
        reward = self.reward(step)
        if self.estimates.caution:
            reward = reward - self.penalty
        if not self.estimates.has_reward_bonus:
            return reward
        width, untried = self.scalar_bonus
        return equations.optimistic_reward(reward, width, self.estimates.reward_radius) + untried

    @cached_property
    def penalty(self) -> th.Tensor:
        estimates = self.estimates
        width = (self.phi_uncertainty if estimates.paid is None else self.reward_uncertainty)[0]
        is_greedy = self.setup.domain.tensor([[not explores] for explores in self.modes])
        return estimates.caution * is_greedy * equations.excess_width(width, estimates.free_width)

    @cached_property
    def scalar_reward(self) -> th.Tensor:
        return self.dot_psi(self.estimates.reward_weights[self.group])  # type: ignore[index]

    @cached_property
    def vector_reward(self) -> th.Tensor:
        mix = self.setup.task_space.task_map.rho(self.tasks) if self.estimates.rewards.weighted_by_rho else self.tasks
        return (self.phi.dot(self.estimates.reward_weights[self.group]) @ mix.mT).unsqueeze(2)  # type: ignore[index]
