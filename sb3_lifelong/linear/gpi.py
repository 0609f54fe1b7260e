"""UCBlvdGPI: a library of successor features, and generalised policy improvement over it.

Both ideas are from Barreto et al., "Successor Features for Transfer in Reinforcement Learning" (2017). Their use with
UCBlvd's schedule and bonus is this project's own, and no theorem covers it.

A policy's successor features ``Ψ(s, a)`` have ``C = m + 2`` components: its expected return for ``m`` basic tasks, the
bonus that it collects, and how many of its steps lead into the unknown. Its value for any task is linear in them.
"""

import math

import numpy as np
import torch as th

from sb3_lifelong.agent.results import Report
from sb3_lifelong.linear.fit import Fit
from sb3_lifelong.linear.plan import LinearPlan
from sb3_lifelong.linear.planner import Parameters, Planner
from sb3_lifelong.linear.terms import OPTIMISTIC, QTerms
from sb3_lifelong.paper import ucblvd
from sb3_lifelong.paper.backward import Step
from sb3_lifelong.paper.equations import Sizes, masked, with_bonus
from sb3_lifelong.values.rewards import RewardBounds
from sb3_lifelong.values.stream import PlanningContext

_TASKS_PER_OBJECTIVE = 4  # recent tasks, and as many fresh ones, in each planning call
_TASKS_AFTER_A_LOG = 400  # no later call may come to fill the library
_OPERATIONS_PER_CALL = 1e10  # large problems plan fewer tasks at a time
_EXPLORES, _EXPLOITS, _RECENT = 1, 0, -1


