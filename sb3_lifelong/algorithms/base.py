"""The SB3 side of all four algorithms: one constructor, one ``learn`` loop, saving and loading."""

import copy
import dataclasses
import io
import pathlib
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import gymnasium as gym
import numpy as np
import torch as th
from numpy.typing import ArrayLike
from stable_baselines3.common.base_class import maybe_make_env
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback
from stable_baselines3.common.vec_env import VecEnv

from sb3_lifelong.algorithms import environment, persistence
from sb3_lifelong.algorithms.arguments import (
    ARCHITECTURE_NAMES,
    SETTING_NAMES,
    checked_policy,
    checked_settings,
    refuse_unknown,
    require_solver,
)
from sb3_lifelong.algorithms.model_selection import papers_model
from sb3_lifelong.algorithms.offline import read_data_set
from sb3_lifelong.algorithms.progress import data_set_progress, progress_bar_of, showing_planning
from sb3_lifelong.algorithms.rollout import Episodes, Rollout, StepResult
from sb3_lifelong.algorithms.switching import TaskSwitching
from sb3_lifelong.core.errors import LifelongWarning
from sb3_lifelong.core.goals import success
from sb3_lifelong.core.interrupts import deferring_interrupts, uninterrupted
from sb3_lifelong.core.learner import Learner, PlanningEvent
from sb3_lifelong.core.problem import Problem, Settings
from sb3_lifelong.core.schedule import Schedule
from sb3_lifelong.deep.features import TrainedFeatures
from sb3_lifelong.export import greedy_module
from sb3_lifelong.features.maps import FeatureMap, Learned
from sb3_lifelong.linear.backward import Planner
from sb3_lifelong.networks import Layers
from sb3_lifelong.observations import SPOILED_SCALING, ObservationReader, is_sound
from sb3_lifelong.policies import CnnPolicy, LinearPolicy

Self = TypeVar("Self", bound="LifelongAlgorithm")
_FIXED_BY_EXPERIENCE = ("horizon", "stationary", "features", "task_features", "joint_features")


