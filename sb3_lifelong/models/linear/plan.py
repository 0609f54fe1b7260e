"""Scoring actions with a planner's parameters."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.equations import positive_part
from sb3_lifelong.models.base import Plan, Scores
from sb3_lifelong.models.linear.parameters import Parameters
from sb3_lifelong.models.linear.planner import Planner
from sb3_lifelong.models.linear.terms import QTerms
from sb3_lifelong.models.transitions import ObservationBatch

_NOVEL = 0.5  # the novelty above which a pair counts as untried


class LinearPlan(Plan):
    """Observations and values are arrays on the host, where the environment is."""

    def __init__(self, planner: Planner, parameters: Parameters) -> None:
        self.planner, self.parameters, self.setup = planner, parameters, planner.setup
        self._problem, rule, bounds = planner.problem, planner.rule, parameters.estimates.bounds
        self._floor = rule.q_floor(bounds) if planner.has_floor else None
        self._penalty = self._problem.horizon * (bounds.high - bounds.low)
        self._counts_tries = rule.is_practical and self._problem.domain.codec.is_discrete and self.setup.n_groups == 1

    def terms(self, rows: np.ndarray, tasks: np.ndarray, step: int, explore: bool) -> QTerms:
        paired, group = self._problem.domain.tensor(tasks).unsqueeze(1), self.setup.group(step)
        return QTerms(self.setup, self.parameters.estimates, rows, self.setup.encoder(rows), paired, group, (explore,))

    def _by_step(self, batch: ObservationBatch, explore: bool) -> Iterator[tuple[np.ndarray, QTerms, int]]:
        for step in set(batch.steps.tolist()):
            chosen = batch.steps == step
            yield chosen, self.terms(batch.rows[chosen], batch.tasks[chosen], step, explore), step

    def _q(self, terms: QTerms, step: int) -> np.ndarray:
        return positive_part(self.planner.scores(self.parameters, terms, step).amax((2, 3)), self._floor).cpu().numpy()

    def _penalties(self, terms: QTerms) -> np.ndarray | None:
        if not self._counts_tries or not terms.modes[0]:
            return None
        return terms.remember("penalties", lambda: (terms.novelty.cpu().numpy()[:, :, 0, 0] > _NOVEL) * self._penalty)

    @th.inference_mode()
    def scores(self, batch: ObservationBatch, explore: bool) -> Scores:
        q, penalties = np.zeros((2, len(batch.rows), self._problem.domain.n_actions))
        for chosen, terms, step in self._by_step(batch, explore):
            q[chosen] = self._q(terms, step)
            if (some := self._penalties(terms)) is not None:
                penalties[chosen] = some
        return Scores(q, penalties if penalties.any() else None)

    def value_vectors(self, batch: ObservationBatch) -> np.ndarray:
        parts = [
            (np.flatnonzero(chosen), self.planner.value_vectors(self.parameters, terms, step).cpu().numpy())
            for chosen, terms, step in self._by_step(batch, False)
        ]
        order, vectors = map(np.concatenate, zip(*parts, strict=True))
        return vectors[order.argsort()]

    def state_dict(self) -> dict[str, Any]:
        return self.parameters.state_dict()
