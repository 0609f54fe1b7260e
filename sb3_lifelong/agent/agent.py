"""The agent: the tasks, one engine with its buffer, and a plan for each task. It never touches an environment."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from sb3_lifelong.agent.buffer import TransitionBuffer
from sb3_lifelong.agent.engine import Engine, Forecasting, Occasion, Request
from sb3_lifelong.agent.errors import BadOutputError
from sb3_lifelong.agent.forecast import Forecast
from sb3_lifelong.agent.interrupts import restoring_on_error, uninterrupted
from sb3_lifelong.agent.plan import Plan
from sb3_lifelong.agent.plans import EpisodePlans, PlanLoader, Plans
from sb3_lifelong.agent.results import PlanningEvent
from sb3_lifelong.agent.tasks import Task
from sb3_lifelong.agent.transitions import DataSet, ObservationBatch, Transitions

_N_STAND_INS = 64  # for first states that are not known
_NO_FIRST_STATES = "its first states are not known, since none of its episodes has been seen to begin"

Snapshot = tuple[str, Plan]
"""A plan, and the name of the engine that made it."""


class Agent:
    """Takes transitions, plans when its engine says that this is due, and acts. Transitions wait until they may matter,
    and then go to the engine in one batch."""

    def __init__(self, engine: Engine) -> None:
        self.problem = problem = engine.problem
        self.domain, self.tasks, self.progress = problem.domain, problem.tasks, problem.progress
        self.reporter, self.first_states = problem.reporter, problem.first_states
        self.plans = (EpisodePlans if engine.plans_each_episode else Plans)(engine)
        self.pending: list[Transitions] = []
        self._n_pending = 0
        self.idle_steps = 0
        """In each environment, since planning was last considered."""
        self.has_experience = True
        """False if it was loaded from a file that is only for playing."""
        self.plans.start(replaced=None)

    @property
    def engine(self) -> Engine:
        return self.plans.engine

    @property
    def buffer(self) -> TransitionBuffer:
        return self.engine.buffer

    def horizon(self, task: int | None = None) -> int:
        """The steps of an episode, by default of the present task."""
        return self.problem.horizon_of(task)

    def latest(self, task: int | None = None) -> list[Transitions]:
        """Some thousands of a task's last transitions. This changes nothing."""
        task = self.tasks.present if task is None else task
        return self.engine.latest(task) + self.pending * (task == self.tasks.present)

    # Playing.

    def begin_episode(self, env: int, first: ObservationBatch) -> PlanningEvent | None:
        """Given its first observation, plan if that is due. If planning fails, the episode has not begun."""
        self.engine.begin_episode(first)
        event = self._plan_if_due(Occasion.EPISODE, env, first)
        self.progress.n_episodes += 1
        return event

    def go_on(self) -> PlanningEvent | None:
        """A step is about to be played, with which no episode begins. Some plans do not wait for one that does."""
        return self._plan_if_due(Occasion.STEP) if self.idle_steps >= self.plans.longest_wait else None

    def reward_size(self, first_vector: Any) -> int:
        """The length of the reward vectors to pass, or 0 for none. The very first step settles it.

        :param first_vector: the one that the environment or the log gave for the next transition, or None
        """
        is_first = not (self.pending or self.engine.n_samples)
        if is_first and self.engine.settle_rewards(None if first_vector is None else int(np.size(first_vector))):
            self.plans.make_again()
        return self.engine.reward_size

    def observe(self, transitions: Transitions) -> None:
        self.pending.append(transitions)
        self._n_pending += len(transitions.steps)
        self.progress.n_steps += len(transitions.steps)
        self.idle_steps += 1
        self.engine.watch(transitions)

    def end_episodes(self, envs: list[int]) -> None:
        self.plans.end_episodes(envs)
        if self.engine.is_due(self._request(Occasion.EPISODE, envs[0])):
            self.catch_up()

    def pause(self) -> None:
        """Learning stops for now. Where that changes no later result, transitions need wait no longer."""
        if self.engine.ignores_batching:
            self.catch_up()

    def catch_up(self) -> None:
        """Hand the pending transitions to the engine."""
        if self.pending:
            with uninterrupted:
                transitions, self.pending, self._n_pending = Transitions.join(self.pending), [], 0
                try:
                    self.engine.update(transitions)
                finally:  # those that a user's callable failed on are lost
                    self.progress.n_steps = self.engine.n_samples
        self.plans.caught_up()

    # Planning.

    def _request(self, occasion: Occasion, env: int = 0, **details: Any) -> Request:
        return Request(occasion, self.tasks.present, self.plans.for_env(env), n_pending=self._n_pending, **details)

    def _plan_if_due(
        self, occasion: Occasion, env: int = 0, first: ObservationBatch | None = None
    ) -> PlanningEvent | None:
        self.idle_steps = 0
        if not self.engine.is_due(self._request(occasion, env)):
            return None
        self.catch_up()
        return self._plan(occasion, env, first) if self.engine.is_due(self._request(occasion, env)) else None

    def _plan(self, occasion: Occasion, env: int = 0, first: ObservationBatch | None = None) -> PlanningEvent:
        """One planning call, for the present task. No transition may be pending."""
        started, task, growth, engine = time.perf_counter(), self.tasks.present, self.plans.growth, self.engine
        self.tasks[task].verify(self.reporter)
        self._follow_engine()
        self.engine.prepare()
        planned, report = self.plans.make(Request(occasion, task, self.plans.of(task), self.plans.scope(first)))
        if occasion is not Occasion.TASK or engine is not self.engine:
            self._plan_resting_tasks()
        self.reporter.progress(None)
        with uninterrupted:
            self.plans.play(env, planned)
            self.progress.n_calls += 1
        episode = max(1, self.progress.n_episodes + (occasion is Occasion.EPISODE))
        seconds = time.perf_counter() - started - float(np.nan_to_num(report.check_seconds))
        return PlanningEvent(episode, self.progress.n_calls, seconds, growth, report, task)

    def _follow_engine(self) -> None:
        """It may hand over to another, which cannot use its plans."""
        if (successor := self.engine.successor()) is not None:
            with uninterrupted:
                self.plans, self.progress.n_steps = type(self.plans)(successor), successor.n_samples

    def _plan_resting_tasks(self) -> None:
        """Those that have no plan, and one more, so that a call costs the same however many tasks there are."""
        for task in self.plans.due_while_resting():
            self.tasks[task].verify(self.reporter)
            try:
                if not self.tasks[task].is_lost:
                    self.plans.resting[task] = self.plans.make(Request(Occasion.RESTING, task, self.plans.of(task)))[0]
            except BadOutputError as error:
                name = self.tasks[task].name
                self.reporter.warn(f"reward of {name}", f"The task {name!r} keeps its last plan: {error}")
                if task in self.plans.resting:  # its turn comes again, after the others'
                    self.plans.resting[task] = replace(self.plans.resting[task], n_steps=self.progress.n_steps)

    def forecast(self, task: int, member: np.ndarray | None, starts: np.ndarray | None = None) -> Forecast | None:
        """From ``starts``, or else the task's own first states. If those are not known, any stored states stand in for
        them. None if the engine has no model of the dynamics to ask."""
        engine = self.engine
        if not (isinstance(engine, Forecasting) and engine.can_forecast and self.progress.n_steps):
            return None
        self.tasks[task].verify(self.reporter)
        self.pause()
        own = self.first_states.of(self.tasks.owner(task)) if starts is None else starts
        rows = own if own is not None else Transitions.join(self.buffer.sample(_N_STAND_INS) + self.pending).states
        actor = self.plans.actor(ObservationBatch.of(rows[:1], member), task, explore=False)
        forecast = engine.forecast(task, actor, member, rows[-_N_STAND_INS:], self.pending)
        if own is None:
            return replace(forecast, is_supported=False, reason=forecast.reason or _NO_FIRST_STATES)
        return forecast

    # Tasks and data.

    def atomically(self) -> AbstractContextManager[None]:
        """If the block fails, the tasks and their plans are put back as they were."""
        self.catch_up()
        return restoring_on_error(self, self.tasks, self.progress, self.plans, *self.engine.mutable_parts())

    def set_task(self, task: Task) -> PlanningEvent | None:
        """Add a task or replace the one of its name, and make it the present one. If it can be planned from the stored
        transitions, it is. If that fails, nothing has changed."""
        replaced = None if (number := self.tasks.find(task.name)) is None else self.tasks[number]
        with self.atomically():
            self.engine.put_task(number := self.tasks.put(task), replaced)
            self.select(number)
            self.plans.start(replaced)
            is_due = self.engine.is_due(self._request(Occasion.TASK, replaced=replaced))
            return self._plan(Occasion.TASK) if is_due else None

    def select(self, task: int) -> None:
        """Play another task, with the plan that it has."""
        self.catch_up()
        if task != self.tasks.present:
            with uninterrupted:
                self.plans.rest()
                self.engine.leave_task()
                self.tasks.present = task
                self.plans.wake()

    def snapshot(self) -> Snapshot | None:
        """The present task's plan, for :meth:`reassign`."""
        planned = self.plans.for_env(0)
        return None if planned is None else (self.engine.name, planned.plan.snapshot())

    def reassign(self, transitions: Transitions, snapshot: Snapshot | None) -> None:
        """The last ``transitions`` turn out to be the present task's. The one that they name gets back its plan from
        before them."""
        plan = snapshot[1] if snapshot is not None and snapshot[0] == self.engine.name else None
        self.engine.reassign(transitions, plan)
        self.plans.put_back(int(transitions.payers[0]), plan)

    def forget(self) -> None:
        """Drop the transitions. Each task is played with the plan that it has, until it is planned again."""
        self.catch_up()
        self.plans.make_stale()
        self.engine.forget()
        self.first_states.clear()
        self.progress.n_steps, self.has_experience = 0, True

    def learn_from(self, data: DataSet, on_progress: Callable[[int], object]) -> None:
        """Take a whole data set, and plan."""
        self.catch_up()
        if data.has_first_states:
            self.first_states.add(self.tasks.owner(self.tasks.present), data.starts.rows)
        self.engine.expect(data)
        for batch in data.batches:
            self.observe(batch)
            self.catch_up()
            self._follow_engine()
            on_progress(len(batch.steps))
        if self.engine.is_due(self._request(Occasion.DATA_SET)):
            self._plan(Occasion.DATA_SET)
        else:
            self.engine.prepare()

    # Saving.

    def state_dict(self, with_experience: bool = True) -> dict[str, Any]:
        state = {
            "engine": self.engine.name,
            "progress": vars(self.progress),
            "idle_steps": self.idle_steps,
            "has_experience": self.has_experience and with_experience,
            "named_tasks": self.tasks.state_dict(),
            "plans": self.plans.state_dict(with_experience),
        }
        if not with_experience:
            return state | {"memory": self.engine.state_for_playing()}
        return state | {
            "memory": self.engine.state_dict(),
            "first_states": self.first_states.state_dict(),
            "pending": Transitions.state_dict(self.pending),
        }

    def load_state_dict(self, state: dict[str, Any], load_plan: PlanLoader) -> None:
        if state["engine"] != self.engine.name:
            raise ValueError(f"they were learned with the engine {state['engine']!r}, and not {self.engine.name!r}")
        vars(self.progress).update(state["progress"])
        self.idle_steps, self.has_experience = state["idle_steps"], state["has_experience"]
        self.tasks.load_state_dict(state["named_tasks"], self.domain)
        self.first_states.load_state_dict(state.get("first_states", {}))
        self.engine.load_state_dict(state.get("memory", {}))
        self.pending = Transitions.from_state_dict(state.get("pending"))
        self._n_pending = sum(len(batch.steps) for batch in self.pending)
        self.progress.n_steps = self.engine.n_samples + self._n_pending
        self.plans.load_state_dict(state.get("plans", {}), load_plan)
