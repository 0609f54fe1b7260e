"""Least-squares value iteration: what the paper's algorithms share."""

from abc import abstractmethod

import numpy as np
import torch as th

from sb3_lifelong import equations
from sb3_lifelong.equations import Radius
from sb3_lifelong.models.linear.fit import Fit
from sb3_lifelong.models.linear.parameters import Parameters
from sb3_lifelong.models.linear.planner import Planner
from sb3_lifelong.models.linear.terms import QTerms
from sb3_lifelong.planners.backward import Step


class ValueIteration(Planner):
    """Unless a subclass says otherwise, a plan's weights have two columns: the optimistic, and the pessimistic."""

    @abstractmethod
    def q_values(self, terms: QTerms, reward: th.Tensor, weights: th.Tensor, beta: Radius) -> th.Tensor:
        """The algorithm's ``Q``, ``[B, A, M, T]``, before its floor."""

    def _q(
        self, terms: QTerms, step: int, weights: th.Tensor, beta: Radius, n_untried: Radius | None = None
    ) -> th.Tensor:
        """The algorithm's ``Q``, and what the rule adds for untried actions."""
        rewards, untried = terms.estimates.rewards, terms.value_bonus[1]
        q = self.q_values(terms, rewards.optimistic(terms, step), weights, beta)
        if untried is None:
            return q
        n_untried = self.rule.untried_steps(step, rewards.is_vector) if n_untried is None else n_untried
        return equations.with_bonus(q, untried, n_untried)

    def next_values(
        self, fit: Fit, step: int, following: Step | None, tasks: th.Tensor | None, modes: tuple[bool, ...]
    ) -> th.Tensor:
        """Eq. 3 at the states that ``step`` led to, discounted: ``[N, M * T]``. After the last step, 0.

        :param tasks: ``[T, t]``; None takes each state's own task
        """
        if following is None:
            n_columns = len(modes) * (1 if tasks is None else len(tasks))
            return self.problem.domain.tensor(np.zeros((len(fit.backup(step).point_ids), n_columns)))
        terms = fit.terms_after(step, tasks, modes)
        q = self._q(terms, step + 1, following.weights, following.radius)
        floor, cap = (
            (None, None) if fit.is_exact else self.rule.value_range(step + 1, fit.estimates.bounds, self.has_floor)
        )
        return equations.state_values(q, floor, cap, terms.valid).flatten(1).mul_(self.rule.discount)

    @staticmethod
    def regress(fit: Fit, step: int, values: th.Tensor, modes: tuple[bool, ...]) -> Step:
        """Eq. 6 for each column of ``values``, and the ``β`` that goes with it."""
        theta, last_mode = fit.backup(step)(values), slice(-values.shape[1] // len(modes), None)
        radius = fit.radius(step, lambda: (values[:, last_mode], theta[..., last_mode])) if modes[0] else 0.0
        return Step(theta, radius, lambda: values[:, last_mode])

    def _columns(self, terms: QTerms) -> slice:
        """Those of a plan's weights that are for the one mode of ``terms``."""
        return slice(0, 1) if terms.modes[0] else slice(1, 2)

    def scores(self, plan: Parameters, terms: QTerms, step: int) -> th.Tensor:
        index = plan.index(step)
        return self._q(terms, plan.steps[index], plan.weights[index, :, :, self._columns(terms)], plan.radii[index])

    def all_scores(self, plan: Parameters, terms: QTerms) -> th.Tensor | None:
        """The steps take the place of the modes."""
        untried = [self.rule.untried_steps(step, True) for step in plan.steps]
        radii, n_untried = self.problem.domain.tensor([plan.radii, untried]).unsqueeze(2)
        weights = plan.weights[..., self._columns(terms)].squeeze(3).permute(1, 2, 0)
        return self._q(terms, 0, weights, radii, n_untried).permute(2, 0, 1, 3).unsqueeze(3)
