"""Actors that tabulate a plan's scores, where the states are few enough. They act as :class:`Actor` does, sooner."""

import math
from collections.abc import Iterable

import numpy as np
import torch as th

from sb3_lifelong.features.encoders import OneHotEncoder
from sb3_lifelong.planning.actor import NOVEL, Actor, best_action
from sb3_lifelong.planning.confidence import Confidence
from sb3_lifelong.planning.plan import Plan
from sb3_lifelong.planning.planner import Planner
from sb3_lifelong.planning.site import Site

# Up to this many pairs, and numbers in their features, a batch of all states costs about as much as one state.
_MOST_PAIRS, _MOST_NUMBERS = 2**10, 2**14
_MOST_TABLES, _MOST_SITES = 1024, 16


class ListedActor(Actor):
    """For a small ``Discrete`` space: scores all states at once, and keeps the result for tasks that come again."""

    def __init__(self, planner: Planner, plan: Plan, confidence: Confidence, every_row: np.ndarray) -> None:
        super().__init__(planner, plan, confidence)
        self._rows, self._first = every_row, int(every_row[0, 0])
        self._tables: dict[tuple[bytes, int, bool], tuple[np.ndarray, np.ndarray | None]] = {}
        self._sites: dict[tuple[bytes, int, bool], Site] = {}

    def _table(self, task: bytes, step: int, explore: bool) -> tuple[np.ndarray, np.ndarray | None]:
        if (key := (task, step, explore)) not in self._tables:
            if len(self._tables) >= _MOST_TABLES:
                self._tables.clear()
            with th.inference_mode():
                site = self._every_state(task, step, explore)
                self._tables[key] = self._q_at(site, step), self._novel_at(site) if self._uses_marks else None
        return self._tables[key]

    def _every_state(self, task: bytes, step: int, explore: bool) -> Site:
        """Pooled steps share one site, and so its features and bonuses."""
        if (key := (task, self._problem.group(step), explore)) not in self._sites:
            if len(self._sites) >= _MOST_SITES:
                self._sites.clear()
            self._sites[key] = self.site(
                self._rows, np.frombuffer(task)[None].repeat(len(self._rows), 0), step, explore
            )
        return self._sites[key]

    def _evaluate(
        self, rows: np.ndarray, tasks: np.ndarray, steps: np.ndarray, explore: bool, with_novelty: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        ids = (rows[:, 0] - self._first).tolist()
        groups: dict[tuple[bytes, int], list[int]] = {}
        for index, (task, step) in enumerate(zip(tasks, steps.tolist(), strict=True)):
            groups.setdefault((task.tobytes(), step), []).append(index)
        # A batch of unrelated tasks is quicker scored directly, and a state outside its space is in no table.
        if len(groups) > max(1, len(rows) // 2) or not 0 <= min(ids) <= max(ids) < len(self._rows):
            return super()._evaluate(rows, tasks, steps, explore, with_novelty)
        q = np.empty((len(rows), self._problem.domain.n_actions))
        novel = np.zeros(q.shape, dtype=bool) if with_novelty else None
        for (task, step), chosen in groups.items():
            (scores, is_novel), states = self._table(task, step, explore), [ids[index] for index in chosen]
            q[chosen] = scores[states]
            if novel is not None and is_novel is not None:
                novel[chosen] = is_novel[states]
        return q, novel


class AffineActor(Actor):
    """With one-hot features and a reward vector, scores are affine in the task. So they are tabulated, for each step
    when it is first played, at ``t + 1`` tasks; acting is then one look-up and one small product."""

    def __init__(self, planner: Planner, plan: Plan, confidence: Confidence) -> None:
        super().__init__(planner, plan, confidence)
        encoder = self._problem.encoder
        assert isinstance(encoder, OneHotEncoder)
        self._encoder = encoder
        self._n_states = plan.estimates.phi.whitener.shape[1] // self._problem.domain.n_actions - 1
        self._sites: dict[bool, Site] = {}
        self._tables: dict[bool, np.ndarray] = {}
        self._ready: dict[bool, set[int]] = {True: set(), False: set()}
        self._squared_widths: list[list[float]] = []

    @th.inference_mode()
    def _tabulate(self, step: int, explore: bool) -> None:
        problem, site = self._problem, self._sites.get(explore)
        if site is None or site.group != problem.group(step):
            size = problem.task_size
            corners = problem.domain.tensor(np.eye(size + 1, size))[None]
            phi = self._encoder.of_ids(np.append(np.arange(self._n_states), -1))  # last: any state not met
            site = Site(problem, self.plan.estimates, np.empty(0), phi, corners, problem.group(step), (explore,))
            self._sites[explore] = site
        if not self._squared_widths:
            self._squared_widths = (site.phi_doubt[0].cpu().numpy()[:, :, 0, 0] ** 2).tolist()
        if problem.n_groups == 1 and (whole := self._planner.all_scores(self.plan, self._confidence, site)) is not None:
            self._tables[explore], self._ready[explore] = whole.contiguous().cpu().numpy(), set(range(problem.horizon))
            return
        table = self._planner.scores(self.plan, self._confidence, site, step).cpu().numpy()
        if explore not in self._tables:
            self._tables[explore] = np.empty((problem.horizon, *table.shape))
        self._tables[explore][step] = table
        self._ready[explore].add(step)

    def _scores_of_one(self, row: np.ndarray, task: list[float], step: int, explore: bool) -> tuple[list[float], int]:
        """:meth:`_scores` for one state, on which plain indexing and Python's arithmetic are several times quicker."""
        if step not in self._ready[explore]:
            self._tabulate(step, explore)
        if (state := self._encoder.index.find_one(row)) >= self._n_states:
            state = -1
        table = self._tables[explore][step, state]
        scores = table.reshape(-1, len(task) + 1).dot([*task, 1 - sum(task)])
        if table.shape[1] > 1:
            scores = np.maximum.reduce(scores.reshape(len(table), -1), 1)
        return scores.tolist(), state

    def _scores(
        self, rows: np.ndarray, tasks: np.ndarray, steps: np.ndarray, explore: bool
    ) -> tuple[np.ndarray, list[int]]:
        """``Q`` before its floor, and each state's row in the tables."""
        if len(rows) == 1:
            values, state = self._scores_of_one(rows, tasks.tolist()[0], steps.item(), explore)
            return np.array([values]), [state]
        for step in steps.tolist():
            if step not in self._ready[explore]:
                self._tabulate(step, explore)
        ids = [i if i < self._n_states else -1 for i in self._encoder.index.find(rows)]
        table = self._tables[explore][steps, ids]
        weights = np.concatenate([tasks, 1 - tasks.sum(1, keepdims=True)], 1)
        scores = (table.reshape(len(ids), -1, table.shape[3]) @ weights[:, :, None]).reshape(table.shape[:3])
        return scores.max(2), ids

    def _evaluate(
        self, rows: np.ndarray, tasks: np.ndarray, steps: np.ndarray, explore: bool, with_novelty: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        q, ids = self._scores(rows, tasks, steps, explore)
        return q, self._novel([self._squared_widths[i] for i in ids]) if with_novelty else None

    def _novel(self, squared_widths: list[list[float]]) -> np.ndarray | None:
        """With one-hot features the novelty is the ridge times the squared width. None if no pair is novel."""
        ridge = self._problem.ridge
        return np.array(squared_widths) * ridge > NOVEL if max(map(max, squared_widths)) * ridge > NOVEL else None

    def act(self, rows: np.ndarray, tasks: np.ndarray, steps: np.ndarray, others: Iterable[Actor] = ()) -> np.ndarray:
        if len(rows) == 1 and self._uses_marks:  # which implies pooled steps, and no floor
            values, state = self._scores_of_one(rows, tasks.tolist()[0], steps.item(), True)
            if max(self._squared_widths[state]) * self._problem.ridge <= NOVEL:
                self.growth_bound += self._squared_widths[state][action := best_action(values)]
                return np.array([action])
        q, ids = self._scores(rows, tasks, steps, True)
        widths = [self._squared_widths[i] for i in ids]
        actions = self._choose(q, rows, self._novel(widths) if self._uses_marks else None, others)
        # log det(Λ + φφᵀ) − log det Λ ≤ ‖φ‖² in the Λ⁻¹ norm, and the plan's Λ is no larger than today's.
        growth = sum(map(list.__getitem__, widths, actions.tolist()))
        self.growth_bound += growth if self._problem.n_groups == 1 else math.inf
        return actions


def make_actor(planner: Planner, plan: Plan, confidence: Confidence) -> Actor:
    problem, estimates = planner.problem, plan.estimates
    if problem.is_one_hot and problem.psi.is_linear and estimates.feedback.is_vector and estimates.psi is None:
        return AffineActor(planner, plan, confidence)
    n_pairs = min(_MOST_PAIRS, _MOST_NUMBERS // problem.psi.block_size)
    every_row = problem.domain.codec.every_row(n_pairs // problem.domain.n_actions)
    return Actor(planner, plan, confidence) if every_row is None else ListedActor(planner, plan, confidence, every_row)
