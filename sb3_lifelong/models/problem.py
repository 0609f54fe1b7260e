"""What is fixed before learning starts, whatever the value model: the spaces, the anchor tasks and the known reward."""

from dataclasses import replace

import numpy as np
import torch as th

from sb3_lifelong.actions import ActionCodec, Enumerated
from sb3_lifelong.errors import Reporter
from sb3_lifelong.features.anchors import TaskBasis, TaskRegion, derive_anchors, derive_span_bound
from sb3_lifelong.features.callables import Checked
from sb3_lifelong.features.encoders import Domain
from sb3_lifelong.features.joint import GeneralMap, TaskFeatures, TaskMap, pair_up
from sb3_lifelong.models.goals import GoalFunctions
from sb3_lifelong.settings import Settings

NO_HORIZON = 2**40
"""The horizon where episodes have no known longest length."""

_MOST_REMEMBERED = 64  # tasks whose span need not be checked again


class Problem:
    """:param region: the tasks to expect
    :param goals: of a goal environment, whose states hold the goal
    """

    def __init__(
        self, settings: Settings, domain: Domain, region: TaskRegion, actions: ActionCodec, goals: GoalFunctions | None
    ) -> None:
        self.domain, self.region, self.actions, self.goals, self.reporter = domain, region, actions, goals, Reporter()
        self.horizon, self.task_size = settings.horizon or NO_HORIZON, len(region.low)
        self.may_learn_features = False
        """Whether a linear model will give way to a network, should the reward turn out not to be linear."""
        some_tasks = domain.tensor(region.spread()[-3:])
        self.task_map: TaskMap = (
            TaskFeatures(settings.task_features, some_tasks)
            if settings.joint_features is None
            else GeneralMap(domain, settings.joint_features, some_tasks)
        )
        given = settings.anchor_tasks
        given = getattr(settings.task_features, "anchor_tasks", None) if given is None else given
        anchors = derive_anchors(self.task_map, region, domain.device) if given is None else domain.tensor(given)
        self.basis = TaskBasis(self.task_map, anchors.clone())
        self.span_bound = settings.span_bound or derive_span_bound(self.basis, region)
        self.basic_tasks = domain.tensor(np.eye(self.task_size)) if self.task_map.is_linear else self.basis.anchors
        """The tasks whose rewards are the cumulants of successor features."""
        self.reward_fn = None
        if settings.reward_fn is not None:
            shape = (domain.n_actions,) if isinstance(actions, Enumerated) else ()
            self.reward_fn = Checked(settings.reward_fn, "reward_fn", shape, domain.device)
        self.settings = replace(settings, anchor_tasks=anchors.cpu().numpy(), span_bound=self.span_bound)
        self._checked: set[bytes] = set()

    def task_weights(self, tasks: th.Tensor) -> th.Tensor:
        """Each task as a mix of the basic ones: ``[..., t] -> [..., m]``."""
        return tasks if self.task_map.is_linear else self.basis.coefficients(tasks)

    def known_reward(self, rows: np.ndarray, tasks: th.Tensor, step: int) -> th.Tensor:
        """``[B * T, A]``, for ``B`` states and tasks ``[B or 1, T, t]``."""
        assert self.reward_fn is not None
        rows, tasks = pair_up(rows, tasks)
        return self.reward_fn(len(tasks), self.domain.states(rows), tasks, step).contiguous()

    def rewards_at(self, rows: np.ndarray, tasks: np.ndarray, steps: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """The known rewards ``[B, T]`` of ``B`` transitions, each for its tasks ``[B, T, t]``."""
        rewards = np.empty(tasks.shape[:2])
        for step in np.unique(steps).tolist():
            chosen = np.flatnonzero(steps == step)
            known = self.known_reward(rows[chosen], self.domain.tensor(tasks[chosen]), step).cpu().numpy()
            played = choices[chosen] if isinstance(self.actions, Enumerated) else 0
            rewards[chosen] = known.reshape(len(chosen), tasks.shape[1], -1)[np.arange(len(chosen)), :, played]
        return rewards

    def nonlinearity(self, rows: np.ndarray, tasks: th.Tensor, step: int, typical_reward: float = 0.0) -> float:
        """How far the known reward is from linear in the tasks ``[T, t]``; 0 if it is, but for rounding."""
        actual, basic = (
            self.known_reward(rows, each[None], step).view(len(rows), len(each), -1)
            for each in (tasks, self.basic_tasks)
        )
        error = float((self.task_weights(tasks) @ basic - actual).abs().max())
        return error * (error > 1e-4 * max(float(actual.abs().max()), typical_reward))

    def check_linearity(self, rows: np.ndarray, tasks: th.Tensor, typical_reward: float) -> None:
        """Report a known reward that a linear model's successor features cannot represent."""
        if self.reward_fn is None or self.may_learn_features:
            return
        if error := self.nonlinearity(rows, tasks, 0, typical_reward):
            self.reporter.warn(
                "linearity",
                f"reward_fn is not linear in the task's features (it is off by {error:.3g}), as UCBlvdGPI "
                "assumes with these features. Remove features=, so that it can learn its own; or pass task_features= "
                "in which the reward is linear; or use LifelongLSVI.",
            )

    def check_span(self, tasks: np.ndarray, with_bound: bool) -> None:
        """Report a task outside the anchors' span or, ``with_bound``, one whose coefficients sum to more than ``L``."""
        if (self.basis.spans_everything and not with_bound) or "span" in self.reporter:
            return
        new = {task.tobytes(): task for task in tasks if task.tobytes() not in self._checked}
        if not new:
            return
        self._checked = {*new, *self._checked} if len(self._checked) < _MOST_REMEMBERED else set(new)
        size, outside = self.basis.fit(self.domain.tensor(np.array(list(new.values()))))
        if outside > 1e-4:
            self.reporter.warn(
                "span",
                f"A task lies outside the span of anchor_tasks ({outside:.1%} of its features), and is valued by its "
                "projection on them. Pass anchor_tasks= that span every task.",
            )
        elif with_bound and size > self.span_bound * (1 + 1e-4):
            self.reporter.warn(
                "span_bound",
                f"A task's coefficients on anchor_tasks sum to {size:.3g}, over span_bound={self.span_bound:g}, so "
                "the bonus is too small to ensure optimism. Pass a larger span_bound=.",
            )

    def require_horizon(self) -> None:
        if self.settings.horizon is None:
            raise ValueError(
                "The environment has no time limit to take as the horizon: pass horizon=, the steps to plan for. Only "
                "UCBlvdGPI with features=Learned(), and stationary left as it is, needs none."
            )

    def require_memory(self, n_numbers: float, what: str) -> None:
        """Refuse, before they are allocated, ``n_numbers`` float64 values that would pass the limit."""
        if 8 * n_numbers > self.settings.memory_limit:
            raise ValueError(
                f"{what} would take {8 * n_numbers / 1e9:.3g} GB, over memory_limit={self.settings.memory_limit:.3g} "
                "bytes. Use fewer features, stationary=True, a shorter horizon or state_budget, or raise memory_limit."
            )
