"""Raw transitions, in the order in which they were played, within a budget."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from sb3_lifelong.agent.errors import Reporter
from sb3_lifelong.agent.outliers import find_outliers
from sb3_lifelong.agent.states import StateCodec
from sb3_lifelong.agent.transitions import Transitions, restored, savable

_SHARE_OF_MEMORY = 0.25  # of memory_limit; growing the buffer and saving it each make a copy
_REPLAY_BATCH, _NUMBERS_IN_A_BATCH = 4096, 2**22
_KEPT_WHEN_FULL = 0.9  # of the capacity, with several named tasks; making room copies the rows
_INFO_BYTES = 400  # about what a small dict takes
_MOST_LATEST = 4096  # transitions
_MOST_SHOWN = 3  # outliers, in a message
_COLUMNS = [name for name in Transitions._fields if name not in ("states", "next_states", "next_masks")]


class TransitionBuffer:
    """A ring of rows, each a state and what was done there. The next state is the next row's, so each is stored once,
    in its own type; a segment of consecutive transitions ends in a row that is only a state. The oldest go first,
    of the tasks that have the most.

    :param memory_limit: the model's, in bytes
    :param most_states: a budget in rows
    :param joins: False gives each transition both of its rows, so that nothing depends on the batches that they came in
    """

    def __init__(
        self, codec: StateCodec, memory_limit: float, most_states: float | None = None, joins: bool = True
    ) -> None:
        self._codec, self._memory_limit, self._most_states, self._joins = codec, memory_limit, most_states, joins
        self.columns: dict[str, np.ndarray] = {}
        self.n_rows = self.n_transitions = 0
        """Ever added."""
        self.n_own = Counter[int]()
        """The transitions that were ever added for each task."""
        self.capacity, self._expected = 2, 0
        self._payers: set[int] = set()
        self._n_left_out = 0

    def emptied(self) -> "TransitionBuffer":
        return TransitionBuffer(self._codec, self._memory_limit, self._most_states, self._joins)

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

    def expect(self, n_transitions: int) -> None:
        """Make room for so many at once, when the next come. Growing by steps would copy them again and again."""
        self._expected = len(self) + n_transitions * 9 // 8

    def add(self, transitions: Transitions) -> None:
        steps = transitions.select(np.argsort(transitions.envs, kind="stable")) if self._joins else transitions
        goes_on = (steps.next_states[:-1] == steps.states[1:]).all(1) & (np.diff(steps.steps) == 1) & self._joins
        ends = np.append(~goes_on | steps.terminated[:-1] | (np.diff(steps.envs) != 0), True)
        source = np.arange(len(ends)).repeat(1 + ends)
        is_played = np.diff(source, prepend=-1) == 1
        rows = {name: field[source] for name in _COLUMNS if (field := getattr(steps, name)) is not None}
        rows |= {"states": self._codec.pack(steps.states)[source], "is_played": is_played}
        rows["states"][~is_played] = self._codec.pack(steps.next_states[ends])
        rows["masks"][~is_played] = steps.next_masks[ends]
        self._write(rows)
        self.n_transitions += len(ends)
        self.n_own.update(steps.payers.tolist())

    def _start(self, rows: dict[str, np.ndarray]) -> None:
        row_bytes = sum(values[:1].nbytes for values in rows.values()) + _INFO_BYTES * ("infos" in rows)
        most = min(self._most_states or math.inf, _SHARE_OF_MEMORY * self._memory_limit / row_bytes, 2**40)
        self.capacity, self.columns = max(2, int(most)), {name: values[:0] for name, values in rows.items()}

    def _write(self, rows: dict[str, np.ndarray]) -> None:
        if not self.columns:
            self._start(rows)
        n_new = min(len(rows["steps"]), self.capacity)
        self._payers |= set(rows["payers"].tolist())
        if len(self._payers) > 1 and len(self) + n_new > self.capacity:
            self._keep_fair_shares(max(0, int(_KEPT_WHEN_FULL * self.capacity) - n_new), rows["payers"])
        self.n_rows += len(rows["steps"])
        positions = self.latest(n_new)
        for name, column in self.columns.items():
            if len(column) < len(self):
                room = self._expected if self._expected >= len(self) else len(self) * 3 // 2
                grown = np.zeros((min(room, self.capacity), *column.shape[1:]), column.dtype)
                grown[: len(column)] = column
                self.columns[name] = column = grown
            column[positions] = rows[name][-n_new:]

    def _keep_fair_shares(self, n_kept: int, coming: np.ndarray) -> None:
        """Each task keeps its latest rows. What a small one does not need goes to the others in equal parts.

        :param coming: the payers of the rows that are about to be added
        """
        order = self.latest(len(self))
        payers, ages = self.columns["payers"][order], np.zeros(len(order), np.int64)
        for payer in self._payers:
            is_own = payers == payer
            ages[is_own] = np.arange(np.count_nonzero(is_own))[::-1] + np.count_nonzero(coming == payer)
        kept = order[np.sort(ages.argsort(kind="stable")[:n_kept])]
        for column in self.columns.values():
            column[: len(kept)] = column[kept]
        self.n_rows = len(kept)

    def keep_latest(self, n_transitions: int) -> None:
        """Of each task. The buffer must not join its transitions."""
        order = self.latest(len(self))
        if len(order) > 2 * n_transitions:
            payers = self.columns["payers"][order]
            kept = np.concatenate([np.flatnonzero(payers == payer)[-2 * n_transitions :] for payer in self._payers])
            self.columns = {name: column[order[np.sort(kept)]] for name, column in self.columns.items()}
            self.n_rows = len(kept)

    def leave_out_outliers(self, reporter: Reporter) -> int:
        """Drop the transitions into and out of an outlier, say where they were, and return how many they were. Call
        this before anything is scaled by the data."""
        codec, played = self._codec, self.played()
        if codec.is_image or not codec.is_float or not len(played):
            return 0
        after = (played + 1) % self.capacity
        readings = self.states(played), self.states(after)
        is_outlier = find_outliers(*readings, codec.low, codec.high)
        if not (n_outliers := int((is_left_out := is_outlier.any((0, 2))).sum())):
            return 0
        sides, rows, columns = is_outlier.nonzero()
        first_number = self.n_transitions - len(played)
        self._n_left_out += n_outliers
        found = {
            (first_number + row + side, column): readings[side][row, column]
            for side, row, column in zip(sides, rows, columns, strict=True)
        }
        places = [f"{found[key]:g} in column {key[1]} after {key[0]:,} steps" for key in sorted(found)[:_MOST_SHOWN]]
        # What is left of such a step is a row that is only a state, and that must not be an outlier.
        self.columns["is_played"][played[is_left_out]] = False
        sound = self.columns["states"][played[~is_left_out][0]].copy()
        for positions, is_outlier_there in ((played, is_outlier[0].any(1)), (after, is_outlier[1].any(1))):
            self.columns["states"][positions[is_outlier_there]] = sound
        reporter.warn(
            f"outliers until {self.n_transitions}",
            f"{n_outliers:,} steps are left out, since they hold a reading far beyond all the others: "
            f"{'; '.join(places)}{'; and more' * (len(found) > _MOST_SHOWN)}. Check the sensor.",
        )
        return n_outliers

    @property
    def has_terminations(self) -> bool:
        return bool(len(self) and self.columns["terminated"].any())

    @property
    def has_forgotten(self) -> bool:
        return self.n_transitions - self._n_left_out > len(self.played())

    def reassign(self, transitions: Transitions, task: int) -> None:
        """These, the last transitions, belong to another task than the one that they name."""
        self.n_own.subtract(transitions.payers.tolist())
        self.n_own[task] += len(transitions.steps)
        order = self.latest(len(self))
        for env, count in zip(*np.unique(transitions.envs, return_counts=True), strict=True) if len(order) else ():
            own = order[self.columns["envs"][order] == env]
            if len(played := np.flatnonzero(self.columns["is_played"][own])):
                self.columns["payers"][own[played[-count:][0] :]] = task
                self._payers.add(task)

    def played(self, task: int | None = None) -> np.ndarray:
        """The positions of the transitions, or of one named task's, oldest first."""
        order = self.latest(len(self))
        if not len(order):
            return order
        return order[self.columns["is_played"][order] & (task is None or self.columns["payers"][order] == task)]

    def transitions(self, positions: np.ndarray) -> Transitions:
        after = (positions + 1) % self.capacity
        fields = {name: column[positions] for name, column in self.columns.items() if name in Transitions._fields}
        fields |= {"states": self.states(positions), "next_states": self.states(after)}
        return Transitions(**fields, next_masks=self.columns["masks"][after])

    def latest_of(self, task: int, n_transitions: int = _MOST_LATEST) -> list[Transitions]:
        """A task's last transitions, in one batch or none; fewer, if states are large."""
        positions = self.played(task)[-max(1, min(n_transitions, _NUMBERS_IN_A_BATCH // self._codec.size)) :]
        return [self.transitions(positions)] if len(positions) else []

    def sample(self, n_transitions: int = _MOST_LATEST) -> list[Transitions]:
        """Spread evenly over all that it holds, in one batch or none."""
        played, most = self.played(), max(1, min(n_transitions, _NUMBERS_IN_A_BATCH // self._codec.size))
        return [self.transitions(played[:: math.ceil(len(played) / most)])] if len(played) else []

    def by_episode(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the rows, an environment at a time, and how many rows came after each. Where an episode was
        added in pieces, the rows that only ended a piece are left out."""
        order = np.argsort(self.columns["envs"][self.latest(len(self))], kind="stable")
        positions = self.positions(order)
        is_played, steps, terminated = (self.columns[name][positions] for name in ("is_played", "steps", "terminated"))
        joints = np.flatnonzero(~is_played[:-1] & ~terminated[:-1] & (np.diff(steps) == 1))
        states = self.columns["states"]
        joints = joints[(states[positions[joints]] == states[positions[joints + 1]]).all(1)]
        return np.delete(positions, joints), len(self) - 1 - np.delete(order, joints)

    def replay(self) -> Iterator[Transitions]:
        """The transitions held, oldest first."""
        size = max(1, min(_REPLAY_BATCH, _NUMBERS_IN_A_BATCH // self._codec.size))
        for start in range(0, len(self), size):
            here = self.positions(np.arange(start, min(start + size, len(self))))
            here = here[self.columns["is_played"][here]]
            if len(here):
                yield self.transitions(here)

    def n_distinct_states(self) -> int:
        played = np.flatnonzero(self.columns["is_played"][: len(self)])
        return len({hash(self.columns["states"][position].tobytes()) for position in played.tolist()})

    def state_dict(self) -> dict[str, Any]:
        order = self.latest(len(self)) if self.n_rows > self.capacity else slice(len(self))
        columns = savable({name: column[order] for name, column in self.columns.items()})
        n_own = {str(task): count for task, count in self.n_own.items()}
        return {"n_transitions": self.n_transitions, "n_own": n_own, "n_left_out": self._n_left_out or None, **columns}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """It keeps the tensors, and makes no copy of them. The budget may have changed."""
        self.n_transitions, self._n_left_out = int(state["n_transitions"]), int(state.get("n_left_out", 0))
        self.n_own = Counter({int(task): int(count) for task, count in state.get("n_own", {}).items()})
        if rows := restored({name: values for name, values in state.items() if not name.startswith("n_")}):
            self._start(rows)
            self.n_rows = min(len(rows["steps"]), self.capacity)
            self._payers = set(rows["payers"].tolist())
            is_whole = self.n_rows == len(rows["steps"])
            self.columns = rows
            if not is_whole:
                capacity, self.capacity, self.n_rows = self.capacity, len(rows["steps"]), len(rows["steps"])
                self._keep_fair_shares(capacity, np.zeros(0))
                self.capacity = capacity
                self.columns = {name: values[:capacity].copy() for name, values in rows.items()}
