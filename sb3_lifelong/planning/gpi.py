"""UCBlvdGPI: a library of successor features, and generalised policy improvement over it.

Both ideas are from Barreto et al., "Successor Features for Transfer in Reinforcement Learning" (2017). Their use with
UCBlvd's schedule and bonus is this project's own, and no theorem covers it.

A policy's successor features ``Ψ(s, a)`` have ``C = m + 2`` components: its expected return for ``m`` basic tasks, the
bonus that it collects, and how many of its steps lead into the unknown. Its value for any task is linear in them.
"""

import numpy as np
import torch as th

from sb3_lifelong.features.encoders import NO_BOUND
from sb3_lifelong.planning.confidence import Confidence, RewardBounds, Sizes, ucblvd_radius
from sb3_lifelong.planning.fit import Fit
from sb3_lifelong.planning.library import select_policies
from sb3_lifelong.planning.plan import Plan, Report
from sb3_lifelong.planning.planner import Occasion, Planner
from sb3_lifelong.planning.problem import Problem
from sb3_lifelong.planning.rewards import Feedback
from sb3_lifelong.planning.site import EXPLORE, Site

_TASKS_PER_OBJECTIVE = 4  # recent tasks, and as many fresh ones, in each planning call
_OPERATIONS_PER_CALL = 1e10  # large problems plan fewer tasks at a time


