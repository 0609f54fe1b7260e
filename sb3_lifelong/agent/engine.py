"""The interface between the agent and a way to plan. ``docs/architecture.md`` shows how to add one."""

import enum
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sb3_lifelong.agent.buffer import TransitionBuffer
from sb3_lifelong.agent.forecast import Forecast
from sb3_lifelong.agent.plan import Actor, Plan, Planned
from sb3_lifelong.agent.problem import Problem
from sb3_lifelong.agent.relabelling import GoalRelabelling
from sb3_lifelong.agent.results import Report
from sb3_lifelong.agent.schedule import data_growth, steps_until_refit
from sb3_lifelong.agent.tasks import Task
from sb3_lifelong.agent.transitions import DataSet, ObservationBatch, Transitions

_LEAST_SPACING = 250  # steps, between two planning calls


class Occasion(enum.Enum):
    """When a plan is asked for."""

    EPISODE = "an episode is about to begin"
    STEP = "a step is about to be played, in the middle of an episode"
    TASK = "set_task has given the task"
    DATA_SET = "learn_offline has read a data set"
    RESTING = "another task is being played"
    ASIDE = "predict needs a plan that the agent does not have. The engine must stay as it is."


@dataclass(frozen=True)
class Request:
    """:param task: the number of the task to plan
    :param last: its last plan, if it has one
    :param first: an observation, where the plan is for its task weights and its member of a family alone
    :param explores: False if the plan will only be played greedily
    :param replaced: what the task was before ``set_task``, if it is not new
    :param n_pending: the steps that the engine has watched, and has not been given yet
    """

    occasion: Occasion
    task: int
    last: Planned | None
    first: ObservationBatch | None = None
    explores: bool = True
    replaced: Task | None = None
    n_pending: int = 0

    @property
    def follows_real_steps(self) -> bool:
        """Whether the task is being played, so that its next steps will correct the plan."""
        return self.occasion in (Occasion.EPISODE, Occasion.STEP)


