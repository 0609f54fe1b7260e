"""The terms of ``Q`` that a backward pass does not change: rewards and bonuses at a batch of states."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch as th

from sb3_lifelong.features.blocks import Features
from sb3_lifelong.features.joint import ProductMap, pair_up
from sb3_lifelong.planning.plan import Estimates
from sb3_lifelong.planning.problem import Problem

T = TypeVar("T")
EXPLORE, EXPLOIT, BOTH = (True,), (False,), (True, False)


class Site:
    """``B`` states with ``T`` tasks each, in one group of steps. Each term is computed once, when first needed.

    Terms are ``[B, A, M, T]`` or broadcast to that, where ``M`` counts the ``modes``: True explores, False does not.

    :param tasks: ``[B, T, t]``, or ``[1, T, t]`` if all states share them
    """

    def __init__(
        self,
        problem: Problem,
        estimates: Estimates,
        rows: np.ndarray,
        phi: Features,
        tasks: th.Tensor,
        group: int,
        modes: tuple[bool, ...],
    ) -> None:
        self.problem, self.estimates, self.rows, self.tasks = problem, estimates, rows, tasks
        self.phi = phi.within(estimates.phi.whitener.shape[1])
        self.group, self.modes = group, modes
        self._remembered: dict[str, Any] = {}

    def with_tasks(self, tasks: th.Tensor) -> "Site":
        """The same states, all with ``tasks`` ``[T, t]``."""
        return Site(self.problem, self.estimates, self.rows, self.phi, tasks[None], self.group, self.modes)

    def remember(self, name: str, compute: Callable[[], T]) -> T:
        """A planner's own term, computed once like the others. It must not refer to this site: the cycle would keep
        an old plan's matrices alive."""
        if name not in self._remembered:
            self._remembered[name] = compute()
        return self._remembered[name]

    @cached_property
    def _psi(self) -> Features:
        return self.problem.psi(self.rows, self.phi, self.tasks)

    def _per_task(self, values: th.Tensor) -> th.Tensor:
        """``[B * T, A] -> [B, A, 1, T]``."""
        return values.view(len(self.phi.x), self.tasks.shape[1], 1, values.shape[1]).transpose(1, 3)

    @cached_property
    def phi_doubt(self) -> tuple[th.Tensor, th.Tensor]:
        """The width ``‖φ‖`` in the ``Λ⁻¹`` norm, and the novelty."""
        width, novelty = self.estimates.phi.doubt(self.phi, self.group)
        return width.view(*width.shape, 1, 1), novelty.view(*width.shape, 1, 1)

    @cached_property
    def psi_doubt(self) -> tuple[th.Tensor, th.Tensor]:
        """The same for ``ψ``."""
        assert self.estimates.psi is not None
        width, novelty = self.estimates.psi.doubt(self._psi, self.group)
        return self._per_task(width), self._per_task(novelty)

    @property
    def novelty(self) -> th.Tensor:
        """The share of ``Q`` that rests on no data."""
        return (self.phi_doubt if self.estimates.psi is None else self.psi_doubt)[1]

    def dot_psi(self, weights: th.Tensor) -> th.Tensor:
        """``ψ · weights``: ``[blocks, k', M] -> [B, A, M, T]``."""
        return self.problem.psi.dot(self.rows, self.phi, self.tasks, weights)

    def reward(self, step: int) -> th.Tensor:
        """The known or estimated reward."""
        if self.problem.reward_fn is None:
            return self._learned_reward
        states, tasks = self._pairs
        return self._per_task(self.problem.reward_fn(len(tasks), states, tasks, step).contiguous())

    @cached_property
    def _pairs(self) -> tuple[object, th.Tensor]:
        rows, tasks = pair_up(self.rows, self.tasks)
        return self.problem.domain.states(rows), tasks

    @cached_property
    def _learned_reward(self) -> th.Tensor:
        feedback, weights, psi = self.estimates.feedback, self.estimates.reward_weights, self.problem.psi
        assert weights is not None
        if feedback.on_psi:
            return self.dot_psi(weights[self.group])
        mix = psi.rho(self.tasks) if feedback.weighted_by_rho and isinstance(psi, ProductMap) else self.tasks
        return (self.phi.dot(weights[self.group]) @ mix.mT).unsqueeze(2)

    @cached_property
    def _mode_weights(self) -> tuple[th.Tensor, th.Tensor]:
        """For each mode ``[M, 1]``: the weight of a bonus, and the reward assumed for a step into the unknown."""
        bounds = self.estimates.bounds
        rows = [(1.0, bounds.high) if explores else (0.0, bounds.low) for explores in self.modes]
        weights = self.problem.domain.tensor(rows)
        return weights[:, :1], weights[:, 1:]

    def _weighted(self, doubt: tuple[th.Tensor, th.Tensor]) -> tuple[th.Tensor, th.Tensor]:
        return doubt[0] * self._mode_weights[0], doubt[1] * self._mode_weights[1]

    @cached_property
    def value_bonus(self) -> tuple[th.Tensor, th.Tensor]:
        """The bonus for the next state's value: per unit of radius, and per step of the unknown."""
        return self._weighted(self.psi_doubt if self.problem.values_on_psi else self.phi_doubt)

    @cached_property
    def meets_unknown(self) -> bool:
        """Whether the practical rule has anything to add here for pairs never tried."""
        return self.problem.settings.is_auto and bool(self.value_bonus[1].any())

    @cached_property
    def reward_bonus(self) -> th.Tensor:
        """The bonus for a scalar reward learned on ``ψ``."""
        spread, unknown = self._weighted(self.psi_doubt)
        return spread * self.estimates.reward_radius + (unknown if self.problem.settings.is_auto else 0.0)
