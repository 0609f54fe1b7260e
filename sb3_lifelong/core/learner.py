"""The agent of the four classes that learn values: a value model, a schedule and a plan for each task."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sb3_lifelong.core.agent import Agent, DataSet, Forecast, PlanningEvent, Report
from sb3_lifelong.core.buffer import TransitionBuffer
from sb3_lifelong.core.errors import BadOutputError
from sb3_lifelong.core.family import Family
from sb3_lifelong.core.family_plan import FamilyActor, FamilyPlan
from sb3_lifelong.core.first_states import FirstStates
from sb3_lifelong.core.interrupts import restoring_on_error, uninterrupted
from sb3_lifelong.core.model import Actor, Plan, PlanningContext, ValueModel
from sb3_lifelong.core.schedule import EVERY_EPISODE, Schedule
from sb3_lifelong.core.tasks import Task
from sb3_lifelong.core.transitions import ObservationBatch, Transitions

_MOST_PENDING = 512  # steps


class Recent:
    """The latest distinct rows."""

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
class RestingTask:
    """The plan of a named task that is not being played, and the model's ``information`` and samples when it was
    made."""

    actor: Actor
    information: list[float]
    n_samples: int


class Learner(Agent):
    """Plays all environments and tasks with one plan. Transitions wait until they may matter, and are then learned from
    in one batch."""

    plans_each_member_apart = False
    """Whether a family's members are planned when they are asked for, with no anchors."""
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
        self.model, self.problem, self._schedule = model, (problem := model.problem), schedule
        super().__init__(problem.domain, problem.tasks, problem.reporter, problem.goals, problem.horizon, seed)
        self.is_stationary = bool(model.settings.stationary)
        self._tasks = Recent(problem.task_space.size, np.float64)
        self._starts = Recent(problem.domain.codec.size, problem.domain.codec.dtype)  # of all tasks, for planning
        self._actors: dict[int, Actor] = {}
        self._resting: dict[int, RestingTask] = {}
        self._information: list[float] = []  # at the last planning call
        self._growth = 0.0  # since then, leaving out the pending transitions
        self._expected: tuple[int, bool] | None = None  # while a data set is being read
        self.n_envs = 1  # of the last batch of transitions
        self.last_episode = self.last_steps = 0  # by the last planning call
        self.total_steps = 1
        """``T``, for ``beta="theory"``."""

    @property
    def buffer(self) -> TransitionBuffer:
        return self.model.buffer

    @property
    def description(self) -> str:
        return self.model.description

    def statistics(self) -> dict[str, float]:
        return {"model/learned_features": int(self.model.learns_features)}

    def recognise(self, rows: np.ndarray) -> np.ndarray:
        return self.model.recognise(rows)

    def reward_size(self, first_vector: Any) -> int:
        model = self.model
        is_blank = not self.pending and not model.n_samples
        if is_blank and model.settle_rewards(None if first_vector is None else int(np.size(first_vector))):
            self._information = model.information()
            self._actors = {slot: self._restated(slot) for slot in self._actors}
        return model.rewards.size if model.rewards.is_vector else 0

    def observe(self, transitions: Transitions) -> None:
        super().observe(transitions)
        self.model.watch(transitions)
        self.n_envs = len(transitions.steps)

    def atomically(self) -> AbstractContextManager[None]:
        self._update()
        return restoring_on_error(self, self.tasks, *self.model.mutable_parts())

    def set_task(self, task: Task) -> PlanningEvent | None:
        if task.family is not None and not self.model.serves_families:
            raise ValueError(
                "A value network plays one reward, and cannot serve a family of tasks. Use LifelongDyna for Box "
                "actions, or UCBlvd with its default features for listed ones; or give each value a task of its own."
            )
        if task.family is not None and not self.plans_each_member_apart:
            task.family.require_few_anchors()
        self._update()
        if 0 in self._actors and self._actors[0].plan.is_outdated:
            self.plan(0, max(1, self.n_episodes))
        old = None if (number := self.tasks.find(task.name)) is None else self.tasks[number]
        with self.atomically():
            self.model.put_task(number := self.tasks.put(task), old)
            self.select(number)
            if task.reward is not None or (old is not None and self._actors):
                return self.plan(0, max(1, self.n_episodes), plans_others=False)
        return None

    def select(self, task: int) -> None:
        self._update()
        if task == self.tasks.present:
            return
        with uninterrupted:
            if 0 in self._actors:
                self._resting[self.tasks.present] = RestingTask(self._actors[0], self._information, self.last_steps)
            self.model.leave_task()
            self.tasks.present, self._actors, self._information, self._growth = task, {}, [], 0.0
            self._wake(task)
            self.model.adopt(self._actors.values())

    def _wake(self, task: int) -> None:
        if resting := self._resting.pop(task, None):
            self._actors, self._information = {0: self._actor_of(resting.actor.plan, task)}, resting.information
            self.last_steps = resting.n_samples
            self._growth = Schedule.growth(self.model.information(), self._information)

    def snapshot(self) -> Plan | None:
        return self._actors[0].plan.snapshot() if 0 in self._actors else None

    def reassign(self, transitions: Transitions, snapshot: Plan | None) -> None:
        old = int(transitions.payers[0])
        self.model.reassign(transitions, snapshot)
        if snapshot is not None and old in self._resting:
            self._resting[old] = replace(self._resting[old], actor=self._actor_of(snapshot, old))
        else:
            self._resting.pop(old, None)

    def forget(self) -> None:
        """Each task is played with the plan that it has, until it is planned again."""
        if 0 in self._actors and not self._actors[0].plan.is_outdated:
            self._resting[self.tasks.present] = RestingTask(self._actors[0], [], 0)
        self.model.forget()
        self.pending, self._actors, self._information, self._growth = [], {}, [], 0.0
        self._resting = {task: RestingTask(each.actor, [-math.inf], 0) for task, each in self._resting.items()}
        self.n_steps = self.last_steps = 0
        self.first_states, self.has_experience = FirstStates(), True

    def latest(self, task: int | None = None) -> list[Transitions]:
        task = self.tasks.present if task is None else task
        return self.model.latest(task) + self.pending * (task == self.tasks.present)

    def learn_from(self, data: DataSet, on_progress: Callable[[int], object]) -> None:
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

    def _plan_after_data_set(self, n_logged: int) -> None:
        self.plan(0, max(1, self.n_episodes), n_logged)

    def begin_episode(self, env: int, first: ObservationBatch) -> PlanningEvent | None:
        self._tasks.add(first.tasks[0])
        self._starts.add(first.rows[0])
        self.model.check_tasks(first.tasks)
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
        self.tasks[None].verify(self.reporter)
        self._reconsider()
        self.model.prepare()
        information = self.model.information()
        actor, report = self._plan(
            episode, self._starts.rows(), self._tasks.rows(), n_logged, member=self._present_member()
        )
        self._report_nonlinear_reward()
        if plans_others or model is not self.model:
            self._plan_resting_tasks(episode)
        self.reporter.progress(None)
        with uninterrupted:
            self._actors[self._slot(env)], self._information, self._growth = actor, information, 0.0
            self._resting.pop(self.tasks.present, None)
            self.model.adopt(self._actors.values())
            self.n_calls, self.last_episode, self.last_steps = self.n_calls + 1, episode, self.n_steps
        return PlanningEvent(
            episode,
            self.n_calls,
            time.perf_counter() - started - report.check_seconds,
            growth,
            report,
            self.tasks.present,
        )

    def _plan_resting_tasks(self, episode: int) -> None:
        """Those that have no plan, and one more, so that a call costs the same however many tasks there are."""
        model = self.model
        can_plan = {number for number, task in enumerate(self.tasks) if self._can_plan_resting(number, task)}
        stale = model.stale_task({task: each.n_samples for task, each in self._resting.items() if task in can_plan})
        for task in sorted(can_plan - set(self._resting)) + ([] if stale is None else [stale]):
            self.tasks[task].verify(self.reporter)
            if self.tasks[task].is_lost:
                continue
            try:
                actor = self._plan(episode, self._starts.rows(), self._tasks.rows(), task=task)[0]
            except BadOutputError as error:
                name = self.tasks[task].name
                self.reporter.warn(f"reward of {name}", f"The task {name!r} keeps its last plan: {error}")
                if task in self._resting:  # its turn comes again, after the others'
                    self._resting[task] = replace(self._resting[task], n_samples=model.n_samples)
                continue
            self._resting[task] = RestingTask(actor, model.information(task), model.n_samples)

    def _can_plan_resting(self, number: int, task: Task) -> bool:
        return number != self.tasks.present and not (task.is_lost or task.explores)

    def _last_actor(self, task: int) -> Actor | None:
        if task == self.tasks.present and 0 in self._actors:
            return self._actors[0]
        return self._resting[task].actor if task in self._resting else None

    def has_plan(self, env: int) -> bool:
        actor = self._actors.get(self._slot(env))
        return actor is not None and not actor.plan.is_outdated

    def act(self, batch: ObservationBatch) -> np.ndarray:
        return self._actors[0].act(batch)

    def actor(self, batch: ObservationBatch, task: int | None = None) -> Actor:
        """That of a named task, by default the present one; before any learning, what the first call would give."""
        return (
            self._last_actor(self.tasks.present if task is None else task)
            or self._plan(1, batch.rows[:1], batch.tasks[:1], task=task)[0]
        )

    def exploring_actor(self, batch: ObservationBatch, task: int) -> Actor:
        return self.actor(batch, task)

    def some_observation(self) -> ObservationBatch:
        """The last episode's first, if there has been one."""
        rows, tasks = self._starts.rows()[-1:], self._tasks.rows()[-1:]
        if not len(rows):
            rows, tasks = self.domain.codec.probes(1), self.problem.task_space.anchors[:1].cpu().numpy()
        return ObservationBatch(rows, tasks, np.zeros(1, np.int64))

    def q_values(self, batch: ObservationBatch, explore: bool, task: int | None = None) -> np.ndarray:
        """``[B, A]``. This leaves learning exactly as it would have been."""
        self.model.check_tasks(batch.tasks)
        return self.actor(batch, task).q_values(batch, explore)

    def choose(self, batch: ObservationBatch, explore: bool, task: int | None = None) -> np.ndarray:
        self.model.check_tasks(batch.tasks)
        return self.actor(batch, task).choose(batch, explore)

    @property
    def network(self) -> Any:
        """The module that acts, or None."""
        return getattr(self._actors[0].plan if 0 in self._actors else self.model, "network", None)

    def first_step_loss(self) -> float:
        """With one task, the share of the return that is lost by playing the first step's policy throughout."""
        if not (self._actors and self.has_experience) or self.tasks[None].family:
            return 0.0
        return self.model.first_step_loss(self._actors[0].plan, self._starts.rows())

    def _forecast(self, task: int, member: np.ndarray | None, first_states: np.ndarray) -> Forecast | None:
        if not self.model.can_forecast:
            return None
        self.pause()
        first = self.some_observation()
        context = PlanningContext(first.tasks, first_states, 1, 0, None, (self.seed, 0), 1, task=task, member=member)
        return self.model.forecast(
            self.actor(first._replace(members=None if member is None else member[None]), task), context
        )

    def call_bound(self, n_episodes: int) -> float:
        """The most planning calls that so many episodes can trigger. The first step shows which matrices count."""
        return self._schedule.bound(self.model.most_information(n_episodes), n_episodes)

    def _present_member(self) -> np.ndarray | None:
        """The one member of a family that a planning call is for; None plans them all."""
        return None

    def _slot(self, env: int) -> int:
        """Which of ``_actors`` plays in an environment."""
        return 0

    def _is_due(self, env: int, growth: float) -> bool:
        if not self.has_plan(env) or self.model.needs_planning:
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
            self.reporter.warn("linearity", self.model.nonlinear_reward)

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
        member: np.ndarray | None = None,
    ) -> tuple[Actor, Report]:
        """Of a family, one ``member``, or else all its anchors."""
        task = self.tasks.present if task is None else task
        last, seed = self._last_actor(task), (self.seed, self.n_calls)
        context = PlanningContext(
            tasks,
            starts,
            episode,
            self.last_episode,
            last.plan if last else None,
            seed,
            self.total_steps,
            n_logged,
            explores,
            task,
            member,
        )
        if (family := self.tasks[task].family) is None or member is not None:
            plan, report = self.model.plan(context)
        else:
            plan, report = self._plan_family(family, context)
        return self._actor_of(plan, task), report

    def _plan_family(self, family: Family, context: PlanningContext) -> tuple[Plan, Report]:
        """The first anchor's plan shows how large they all will be."""
        first, report = self.model.plan(replace(context, member=family.low))
        n_bytes, limit = family.n_anchors * _n_bytes(first.state_dict()), self.model.settings.memory_limit
        if n_bytes > limit:
            raise ValueError(
                f"The plans of this family's {family.n_anchors:,} members would take {n_bytes / 1e6:,.0f} MB, over "
                f"memory_limit={limit:.3g} bytes. Give it fewer members, or raise memory_limit; or use LifelongLSVI, "
                "which plans each member when it is asked for."
            )
        plans = [first, *(self.model.plan(replace(context, member=row))[0] for row in family.anchors()[1:])]
        return FamilyPlan(family, plans), replace(report, tasks_solved=len(plans), anchors=len(plans))

    def _actor_of(self, plan: Plan, task: int) -> Actor:
        if isinstance(plan, FamilyPlan):
            return FamilyActor(plan, [self.model.actor(each, task) for each in plan.anchors])
        return self.model.actor(plan, task)

    def _load_actor(self, state: dict[str, Any], task: int) -> Actor:
        if (family := self.tasks[task].family) is None or "anchors" not in state:
            return self._actor_of(self.model.load_plan(state, task), task)
        plans = [self.model.load_plan(state["anchors"][str(number)], task) for number in range(len(state["anchors"]))]
        return self._actor_of(FamilyPlan(family, plans), task)

    def _restated(self, slot: int) -> Actor:
        """The plan that was made with no data, for another kind of reward."""
        return self._plan(1, self._starts.rows(), self._tasks.rows())[0]

    def state_dict(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in self._COUNTERS},
            "memory": {**self.model.state_dict(), "pending": Transitions.state_dict(self.pending)},
            "has_experience": self.has_experience,
            "named_tasks": self.tasks.state_dict(),
            "tasks": self._tasks.rows(),
            "starts": self._starts.rows(),
            "first_states": self.first_states.state_dict(),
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
        self.tasks.load_state_dict(state["named_tasks"], self.domain)
        self.model.load_state_dict(state["memory"])
        self.pending = Transitions.from_state_dict(state["memory"].get("pending"))
        self.n_steps = self.model.n_samples + sum(len(batch.steps) for batch in self.pending)
        self.has_experience = bool(state["has_experience"])
        self._tasks.reset(state["tasks"].cpu().numpy())
        self._starts.reset(state["starts"].cpu().numpy())
        self.first_states.load_state_dict(state.get("first_states", {}))
        self._information, self._growth, self._actors = state["log_dets"].tolist(), float(state["growth"]), {}
        for slot, saved in state.get("actors", {}).items():
            self._actors[int(slot)] = actor = self._load_actor(saved["plan"], self.tasks.present)
            actor.load_state_dict(saved)
        for task, saved in state.get("resting", {}).items():
            actor = self._load_actor(saved["plan"], int(task))
            self._resting[int(task)] = RestingTask(actor, saved["log_dets"].tolist(), int(saved["n_samples"]))


def _n_bytes(state: Any) -> int:
    return sum(map(_n_bytes, state.values())) if isinstance(state, dict) else getattr(state, "nbytes", 0)
