"""The learner of Lifelong-LSVI, which plans each episode's task."""

from typing import Any, cast

import numpy as np

from sb3_lifelong.core.agent import PlanningEvent
from sb3_lifelong.core.learner import Learner, RestingTask
from sb3_lifelong.core.model import Actor, best_actions
from sb3_lifelong.core.tasks import Task
from sb3_lifelong.core.transitions import ObservationBatch
from sb3_lifelong.linear.plan import LinearPlan

_MOST_KEPT = 32  # plans on the side, beyond those of the largest batch


def _task_of(actor: Actor) -> np.ndarray:
    return cast(LinearPlan, actor.plan).parameters.tasks.cpu().numpy()[0]


class PerTaskLearner(Learner):
    """Each environment has its own episode's plan. Asked about any other task, it plans that task on the side."""

    plans_each_member_apart = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._on_the_side: dict[tuple[bytes, bytes, bool, int], Actor] = {}
        self._most_kept = _MOST_KEPT
        self._member: np.ndarray | None = None  # of the episode that is about to begin
        self._side_key: Any = None

    def _slot(self, env: int) -> int:
        return env

    def end_episodes(self, envs: list[int]) -> None:
        for env in envs:
            self._actors.pop(env, None)
        super().end_episodes(envs)

    def begin_episode(self, env: int, first: ObservationBatch) -> PlanningEvent | None:
        self._member = None if first.members is None else first.members[0]
        return super().begin_episode(env, first)

    def _present_member(self) -> np.ndarray | None:
        family = self.tasks[None].family
        return None if family is None else family.low if self._member is None else self._member

    def set_task(self, task: Task) -> PlanningEvent | None:
        self._member = self._side_key = None
        return super().set_task(task)

    def select(self, task: int) -> None:
        if task != self.tasks.present:
            self._keep_greedy_plan(self.model.may_forget)
            self._actors = {}
        super().select(task)

    def forget(self) -> None:
        self._keep_greedy_plan(True)
        self._actors = {}
        super().forget()

    def _keep_greedy_plan(self, is_needed: bool) -> None:
        """For when the steps that the present task would be planned from are gone."""
        self._update()
        task = self.tasks[None]
        if is_needed and self.n_steps and not (task.family or task.is_lost or self.problem.task_space.region.varies):
            self._resting[self.tasks.present] = RestingTask(self._actor_for(np.ones(1), False), [], self.n_steps)

    def _wake(self, task: int) -> None:
        return None

    def _plan_resting_tasks(self, episode: int) -> None:
        return None

    def go_on(self) -> PlanningEvent | None:
        return None

    def _plan_after_data_set(self, n_logged: int) -> None:
        """Each task is planned when it is asked for."""
        self.model.prepare()
        self._side_key = None

    def first_step_loss(self) -> float:
        if self.tasks[None].family or not self.n_steps:
            return 0.0
        return self.model.first_step_loss(self._actor_for(np.ones(1), False).plan, self._starts.rows())

    def _restated(self, slot: int) -> Actor:
        return self._plan(1, self._starts.rows(), _task_of(self._actors[slot])[None])[0]

    def act(self, batch: ObservationBatch) -> np.ndarray:
        if len(batch.rows) == 1:
            return super().act(batch)
        actions = np.empty(len(batch.rows), np.int64)
        actors: list[Any] = [self._actors[env] for env in range(len(batch.rows))]
        for env, actor in enumerate(actors):
            others = (other for other in actors if other is not actor)
            actions[env] = actor.act(batch.select(slice(env, env + 1)), others)[0]
        return actions

    def actor(self, batch: ObservationBatch, task: int | None = None) -> Actor:
        """The one that plays the first task greedily."""
        return self._actor_for(batch.tasks[0], False, task, None if batch.members is None else batch.members[0])

    def exploring_actor(self, batch: ObservationBatch, task: int) -> Actor:
        if self.tasks[task].family:
            return self._plan(1, batch.rows, batch.tasks, task=task)[0]
        return self._actor_for(batch.tasks[0], True, task)

    def choose(self, batch: ObservationBatch, explore: bool, task: int | None = None) -> np.ndarray:
        return best_actions(self.q_values(batch, explore, task), batch.masks)

    def q_values(self, batch: ObservationBatch, explore: bool, task: int | None = None) -> np.ndarray:
        q = np.empty((len(batch.rows), self.problem.domain.n_actions))
        members = batch.tasks[:, :0] if batch.members is None else batch.members
        _, firsts, which = np.unique(np.hstack([batch.tasks, members]), axis=0, return_index=True, return_inverse=True)
        self._most_kept = max(self._most_kept, _MOST_KEPT + len(firsts))
        for number, row in enumerate(firsts.tolist()):
            actor = self._actor_for(batch.tasks[row], explore, task, None if batch.members is None else members[row])
            q[which.ravel() == number] = actor.q_values(batch.select(which.ravel() == number), explore)
        return q

    def _actor_for(
        self, weights: np.ndarray, explore: bool, task: int | None = None, member: np.ndarray | None = None
    ) -> Actor:
        task = self.tasks.present if task is None else task
        for actor in self._actors.values() if explore and task == self.tasks.present and member is None else ():
            if _task_of(actor).tolist() == weights.tolist():
                return actor
        if task in self._resting and (self.buffer.has_forgotten or not self._resting[task].n_samples):
            return self._resting[task].actor
        if self._side_key != (side_key := (self.n_calls, self.model.n_samples, self.model.rewards, self.total_steps)):
            self._on_the_side, self._side_key = {}, side_key
        key = (weights.tobytes(), b"" if member is None else member.tobytes(), explore, task)
        if key not in self._on_the_side:
            if len(self._on_the_side) >= self._most_kept + 2 * len(self.tasks):
                del self._on_the_side[next(iter(self._on_the_side))]
            self.tasks[task].verify(self.reporter)
            self._on_the_side[key] = self._plan(1, self._starts.rows(), weights[None].copy(), 0, explore, task, member)[
                0
            ]
        return self._on_the_side[key]
