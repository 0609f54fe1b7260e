"""UCBlvd: plan the anchor tasks, and distil them into one ``Q`` for all tasks.

This is Algorithm 2. With scalar rewards it is Algorithm 3, and with a general ``ψ`` Algorithm 4.
"""

import math
import time
from dataclasses import replace

import numpy as np
import torch as th

from sb3_lifelong import equations
from sb3_lifelong.equations import Radius, Sizes
from sb3_lifelong.features.interpolation import TaskWeights
from sb3_lifelong.features.joint import GeneralMap
from sb3_lifelong.models.base import PlanningContext, Report
from sb3_lifelong.models.linear.distiller import Distiller
from sb3_lifelong.models.linear.fit import Fit
from sb3_lifelong.models.linear.parameters import Parameters
from sb3_lifelong.models.linear.plan import LinearPlan
from sb3_lifelong.models.linear.setup import LinearSetup
from sb3_lifelong.models.linear.terms import BOTH, PESSIMISTIC, QTerms
from sb3_lifelong.planners.backward import Step, backward_pass
from sb3_lifelong.planners.completeness import AnchorGrids, Anchors, Gap
from sb3_lifelong.planners.lsvi import LSVIPlanner
from sb3_lifelong.planners.value_iteration import ValueIteration

_N_CHECKED_TASKS, _N_TASKS_TO_REFINE_ON = 8, 32
_FIRST_CHECK = 8  # episodes
CHECK_GROWTH = 1.25  # of the episodes, between checks that may refine the anchors; between others it is 2


class UCBlvdPlanner(ValueIteration):
    name = "UCBlvd"

    def __init__(self, setup: LinearSetup) -> None:
        super().__init__(setup)
        self.grids = AnchorGrids(setup)

    def q_values(self, terms: QTerms, reward: th.Tensor, weights: th.Tensor, beta: Radius) -> th.Tensor:
        """Eq. 10, where ``weights`` is ``ξ̂``."""
        next_value = self.grids.of(weights).psi.dot(terms.rows, terms.phi, terms.tasks, weights)
        return equations.ucblvd_q(
            reward, next_value, terms.value_bonus[0], beta, self.rule.span(self.problem.span_bound)
        )

    def distil(self, fit: Fit, anchors: Anchors, starts: np.ndarray) -> tuple[Parameters, Report]:
        """The paper's planning call."""
        distiller = Distiller(fit, starts, anchors.tasks, anchors.psi)

        def solve(step: int, following: Step | None) -> Step:
            values = self.next_values(fit, step, following, anchors.tasks, BOTH)  # Eq. 3: V_{h+1}(s', w⁽ʲ⁾), by Eq. 10
            theta = self.regress(fit, step, values, BOTH)  # Eq. 6: θ̃_h(w⁽ʲ⁾) for each anchor, and β
            return theta._replace(weights=distiller(step, theta.weights, theta.radius))  # Eq. 11: ξ̂_h

        plan = Parameters(fit.estimates, *backward_pass(fit, solve), anchors.tasks)
        if not distiller.converged:
            self.problem.reporter.warn(
                "solver",
                f"The distillation QCQP did not converge (residual {distiller.residual:.3g}). The plan is feasible, "
                "but may not be optimal; planning/converged marks such calls. A larger ridge= conditions it better.",
            )
        return plan, Report(len(anchors.tasks), distiller.residual, distiller.converged, anchors=len(anchors.tasks))

    def plan(self, fit: Fit, context: PlanningContext) -> tuple[Parameters, Report]:
        """Distil on the last plan's anchors. Now and then, check completeness, and refine them until it holds."""
        last = context.previous
        anchors = self.grids.of(last.parameters.weights) if isinstance(last, LinearPlan) else self.grids.coarsest
        plan, report = self.distil(fit, anchors, context.starts)
        if (tasks := self._tasks_to_check(context)) is None:
            return plan, report
        started, direct = time.perf_counter(), LSVIPlanner(self.setup)
        terms = fit.terms(context.starts, tasks, PESSIMISTIC)
        truth = equations.masked(direct.scores(direct.plan_tasks(fit, tasks, False), terms, 0), terms.valid).amax(1)
        check_seconds = time.perf_counter() - started
        while True:
            errors = equations.masked(self.scores(plan, terms, 0), terms.valid).amax(1) - truth
            gap = Gap(float(errors.abs().mean(0).max()), float(truth.abs().max()))
            if not gap.matters(fit) or (finer := self.grids.finer(anchors)) is None:
                break
            anchors, (plan, report) = finer, self.distil(fit, finer, context.starts)
        if gap.matters(fit):
            more = (
                "raise anchor_budget="
                if self.grids.can_refine
                else "add anchors with task_features=GridInterpolation(...)"
            )
            self.problem.reporter.warn(
                "completeness",
                f"UCBlvd's completeness assumption fails here, with {len(anchors.tasks)} anchors: its value for a "
                f"recent task is {gap.size:.3g} away from a direct plan's (values reach {gap.scale:.3g}), so its "
                f"regret will grow linearly. Use UCBlvdGPI, which plans as rarely, or {more}.",
            )
        return plan, replace(report, completeness_gap=gap.size, check_seconds=check_seconds)

    def _tasks_to_check(self, context: PlanningContext) -> th.Tensor | None:
        """Recent ones, at the first call after each power of two episodes; or more often, if that may refine."""
        problem, recent = self.problem, context.tasks[-_N_TASKS_TO_REFINE_ON:]
        if context.n_logged:  # a log tells nothing of the tasks to come
            rng, anchors = np.random.default_rng(context.seed), problem.basis.anchors.cpu().numpy()
            return problem.domain.tensor(problem.region.around(anchors, _N_TASKS_TO_REFINE_ON, rng))
        may_refine = any(map(self.learns_from, recent))
        now, before = (
            int(math.log(max(n, 1), CHECK_GROWTH if may_refine else 2) + 1e-9)
            for n in (context.episode, context.last_episode)
        )
        if context.episode < _FIRST_CHECK or now == before:
            return None
        return problem.domain.tensor(recent if may_refine else recent[-_N_CHECKED_TASKS:])

    def grid(self, plan: Parameters) -> TaskWeights | None:
        return self.grids.of(plan.weights).grid

    def learns_from(self, task: np.ndarray) -> bool:
        """A task between the vertices may show that the grid is too coarse."""
        return self.grids.can_refine and int(np.count_nonzero(abs(task @ self.grids.to_vertices) > 1e-9)) > 1

    def check_tasks(self, tasks: np.ndarray) -> None:
        self.problem.check_span(tasks, with_bound=not self.rule.is_practical)

    def theory_radius(self, sizes: Sizes, needs_psi: bool) -> float:
        if needs_psi:
            return equations.joint_radius(sizes)
        is_general = isinstance(self.setup.psi, GeneralMap)
        return equations.modified_ucblvd_radius(sizes) if is_general else equations.ucblvd_radius(sizes)
