"""UCBlvd: plan the anchor tasks, and distill them into one ``Q`` for all tasks.

This is Algorithm 2. With scalar rewards it is Algorithm 3, and with a general ``ψ`` Algorithm 4.
"""

import math
import time
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch as th

from sb3_lifelong.core.agent import Report
from sb3_lifelong.core.model import PlanningContext
from sb3_lifelong.core.task_space import RANK_TOLERANCE, independent_rows
from sb3_lifelong.distillation.designs import Design, JointDesign, ProductDesign
from sb3_lifelong.distillation.qcqp import QCQP
from sb3_lifelong.distillation.solve import distill
from sb3_lifelong.features.interpolation import TaskWeights
from sb3_lifelong.features.joint import GeneralMap, ProductMap
from sb3_lifelong.linear import equations
from sb3_lifelong.linear.backward import Parameters, ValueIteration
from sb3_lifelong.linear.completeness import AnchorGrids, Anchors, Gap
from sb3_lifelong.linear.equations import Radius, Sizes
from sb3_lifelong.linear.fit import Fit
from sb3_lifelong.linear.lsvi import LSVIPlanner
from sb3_lifelong.linear.plan import LinearPlan
from sb3_lifelong.linear.rule import Step
from sb3_lifelong.linear.setup import LinearSetup
from sb3_lifelong.linear.terms import BOTH, PESSIMISTIC, QTerms

_N_CHECKED_TASKS, _N_TASKS_TO_REFINE_ON = 8, 32
_FIRST_CHECK = 8  # episodes
CHECK_GROWTH = 1.25  # of the episodes, between checks that may refine the anchors; between others it is 2


class UCBlvdPlanner(ValueIteration):
    name = "UCBlvd"

    def __init__(self, setup: LinearSetup) -> None:
        super().__init__(setup)
        self.grids, self._span_bound = AnchorGrids(setup), setup.settings.span_bound or 1.0

    def q_values(self, terms: QTerms, reward: th.Tensor, weights: th.Tensor, beta: Radius) -> th.Tensor:
        """Eq. 10, where ``weights`` is ``ξ̂``."""
        next_value = self.grids.of(weights).psi.dot(terms.rows, terms.phi, terms.tasks, weights)
        return equations.ucblvd_q(reward, next_value, terms.value_bonus[0], beta, self.rule.span(self._span_bound))

    @property
    def bonus_factor(self) -> float:
        return 2 * self.rule.span(self._span_bound)

    def distill_anchors(self, fit: Fit, anchors: Anchors, starts: np.ndarray) -> tuple[Parameters, Report]:
        """The paper's planning call."""
        distiller = Distiller(fit, starts, anchors.tasks, anchors.psi)

        def solve(step: int, following: Step | None) -> Step:
            values = self.next_values(fit, step, following, anchors.tasks, BOTH)  # Eq. 3: V_{h+1}(s', w⁽ʲ⁾), by Eq. 10
            theta = self.regress(fit, step, values, BOTH)  # Eq. 6: θ̃_h(w⁽ʲ⁾) for each anchor, and β
            return theta._replace(weights=distiller(step, theta.weights, theta.radius))  # Eq. 11: ξ̂_h

        solved = fit.backward_pass(solve)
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
            return equations.joint_radius(sizes)
        is_general = isinstance(self.setup.psi, GeneralMap)
        return equations.modified_ucblvd_radius(sizes) if is_general else equations.ucblvd_radius(sizes)


_MOST_LISTED_STATES = 4096


class Distiller:
    """Turns a step's ``θ̃`` for every mode and anchor into each mode's ``ξ``, and keeps the worst residual."""

    def __init__(self, fit: Fit, starts: np.ndarray, anchors: th.Tensor, psi: ProductMap | GeneralMap) -> None:
        self._fit, self._setup, self._starts = fit, fit.setup, starts
        self._anchors, self._psi = anchors, psi
        self.residual, self.converged = 0.0, True
        self._norm_bound = fit.rule.norm_bound(self._psi.dimension, fit.estimates.bounds)

    def __call__(self, step: int, estimates: th.Tensor, radius: float) -> th.Tensor:
        """``[blocks, k, M * n] -> [blocks, k', M]``."""
        targets = estimates.unflatten(2, (-1, len(self._anchors)))
        if self._interpolation is not None:
            xi = (targets @ self._interpolation).mT.flatten(1, 2)
            if self._norm_bound == math.inf or xi.norm(dim=(0, 1)).max() <= self._norm_bound:
                return xi
        return self._solve(step, targets.permute(2, 0, 3, 1), radius)

    @cached_property
    def _interpolation(self) -> th.Tensor | None:
        """For ``φ ⊗ ρ`` with independent anchors, ``θ = θ̃`` is exact and needs no design set: ``ξ = θ̃ ρ⁺``."""
        if not isinstance(self._psi, ProductMap):
            return None
        rho = self._psi.rho(self._anchors)
        return th.linalg.pinv(rho).T if th.linalg.matrix_rank(rho, rtol=RANK_TOLERANCE) == len(rho) else None

    def _solve(self, step: int, targets: th.Tensor, radius: float) -> th.Tensor:
        setup, estimates = self._setup, self._fit.estimates
        whitener = estimates.phi.whitener[self._setup.group(step)]
        radius += self._fit.rule.ridge_bias(step, self._setup.ridge, estimates.bounds)
        design = self._design
        if isinstance(design, JointDesign):  # a general ψ ties the blocks of φ together
            whitener, targets = th.block_diag(*whitener)[None], targets.transpose(1, 2).flatten(2).unsqueeze(1)
        n_problems, n_blocks = targets.shape[:2]
        setup.settings.require_memory(4 * n_problems * n_blocks * self._psi.block_size**2, "The distillation")
        radii, bounds = targets.new_tensor([[radius], [self._norm_bound]]).expand(2, n_problems)
        qcqp = QCQP(design, targets, whitener.expand(n_problems, -1, -1, -1), radii, bounds)
        solution = distill(qcqp, setup.settings.solver)
        self.residual = max(self.residual, float(solution.residual[0]))
        self.converged &= bool(solution.converged.all())
        return solution.xi.permute(1, 2, 0)

    @cached_property
    def _design(self) -> Design:
        """A maximal independent set of ``φ``, or for each anchor of ``[φ; ψ]``, among the states known."""
        setup = self._setup
        rows = setup.domain.codec.every_row(_MOST_LISTED_STATES)
        if rows is None:
            rows = np.concatenate([self._fit.rows, self._starts])
        phi, psi = self._setup.encoder(rows), self._psi
        if isinstance(psi, ProductMap):
            pool = phi.x.flatten(0, -2)
            return ProductDesign(pool[independent_rows(pool) or [0]], psi.rho(self._anchors))
        assert isinstance(psi, GeneralMap)
        n_blocks, n_pairs = self._fit.estimates.phi.n_blocks, len(rows) * setup.domain.n_actions
        d = n_blocks * self._setup.encoder.block_size
        setup.settings.require_memory(
            len(self._anchors) * (d + psi.dimension) * (n_pairs + 8 * (d + psi.dimension)), "The design"
        )
        pool, sets = phi.within(n_blocks).dense(n_blocks).flatten(0, 1), []
        for anchor in self._anchors:
            joined = th.cat([pool, psi.values(rows, anchor[None, None]).flatten(0, 2)], 1)
            sets.append(joined[independent_rows(joined) or [0]])
        padded = th.nn.utils.rnn.pad_sequence(sets, batch_first=True)
        return JointDesign(padded[..., :d], padded[..., d:])
