"""The base of the engines that learn action values. It plans by the paper's schedule, and finds out how rewards are
given."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from sb3_lifelong.agent.engine import Engine, Occasion, Request
from sb3_lifelong.agent.plan import Plan
from sb3_lifelong.agent.results import Report
from sb3_lifelong.agent.transitions import DataSet, ObservationBatch, Transitions
from sb3_lifelong.paper.equations import log_det_growth
from sb3_lifelong.values.problem import Settings, ValueProblem
from sb3_lifelong.values.rewards import KNOWN, SCALAR, RewardModel, RewardRange, VectorReward
from sb3_lifelong.values.schedule import EVERY_EPISODE, Schedule
from sb3_lifelong.values.stream import PlanningContext

_MOST_PENDING = 512  # steps, in each environment
_EXPERIENCE = ("buffer", "experience", "frontiers", "optimizer")


class Choice:
    """Decides whether an engine hands over to another. This one never does."""

    def note(self, engine: "ValueEngine", transitions: Transitions) -> None:
        """The engine is about to take these."""

    def is_open(self, engine: "ValueEngine") -> bool:
        """Whether it may yet hand over, for which it must keep all its steps."""
        return False

    def may_mend_reward(self, engine: "ValueEngine") -> bool:
        """Whether it would hand over if the reward were not linear in the task."""
        return False

    def successor(self, engine: "ValueEngine") -> "ValueEngine | None":
        return None

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """An empty one is of an engine that was never meant to hand over."""


class ValueEngine(Engine):
    """A subclass writes :meth:`take` and :meth:`solve`, in place of ``update`` and ``plan``."""

    problem: ValueProblem
    learns_features = False
    nonlinear_reward = ""
    """Once the reward has shown that this engine cannot represent it, a warning that says so."""
    settings: Settings
    """With the defaults written in, so that a saved model keeps them whatever a later release would choose."""

    def __init__(self, problem: ValueProblem, headroom: float | None) -> None:
        super().__init__(problem)
        settings, self._headroom = problem.settings, headroom
        self.schedule, self.choice = Schedule(settings.replan_threshold), Choice()
        self.expected: DataSet | None = None
        """The data set that is being read, until it has been planned from."""
        self._reward_ranges = {0: RewardRange(settings.reward_range, headroom, problem.reporter)}
        self._anchors = problem.task_space.anchors.cpu().numpy()
        # Whether the environment gives a reward vector shows only at its first step; until then, assume so.
        guess = VectorReward(problem.task_space.size) if settings.joint_features is None else SCALAR
        self.rewards: RewardModel = guess if settings.reward_fn is None else KNOWN

    @abstractmethod
    def take(self, transitions: Transitions) -> None:
        """If a user's callable fails on some, the others are taken before its error is raised."""

    @abstractmethod
    def solve(self, context: PlanningContext) -> tuple[Plan, Report]:
        """One planning call."""

    @abstractmethod
    def most_information(self, n_episodes: int) -> float:
        """The most that the sum of ``information`` can reach."""

    @abstractmethod
    def first_step_loss(self, plan: Plan, starts: np.ndarray) -> float:
        """The share of the return that is lost by playing the first step's policy throughout, for the task ``[1]``."""

    @abstractmethod
    def _restart(self) -> None:
        """Forget all experience, and get ready for the present kind of reward."""

    @property
    def task(self) -> int:
        return self.tasks.present

    @property
    def features(self) -> Any:
        """What a program sees as ``model.features``."""
        return self.settings.features

    @property
    def is_stationary(self) -> bool:  # type: ignore[override]
        return bool(self.settings.stationary)

    @property
    def plans_each_episode(self) -> bool:  # type: ignore[override]
        return self.schedule == EVERY_EPISODE

    # When to plan.

    def is_due(self, request: Request) -> bool:
        """The paper's rule. Pending steps are counted by the most information that they can have added."""
        last, progress, stream = request.last, self.problem.progress, self.problem.stream
        if request.occasion is Occasion.TASK:
            return self.tasks[request.task].reward is not None or (request.replaced is not None and last is not None)
        if request.occasion is Occasion.DATA_SET:
            return not self.plans_each_episode
        if last is None or last.is_stale or self.needs_planning or self.plans_each_episode:
            return True
        if request.n_pending > 0 and request.n_pending >= _MOST_PENDING * stream.n_envs:
            return True
        if progress.n_steps - last.n_steps < last.actor.spacing(last.n_steps):
            return False
        growth = last.growth + (last.actor.growth_bound if request.n_pending else 0.0)
        return self.schedule.is_due(
            growth, progress.n_episodes + 1, stream.last_episode, lambda: self.learns_from(stream.tasks.last())
        )

    @property
    def needs_planning(self) -> bool:
        """Whether ``prepare`` has work to do, whatever the schedule says."""
        return False

    def learns_from(self, task: np.ndarray) -> bool:
        """Whether meeting a task may change a plan, although it teaches nothing of the dynamics."""
        return True

    def growth(self, task: int, since: list[float]) -> float:
        return log_det_growth(self.information(task), since)

    def call_bound(self, n_episodes: int) -> float:
        return self.schedule.bound(self.most_information(n_episodes), n_episodes)

    # Planning.

    def plan(self, request: Request) -> tuple[Plan, Report]:
        plan, report = self.solve(context := self._context(request))
        if request.occasion not in (Occasion.ASIDE, Occasion.RESTING):
            self.problem.stream.last_episode, self.expected = context.episode, None
            self._report_nonlinear_reward()
        return plan, report

    def _context(self, request: Request) -> PlanningContext:
        progress, stream, first = self.problem.progress, self.problem.stream, request.first
        tasks, starts = stream.tasks.rows(), stream.starts.rows()
        if request.occasion is Occasion.ASIDE:
            episode = 1
            if first is not None:
                tasks, starts = first.tasks.copy(), starts if len(starts) else first.rows
        else:
            episode = max(1, progress.n_episodes + (request.occasion is Occasion.EPISODE))
        return PlanningContext(
            tasks,
            starts,
            episode,
            stream.last_episode,
            None if request.last is None else request.last.plan,
            (progress.seed, progress.n_calls),
            stream.total_steps,
            self.expected.size if self.expected and request.occasion is Occasion.DATA_SET else 0,
            request.explores,
            request.task,
            None if first is None or first.members is None else first.members[0],
        )

    def some_observation(self) -> ObservationBatch:
        """The last episode's first, if there has been one."""
        rows, tasks = self.problem.stream.starts.rows()[-1:], self.problem.stream.tasks.rows()[-1:]
        if not len(rows):
            rows, tasks = self.problem.domain.codec.probes(1), self._anchors[:1]
        return ObservationBatch(rows, tasks, np.zeros(1, np.int64))

    def successor(self) -> "ValueEngine | None":
        return self.choice.successor(self)

    # Experience.

    def begin_episode(self, first: ObservationBatch) -> None:
        self.problem.stream.add(first)
        self.check_tasks(first.tasks)

    def check_tasks(self, weights: np.ndarray) -> None:
        """Report any of the tasks that observations hold which it cannot represent."""
        if not self.problem.task_space.task_map.is_linear:
            self.problem.task_space.check_span(weights, self.problem.reporter)

    def watch(self, transitions: Transitions) -> None:
        super().watch(transitions)
        self.problem.stream.n_envs = len(transitions.steps)

    def expect(self, data: DataSet) -> None:
        if self.may_forget:  # or else it keeps only the latest steps
            super().expect(data)
        self.expected = data
        self.problem.stream.add(data.starts)

    def update(self, transitions: Transitions) -> None:
        self.choice.note(self, transitions)
        self.take(transitions)
        self._report_nonlinear_reward()

    def _report_nonlinear_reward(self) -> None:
        if self.nonlinear_reward and not self.choice.may_mend_reward(self):
            self.problem.reporter.warn("linearity", self.nonlinear_reward)

    def reassign(self, transitions: Transitions, plan: Plan | None) -> None:
        super().reassign(transitions, plan)
        self._note_rewards(transitions.paid_by(self.task))

    def forget(self) -> None:
        super().forget()
        self._restart()

    def mutable_parts(self) -> list[object]:
        return [self, self.problem.stream]

    # Rewards.

    @property
    def reward_size(self) -> int:
        return self.rewards.size if self.rewards.is_vector else 0

    def reward_range(self, task: int) -> RewardRange:
        if task not in self._reward_ranges:
            self._reward_ranges[task] = RewardRange(None, self._headroom, self.problem.reporter)
        return self._reward_ranges[task]

    def settle_rewards(self, vector_size: int | None) -> bool:
        """Choose how to learn rewards, given the length of the first step's vector. True if that changed anything."""
        if not self.rewards.is_vector or vector_size == self.rewards.size:
            return False
        fits_rho = vector_size == self.problem.task_space.task_map.task_dimension
        self.rewards = VectorReward(vector_size, weighted_by_rho=True) if vector_size and fits_rho else SCALAR
        self._restart()
        return True

    def take_rewards_from(self, other: "ValueEngine") -> None:
        """Go on with what another engine has found out about the rewards."""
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
        rewards = self.rewards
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
            if transitions.are_weighted_by(weights):
                self.rewards = replace(rewards, weighted_by_rho=by_rho)
                return
        raise ValueError(
            'The reward paid is not task @ info["vector_reward"], so it is not clear which to learn. Put any reward '
            "wrapper inside TaskStream, or remove vector_reward from the info to learn from the scalar."
        )

    # Saving.

    def state_dict(self) -> dict[str, Any]:
        ranges = {str(task): seen.state_dict() for task, seen in sorted(self._reward_ranges.items()) if seen.is_known}
        return super().state_dict() | {
            "feedback": self.rewards.as_numbers(),
            "reward_ranges": ranges,
            "stream": self.problem.stream.state_dict(),
            "choice": self.choice.state_dict(),
        }

    def state_for_playing(self) -> dict[str, Any]:
        state = {name: value for name, value in self.state_dict().items() if name not in _EXPERIENCE}
        state["stream"]["starts"] = state["stream"]["starts"][:0]
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        rewards = RewardModel.from_numbers(*state["feedback"].tolist())
        if (rewards == KNOWN) != (self.rewards == KNOWN):
            raise ValueError("only one of the two models has a reward_fn")
        self.rewards = rewards
        self._restart()
        super().load_state_dict(state)
        for task, saved in state.get("reward_ranges", {}).items():
            self.reward_range(int(task)).load_state_dict(saved)
        self.problem.stream.load_state_dict(state["stream"])
        self.choice.load_state_dict(state.get("choice", {}))
