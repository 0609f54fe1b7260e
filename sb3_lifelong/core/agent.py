"""What the ``learn`` loop and ``set_task`` need of an algorithm, however it plans."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sb3_lifelong.core.buffer import TransitionBuffer
from sb3_lifelong.core.errors import Reporter
from sb3_lifelong.core.goals import GoalFunctions
from sb3_lifelong.core.states import Domain
from sb3_lifelong.core.tasks import Task, Tasks
from sb3_lifelong.core.transitions import ObservationBatch, Transitions

NO_HORIZON = 2**40
"""The horizon where episodes have no known longest length."""


class Recent:
    def __init__(self, size: int, dtype: np.dtype | type, capacity: int = 64) -> None:
        self._size, self._dtype, self.capacity = size, dtype, capacity
        self._keys: dict[bytes, None] = {}

    def add(self, row: np.ndarray) -> None:
        key = row.astype(self._dtype, copy=False).tobytes()
        self._keys.pop(key, None)
        self._keys[key] = None
        if len(self._keys) > self.capacity:
            del self._keys[next(iter(self._keys))]

    def last(self) -> np.ndarray:
        return np.frombuffer(next(reversed(self._keys)), self._dtype)

    def rows(self) -> np.ndarray:
        """Oldest first."""
        return np.frombuffer(bytearray().join(self._keys), self._dtype).reshape(-1, self._size)

    def reset(self, rows: np.ndarray) -> None:
        self._keys = {}
        for row in rows:
            self.add(row)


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

    :param starts: the last few that begin an episode
    :param has_true_endings: whether none of its terminations may be taken for a time limit
    """

    size: int
    batches: Iterable[Transitions]
    starts: ObservationBatch
    has_true_endings: bool


@dataclass(frozen=True)
class Forecast:
    """What a model expects of a task, with no step.

    :param episode_return: undiscounted, and a mean over the stored first states
    :param novelty: the bonus along the way, over its mean on the data
    :param is_supported: whether the data supports the forecast, and so the plan
    :param uncertainty: of ``episode_return``, as a standard deviation
    """

    episode_return: float
    novelty: float
    is_supported: bool
    uncertainty: float


class Agent(ABC):
    """Takes transitions, plans when that is due, and acts. It never touches an environment.

    :param horizon: of the tasks that have no time limit of their own
    """

    is_stationary = True
    """Whether the dynamics and the rewards are the same at every step of an episode."""

    def __init__(
        self, domain: Domain, tasks: Tasks, reporter: Reporter, goals: GoalFunctions | None, horizon: int, seed: int
    ) -> None:
        self.domain, self.tasks, self.reporter, self.goals, self.seed = domain, tasks, reporter, goals, seed
        self.own_horizon, self._starts = horizon, Recent(domain.codec.size, domain.codec.dtype)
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
    def forecast(self, task: int | None, member: np.ndarray | None) -> Forecast | None:
        """None if it has no model of the dynamics to ask."""

    @abstractmethod
    def call_bound(self, n_episodes: int) -> float:
        """The most planning calls that so many episodes can trigger."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...
