"""The interface between a learner and what it learns with."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sb3_lifelong.core.agent import Forecast, Report
from sb3_lifelong.core.buffer import TransitionBuffer
from sb3_lifelong.core.problem import Problem, Settings
from sb3_lifelong.core.rewards import KNOWN, SCALAR, RewardModel, RewardRange, VectorReward
from sb3_lifelong.core.tasks import Task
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


TIE = 1e-10  # values this close, relative to their size, are equal but for rounding


def best_actions(q: np.ndarray, valid: np.ndarray | None = None) -> np.ndarray:
    """The first of the best valid actions in each row, ``[B, A]``."""
    if valid is not None:
        q = np.where(valid, q, -np.inf)
    if len(q) == 1:  # Python's arithmetic is several times quicker on so few numbers
        enough = _as_good(max(values := q.tolist()[0]))
        return np.array([[value >= enough for value in values].index(True)])
    return (q >= _as_good(np.maximum.reduce(q, 1, keepdims=True))).argmax(1)


def _as_good(best: Any) -> Any:
    return best - TIE * abs(best)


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
    :param member: the parameters to plan, if that is a family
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
    member: np.ndarray | None = None


class ValueModel(ABC):
    """Takes transitions, says how much it has learned, and gives a plan. This base finds out how rewards are given."""

    description: str
    buffer: TransitionBuffer
    serves_families = learns_features = False
    may_forget = False
    """Whether it plans from the buffer, whose oldest steps may be dropped."""
    nonlinear_reward = ""
    """Once the reward has shown that this model cannot represent it, a warning that says so."""
    settings: Settings
    """With the defaults written in, so that a saved model keeps them whatever a later release would choose."""

    def __init__(self, problem: Problem, headroom: float | None) -> None:
        self.problem, settings = problem, problem.settings
        self.tasks, self._headroom = problem.tasks, headroom
        self._reward_ranges = {0: RewardRange(settings.reward_range, headroom, problem.reporter)}
        self._anchors = problem.task_space.anchors.cpu().numpy()
        # Whether the environment gives a reward vector shows only at its first step; until then, assume so.
        guess = VectorReward(problem.task_space.size) if settings.joint_features is None else SCALAR
        self.rewards: RewardModel = guess if settings.reward_fn is None else KNOWN

    @property
    def task(self) -> int:
        return self.tasks.present

    def reward_range(self, task: int) -> RewardRange:
        if task not in self._reward_ranges:
            self._reward_ranges[task] = RewardRange(None, self._headroom, self.problem.reporter)
        return self._reward_ranges[task]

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
    def actor(self, plan: Plan, task: int) -> Actor: ...

    @abstractmethod
    def first_step_loss(self, plan: Plan, starts: np.ndarray) -> float:
        """The share of the return that is lost by playing the first step's policy throughout, for the task ``[1]``."""

    @abstractmethod
    def _restart(self) -> None:
        """Forget all experience, and get ready for the present kind of reward."""

    def latest(self, task: int) -> list[Transitions]:
        """Some thousands of a named task's last transitions, in one batch or none."""
        return self.buffer.latest_of(task)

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

    @abstractmethod
    def put_task(self, task: int, old: Task | None) -> None:
        """A task has been added, or has replaced ``old``."""

    def mutable_parts(self) -> list[object]:
        """What has to be put back if planning a new task fails."""
        return [self]

    def leave_task(self) -> None:
        """Another task is about to be played."""
        return None

    @property
    def can_forecast(self) -> bool:
        """Whether it can follow a policy through the dynamics that it has learned."""
        return False

    def forecast(self, actor: Actor, context: PlanningContext) -> Forecast | None:
        return None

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

    @property
    def needs_planning(self) -> bool:
        """Whether :meth:`prepare` has work to do, whatever the schedule says."""
        return False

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
        for task, seen in other._reward_ranges.items():
            self.reward_range(task).take_over(seen)

    def _note_rewards(self, transitions: Transitions) -> None:
        by_task = self.rewards == VectorReward(self.problem.task_space.size)
        for payer, steps in transitions.by_payer():
            vectors = steps.vector_rewards
            self.reward_range(payer).add(steps.rewards, vectors @ self._anchors.T if by_task else vectors)

    def _check_rewards(self, transitions: Transitions) -> None:
        """The reward paid must be in its range, and be the vector weighted by the task or by the task's features."""
        self.reward_range(0).report()
        rewards, vectors = self.rewards, transitions.vector_rewards
        if not rewards.is_vector:
            return
        if self.problem.settings.reward_beta is not None and self.problem.task_space.region.varies:
            self.problem.reporter.warn(
                "reward_beta",
                "reward_beta has no effect here: the environment gives reward vectors, which have no bonus of their "
                "own. Remove it.",
            )
        for by_rho in (rewards.weighted_by_rho, not rewards.weighted_by_rho):
            weights = transitions.tasks
            if by_rho:
                weights = self.problem.task_space.task_map.rho(self.problem.domain.tensor(weights)).cpu().numpy()
            if weights.shape == vectors.shape:
                terms = weights * vectors
                if abs(terms.sum(1) - transitions.rewards).max() <= 1e-4 * abs(terms).max():
                    self.rewards = replace(rewards, weighted_by_rho=by_rho)
                    return
        raise ValueError(
            'The reward paid is not task @ info["vector_reward"], so it is not clear which to learn. Put any reward '
            "wrapper inside TaskStream, or remove vector_reward from the info to learn from the scalar."
        )

    def state_dict(self) -> dict[str, Any]:
        ranges = {str(task): seen.state_dict() for task, seen in sorted(self._reward_ranges.items()) if seen.is_known}
        return {"feedback": self.rewards.as_numbers(), "reward_ranges": ranges}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        rewards = RewardModel.from_numbers(*state["feedback"].tolist())
        if (rewards == KNOWN) != (self.rewards == KNOWN):
            raise ValueError("only one of the two models has a reward_fn")
        self.rewards = rewards
        self._restart()
        for task, saved in state.get("reward_ranges", {}).items():
            self.reward_range(int(task)).load_state_dict(saved)
