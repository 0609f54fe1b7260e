"""Exploring for several steps at a time, for plans whose bonus alone does not try everything."""

from typing import Any

import numpy as np

from sb3_lifelong.agent.choice import best_actions
from sb3_lifelong.agent.visits import EpisodeVisits
from sb3_lifelong.models.base import Options, Scores
from sb3_lifelong.models.transitions import ObservationBatch

_LONGEST_EXPLORATION = 100  # steps


class OptionRunner:
    """In each environment, a random action may be held for a while (Dabney et al., 2021), and the plan's explorer may
    take over for a stretch of an episode. An action that is repeated in the very same state is penalised, so that no
    episode is spent in a loop."""

    _ARRAYS = ("held_action", "held_for", "explores_from", "explores_until", "last_length")

    def __init__(self, seed: int) -> None:
        self._credit = 0.0  # the steps that the explorer is owed
        self._state = np.zeros((0, len(self._ARRAYS)), np.int64)
        self._visits = EpisodeVisits()
        self._rng = np.random.default_rng(seed)

    def act(self, options: Options, scores: Scores, batch: ObservationBatch) -> np.ndarray:
        """One action per environment."""
        if len(self._state) != len(batch.steps):
            self._state = np.zeros((len(batch.steps), len(self._ARRAYS)), np.int64)
        preferences, rng, actions = scores.q.copy(), self._rng, np.empty(len(batch.steps), np.int64)
        for env, step in enumerate(batch.steps.tolist()):
            action, held_for, first, last, length = self._state[env].tolist()
            if step == 0:
                held_for = first = last = 0
                self._visits.restart(env)
                if self._credit > 0 and rng.random() < 0.5:  # long episodes must not all be cut into
                    first = int(rng.integers(length + 1) * rng.integers(2))
                    last = first + int(rng.integers(1, min(_LONGEST_EXPLORATION, options.horizon // 2) + 2))
            if not held_for and rng.random() < options.random_rate:
                action, held_for = int(rng.integers(scores.q.shape[1])), min(rng.zipf(2), options.horizon // 4 + 1)
            explores = first <= step < last
            if held_for:
                preferences[env] = rng.random(scores.q.shape[1])  # for when the held action is not valid
                preferences[env, action] = 2
            elif explores and scores.explorer is not None:
                preferences[env] = scores.explorer[env]
            visits = self._visits.at(env, batch.rows[env], scores.q.shape[1])
            preferences[env] -= 0 if held_for else options.repeat_penalties[explores] * visits
            actions[env] = best_actions(
                preferences[env, None], None if batch.masks is None else batch.masks[env, None]
            )[0]
            visits[actions[env]] += 1
            self._credit = min(self._credit + options.explorer_share - explores, _LONGEST_EXPLORATION)
            self._state[env] = action, max(0, held_for - 1), first, last, length if last else step
        return actions

    def state_dict(self) -> dict[str, Any]:
        numbers = self._rng.bit_generator.state
        words = [*numbers["state"].values(), numbers["has_uint32"], numbers["uinteger"]]
        rng = np.array([list(word.to_bytes(16, "little")) for word in words], np.uint8)
        return {"rng": rng, "visits": self._visits.as_array(), "credit": self._credit, "state": self._state}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        position, increment, has_spare, spare = (int.from_bytes(bytes(row), "little") for row in state["rng"].tolist())
        numbers = {"state": {"state": position, "inc": increment}, "has_uint32": has_spare, "uinteger": spare}
        self._rng.bit_generator.state = {"bit_generator": "PCG64", **numbers}
        self._credit, self._state = float(state["credit"]), state["state"].cpu().numpy()
        self._visits.load(state["visits"].tolist())
