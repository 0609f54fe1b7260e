"""UCBlvd's schedule with generalised policy improvement."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch as th
from numpy.typing import ArrayLike
from stable_baselines3.common.type_aliases import GymEnv

from sb3_lifelong.adapters.networks import Layers
from sb3_lifelong.algorithms.arguments import passed_on
from sb3_lifelong.algorithms.engine_choice import gpi_engine
from sb3_lifelong.algorithms.value_algorithm import LifelongAlgorithm
from sb3_lifelong.algorithms.value_policy import LinearPolicy
from sb3_lifelong.features.maps import FeatureMap
from sb3_lifelong.values.engine import ValueEngine
from sb3_lifelong.values.problem import Settings, ValueProblem


class UCBlvdGPI(LifelongAlgorithm):
    """Plans as rarely as UCBlvd, with successor features in place of the distillation. It takes any action or goal.

    This project's extension of UCBlvd, which no theorem covers. Where states repeat it keeps a table and a library of
    policies, and plays by generalised policy improvement (Barreto et al., 2017). Elsewhere, and for continuous actions,
    goals and rewards that are not linear in the task, it fits a network that takes the task as an input.

    :param library_size: the most policies to keep
    """

    zoo_name = "ucblvd_gpi"
    algorithm_name = "UCBlvdGPI"
    _network_acts = True
    _own_arguments = ("library_size",)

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
        library_size: int = Settings.library_size,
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
        return gpi_engine(problem, layers)

    def value_vectors(self, observation: Any, step: int = 0) -> np.ndarray:
        """The learned Pareto front: each library policy's expected return per objective, from this state on.

        With ``task_features`` or ``joint_features``, the entries are the returns for ``anchor_tasks``. With learned
        features they are estimates, and where ``gamma`` is 1 they are discounted as the fit is.

        :param observation: one observation or a batch; its task does not matter
        :param step: for observations that do not hold it
        :return: ``[n_policies, m]``, or ``[B, n_policies, m]`` for a batch
        """
        batch, is_batch = self.policy.read(observation, step)
        vectors = cast(
            Any, self.policy.agent.plans.actor(batch, self.policy.agent.tasks.present, False).plan
        ).value_vectors(batch)
        return vectors if is_batch else vectors[0]
