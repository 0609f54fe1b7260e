"""UCBlvd."""

from collections.abc import Callable
from typing import Any, cast

import torch as th
from numpy.typing import ArrayLike
from stable_baselines3.common.type_aliases import GymEnv

from sb3_lifelong.adapters.networks import Layers
from sb3_lifelong.algorithms.arguments import passed_on
from sb3_lifelong.algorithms.engine_choice import papers_engine
from sb3_lifelong.algorithms.value_algorithm import LifelongAlgorithm
from sb3_lifelong.algorithms.value_policy import LinearPolicy
from sb3_lifelong.features.maps import FeatureMap
from sb3_lifelong.linear.ucblvd import CHECK_GROWTH, UCBlvdPlanner
from sb3_lifelong.values.engine import ValueEngine
from sb3_lifelong.values.problem import Settings, ValueProblem
from sb3_lifelong.values.schedule import Schedule


class UCBlvd(LifelongAlgorithm):
    """Plans a few anchor tasks, distills them into one ``Q`` for all tasks, and replans only on new information.

    Algorithm 2 of Amani, Yang and Cheng (2022), arXiv:2206.00270; Algorithm 3 when only scalar rewards are given, and
    Algorithm 4 with ``joint_features``. It needs values that are linear in the task's features. Where they are not, it
    adds anchors on a finer grid, and warns if that is not enough; ``UCBlvdGPI`` has no such need.

    :param solver: of the distillation QCQP, where it has no closed form: ``"torch"``, or ``"qpth"`` from the extra of
        that name
    :param anchor_budget: the most anchors to refine to; 0 keeps those given. By default 256 under ``beta="auto"``, and
        0 with ``task_features`` or ``anchor_tasks`` of your own.
    """

    zoo_name = "ucblvd"
    algorithm_name = "UCBlvd"
    _own_arguments = ("solver", "anchor_budget")

    def __init__(
        self,
        policy: str | type[LinearPolicy],
        env: GymEnv | str | None,
        *,
        horizon: int | None = None,
        features: FeatureMap | Callable[..., Any] | None = None,
        task_features: Callable[..., Any] | None = None,
        joint_features: Callable[..., Any] | None = None,
        reward_fn: Callable[..., Any] | None = None,
        reward_range: tuple[float, float] | None = None,
        anchor_tasks: ArrayLike | None = None,
        span_bound: float | None = None,
        beta: float | str = "auto",
        ridge: float | None = None,
        stationary: bool | None = None,
        gamma: float = 1.0,
        replan_threshold: float = 1.0,
        beta_constant: float = 1.0,
        delta: float = 0.05,
        lifetime_steps: int | None = None,
        reward_beta: float | None = None,
        state_budget: float | None = None,
        memory_limit: float = Settings.memory_limit,
        solver: str = Settings.solver,
        anchor_budget: int | None = None,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: th.device | str = "auto",
        _init_setup_model: bool = True,
        **unknown: Any,
    ) -> None:
        super().__init__(**passed_on(locals()))

    @classmethod
    def _new_engine(cls, problem: ValueProblem, layers: Layers) -> ValueEngine:
        """A grid of anchors that may be refined is also checked as the episodes grow."""
        engine = papers_engine(problem, UCBlvdPlanner, layers)
        if cast(UCBlvdPlanner, engine.planner).grids.can_refine:
            engine.schedule = Schedule(problem.settings.replan_threshold, CHECK_GROWTH)
        return engine
