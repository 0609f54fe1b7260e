"""The SB3 side of every class: one ``learn`` loop, exploring, predicting, saving and loading."""

import dataclasses
import io
import pathlib
import sys
import time
import warnings
from collections.abc import Iterable
from typing import Any, ClassVar, TypeVar

import gymnasium as gym
import numpy as np
import torch as th
from numpy.typing import ArrayLike
from stable_baselines3.common.base_class import maybe_make_env
from stable_baselines3.common.callbacks import BaseCallback, EvalCallback
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback
from stable_baselines3.common.vec_env import VecEnv

from sb3_lifelong.adapters import environment
from sb3_lifelong.adapters.goal_functions import has_goals
from sb3_lifelong.adapters.observations import is_sound, scaling_of
from sb3_lifelong.adapters.offline import lacks_rewards, read_data_set
from sb3_lifelong.adapters.progress import all_callbacks, data_set_progress, progress_bar_of, showing_planning
from sb3_lifelong.adapters.rollout import ArrayRewardError, Episodes, Rollout, StepResult
from sb3_lifelong.agent.errors import LifelongWarning
from sb3_lifelong.agent.forecast import Forecast
from sb3_lifelong.agent.goals import success
from sb3_lifelong.agent.interrupts import deferring_interrupts, uninterrupted
from sb3_lifelong.agent.results import PlanningEvent
from sb3_lifelong.agent.tasks import DEFAULT_TASK, Task
from sb3_lifelong.algorithms.arguments import SETTING_NAMES
from sb3_lifelong.algorithms.switching import TaskSwitching
from sb3_lifelong.storage import model_file, old_names

Self = TypeVar("Self", bound="BaseLifelongAlgorithm")


