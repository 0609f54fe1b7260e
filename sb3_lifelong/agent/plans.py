"""Which plan each task has: one for all its episodes, or as in Lifelong-LSVI, one for each."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sb3_lifelong.agent.engine import Engine, Occasion, Request
from sb3_lifelong.agent.plan import Actor, Plan, Planned
from sb3_lifelong.agent.results import Report
from sb3_lifelong.agent.tasks import Task
from sb3_lifelong.agent.transitions import ObservationBatch

_MOST_KEPT = 32  # plans on the side, beyond those of the largest batch

PlanLoader = Callable[[Engine, dict[str, Any], int], Plan]
"""Gives the plan of a task from its ``state_dict``."""


class Plans:
    """One plan plays the present task in all environments. The other tasks rest, each with its last plan."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self._tasks, self._progress = engine, engine.tasks, engine.problem.progress
        self.playing: dict[int, Planned] = {}
        """By :meth:`_slot`."""
        self.resting: dict[int, Planned] = {}
        """By the number of the task."""

    def _slot(self, env: int) -> int:
        return 0

    def for_env(self, env: int) -> Planned | None:
        return self.playing.get(self._slot(env))

    def of(self, task: int) -> Planned | None:
        return (self.playing.get(0) if task == self._tasks.present else None) or self.resting.get(task)

    def scope(self, first: ObservationBatch | None) -> ObservationBatch | None:
        """The observation that a planning call is for alone, given the first of the episode that begins, if any."""
        return None

    @property
    def growth(self) -> float:
        """Of the information, since the present task was planned."""
        return self.playing[0].growth if self.playing else 0.0

    @property
    def longest_wait(self) -> float:
        return self.playing[0].actor.longest_wait

    # Making plans.

    def _actor_of(self, plan: Plan, task: int) -> Actor:
        return plan if isinstance(plan, Actor) else self.engine.actor(plan, task)

    def _planned(self, plan: Plan, task: int, n_steps: int) -> Planned:
        return Planned(self._actor_of(plan, task), self.engine.information(task), n_steps)

    def make(self, request: Request) -> tuple[Planned, Report]:
        plan, report = self.engine.plan(request)
        return self._planned(plan, request.task, self._progress.n_steps), report

    def _aside(self, task: int, first: ObservationBatch | None, explores: bool = True) -> Actor:
        plan = self.engine.plan(Request(Occasion.ASIDE, task, self.of(task), first, explores))[0]
        return self._actor_of(plan, task)

    def play(self, env: int, planned: Planned) -> None:
        self.playing[self._slot(env)] = planned
        self.resting.pop(self._tasks.present, None)
        self.engine.adopt(each.actor for each in self.playing.values())

    def start(self, replaced: Task | None) -> None:
        """The present task has just been given, in place of the task ``replaced`` if that is not None."""
        task, others = self._tasks.present, {number: planned.plan for number, planned in self.resting.items()}
        if self.playing:
            others[task] = self.playing[0].plan
        if (plan := self.engine.first_plan(task, replaced, others)) is not None:
            self.play(0, self._planned(plan, task, 0))

    def make_again(self) -> None:
        """Those that were made with no data, for another form of reward."""
        task = self._tasks.present
        for slot, planned in self.playing.items():
            actor = self._aside(task, self._first_of(slot))
            self.playing[slot] = replace(planned, actor=actor, information=self.engine.information(task))

    def _first_of(self, slot: int) -> ObservationBatch | None:
        return None

    def due_while_resting(self) -> list[int]:
        tasks = self._tasks
        can_plan = {n for n, task in enumerate(tasks) if n != tasks.present and not (task.is_lost or task.explores)}
        stale = self.engine.stale_task({task: each.n_steps for task, each in self.resting.items() if task in can_plan})
        return sorted(can_plan - set(self.resting)) + ([] if stale is None else [stale])

    # Playing.

    def act(self, batch: ObservationBatch) -> np.ndarray:
        """One choice for each environment, exploring."""
        return self.playing[0].actor.act(batch)

    def actor(self, batch: ObservationBatch, task: int, explore: bool) -> Actor:
        """The one that plays a task from the first row of ``batch``; before any learning, what a call would give."""
        planned = self.of(task)
        return planned.actor if planned else self._aside(task, batch.select(slice(1))._replace(members=None))

    def ask(
        self, batch: ObservationBatch, task: int, explore: bool, question: Callable[[Any, ObservationBatch], np.ndarray]
    ) -> np.ndarray:
        """``question(actor, rows)``, for each row from its own actor. This leaves learning as it would have been."""
        return question(self.actor(batch, task, explore), batch)

    def caught_up(self) -> None:
        for slot, planned in self.playing.items():
            self.playing[slot] = self._with_growth(planned)
            planned.actor.caught_up()

    def _with_growth(self, planned: Planned) -> Planned:
        growth = math.inf if planned.is_stale else self.engine.growth(self._tasks.present, planned.information)
        return Planned(planned.actor, planned.information, planned.n_steps, growth, planned.is_stale)

    def end_episodes(self, envs: list[int]) -> None:
        return None

    # Changing the task.

    def rest(self) -> None:
        """The present task is about to be left."""
        if self.playing:
            self.resting[self._tasks.present] = self.playing[0]
        self.playing = {}

    def wake(self) -> None:
        """Another task has become the present one."""
        if (planned := self.resting.pop(task := self._tasks.present, None)) is not None:
            self.playing = {0: self._with_growth(replace(planned, actor=self._actor_of(planned.plan, task)))}
        self.engine.adopt(each.actor for each in self.playing.values())

    def put_back(self, task: int, plan: Plan | None) -> None:
        """Give a resting task an earlier plan, or none."""
        if plan is not None and task in self.resting:
            self.resting[task] = replace(self.resting[task], actor=self._actor_of(plan, task))
        else:
            self.resting.pop(task, None)

    def make_stale(self) -> None:
        """The transitions are about to be dropped."""
        self.playing, self.resting = (
            {key: replace(planned, n_steps=0, is_stale=True) for key, planned in plans.items()}
            for plans in (self.playing, self.resting)
        )

    # Saving.

    def state_dict(self, with_experience: bool) -> dict[str, Any]:
        def saved(planned: Planned) -> dict[str, Any]:
            plan = planned.plan.state_dict() if with_experience else planned.plan.state_for_playing()
            return {"plan": plan, **{name: value for name, value in vars(planned).items() if name != "actor"}}

        return {
            "playing": {
                str(slot): saved(each) | {"actor": each.actor.state_dict() if each.actor is not each.plan else None}
                for slot, each in self.playing.items()
            },
            "resting": {str(task): saved(each) for task, each in sorted(self.resting.items())},
        }

    def load_state_dict(self, state: dict[str, Any], load_plan: PlanLoader) -> None:
        def loaded(saved: dict[str, Any], task: int) -> Planned:
            actor = self._actor_of(load_plan(self.engine, saved["plan"], task), task)
            if "actor" in saved:
                actor.load_state_dict(saved["actor"])
            return Planned(actor, saved["information"].tolist(), saved["n_steps"], saved["growth"], saved["is_stale"])

        self.playing = {int(slot): loaded(each, self._tasks.present) for slot, each in state.get("playing", {}).items()}
        self.resting = {int(task): loaded(each, int(task)) for task, each in state.get("resting", {}).items()}


