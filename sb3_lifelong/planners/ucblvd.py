"""UCBlvd: plan the anchor tasks, and distil them into one ``Q`` for all tasks.

This is Algorithm 2. With scalar rewards it is Algorithm 3, and with a general ``ψ`` Algorithm 4.
"""

import time
from dataclasses import replace

import numpy as np
import torch as th

from sb3_lifelong import equations
from sb3_lifelong.equations import Radius, Sizes
from sb3_lifelong.features.joint import GeneralMap
from sb3_lifelong.models.base import PlanningContext, Report
from sb3_lifelong.models.linear.distiller import Distiller
from sb3_lifelong.models.linear.fit import Fit
from sb3_lifelong.models.linear.parameters import Parameters
from sb3_lifelong.models.linear.terms import BOTH, PESSIMISTIC, QTerms
from sb3_lifelong.planners.backward import Step, backward_pass
from sb3_lifelong.planners.lsvi import LSVIPlanner
from sb3_lifelong.planners.value_iteration import ValueIteration

_N_CHECKED_TASKS = 8
_FIRST_CHECK = 8  # episodes
_GAP_THAT_MATTERS = 0.02  # of the largest value


class UCBlvdPlanner(ValueIteration):
    name = "UCBlvd"

    def q_values(self, terms: QTerms, reward: th.Tensor, weights: th.Tensor, beta: Radius) -> th.Tensor:
        """Eq. 10, where ``weights`` is ``ξ̂``."""
        return equations.ucblvd_q(
            reward, terms.dot_psi(weights), terms.value_bonus[0], beta, self.rule.span(self.problem.span_bound)
        )

    def plan(self, fit: Fit, context: PlanningContext) -> tuple[Parameters, Report]:
        anchors, distiller = self.problem.basis.anchors, Distiller(fit, context.starts)

        def solve(step: int, following: Step | None) -> Step:
            values = self.next_values(fit, step, following, anchors, BOTH)  # Eq. 3: V_{h+1}(s', w⁽ʲ⁾), by Eq. 10
            theta, beta = self.regress(fit, step, values, BOTH)  # Eq. 6: θ̃_h(w⁽ʲ⁾) for each anchor
            return Step(distiller(step, theta, beta), beta)  # Eq. 11: ξ̂_h

        plan = Parameters(fit.estimates, *backward_pass(fit, solve), anchors)
        if not distiller.converged:
            self.problem.reporter.warn(
                "solver",
                f"The distillation QCQP did not converge (residual {distiller.residual:.3g}). The plan is feasible, "
                "but may not be optimal; planning/converged marks such calls. A larger ridge= conditions it better.",
            )
        report = Report(len(anchors), distiller.residual, distiller.converged)
        # The first call after each power of two, so that both plans rest on the same data.
        if context.episode >= _FIRST_CHECK and context.episode.bit_length() > context.last_episode.bit_length():
            started = time.perf_counter()
            gap = self._completeness_gap(fit, plan, context)
            report = replace(report, completeness_gap=gap, check_seconds=time.perf_counter() - started)
        return plan, report

    def _completeness_gap(self, fit: Fit, plan: Parameters, context: PlanningContext) -> float:
        """How far the distilled value of a recent task is from that of a direct plan, both with no bonus."""
        tasks, direct = self.problem.domain.tensor(context.tasks[-_N_CHECKED_TASKS:]), LSVIPlanner(self.setup)
        terms = fit.terms(context.starts, tasks, PESSIMISTIC)
        distilled_values = self.scores(plan, terms, 0).amax(1)
        direct_values = direct.scores(direct.plan_tasks(fit, tasks, False), terms, 0).amax(1)
        gap, scale = float((distilled_values - direct_values).abs().mean(0).max()), float(direct_values.abs().max())
        if gap > _GAP_THAT_MATTERS * max(scale, fit.estimates.bounds.typical):
            self.problem.reporter.warn(
                "completeness",
                f"UCBlvd's completeness assumption fails here: its value for a recent task is {gap:.3g} away from a "
                f"direct plan's (values reach {scale:.3g}), so its regret will grow linearly. Use UCBlvdGPI, which "
                "plans as rarely, or add anchors with task_features=GridInterpolation(...).",
            )
        return gap

    def check_tasks(self, tasks: np.ndarray) -> None:
        self.problem.check_span(tasks, with_bound=not self.rule.is_practical)

    def theory_radius(self, sizes: Sizes, needs_psi: bool) -> float:
        if needs_psi:
            return equations.joint_radius(sizes)
        is_general = isinstance(self.setup.psi, GeneralMap)
        return equations.modified_ucblvd_radius(sizes) if is_general else equations.ucblvd_radius(sizes)
