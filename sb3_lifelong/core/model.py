"""The interface between a learner and what it learns with."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sb3_lifelong.core.problem import Problem, Settings
from sb3_lifelong.core.rewards import KNOWN, SCALAR, RewardModel, RewardRange, VectorReward
from sb3_lifelong.core.tasks import DEFAULT_TASK, NamedTask
from sb3_lifelong.core.transitions import ObservationBatch, Transitions


class Plan(ABC):
    """What a planning call leaves behind."""

    is_outdated = False
    """Whether it is an older release's, which can predict but must be replaced before learning goes on."""

    def snapshot(self) -> "Plan":
        """A plan that later planning calls leave as it is."""
        return self

    @abstractmethod
    def value_vectors(self, batch: ObservationBatch) -> np.ndarray:
        """``[B, J, m]``: the returns for the basic tasks of each of a library's policies."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...


class Actor(ABC):
    """Plays a plan until the next planning call. Its results are choices, as an ``ActionCodec`` has them."""

    plan: Plan
    growth_bound = math.inf
    """What the steps played since :meth:`caught_up` can have added to the model's information, at most."""

    longest_wait = math.inf
    """The steps after which a new plan may be made although no episode has begun."""

    def spacing(self, n_steps: int) -> float:
        """The fewest steps until the next planning call, if the last was made after ``n_steps``."""
        return 0

    def caught_up(self) -> None:
        """The model has taken all the steps that were played."""
        return None

    @abstractmethod
    def act(self, batch: ObservationBatch) -> np.ndarray:
        """Explore, in each environment."""

    @abstractmethod
    def choose(self, batch: ObservationBatch, explore: bool) -> np.ndarray:
        """The best choices, with or without the bonus. This changes nothing."""

    @abstractmethod
    def q_values(self, batch: ObservationBatch, explore: bool) -> np.ndarray:
        """``[B, A]``, which :meth:`choose` maximises."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """With the plan's under ``"plan"``."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...


@dataclass(frozen=True)
class PlanningContext:
    """What a planning call knows of the stream: its recent distinct tasks and start states, the current ones last.

    :param episode: the number of the episode about to start, from 1
    :param last_episode: that of the last planning call, or 0
    :param previous: the plan of that call
    :param seed: for any sampling; it differs from call to call
    :param total_steps: the theorems' ``T``
    :param n_logged: the transitions from a data set that this call is the first to see; it should then be thorough
    :param explores: False if the plan will only be played greedily
    :param task: the number of the named task to plan
    """

    tasks: np.ndarray
    starts: np.ndarray
    episode: int
    last_episode: int
    previous: Plan | None
    seed: tuple[int, int]
    total_steps: int
    n_logged: int = 0
    explores: bool = True
    task: int = 0


