"""What the four classes that learn values share: their arguments, and the choice of their agent."""

import copy
import dataclasses
import inspect
from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import torch as th
from numpy.typing import ArrayLike
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv

from sb3_lifelong.adapters import environment
from sb3_lifelong.adapters.goal_functions import has_goals
from sb3_lifelong.adapters.networks import Layers
from sb3_lifelong.adapters.observations import ObservationReader
from sb3_lifelong.algorithms.arguments import (
    ARCHITECTURE_NAMES,
    SETTING_NAMES,
    checked_policy,
    checked_settings,
    refuse_unknown,
    require_solver,
    warn_of_idle_arguments,
)
from sb3_lifelong.algorithms.base import BaseLifelongAlgorithm
from sb3_lifelong.algorithms.value_policy import CnnPolicy, LinearPolicy
from sb3_lifelong.deep.features import TrainedFeatures
from sb3_lifelong.features.dynamics import Dynamics, FrozenDynamics
from sb3_lifelong.features.maps import FeatureMap, Learned
from sb3_lifelong.storage.migrations import engine_name
from sb3_lifelong.values.engine import ValueEngine
from sb3_lifelong.values.problem import Settings, ValueProblem

_FIXED_BY_EXPERIENCE = ("horizon", "stationary", "features", "task_features", "joint_features")


