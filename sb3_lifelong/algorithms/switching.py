"""Changing a model's task or its environment."""

import itertools
import warnings
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.base_class import BaseAlgorithm, maybe_make_env
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.vec_env import VecEnv, VecTransposeImage

from sb3_lifelong.algorithms import environment
from sb3_lifelong.algorithms.progress import planning_progress
from sb3_lifelong.core.contradiction import Comparison
from sb3_lifelong.core.errors import LifelongWarning
from sb3_lifelong.core.interrupts import deferring_interrupts
from sb3_lifelong.core.model import Plan
from sb3_lifelong.core.tasks import KnownReward, NamedTask
from sb3_lifelong.core.transitions import Transitions
from sb3_lifelong.observations import is_goal_space
from sb3_lifelong.policies import LinearPolicy

Self = TypeVar("Self", bound="TaskSwitching")


class TaskSwitching(BaseAlgorithm):
    """``set_task`` and ``set_env``, for all four algorithms."""

    policy: LinearPolicy
    _task_envs: dict[str, VecEnv]  # where each task was last played; they are not saved
    _comparison: Comparison | None  # of another environment's first steps with the experience
    _snapshot: Plan | None = None  # of the present task's plan, from before those steps

    @abstractmethod
    def _prepare_to_learn(self) -> None: ...

    @property
    def task(self) -> str:
        """The name of the task that ``learn`` and ``predict`` play. The first is ``"default"``."""
        return self.tasks[self.policy.learner.model.task]

    @property
    def tasks(self) -> list[str]:
        """The names of all tasks, oldest first."""
        return self.policy.task_names

    def set_task(
        self: Self,
        name: str,
        env: GymEnv | str | None = None,
        reward: Callable[[Any, np.ndarray, Any], ArrayLike] | None = None,
        progress_bar: bool | None = None,
    ) -> Self:
        """Start a task, or go back to an old one. All tasks share the transitions. If it fails, the model is as it was.

        :param name: a new name needs ``env`` or ``reward``. An old one is played with the plan that it has.
        :param env: an environment with the same dynamics, which pays the task. By default an old task goes back to its
            own, and a known reward stays in the present one.
        :param reward: a known reward, ``reward(states, actions, next_states) -> [B]``, of NumPy batches as the
            environment gave them. It is planned at once from the stored transitions, with no step.
        :param progress_bar: whether that planning call shows one; by default, if it takes over two seconds
        :return: the model
        """
        is_new = self._check_task(name, env, reward)
        wrapped = self._task_envs.get(name) if env is None else self._checked_env(maybe_make_env(env, self.verbose))
        left, left_env, experience = self.task, self.env, self.policy.learner.latest()
        if reward is not None:
            self._plan_known_reward(name, reward, progress_bar)
        else:
            if is_new:
                self._prepare_to_learn()
                self.policy.learner.add_task(NamedTask(name))
            self.policy.learner.select(self.tasks.index(name))
        if left_env is not None:
            self._task_envs[left] = left_env
        if wrapped is not None and wrapped is not left_env:
            self._use_env(wrapped, force_reset=True)
        if is_new and env is not None and self.seed is not None:
            self.get_env().seed(self.seed + len(self.tasks))  # type: ignore[union-attr]
        if name != left:
            self._last_obs = self._comparison = None
            self._clear_episode_statistics()
        if env is not None or (name != left and wrapped is None and not is_new):
            self._start_comparing(self.policy.learner.latest(), experience)
        return self

    def _check_task(self, name: str, env: Any, reward: Any) -> bool:
        """Whether the task is new."""
        if not isinstance(name, str) or not name:
            raise TypeError(f'A task\'s name must be a string, as in set_task("walk", env=walk_env); got {name!r}.')
        if reward is not None and not callable(reward):
            raise TypeError(f"reward must be a function, reward(states, actions, next_states); got {reward!r}.")
        if env is None and reward is None:
            self.policy.task_index(name)
        elif (name not in self.tasks or reward is not None) and (reason := self._why_no_named_tasks()):
            raise ValueError(f"set_task cannot add a task here. {reason}")
        if (
            reward is not None
            and name in self.tasks
            and self.policy.learner.model.named_tasks[self.tasks.index(name)].reward is None
        ):
            raise ValueError(f"The task {name!r} is paid by an environment: give the known reward another name.")
        return name not in self.tasks

    def _why_no_named_tasks(self) -> str:
        settings = self.policy.settings
        if self.policy.reader.has_tasks:
            return (
                "The observations already hold a task, and the model plays any that it is shown. Choose one in the "
                'environment, with reset(options={"task": ...}) or set_tasks; or use environments with no TaskStream.'
            )
        if is_goal_space(self.observation_space):
            return (
                "The observations already hold a goal, and the model plays any that it is shown: change desired_goal."
            )
        for name in ("reward_fn", "task_features", "joint_features"):
            if getattr(settings, name) is not None:
                return f"The model has {name}=, which is for tasks that observations hold. Build it without that."
        return ""

    def _plan_known_reward(self, name: str, function: Callable[..., Any], progress_bar: bool | None) -> None:
        self._prepare_to_learn()
        policy, learner = self.policy, self.policy.learner
        before, tasks = policy.state_dict(), list(learner.model.named_tasks)
        task = NamedTask(name, KnownReward(function, learner.problem.domain))
        try:
            with deferring_interrupts(), planning_progress(learner.problem.reporter, progress_bar):
                if name in self.tasks:
                    learner.model.replace_task(self.tasks.index(name), task)
                else:
                    learner.add_task(task)
                learner.select(self.tasks.index(name))
                learner.plan_known_reward()
        except BaseException:
            policy.restore(before)
            policy.learner.model.named_tasks[:] = tasks
            raise
        if not learner.n_steps:
            learner.problem.reporter.warn(
                "no experience",
                f"This model has no experience to plan the task {name!r} from, so it plays no better than a new one. "
                "Call learn or learn_offline.",
            )

    def set_env(self, env: GymEnv, force_reset: bool = True, keep_experience: bool = True) -> None:
        """Go on in another environment, with the same spaces. Its first steps are compared with the experience: other
        rewards start a new task, and other dynamics draw a warning.

        :param env: an environment or a VecEnv
        :param force_reset: False goes on mid-episode, in an environment that is where the last one was
        :param keep_experience: False drops the transitions, for an environment with other dynamics. Networks are kept.
        """
        self._use_env(self._checked_env(env), force_reset or not keep_experience)
        if not keep_experience:
            self.policy.learner.forget()
            self._task_envs = {}
        self._task_envs.pop(self.task, None)
        self._start_comparing(self.policy.learner.latest(), [])

    @staticmethod
    def _wrap_env(env: GymEnv, verbose: int = 0, monitor_wrapper: bool = True) -> VecEnv:
        """As SB3 does, except that images stay as the environment gave them."""
        environment.check_before_wrapping(env)
        wrapped = BaseAlgorithm._wrap_env(env, verbose, monitor_wrapper)
        if isinstance(wrapped, VecTransposeImage) and wrapped is not env:
            wrapped = wrapped.venv
        environment.check_supported(wrapped)
        return wrapped

    def _checked_env(self, env: GymEnv) -> VecEnv:
        wrapped = self._wrap_env(env, self.verbose)
        environment.check_spaces(wrapped, self.observation_space, self.action_space)
        return wrapped

    def _use_env(self, env: VecEnv, force_reset: bool) -> None:
        own_space = self.observation_space  # which may have the channels of its images elsewhere
        self.observation_space, self.action_space = env.observation_space, env.action_space
        force_reset |= env.num_envs != self.n_envs
        self.n_envs = env.num_envs
        super().set_env(env, force_reset)
        self.observation_space = own_space
        self._connect_policy()

    def _connect_policy(self) -> None:
        """Give it what it needs of the environment."""
        self.policy.normalise_with(self._vec_normalize_env)
        if self.env is not None and self.policy.goals is not None:
            self.policy.goals.attach(
                *(environment.goal_function(self.env, f"compute_{name}") for name in ("reward", "terminated"))
            )

    def _clear_episode_statistics(self) -> None:
        for statistics in (self.ep_info_buffer, self.ep_success_buffer):
            if statistics is not None:
                statistics.clear()

    def _start_comparing(self, own: list[Transitions], others: list[Transitions]) -> None:
        """With the present task's own transitions; or where it has none, for the dynamics alone, with another's."""
        learner = self.policy.learner
        self._comparison = self._snapshot = None
        if own or others:
            is_paid = learner.model.named_tasks[learner.model.task].reward is None
            checks_rewards = bool(own) and is_paid and not self._why_no_named_tasks()
            old, settings = Transitions.join(own or others), self.policy.settings
            is_stationary = bool(settings.stationary)
            self._comparison = Comparison(old, learner.problem.domain, checks_rewards, is_stationary)
            self._snapshot = learner.snapshot() if checks_rewards else None

    def _compare_with_experience(self, transitions: Transitions) -> None:
        comparison, messages = self._comparison, []
        assert comparison is not None
        found = comparison.add(transitions)
        if "dynamics" in found:
            messages.append(
                "This environment's dynamics contradict the stored experience, and the model is learning a mix of the "
                "two. Tasks must share their dynamics. To drop the old transitions, call "
                "set_env(env, keep_experience=False)."
            )
        if "rewards" in found:
            old, names = self.task, (f"task {number}" for number in itertools.count(len(self.tasks) + 1))
            self.policy.learner.split_task(
                next(name for name in names if name not in self.tasks), comparison.new, self._snapshot
            )
            self._clear_episode_statistics()
            messages.append(
                f"This environment's rewards contradict those of the task {old!r}, so the model has started a new "
                f"task, {self.task!r}, and kept the old one. To name tasks yourself, and go back to old ones, call "
                "set_task(name, env=...) in place of set_env."
            )
        if comparison.is_over:
            self._comparison = self._snapshot = None
        for message in messages:
            warnings.warn(message, LifelongWarning, stacklevel=4)
