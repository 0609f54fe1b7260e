"""Where transitions led: ``Σφ`` for each distinct next state, so that planning does not grow with age.

Past a budget, next states whose features are nearly the same are merged. The Gram matrix and the rewards stay exact,
and no transition is dropped: it only leads to a nearby state.
"""

from typing import Any, NamedTuple

import numpy as np
import torch as th

from sb3_lifelong.agent.states import RowIndex
from sb3_lifelong.linear.gram import with_rows


class Routes(NamedTuple):
    """The next states that some edges lead to; each edge's number, block and place among those; each block's first."""

    point_ids: np.ndarray
    edge_ids: th.Tensor
    blocks: th.Tensor
    columns: th.Tensor
    offsets: th.Tensor


class NextStateSums:
    """An edge joins a slot of the Gram matrix to a next state, and holds the sum of ``x`` over its transitions.

    A terminal transition has no edge, which gives it the value 0.
    """

    def __init__(self, points: RowIndex, block_size: int, device: th.device) -> None:
        self.points = points
        self._edges = RowIndex(2, np.int64)
        # Rows past the last edge are spare.
        self._sums = th.zeros(0, block_size + 1, dtype=th.float64, device=device)
        self._routes: dict[int, Routes] = {}
        self._routes_key = (-1, 0)
        self.revision = 0
        """Changes whenever the set of edges does."""

    def emptied(self) -> "NextStateSums":
        rows = self.points.rows()
        return NextStateSums(RowIndex(rows.shape[1], rows.dtype), self._sums.shape[1] - 1, self._sums.device)

    def add(
        self,
        slots: np.ndarray,
        points: np.ndarray,
        x: th.Tensor,
        continues: np.ndarray,
        counts: th.Tensor | None = None,
    ) -> None:
        sums = th.constant_pad_nd(x, (0, 1), 1.0)
        sums = sums if counts is None else sums * counts[:, None]
        if not continues.all():
            slots, points = slots[continues], points[continues]
            sums = sums.index_select(0, th.as_tensor(continues.nonzero()[0], device=x.device))
        self._accumulate(slots, self.points.add(points), sums)

    def _accumulate(self, slots: np.ndarray, point_ids: Any, sums: th.Tensor) -> None:
        n_before = len(self._edges)
        edge_ids = np.array(self._edges.add(np.array([slots, point_ids], np.int64).T), np.int64)
        if len(self._edges) > n_before:
            self.revision += 1
        if len(self._edges) > len(self._sums):
            self._sums = with_rows(self._sums, len(self._edges) * 9 // 8)
        self._sums.index_add_(0, th.as_tensor(edge_ids, device=sums.device), sums)

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Each edge's slot and next state."""
        slots, point_ids = self._edges.rows().T
        return slots, point_ids

    def routes(self, group: int, n_groups: int, n_blocks: int) -> Routes:
        """One group's edges, sorted by block. They are worked out again only when there are new ones."""
        if self._routes_key != (self.revision, n_blocks):
            self._routes, self._routes_key = {}, (self.revision, n_blocks)
        if group not in self._routes:
            slots, point_ids = self.edges()
            order = np.flatnonzero(slots % n_groups == group)
            order = order[np.argsort(slots[order], kind="stable")]
            blocks = slots[order] // n_groups
            used, columns = np.unique(point_ids[order], return_inverse=True)
            arrays = order, blocks, columns, np.searchsorted(blocks, np.arange(n_blocks))
            self._routes[group] = Routes(used, *(th.as_tensor(array, device=self._sums.device) for array in arrays))
        return self._routes[group]

    def sums(self) -> th.Tensor:
        """``[E, k + 1]``: each edge's ``Σx``, then its number of transitions."""
        return self._sums[: len(self._edges)]

    def visits(self) -> np.ndarray:
        return np.bincount(self.edges()[1], self.sums()[:, -1].cpu().numpy(), len(self.points))

    def regroup(self, new_points: np.ndarray, assignment: np.ndarray) -> None:
        """Send every transition into point ``i`` to ``new_points[assignment[i]]`` from now on."""
        (slots, point_ids), sums = self.edges(), self.sums()
        self.points.reset(new_points)
        self._edges, self._sums = RowIndex(2, np.int64), sums[:0]
        self._accumulate(slots, np.array(self.points.find(new_points))[assignment[point_ids]], sums)

    def state_dict(self) -> dict[str, Any]:
        return {"points": self.points.rows(), "edges": self._edges.rows(), "sums": self.sums()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.points.reset(state["points"].cpu().numpy())
        self._edges.reset(state["edges"].cpu().numpy())
        self._sums = state["sums"]
        self.revision += 1


_CHUNK = 512


def _cheapest_partners(embedding: th.Tensor, weights: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
    """For each point, the least growth of the weighted squared error from a merge (Ward's cost), and with whom."""
    costs, partners = [], []
    squares, inverse_weights = embedding.square().sum(1), 1 / weights
    for start in range(0, len(embedding), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        cost = th.addmm(squares[chunk, None] + squares, embedding[chunk], embedding.T, alpha=-2)
        cost /= inverse_weights[chunk, None] + inverse_weights
        cost.diagonal(start).fill_(th.inf)
        best = cost.min(1)
        costs.append(best.values)
        partners.append(best.indices)
    return th.cat(costs), th.cat(partners)


def merge_pairs(
    points: np.ndarray, weights: np.ndarray, embedding: th.Tensor, n_merges: int, average: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Merge up to ``n_merges`` disjoint pairs of points, the cheapest first.

    :param average: whether a pair becomes its weighted mean, or else its heavier member
    :return: the remaining points, and for each old point the number of its new one
    """
    costs, partners = _cheapest_partners(embedding, embedding.new_tensor(weights))
    partner_of, free = partners.tolist(), np.ones(len(points), dtype=bool)
    points, target = points.copy(), np.arange(len(points))
    # Only the cheaper half is on offer, so that an isolated state is not merged just because its partner is free.
    for first in costs.argsort(stable=True)[: max(1, len(points) // 2)].tolist():
        second = partner_of[first]
        if n_merges and free[first] and free[second]:
            kept, dropped = (first, second) if weights[first] >= weights[second] else (second, first)
            if average:
                points[kept] += (points[dropped] - points[kept]) * (
                    weights[dropped] / (weights[first] + weights[second])
                )
            target[dropped] = kept
            free[[first, second]] = False
            n_merges -= 1
    remaining, assignment = np.unique(target, return_inverse=True)
    return points[remaining], assignment
