"""Changing a model's task or its environment, and noticing that one has changed."""

import itertools
import warnings
from abc import abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import gymnasium as gym
from gymnasium import spaces
from numpy.typing import ArrayLike
from stable_baselines3.common.base_class import BaseAlgorithm, maybe_make_env
from stable_baselines3.common.env_util import is_wrapped
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.vec_env import VecEnv, VecTransposeImage

from sb3_lifelong.adapters import environment
from sb3_lifelong.adapters.goal_functions import goal_function
from sb3_lifelong.adapters.observations import Normalisation, is_goal_space
from sb3_lifelong.adapters.progress import planning_progress
from sb3_lifelong.agent.change import Change, ChangeCheck
from sb3_lifelong.agent.engine import Forecasting
from sb3_lifelong.agent.errors import LifelongWarning
from sb3_lifelong.agent.family import Family
from sb3_lifelong.agent.interrupts import deferring_interrupts, restoring_on_error
from sb3_lifelong.agent.known import KnownFunction
from sb3_lifelong.agent.tasks import Task
from sb3_lifelong.agent.transitions import Transitions
from sb3_lifelong.algorithms.policy import AgentPolicy

Self = TypeVar("Self", bound="TaskSwitching")


class TaskSwitching(BaseAlgorithm):
    """``set_task`` and ``set_env``, for every class."""

    policy: AgentPolicy
    _task_envs: dict[str, VecEnv]  # each task's own; they are not saved
    _check: ChangeCheck | None = None  # made at the next step
    _has_switched = False  # since the last step
    _left_normalisation: Normalisation | None = None  # the present task's, before set_env
    _follows_time_limit: bool | None = None  # whether the horizon was the first environment's time limit

    @abstractmethod
    def _prepare_to_learn(self) -> None: ...

    @abstractmethod
    def _shows_last_states(self) -> bool:
        """Whether the environment has been seen to give the observation in which an episode ends."""

    @property
    def task(self) -> str:
        """The name of the task that ``learn`` and ``predict`` play. The first is ``"default"``."""
        return self.policy.agent.tasks[self.policy.task_index(None)].name

    @property
    def tasks(self) -> list[str]:
        """The names of all tasks, oldest first."""
        return self.policy.task_names

    def set_task(
        self: Self,
        name: str,
        env: GymEnv | str | None = None,
        reward: Callable[..., ArrayLike] | None = None,
        progress_bar: bool | None = None,
        *,
        terminated: Callable[..., ArrayLike] | None = None,
        parameters: spaces.Box | spaces.Discrete | None = None,
        **unknown: Any,
    ) -> Self:
        """Start a task, or go back to an old one. All tasks share the transitions. If it fails, the model is as it was.

        :param name: a new name needs ``env`` or ``reward``. An old one is played with the plan that it has.
        :param env: an environment with the same dynamics, which gives the task its rewards, terminations and time
            limit. By default an old task goes back to its own, and a known reward stays in the present one.
        :param reward: a known reward, ``reward(states, actions, next_states) -> [B]``, of NumPy batches as the
            environment gave them. It is planned at once, zero-shot, from the stored transitions.
        :param progress_bar: whether that planning call shows one; by default, if it takes over two seconds
        :param terminated: a known termination condition, which is called as ``reward`` is and gives ``[B]`` booleans.
            By default a known reward terminates as the present task does.
        :param parameters: makes the task a family. ``reward`` and ``terminated`` then get a fourth batch,
            ``[B, *parameters.shape]``, and ``predict`` plays any value of them with no further planning.
        :return: the model
        """
        _check_arguments(name, env, reward, terminated, parameters, unknown)
        agent, task = self.policy.agent, None
        if agent.tasks.find(name) is None and env is None and reward is None:
            self.policy.task_index(name)  # raises, and lists the tasks
        wrapped = None if env is None else self._checked_env(maybe_make_env(env, self.verbose))
        if agent.tasks.find(name) is None or reward is not None or terminated is not None:
            self._try_out(task := self._described(name, wrapped, reward, terminated, parameters))
            self._prepare_to_learn()
        with self.policy.agent.atomically(), restoring_on_error(self, self.policy):
            self._switch_task(name, task, wrapped, progress_bar)
            if reward is not None:
                self._report_support()
        return self

    def _switch_task(self, name: str, task: Task | None, env: VecEnv | None, progress_bar: bool | None) -> None:
        """:param task: None if the task of that name stays as it is
        :param env: None keeps the task's own, or else the present one
        """
        left, left_env, is_new = self.task, self.env, name not in self.tasks
        normalisation, self._left_normalisation = self.policy.normalisation(None), None
        wrapped = self._task_envs.get(name) if env is None else env
        if task is None:
            self.policy.agent.select(self.policy.task_index(name))
        else:
            self._put_task(task, progress_bar)
        if is_new and env is None:
            self.policy.normalisations[name] = normalisation
        if wrapped is not None and wrapped is not left_env:
            self._use_env(wrapped, force_reset=True)
        elif wrapped is not None:
            self._connect_policy()
        if self.env is not None and (env is not None or (is_new and left in self._task_envs)):
            self._task_envs[name] = self.env
        if is_new and env is not None and self.seed is not None:
            self.get_env().seed(self.seed + len(self.tasks))  # type: ignore[union-attr]
        if name != left or env is not None or task is not None:
            self._check = None
            self._has_switched = self._has_switched or env is not None or (wrapped is None and not is_new)
        if name != left or (task is not None and task.family is not None):
            self._last_obs = None
            self._clear_episode_statistics()
        if env is not None:
            self._follow_time_limit()

    def _described(self, name: str, env: VecEnv | None, reward: Any, terminated: Any, parameters: Any) -> Task:
        if reason := self._why_no_named_tasks():
            raise ValueError(f"set_task cannot add a task here. {reason}")
        agent, number = self.policy.agent, self.policy.agent.tasks.find(name)
        if reward is not None and number is not None and agent.tasks[number].learns_reward:
            raise ValueError(f"The task {name!r} has an environment's reward: give the known reward another name.")
        holders = self, self.policy, agent, agent.engine
        like = agent.tasks.present if number is None else number
        task = Task(name, time_limit=agent.tasks[like].time_limit) if number is None else agent.tasks[number]
        if env is not None and number is None:
            task = replace(task, time_limit=self._time_limit_in(env))
        elif number is None:
            termination = None if agent.tasks[like].family else agent.tasks[like].terminated
            task = replace(task, ends_as=agent.tasks.owner(like), terminated=termination)
        if reward is not None:
            family = None if parameters is None else Family(parameters)
            termination = task.terminated if (family is None) == (task.family is None) else None
            if termination is None and task.terminated is not None and terminated is None:
                raise ValueError(
                    f"{name!r} would end by a terminated function that takes other arguments than its reward does, "
                    "since only one of them has parameters. Pass terminated= too."
                )
            task = replace(task, reward=KnownFunction(reward, agent.domain, "reward", name, holders), family=family)
        if terminated is not None:
            task = replace(task, terminated=KnownFunction(terminated, agent.domain, "terminated", name, holders))
        return task

    def _why_no_named_tasks(self) -> str:
        if self.policy.reader.has_tasks:
            return (
                "The observations already hold a task, and the model plays any that it is shown. Choose one in the "
                'environment, with reset(options={"task": ...}) or set_tasks; or use environments with no TaskStream.'
            )
        if is_goal_space(self.observation_space):
            return (
                "The observations already hold a goal, and the model plays any that it is shown: change desired_goal."
            )
        return ""

    def _put_task(self, task: Task, progress_bar: bool | None = None) -> None:
        self._prepare_to_learn()
        agent = self.policy.agent
        with deferring_interrupts(), planning_progress(agent.reporter, progress_bar):
            self._try_out(task)
            agent.set_task(task)

    def _try_out(self, task: Task) -> None:
        agent = self.policy.agent
        is_due = not all(known.is_tried_out for known in task.functions.values())
        if is_due and (stored := agent.buffer.sample() + agent.pending):
            task.try_out(Transitions.join(stored), agent.reporter)

    def _report_support(self) -> None:
        """Of the plan for a known reward."""
        agent, name = self.policy.agent, self.task
        if not agent.progress.n_steps:
            agent.reporter.warn(
                "no experience",
                f"This model has no experience to plan the task {name!r} from, so it plays no better than a new one. "
                "Call explore, learn or learn_offline.",
            )
            return
        family, stored = agent.tasks[None].family, agent.buffer.sample()
        predicts = isinstance(agent.engine, Forecasting) and agent.engine.predicts_next_states
        if stored and not (predicts or self._shows_last_states()) and _lacks_all_terminations(stored[0]):
            warnings.warn(
                f"The plan for the task {name!r} cannot see where episodes end, since the environment has given no "
                'last observations. Make the VecEnv put them in info["terminal_observation"].',
                LifelongWarning,
                stacklevel=3,
            )
        for member in [None] if family is None else family.some_members():
            if (forecast := agent.forecast(agent.tasks.present, member)) is not None and not forecast.is_supported:
                which = "" if member is None else f" at parameters={member.tolist()}"
                warnings.warn(
                    f"The data does not support the plan for the task {name!r}{which}: {forecast.reason}. It expects a "
                    f"return of {forecast.episode_return:.3g} ± {forecast.uncertainty:.2g}. Call explore, or learn on "
                    "this task, before you rely on it.",
                    LifelongWarning,
                    stacklevel=3,
                )
                return

    def set_env(self, env: GymEnv, force_reset: bool = True, keep_experience: bool = True) -> None:
        """Go on in another environment, with the same spaces. Its first steps are compared with the experience: other
        rewards start a new task or bring back an old one, and other dynamics draw a warning.

        :param env: an environment or a VecEnv
        :param force_reset: False goes on mid-episode, in an environment that is where the last one was
        :param keep_experience: False drops the transitions, for an environment with other dynamics. Networks are kept.
        """
        self._switch_env(env, force_reset or not keep_experience)
        if not keep_experience:
            self.policy.agent.forget()
            self._task_envs = {self.task: self._task_envs[self.task]}
        self._follow_time_limit()

    def _switch_env(self, env: GymEnv, force_reset: bool) -> None:
        wrapped, self._left_normalisation = self._checked_env(env), self.policy.normalisation(None)
        self._use_env(wrapped, force_reset)
        self._task_envs[self.task], self._check, self._has_switched = wrapped, None, True
        if self._follows_time_limit is None:
            self._follows_time_limit = environment.time_limit(wrapped) == self.policy.agent.horizon()

    def _time_limit_in(self, env: VecEnv) -> int | None:
        """The present task's, were it played there. None is the model's own horizon."""
        agent, limit = self.policy.agent, environment.time_limit(env) if self._follows_time_limit else None
        if limit is None:
            return agent.tasks[None].time_limit
        # With a regression for each step, there is none for a later one.
        return (
            None
            if limit == agent.problem.horizon or (limit > agent.problem.horizon and not agent.engine.is_stationary)
            else limit
        )

    def _follow_time_limit(self) -> None:
        agent, task = self.policy.agent, self.policy.agent.tasks[None]
        if self.env is None or self._task_envs.get(task.name) is not self.env or task.is_lost:
            return
        if agent.has_experience and (limit := self._time_limit_in(self.env)) != task.time_limit:
            self._put_task(replace(task, time_limit=limit))

    @staticmethod
    def _wrap_env(env: GymEnv, verbose: int = 0, monitor_wrapper: bool = True) -> VecEnv:
        """As SB3 does, except that images stay as the environment gave them."""
        environment.check_before_wrapping(env)
        if isinstance(env, gym.Env) and not is_wrapped(env, Monitor):
            env = environment.PlainStep(env)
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
            self.policy.goals.attach(*(goal_function(self.env, f"compute_{name}") for name in ("reward", "terminated")))

    def _clear_episode_statistics(self) -> None:
        if self.ep_info_buffer is not None:
            self.ep_info_buffer, self.ep_success_buffer = (deque(maxlen=self._stats_window_size) for _ in range(2))

    def _start_checking(self) -> ChangeCheck:
        self._check = ChangeCheck(self.policy.agent, not self._why_no_named_tasks(), self._has_switched)
        self._has_switched = False
        return self._check

    def _react_to_change(self, change: Change, was_switched: bool) -> None:
        messages = []
        if kinds := change.kinds - {"dynamics"}:
            old = self.task
            self._move_steps(change, was_switched)
            done = "started a new task" if change.older_task is None else "gone back to the task that they fit"
            what = "rewards" if "rewards" in kinds else "terminations"
            messages.append(
                f"This environment's {what} contradict those of the task {old!r} in its last "
                f"{len(change.steps.steps):,} steps, so the model has {done}, {self.task!r}, and kept the old one. "
                "To name tasks yourself, and go back to old ones, call set_task(name, env=...)."
            )
        if "dynamics" in change.kinds and "unmet states" not in self.policy.agent.reporter:  # which explains it better
            messages.append(
                "This environment's dynamics contradict the stored experience, and the model is learning a mix of the "
                "two. Tasks must share their dynamics. To drop the old transitions, call "
                "set_env(env, keep_experience=False)."
            )
        for message in messages:
            warnings.warn(message, LifelongWarning, stacklevel=4)

    def _move_steps(self, change: Change, was_switched: bool) -> None:
        """Those since the change, to an older task or to a new one. The task that they leave gets back what it had."""
        agent, left, left_number = self.policy.agent, self.task, self.policy.agent.tasks.present
        normalisation = self.policy.normalisation(None)
        if change.older_task is None:
            names = (f"task {number}" for number in itertools.count(len(self.tasks) + 1))
            name = next(name for name in names if agent.tasks.find(name) is None)
            agent.set_task(Task(name, time_limit=agent.tasks[None].time_limit))
        else:
            agent.select(change.older_task)
        agent.reassign(change.steps, change.before.plan)
        agent.first_states.reset(left_number, change.before.first_states)
        agent.first_states.add(agent.tasks.present, change.steps.states[change.steps.steps == 0])
        self.policy.normalisations[self.task] = normalisation
        if was_switched and self._left_normalisation is not None:
            self.policy.normalisations[left] = self._left_normalisation
        if self._task_envs.get(left) is self.env:
            del self._task_envs[left]
        assert self.env is not None
        self._task_envs[self.task], self._check = self.env, None
        self._clear_episode_statistics()


def _lacks_all_terminations(steps: Transitions) -> bool:
    return bool(steps.terminated.any() and steps.lack_next_states()[steps.terminated].all())


def _check_arguments(
    name: Any, env: Any, reward: Any, terminated: Any, parameters: Any, unknown: dict[str, Any]
) -> None:
    for given in unknown:
        hint = "give the known reward as reward=" if "reward" in given else "remove it"
        raise TypeError(f"set_task has no argument {given}: {hint}. It takes env, reward, terminated and parameters.")
    if not isinstance(name, str) or not name:
        raise TypeError(f'A task\'s name must be a string, as in set_task("walk", env=walk_env); got {name!r}.')
    if callable(env) and not isinstance(env, gym.Env | VecEnv):
        raise TypeError(f"env must be an environment; got {env!r}. Give a known reward as reward=.")
    for role, function in (("reward", reward), ("terminated", terminated)):
        if function is not None and not callable(function):
            raise TypeError(f"{role} must be a function, {role}(states, actions, next_states); got {function!r}.")
    if parameters is not None and reward is None:
        raise ValueError("parameters needs a known reward: pass reward=, which takes them as a fourth batch.")
