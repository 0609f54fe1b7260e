"""UCBlvdGPI: a library of successor features, and generalised policy improvement over it.

Both ideas are from Barreto et al., "Successor Features for Transfer in Reinforcement Learning" (2017). Their use with
UCBlvd's schedule and bonus is this project's own, and no theorem covers it.

A policy's successor features ``Ψ(s, a)`` have ``C = m + 2`` components: its expected return for ``m`` basic tasks, the
bonus that it collects, and how many of its steps lead into the unknown. Its value for any task is linear in them.
"""

import numpy as np
import torch as th

from sb3_lifelong import equations
from sb3_lifelong.equations import Sizes
from sb3_lifelong.models.base import PlanningContext, Report
from sb3_lifelong.models.linear.fit import Fit
from sb3_lifelong.models.linear.parameters import Parameters
from sb3_lifelong.models.linear.plan import LinearPlan
from sb3_lifelong.models.linear.planner import Planner
from sb3_lifelong.models.linear.terms import OPTIMISTIC, QTerms
from sb3_lifelong.planners.backward import NUMBERS_KEPT, Step, backward_pass
from sb3_lifelong.planners.library import select_policies
from sb3_lifelong.planners.successor_features import Cumulants, clip, follow
from sb3_lifelong.rewards.range import RewardBounds

_TASKS_PER_OBJECTIVE = 4  # recent tasks, and as many fresh ones, in each planning call
_TASKS_AFTER_A_LOG = 400  # no later call may come to fill the library
_OPERATIONS_PER_CALL = 1e10  # large problems plan fewer tasks at a time
_EXPLORES, _EXPLOITS, _RECENT = 1, 0, -1


