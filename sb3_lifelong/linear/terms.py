"""The terms of ``Q`` that a backward pass does not change: rewards and uncertainties at a batch of states."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch as th

from sb3_lifelong.features.blocks import Features
from sb3_lifelong.linear.gram import Factor
from sb3_lifelong.linear.setup import LinearSetup
from sb3_lifelong.paper import equations
from sb3_lifelong.values.rewards import KNOWN, RewardBounds, RewardModel

T = TypeVar("T")
OPTIMISTIC, PESSIMISTIC, BOTH = (True,), (False,), (True, False)


def risk(width: th.Tensor, caution: float, free_width: float) -> th.Tensor:
    """The chance with which a cautious policy expects the worst return of a step, ``[B, A, ...]``."""
    return (caution * (width - free_width)).clamp(0, 1)


@dataclass(frozen=True)
class Estimates:
    """The Gram matrices and reward estimates as of one planning call. ``Q`` uses them until the next.

    :param reward_weights: ``[G, blocks, k, C]``, if rewards are learned
    :param reward_radius: ``β̃``, if they are learned on ``ψ``
    :param paid: the Gram matrix of the steps whose reward a named task knows, unless it knows them all
    :param guesses: shaped as ``reward_weights``: what a greedy policy expects of a pair that its task never tried, over
        the worst reward
    :param caution: the chance, for each unit of ``‖φ‖``, that a greedy policy expects a step to bring ``worst_return``.
        The norm is that of the task's own steps, if it has ``paid``.
    :param free_width: the most ``‖φ‖`` that costs nothing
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
    worst_return: float = 0.0

    @property
    def has_reward_bonus(self) -> bool:
        """Whether less is known of the reward than of the dynamics, as in Algorithm 3."""
        return self.rewards.needs_psi or self.paid is not None


