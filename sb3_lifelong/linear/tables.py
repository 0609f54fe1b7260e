"""Plans that keep their scores in tables, where the states are few enough. The scores are :class:`LinearPlan`'s."""

from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.agent.transitions import ObservationBatch
from sb3_lifelong.features.encoders import OneHotEncoder
from sb3_lifelong.linear.plan import LinearPlan, Scores
from sb3_lifelong.linear.planner import Parameters, Planner
from sb3_lifelong.linear.terms import QTerms
from sb3_lifelong.paper.equations import positive_part

# Up to this many pairs, and numbers in their features, a batch of all states costs about as much as one state.
_MOST_PAIRS, _MOST_NUMBERS = 2**10, 2**14
_MOST_TABLES, _MOST_TERMS = 1024, 16


class ListedPlan(LinearPlan):
    """For a small ``Discrete`` space: scores all states at once, and keeps the result for tasks that come again."""

    def __init__(self, planner: Planner, parameters: Parameters, every_row: np.ndarray) -> None:
        super().__init__(planner, parameters)
        self._rows, self._first = every_row, int(every_row[0, 0])
        self._tables: dict[tuple[bytes, int, bool], tuple[np.ndarray, np.ndarray | None]] = {}
        self._terms: dict[tuple[bytes, int, bool], QTerms] = {}

    @th.inference_mode()
    def _tabulate(self, task: bytes, step: int, explore: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """Pooled steps share their terms, and so their features and bonuses."""
        if (key := (task, self.setup.group(step), explore)) not in self._terms:
            if len(self._terms) >= _MOST_TERMS:
                self._terms.clear()
            tasks = np.frombuffer(task)[None].repeat(len(self._rows), 0)
            self._terms[key] = self.terms(self._rows, tasks, step, explore)
        return self._q(self._terms[key], step), self._for_exploring(self._terms[key])

    def scores(self, batch: ObservationBatch, explore: bool) -> Scores:
        ids = (batch.rows[:, 0] - self._first).tolist()
        groups: dict[tuple[bytes, int, bool], list[int]] = {}
        for index, (task, step) in enumerate(zip(batch.tasks, batch.steps.tolist(), strict=True)):
            groups.setdefault((task.tobytes(), step, explore), []).append(index)
        # A batch of unrelated tasks is quicker scored directly, and a state outside its space is in no table.
        if len(groups) > max(1, len(ids) // 2) or not 0 <= min(ids) <= max(ids) < len(self._rows):
            return super().scores(batch, explore)
        all_three = np.zeros((3, len(ids), self.setup.domain.n_actions))
        for key, chosen in groups.items():
            if key not in self._tables:
                if len(self._tables) >= _MOST_TABLES:
                    self._tables.clear()
                self._tables[key] = self._tabulate(*key)
            (q, extras), states = self._tables[key], [ids[index] for index in chosen]
            all_three[0, chosen] = q[states]
            if extras is not None:
                all_three[1:, chosen] = extras[:, states]
        return self._as_scores(all_three[0], all_three[1:], explore)


class AffinePlan(LinearPlan):
    """With one-hot features and a reward vector, scores are affine in the task. So they are tabulated, for each step
    when it is first played, at the corners of ``task_weights``; scoring is then one look-up and one small product."""

    def __init__(self, planner: Planner, parameters: Parameters) -> None:
        super().__init__(planner, parameters)
        assert isinstance(self.setup.encoder, OneHotEncoder)
        self._encoder = self.setup.encoder
        self._n_states = parameters.estimates.phi.n_blocks // self.setup.domain.n_actions - 1
        self._terms: dict[bool, QTerms] = {}
        self._tables: dict[bool, dict[int, np.ndarray]] = {True: {}, False: {}}
        self._untried: Any = []  # whether each state has a penalty in the next table
        self._penalty_table = self._growth_table = self._last_weights = np.empty(0)
        self._last_tasks = b""

    @th.inference_mode()
    def table(self, step: int, explore: bool) -> np.ndarray:
        """``[states + 1, A, J, corners]``. The last state is any that was not met."""
        setup, terms, tables = self.setup, self._terms.get(explore), self._tables[explore]
        if (step := self.parameters.steps[self.parameters.index(step)]) in tables:
            return tables[step]
        if terms is None or terms.group != setup.group(step):
            estimates, corners = self.parameters.estimates, self.task_weights.corners[None]
            phi = self._encoder.of_ids(np.append(np.arange(self._n_states), -1))
            terms = QTerms(setup, estimates, np.empty(0), phi, corners, setup.group(step), (explore,))
            self._terms[explore] = terms
            if (extras := self._for_exploring(terms)) is not None:
                (self._penalty_table, self._growth_table), self._untried = extras, extras[0].any(1).tolist()
        if setup.n_groups == 1 and (whole := self.planner.all_scores(self.parameters, terms)) is not None:
            tables.update(zip(self.parameters.steps, whole.contiguous().cpu().numpy(), strict=True))
        else:
            tables[step] = self.planner.scores(self.parameters, terms, step).contiguous().cpu().numpy()
        return tables[step]

    def _weights(self, tasks: np.ndarray) -> np.ndarray:
        """``[B, corners, 1]``. Those of an episode stay the same from step to step."""
        if (key := tasks.tobytes()) != self._last_tasks:
            self._last_tasks, self._last_weights = key, self.task_weights.forward(tasks)[:, :, None]
        return self._last_weights

    def scores(self, batch: ObservationBatch, explore: bool) -> Scores:
        tables, n_states = self._tables[explore], self._n_states
        ids = [index if index < n_states else -1 for index in self._encoder.index.find(batch.rows)]
        entries = [
            (tables[step] if step in tables else self.table(step, explore))[index]
            for step, index in zip(batch.steps.tolist(), ids, strict=True)
        ]
        # [B, A * J, corners], and for one state with no copy.
        stacked = (np.array(entries) if len(ids) > 1 else entries[0]).reshape(len(ids), -1, entries[0].shape[2])
        q = (stacked @ self._weights(batch.tasks)).reshape(len(ids), *entries[0].shape[:2])
        q = np.maximum.reduce(q, 2) if q.shape[2] > 1 else q[:, :, 0]
        if self.floor is not None:
            q = positive_part(th.from_numpy(q), self.floor).numpy()
        if not (explore and self._counts_tries):
            return Scores(q)
        is_untried = any(map(self._untried.__getitem__, ids))
        return Scores(q, self._penalty_table[ids] if is_untried else None, self._growth_table.take(ids, 0))


def make_plan(planner: Planner, parameters: Parameters) -> LinearPlan:
    setup, estimates, domain = planner.setup, parameters.estimates, planner.setup.domain
    if (
        setup.is_one_hot
        and setup.task_space.task_map.is_linear
        and estimates.rewards.is_vector
        and estimates.psi is None
    ):
        return AffinePlan(planner, parameters)
    every_row = domain.codec.every_row(min(_MOST_PAIRS, _MOST_NUMBERS // setup.psi.block_size) // domain.n_actions)
    return LinearPlan(planner, parameters) if every_row is None else ListedPlan(planner, parameters, every_row)