class GPIPlanner(Planner):
    """Weights are ``[K, blocks, k, C * J]`` for ``J`` policies. ``Parameters.tasks`` has a row for each policy (its
    task, then its role), followed by the recent tasks that the bonus of a scalar reward is taken over."""

    name = "UCBlvdGPI"
    has_floor = False

    def plan(self, fit: Fit, context: PlanningContext) -> tuple[Parameters, Report]:
        bounds, most = fit.estimates.bounds, self._most_policies(fit)
        exploring, exploiting = self._candidates(context, most)
        task_weights = th.cat([self._weights(exploring, True, bounds), self._weights(exploiting, False, bounds)])
        task_weights = task_weights.T.contiguous()
        few = slice(len(exploring), len(exploring) + 8)  # of the policies that play for return, to measure noise on

        def own_values(features: th.Tensor) -> th.Tensor:
            return (features[..., few] * task_weights[:, few]).sum(-2)

        def solve(step: int, following: Step | None) -> Step:
            """``Ψ_h(s, a) = cumulants + γ φ · Λ⁻¹ Σ φ Ψ_{h+1}(s', π(s'))``, each ``π`` greedy for its own task."""
            backup = fit.backup(step)
            if following is None:
                values = task_weights.new_zeros(len(backup.point_ids), *task_weights.shape)
            else:
                terms = fit.terms_after(step, exploring, OPTIMISTIC)
                values = follow(self._features(terms, exploring, step + 1, *following[:2]), task_weights, terms.valid)
                if not fit.is_exact:
                    clip(values, task_weights, len(exploring), self.rule.steps_left(step + 1), bounds)
                values.mul_(self.rule.discount)
            theta = backup(values.flatten(1))
            radius = fit.radius(step, lambda: (own_values(values), own_values(theta.unflatten(2, task_weights.shape))))
            return Step(theta, radius, lambda: own_values(values))

        weights, radii, steps = backward_pass(fit, solve)
        terms = fit.terms(context.starts, exploring, OPTIMISTIC)
        start = follow(self._features(terms, exploring, steps[0], weights[0], radii[0]), task_weights, terms.valid)
        capacity = max(2, min(self.problem.settings.library_size, max(most // 2, len(self.problem.basic_tasks) + 1)))
        kept = select_policies(start.mT @ task_weights, len(exploring), capacity)
        roles = [(exploring, _EXPLORES), (exploiting, _EXPLOITS), (exploring, _RECENT)]
        rows = [th.constant_pad_nd(tasks, (0, 1), role) for tasks, role in roles]
        library = weights.unflatten(3, task_weights.shape).index_select(4, kept).flatten(3)
        self.problem.check_linearity(context.starts, exploring, bounds.typical)
        n_solved = len({row.tobytes() for row in th.cat([exploring, exploiting]).cpu().numpy()})
        return Parameters(fit.estimates, library, radii, steps, th.cat([th.cat(rows[:2])[kept], rows[2]])), Report(
            n_solved
        )

    def _weights(self, tasks: th.Tensor, explores: bool, bounds: RewardBounds) -> th.Tensor:
        """What each component is worth to a task: ``[..., t] -> [..., C]``."""
        extra = tasks.new_tensor([1.0, bounds.high] if explores else [0.0, bounds.low])
        return th.cat([self.problem.task_weights(tasks), extra.expand(*tasks.shape[:-1], 2)], -1)

    def _most_policies(self, fit: Fit) -> int:
        """How many policies one call can afford, in time and in memory."""
        problem, n_components, factor = self.problem, len(self.problem.basic_tasks) + 2, fit.estimates.phi
        n_pairs = fit.depth * max(1, len(fit.rows) // self.setup.n_groups) * problem.domain.n_actions
        in_time = max(2 * n_components, _OPERATIONS_PER_CALL / (n_pairs * n_components * (4 * factor.block_size + 50)))
        per_policy = fit.depth * factor.n_blocks * factor.block_size * n_components
        in_memory = problem.settings.memory_limit / (24 * per_policy)
        if fit.shares_steps:  # rather fewer policies than fewer steps, down to one for each basic task and two more
            in_memory = max(min(in_memory, NUMBERS_KEPT / per_policy), n_components)
        return max(2, int(min(in_time, in_memory)))

    def _candidates(self, context: PlanningContext, most: int) -> tuple[th.Tensor, th.Tensor]:
        """Explore for recent tasks. Play for return on the anchors, the library's tasks and fresh ones from all over:
        recent tasks alone would leave the library blind to a shift that comes after the dynamics are learned."""
        problem, axes, last = self.problem, self.problem.basis.anchors.cpu().numpy(), context.previous
        n_new = max(1, min(_TASKS_PER_OBJECTIVE * len(problem.basic_tasks), 32, most // 4))
        exploring, rng = context.tasks[-n_new:], np.random.default_rng(context.seed)
        n_new = _TASKS_AFTER_A_LOG if context.n_logged else n_new
        held = list(_tasks(last.parameters, _EXPLOITS, _EXPLORES).cpu().numpy()) if isinstance(last, LinearPlan) else []
        distinct = {row.tobytes(): row for row in [*held, *axes, *problem.region.around(axes, n_new, rng).round(12)]}
        if len(distinct) > (room := most - len(exploring)):  # the anchors keep their places
            distinct = {row.tobytes(): row for row in [*axes, *distinct.values()]}
        exploiting = np.array(list(distinct.values())[:room])
        return problem.domain.tensor(exploring), problem.domain.tensor(exploiting)

    def _features(self, terms: QTerms, recent: th.Tensor, step: int, weights: th.Tensor, radius: float) -> th.Tensor:
        """``Ψ``, ``[B, A, C, J]``."""
        cumulants = terms.remember("cumulants", lambda: Cumulants(terms, recent))
        next_features = terms.phi.dot(weights).unflatten(2, (len(self.problem.basic_tasks) + 2, -1))
        return next_features.add_(cumulants.at(step, radius))

    def _library(self, plan: Parameters, terms: QTerms, step: int) -> th.Tensor:
        recent = terms.remember("recent", lambda: _tasks(plan, _RECENT))
        index = plan.index(step)
        return self._features(terms, recent, plan.steps[index], plan.weights[index], plan.radii[index])

    def scores(self, plan: Parameters, terms: QTerms, step: int) -> th.Tensor:
        weights = terms.remember("weights", lambda: self._weights(terms.tasks, terms.modes[0], plan.estimates.bounds))
        return self._library(plan, terms, step).mT @ weights.mT[:, None]

    def value_vectors(self, plan: Parameters, terms: QTerms, step: int) -> th.Tensor:
        exploits = plan.tasks[plan.tasks[:, -1] != _RECENT, -1] == _EXPLOITS
        task_weights = self._weights(_tasks(plan, _EXPLOITS), False, plan.estimates.bounds).T
        return follow(self._library(plan, terms, step)[..., exploits], task_weights, terms.valid).mT[..., :-2]

    def theory_radius(self, sizes: Sizes, needs_psi: bool) -> float:
        return equations.ucblvd_radius(sizes)

    def check_tasks(self, tasks: np.ndarray) -> None:
        if not self.problem.task_map.is_linear:
            self.problem.check_span(tasks, with_bound=False)


def _tasks(plan: Parameters, *roles: int) -> th.Tensor:
    return plan.tasks[th.isin(plan.tasks[:, -1], plan.tasks.new_tensor(roles)), :-1]