class LibraryPlanner(Planner):
    """Weights are ``[H, blocks, k, C * J]`` for ``J`` policies. ``Plan.tasks`` has a row for each policy (its task,
    then 1 if it explores), followed by the recent tasks (then -1) that the bonus of a scalar reward is taken over.
    """

    name = "UCBlvdGPI"
    floors_q = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        identity = problem.domain.tensor(np.eye(problem.task_size))
        self._basic_tasks = identity if problem.psi.is_linear else problem.basis.anchors

    def theory_radius(self, sizes: Sizes, feedback: Feedback) -> float:
        return ucblvd_radius(sizes)

    def check_tasks(self, tasks: np.ndarray) -> None:
        if not self.problem.psi.is_linear:
            self.check_span(tasks, with_bound=False)

    def _coefficients(self, tasks: th.Tensor, explores: bool, bounds: RewardBounds) -> th.Tensor:
        """What each component is worth to a task: ``[..., t] -> [..., C]``."""
        mix = tasks if self.problem.psi.is_linear else self.problem.basis.coefficients(tasks)
        extra = tasks.new_tensor([1.0, bounds.high] if explores else [0.0, bounds.low])
        return th.cat([mix, extra.expand(*tasks.shape[:-1], 2)], -1)

    def plan(self, fit: Fit, occasion: Occasion) -> tuple[Plan, Report]:
        bounds, most = fit.estimates.bounds, self._most_policies(fit)
        exploring, exploiting = self._candidates(occasion, most)
        worth = th.cat([self._coefficients(exploring, True, bounds), self._coefficients(exploiting, False, bounds)]).T
        weights, radii = self._backward(fit, worth.contiguous(), exploring)
        start = fit.site(occasion.starts, exploring, EXPLORE)
        features = self._features(
            _Immediate(self, start, exploring), fit.confidence, 0, weights[0].flatten(2), radii[0]
        )
        values = _follow(features, worth).mT @ worth
        kept = select_policies(values, len(exploring), max(2, min(self.problem.settings.library_size, most // 2)))
        roles = [(exploring, 1.0), (exploiting, 0.0), (exploring, -1.0)]
        rows = [th.constant_pad_nd(tasks, (0, 1), role) for tasks, role in roles]
        plan = Plan(fit.estimates, weights[..., kept].flatten(3), radii, th.cat([th.cat(rows[:2])[kept], rows[2]]))
        self._check_linearity(start)
        return plan, Report(len({row.tobytes() for row in th.cat([exploring, exploiting]).cpu().numpy()}))

    def _most_policies(self, fit: Fit) -> int:
        """How many policies one call can afford, in time and in memory."""
        problem, n_components = self.problem, len(self._basic_tasks) + 2
        n_blocks, block_size = fit.estimates.phi.whitener.shape[1:3]
        n_pairs = problem.horizon * max(1, len(fit.rows) // problem.n_groups) * problem.domain.n_actions
        in_time = _OPERATIONS_PER_CALL / (n_pairs * n_components * (4 * block_size + 50))
        in_memory = problem.settings.memory_limit / (24 * problem.horizon * n_blocks * block_size * n_components)
        return max(2, int(min(max(in_time, 2 * n_components), in_memory)))

    def _candidates(self, occasion: Occasion, most: int) -> tuple[th.Tensor, th.Tensor]:
        """Explore for recent tasks. Play for return on the anchors, the library's tasks and fresh ones from all over:
        recent tasks alone would leave the library blind to a shift that comes after the dynamics are learned."""
        problem, anchors = self.problem, self.problem.basis.anchors
        n_new = max(1, min(_TASKS_PER_OBJECTIVE * len(self._basic_tasks), 32, most // 4))
        exploring, rng = occasion.tasks[-n_new:], np.random.default_rng(occasion.seed)
        held = [] if occasion.previous is None else list(self._rows(occasion.previous, 0, 1).cpu().numpy())
        axes = anchors.cpu().numpy()
        fresh = rng.dirichlet(np.ones(len(axes)), n_new) @ axes
        if (
            problem.region.corners is None
            and (np.abs(problem.region.low) < NO_BOUND).any()
            and problem.region.low.min() < 0
        ):
            fresh[::2] = problem.region.sample(len(fresh[::2]), rng)
        distinct = {row.tobytes(): row for row in [*held, *axes, *fresh.round(12)]}
        return exploring, problem.domain.tensor(np.array(list(distinct.values())[: most - len(exploring)]))

    @staticmethod
    def _rows(plan: Plan, *roles: int) -> th.Tensor:
        return plan.tasks[th.isin(plan.tasks[:, -1], plan.tasks.new_tensor(roles)), :-1]

    def _backward(self, fit: Fit, worth: th.Tensor, exploring: th.Tensor) -> tuple[th.Tensor, list[float]]:
        """``Ψ_h(s, a) = immediate + γ φ · Λ⁻¹ Σ φ Ψ_{h+1}(s', π(s'))``, ``π`` greedy for each column of ``worth``."""
        problem, confidence, n_exploring = self.problem, fit.confidence, len(exploring)
        shape = th.Size([*fit.estimates.phi.whitener.shape[1:3], *worth.shape])
        self.require_room(shape)
        weights = worth.new_empty(problem.horizon, *shape)
        radii, immediate, clips = [0.0] * problem.horizon, None, self.needs_clipping(fit)
        for step in reversed(range(problem.horizon)):
            backup = fit.backup(step)
            if step == problem.horizon - 1:
                values = worth.new_zeros(len(backup.point_ids), *worth.shape)
            else:
                if immediate is None or problem.n_groups > 1:
                    immediate = _Immediate(self, fit.site_after(step, exploring, EXPLORE), exploring)
                features = self._features(
                    immediate, confidence, step + 1, weights[step + 1].flatten(2), radii[step + 1]
                )
                values = _follow(features, worth)
                if clips:
                    _clip(values, worth, n_exploring, confidence.steps_left(step + 1), fit.estimates.bounds)
                values.mul_(confidence.discount)
            weights[step] = backup(values.flatten(1)).unflatten(2, worth.shape)
            radii[step] = fit.radius(step, lambda: _scalars(values, weights[step], worth, n_exploring))  # noqa: B023
        return weights, radii

    def _features(
        self, immediate: "_Immediate", confidence: Confidence, step: int, weights: th.Tensor, radius: float
    ) -> th.Tensor:
        """``Ψ``, ``[B, A, C, J]``."""
        future = immediate.site.phi.dot(weights).unflatten(2, (len(self._basic_tasks) + 2, -1))
        return future.add_(immediate.at(confidence, step, radius))

    def _library(self, plan: Plan, confidence: Confidence, site: Site, step: int) -> th.Tensor:
        recent = self._rows(plan, -1) if plan.estimates.feedback.on_psi else None
        immediate = site.remember("immediate", lambda: _Immediate(self, site, recent))
        return self._features(immediate, confidence, step, plan.weights[step], plan.radii[step])

    def scores(self, plan: Plan, confidence: Confidence, site: Site, step: int) -> th.Tensor:
        worth = site.remember("worth", lambda: self._coefficients(site.tasks, site.modes[0], plan.estimates.bounds))
        return self._library(plan, confidence, site, step).mT @ worth.mT[:, None]

    def value_vectors(self, plan: Plan, confidence: Confidence, site: Site, step: int) -> th.Tensor:
        """``[B, J, m]``: the returns for the basic tasks of each policy that plays for return."""
        exploits = plan.tasks[plan.tasks[:, -1] >= 0, -1] == 0
        worth = self._coefficients(self._rows(plan, 0), False, plan.estimates.bounds).T
        return _follow(self._library(plan, confidence, site, step)[..., exploits], worth).mT[..., :-2]

    def _check_linearity(self, site: Site) -> None:
        if self.problem.reward_fn is None:
            return
        worth = self._coefficients(site.tasks[0], False, site.estimates.bounds)[:, :-2]
        actual = site.reward(0)
        error = (site.with_tasks(self._basic_tasks).reward(0) @ worth.T - actual).abs().max()
        if error > 1e-4 * max(float(actual.abs().max()), site.estimates.bounds.typical):
            self.problem.reporter.warn(
                "linearity",
                f"reward_fn is not linear in the task's features (it is off by {float(error):.3g}), as UCBlvdGPI "
                "assumes. Pass task_features= in which it is linear, or use LifelongLSVI.",
            )


class _Immediate:
    """The components that a step itself adds to ``Ψ``, ``[B, A, C, 1]``. All policies share them."""

    def __init__(self, planner: LibraryPlanner, site: Site, recent: th.Tensor | None) -> None:
        self.site = site.with_tasks(planner._basic_tasks)  # a copy: the site itself may remember this object
        width, novelty = site.phi_doubt
        if not site.problem.settings.is_auto:
            novelty = th.zeros_like(novelty)
        n_basic = len(planner._basic_tasks)
        self._per_radius = th.constant_pad_nd(width, (0, 0, n_basic, 1))
        self._per_unknown_step = th.constant_pad_nd(novelty, (0, 0, n_basic + 1, 0))
        self._reward_doubt = width.new_zeros(*width.shape[:2], 2, 1)
        if site.estimates.feedback.on_psi and recent is not None:
            # One bonus must serve all policies. Only tasks that are really played can shrink it, so take it over those.
            width, novelty = (term.amax(3, keepdim=True) for term in site.with_tasks(recent).psi_doubt)
            self._reward_doubt = th.cat(
                [width * site.estimates.reward_radius, novelty * site.problem.settings.is_auto], 2
            )
        self._fixed = None if site.problem.reward_fn else self._reward(0)

    def _reward(self, step: int) -> th.Tensor:
        return th.cat([self.site.reward(step).mT, self._reward_doubt], 2)

    def at(self, confidence: Confidence, step: int, radius: float) -> th.Tensor:
        fixed = self._reward(step) if self._fixed is None else self._fixed
        unknown_steps = confidence.unknown_steps(step, self.site.estimates.feedback.is_vector)
        total = fixed.add(self._per_unknown_step, alpha=unknown_steps)
        return total.add_(self._per_radius, alpha=radius) if radius else total


def _follow(features: th.Tensor, worth: th.Tensor) -> th.Tensor:
    """Each policy's ``Ψ`` at its own greedy action: ``[B, A, C, J] -> [B, C, J]``."""
    if features.stride(0) == 1:  # reductions are quick only if their result keeps the order of their input
        by_state = features.permute(1, 2, 3, 0)
        best = (by_state * worth.unsqueeze(2)).sum(1, keepdim=True).max(0, keepdim=True).indices
        return by_state.gather(0, best.expand(-1, len(worth), -1, -1))[0].permute(2, 0, 1)
    best = (features * worth).sum(2, keepdim=True).max(1, keepdim=True).indices
    return features.gather(1, best.expand(-1, -1, len(worth), -1)).squeeze(1)


def _scalars(values: th.Tensor, weights: th.Tensor, worth: th.Tensor, n_exploring: int) -> tuple[th.Tensor, th.Tensor]:
    """The regression of a few of the policies that play for return, each valued for its own task."""
    few = slice(n_exploring, n_exploring + 8)
    return (values[..., few] * worth[:, few]).sum(-2), (weights[..., few] * worth[:, few]).sum(-2)


def _clip(values: th.Tensor, worth: th.Tensor, n_exploring: int, steps: float, bounds: RewardBounds) -> None:
    """Keep ``Ψ`` ``[B, C, J]`` possible, and each exploring policy's value under the cap by trimming its optimism."""
    floor, cap = steps * bounds.low, steps * bounds.high
    values[:, :-2].clamp_(floor, cap)
    values[:, -2].clamp_(0, cap - floor)
    values[:, -1].clamp_(0, steps)
    parts = values[..., :n_exploring] * worth[:, :n_exploring]
    room, optimism = (cap - parts[:, :-2].sum(1, keepdim=True)).clamp_(min=0), parts[:, -2:].sum(1, keepdim=True)
    values[:, -2:, :n_exploring] *= th.where(optimism > room, room / optimism, 1.0)
