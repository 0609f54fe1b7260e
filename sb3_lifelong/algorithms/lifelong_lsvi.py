"""Lifelong-LSVI."""

from sb3_lifelong.adapters.networks import Layers
from sb3_lifelong.algorithms.engine_choice import papers_engine
from sb3_lifelong.algorithms.value_algorithm import LifelongAlgorithm
from sb3_lifelong.linear.planners import LSVIPlanner
from sb3_lifelong.values.engine import ValueEngine
from sb3_lifelong.values.problem import ValueProblem
from sb3_lifelong.values.schedule import EVERY_EPISODE


class LifelongLSVI(LifelongAlgorithm):
    """Plans each episode's task from all past transitions: the lowest regret, at one planning call per episode.

    Algorithm 1 of Amani, Yang and Cheng (2022), arXiv:2206.00270. ``predict`` on a task that is not being played runs
    a backward pass of its own, which ``n_planning_calls`` does not count.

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
    :param stats_window_size: the episodes that ``rollout/ep_rew_mean`` is averaged over
    :param tensorboard_log: the folder for TensorBoard's logs; None for no logs
    :param policy_kwargs: the network of learned features, as for SB3's DQN: ``net_arch``, ``activation_fn``,
        ``features_extractor_class``, ``features_extractor_kwargs`` and ``normalize_images``
    :param verbose: 0 prints nothing, and 1 the logs and which model is in use
    :param seed: of the model and the environment
    :param device: ``"cpu"``, ``"cuda"`` or ``"auto"``
    :param _init_setup_model: False leaves the model unbuilt, for ``load``
    """

    zoo_name = "lifelong_lsvi"
    algorithm_name = "LifelongLSVI"

    @classmethod
    def _new_engine(cls, problem: ValueProblem, layers: Layers) -> ValueEngine:
        engine = papers_engine(problem, LSVIPlanner, layers)
        engine.schedule = EVERY_EPISODE
        return engine