class LifelongAlgorithm(BaseLifelongAlgorithm):
    """What the four algorithms share.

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
    :param reward_beta: ``β̃``, for a learned reward with a numeric or theoretical ``beta``; ``√(λd')`` by default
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

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        **dict.fromkeys(("LinearPolicy", "MlpPolicy", "MultiInputPolicy"), LinearPolicy),
        "CnnPolicy": CnnPolicy,
    }
    policy: LinearPolicy
    _network_acts: ClassVar[bool] = False
    """Whether a network's own head may act, as goals need."""
    _own_arguments: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        """So that ``help`` shows each algorithm's arguments: the shared ones, and then its own."""
        if cls.__doc__ and LifelongAlgorithm.__doc__ and "algorithm_name" in vars(cls):
            shared = inspect.cleandoc(LifelongAlgorithm.__doc__).partition("\n\n")[2]
            summary, mark, own = inspect.cleandoc(cls.__doc__).partition(":param")
            cls.__doc__ = f"{summary.rstrip()}\n\n{shared}\n{mark}{own}"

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
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: th.device | str = "auto",
        _init_setup_model: bool = True,
        **own_arguments: Any,
    ) -> None:
        given = {**locals(), **own_arguments}
        name = type(self).__name__
        refuse_unknown(name, (argument for argument in own_arguments if argument not in self._own_arguments))
        policy_class = self.policy_aliases.get(policy) if isinstance(policy, str) else policy
        policy_class = checked_policy(name, policy, policy_class, policy_kwargs or {})
        super().__init__(
            policy_class,
            env,
            policy_kwargs=policy_kwargs,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            device=device,
            seed=seed,
        )
        values = {field.name: given.get(field.name, field.default) for field in dataclasses.fields(Settings)}
        if isinstance(trained := values["features"], TrainedFeatures):
            learns_anew = self._network_acts and beta == "auto"
            values["features"] = Learned(trained.effort) if learns_anew else copy.deepcopy(trained.frozen)
        if _init_setup_model:
            wrapped = self._require_env()
            require_solver(values["solver"])
            values = environment.with_declared(values, wrapped)
            is_linear = values["beta"] != "auto" or values["joint_features"] or values["reward_fn"]
            if self._network_acts and not is_linear and isinstance(values["features"], Learned | None):
                self._has_goals = has_goals(wrapped)
        vars(self).update(values)  # until the policy takes them over
        if _init_setup_model:
            self.set_random_seed(seed)
            self._setup_model()
            warn_of_idle_arguments(given, self.policy.engine)
            self._follows_time_limit = environment.time_limit(wrapped) == self.horizon

    @classmethod
    @abstractmethod
    def _new_engine(cls, problem: ValueProblem, layers: Layers) -> ValueEngine:
        """:param layers: builds the network, if one is needed"""

    if not TYPE_CHECKING:  # it would hide every misspelt attribute from mypy

        def __getattr__(self, name: str) -> Any:
            """The policy owns the settings. One that is assigned waits in ``__dict__`` for the next ``learn``."""
            if name in SETTING_NAMES and "policy" in vars(self):
                return getattr(self.policy.engine if name == "features" else self.policy.settings, name)
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _forget_assigned_settings(self) -> None:
        for name in SETTING_NAMES:
            vars(self).pop(name, None)

    def _took_parameters(self) -> None:
        self._forget_assigned_settings()

    def _checked_settings(self) -> Settings:
        task_size = len(ObservationReader(self.observation_space).task_low)
        values = (vars(self.policy.settings) if "policy" in vars(self) else {}) | vars(self)
        return checked_settings({name: values[name] for name in SETTING_NAMES}, task_size)

    def _policy_arguments(self) -> dict[str, Any]:
        return {"algorithm": type(self), "settings": vars(self._checked_settings())}

    def _setup_model(self) -> None:
        super()._setup_model()
        self._forget_assigned_settings()
        is_open = self._network_acts and self.policy.settings.adapts_features and self.policy.settings.beta == "auto"
        given = [name for name in self.policy_kwargs if name in ARCHITECTURE_NAMES]
        needs_network = given or (self.policy_class is CnnPolicy and not self._network_acts)
        if needs_network and not (is_open or isinstance(self.policy.settings.features, Learned)):
            raise ValueError(
                f"With these features or this beta the model has no network, so it takes no policy_kwargs "
                f'({", ".join(given)}) and no "CnnPolicy": remove them, or pass features=Learned().'
            )

    def _prepare_to_learn(self) -> None:
        super()._prepare_to_learn()
        self._apply_changed_attributes()

    def _apply_changed_attributes(self) -> None:
        """As in SB3, an attribute such as ``gamma`` may be set between calls of ``learn``."""
        in_use = self.policy.settings
        changed = [name for name, value in vars(in_use).items() if vars(self).get(name, value) is not value]
        try:
            if fixed := [name for name in changed if name in _FIXED_BY_EXPERIENCE]:
                raise ValueError(
                    f"{fixed[0]} gives the stored experience its meaning, and cannot change: build a new model."
                )
            if changed:
                self.policy.change_settings(self._checked_settings())
        finally:
            self._forget_assigned_settings()

    def _why_no_named_tasks(self) -> str:
        given = [
            name
            for name in ("reward_fn", "task_features", "joint_features")
            if getattr(self.policy.settings, name) is not None
        ]
        own = (
            f"The model has {given[0]}=, which is for tasks that observations hold. Build it without that."
            if given
            else ""
        )
        return super()._why_no_named_tasks() or own

    def _setup_learn(self, total_timesteps: int, *arguments: Any, **named: Any) -> tuple[int, BaseCallback]:
        require_solver(self.policy.settings.solver)
        total, callback = super()._setup_learn(total_timesteps, *arguments, **named)
        if self.policy.settings.beta == "theory":
            stream = self.policy.engine.problem.stream
            stream.total_steps = max(stream.total_steps, int(total))
        return total, callback

    def dump_logs(self) -> None:
        """Write the episodes' statistics, the speed and the kind of features to the logger."""
        self.logger.record("model/learned_features", int(self.policy.engine.learns_features))
        super().dump_logs()

    def _attributes(self) -> dict[str, Any]:
        return vars(self.policy.settings) | vars(self)

    @classmethod
    def _loaded_changes(cls, replacements: dict[str, Any], parameters: dict[str, Any]) -> dict[str, Any]:
        """A trained model's features are taken as they were for the saved model: frozen, or to be learned further."""
        given, learned_them = replacements.get("features"), engine_name(parameters["policy"]) not in ("table", "linear")
        if isinstance(given, FrozenDynamics) and learned_them:
            return {"features": Dynamics(given.n_features, given.bandwidth)}
        if isinstance(given, TrainedFeatures):
            return {"features": Learned(given.effort) if learned_them else copy.deepcopy(given.frozen)}
        return {}
