"""Scoring and choosing actions with a planner's parameters."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch as th

from sb3_lifelong.agent.plan import Plan
from sb3_lifelong.agent.transitions import ObservationBatch
from sb3_lifelong.linear.export import Best, values_module
from sb3_lifelong.linear.fit import Fit
from sb3_lifelong.linear.planner import Parameters, Planner
from sb3_lifelong.linear.terms import PESSIMISTIC, QTerms
from sb3_lifelong.paper.equations import masked, positive_part
from sb3_lifelong.values.actions import ValueActor, best_actions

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

    def __init__(self, planner: Planner, parameters: Parameters) -> None:
        self.planner, self.parameters, self.setup = planner, parameters, planner.setup
        bounds = parameters.estimates.bounds
        self.floor = planner.rule.q_floor(bounds) if planner.has_floor else None
        self.reward_span = bounds.high - bounds.low
        self.is_noisy = any(parameters.radii)
        self.task_weights = planner.grid(parameters) or self.setup.affine_weights
        self._penalty, self._counts_tries = self.setup.horizon * self.reward_span, self.setup.counts_tries

    @property
    def network(self) -> th.nn.Module | None:
        return self.setup.encoder.module

    def terms(self, rows: np.ndarray, tasks: np.ndarray, step: int, explore: bool) -> QTerms:
        paired, group = self.setup.domain.tensor(tasks).unsqueeze(1), self.setup.group(step)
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
            width = th.maximum(terms.phi_uncertainty.width, terms.reward_uncertainty.width)
            novelty, growth = (term.cpu().numpy()[:, :, 0, 0] for term in (terms.novelty, width.square()))
            return np.stack([(novelty > _NOVEL) * self._penalty, growth])

        return terms.remember("for exploring", compute) if self._counts_tries and terms.modes[0] else None

    def _as_scores(self, q: np.ndarray, extras: np.ndarray, explore: bool) -> Scores:
        if not (self._counts_tries and explore):
            return Scores(q)
        return Scores(q, extras[0] if extras[0].any() else None, extras[1])

    @th.inference_mode()
    def scores(self, batch: ObservationBatch, explore: bool) -> Scores:
        all_three = np.zeros((3, len(batch.rows), self.setup.domain.n_actions))
        for chosen, terms, step in self._by_step(batch, explore):
            all_three[0, chosen] = self._q(terms, step)
            if (extras := self._for_exploring(terms)) is not None:
                all_three[1:, chosen] = extras
        return self._as_scores(all_three[0], all_three[1:], explore)

    def choose(self, batch: ObservationBatch) -> np.ndarray:
        return best_actions(self.scores(batch, False).q, batch.masks)

    def export(self) -> th.nn.Module:
        return Best(values_module(self))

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
        task, first, bounds = self.setup.domain.tensor([[1.0]]), self.parameters.steps[0], fit.estimates.bounds
        weights = None
        for step in reversed(range(first, self.setup.horizon)):
            terms = (
                fit.terms(starts, task, PESSIMISTIC) if step == first else fit.terms_after(step - 1, task, PESSIMISTIC)
            )
            own = QTerms(self.setup, self.parameters.estimates, terms.rows, terms.phi, task[None], 0, PESSIMISTIC)
            own.group = self.setup.group(own_step := 0 if is_constant else step)
            actions = masked(self.planner.scores(self.parameters, own, own_step).amax((2, 3)), terms.valid).argmax(1)
            q = terms.mean_reward(step)[:, :, 0]
            if weights is not None:
                next_value = terms.dot_psi(weights)[:, :, 0] if self.setup.values_on_psi else terms.phi.dot(weights)
                q = q + self.planner.rule.discount * next_value
            q = q + terms.novelty[:, :, 0] * bounds.low * (n_left := self.setup.horizon - step)
            values = q.gather(1, actions.view(-1, 1, 1))[:, 0].clamp(n_left * bounds.low, n_left * bounds.high)
            weights = None if step == first else fit.backup(step - 1)(values)
        return values

    def state_dict(self) -> dict[str, Any]:
        encoder = self.setup.encoder
        return {
            **self.parameters.state_dict(),
            "horizon": self.setup.horizon,
            "encoder": encoder.state_dict() if encoder.is_refitted else None,
        }


class LinearActor(ValueActor):
    """The paper's: it plays the action with the highest ``Q``."""

    plan: LinearPlan
    longest_wait = math.inf

    def q_values(self, batch: ObservationBatch, explore: bool) -> np.ndarray:
        return self.plan.scores(batch, explore).q

    def act(self, batch: ObservationBatch, others: Iterable[Any] = ()) -> np.ndarray:
        """:param others: the actors of other environments, if each has its own"""
        return self.choose(batch, True)