class EpisodePlans(Plans):
    """Each environment has its own episode's plan. Any other that ``predict`` needs is made on the side. A task rests
    with a plan only where the steps that it would be planned from may be lost."""

    longest_wait = math.inf

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine)
        self._on_the_side: dict[tuple[bytes, bytes, bool, int], Actor] = {}
        self._made_after: Any = None  # what had been learned when those were made
        self._most_kept, self._information = _MOST_KEPT, list[float]()  # the second, at the last planning call

    def _slot(self, env: int) -> int:
        return env

    def scope(self, first: ObservationBatch | None) -> ObservationBatch | None:
        family = self._tasks[None].family
        if first is not None or family is None:
            return first
        return ObservationBatch.of(self.engine.problem.domain.codec.probes(1), family.low)

    @property
    def growth(self) -> float:
        return self.engine.growth(self._tasks.present, self._information)

    def play(self, env: int, planned: Planned) -> None:
        super().play(env, planned)
        self._information = planned.information

    def start(self, replaced: Task | None) -> None:
        self._on_the_side = {}

    def make_again(self) -> None:
        super().make_again()
        self._information, self._on_the_side = self.engine.information(self._tasks.present), {}

    def _first_of(self, slot: int) -> ObservationBatch | None:
        first = ObservationBatch.of(self.engine.problem.domain.codec.probes(1), None)
        return self.scope(None) or first._replace(tasks=_weights_of(self.playing[slot].plan)[None])

    def due_while_resting(self) -> list[int]:
        return []

    def act(self, batch: ObservationBatch) -> np.ndarray:
        if len(batch.rows) == 1:
            return super().act(batch)
        actors: list[Any] = [self.playing[env].actor for env in range(len(batch.rows))]
        actions = np.empty(len(actors), np.int64)
        for env, actor in enumerate(actors):
            others = (other for other in actors if other is not actor)
            actions[env] = actor.act(batch.select(slice(env, env + 1)), others)[0]
        return actions

    def actor(self, batch: ObservationBatch, task: int, explore: bool) -> Actor:
        first, engine = batch.select(slice(1)), self.engine
        for planned in self.playing.values() if explore and task == self._tasks.present else ():
            if first.members is None and _weights_of(planned.plan).tolist() == first.tasks[0].tolist():
                return planned.actor
        if task in self.resting and (engine.buffer.has_forgotten or self.resting[task].is_stale):
            return self.resting[task].actor
        if self._made_after != (learned := (self._progress.n_calls, engine.n_samples)):
            self._on_the_side, self._made_after = {}, learned
        key = (first.tasks.tobytes(), b"" if first.members is None else first.members.tobytes(), explore, task)
        if key not in self._on_the_side:
            if len(self._on_the_side) >= self._most_kept + 2 * len(self._tasks):
                del self._on_the_side[next(iter(self._on_the_side))]
            self._tasks[task].verify(engine.problem.reporter)
            self._on_the_side[key] = self._aside(task, first, explore)
        return self._on_the_side[key]

    def ask(
        self, batch: ObservationBatch, task: int, explore: bool, question: Callable[[Any, ObservationBatch], np.ndarray]
    ) -> np.ndarray:
        groups = list(self._by_task(batch))
        self._most_kept = max(self._most_kept, _MOST_KEPT + len(groups))
        answers = [question(self.actor(part := batch.select(rows), task, explore), part) for rows in groups]
        return np.concatenate(answers)[np.concatenate(groups).argsort()]

    @staticmethod
    def _by_task(batch: ObservationBatch) -> Iterator[np.ndarray]:
        """The rows of each distinct pair of task weights and member."""
        keys = batch.tasks if batch.members is None else np.hstack([batch.tasks, batch.members])
        which = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        return (np.flatnonzero(which == number) for number in range(which.max() + 1))

    def caught_up(self) -> None:
        for planned in self.playing.values():
            planned.actor.caught_up()

    def end_episodes(self, envs: list[int]) -> None:
        for env in envs:
            self.playing.pop(env, None)

    def rest(self) -> None:
        if self.engine.may_forget:
            self._keep_greedy_plan()
        self.playing, self._information = {}, []

    def wake(self) -> None:
        self.engine.adopt(())

    def make_stale(self) -> None:
        self._keep_greedy_plan()
        self.playing, self._information, self._on_the_side = {}, [], {}
        super().make_stale()

    def _keep_greedy_plan(self) -> None:
        problem, number = self.engine.problem, self._tasks.present
        if self._progress.n_steps and not (
            self._tasks[number].family or self._tasks[number].is_lost or problem.task_size
        ):
            actor = self.actor(ObservationBatch.of(problem.domain.codec.probes(1), None), number, explore=False)
            self.resting[number] = Planned(actor, [], self._progress.n_steps)

    def state_dict(self, with_experience: bool) -> dict[str, Any]:
        if not with_experience:
            raise ValueError(
                "LifelongLSVI plans each task from its experience, and cannot play without it: save it all."
            )
        return super().state_dict(with_experience) | {"information": self._information}

    def load_state_dict(self, state: dict[str, Any], load_plan: PlanLoader) -> None:
        super().load_state_dict(state, load_plan)
        self._information = state["information"].tolist()


def _weights_of(plan: Any) -> np.ndarray:
    """The task that one episode's plan was made for."""
    return plan.parameters.tasks.cpu().numpy()[0]