class BaseLifelongAlgorithm(TaskSwitching):
    """Runs an agent in an environment. A subclass names its policy, which builds the agent's engine."""

    algorithm_name: ClassVar[str]
    """Written into saved files."""
    zoo_name: ClassVar[str]
    horizon: int | None
    _has_goals = False

    def __init__(self, policy: Any, env: GymEnv | str | None, verbose: int = 0, **arguments: Any) -> None:
        made = None if env is None else maybe_make_env(env, verbose)
        super().__init__(policy, made, learning_rate=0.0, verbose=verbose, support_multi_env=True, **arguments)
        self._episodes, self._announced = Episodes(), ""
        self._task_envs = {} if self.env is None else {DEFAULT_TASK: self.env}

    def _start(self) -> None:
        """The end of a constructor, unless ``load`` called it. The horizon is the environment's time limit."""
        env = self._require_env()
        self.horizon, self._has_goals, self._follows_time_limit = environment.time_limit(env), has_goals(env), True
        self.set_random_seed(self.seed)
        self._setup_model()

    def _policy_arguments(self) -> dict[str, Any]:
        return {"horizon": self.horizon}

    def _setup_model(self) -> None:
        self.policy = self.policy_class(  # type: ignore[assignment]
            self.observation_space,
            self.action_space,
            seed=int(np.random.randint(2**31)) if self.seed is None else self.seed,
            device=self.device,
            has_goals=self._has_goals,
            **self._policy_arguments(),
            **self.policy_kwargs,
        )
        self._connect_policy()

    def _require_env(self) -> VecEnv:
        if self.env is None:
            name = type(self).__name__
            raise ValueError(f"{name} needs an environment; to use a saved model without one, call {name}.load.")
        return self.env

    def _attributes(self) -> dict[str, Any]:
        """Those that ``save`` may write."""
        return vars(self)

    @classmethod
    def _loaded_changes(cls, replacements: dict[str, Any], parameters: dict[str, Any]) -> dict[str, Any]:
        """What ``load`` puts in place of the attributes that it was given."""
        return {}

    def _prepare_to_learn(self) -> None:
        if not self.policy.agent.has_experience:
            raise ValueError(
                'This model was saved with exclude=["experience"]. It plays, but each planning call fits all the past '
                "steps, and it lacks them. To go on learning, load a file that was saved whole."
            )
        if not is_sound(scaling_of(self._vec_normalize_env)):
            raise ValueError(
                "VecNormalize's statistics hold NaN or infinity, from an observation that did. Wrap the environment in "
                "a new VecNormalize, and pass that to set_env."
            )

    def _shows_last_states(self) -> bool:
        return self._episodes.shows_last

    def set_random_seed(self, seed: int | None = None) -> None:
        """Seed Python, NumPy, torch and the environment, as SB3 does, and all that the model itself draws.

        :param seed: None changes nothing
        """
        super().set_random_seed(seed)
        if seed is not None and "policy" in vars(self):
            self.policy.reseed(seed)

    @property
    def n_planning_calls(self) -> int:
        """The planning calls so far, the first one included."""
        return self.policy.agent.progress.n_calls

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
        self._warn_of_evaluation(callback)
        self._note_model()
        with deferring_interrupts(), showing_planning(self.policy.agent.reporter, progress_bar_of(callback)):
            while self.num_timesteps < total_timesteps:
                if not in_rollout:
                    callback.on_rollout_start()
                if self.env is not stepped or self._last_obs is not last_obs:  # a callback has changed it
                    rollout, stepped = self._restart_rollout(), self.env
                planning_events = rollout.begin_episodes(self.policy.agent)
                if planning_events:
                    self._note_model()
                episodes_before, played_task = self._episode_num, self.policy.agent.tasks[None]
                try:
                    actions, new_obs, rewards, dones, infos = self._step(rollout)[:5]
                except ArrayRewardError:
                    if stepped is None or not environment.add_plain_steps(stepped):
                        raise
                    rollout, last_obs, in_rollout = self._restart_rollout(), self._last_obs, True
                    continue
                ended, last_obs = self._episodes.unbegun, new_obs
                in_rollout = not ended
                self._update_info_buffer(infos, dones)
                self._update_current_progress_remaining(self.num_timesteps, total_timesteps)
                callback.update_locals(locals())
                goes_on = callback.on_step()
                if not in_rollout:
                    self.policy.agent.end_episodes(ended)
                    callback.on_rollout_end()
                    if log_interval and self._episode_num // log_interval > episodes_before // log_interval:
                        self.dump_logs()
                if not goes_on:
                    break
            self.policy.agent.pause()
        if in_rollout:
            callback.on_rollout_end()
        callback.on_training_end()
        return self

    def explore(
        self: Self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int | None = 10,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Ignore rewards, and go where the bonus is largest. Every task can be planned from these steps, and none's
        reward is changed. If the present task's reward is known, it is planned again at the end.

        :param total_timesteps: the steps to play, over all environments
        :param callback: an SB3 callback, or a list of them
        :param log_interval: episodes between two dumps of the logger; None or 0 for none
        :param tb_log_name: the class's name by default
        :param reset_num_timesteps: True resets the step count
        :param progress_bar: whether to show one
        :return: the model
        """
        if reason := self._why_no_named_tasks():
            raise ValueError(f"explore needs one reward to ignore; here, learn explores for all tasks. {reason}")
        self._follow_time_limit()
        present = self._begin_exploring()
        exploring = self.policy.agent.tasks.present
        self._last_obs = self._check = None
        try:
            self.learn(total_timesteps, callback, log_interval, tb_log_name, reset_num_timesteps, progress_bar)
        finally:
            if self.policy.agent.tasks.present == exploring:  # unless a callback has chosen another
                self.policy.agent.select(present)
            self._last_obs = self._check = None
            self._clear_episode_statistics()
        if (task := self.policy.agent.tasks[None]).reward is not None and not task.is_lost:
            self._put_task(task, progress_bar or None)
        return self

    def _begin_exploring(self) -> int:
        """Steps will now be no task's own. Returns the task to go back to."""
        tasks = self.policy.agent.tasks
        present, owner = tasks.present, tasks.owner(tasks.present)
        self._put_task(Task(f"(exploring as {owner})", ends_as=owner, time_limit=tasks[None].time_limit, explores=True))
        tasks.resumes = present
        return present

    def _warn_of_evaluation(self, callback: BaseCallback) -> None:
        task = self.policy.agent.tasks[self.policy.task_index(None)]
        if task.functions and any(isinstance(each, EvalCallback) for each in all_callbacks(callback)):
            self.policy.agent.reporter.warn(
                f"EvalCallback for {task.name}",
                f"EvalCallback scores what its environment pays, and picks best_model by that, but the task "
                f"{task.name!r} has its own {' and '.join(task.functions)}. Unless the two agree, use "
                "TaskEvalCallback, which scores the task itself and takes best_model_save_path too.",
            )

    def _note_model(self) -> None:
        """The engine may have handed over to another."""
        description = self.policy.agent.engine.description
        if description != self._announced and self.verbose:
            print(f"Using {description}, from step {self.num_timesteps}")
        self._announced = description

    def learn_offline(self: Self, data: Any, progress_bar: bool = False, scaled_actions: bool | None = None) -> Self:
        """Learn from logged steps, for the present task. If it fails, the model is as it was.

        :param data: a Minari dataset, an SB3 replay buffer, or a mapping of arrays or pandas objects. That has
            ``observations`` and ``actions``, one row for each moment; or with ``next_observations``, one for each
            transition. It may have ``rewards`` (``[N]`` or ``[N, m]``), ``terminations`` and ``truncations``; where
            actions are masked, ``action_masks`` and ``next_action_masks``; and where a goal's reward needs them,
            ``infos``. With no rewards, the steps serve every task, as those of ``explore`` do.
        :param progress_bar: whether to show one
        :param scaled_actions: whether a replay buffer's continuous actions are scaled to ``[-1, 1]``, as SAC's and
            TD3's are. None goes by their values, and is an error if both readings fit.
        :return: the model
        """
        self._prepare_to_learn()
        is_unpaid = lacks_rewards(data) and self.policy.agent.tasks[None].learns_reward
        if is_unpaid and (reason := self._why_no_named_tasks()):
            raise ValueError(f"The data set has no rewards, and this model has to learn them. {reason}")
        policy, before = self.policy, self.policy.state_dict()
        self._note_model()
        try:
            present = self._begin_exploring() if is_unpaid else policy.agent.tasks.present
            data_set = read_data_set(data, policy.reader, policy.agent, scaled_actions)
            with (
                deferring_interrupts(),
                data_set_progress(data_set.size, progress_bar) as bar,
                showing_planning(policy.agent.reporter, bar),
            ):
                policy.agent.learn_from(data_set, bar.update if bar is not None else int)
            policy.agent.select(present)
        except BaseException:
            policy.restore_own(before)
            raise
        self._check = None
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
        parameters: Any = None,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """The action for one observation or a batch. This leaves training as it was.

        :param observation: as the environment gives it
        :param state: what the last call returned: the count of steps, and any memory that the policy has. With none,
            this plays as at an episode's first step.
        :param episode_start: where an episode begins
        :param deterministic: True acts greedily; False adds the bonus, as ``learn`` does
        :param action_masks: True for the valid actions, as in sb3-contrib
        :param task: the name of the task to play; by default the present one
        :param parameters: of a family: one value, or one for each observation
        :return: the action, and the ``state`` for the next call
        """
        return self.policy.predict(observation, state, episode_start, deterministic, action_masks, task, parameters)

    def export(self, task: str | None = None) -> th.nn.Module:
        """The greedy policy as a plain module on the CPU, which can be traced, or exported by torch or to ONNX.

        ``module(observations)`` or ``module(observations, steps)`` gives the actions for a batch: a tensor, or a dict
        of tensors. A family's is ``module(observations, parameters)``. With ``history`` or ``offset_free``, it takes
        a state ``[B, module.state_size]`` last, and returns the actions and the next state; zeros begin an episode. It
        is a snapshot, which further learning does not change.

        :param task: the name of the task to play; by default the present one
        """
        return self.policy.export(task)

    def forecast(self, task: str | None = None, parameters: Any = None, start: Any = None) -> Forecast:
        """Predict the greedy policy's return from the task's own first states, by playing it in the learned dynamics,
        and say whether the data supports that. This has no effect on training.

        :param task: the name of the task; by default the present one
        :param parameters: one value of them, if that task is a family
        :param start: an observation to begin from in their place, or a batch, as ``predict`` takes it
        """
        agent, number = self.policy.agent, self.policy.task_index(task)
        members = self.policy.members(number, parameters, 1)
        if not (agent.has_experience and agent.progress.n_steps):
            raise ValueError(
                'This model has no experience to forecast from: it is new, or was saved with exclude=["experience"]. '
                "Call explore or learn first, or load a file that was saved whole."
            )
        starts = None if start is None else self.policy.read(start, 0, number, parameters)[0].rows
        if (forecast := agent.forecast(number, None if members is None else members[0], starts)) is None:
            raise ValueError(
                "This model cannot forecast. That needs a table or LifelongDyna, and no task in the observations. Play "
                "some episodes instead, with evaluate_policy."
            )
        if np.isnan(forecast.episode_return):
            warnings.warn(
                f"There is no forecast for the task {agent.tasks[number].name!r}: {forecast.reason}. Call learn on "
                "it, or give it with set_task(name, reward=...).",
                LifelongWarning,
                stacklevel=2,
            )
        return forecast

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
        if self._vec_normalize_env is not None:
            self.policy.normalisation(None).scaling()  # remembers the statistics, which this step may spoil
        check, outcome = self._check or self._start_checking(), rollout.step(self.policy.agent)
        with uninterrupted:
            self._episode_num += rollout.store(self.policy.agent, outcome)
            self.num_timesteps += self.n_envs
            self._last_obs, self._last_episode_starts = outcome.new_obs, outcome.dones
            self._last_original_obs = None if self._vec_normalize_env is None else outcome.original_obs
        was_switched = check.is_switch
        if change := check.add(self.policy.agent, outcome.transitions):
            self._react_to_change(change, was_switched)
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
        self._follow_time_limit()
        agent = self.policy.agent
        for task in agent.tasks:
            self._try_out(task)
        agent.tasks[None].verify(agent.reporter)
        if environment.hides_tasks(self.env):
            environment.pass_tasks_on(self.env)
        if reset_num_timesteps or self._last_obs is None:
            self._last_obs = None
            self._episodes = Episodes.beginning(self.n_envs)
        return super()._setup_learn(total_timesteps, callback, reset_num_timesteps, tb_log_name, progress_bar)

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
        record("time/episodes", self._episode_num, exclude="tensorboard")
        record("time/fps", int((self.num_timesteps - self._num_timesteps_at_start) / elapsed))
        record("time/time_elapsed", int(elapsed), exclude="tensorboard")
        record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(step=self.num_timesteps)

    def set_parameters(
        self, load_path_or_dict: Any, exact_match: bool = True, device: th.device | str = "auto"
    ) -> None:
        """Take over the plan and the experience of another model with the same arguments. As in SB3, no code from a
        file is run. So a known reward of a file's task is the one that this model has under that name, if any.

        :param load_path_or_dict: a saved model, or what ``get_parameters`` gave
        :param exact_match: False takes some entries only, such as the network's
        :param device: where to load a file's tensors
        """
        super().set_parameters(load_path_or_dict, exact_match, device)
        if (tasks := self.policy.agent.tasks)[None].explores:  # it was saved by a callback of explore
            self.policy.agent.select(tasks.resumes)
            self._last_obs = None
        self._task_envs, self._check = {} if self.env is None else {self.task: self.env}, None
        if self.env is not None:
            self._connect_policy()
        self._took_parameters()

    def _took_parameters(self) -> None:
        """After ``set_parameters``."""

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
        excluded |= {
            "policy",
            "_episodes",
            "_announced",
            "_task_envs",
            "_check",
            "_has_switched",
            "_left_normalisation",
        }
        for task in self.policy.agent.tasks:
            for role in (role for role, known in task.functions.items() if known.pickled is None):
                warnings.warn(
                    f"The {role} of the task {task.name!r} cannot be pickled. The saved model has its plan; to learn "
                    f"it further, give it again after loading, with set_task({task.name!r}, {role}=...).",
                    LifelongWarning,
                    stacklevel=2,
                )
        parameters = {"policy": self.policy.state_for_playing()} if "experience" in excluded else self.get_parameters()
        attributes = {name: value for name, value in self._attributes().items() if name not in excluded}
        attributes["_normalisations"] = self.policy.saved_normalisations()
        attributes |= {f"_{name}": value for name, value in vars(self._episodes).items()}
        left_out = [name for name in excluded if getattr(self, name, None) is not None]
        model_file.write_model(path, self.algorithm_name, attributes, left_out, parameters)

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
        attributes, parameters = model_file.read_model(path, cls.algorithm_name, replacements, print_system_info)
        normalisations, saved_env = attributes.pop("_normalisations"), attributes.pop("env", None)
        attributes["_episodes"] = Episodes(
            *(attributes.pop(f"_{field.name}") for field in dataclasses.fields(Episodes))
        )
        model = cls(attributes["policy_class"], None, device=device, _init_setup_model=False)  # type: ignore[call-arg]
        model.__dict__.update({**attributes, **changes, **cls._loaded_changes(replacements, parameters)})
        model._setup_model()
        with old_names.trusting():
            model.set_parameters(parameters)
        model.policy.restore_normalisations(normalisations)
        given: gym.Env | VecEnv | None = saved_env if env is None else maybe_make_env(env, model.verbose)
        if given is not None:
            model._switch_env(given, force_reset)
        model.set_random_seed(kwargs.get("seed"))
        return model