@dataclass(frozen=True)
class Report:
    """What a planning call has to say beside its plan.

    :param residual: the largest distillation residual over the steps
    :param completeness_gap: set on the calls that checked it, at the cost of ``check_seconds``
    :param loss: of a network's fit, with its ``discount``, and ``bonus`` the mean width ``‖φ‖`` on its data
    :param feature_fits: how often a learned ``φ`` has been fitted, this call included
    :param feature_error: the share of the next values' variance that the last plan's regression missed on the new steps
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


class ValueModel(ABC):
    """Takes transitions, says how much it has learned, and gives a plan. This base finds out how rewards are given."""

    description: str
    nonlinear_reward = ""
    """Once the reward has shown that this model cannot represent it, a warning that says so."""
    settings: Settings
    """With the defaults written in, so that a saved model keeps them whatever a later release would choose."""

    def __init__(self, problem: Problem, headroom: float | None) -> None:
        self.problem, settings = problem, problem.settings
        self.named_tasks, self.task = [NamedTask(DEFAULT_TASK)], 0
        self._headroom, self.reward_ranges = headroom, [RewardRange(settings.reward_range, headroom, problem.reporter)]
        self._anchors = problem.task_space.anchors.cpu().numpy()
        # Whether the environment gives a reward vector shows only at its first step; until then, assume so.
        guess = VectorReward(problem.task_space.size) if settings.joint_features is None else SCALAR
        self.rewards: RewardModel = guess if settings.reward_fn is None else KNOWN

    @property
    @abstractmethod
    def n_samples(self) -> int:
        """The transitions taken so far."""

    @abstractmethod
    def update(self, transitions: Transitions) -> None:
        """Take transitions. If a user's callable fails on some, the others are taken before its error is raised."""

    @abstractmethod
    def information(self, task: int | None = None) -> list[float]:
        """Numbers that grow with what is learned, by default for the present task: the paper's ``log det Λ`` of each
        step."""

    @abstractmethod
    def most_information(self, n_episodes: int) -> float:
        """The most that their sum can reach."""

    @abstractmethod
    def plan(self, context: PlanningContext) -> tuple[Plan, Report]:
        """One planning call."""

    @abstractmethod
    def load_plan(self, state: dict[str, Any], task: int) -> Plan: ...

    @abstractmethod
    def actor(self, plan: Plan) -> Actor: ...

    @abstractmethod
    def first_step_loss(self, plan: Plan, starts: np.ndarray) -> float:
        """The share of the return that is lost by playing the first step's policy throughout, for the task ``[1]``."""

    @abstractmethod
    def _restart(self) -> None:
        """Forget all experience, and get ready for the present kind of reward."""

    @abstractmethod
    def latest(self, task: int) -> list[Transitions]:
        """Some thousands of a named task's last transitions, in one batch or none."""

    @abstractmethod
    def reassign(self, transitions: Transitions, plan: Plan | None) -> None:
        """These, the last transitions taken, belong to the present task and not to the one that they name.

        :param plan: a snapshot of that other task's, from before them
        """

    @abstractmethod
    def stale_task(self, planned_at: dict[int, int]) -> int | None:
        """One of the tasks that are not being played whose plan is worth making again, given the ``n_samples`` that
        each was planned at."""

    @property
    def features(self) -> Any:
        """What a program sees as ``model.features``."""
        return self.settings.features

    def add_task(self, task: NamedTask) -> None:
        self.named_tasks.append(task)
        self.reward_ranges.append(RewardRange(None, self._headroom, self.problem.reporter))

    def replace_task(self, index: int, task: NamedTask) -> None:
        """With another known reward."""
        self.named_tasks[index], self.reward_ranges[index] = (
            task,
            RewardRange(None, self._headroom, self.problem.reporter),
        )

    def select(self, task: int) -> None:
        """The named task that is played from now on."""
        self.task = task

    def forget(self) -> None:
        """Drop the transitions."""
        self._restart()

    def watch(self, transitions: Transitions) -> None:
        """Called at every step, with transitions that :meth:`update` will get later."""
        return None

    def adopt(self, actors: Iterable[Actor]) -> None:
        """These are now playing."""
        return None

    def expect(self, n_transitions: int, has_true_endings: bool) -> None:
        """A data set is about to come.

        :param has_true_endings: whether none of its terminations may be taken for a time limit
        """
        return None

    def recognise(self, rows: np.ndarray) -> np.ndarray:
        """The states that it learned, for those that it is asked about."""
        return rows

    def prepare(self) -> None:
        """Called before the planning calls that count, and not before those made on the side."""
        return None

    def check_tasks(self, tasks: np.ndarray) -> None:
        """Report any task that this model cannot represent."""
        if not self.problem.task_space.task_map.is_linear:
            self.problem.task_space.check_span(tasks, self.problem.reporter)

    def learns_from(self, task: np.ndarray) -> bool:
        """Whether meeting a task may change a plan, although it teaches nothing of the dynamics."""
        return True

    @property
    def ignores_batching(self) -> bool:
        """Whether the same transitions in other batches give exactly the same model."""
        return False

    def settle_rewards(self, vector_size: int | None) -> bool:
        """Choose how to learn rewards, given the length of the first step's vector. True if that changed anything."""
        if not self.rewards.is_vector or vector_size == self.rewards.size:
            return False
        fits_rho = vector_size == self.problem.task_space.task_map.task_dimension
        self.rewards = VectorReward(vector_size, weighted_by_rho=True) if vector_size and fits_rho else SCALAR
        self._restart()
        return True

    def take_rewards_from(self, other: "ValueModel") -> None:
        """Go on with what another model has found out about the rewards."""
        self.rewards = other.rewards
        self._restart()
        for task in other.named_tasks[1:]:
            self.add_task(task)
        for own, others in zip(self.reward_ranges, other.reward_ranges, strict=True):
            own.take_over(others)
        self.select(other.task)

    def _note_rewards(self, transitions: Transitions) -> None:
        by_task = self.rewards == VectorReward(self.problem.task_space.size)
        for payer, steps in transitions.by_payer():
            vectors = steps.vector_rewards
            self.reward_ranges[payer].add(steps.rewards, vectors @ self._anchors.T if by_task else vectors)

    def _check_rewards(self, transitions: Transitions) -> None:
        """The reward paid must be in its range, and be the vector weighted by the task or by the task's features."""
        self.reward_ranges[0].report()
        rewards, vectors = self.rewards, transitions.vector_rewards
        if not rewards.is_vector:
            return
        for by_rho in (rewards.weighted_by_rho, not rewards.weighted_by_rho):
            weights = transitions.tasks
            if by_rho:
                weights = self.problem.task_space.task_map.rho(self.problem.domain.tensor(weights)).cpu().numpy()
            if weights.shape == vectors.shape:
                terms = weights * vectors
                if abs(terms.sum(1) - transitions.rewards).max() <= 1e-4 * abs(terms).max():
                    self.rewards = replace(rewards, weighted_by_rho=by_rho)
                    return
        self.problem.reporter.warn(
            "vector_reward",
            'The reward paid is not task @ info["vector_reward"], and it is the vector that is learned from. Put any '
            "reward wrapper inside TaskStream, or remove vector_reward from the info to learn from the scalar.",
        )

    def state_dict(self) -> dict[str, Any]:
        pairs = enumerate(zip(self.named_tasks, self.reward_ranges, strict=True))
        tasks = {str(index): task.state_dict() | seen.state_dict() for index, (task, seen) in pairs}
        return {"feedback": self.rewards.as_numbers(), "named_tasks": tasks, "task": self.task}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        rewards = RewardModel.from_numbers(*state["feedback"].tolist())
        if (rewards == KNOWN) != (self.rewards == KNOWN):
            raise ValueError("only one of the two models has a reward_fn")
        self.rewards = rewards
        self._restart()
        for index in range(len(state["named_tasks"])):
            saved = state["named_tasks"][str(index)]
            if index == len(self.named_tasks):
                self.add_task(NamedTask.from_state_dict(saved, self.problem.domain))
            self.reward_ranges[index].load_state_dict(saved)
        self.select(int(state["task"]))
