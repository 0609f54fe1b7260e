"""An agent with no environment: it takes transitions, plans when its schedule says so, and acts."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sb3_lifelong.core.errors import BadOutputError
from sb3_lifelong.core.interrupts import uninterrupted
from sb3_lifelong.core.model import Actor, Plan, PlanningContext, Report, ValueModel
from sb3_lifelong.core.schedule import EVERY_EPISODE, Schedule
from sb3_lifelong.core.tasks import NamedTask
from sb3_lifelong.core.transitions import ObservationBatch, Transitions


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


_MOST_PENDING = 512  # steps


@dataclass(frozen=True)
class PlanningEvent:
    """One planning call. ``seconds`` leaves out the completeness check, which ``report`` times apart."""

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
class RestingTask:
    """The plan of a named task that is not being played, and the model's ``information`` and samples when it was
    made."""

    actor: Actor
    information: list[float]
    n_samples: int


class Learner:
    """Plays all environments and tasks with one plan. Transitions wait until they may matter, and are then learned from
    in one batch."""

    _COUNTERS = (
        "n_calls",
        "n_episodes",
        "last_episode",
        "total_steps",
        "seed",
        "last_steps",
        "idle_steps",
        "n_envs",
    )

    def __init__(self, model: ValueModel, schedule: Schedule, seed: int) -> None:
        self.model, self.problem, self._schedule, self.seed = model, model.problem, schedule, seed
        codec = self.problem.domain.codec
        self._tasks, self._starts = Recent(self.problem.task_space.size, np.float64), Recent(codec.size, codec.dtype)
        self._actors: dict[int, Actor] = {}
        self._resting: dict[int, RestingTask] = {}
        self.pending: list[Transitions] = []
        self._information: list[float] = []  # at the last planning call
        self._growth = 0.0  # since then, leaving out the pending transitions
        self.n_envs = 1  # of the last batch of transitions
        self.has_experience = True
        """False if it was loaded from a file that is only for playing."""
        self._expected: tuple[int, bool] | None = None  # while a data set is being read
        self.n_calls = self.n_episodes = self.last_episode = 0
        self.n_steps = self.last_steps = 0  # transitions taken: by now, and by the last planning call
        self.idle_steps = 0  # in each environment, since planning was last considered
        self.total_steps = 1
        """``T``, for ``beta="theory"``."""

    def reward_size(self, first_vector: Any) -> int:
        """The length of the reward vectors to pass, or 0 for none. The very first step settles it.

        :param first_vector: the one that the environment or the log gave for the next transition, or None
        """
        model = self.model
        is_blank = not self.pending and not model.n_samples
        if is_blank and model.settle_rewards(None if first_vector is None else int(np.size(first_vector))):
            self._information = model.information()
            self._actors = {slot: self._restated(slot) for slot in self._actors}
        return model.rewards.size if model.rewards.is_vector else 0

    def observe(self, transitions: Transitions) -> None:
        self.pending.append(transitions)
        self.n_steps += len(transitions.steps)
        self.idle_steps += 1
        self.model.watch(transitions)
        self.n_envs = len(transitions.steps)

    def add_task(self, task: NamedTask) -> None:
        self._update()
        if 0 in self._actors and self._actors[0].plan.is_outdated:
            self.plan(0, max(1, self.n_episodes))
        self.model.add_task(task)

    def select(self, task: int) -> None:
        """Play another named task, with the plan that it has. This plans nothing."""
        self._update()
        if task == self.model.task:
            return
        with uninterrupted:
            if 0 in self._actors:
                self._resting[self.model.task] = RestingTask(self._actors[0], self._information, self.last_steps)
            self.model.select(task)
            self._actors, self._information, self._growth = {}, [], 0.0
            if resting := self._resting.pop(task, None):
                self._actors, self._information = {0: self.model.actor(resting.actor.plan)}, resting.information
                self.last_steps = resting.n_samples
                self._growth = Schedule.growth(self.model.information(), self._information)
            self.model.adopt(self._actors.values())

    def snapshot(self) -> Plan | None:
        return self._actors[0].plan.snapshot() if 0 in self._actors else None

    def split_task(self, name: str, transitions: Transitions, snapshot: Plan | None) -> None:
        """The last ``transitions`` turn out to be a new task's. The old one gets back its plan from before them."""
        old = self.model.task
        self.add_task(NamedTask(name))
        self.select(len(self.model.named_tasks) - 1)
        self.model.reassign(transitions, snapshot)
        if snapshot is not None and old in self._resting:
            self._resting[old] = replace(self._resting[old], actor=self.model.actor(snapshot))
        else:
            self._resting.pop(old, None)

    def forget(self) -> None:
        """Drop the transitions. Networks stay, and so do the plans of the tasks that are not being played."""
        self.model.forget()
        self.pending, self._actors, self._information, self._growth = [], {}, [], 0.0
        self._resting = {task: RestingTask(each.actor, [-math.inf], 0) for task, each in self._resting.items()}
        self.n_steps = self.last_steps = 0
        self.has_experience = True

    def latest(self) -> list[Transitions]:
        """Some thousands of the present task's last transitions. This changes nothing."""
        return [*self.model.latest(self.model.task), *self.pending]

    def learn_from(self, data: DataSet, on_progress: Callable[[int], object]) -> None:
        """Take a whole data set, and plan."""
        self._update()
        for state, task in zip(data.starts.rows, data.starts.tasks, strict=True):
            self._tasks.add(task)
            self._starts.add(state)
        self._expected = data.size, data.has_true_endings
        self.model.expect(*self._expected)
        for batch in data.batches:
            self.observe(batch)
            self._update()
            self._reconsider()
            on_progress(len(batch.steps))
        self._plan_after_data_set(data.size)
        self._expected = None

    def plan_known_reward(self) -> PlanningEvent:
        """One thorough call for the present task, from the stored transitions."""
        self._update()
        return self.plan(0, max(1, self.n_episodes), plans_others=False)

    def _plan_after_data_set(self, n_logged: int) -> None:
        self.plan(0, max(1, self.n_episodes), n_logged)

    def begin_episode(self, env: int, state: np.ndarray, task: np.ndarray) -> PlanningEvent | None:
        """Plan if the schedule says so. If planning fails, the episode has not begun."""
        self._tasks.add(task)
        self._starts.add(state)
        self.model.check_tasks(task[None])
        event = self._plan_if_due(env, self.n_episodes + 1)
        self.n_episodes += 1
        return event

    def go_on(self) -> PlanningEvent | None:
        """A step is about to be played, with which no episode begins. Some plans do not wait for one that does."""
        return self._plan_if_due(0, self.n_episodes) if self.idle_steps >= self._actors[0].longest_wait else None

    def _plan_if_due(self, env: int, episode: int) -> PlanningEvent | None:
        self.idle_steps = 0
        if self._can_wait(env):
            return None
        self._update()
        return self.plan(env, episode) if self._is_due(env, self._growth) else None

    def end_episodes(self, envs: list[int]) -> None:
        if not self._can_wait(envs[0]):
            self._update()

    def pause(self) -> None:
        """Learning stops for now. Where that changes no later result, transitions need wait no longer."""
        if self.model.ignores_batching:
            self._update()

    def plan(self, env: int, episode: int, n_logged: int = 0, plans_others: bool = True) -> PlanningEvent:
        """One planning call, for the episode with this number. No transition may be pending."""
        started, growth, model = time.perf_counter(), self._growth, self.model
        self._reconsider()
        self.model.prepare()
        information = self.model.information()
        actor, report = self._plan(episode, self._starts.rows(), self._tasks.rows(), n_logged)
        self._report_nonlinear_reward()
        if plans_others or model is not self.model:
            self._plan_resting_tasks(episode)
        self.problem.reporter.progress(None)
        with uninterrupted:
            self._actors[self._slot(env)], self._information, self._growth = actor, information, 0.0
            self.model.adopt(self._actors.values())
            self.n_calls, self.last_episode, self.last_steps = self.n_calls + 1, episode, self.n_steps
        return PlanningEvent(
            episode, self.n_calls, time.perf_counter() - started - report.check_seconds, growth, report, self.model.task
        )

    def _plan_resting_tasks(self, episode: int) -> None:
        """Those that have no plan, and one more, so that a call costs the same however many tasks there are."""
        model = self.model
        can_plan = {index for index, task in enumerate(model.named_tasks) if index != model.task and not task.is_lost}
        can_plan -= {task for task in can_plan if f"reward of {model.named_tasks[task].name}" in self.problem.reporter}
        stale = model.stale_task({task: each.n_samples for task, each in self._resting.items() if task in can_plan})
        for task in sorted(can_plan - set(self._resting)) + ([] if stale is None else [stale]):
            try:
                actor = self._plan(episode, self._starts.rows(), self._tasks.rows(), task=task)[0]
            except BadOutputError as error:
                name = model.named_tasks[task].name
                self.problem.reporter.warn(f"reward of {name}", f"The task {name!r} keeps its last plan: {error}")
                continue
            self._resting[task] = RestingTask(actor, model.information(task), model.n_samples)

    def has_plan(self, env: int) -> bool:
        actor = self._actors.get(self._slot(env))
        return actor is not None and not actor.plan.is_outdated

    def act(self, batch: ObservationBatch) -> np.ndarray:
        """One action per environment."""
        return self._actors[0].act(batch)

    def actor(self, batch: ObservationBatch, task: int | None = None) -> Actor:
        """That of a named task, by default the present one; before any learning, what the first call would give."""
        if task in self._resting:
            return self._resting[task].actor
        actor = self._actors.get(0) if task in (None, self.model.task) else None
        return actor or self._plan(1, batch.rows[:1], batch.tasks[:1], task=task)[0]

    def q_values(self, batch: ObservationBatch, explore: bool, task: int | None = None) -> np.ndarray:
        """``[B, A]``. This leaves learning exactly as it would have been."""
        self.model.check_tasks(batch.tasks)
        return self.actor(batch, task).q_values(batch, explore)

    def choose(self, batch: ObservationBatch, explore: bool, task: int | None = None) -> np.ndarray:
        """The best choices. This, too, changes nothing."""
        self.model.check_tasks(batch.tasks)
        return self.actor(batch, task).choose(batch, explore)

    @property
    def network(self) -> Any:
        """The module that acts, or None."""
        return getattr(self._actors[0].plan if 0 in self._actors else self.model, "network", None)

    def first_step_loss(self) -> float:
        """With one task, the share of the return that is lost by playing the first step's policy throughout."""
        if not (self._actors and self.has_experience):
            return 0.0
        return self.model.first_step_loss(self._actors[0].plan, self._starts.rows())

    def call_bound(self, n_episodes: int) -> float:
        """The most planning calls that so many episodes can trigger. The first step shows which matrices count."""
        return self._schedule.bound(self.model.most_information(n_episodes), n_episodes)

    def _slot(self, env: int) -> int:
        """Which of ``_actors`` plays in an environment."""
        return 0

    def _is_due(self, env: int, growth: float) -> bool:
        if not self.has_plan(env):
            return True
        actor, is_spaced = self._actors[self._slot(env)], self._schedule != EVERY_EPISODE
        if is_spaced and self.n_steps - self.last_steps < actor.spacing(self.last_steps):
            return False
        return self._schedule.is_due(growth, self.n_episodes + 1, self.last_episode, self._task_matters)

    def _task_matters(self) -> bool:
        return self.model.learns_from(self._tasks.last())

    def _can_wait(self, env: int) -> bool:
        """Whether it is certain, without learning from the pending transitions, that they trigger no planning."""
        if not self.has_plan(env) or self.n_steps - self.model.n_samples >= _MOST_PENDING * self.n_envs:
            return False
        return not self._is_due(env, self._growth + self._actors[self._slot(env)].growth_bound)

    def _update(self) -> None:
        if self.pending:
            with uninterrupted:
                transitions, self.pending = Transitions.join(self.pending), []
                try:
                    self._take(transitions)
                finally:  # those that a user's callable failed on are lost
                    self.n_steps = self.model.n_samples
        self._growth = Schedule.growth(self.model.information(), self._information)
        for actor in self._actors.values():
            actor.caught_up()

    def _take(self, transitions: Transitions) -> None:
        self.model.update(transitions)
        self._report_nonlinear_reward()

    def _report_nonlinear_reward(self) -> None:
        """A learner that can change to a network does that instead."""
        if self.model.nonlinear_reward:
            self.problem.reporter.warn("linearity", self.model.nonlinear_reward)

    def play_with(self, actor: Actor) -> None:
        """Until the next planning call."""
        self._actors = {0: actor}

    def _reconsider(self) -> None:
        """A learner that can change its model does so here."""
        return None

    def _plan(
        self,
        episode: int,
        starts: np.ndarray,
        tasks: np.ndarray,
        n_logged: int = 0,
        explores: bool = True,
        task: int | None = None,
    ) -> tuple[Actor, Report]:
        task = self.model.task if task is None else task
        last = (
            self._resting[task].actor
            if task in self._resting
            else self._actors.get(0)
            if task == self.model.task
            else None
        )
        previous, seed = None if last is None else last.plan, (self.seed, self.n_calls)
        context = PlanningContext(
            tasks, starts, episode, self.last_episode, previous, seed, self.total_steps, n_logged, explores, task
        )
        plan, report = self.model.plan(context)
        return self.model.actor(plan), report

    def _restated(self, slot: int) -> Actor:
        """The plan that was made with no data, for another kind of reward."""
        return self._plan(1, self._starts.rows(), self._tasks.rows())[0]

    def state_dict(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in self._COUNTERS},
            "memory": {**self.model.state_dict(), "pending": Transitions.state_dict(self.pending)},
            "has_experience": self.has_experience,
            "tasks": self._tasks.rows(),
            "starts": self._starts.rows(),
            "log_dets": self._information,
            "growth": self._growth,
            "actors": {str(slot): actor.state_dict() for slot, actor in self._actors.items()},
            "resting": {
                str(task): {
                    "plan": each.actor.plan.state_dict(),
                    "log_dets": each.information,
                    "n_samples": each.n_samples,
                }
                for task, each in sorted(self._resting.items())
            },
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self._COUNTERS:
            setattr(self, name, int(state[name]))
        self.model.load_state_dict(state["memory"])
        self.pending = Transitions.from_state_dict(state["memory"].get("pending"))
        self.n_steps = self.model.n_samples + sum(len(batch.steps) for batch in self.pending)
        self.has_experience = bool(state["has_experience"])
        self._tasks.reset(state["tasks"].cpu().numpy())
        self._starts.reset(state["starts"].cpu().numpy())
        self._information, self._growth, self._actors = state["log_dets"].tolist(), float(state["growth"]), {}
        for slot, saved in state.get("actors", {}).items():
            self._actors[int(slot)] = actor = self.model.actor(self.model.load_plan(saved["plan"], self.model.task))
            actor.load_state_dict(saved)
        for task, saved in state.get("resting", {}).items():
            actor = self.model.actor(self.model.load_plan(saved["plan"], int(task)))
            self._resting[int(task)] = RestingTask(actor, saved["log_dets"].tolist(), int(saved["n_samples"]))