class LifelongAlgorithm(TaskSwitching):
    """What the four algorithms share. Each of them documents the constructor's arguments."""

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        **dict.fromkeys(("LinearPolicy", "MlpPolicy", "MultiInputPolicy"), LinearPolicy),
        "CnnPolicy": CnnPolicy,
    }
    horizon: int | None
    _has_goals = False

    planner_class: ClassVar[type[Planner]]
    zoo_name: ClassVar[str]
    learns_features: ClassVar[bool] = False
    """Whether a network's own head may act, as goals need."""
    _own_arguments: ClassVar[tuple[str, ...]] = ()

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
            None if env is None else maybe_make_env(env, verbose),
            learning_rate=0.0,
            policy_kwargs=policy_kwargs,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            device=device,
            support_multi_env=True,
            seed=seed,
        )
        values = {field.name: given.get(field.name, field.default) for field in dataclasses.fields(Settings)}
        if isinstance(trained := values["features"], TrainedFeatures):
            learns_anew = self.learns_features and beta == "auto"
            values["features"] = Learned(trained.effort) if learns_anew else copy.deepcopy(trained.frozen)
        self._episodes, self._announced = Episodes(), ""
        self._task_envs, self._comparison = {}, None
        if _init_setup_model:
            if self.env is None:
                raise ValueError(f"{name} needs an environment; to use a saved model without one, call {name}.load.")
            require_solver(values["solver"])
            values = environment.with_declared(values, self.env)
            is_linear = values["beta"] != "auto" or values["joint_features"] or values["reward_fn"]
            if self.learns_features and not is_linear and isinstance(values["features"], Learned | None):
                self._has_goals = environment.has_goals(self.env)
        vars(self).update(values)  # until the policy takes them over
        if _init_setup_model:
            self.set_random_seed(seed)
            self._setup_model()

    @classmethod
    def make_learner(cls, problem: Problem, seed: int, layers: Layers) -> Learner:
        """The algorithm: its value model and its schedule."""
        return Learner(
            papers_model(problem, cls.planner_class, layers, seed), Schedule(problem.settings.replan_threshold), seed
        )

    if not TYPE_CHECKING:  # it would hide every misspelt attribute from mypy

        def __getattr__(self, name: str) -> Any:
            """The policy owns the settings. One that is assigned waits in ``__dict__`` for the next ``learn``."""
            if name in SETTING_NAMES and "policy" in vars(self):
                return getattr(self.policy.learner.model if name == "features" else self.policy.settings, name)
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _forget_assigned_settings(self) -> None:
        for name in SETTING_NAMES:
            vars(self).pop(name, None)

    def _checked_settings(self) -> Settings:
        task_size = len(ObservationReader(self.observation_space).task_low)
        values = (vars(self.policy.settings) if "policy" in vars(self) else {}) | vars(self)
        return checked_settings({name: values[name] for name in SETTING_NAMES}, task_size)

    def _setup_model(self) -> None:
        seed = int(np.random.randint(2**31)) if self.seed is None else self.seed
        self.policy = self.policy_class(  # type: ignore[assignment]
            self.observation_space,
            self.action_space,
            algorithm=type(self),
            settings=vars(self._checked_settings()),
            seed=seed,
            device=self.device,
            **({"has_goals": True} if self._has_goals else {}),
            **self.policy_kwargs,
        )
        self._connect_policy()
        self._forget_assigned_settings()
        is_open = self.learns_features and self.policy.settings.adapts_features and self.policy.settings.beta == "auto"
        given = [name for name in self.policy_kwargs if name in ARCHITECTURE_NAMES]
        needs_network = given or (self.policy_class is CnnPolicy and not self.learns_features)
        if needs_network and not (is_open or isinstance(self.policy.settings.features, Learned)):
            raise ValueError(
                f"With these features or this beta the model has no network, so it takes no policy_kwargs "
                f'({", ".join(given)}) and no "CnnPolicy": remove them, or pass features=Learned().'
            )

    def _prepare_to_learn(self) -> None:
        if not self.policy.learner.has_experience:
            raise ValueError(
                'This model was saved with exclude=["experience"]. It plays, but each planning call fits all the past '
                "steps, and it lacks them. To go on learning, load a file that was saved whole."
            )
        if not is_sound(self.policy.scaling):
            raise ValueError(f"{SPOILED_SCALING} Wrap the environment in a new VecNormalize, and pass that to set_env.")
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
                self.policy.restore(self.policy.state_dict(), self._checked_settings())
        finally:
            self._forget_assigned_settings()

    @property
    def n_planning_calls(self) -> int:
        """The backward passes that learning has made, the first one included."""
        return self.policy.learner.n_calls

    def learn(
        self: Self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int | None = 10,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Play and learn for ``total_timesteps`` steps. A rollout, for callbacks, lasts until some episode ends.

        :param total_timesteps: the steps to play, over all environments
        :param callback: an SB3 callback, or a list of them
        :param log_interval: episodes between two dumps of the logger; None or 0 for none
        :param tb_log_name: the class's name by default
        :param reset_num_timesteps: True resets the environment and the step count; the experience is kept either way
        :param progress_bar: whether to show one
        :return: the model
        """
        total_timesteps, callback = self._setup_learn(
            total_timesteps, callback, reset_num_timesteps, tb_log_name or type(self).__name__, progress_bar
        )
        rollout, in_rollout, stepped, last_obs = self._start_rollout(), False, self.env, self._last_obs
        planning_events: list[PlanningEvent] = []
        callback.on_training_start(locals(), globals())
        self._note_model()
        with deferring_interrupts(), showing_planning(self.policy.learner.problem.reporter, progress_bar_of(callback)):
            while self.num_timesteps < total_timesteps:
                if not in_rollout:
                    callback.on_rollout_start()
                if self.env is not stepped or self._last_obs is not last_obs:  # a callback has changed it
                    rollout, stepped = self._restart_rollout(), self.env
                planning_events = rollout.begin_episodes(self.policy.learner)
                if planning_events:
                    self._note_model()
                episodes_before = self._episode_num
                actions, new_obs, rewards, dones, infos = self._step(rollout)[:5]
                ended, last_obs = self._episodes.unbegun, new_obs
                in_rollout = not ended
                self._update_info_buffer(infos, dones)
                self._update_current_progress_remaining(self.num_timesteps, total_timesteps)
                callback.update_locals(locals())
                goes_on = callback.on_step()
                if not in_rollout:
                    self.policy.learner.end_episodes(ended)
                    callback.on_rollout_end()
                    if log_interval and self._episode_num // log_interval > episodes_before // log_interval:
                        self.dump_logs()
                if not goes_on:
                    break
            self.policy.learner.pause()
        if in_rollout:
            callback.on_rollout_end()
        callback.on_training_end()
        return self

    def _note_model(self) -> None:
        """The learner may have changed its value model."""
        description = self.policy.learner.model.description
        if description != self._announced and self.verbose:
            print(f"Using {description}, from step {self.num_timesteps}")
        self._announced = description

    def learn_offline(self: Self, data: Any, progress_bar: bool = False, scaled_actions: bool | None = None) -> Self:
        """Learn from logged transitions, for the present task. If it fails, the model is as it was.

        :param data: a Minari dataset, an SB3 replay buffer, or a mapping of the arrays ``observations``, ``actions``,
            ``rewards`` (``[N]`` or ``[N, m]``), ``next_observations``, ``terminations`` and ``truncations``; and where
            actions are masked, ``action_masks`` and optionally ``next_action_masks``; and where a goal's reward needs
            them, ``infos``
        :param progress_bar: whether to show one
        :param scaled_actions: whether a replay buffer's continuous actions are scaled to ``[-1, 1]``, as SAC's and
            TD3's are. None goes by their values, and warns if both readings fit.
        :return: the model
        """
        self._prepare_to_learn()
        policy, before = self.policy, self.policy.state_dict()
        self._note_model()
        try:
            data_set = read_data_set(data, policy.reader, policy.learner, scaled_actions)
            with (
                deferring_interrupts(),
                data_set_progress(data_set.size, progress_bar) as bar,
                showing_planning(policy.learner.problem.reporter, bar),
            ):
                policy.learner.learn_from(data_set, bar.update if bar is not None else int)
        except BaseException:
            policy.restore(before)
            raise
        self._comparison = None
        self._note_model()
        return self

    def predict(
        self,
        observation: Any,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
        action_masks: ArrayLike | None = None,
        task: str | None = None,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """The action for one observation or a batch. This leaves training as it was.

        :param observation: as the environment gives it
        :param state: where observations hold no ``step``, the count that the last call returned; with none, this plays
            the first step's policy
        :param episode_start: where to count from 0 again
        :param deterministic: True acts greedily; False adds the bonus, as ``learn`` does
        :param action_masks: True for the valid actions, as in sb3-contrib
        :param task: the name of the task to play; by default the present one
        :return: the action, and the ``state`` for the next call
        """
        # A program's own subclass of the policy need not take these two.
        given: Any = {
            name: value for name, value in (("action_masks", action_masks), ("task", task)) if value is not None
        }
        return self.policy.predict(observation, state, episode_start, deterministic, **given)

    def export(self, task: str | None = None) -> th.nn.Module:
        """The greedy policy as a plain module on the CPU, which can be traced, or exported by torch or to ONNX.

        ``module(observations)`` or ``module(observations, steps)`` gives the actions for a batch: a tensor, or a dict
        of tensors. It is a snapshot, which further learning does not change.

        :param task: the name of the task to play; by default the present one
        """
        return greedy_module(self.policy, task)

    def _start_rollout(self) -> Rollout:
        assert self.env is not None
        normalizer, observation, self._last_obs = self._vec_normalize_env, self._last_obs, None
        original = self._last_original_obs if normalizer is not None and normalizer.norm_obs else observation
        rollout = Rollout(self.env, normalizer, self.policy.reader, self.policy.actions, self._episodes, original)
        self._last_obs = observation  # it stays None if it is refused, so that the next learn resets
        return rollout

    def _restart_rollout(self) -> Rollout:
        """In mid-call, with new episodes."""
        assert self.env is not None
        self._prepare_to_learn()
        self._episodes = Episodes.beginning(self.n_envs)
        if self._last_obs is None:
            self._last_obs = self.env.reset()  # type: ignore[assignment]
        if self._vec_normalize_env is not None:
            self._last_original_obs = self._vec_normalize_env.get_original_obs()
        return self._start_rollout()

    def _step(self, rollout: Rollout) -> StepResult:
        self._last_obs = None  # if the step fails, the environments are in a state that we have not recorded
        outcome = rollout.step(self.policy.learner)
        with uninterrupted:
            self._episode_num += rollout.store(self.policy.learner, outcome)
            self.num_timesteps += self.n_envs
            self._last_obs, self._last_episode_starts = outcome.new_obs, outcome.dones
            self._last_original_obs = None if self._vec_normalize_env is None else outcome.original_obs
        if self._comparison is not None:
            self._compare_with_experience(outcome.transitions)
        return outcome

    def _setup_learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        reset_num_timesteps: bool = True,
        tb_log_name: str = "run",
        progress_bar: bool = False,
    ) -> tuple[int, BaseCallback]:
        if self.env is None:
            raise ValueError("This model has no environment to learn in: pass env= to load, or call set_env.")
        self._prepare_to_learn()
        require_solver(self.policy.settings.solver)
        if reset_num_timesteps or self._last_obs is None:
            self._last_obs = None
            self._episodes = Episodes.beginning(self.n_envs)
        total, callback = super()._setup_learn(
            total_timesteps, callback, reset_num_timesteps, tb_log_name, progress_bar
        )
        learner = self.policy.learner
        if self.policy.settings.beta == "theory":
            learner.total_steps = max(learner.total_steps, int(total))
        return total, callback

    def _update_info_buffer(self, infos: list[dict[str, Any]], dones: np.ndarray | None = None) -> None:
        if self._has_goals:
            infos = [{**info, "is_success": success(info)} for info in infos]
        super()._update_info_buffer(infos, dones)

    def dump_logs(self) -> None:
        """Write the episodes' statistics and the speed to the logger."""
        elapsed = max((time.time_ns() - self.start_time) / 1e9, sys.float_info.epsilon)
        record = self.logger.record
        if episodes := self.ep_info_buffer:
            record("rollout/ep_rew_mean", float(sum(episode["r"] for episode in episodes)) / len(episodes))
            record("rollout/ep_len_mean", float(sum(episode["l"] for episode in episodes)) / len(episodes))
        if self.ep_success_buffer:
            record("rollout/success_rate", float(np.mean(self.ep_success_buffer)))
        record("model/learned_features", int(isinstance(self.policy.settings.features, Learned)))
        record("time/episodes", self._episode_num, exclude="tensorboard")
        record("time/fps", int((self.num_timesteps - self._num_timesteps_at_start) / elapsed))
        record("time/time_elapsed", int(elapsed), exclude="tensorboard")
        record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(step=self.num_timesteps)

    def set_parameters(
        self, load_path_or_dict: Any, exact_match: bool = True, device: th.device | str = "auto"
    ) -> None:
        """Take over the plan and the experience of another model with the same arguments.

        :param load_path_or_dict: a saved model, or what ``get_parameters`` gave
        :param exact_match: False takes some entries only, such as the network's
        :param device: where to load a file's tensors
        """
        super().set_parameters(load_path_or_dict, exact_match, device)
        self._forget_assigned_settings()
        self._task_envs, self._comparison = {}, None

    def save(
        self,
        path: str | pathlib.Path | io.BufferedIOBase,
        exclude: Iterable[str] | None = None,
        include: Iterable[str] | None = None,
    ) -> None:
        """Write the plan, the experience and the random state to one zip. A failure leaves the old file whole.

        :param path: a file's name, or a file open for writing
        :param exclude: attributes to leave out; ``["experience"]`` gives a small file that plays, and cannot learn
        :param include: attributes to save that are otherwise left out
        """
        excluded = {*(exclude or ()), *self._excluded_save_params()} - {*(include or ())}
        excluded |= {"policy", "_episodes", "_announced", "_task_envs", "_comparison", "_snapshot"}
        for task in self.policy.learner.model.named_tasks:
            if task.reward is not None and task.reward.pickled() is None:
                warnings.warn(
                    f"The reward of the task {task.name!r} cannot be pickled. The saved model has its plan; to learn "
                    f"it further, give it again after loading, with set_task({task.name!r}, reward=...).",
                    LifelongWarning,
                    stacklevel=2,
                )
        parameters = {"policy": self.policy.state_for_playing()} if "experience" in excluded else self.get_parameters()
        attributes = {
            name: value for name, value in (vars(self.policy.settings) | vars(self)).items() if name not in excluded
        }
        attributes |= {
            "_scaling": self.policy.savable_scaling(),
            "_steps": self._episodes.steps,
            "_unbegun": self._episodes.unbegun,
            "_returns": self._episodes.returns,
        }
        left_out = [name for name in excluded if getattr(self, name, None) is not None]
        persistence.write_model(path, self.planner_class.name, attributes, left_out, parameters)

    @classmethod
    def load(
        cls: type[Self],
        path: str | pathlib.Path | io.BufferedIOBase,
        env: GymEnv | None = None,
        device: th.device | str = "auto",
        custom_objects: dict[str, Any] | None = None,
        print_system_info: bool = False,
        force_reset: bool = True,
        **kwargs: Any,
    ) -> Self:
        """Load a model. The file may hold pickles, so it must come from a trusted source.

        :param path: a file's name, or a file open for reading
        :param env: needed only to go on learning. It is not seeded again, unless ``seed`` is passed.
        :param device: where the model's tensors go
        :param custom_objects: replacements for saved attributes, which are then not unpickled
        :param print_system_info: whether to print this system's versions, and those in the file
        :param force_reset: False goes on mid-episode, in an environment that is where the saved one was
        :param kwargs: attributes to change
        """
        changes = {name: value for name, value in kwargs.items() if value is not None or name not in SETTING_NAMES}
        replacements = {**(custom_objects or {}), **changes}
        attributes, parameters = persistence.read_model(path, cls.planner_class.name, replacements, print_system_info)
        scaling, saved_env = attributes.pop("_scaling"), attributes.pop("env", None)
        steps = attributes.pop("_steps")
        attributes["_episodes"] = Episodes(steps, attributes.pop("_unbegun"), attributes.pop("_returns", 0.0 * steps))
        if isinstance(trained := replacements.get("features"), TrainedFeatures):
            has_network = "memory.counts" in parameters["policy"]
            changes["features"] = Learned(trained.effort) if has_network else copy.deepcopy(trained.frozen)
        model = cls(attributes["policy_class"], None, device=device, _init_setup_model=False)
        model.__dict__.update({**attributes, **changes})
        model._setup_model()
        model.set_parameters(parameters)
        model.policy.normalise_with(None, scaling)
        given: gym.Env | VecEnv | None = saved_env if env is None else maybe_make_env(env, model.verbose)
        if given is not None:
            model.set_env(given, force_reset)
        model.set_random_seed(kwargs.get("seed"))
        return model
