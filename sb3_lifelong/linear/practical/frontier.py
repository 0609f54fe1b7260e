"""Frontier search: finding the nearest untried action, where a plan has to last for many episodes."""

import zlib
from collections import defaultdict
from typing import Any

import numpy as np

from sb3_lifelong.agent.states import Domain, RowIndex
from sb3_lifelong.agent.transitions import ObservationBatch, Transitions
from sb3_lifelong.linear.plan import LinearPlan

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

    @property
    def has_states(self) -> bool:
        return bool(self._leads_to)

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
            outcome = _LEADS_NOWHERE if terminated else next_state
            leads_to = self._leads_to[state]
            votes = self._votes[state]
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


class EpisodeVisits:
    """How often each environment's episode has played each action in a state. States are known by a hash."""

    def __init__(self) -> None:
        self._counts: defaultdict[int, dict[int, np.ndarray]] = defaultdict(dict)

    def restart(self, env: int) -> None:
        self._counts.pop(env, None)

    def at(self, env: int, row: np.ndarray, n_actions: int) -> np.ndarray:
        """``[A]``, to be added to in place."""
        return self._counts[env].setdefault(zlib.crc32(row.tobytes()), np.zeros(n_actions, np.int64))

    def as_array(self) -> np.ndarray:
        return np.array([[env, key, *row] for env in sorted(self._counts) for key, row in self._counts[env].items()])

    def load(self, rows: list[list[int]]) -> None:
        for env, key, *counts in rows:
            self._counts[env][key] = np.array(counts)


_FOLLOWS, _IS_OPTIMISTIC, _SEARCHES, _IS_GREEDY = range(4)
_REPEATS = 2


class FrontierSearch:
    """Says when an episode leaves the optimistic policy, in two cases.

    - It has reached an untried pair. It then goes on to the nearest others, and when none is near acts greedily.
    - There is noise, and it keeps repeating an action on its way to the unknown. Where different states look alike, the
      lucky outcome that it waits for may never come, so it tries the other actions.
    """

    def __init__(self, plan: LinearPlan, frontier: Frontier, horizon: int) -> None:
        self._plan, self._frontier, self._horizon = plan, frontier, horizon
        self._modes: dict[int, int] = {}
        self._visits, self._counts = EpisodeVisits(), np.zeros(0, np.int64)

    def _greedy_values(self, batch: ObservationBatch, env: int) -> np.ndarray:
        return self._plan.scores(batch.select(slice(env, env + 1)), False).q[0]

    def _mode(self, batch: ObservationBatch, env: int, q: np.ndarray, plans_untried: bool) -> int:
        if batch.steps[env] == 0 or env not in self._modes:
            self._visits.restart(env)
            optimism = q.max() - self._greedy_values(batch, env).max() if self._plan.is_noisy else 0.0
            self._modes[env] = _IS_OPTIMISTIC if optimism > self._plan.reward_span else _FOLLOWS
        if plans_untried and self._modes[env] in (_FOLLOWS, _IS_OPTIMISTIC):
            self._modes[env] = _SEARCHES
        return self._modes[env]

    def choices(
        self, batch: ObservationBatch, env: int, q: np.ndarray, plans_untried: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The values to maximise, and the actions to choose among.

        :param q: the optimistic values, whose best action is an untried one if ``plans_untried``
        """
        mode, row = self._mode(batch, env, q, plans_untried), batch.rows[env]
        valid = np.ones(len(q), dtype=bool) if batch.masks is None else batch.masks[env]
        self._counts = counts = self._visits.at(env, row, len(q))
        if self._plan.is_noisy and mode in (_IS_OPTIMISTIC, _SEARCHES):
            valid = valid & (counts <= max(_REPEATS - 1, counts[valid].min()))
        if mode == _SEARCHES:
            leads_on = np.zeros(len(q), dtype=bool)
            leads_on[self._frontier.towards_untried(row, self._horizon - int(batch.steps[env]))] = True
            if leads_on.any():
                return q, leads_on & valid if (leads_on & valid).any() else valid
            mode = self._modes[env] = _IS_GREEDY
            valid = np.ones(len(q), dtype=bool) if batch.masks is None else batch.masks[env]
        return self._greedy_values(batch, env) if mode == _IS_GREEDY else q, valid

    def note(self, action: int) -> None:
        """What was chosen from the last :meth:`choices`."""
        self._counts[action] += 1

    def state_dict(self) -> dict[str, Any]:
        return {"modes": sorted(self._modes.items()), "visits": self._visits.as_array()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._modes = dict(state["modes"].tolist())
        self._visits.load(state["visits"].tolist())
