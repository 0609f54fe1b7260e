"""Lifelong-LSVI (Algorithm 1): plan the task at hand from all past transitions."""

from typing import Any, cast

import numpy as np
import torch as th

from sb3_lifelong.core.learner import Learner, PlanningEvent
from sb3_lifelong.core.model import Actor, PlanningContext, Report
from sb3_lifelong.core.transitions import ObservationBatch
from sb3_lifelong.linear import equations
from sb3_lifelong.linear.backward import Parameters, ValueIteration
from sb3_lifelong.linear.equations import Radius, Sizes
from sb3_lifelong.linear.fit import Fit
from sb3_lifelong.linear.plan import LinearPlan, best_actions
from sb3_lifelong.linear.rule import Step
from sb3_lifelong.linear.terms import BOTH, QTerms


class LSVIPlanner(ValueIteration):
    """A plan is for one mode, and has a column of weights for each task."""

    name = "LifelongLSVI"
    plans_one_task, has_floor = True, False

    def plan(self, fit: Fit, context: PlanningContext) -> tuple[Parameters, Report]:
        return self.plan_tasks(fit, self.setup.domain.tensor(context.tasks[-1:]), context.explores), Report(1)

    def plan_tasks(self, fit: Fit, tasks: th.Tensor, explores: bool) -> Parameters:
        # The practical rule measures noise on values with no bonus, which are planned alongside if there is any noise.
        modes = BOTH if explores and self.rule.measures_noise and not fit.is_noiseless() else (explores,)

        def solve(step: int, following: Step | None) -> Step:
            return self.regress(fit, step, self.next_values(fit, step, following, tasks, modes), modes)

        weights, radii, steps = fit.backward_pass(solve)
        return Parameters(fit.estimates, weights[..., : len(tasks)].contiguous(), radii, steps, tasks)

    def q_values(self, terms: QTerms, reward: th.Tensor, weights: th.Tensor, beta: Radius) -> th.Tensor:
        next_value = terms.phi.dot(weights)
        n_modes = len(beta) if isinstance(beta, th.Tensor) else len(terms.modes)
        by_mode = next_value.view(*next_value.shape[:2], n_modes, weights.shape[2] // n_modes)
        return equations.lsvi_q(reward, by_mode, terms.value_bonus[0], beta)

    def _columns(self, terms: QTerms) -> slice:
        return slice(None)

    def theory_radius(self, sizes: Sizes, needs_psi: bool) -> float:
        return equations.lsvi_radius(sizes)


_MOST_KEPT = 32  # plans on the side; a batch of more tasks than this is planned again at every step


def _task_of(actor: Actor) -> np.ndarray:
    return cast(LinearPlan, actor.plan).parameters.tasks.cpu().numpy()[0]


class PerTaskLearner(Learner):
    """Each environment has its own episode's plan. Asked about any other task, it plans that task on the side."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._on_the_side: dict[tuple[bytes, bool, int], Actor] = {}
        self._side_key: Any = None

    def _slot(self, env: int) -> int:
        return env

    def end_episodes(self, envs: list[int]) -> None:
        for env in envs:
            self._actors.pop(env, None)
        super().end_episodes(envs)

    def select(self, task: int) -> None:
        """No plan is kept for another task."""
        super().select(task)
        self._resting = {}

    def _plan_resting_tasks(self, episode: int) -> None:
        return None

    def go_on(self) -> PlanningEvent | None:
        return None

    def _plan_after_data_set(self, n_logged: int) -> None:
        """Each task is planned when it is asked for."""
        self.model.prepare()
        self._side_key = None

    def first_step_loss(self) -> float:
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
        return self._actor_for(batch.tasks[0], False, task)

    def choose(self, batch: ObservationBatch, explore: bool, task: int | None = None) -> np.ndarray:
        return best_actions(self.q_values(batch, explore, task), batch.masks)

    def q_values(self, batch: ObservationBatch, explore: bool, task: int | None = None) -> np.ndarray:
        q = np.empty((len(batch.rows), self.problem.domain.n_actions))
        left = np.ones(len(q), dtype=bool)
        while left.any():
            weights = batch.tasks[left.argmax()]
            chosen = (batch.tasks == weights).all(1)
            q[chosen] = self._actor_for(weights, explore, task).q_values(batch.select(chosen), explore)
            left &= ~chosen
        return q

    def _actor_for(self, task: np.ndarray, explore: bool, named_task: int | None = None) -> Actor:
        named_task = self.model.task if named_task is None else named_task
        for actor in self._actors.values() if explore and named_task == self.model.task else ():
            if _task_of(actor).tolist() == task.tolist():
                return actor
        if self._side_key != (side_key := (self.n_calls, self.model.n_samples, self.model.rewards, self.total_steps)):
            self._on_the_side, self._side_key = {}, side_key
        key = (task.tobytes(), explore, named_task)
        if key not in self._on_the_side:
            if len(self._on_the_side) >= _MOST_KEPT + 2 * len(self.model.named_tasks):
                del self._on_the_side[next(iter(self._on_the_side))]
            self._on_the_side[key] = self._plan(
                1, self._starts.rows(), task[None].copy(), explores=explore, task=named_task
            )[0]
        return self._on_the_side[key]