class Engine(ABC):
    """What is learned from the buffer and shared by the tasks. It says when planning is due, and makes a plan.

    A subclass must write :meth:`plan` and :meth:`load_plan`. All the other methods have defaults.
    """

    name: str
    """Written into saved files."""
    description: str
    """What it learns with, for ``verbose=1``."""
    is_stationary = True
    """Whether it takes the dynamics and the rewards to be the same at every step of an episode."""
    plans_each_episode = False
    """Whether a plan is for one episode, and not for a whole task."""
    may_forget = True
    """Whether it plans from the buffer, whose oldest steps may be dropped."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.tasks = problem, problem.tasks
        self.buffer = TransitionBuffer(problem.domain.codec, math.inf)
        self.relabelling = None if problem.goals is None else GoalRelabelling(problem.goals, problem.reporter)
        """Where the states hold a goal."""

    # Planning.

    @abstractmethod
    def plan(self, request: Request) -> tuple[Plan, Report]:
        """One planning call. It may assign to its own attributes, which are put back if the call fails."""

    @abstractmethod
    def load_plan(self, state: dict[str, Any], task: int) -> Plan:
        """From a plan's ``state_dict``."""

    def is_due(self, request: Request) -> bool:
        """Whether to plan now. While steps are pending, True has them handed over, and the question asked again."""
        if request.occasion is Occasion.TASK:
            return self.tasks[request.task].reward is not None
        if request.occasion is Occasion.DATA_SET or request.last is None or request.last.is_stale:
            return True
        n_then = request.last.n_steps
        return self.problem.progress.n_steps - n_then >= steps_until_refit(n_then, _LEAST_SPACING)

    def prepare(self) -> None:
        """Called before each planning call for the present task, but for those on the side."""
        return None

    def first_plan(self, task: int, replaced: Task | None, others: Mapping[int, Plan]) -> Plan | None:
        """What a task that has just been given plays until its first planning call. None keeps what it has."""
        return None

    def stale_task(self, planned_at: dict[int, int]) -> int | None:
        """One of the resting tasks that is worth planning again, given the steps that each was planned at."""
        return None

    def actor(self, plan: Plan, task: int) -> Actor:
        return Actor(plan)

    def information(self, task: int) -> list[float]:
        """Numbers that grow with what is learned for a task, as the paper's ``log det Λ`` do. They are kept with its
        plan. With no Gram matrix, the task's own steps are counted."""
        return [data_growth(self.buffer.n_own[task], 1)]

    def growth(self, task: int, since: list[float]) -> float:
        """Of that information, as one number."""
        return self.information(task)[0] - since[0]

    def successor(self) -> "Engine | None":
        """Another engine, which has taken over the experience since it suits it better."""
        return None

    # Experience.

    @property
    def n_samples(self) -> int:
        return self.buffer.n_transitions

    def begin_episode(self, first: ObservationBatch) -> None:
        return None

    def watch(self, transitions: Transitions) -> None:
        """Called at every step, with transitions that :meth:`update` will get later."""
        if self.relabelling is not None:
            self.relabelling.watch(transitions)

    def update(self, transitions: Transitions) -> None:
        self.buffer.add(transitions)

    @property
    def ignores_batching(self) -> bool:
        """Whether the same transitions in other batches give exactly the same engine."""
        return False

    def expect(self, data: DataSet) -> None:
        """A data set is about to come."""
        self.buffer.expect(data.size)

    def latest(self, task: int) -> list[Transitions]:
        """Some thousands of a task's last transitions, in one batch or none."""
        return self.buffer.latest_of(task)

    @property
    def reward_size(self) -> int:
        """The length of the reward vectors that it takes, or 0 for none."""
        return 0

    def settle_rewards(self, vector_size: int | None) -> bool:
        """Given the length of the very first step's reward vector. True if the plans so far are for another form."""
        return False

    def forget(self) -> None:
        """Drop the transitions."""
        self.buffer = self.buffer.emptied()
        self.relabelling = self.relabelling and GoalRelabelling(self.relabelling.goals, self.problem.reporter)

    # Tasks.

    def put_task(self, task: int, replaced: Task | None) -> None:
        """A task has been added, or has replaced another of its name."""
        return None

    def leave_task(self) -> None:
        """Another task is about to be played."""
        return None

    def adopt(self, actors: Iterable[Actor]) -> None:
        """These are now playing."""
        return None

    def reassign(self, transitions: Transitions, plan: Plan | None) -> None:
        """These, the last transitions, belong to the present task and not to the one that they name.

        :param plan: a snapshot of that other task's, from before them
        """
        self.buffer.reassign(transitions, self.tasks.present)

    def mutable_parts(self) -> list[object]:
        """The objects whose attributes are put back if a call fails."""
        return [self]

    # Reporting and saving.

    def call_bound(self, n_episodes: int) -> float:
        """The most planning calls that so many episodes can trigger."""
        return math.nan

    def state_dict(self) -> dict[str, Any]:
        """Nested dicts of tensors, arrays, numbers and strings. An array or a list comes back as a tensor."""
        return {"buffer": self.buffer.state_dict(), "goals": self.relabelling and self.relabelling.state_dict()}

    def state_for_playing(self) -> dict[str, Any]:
        """Without the experience."""
        return {name: value for name, value in self.state_dict().items() if name != "buffer"}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if "buffer" in state:
            self.buffer.load_state_dict(state["buffer"])
        if self.relabelling is not None and "goals" in state:
            self.relabelling.load_state_dict(state["goals"])


class Forecasting(ABC):
    """An engine that can follow a policy through the dynamics that it has learned."""

    predicts_next_states = False
    """Whether it can tell where a step led, if the environment did not say."""

    @property
    @abstractmethod
    def can_forecast(self) -> bool: ...

    @abstractmethod
    def forecast(
        self, task: int, actor: Actor, member: np.ndarray | None, first_states: np.ndarray, pending: list[Transitions]
    ) -> Forecast:
        """This leaves learning exactly as it would have been."""
