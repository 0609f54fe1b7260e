"""UCBlvd's planner: the paper's distillation, a check of its completeness assumption, and finer grids of anchors."""

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np
import torch as th

from sb3_lifelong.agent.results import Report
from sb3_lifelong.features.interpolation import TaskWeights
from sb3_lifelong.features.joint import GeneralMap, ProductMap
from sb3_lifelong.features.task_space import independent_rows
from sb3_lifelong.linear.completeness import AnchorGrids, Anchors, Gap
from sb3_lifelong.linear.fit import Fit
from sb3_lifelong.linear.lsvi import LSVIPlanner
from sb3_lifelong.linear.plan import LinearPlan
from sb3_lifelong.linear.planner import Parameters, ValueIteration
from sb3_lifelong.linear.setup import LinearSetup
from sb3_lifelong.linear.terms import BOTH, PESSIMISTIC, QTerms
from sb3_lifelong.paper import equations, ucblvd
from sb3_lifelong.paper.distillation.designs import Design, JointDesign, ProductDesign
from sb3_lifelong.paper.equations import Radius, Sizes
from sb3_lifelong.values.stream import PlanningContext

_N_CHECKED_TASKS, _N_TASKS_TO_REFINE_ON = 8, 32
_FIRST_CHECK = 8  # episodes
CHECK_GROWTH = 1.25  # of the episodes, between checks that may refine the anchors; between others it is 2


class UCBlvdPlanner(ValueIteration):
    def __init__(self, setup: LinearSetup) -> None:
        super().__init__(setup)
        self.grids, self._span_bound = AnchorGrids(setup), setup.settings.span_bound or 1.0

    def q_values(self, terms: QTerms, step: int, weights: th.Tensor, beta: Radius) -> th.Tensor:
        return ucblvd.q_values(terms, step, weights, beta, self.rule.span(self._span_bound))

    @property
    def bonus_factor(self) -> float:
        return 2 * self.rule.span(self._span_bound)

    def distill_anchors(self, fit: Fit, anchors: Anchors, starts: np.ndarray) -> tuple[Parameters, Report]:
        """The paper's planning call."""
        rho = anchors.independent_rho
        norm_bound = fit.rule.norm_bound(anchors.psi.dimension, fit.estimates.bounds)
        design = partial(_design, fit, starts, anchors)
        distiller = ucblvd.Distillation(len(anchors.tasks), rho, design, norm_bound, self.setup.settings.solver)
        span = self.rule.span(self._span_bound)
        solved = fit.backward_pass(ucblvd.solver(fit.in_modes(BOTH), anchors.tasks, span, distiller))
        plan = Parameters(fit.estimates, *solved, anchors.tasks)
        if not distiller.converged:
            self.setup.reporter.warn(
                "solver",
                f"The distillation QCQP did not converge (residual {distiller.residual:.3g}). The plan is feasible, "
                "but may not be optimal; planning/converged marks such calls. A larger ridge= conditions it better.",
            )
        return plan, Report(len(anchors.tasks), distiller.residual, distiller.converged, anchors=len(anchors.tasks))

    def plan(self, fit: Fit, context: PlanningContext) -> tuple[Parameters, Report]:
        """Distill on the last plan's anchors. Now and then, check completeness, and refine them until it holds."""
        last = context.previous
        anchors = self.grids.of(last.parameters.weights) if isinstance(last, LinearPlan) else self.grids.coarsest
        plan, report = self.distill_anchors(fit, anchors, context.starts)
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
            anchors, (plan, report) = finer, self.distill_anchors(fit, finer, context.starts)
        if gap.matters(fit):
            more = (
                "raise anchor_budget="
                if self.grids.can_refine
                else "add anchors with task_features=GridInterpolation(...)"
            )
            self.setup.reporter.warn(
                "completeness",
                f"UCBlvd's completeness assumption fails here, with {len(anchors.tasks)} anchors: its value for a "
                f"recent task is {gap.size:.3g} away from a direct plan's (values reach {gap.scale:.3g}), so its "
                f"regret will grow linearly. Use UCBlvdGPI, which plans as rarely, or {more}.",
            )
        return plan, replace(report, completeness_gap=gap.size, check_seconds=check_seconds)

    def _tasks_to_check(self, context: PlanningContext) -> th.Tensor | None:
        """Recent ones, at the first call after each power of two episodes; or more often, if that may refine."""
        setup, recent = self.setup, context.tasks[-_N_TASKS_TO_REFINE_ON:]
        if context.n_logged:  # a log tells nothing of the tasks to come
            rng, anchors = np.random.default_rng(context.seed), setup.task_space.anchors.cpu().numpy()
            return setup.domain.tensor(setup.task_space.region.around(anchors, _N_TASKS_TO_REFINE_ON, rng))
        may_refine = any(map(self.learns_from, recent))
        now, before = (
            int(math.log(max(n, 1), CHECK_GROWTH if may_refine else 2) + 1e-9)
            for n in (context.episode, context.last_episode)
        )
        if context.episode < _FIRST_CHECK or now == before:
            return None
        return setup.domain.tensor(recent if may_refine else recent[-_N_CHECKED_TASKS:])

    def grid(self, plan: Parameters) -> TaskWeights | None:
        return self.grids.of(plan.weights).grid

    def learns_from(self, task: np.ndarray) -> bool:
        """A task between the vertices may show that the grid is too coarse."""
        return self.grids.can_refine and int(np.count_nonzero(abs(task @ self.grids.to_vertices) > 1e-9)) > 1

    def check_tasks(self, tasks: np.ndarray) -> None:
        self.setup.task_space.check_span(tasks, self.setup.reporter, self.rule.trusted_span(self._span_bound))

    def theory_radius(self, sizes: Sizes, needs_psi: bool) -> float:
        if needs_psi:
            return ucblvd.radius_with_unknown_rewards(sizes)
        is_general = isinstance(self.setup.psi, GeneralMap)
        return ucblvd.radius_with_general_psi(sizes) if is_general else ucblvd.radius(sizes)


_MOST_LISTED_STATES = 4096


def _design(fit: Fit, starts: np.ndarray, anchors: Anchors) -> Design:
    """A maximal independent set of ``φ``, or for each anchor of ``[φ; ψ]``, among the states known."""
    setup, psi, n_blocks = fit.setup, anchors.psi, fit.estimates.phi.n_blocks
    if (rows := setup.domain.codec.every_row(_MOST_LISTED_STATES)) is None:
        rows = np.concatenate([fit.rows, starts])
    phi, n_problems = setup.encoder(rows), len(BOTH) * (n_blocks if isinstance(psi, ProductMap) else 1)
    setup.settings.require_memory(4 * n_problems * psi.block_size**2, "The distillation")
    if isinstance(psi, ProductMap):
        pool = phi.x.flatten(0, -2)
        return ProductDesign(pool[independent_rows(pool) or [0]], psi.rho(anchors.tasks))
    d, n_pairs = n_blocks * setup.encoder.block_size, len(rows) * setup.domain.n_actions
    size = d + psi.dimension
    setup.settings.require_memory(len(anchors.tasks) * size * (n_pairs + 8 * size), "The design")
    pool, sets = phi.within(n_blocks).dense(n_blocks).flatten(0, 1), []
    for anchor in anchors.tasks:
        joined = th.cat([pool, psi.values(rows, anchor[None, None]).flatten(0, 2)], 1)
        sets.append(joined[independent_rows(joined) or [0]])
    padded = th.nn.utils.rnn.pad_sequence(sets, batch_first=True)
    return JointDesign(padded[..., :d], padded[..., d:])
