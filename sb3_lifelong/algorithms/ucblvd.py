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

    :param policy: ``"MlpPolicy"``; ``"MultiInputPolicy"`` and ``"LinearPolicy"`` are the same. ``"CnnPolicy"`` learns
        features through convolutions.
    :param env: an environment, its id or a VecEnv. Its observations may hold a task, as ``Dict(state, task, step)``.
    :param horizon: ``H``, the steps of an episode; by default the environment's time limit
    :param features: ``φ``: a map from ``sb3_lifelong.features``, or a callable ``states[B, ...] -> [B, A, d]``. By
        default it is chosen by the states.
    :param task_features: ``ρ``: a callable ``tasks[B, t] -> [B, m]``; the identity by default
    :param joint_features: a general ``ψ`` in place of ``φ ⊗ ρ``: a callable ``(states, tasks) -> [B, A, d']``
    :param reward_fn: the known reward, a callable ``(states, tasks, step) -> [B, A]``; with none, rewards are learned
    :param reward_range: ``(low, high)`` of one step's reward; inferred by default
    :param anchor_tasks: the representative tasks, ``(n, t)``; by default taken from the task space
    :param span_bound: ``L``, the most that a task's coefficients on the anchors sum to
    :param beta: the size of the bonus. ``"auto"`` is the practical rule; a number, or ``"theory"``, is the paper to the
        letter.
    :param ridge: ``λ``; 1 in the paper, and far smaller under ``"auto"``
    :param stationary: True pools all steps into one Gram matrix, as ``"auto"`` does; False keeps one per step, as the
        paper does
    :param gamma: the discount
    :param replan_threshold: the growth of ``log det Λ`` that triggers planning
    :param beta_constant: multiplies the bonus of ``"auto"`` or of ``"theory"``, where it is the theorems' ``c``
    :param delta: the theorems' ``δ``
    :param lifetime_steps: the theorems' ``T``; by default the total that ``learn`` is asked for
    :param reward_beta: ``β̃``, for a paid reward with a numeric or theoretical ``beta``; ``√(λd')`` by default
    :param state_budget: the most states to keep. Past it, fixed features merge similar states, and learned features
        forget the oldest.
    :param memory_limit: in bytes. What would pass it is refused before it is allocated, and raw transitions take at
        most a quarter of it.
    :param solver: of the distillation QCQP, where it has no closed form: ``"torch"``, or ``"qpth"`` from the extra of
        that name
    :param anchor_budget: the most anchors to refine to; 0 keeps those given. By default 256 under ``beta="auto"``, and
        0 with ``task_features`` or ``anchor_tasks`` of your own.
    :param stats_window_size: the episodes that ``rollout/ep_rew_mean`` is averaged over
    :param tensorboard_log: the folder for TensorBoard's logs; None for no logs
    :param policy_kwargs: the network of learned features, as for SB3's DQN: ``net_arch``, ``activation_fn``,
        ``features_extractor_class``, ``features_extractor_kwargs`` and ``normalize_images``
    :param verbose: 0 prints nothing, and 1 the logs and which model is in use
    :param seed: of the model and the environment
    :param device: ``"cpu"``, ``"cuda"`` or ``"auto"``
    :param _init_setup_model: False leaves the model unbuilt, for ``load``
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
