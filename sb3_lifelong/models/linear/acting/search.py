"""Exploring a large table with a plan that has to last for many episodes."""

from typing import Any

import numpy as np

from sb3_lifelong.models.linear.acting.frontier import Frontier
from sb3_lifelong.models.linear.acting.visits import EpisodeVisits
from sb3_lifelong.models.linear.plan import LinearPlan
from sb3_lifelong.models.transitions import ObservationBatch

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
