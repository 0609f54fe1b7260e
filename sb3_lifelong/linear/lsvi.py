"""Lifelong-LSVI (Algorithm 1): plan the task at hand from all past transitions."""

import torch as th

from sb3_lifelong.core.agent import Report
from sb3_lifelong.core.model import PlanningContext
from sb3_lifelong.linear import equations
from sb3_lifelong.linear.backward import Parameters, ValueIteration
from sb3_lifelong.linear.equations import Radius, Sizes
from sb3_lifelong.linear.fit import Fit
from sb3_lifelong.linear.rule import Step
from sb3_lifelong.linear.terms import BOTH, QTerms


class LSVIPlanner(ValueIteration):
    """A plan is for one mode, and has a column of weights for each task."""

    name = "LifelongLSVI"
    plans_one_task, has_floor = True, False

    def plan(self, fit: Fit, context: PlanningContext) -> tuple[Parameters, Report]:
        return self.plan_tasks(fit, self.setup.domain.tensor(context.tasks[-1:]), context.explores), Report(1)

    def plan_tasks(self, fit: Fit, tasks: th.Tensor, explores: bool) -> Parameters:
        # The practical rule measures noise on values with no bonus, which are planned alongside if there is any noise.
        modes = BOTH if explores and self.rule.measures_noise and not fit.is_noiseless() else (explores,)

        def solve(step: int, following: Step | None) -> Step:
            return self.regress(fit, step, self.next_values(fit, step, following, tasks, modes), modes)

        weights, radii, steps = fit.backward_pass(solve)
        return Parameters(fit.estimates, weights[..., : len(tasks)].contiguous(), radii, steps, tasks)

    def q_values(self, terms: QTerms, reward: th.Tensor, weights: th.Tensor, beta: Radius) -> th.Tensor:
        next_value = terms.phi.dot(weights)
        n_modes = len(beta) if isinstance(beta, th.Tensor) else len(terms.modes)
        by_mode = next_value.view(*next_value.shape[:2], n_modes, weights.shape[2] // n_modes)
        return equations.lsvi_q(reward, by_mode, terms.value_bonus[0], beta)

    def _columns(self, terms: QTerms) -> slice:
        return slice(None)

    def theory_radius(self, sizes: Sizes, needs_psi: bool) -> float:
        return equations.lsvi_radius(sizes)
