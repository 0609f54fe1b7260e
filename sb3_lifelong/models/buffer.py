"""Raw transitions, in the order in which they were played, within a budget."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from sb3_lifelong.models.problem import Problem
from sb3_lifelong.models.transitions import Transitions

_SHARE_OF_MEMORY = 0.25  # of memory_limit; growing the buffer and saving it each make a copy
_REPLAY_BATCH = 4096


class TransitionBuffer:
    """A ring of rows, each a state and what was done there. The next state is the next row's, so each is stored once,
    in its own type; a run of consecutive transitions ends in a row that is only a state. The oldest rows go first."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._codec = problem, problem.domain.codec
        self.columns: dict[str, np.ndarray] = {}
        self.n_rows = self.n_transitions = 0
        """Ever added."""
        self.capacity = 2

    def __len__(self) -> int:
        return min(self.n_rows, self.capacity)

    def positions(self, index: np.ndarray) -> np.ndarray:
        """Where in the columns the rows are that are ``index`` after the oldest."""
        return (index + self.n_rows - len(self)) % self.capacity

    def latest(self, n_rows: int) -> np.ndarray:
        """The positions of up to so many of the last rows, oldest first."""
        return self.positions(np.arange(max(0, len(self) - n_rows), len(self)))

    def states(self, positions: np.ndarray) -> np.ndarray:
        return self._codec.unpack(self.columns["states"][positions])

    def add(self, transitions: Transitions) -> None:
        steps = transitions.select(np.argsort(transitions.envs, kind="stable"))
        goes_on = (steps.next_states[:-1] == steps.states[1:]).all(1) & (np.diff(steps.steps) == 1)
        ends = np.append(~goes_on | steps.terminated[:-1] | (np.diff(steps.envs) != 0), True)
        source = np.arange(len(ends)).repeat(1 + ends)
        is_played = np.diff(source, prepend=-1) == 1
        names = ("tasks", "steps", "actions", "rewards", "vector_rewards", "terminated", "masks")
        rows = {name: getattr(steps, name)[source] for name in names}
        rows |= {"states": self._codec.pack(steps.states)[source], "is_played": is_played}
        rows["priorities"] = np.zeros(len(source), np.float32)
        rows["states"][~is_played] = self._codec.pack(steps.next_states[ends])
        rows["masks"][~is_played] = steps.next_masks[ends]
        self._write(rows)
        self.n_transitions += len(ends)

    def _write(self, rows: dict[str, np.ndarray]) -> None:
        if not self.columns:
            settings, row_bytes = self._problem.settings, sum(values[:1].nbytes for values in rows.values())
            most = min(settings.state_budget or math.inf, _SHARE_OF_MEMORY * settings.memory_limit / row_bytes, 2**40)
            self.capacity, self.columns = max(2, int(most)), {name: values[:0] for name, values in rows.items()}
        n_new = min(len(rows["steps"]), self.capacity)
        self.n_rows += len(rows["steps"])
        positions = self.latest(n_new)
        for name, column in self.columns.items():
            if len(column) < len(self):
                grown = np.zeros((min(len(self) * 3 // 2, self.capacity), *column.shape[1:]), column.dtype)
                grown[: len(column)] = column
                self.columns[name] = column = grown
            column[positions] = rows[name][-n_new:]

    def replay(self) -> Iterator[Transitions]:
        """The transitions held, oldest first."""
        for start in range(0, len(self), _REPLAY_BATCH):
            here = self.positions(np.arange(start, min(start + _REPLAY_BATCH, len(self))))
            here = here[self.columns["is_played"][here]]
            after = (here + 1) % self.capacity
            fields = {name: column[here] for name, column in self.columns.items() if name in Transitions._fields}
            fields |= {"states": self.states(here), "next_states": self.states(after)}
            if len(here):
                yield Transitions(**fields, next_masks=self.columns["masks"][after], envs=np.zeros(len(here), np.int64))

    def state_dict(self) -> dict[str, Any]:
        oldest_first = self.positions(np.arange(len(self)))
        order = oldest_first if self.n_rows > self.capacity else slice(len(self))
        return {"n_transitions": self.n_transitions, **{name: column[order] for name, column in self.columns.items()}}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The budget may have changed."""
        self.n_transitions = int(state["n_transitions"])
        if rows := {name: values.cpu().numpy() for name, values in state.items() if name != "n_transitions"}:
            self._write(rows)
