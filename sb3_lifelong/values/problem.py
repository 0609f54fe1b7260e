"""What is fixed before learning starts: the settings, the spaces and the tasks to expect."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sb3_lifelong.agent.problem import Problem
from sb3_lifelong.features.task_space import TaskMap, TaskRegion, TaskSpace, derive_anchors, derive_span_bound
from sb3_lifelong.values.stream import Stream


@dataclass(frozen=True)
class Settings:
    """The constructor's arguments, checked, with what the environment declares filled in. See the classes for each."""

    horizon: int | None = None
    features: Any = None
    task_features: Callable[..., Any] | None = None
    joint_features: Callable[..., Any] | None = None
    reward_fn: Callable[..., Any] | None = None
    reward_range: tuple[float, float] | None = None
    anchor_tasks: np.ndarray | None = None
    span_bound: float | None = None
    beta: float | str = "auto"
    ridge: float | None = None
    stationary: bool | None = None
    gamma: float = 1.0
    replan_threshold: float = 1.0
    beta_constant: float = 1.0
    delta: float = 0.05
    lifetime_steps: int | None = None
    reward_beta: float | None = None
    state_budget: float | None = None
    memory_limit: float = 4e9
    solver: str = "torch"
    library_size: int = 256
    anchor_budget: int | None = None
    adapts_features: bool = False
    """Whether ``features`` was left to the algorithm, which may then change it."""
    task_corners: np.ndarray | None = None
    """The environment's own anchor tasks, whose convex hull holds its tasks."""

    def require_horizon(self) -> None:
        if self.horizon is None:
            raise ValueError(
                "The environment has no time limit to take as the horizon: pass horizon=, the steps to plan for. Only "
                "UCBlvdGPI with features=Learned(), and stationary left as it is, needs none."
            )

    def require_memory(self, n_numbers: float, what: str) -> None:
        """Refuse, before they are allocated, ``n_numbers`` float64 values that would pass the limit."""
        if 8 * n_numbers > self.memory_limit:
            raise ValueError(
                f"{what} would take {8 * n_numbers / 1e9:.3g} GB, over memory_limit={self.memory_limit:.3g} "
                "bytes. Use fewer features or actions, stationary=True or a shorter horizon, or raise memory_limit."
            )


_MASKS_HELD = 2048  # of the steps that wait to be learned from


@dataclass(frozen=True, kw_only=True)
class ValueProblem(Problem):
    """What an engine that learns values is built from."""

    settings: Settings
    task_space: TaskSpace
    stream: Stream

    def with_horizon(self, horizon: int | None) -> "ValueProblem":
        """For a task with a time limit of its own."""
        if horizon is None:
            return self
        return replace(self, horizon=horizon, settings=replace(self.settings, horizon=horizon))

    @staticmethod
    def build(problem: Problem, settings: Settings, region: TaskRegion, task_map: TaskMap) -> "ValueProblem":
        """With the anchor tasks and ``span_bound`` derived, if the settings leave them open."""
        domain = problem.domain
        settings.require_memory(_MASKS_HELD * domain.n_actions / 8, f"The masks of {domain.n_actions:,} actions")
        given = settings.anchor_tasks
        given = getattr(settings.task_features, "anchor_tasks", None) if given is None else given
        anchors = derive_anchors(task_map, region, domain.device) if given is None else domain.tensor(given)
        task_space = TaskSpace(domain, region, task_map, anchors.clone(), settings.reward_fn)
        span_bound = settings.span_bound or derive_span_bound(task_space.basis, region)
        settings = replace(settings, anchor_tasks=anchors.cpu().numpy(), span_bound=span_bound)
        stream = Stream(domain.codec, task_space.size)
        return ValueProblem(**vars(problem), settings=settings, task_space=task_space, stream=stream)
