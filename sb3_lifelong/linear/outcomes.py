"""What a table's transitions led to and paid, for each task that played them."""

from typing import Any, NamedTuple

import numpy as np

from sb3_lifelong.agent.states import RowIndex, StateCodec
from sb3_lifelong.agent.tasks import Tasks
from sb3_lifelong.agent.transitions import Transitions

_COUNT, _ENDED, _N_PAID, _REWARD, _SQUARE = range(5)
_ROUNDING = 1e-9  # of a mean square


class Edges(NamedTuple):
    """The distinct transitions of all tasks, as one task sees them. Each field is ``[E]``.

    :param slots: of the Gram matrix, which stand for a state and an action
    :param counts: how often any task took it, and ``own_counts`` how often this one did
    :param terminations: the chance that it ends this task's episode
    :param rewards: what it pays this task; NaN where that is not known
    :param always_ended: whether every episode that took it ended there
    """

    slots: np.ndarray
    next_rows: np.ndarray
    counts: np.ndarray
    own_counts: np.ndarray
    terminations: np.ndarray
    rewards: np.ndarray
    always_ended: np.ndarray


class Outcomes:
    """Sums for each task, slot and next state. They do not grow with age."""

    def __init__(self, codec: StateCodec) -> None:
        self._points, self._keys = RowIndex(codec.size, codec.dtype), RowIndex(3, np.int64)
        self._sums = np.zeros((0, 5))

    def add(self, slots: np.ndarray, steps: Transitions, sign: int = 1) -> None:
        """:param sign: -1 takes the steps out again"""
        ones = np.ones(len(slots))
        sums = np.array([ones, steps.terminated, ones, steps.rewards, steps.rewards**2]).T
        self._accumulate(np.array([steps.payers, slots, self._points.add(steps.next_states)]).T, sign * sums)

    def _accumulate(self, keys: np.ndarray, sums: np.ndarray) -> None:
        ids = self._keys.add(keys)
        if len(self._keys) > len(self._sums):
            self._sums = np.pad(self._sums, ((0, len(self._keys) * 9 // 8 - len(self._sums)), (0, 0)))
        np.add.at(self._sums, np.array(ids, np.int64), sums)

    def seen_by(self, tasks: Tasks, number: int) -> Edges:
        """An edge ends and pays as the task's own steps along it did. Where there are none, it does as their arrivals
        at the same state did, if those all agree. Failing that, it ends if it has ended for everyone."""
        payers, slots, points = self._keys.rows().T
        sums = self._sums[: len(payers)]
        distinct, edges = np.unique(slots * len(self._points) + points, return_inverse=True)
        edge_slots, edge_points = np.divmod(distinct, max(1, len(self._points)))

        def totals(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """``[5, E]``: along each edge, and into its next state."""
            along, into = (
                np.array([np.bincount(groups[chosen], column, size) for column in sums[chosen].T], np.float64)
                for groups, size in ((edges, len(distinct)), (points, len(self._points)))
            )
            return along, into[:, edge_points]

        every = totals(np.ones(len(payers), bool))[0]
        always_ended = every[_ENDED] == every[_COUNT]
        along, into = totals(tasks.owners(payers) == tasks.owner(number))
        terminations = _mean(along, into, (_COUNT, _ENDED, _ENDED), always_ended)
        along, into = totals(payers == number)
        rewards = _mean(along, into, (_N_PAID, _REWARD, _SQUARE), np.nan)
        next_rows = self._points.rows()[edge_points]
        return Edges(edge_slots, next_rows, every[_COUNT], along[_COUNT], terminations, rewards, always_ended)

    def state_dict(self) -> dict[str, Any]:
        return {"points": self._points.rows(), "keys": self._keys.rows(), "sums": self._sums[: len(self._keys)]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        keys, ids = state["keys"].cpu().numpy(), self._points.add(state["points"].cpu().numpy())
        keys[:, 2] = np.array(ids, np.int64)[keys[:, 2]]
        self._accumulate(keys, state["sums"].cpu().numpy())


def _mean(along: np.ndarray, into: np.ndarray, rows: tuple[int, int, int], otherwise: Any) -> np.ndarray:
    """:param rows: those of the count, the sum and the sum of squares"""
    count, total, squares = into[list(rows)]
    all_agree = (count > 0) & (squares * count <= total**2 * (1 + _ROUNDING))
    by_arrival = np.where(all_agree, total / count.clip(min=1), otherwise)
    return np.where(along[rows[0]] > 0, along[rows[1]] / along[rows[0]].clip(min=1), by_arrival)
