"""Lifelong-LSVI with computation sharing, as a planner of the linear engine."""

import torch as th

from sb3_lifelong.agent.results import Report
from sb3_lifelong.linear.fit import Fit
from sb3_lifelong.linear.planner import Parameters, ValueIteration
from sb3_lifelong.linear.terms import BOTH, QTerms
from sb3_lifelong.paper import shared
from sb3_lifelong.paper.equations import Radius, Sizes
from sb3_lifelong.values.stream import PlanningContext


class SharedPlanner(ValueIteration):
    values_on_psi = True

    def plan(self, fit: Fit, context: PlanningContext) -> tuple[Parameters, Report]:
        assert fit.own_tasks is not None
        n_tasks = len({row.tobytes() for row in fit.own_tasks.cpu().numpy()})
        solved = fit.backward_pass(shared.solver(fit.in_modes(BOTH)))
        return Parameters(fit.estimates, *solved, fit.own_tasks[:0, 0]), Report(max(1, n_tasks))

    def q_values(self, terms: QTerms, step: int, weights: th.Tensor, beta: Radius) -> th.Tensor:
        return shared.q_values(terms, step, weights, beta)

    def theory_radius(self, sizes: Sizes, needs_psi: bool) -> float:
        return shared.radius(sizes)
