"""Lifelong-LSVI, as a planner of the linear engine."""

import torch as th

from sb3_lifelong.agent.results import Report
from sb3_lifelong.linear.fit import Fit
from sb3_lifelong.linear.planner import Parameters, ValueIteration
from sb3_lifelong.linear.terms import BOTH, QTerms
from sb3_lifelong.paper import lsvi
from sb3_lifelong.paper.equations import Radius, Sizes
from sb3_lifelong.values.stream import PlanningContext


class LSVIPlanner(ValueIteration):
    """A plan is for one mode, and has a column of weights for each task."""

    plans_one_task, has_floor = True, False

    def plan(self, fit: Fit, context: PlanningContext) -> tuple[Parameters, Report]:
        return self.plan_tasks(fit, self.setup.domain.tensor(context.tasks[-1:]), context.explores), Report(1)

    def plan_tasks(self, fit: Fit, tasks: th.Tensor, explores: bool) -> Parameters:
        # The practical rule measures noise on values with no bonus, which are planned alongside if there is any noise.
        modes = BOTH if explores and self.rule.measures_noise and not fit.is_noiseless() else (explores,)
        weights, radii, steps = fit.backward_pass(lsvi.solver(fit.in_modes(modes), tasks, self.rule.always_has_floor))
        return Parameters(fit.estimates, weights[..., : len(tasks)].contiguous(), radii, steps, tasks)

    def q_values(self, terms: QTerms, step: int, weights: th.Tensor, beta: Radius) -> th.Tensor:
        return lsvi.q_values(terms, step, weights, beta)

    def _columns(self, terms: QTerms) -> slice:
        return slice(None)

    def theory_radius(self, sizes: Sizes, needs_psi: bool) -> float:
        return lsvi.radius(sizes)