def _per_task(values: th.Tensor, n_tasks: int) -> th.Tensor:
    """``[B * T, A] -> [B, A, 1, T]``."""
    return values.view(len(values) // n_tasks, n_tasks, 1, values.shape[1]).transpose(1, 3)


class Uncertainty:
    """What the data leave open about some features, ``[B, A, 1, T]``. The paper needs only the width."""

    def __init__(self, factor: Factor, features: Features, group: int, n_tasks: int = 1) -> None:
        self._factor, self._features, self._group, self._n_tasks = factor, features, group, n_tasks
        self._width = factor.width(features, group)
        self.width = _per_task(self._width, n_tasks)

    @cached_property
    def novelty(self) -> th.Tensor:
        return _per_task(self._factor.novelty(self._features, self._group, self._width), self._n_tasks)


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
        self._n_untried: th.Tensor | None = None  # for each step, where the steps take the place of the modes
        self._remembered: dict[str, Any] = {}

    def with_tasks(self, tasks: th.Tensor) -> "QTerms":
        """The same states, all with ``tasks`` ``[T, t]``."""
        return QTerms(self.setup, self.estimates, self.rows, self.phi, tasks[None], self.group, self.modes)

    def for_all_steps(self, n_untried: th.Tensor) -> "QTerms":
        """With a column for each of ``K`` steps in place of the one mode, given their ``untried_steps`` ``[K, 1]``."""
        terms = copy.copy(self)
        terms._n_untried = n_untried
        return terms

    def remember(self, name: str, compute: Callable[[], T]) -> T:
        """Compute a term once. It must not refer to this object: the cycle would keep an old plan's matrices alive."""
        if name not in self._remembered:
            self._remembered[name] = compute()
        return self._remembered[name]

    def dot_psi(self, weights: th.Tensor) -> th.Tensor:
        """``ψ · weights``: ``[blocks, k', M] -> [B, A, M, T]``."""
        return self._trusted(self.setup.joint_maps[weights.shape[1]].dot(self.rows, self.phi, self.tasks, weights))

    def dot_phi(self, weights: th.Tensor) -> th.Tensor:
        """``φ · weights``: ``[blocks, k, M * T] -> [B, A, M, T]``."""
        n_columns, products = len(self.modes if self._n_untried is None else self._n_untried), self.phi.dot(weights)
        return self._trusted(products.view(*products.shape[:2], n_columns, weights.shape[2] // n_columns))

    @cached_property
    def width(self) -> th.Tensor:
        """Of the next value, where it earns a bonus."""
        return self._where_exploring(self._value_uncertainty.width)

    @cached_property
    def phi_uncertainty(self) -> Uncertainty:
        return Uncertainty(self.estimates.phi, self.phi, self.group)

    @cached_property
    def psi_uncertainty(self) -> Uncertainty:
        assert self.estimates.psi is not None
        psi = self.setup.psi(self.rows, self.phi, self.tasks)
        return Uncertainty(self.estimates.psi, psi, self.group, self.tasks.shape[1])

    @property
    def _value_uncertainty(self) -> Uncertainty:
        return self.psi_uncertainty if self.setup.values_on_psi else self.phi_uncertainty

    @cached_property
    def reward_uncertainty(self) -> Uncertainty:
        if self.estimates.paid is None:
            return self.phi_uncertainty if self.estimates.psi is None else self.psi_uncertainty
        return Uncertainty(self.estimates.paid, self.phi, self.group)

    @property
    def novelty(self) -> th.Tensor:
        """The share of ``Q`` that rests on no data."""
        return self.reward_uncertainty.novelty

    def _by_mode(self, exploring: float, greedy: float) -> th.Tensor:
        """``[M, 1]``."""
        return self.setup.domain.tensor([[exploring if explores else greedy] for explores in self.modes])

    def _where_exploring(self, width: th.Tensor) -> th.Tensor:
        return width if self.modes == OPTIMISTIC else width * self._by_mode(1.0, 0.0)

    def _assumed(self, novelty: th.Tensor) -> th.Tensor:
        """The reward for a step into the unknown: the best when exploring, and otherwise the worst."""
        return novelty * self._by_mode(self.estimates.bounds.high, self.estimates.bounds.low)

    @cached_property
    def _per_untried_step(self) -> th.Tensor | None:
        """The bonus for the next state's value, if any pair is untried."""
        assumed = self._assumed(self._value_uncertainty.novelty)
        return assumed if assumed.any() else None

    @cached_property
    def _scalar_bonus(self) -> tuple[th.Tensor, th.Tensor]:
        """For a scalar reward: per unit of ``β̃``, and what an untried step is assumed to pay."""
        assumed = self._assumed(self.novelty)
        if self.estimates.guesses is not None:
            assumed = assumed + self.guesses * self._by_mode(0.0, 1.0)
        return self._where_exploring(self.reward_uncertainty.width), assumed * self.setup.rule.tries_everything

    @property
    def guesses(self) -> th.Tensor:
        """``[B, A, 1, 1]``."""
        return self.phi.dot(self.estimates.guesses[self.group]).unsqueeze(2)  # type: ignore[index]

    def mean_reward(self, step: int) -> th.Tensor:
        """``r``, or its least-squares estimate, ``[B, A, 1, T]``."""
        if self.estimates.rewards == KNOWN:
            return _per_task(self.setup.task_space.known_reward(self.rows, self.tasks, step), self.tasks.shape[1])
        return self.scalar_reward if self.estimates.rewards.needs_psi else self.vector_reward

    def reward(self, step: int) -> th.Tensor:
        """What stands for ``r`` in the paper's ``Q``: with any bonus that the one on ``φ`` does not cover, and with all
        that the practical rule adds."""
        reward, estimates = self._trusted(self.mean_reward(step)), self.estimates
        if estimates.caution:
            reward = reward + self._risk * estimates.worst_return
        if estimates.has_reward_bonus:
            width, assumed = self._scalar_bonus
            reward = equations.optimistic_reward(reward, width, estimates.reward_radius) + assumed
        rule = self.setup.rule
        if not rule.tries_everything or (untried := self._per_untried_step) is None:
            return reward
        if self._n_untried is not None:
            return equations.with_bonus(reward, untried, self._n_untried)
        return equations.with_bonus(reward, untried, rule.untried_steps(step, estimates.rewards.is_vector))

    def _trusted(self, values: th.Tensor) -> th.Tensor:
        return values - self._risk * values if self.estimates.caution else values

    @cached_property
    def _risk(self) -> th.Tensor:
        estimates = self.estimates
        width = (self.phi_uncertainty if estimates.paid is None else self.reward_uncertainty).width
        return self._by_mode(0.0, 1.0) * risk(width, estimates.caution, estimates.free_width)

    @cached_property
    def scalar_reward(self) -> th.Tensor:
        return self.setup.psi.dot(self.rows, self.phi, self.tasks, self.estimates.reward_weights[self.group])  # type: ignore[index]

    @cached_property
    def vector_reward(self) -> th.Tensor:
        mix = self.setup.task_space.task_map.rho(self.tasks) if self.estimates.rewards.weighted_by_rho else self.tasks
        return (self.phi.dot(self.estimates.reward_weights[self.group]) @ mix.mT).unsqueeze(2)  # type: ignore[index]
