"""Scoring actions with a planner's parameters."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch as th

from sb3_lifelong.equations import masked, positive_part
from sb3_lifelong.models.base import Plan
from sb3_lifelong.models.linear.fit import Fit
from sb3_lifelong.models.linear.parameters import SHALLOWEST_CUT, Parameters
from sb3_lifelong.models.linear.planner import Planner
from sb3_lifelong.models.linear.terms import PESSIMISTIC, QTerms
from sb3_lifelong.models.transitions import ObservationBatch

FIRST_STEPS = 400
"""In these, even more samples of the same pairs are news, and the bonus alone decides what to try."""

_BACKUPS_PER_STEP = 2500  # of one pair at one step, that a step in the environment pays for
_CHEAP, _SHORT = 8, 128  # steps: that pay for a call, and that an episode may have to wait for one
_SEARCH_GAIN = 3  # how much longer a costly plan lasts, since the actor searches on from its frontier
_GROWTH_EXPLORED = 10
_NOISE_GROWTH = 0.05
_NOVEL = 0.5  # the novelty above which a pair counts as untried


class Scores(NamedTuple):
    """What a plan says of a batch, each ``[B, A]``.

    :param penalties: what each try takes off a pair that the plan has no data on; None if there is no such pair
    :param growth: the most that playing a pair adds to the model's information, if that is known
    """

    q: np.ndarray
    penalties: np.ndarray | None = None
    growth: np.ndarray | None = None


class LinearPlan(Plan):
    """It never changes. Observations and values are arrays on the host, where the environment is."""

    exploring_budget = math.inf
    """The growth of information after which its bonus is out of date, and it is better played greedily."""
    is_costly: bool
    """Whether it is too large, or its episodes too long, to be made again after every untried pair."""

    def __init__(self, planner: Planner, parameters: Parameters) -> None:
        self.planner, self.parameters, self.setup = planner, parameters, planner.setup
        self._problem, rule, bounds = planner.problem, planner.rule, parameters.estimates.bounds
        self.floor = rule.q_floor(bounds) if planner.has_floor else None
        self.reward_span = bounds.high - bounds.low
        self._penalty = self._problem.horizon * self.reward_span
        self._counts_tries = rule.is_practical and self.setup.is_finite and self.setup.n_groups == 1
        self.task_weights = planner.grid(parameters) or self.setup.affine_weights
        depth = self._problem.horizon - parameters.steps[0]
        if (skipped := int(np.diff(parameters.steps).max(initial=0))) > max(SHALLOWEST_CUT, depth // 2):
            depth -= skipped
        self._cost = parameters.estimates.phi.n_blocks * depth / _BACKUPS_PER_STEP
        tries_suffice = parameters.estimates.psi is None or self._problem.task_size == 1  # one each, whatever the task
        self.is_costly = (self._cost > _CHEAP or self._problem.horizon > _SHORT) and tries_suffice
        self.is_noisy = any(parameters.radii)
        if self._counts_tries and self.is_noisy:
            self.exploring_budget = self.setup.settings.replan_threshold * (
                _GROWTH_EXPLORED + self._cost * self.is_costly
            )
        self.patience = SHALLOWEST_CUT if rule.is_practical else math.inf

    def spacing(self, n_steps: int, met_untried: bool) -> float:
        """With one feature per pair, ``log det Λ`` grows by 1 in almost every episode for a long time. An untried pair
        is news, and waits only until the steps have paid for a call. More samples of noise wait to be many."""
        if not self._counts_tries:
            return 0
        share = _NOISE_GROWTH if self.is_noisy and not met_untried and n_steps > FIRST_STEPS else 0.0
        return self.setup.settings.replan_threshold * max(
            self._cost * (_SEARCH_GAIN if self.is_costly else 1), share * n_steps
        )

    def terms(self, rows: np.ndarray, tasks: np.ndarray, step: int, explore: bool) -> QTerms:
        paired, group = self._problem.domain.tensor(tasks).unsqueeze(1), self.setup.group(step)
        return QTerms(self.setup, self.parameters.estimates, rows, self.setup.encoder(rows), paired, group, (explore,))

    def _by_step(self, batch: ObservationBatch, explore: bool) -> Iterator[tuple[np.ndarray, QTerms, int]]:
        for step in set(batch.steps.tolist()):
            chosen = batch.steps == step
            yield chosen, self.terms(batch.rows[chosen], batch.tasks[chosen], step, explore), step

    def _q(self, terms: QTerms, step: int) -> np.ndarray:
        return positive_part(self.planner.scores(self.parameters, terms, step).amax((2, 3)), self.floor).cpu().numpy()

    def _for_exploring(self, terms: QTerms) -> np.ndarray | None:
        """``[2, B, A]``: the penalties and the growth of :class:`Scores`."""

        def compute() -> np.ndarray:
            # log det(Λ + φφᵀ) − log det Λ ≤ ‖φ‖² in the Λ⁻¹ norm, and the plan's Λ is no larger than today's.
            width = terms.phi_uncertainty[0]
            width = width if terms.estimates.psi is None else th.maximum(width, terms.psi_uncertainty[0])
            novelty, growth = (term.cpu().numpy()[:, :, 0, 0] for term in (terms.novelty, width.square()))
            return np.stack([(novelty > _NOVEL) * self._penalty, growth])

        return terms.remember("for exploring", compute) if self._counts_tries and terms.modes[0] else None

    def _as_scores(self, q: np.ndarray, extras: np.ndarray, explore: bool) -> Scores:
        if not (self._counts_tries and explore):
            return Scores(q)
        return Scores(q, extras[0] if extras[0].any() else None, extras[1])

    @th.inference_mode()
    def scores(self, batch: ObservationBatch, explore: bool) -> Scores:
        all_three = np.zeros((3, len(batch.rows), self._problem.domain.n_actions))
        for chosen, terms, step in self._by_step(batch, explore):
            all_three[0, chosen] = self._q(terms, step)
            if (extras := self._for_exploring(terms)) is not None:
                all_three[1:, chosen] = extras
        return self._as_scores(all_three[0], all_three[1:], explore)

    def value_vectors(self, batch: ObservationBatch) -> np.ndarray:
        parts = [
            (np.flatnonzero(chosen), self.planner.value_vectors(self.parameters, terms, step).cpu().numpy())
            for chosen, terms, step in self._by_step(batch, False)
        ]
        order, vectors = map(np.concatenate, zip(*parts, strict=True))
        return vectors[order.argsort()]

    def policy_values(self, fit: Fit, starts: np.ndarray, is_constant: bool) -> th.Tensor:
        """The returns from ``starts`` of playing this plan for the task ``[1]``, as far as ``fit`` can tell.

        :param is_constant: whether every step plays the first step's policy
        """
        task, first, bounds = self._problem.domain.tensor([[1.0]]), self.parameters.steps[0], fit.estimates.bounds
        weights = None
        for step in reversed(range(first, self._problem.horizon)):
            terms = (
                fit.terms(starts, task, PESSIMISTIC) if step == first else fit.terms_after(step - 1, task, PESSIMISTIC)
            )
            own = QTerms(self.setup, self.parameters.estimates, terms.rows, terms.phi, task[None], 0, PESSIMISTIC)
            own.group = self.setup.group(own_step := 0 if is_constant else step)
            actions = masked(self.planner.scores(self.parameters, own, own_step).amax((2, 3)), terms.valid).argmax(1)
            q = fit.estimates.rewards.estimate(terms, step)[:, :, 0]
            if weights is not None:
                next_value = terms.dot_psi(weights)[:, :, 0] if self.setup.values_on_psi else terms.phi.dot(weights)
                q = q + self.planner.rule.discount * next_value
            q = q + terms.novelty[:, :, 0] * bounds.low * (n_left := self._problem.horizon - step)
            values = q.gather(1, actions.view(-1, 1, 1))[:, 0].clamp(n_left * bounds.low, n_left * bounds.high)
            weights = None if step == first else fit.backup(step - 1)(values)
        return values

    def state_dict(self) -> dict[str, Any]:
        return {**self.parameters.state_dict(), "horizon": self._problem.horizon}
