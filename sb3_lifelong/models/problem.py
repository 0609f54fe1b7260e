"""What is fixed before learning starts, whatever the value model: the spaces, the anchor tasks and the known reward."""

from dataclasses import replace

import numpy as np
import torch as th

from sb3_lifelong.errors import Reporter
from sb3_lifelong.features.anchors import TaskBasis, TaskRegion, derive_anchors, derive_span_bound
from sb3_lifelong.features.callables import Checked
from sb3_lifelong.features.encoders import Domain
from sb3_lifelong.features.joint import GeneralMap, TaskFeatures, TaskMap, pair_up
from sb3_lifelong.settings import Settings

_MOST_REMEMBERED = 64  # tasks whose span need not be checked again


class Problem:
    """:param region: the tasks to expect"""

    def __init__(self, settings: Settings, domain: Domain, region: TaskRegion) -> None:
        self.domain, self.region, self.reporter = domain, region, Reporter()
        self.horizon, self.task_size = settings.horizon, len(region.low)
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
            self.reward_fn = Checked(settings.reward_fn, "reward_fn", (domain.n_actions,), domain.device)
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

    def check_linearity(self, rows: np.ndarray, tasks: th.Tensor, typical_reward: float) -> None:
        """Report a known reward that successor features cannot represent."""
        if self.reward_fn is None:
            return
        actual, basic = (
            self.known_reward(rows, each[None], 0).view(len(rows), len(each), -1) for each in (tasks, self.basic_tasks)
        )
        error = float((self.task_weights(tasks) @ basic - actual).abs().max())
        if error > 1e-4 * max(float(actual.abs().max()), typical_reward):
            self.reporter.warn(
                "linearity",
                f"reward_fn is not linear in the task's features (it is off by {error:.3g}), as UCBlvdGPI "
                "assumes. Pass task_features= in which it is linear, or use LifelongLSVI.",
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

    def require_memory(self, n_numbers: float, what: str) -> None:
        """Refuse, before they are allocated, ``n_numbers`` float64 values that would pass the limit."""
        if 8 * n_numbers > self.settings.memory_limit:
            raise ValueError(
                f"{what} would take {8 * n_numbers / 1e9:.3g} GB, over memory_limit={self.settings.memory_limit:.3g} "
                "bytes. Use fewer features, stationary=True, a shorter horizon or state_budget, or raise memory_limit."
            )
