"""Acting on a plan."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.planning.confidence import Confidence
from sb3_lifelong.planning.plan import Plan
from sb3_lifelong.planning.planner import Planner
from sb3_lifelong.planning.site import Site

NOVEL = 0.5  # the novelty above which a pair counts as untried
_TIE = 1e-10  # values this close, relative to their size, are equal but for rounding


def best_action(values: list[float]) -> int:
    """The first of the best."""
    enough = (top := max(values)) - _TIE * abs(top)
    for action, value in enumerate(values):
        if value >= enough:
            return action
    return 0


def best_actions(q: np.ndarray) -> np.ndarray:
    """:func:`best_action` of each row of ``q``."""
    if len(q) == 1:
        return np.array([best_action(q.tolist()[0])])
    best = np.maximum.reduce(q, 1, keepdims=True)
    return (q >= best - _TIE * abs(best)).argmax(1)


class Actor:
    """Scores actions with one plan. Observations and values are arrays on the host, where the environment is.

    Between planning calls the bonus is frozen, and an untried action would look best for a whole episode. So under
    the practical rule a novel pair is marked down each time that it is tried.
    """

    def __init__(self, planner: Planner, plan: Plan, confidence: Confidence) -> None:
        self.plan, self._planner, self._confidence, self._problem = plan, planner, confidence, planner.problem
        self._floor = planner.q_floor(plan)
        self.growth_bound = math.inf
        """What the pairs played since this was last set to 0 can have added to ``log det Λ``, at most."""
        self._marks: dict[bytes, np.ndarray] = {}
        self._uses_marks = self._problem.settings.is_auto and self._problem.domain.codec.is_discrete
        self._uses_marks &= self._problem.n_groups == 1

    def site(self, rows: np.ndarray, tasks: np.ndarray, step: int, explore: bool) -> Site:
        problem = self._problem
        paired = problem.domain.tensor(tasks).unsqueeze(1)
        return Site(problem, self.plan.estimates, rows, problem.encoder(rows), paired, problem.group(step), (explore,))

    @th.inference_mode()
    def _evaluate(
        self, rows: np.ndarray, tasks: np.ndarray, steps: np.ndarray, explore: bool, with_novelty: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """``Q`` before its floor, and if asked for, which pairs are novel; both ``[B, A]``."""
        q = np.empty((len(rows), self._problem.domain.n_actions))
        novel = np.zeros(q.shape, dtype=bool) if with_novelty else None
        for step in set(steps.tolist()):
            chosen = steps == step
            site = self.site(rows[chosen], tasks[chosen], step, explore)
            q[chosen] = self._q_at(site, step)
            if novel is not None:
                novel[chosen] = self._novel_at(site)
        return q, novel

    def _q_at(self, site: Site, step: int) -> np.ndarray:
        return self._planner.scores(self.plan, self._confidence, site, step).amax((2, 3)).cpu().numpy()

    @staticmethod
    def _novel_at(site: Site) -> np.ndarray:
        return site.remember("novel", lambda: site.novelty.cpu().numpy()[:, :, 0, 0] > NOVEL)

    def _finish(self, q: np.ndarray, rows: np.ndarray, novel: np.ndarray | None) -> np.ndarray:
        if novel is not None:
            bounds = self.plan.estimates.bounds
            for values, row, is_novel in zip(q, rows, novel, strict=True):
                if (tries := self._marks.get(row.tobytes())) is not None:
                    values -= is_novel * tries * self._problem.horizon * (bounds.high - bounds.low)
        return q if self._floor is None else np.maximum(q, self._floor)

    def q_values(self, rows: np.ndarray, tasks: np.ndarray, steps: np.ndarray, explore: bool) -> np.ndarray:
        """``[B, A]``. This changes nothing."""
        q, novel = self._evaluate(rows, tasks, steps, explore, explore and bool(self._marks))
        return self._finish(q, rows, novel)

    def act(self, rows: np.ndarray, tasks: np.ndarray, steps: np.ndarray, others: Iterable["Actor"] = ()) -> np.ndarray:
        """Explore, and mark down the novel pairs played.

        :param others: the actors of other environments, which need not try those pairs again
        """
        self.growth_bound = math.inf
        q, novel = self._evaluate(rows, tasks, steps, True, self._uses_marks)
        return self._choose(q, rows, novel, others)

    def _choose(
        self, q: np.ndarray, rows: np.ndarray, novel: np.ndarray | None, others: Iterable["Actor"]
    ) -> np.ndarray:
        if novel is None or not novel.any():
            return best_actions(self._finish(q, rows, None))
        # One environment after another, so that those in the same state try different actions.
        actions = np.empty(len(rows), np.int64)
        for env, row in enumerate(rows):
            actions[env] = action = best_actions(self._finish(q[env, None], row[None], novel[env, None]))[0]
            if novel[env, action]:
                for actor in (self, *others):
                    actor._marks.setdefault(row.tobytes(), np.zeros(q.shape[1]))[action] += 1
        return actions

    def state_dict(self) -> dict[str, Any]:
        marked = np.frombuffer(bytearray().join(self._marks), self._problem.domain.codec.dtype)
        return {"plan": self.plan.state_dict(), "marked": marked, "tries": np.array(list(self._marks.values()))}

    def load_marks(self, state: dict[str, Any]) -> None:
        rows = state["marked"].cpu().numpy().reshape(-1, self._problem.domain.codec.size)
        self._marks = {row.tobytes(): tries for row, tries in zip(rows, state["tries"].cpu().numpy(), strict=True)}
