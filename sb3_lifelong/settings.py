"""The arguments that shape learning, in one frozen value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sb3_lifelong.features.maps import FeatureMap


@dataclass(frozen=True)
class Settings:
    """The constructor's arguments, checked, with what the environment declares filled in. See the classes for each."""

    horizon: int | None = None
    features: FeatureMap | Callable[..., Any] | None = None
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