class GPIPlanner(Planner):
    """Weights are ``[K, blocks, k, C * J]`` for ``J`` policies. ``Parameters.tasks`` has a row for each policy (its
    task, then its role), followed by the recent tasks that the bonus of a scalar reward is taken over."""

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

        weights, radii, steps = fit.backward_pass(solve)
        terms = fit.terms(context.starts, exploring, OPTIMISTIC)
        start = follow(self._features(terms, exploring, steps[0], weights[0], radii[0]), task_weights, terms.valid)
        capacity = max(
            2, min(self.setup.settings.library_size, max(most // 2, len(self.setup.task_space.basic_tasks) + 1))
        )
        kept = select_policies(start.mT @ task_weights, len(exploring), capacity)
        roles = [(exploring, _EXPLORES), (exploiting, _EXPLOITS), (exploring, _RECENT)]
        rows = [th.constant_pad_nd(tasks, (0, 1), role) for tasks, role in roles]
        by_policy = weights.unflatten(3, task_weights.shape)
        library = by_policy.gather(4, kept.expand(*by_policy.shape[:4], -1)).flatten(3)
        n_solved = len({row.tobytes() for row in th.cat([exploring, exploiting]).cpu().numpy()})
        return Parameters(fit.estimates, library, radii, steps, th.cat([th.cat(rows[:2])[kept], rows[2]])), Report(
            n_solved
        )

    def _weights(self, tasks: th.Tensor, explores: bool, bounds: RewardBounds) -> th.Tensor:
        """What each component is worth to a task: ``[..., t] -> [..., C]``."""
        extra = tasks.new_tensor([1.0, bounds.high] if explores else [0.0, bounds.low])
        return th.cat([self.setup.task_space.task_weights(tasks), extra.expand(*tasks.shape[:-1], 2)], -1)

    def _most_policies(self, fit: Fit) -> int:
        """How many policies one call can afford, in time and in memory."""
        setup, n_components, factor = self.setup, len(self.setup.task_space.basic_tasks) + 2, fit.estimates.phi
        n_pairs = fit.depth * max(1, len(fit.rows) // self.setup.n_groups) * setup.domain.n_actions
        in_time = max(2 * n_components, _OPERATIONS_PER_CALL / (n_pairs * n_components * (4 * factor.block_size + 50)))
        per_policy = fit.depth * factor.n_blocks * factor.block_size * n_components
        in_memory = setup.settings.memory_limit / (24 * per_policy)
        if (most := self.rule.most_numbers(setup.steps_are_alike)) < math.inf:
            # Rather fewer policies than fewer steps, down to one for each basic task and two more.
            in_memory = max(min(in_memory, most / per_policy), n_components)
        return max(2, int(min(in_time, in_memory)))

    def _candidates(self, context: PlanningContext, most: int) -> tuple[th.Tensor, th.Tensor]:
        """Explore for recent tasks. Play for return on the anchors, the library's tasks and fresh ones from all over:
        recent tasks alone would leave the library blind to a shift that comes after the dynamics are learned."""
        setup, axes, last = self.setup, self.setup.task_space.anchors.cpu().numpy(), context.previous
        n_new = max(1, min(_TASKS_PER_OBJECTIVE * len(setup.task_space.basic_tasks), 32, most // 4))
        exploring, rng = context.tasks[-n_new:], np.random.default_rng(context.seed)
        n_new = _TASKS_AFTER_A_LOG if context.n_logged else n_new
        held = list(_tasks(last.parameters, _EXPLOITS, _EXPLORES).cpu().numpy()) if isinstance(last, LinearPlan) else []
        distinct = {
            row.tobytes(): row for row in [*held, *axes, *setup.task_space.region.around(axes, n_new, rng).round(12)]
        }
        if len(distinct) > (room := most - len(exploring)):  # the anchors keep their places
            distinct = {row.tobytes(): row for row in [*axes, *distinct.values()]}
        exploiting = np.array(list(distinct.values())[:room])
        return setup.domain.tensor(exploring), setup.domain.tensor(exploiting)

    def _features(self, terms: QTerms, recent: th.Tensor, step: int, weights: th.Tensor, radius: float) -> th.Tensor:
        """``Ψ``, ``[B, A, C, J]``."""
        cumulants = terms.remember("cumulants", lambda: Cumulants(terms, recent))
        next_features = terms.phi.dot(weights).unflatten(2, (len(self.setup.task_space.basic_tasks) + 2, -1))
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
        return ucblvd.radius(sizes)

    def check_tasks(self, tasks: np.ndarray) -> None:
        if not self.setup.task_space.task_map.is_linear:
            self.setup.task_space.check_span(tasks, self.setup.reporter)

    def nonlinear_reward(self, plan: Parameters, starts: np.ndarray) -> str:
        task_space, typical = self.setup.task_space, plan.estimates.bounds.typical
        if task_space.reward_fn is None or not (
            error := task_space.nonlinearity(starts, _tasks(plan, _RECENT), 0, typical)
        ):
            return ""
        return (
            f"reward_fn is not linear in the task's features (it is off by {error:.3g}), as UCBlvdGPI "
            "assumes with these features. Remove features=, so that it can learn its own; or pass task_features= "
            "in which the reward is linear; or use LifelongLSVI."
        )


def _tasks(plan: Parameters, *roles: int) -> th.Tensor:
    return plan.tasks[th.isin(plan.tasks[:, -1], plan.tasks.new_tensor(roles)), :-1]


class Cumulants:
    """The components that a step itself adds to ``Ψ``, ``[B, A, C, 1]``. All policies share them.

    :param recent: one bonus for a scalar reward must serve all policies. Only tasks that are really played can shrink
        it, so it is taken over these.
    """

    def __init__(self, terms: QTerms, recent: th.Tensor) -> None:
        basic_tasks, estimates = terms.setup.task_space.basic_tasks, terms.estimates
        self._terms = terms.with_tasks(basic_tasks)  # a copy: the original may remember this object
        self._rule, self._rewards = terms.setup.rule, estimates.rewards
        width, novelty = terms.phi_uncertainty.width, terms.phi_uncertainty.novelty
        self._per_radius = th.constant_pad_nd(width, (0, 0, len(basic_tasks), 1))
        self._per_untried_step = th.constant_pad_nd(novelty, (0, 0, len(basic_tasks) + 1, 0))
        self._reward_bonus = width.new_zeros(*width.shape[:2], 2, 1)
        if estimates.has_reward_bonus:
            reward = terms.with_tasks(recent).reward_uncertainty
            width, novelty = (term.amax(3, keepdim=True) for term in (reward.width, reward.novelty))
            self._reward_bonus = th.cat([width * estimates.reward_radius, novelty * self._rule.tries_everything], 2)
        self._guesses = 0.0 if estimates.guesses is None else terms.guesses
        self._reward_bonus[:, :, :1] -= self._guesses  # so that they count only where the bonus does not
        self._learned = self._reward(0) if self._rewards.size else None

    def _reward(self, step: int) -> th.Tensor:
        return th.cat([self._terms.mean_reward(step).mT + self._guesses, self._reward_bonus], 2)

    def at(self, step: int, radius: float) -> th.Tensor:
        reward = self._reward(step) if self._learned is None else self._learned
        n_untried = self._rule.untried_steps(step, self._rewards.is_vector)
        return with_bonus(with_bonus(reward, self._per_untried_step, n_untried), self._per_radius, radius)


def follow(features: th.Tensor, task_weights: th.Tensor, valid: th.Tensor | None) -> th.Tensor:
    """Each policy's ``Ψ`` at its own greedy action: ``[B, A, C, J]`` and ``[C, J]`` give ``[B, C, J]``."""
    if (
        features.stride(0) == 1 and valid is None
    ):  # reductions are quick only if their result keeps the order of their input
        by_state = features.permute(1, 2, 3, 0)
        best = (by_state * task_weights.unsqueeze(2)).sum(1, keepdim=True).max(0, keepdim=True).indices
        return by_state.gather(0, best.expand(-1, len(task_weights), -1, -1))[0].permute(2, 0, 1)
    best = masked((features * task_weights).sum(2, keepdim=True), valid).max(1, keepdim=True).indices
    return features.gather(1, best.expand(-1, -1, len(task_weights), -1)).squeeze(1)


def clip(values: th.Tensor, task_weights: th.Tensor, n_exploring: int, steps: float, bounds: RewardBounds) -> None:
    """Keep ``Ψ`` ``[B, C, J]`` possible, and each exploring policy's value under the cap by trimming its optimism."""
    floor, cap = steps * bounds.low, steps * bounds.high
    values[:, :-2].clamp_(floor, cap)
    values[:, -2].clamp_(0, cap - floor)
    values[:, -1].clamp_(0, steps)
    parts = values[..., :n_exploring] * task_weights[:, :n_exploring]
    room, optimism = (cap - parts[:, :-2].sum(1, keepdim=True)).clamp_(min=0), parts[:, -2:].sum(1, keepdim=True)
    values[:, -2:, :n_exploring] *= th.where(optimism > room, room / optimism, 1.0)


_SAME_VALUE = 1e-4  # share of the largest value under which one policy serves as well as another


def select_policies(values: th.Tensor, n_exploring: int, capacity: int) -> th.Tensor:
    """The fewest policies that serve every candidate task, or the best ``capacity`` of them.

    :param values: ``[start state, policy, task]``, square in its last two; policy ``j`` was planned for task ``j``
    :param n_exploring: the first policies, whose tasks count the bonus. They yield to an equal one that does not
        explore, and do not set the scale, which their optimism would inflate.
    :return: their numbers, ascending
    """
    own = values.diagonal(dim1=1, dim2=2)
    loss = (own.unsqueeze(1) - values).amax(0).clamp(min=0)
    serves = loss <= _SAME_VALUE * own[:, n_exploring:].abs().max()
    # An exploring policy is optimal only for its optimistic task, and must not be what plays for return.
    serves[:n_exploring, n_exploring:] = False
    first_to_serve = serves.roll(-n_exploring, 0).to(th.uint8).max(0).indices
    kept = ((first_to_serve + n_exploring) % len(loss)).unique()
    if len(kept) <= capacity:
        return kept
    # The last exploring policy is for the task at hand; after it, always add what lowers the total loss most.
    chosen = [n_exploring - 1, n_exploring + int(loss[n_exploring:, n_exploring:].sum(1).argmin())]
    while len(chosen) < capacity:
        chosen.append(int(kept[th.minimum(loss[kept], loss[chosen].amin(0)).sum(1).argmin()]))
    return kept.new_tensor(chosen).unique()
