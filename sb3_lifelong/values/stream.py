"""What a planning call knows of the stream of episodes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sb3_lifelong.agent.plan import Plan
from sb3_lifelong.agent.states import StateCodec
from sb3_lifelong.agent.transitions import ObservationBatch


class Recent:
    """The latest distinct rows."""

    def __init__(self, size: int, dtype: np.dtype | type, capacity: int = 64) -> None:
        self._size, self._dtype, self.capacity = size, dtype, capacity
        self._keys: dict[bytes, None] = {}

    def add(self, row: np.ndarray) -> None:
        key = row.astype(self._dtype, copy=False).tobytes()
        self._keys.pop(key, None)
        self._keys[key] = None
        if len(self._keys) > self.capacity:
            del self._keys[next(iter(self._keys))]

    def last(self) -> np.ndarray:
        return np.frombuffer(next(reversed(self._keys)), self._dtype)

    def rows(self) -> np.ndarray:
        """Oldest first."""
        return np.frombuffer(bytearray().join(self._keys), self._dtype).reshape(-1, self._size)

    def reset(self, rows: np.ndarray) -> None:
        self._keys = {}
        for row in rows:
            self.add(row)


class Stream:
    """It outlasts an engine that hands over to another."""

    def __init__(self, codec: StateCodec, task_size: int) -> None:
        self.tasks, self.starts = Recent(task_size, np.float64), Recent(codec.size, codec.dtype)
        self.last_episode = 0
        """Of the last planning call."""
        self.n_envs = 1
        """Of the last batch of transitions."""
        self.total_steps = 1
        """``T``, for ``beta="theory"``."""

    def add(self, firsts: ObservationBatch) -> None:
        for task, row in zip(firsts.tasks, firsts.rows, strict=True):
            self.tasks.add(task)
            self.starts.add(row)

    def state_dict(self) -> dict[str, Any]:
        counts = {"last_episode": self.last_episode, "n_envs": self.n_envs, "total_steps": self.total_steps}
        return {"tasks": self.tasks.rows(), "starts": self.starts.rows(), **counts}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.tasks.reset(state["tasks"].cpu().numpy())
        self.starts.reset(state["starts"].cpu().numpy())
        self.last_episode, self.n_envs, self.total_steps = state["last_episode"], state["n_envs"], state["total_steps"]


@dataclass(frozen=True)
class PlanningContext:
    """What a planning call knows of the stream: its recent distinct tasks and start states, the current ones last.

    :param episode: the number of the episode about to start, from 1
    :param last_episode: that of the last planning call, or 0
    :param previous: the plan of that call
    :param seed: for any sampling; it differs from call to call
    :param total_steps: the theorems' ``T``
    :param n_logged: the transitions from a data set that this call is the first to see; it should then be thorough
    :param explores: False if the plan will only be played greedily
    :param task: the number of the named task to plan
    :param member: the parameters to plan, if that is a family
    """

    tasks: np.ndarray
    starts: np.ndarray
    episode: int
    last_episode: int
    previous: Plan | None
    seed: tuple[int, int]
    total_steps: int
    n_logged: int = 0
    explores: bool = True
    task: int = 0
    member: np.ndarray | None = None
