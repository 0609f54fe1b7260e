"""Finding the nearest untried action between planning calls."""

from typing import Any

import numpy as np

from sb3_lifelong.features.encoders import Domain
from sb3_lifelong.features.states import RowIndex
from sb3_lifelong.models.transitions import Transitions

_UNTRIED, _LEADS_NOWHERE = -1, -2
_MOST_SEARCHED = 1024  # states


class Frontier:
    """Where each pair of a table usually leads.

    A plan leads to the pairs that were untried when it was made, and keeps leading there after they have been tried.
    Where a new plan is costly, a breadth-first search in this graph goes on from there.
    """

    def __init__(self, domain: Domain) -> None:
        self._index, self._n_actions = RowIndex(domain.codec.size, domain.codec.dtype), domain.n_actions
        self._leads_to: list[list[int]] = []
        self._votes: list[list[int]] = []  # Boyer and Moore's count, by which the majority outcome wins

    def _ids(self, rows: np.ndarray) -> list[int]:
        ids = self._index.add(rows)
        while len(self._leads_to) < len(self._index):
            self._leads_to.append([_UNTRIED] * self._n_actions)
            self._votes.append([0] * self._n_actions)
        return ids

    def add(self, transitions: Transitions) -> None:
        next_rows = transitions.next_states
        if np.count_nonzero(transitions.terminated):  # nothing is played there
            next_rows = np.where(transitions.terminated[:, None], transitions.states, next_rows)
        ids = self._ids(np.concatenate([transitions.states, next_rows], 1).reshape(-1, next_rows.shape[1]))
        states, following = ids[::2], ids[1::2]
        steps = zip(states, transitions.actions.tolist(), following, transitions.terminated.tolist(), strict=True)
        for state, action, next_state, terminated in steps:
            outcome, leads_to, votes = (
                _LEADS_NOWHERE if terminated else next_state,
                self._leads_to[state],
                self._votes[state],
            )
            if not votes[action]:
                leads_to[action] = outcome
            votes[action] += 1 if leads_to[action] == outcome else -1
        if np.count_nonzero(transitions.masks):
            for owners, masks in (
                (states, transitions.masks),
                (following, transitions.next_masks & ~transitions.terminated[:, None]),
            ):
                for row, action in np.argwhere(~masks & masks.any(1, keepdims=True)).tolist():
                    if self._leads_to[owners[row]][action] == _UNTRIED:
                        self._leads_to[owners[row]][action] = _LEADS_NOWHERE

    def towards_untried(self, row: np.ndarray, steps_left: int) -> list[int]:
        """The untried actions of a state; or else the first action on the way to the nearest, if any is near."""
        (start,) = self._index.find(row[None])
        if start < 0 or _UNTRIED in self._leads_to[start]:
            return [
                action for action in range(self._n_actions) if start < 0 or self._leads_to[start][action] == _UNTRIED
            ]
        layer = {state: action for action, state in enumerate(self._leads_to[start]) if state >= 0}
        seen = {start, _LEADS_NOWHERE, *layer}
        for _ in range(steps_left - 1):
            following = {}
            for state, first_action in layer.items():
                for next_state in self._leads_to[state]:
                    if next_state not in seen:
                        if next_state == _UNTRIED:
                            return [first_action]
                        seen.add(next_state)
                        following[next_state] = first_action
            if not following or len(seen) > _MOST_SEARCHED:
                break
            layer = following
        return []

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self._index.rows(), "leads_to": self._leads_to, "votes": self._votes}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._index.reset(state["rows"].cpu().numpy())
        self._leads_to, self._votes = state["leads_to"].tolist(), state["votes"].tolist()
