"""Acting on a plan."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from sb3_lifelong.models.base import Actor
from sb3_lifelong.models.linear.acting.choice import best_actions
from sb3_lifelong.models.linear.acting.frontier import Frontier
from sb3_lifelong.models.linear.acting.retries import Retries
from sb3_lifelong.models.linear.acting.search import FrontierSearch
from sb3_lifelong.models.linear.plan import FIRST_STEPS, LinearPlan, Scores
from sb3_lifelong.models.problem import Problem
from sb3_lifelong.models.transitions import ObservationBatch


class LinearActor(Actor):
    """Between planning calls the bonus is frozen, and an untried action would look best for a whole episode. So the
    actor counts the visits to such pairs, and takes the plan's penalty off for each. And a bonus for noise would pay
    for the same pairs until the next call, so once the plan's budget for that is spent, it is played greedily."""

    plan: LinearPlan

    def __init__(self, plan: LinearPlan, problem: Problem, frontier: Frontier | None, n_samples: int = 0) -> None:
        self.plan, self._codec = plan, problem.domain.codec
        self._detours = FrontierSearch(plan, frontier, problem.horizon) if frontier and plan.is_costly else None
        self._retries = Retries(is_on=plan.is_noisy and n_samples > FIRST_STEPS)
        self._explored = 0.0  # the growth of information since the last untried pair; infinite once the budget is spent
        self.visits: dict[bytes, np.ndarray] = {}

    @property
    def met_untried(self) -> bool:
        return bool(self.visits)

    def caught_up(self) -> None:
        self.growth_bound = 0.0

    def choose(self, batch: ObservationBatch, explore: bool) -> np.ndarray:
        return best_actions(self.q_values(batch, explore), batch.masks)

    def _penalised(self, scores: Scores, rows: np.ndarray, env: int) -> np.ndarray:
        visits = self.visits.get(rows[env].tobytes())
        if visits is None or scores.penalties is None:
            return scores.q[env]
        return scores.q[env] - scores.penalties[env] * visits

    def q_values(self, batch: ObservationBatch, explore: bool) -> np.ndarray:
        scores = self.plan.scores(batch, explore)
        if not explore:
            return scores.q
        if self._explored == math.inf:
            q = self.plan.scores(batch, False).q
        else:
            q = np.array([self._penalised(scores, batch.rows, env) for env in range(len(batch.rows))])
        for env, action in self._due_retries(batch, scores):
            q[env, action] = q[env].max() + self.plan.reward_span
        return q

    def _due_retries(self, batch: ObservationBatch, scores: Scores) -> list[tuple[int, int]]:
        return self._retries.due(batch, scores.growth) if self._retries.is_on and scores.growth is not None else []

    def act(self, batch: ObservationBatch, others: Iterable["LinearActor"] = ()) -> np.ndarray:
        """Explore.

        :param others: the actors of other environments, which need not try the same untried pairs
        """
        scores = self.plan.scores(batch, True)
        if self._explored > self.plan.exploring_budget and not batch.steps.all():  # an episode is not cut short
            self._explored = math.inf
        is_spent = self._explored == math.inf
        actions = best_actions(self.plan.scores(batch, False).q if is_spent else scores.q, batch.masks)
        # A state that the plan has not met is explored whatever the budget.
        if scores.penalties is not None and scores.penalties.all(1).any():
            is_spent, actions = False, best_actions(scores.q, batch.masks)
        if not is_spent and (scores.penalties is not None or self._detours is not None):
            # One environment after another, so that those in the same state try different actions.
            for env, row in enumerate(batch.rows):
                q, valid = self._penalised(scores, batch.rows, env), None if batch.masks is None else batch.masks[env]
                is_untried = np.zeros(len(q), dtype=bool) if scores.penalties is None else scores.penalties[env] > 0
                if self._detours is not None:
                    q, valid = self._detours.choices(batch, env, q, is_untried[actions[env]])
                actions[env] = action = best_actions(q[None], None if valid is None else valid[None])[0]
                if self._detours is not None:
                    self._detours.note(action)
                for actor in (self, *others) if is_untried[action] else ():
                    actor.visits.setdefault(row.tobytes(), np.zeros(len(q)))[action] += 1
        for env, action in self._due_retries(batch, scores):
            actions[env] = action
            self._retries.done.add(batch.rows[env].tobytes())
        played = list(enumerate(actions.tolist()))
        growth = math.inf if scores.growth is None else sum(map(scores.growth.item, played))
        self.growth_bound += growth
        met_untried = scores.penalties is not None and any(map(scores.penalties.item, played))
        self._explored = 0.0 if met_untried or scores.growth is None else self._explored + growth
        return actions

    def state_dict(self) -> dict[str, Any]:
        return {
            "plan": self.plan.state_dict(),
            "marked": np.frombuffer(bytearray().join(self.visits), self._codec.dtype),
            "tries": np.array(list(self.visits.values())),
            "retried": np.frombuffer(bytearray().join(sorted(self._retries.done)), self._codec.dtype),
            "retries": self._retries.is_on,
            "explored": self._explored,
            "growth_bound": self.growth_bound,
            "detours": self._detours and self._detours.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        rows, retried = (state[name].cpu().numpy().reshape(-1, self._codec.size) for name in ("marked", "retried"))
        self._retries.is_on, self._retries.done = bool(state["retries"]), {row.tobytes() for row in retried}
        self.visits = {row.tobytes(): tries for row, tries in zip(rows, state["tries"].cpu().numpy(), strict=True)}
        self.growth_bound, self._explored = float(state["growth_bound"]), float(state["explored"])
        if self._detours is not None and "detours" in state:
            self._detours.load_state_dict(state["detours"])
