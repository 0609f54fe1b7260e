"""Lifelong-LSVI with computation sharing (Algorithm 5): one regression on ``ψ`` for all tasks."""

import torch as th

from sb3_lifelong.core.agent import Report
from sb3_lifelong.core.model import PlanningContext
from sb3_lifelong.linear import equations
from sb3_lifelong.linear.backward import Parameters, ValueIteration
from sb3_lifelong.linear.equations import Radius, Sizes
from sb3_lifelong.linear.fit import Fit
from sb3_lifelong.linear.rule import Step
from sb3_lifelong.linear.terms import BOTH, QTerms


class SharedPlanner(ValueIteration):
    name = "SharedLSVI"
    values_on_psi = True

    def plan(self, fit: Fit, context: PlanningContext) -> tuple[Parameters, Report]:
        def solve(step: int, following: Step | None) -> Step:
            """Eq. 81, in which each transition is valued under its own task."""
            return self.regress(fit, step, self.next_values(fit, step, following, None, BOTH), BOTH)

        assert fit.own_tasks is not None
        n_tasks = len({row.tobytes() for row in fit.own_tasks.cpu().numpy()})
        solved = fit.backward_pass(solve)
        return Parameters(fit.estimates, *solved, fit.own_tasks[:0, 0]), Report(max(1, n_tasks))

    def q_values(self, terms: QTerms, reward: th.Tensor, weights: th.Tensor, beta: Radius) -> th.Tensor:
        """Eq. 80."""
        return equations.lsvi_q(reward, terms.dot_psi(weights), terms.value_bonus[0], beta)

    def theory_radius(self, sizes: Sizes, needs_psi: bool) -> float:
        return equations.joint_radius(sizes)
