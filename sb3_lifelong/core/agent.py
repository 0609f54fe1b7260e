"""What the ``learn`` loop and ``set_task`` need of an algorithm, however it plans."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sb3_lifelong.core.buffer import TransitionBuffer
from sb3_lifelong.core.errors import Reporter
from sb3_lifelong.core.first_states import FirstStates
from sb3_lifelong.core.goals import GoalFunctions
from sb3_lifelong.core.states import Domain
from sb3_lifelong.core.tasks import Task, Tasks
from sb3_lifelong.core.transitions import ObservationBatch, Transitions

NO_HORIZON = 2**40
"""The horizon where episodes have no known longest length."""
_N_STAND_INS = 64


@dataclass(frozen=True)
class Report:
    """What a planning call has to say beside its plan.

    :param residual: the largest distillation residual over the steps
    :param completeness_gap: set on the calls that checked it, at the cost of ``check_seconds``
    :param loss: of a network's fit, with its ``discount``, and ``bonus`` the mean width ``‖φ‖`` on its data
    :param feature_fits: how often a learned ``φ`` has been fitted, this call included
    :param feature_error: the share of the next values' variance that the last plan's regression missed on the new steps
    :param model_error: the share of the variance of the changes of state that the model missed on the new steps
    :param imagined_return: of an episode in the model of the dynamics, and ``real_return`` of the latest real ones
    """

    tasks_solved: int
    residual: float = 0.0
    converged: bool = True
    completeness_gap: float | None = None
    check_seconds: float = 0.0
    anchors: float = math.nan
    discount: float = math.nan
    loss: float = math.nan
    bonus: float = math.nan
    feature_fits: float = math.nan
    feature_error: float = math.nan
    model_error: float = math.nan
    imagined_return: float = math.nan
    real_return: float = math.nan


@dataclass(frozen=True)
class PlanningEvent:
    """One planning call. ``seconds`` leaves out the completeness check, which ``report`` times apart.

    :param log_det_growth: since the last call; for a model with no Gram matrix, the growth of its data
    """

    episode: int
    calls: int
    seconds: float
    log_det_growth: float
    report: Report
    task: int


@dataclass(frozen=True)
class DataSet:
    """Transitions that have been checked.

    :param starts: the last few that begin an episode; or if none is known to, any one
    :param has_first_states: whether ``starts`` are known to begin episodes
    :param has_true_endings: whether none of its terminations may be taken for a time limit
    """

    size: int
    batches: Iterable[Transitions]
    starts: ObservationBatch
    has_first_states: bool
    has_true_endings: bool


@dataclass(frozen=True)
class Forecast:
    """What a model expects of a task, with no step.

    :param episode_return: undiscounted, and a mean over the task's own latest first states
    :param novelty: the bonus along the way, over its mean on the data
    :param is_supported: whether the data supports the forecast, and so the plan
    :param uncertainty: the standard error of ``episode_return``, as an estimate of the real mean return
    :param reason: why it is not supported; empty if it is
    """

    episode_return: float
    novelty: float
    is_supported: bool
    uncertainty: float
    reason: str = ""


def no_forecast(reason: str) -> Forecast:
    return Forecast(math.nan, math.inf, False, math.inf, reason)


NO_FIRST_STATES = "its first states are not known, since none of its episodes has been seen to begin"


class Agent(ABC):
    """Takes transitions, plans when that is due, and acts. It never touches an environment.

    :param horizon: of the tasks that have no time limit of their own
    """

    is_stationary = True
    """Whether the dynamics and the rewards are the same at every step of an episode."""
    predicts_next_states = False
    """Whether it can tell where a step led, if the environment did not say."""

    def __init__(
        self, domain: Domain, tasks: Tasks, reporter: Reporter, goals: GoalFunctions | None, horizon: int, seed: int
    ) -> None:
        self.domain, self.tasks, self.reporter, self.goals, self.seed = domain, tasks, reporter, goals, seed
        self.own_horizon = horizon
        self.first_states = FirstStates()
        self.pending: list[Transitions] = []
        """The steps that are not in the buffer yet."""
        self.n_calls = self.n_episodes = self.n_steps = 0
        self.idle_steps = 0  # in each environment, since planning was last considered
        self.has_experience = True
        """False if it was loaded from a file that is only for playing."""

    def horizon(self, task: int | None = None) -> int:
        """The steps of an episode, by default of the present task."""
        return self.tasks[task].time_limit or self.own_horizon

    def latest(self, task: int | None = None) -> list[Transitions]:
        """Some thousands of a task's last transitions. This changes nothing."""
        task = self.tasks.present if task is None else task
        return self.buffer.latest_of(task) + self.pending * (task == self.tasks.present)

    @property
    @abstractmethod
    def buffer(self) -> TransitionBuffer: ...

    @property
    @abstractmethod
    def description(self) -> str:
        """What it learns with, for ``verbose=1``."""

    def statistics(self) -> dict[str, float]:
        """For the logger, by tag."""
        return {}

    # Playing.

    @abstractmethod
    def has_plan(self, env: int) -> bool: ...

    @abstractmethod
    def begin_episode(self, env: int, first: ObservationBatch) -> PlanningEvent | None:
        """Given its first observation, plan if that is due. If planning fails, the episode has not begun."""

    @abstractmethod
    def go_on(self) -> PlanningEvent | None:
        """A step is about to be played, with which no episode begins."""

    @abstractmethod
    def act(self, batch: ObservationBatch) -> np.ndarray:
        """One choice for each environment, exploring."""

    @abstractmethod
    def choose(self, batch: ObservationBatch, explore: bool, task: int | None = None) -> np.ndarray:
        """The best choices. This leaves learning exactly as it would have been."""

    @abstractmethod
    def reward_size(self, first_vector: Any) -> int:
        """The length of the reward vectors to pass, or 0 for none. The very first step settles it.

        :param first_vector: the one that the environment or the log gave for the next transition, or None
        """

    def observe(self, transitions: Transitions) -> None:
        self.pending.append(transitions)
        self.n_steps += len(transitions.steps)
        self.idle_steps += 1

    def end_episodes(self, envs: list[int]) -> None:
        return None

    def pause(self) -> None:
        """Learning stops for now."""
        return None

    def recognise(self, rows: np.ndarray) -> np.ndarray:
        """The states that it learned, for those that it is asked about."""
        return rows

    # Tasks and data.

    @abstractmethod
    def atomically(self) -> AbstractContextManager[None]:
        """If the block fails, the tasks and their plans are put back as they were."""

    @abstractmethod
    def set_task(self, task: Task) -> PlanningEvent | None:
        """Add a task or replace the one of its name, and make it the present one. If it can be planned from the stored
        transitions, it is. If that fails, nothing has changed."""

    @abstractmethod
    def select(self, task: int) -> None:
        """Play another task, with the plan that it has."""

    @abstractmethod
    def snapshot(self) -> Any:
        """The present task's plan, for :meth:`reassign`."""

    @abstractmethod
    def reassign(self, transitions: Transitions, snapshot: Any) -> None:
        """The last ``transitions`` turn out to be the present task's. The one that they name gets back its plan from
        before them."""

    @abstractmethod
    def forget(self) -> None:
        """Drop the transitions, and keep the networks."""

    @abstractmethod
    def learn_from(self, data: DataSet, on_progress: Callable[[int], object]) -> None:
        """Take a whole data set, and plan."""

    @abstractmethod
    def _forecast(self, task: int, member: np.ndarray | None, first_states: np.ndarray) -> Forecast | None:
        """None if it has no model of the dynamics to ask."""

    def forecast(self, task: int, member: np.ndarray | None) -> Forecast | None:
        """From the task's own first states. If those are not known, any stored states stand in for them."""
        self.tasks[task].verify(self.reporter)
        if (first_states := self.first_states.of(self.tasks.owner(task))) is not None:
            return self._forecast(task, member, first_states)
        stored = self.buffer.sample(_N_STAND_INS) + self.pending
        forecast = self._forecast(task, member, Transitions.join(stored).states[:_N_STAND_INS]) if stored else None
        return forecast and replace(forecast, is_supported=False, reason=forecast.reason or NO_FIRST_STATES)

    @abstractmethod
    def call_bound(self, n_episodes: int) -> float:
        """The most planning calls that so many episodes can trigger."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...
