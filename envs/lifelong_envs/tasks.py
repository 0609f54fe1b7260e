"""Where the next task comes from."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Episode:
    """A finished episode, as a task callable sees it.

    :param task: its weights on the objectives
    :param start_state: its first state
    :param final_state: its last state
    :param total_reward: its return
    :param length: its steps
    """

    task: np.ndarray
    start_state: Any
    final_state: Any
    total_reward: float
    length: int


@dataclass(frozen=True)
class Assignment:
    """A task together with the state to start from. Only the ``Lifelong/`` environments can set the state.

    :param task: the weights on the objectives
    :param start_state: the state to start from
    """

    task: ArrayLike
    start_state: int | None = None


class TaskSource(ABC):
    """A rule for the next task that uses the environment's random stream."""

    @abstractmethod
    def draw(self, n_objectives: int, index: int, rng: np.random.Generator, past: Sequence[Episode]) -> Any:
        """Return task number ``index``, or an :class:`Assignment`."""


Tasks: TypeAlias = str | ArrayLike | TaskSource | Callable[[Sequence[Episode]], Any]


class Uniform(TaskSource):
    def draw(self, n_objectives: int, index: int, rng: np.random.Generator, past: Sequence[Episode]) -> Any:
        return rng.dirichlet(np.ones(n_objectives))


class Vertices(TaskSource):
    def draw(self, n_objectives: int, index: int, rng: np.random.Generator, past: Sequence[Episode]) -> Any:
        return np.eye(n_objectives)[rng.integers(n_objectives)]


class Cycle(TaskSource):
    def __init__(self, tasks: np.ndarray) -> None:
        self.tasks = tasks

    def draw(self, n_objectives: int, index: int, rng: np.random.Generator, past: Sequence[Episode]) -> Any:
        return self.tasks[index % len(self.tasks)]


class Reactive(TaskSource):
    def __init__(self, choose: Callable[[Sequence[Episode]], Any]) -> None:
        self.choose = choose

    def draw(self, n_objectives: int, index: int, rng: np.random.Generator, past: Sequence[Episode]) -> Any:
        return self.choose(past)


class Drift(TaskSource):
    """Tasks that slide from each vertex of the simplex to the next, round and round.

    :param period: episodes from one vertex to the next
    :param noise: the share of each task that is drawn uniformly from the simplex
    """

    def __init__(self, period: int = 500, noise: float = 0.0) -> None:
        if period < 1 or not 0 <= noise <= 1:
            raise ValueError(f"Drift needs period >= 1 and noise in [0, 1], got period={period}, noise={noise}.")
        self.period, self.noise = period, noise

    def draw(self, n_objectives: int, index: int, rng: np.random.Generator, past: Sequence[Episode]) -> Any:
        """The next episode's task.

        :param n_objectives: the length of a task
        :param index: the episode's number in the stream, from 0
        :param rng: the environment's generator
        :param past: the finished episodes
        """
        leg, progress = divmod(index / self.period, 1)
        here, there = np.eye(n_objectives)[[int(leg) % n_objectives, (int(leg) + 1) % n_objectives]]
        task = (1 - progress) * here + progress * there
        return (1 - self.noise) * task + self.noise * rng.dirichlet(np.ones(n_objectives))


class Shift(TaskSource):
    """One stream of tasks, then abruptly another.

    :param before: the tasks of the first ``at`` episodes, in any form that ``tasks=`` takes
    :param after: the tasks from then on
    :param at: the number of episodes before the change
    """

    def __init__(self, before: Tasks, after: Tasks, at: int) -> None:
        if at < 0:
            raise ValueError(f"Shift needs at >= 0 episodes, got {at}.")
        self.before, self.after, self.at = as_source(before), as_source(after), at

    def draw(self, n_objectives: int, index: int, rng: np.random.Generator, past: Sequence[Episode]) -> Any:
        """The next episode's task.

        :param n_objectives: the length of a task
        :param index: the episode's number in the stream, from 0
        :param rng: the environment's generator
        :param past: the finished episodes
        """
        if index < self.at:
            return self.before.draw(n_objectives, index, rng, past)
        return self.after.draw(n_objectives, index - self.at, rng, past)


NAMED_SOURCES: dict[str, Callable[[], TaskSource]] = {
    "uniform": Uniform,
    "simplex": Uniform,
    "vertices": Vertices,
    "drift": Drift,
}


def as_source(tasks: Tasks) -> TaskSource:
    if isinstance(tasks, TaskSource):
        return tasks
    if isinstance(tasks, str):
        if tasks not in NAMED_SOURCES:
            raise ValueError(f"Unknown tasks={tasks!r}: pass one of {list(NAMED_SOURCES)}, an array or a callable.")
        return NAMED_SOURCES[tasks]()
    if callable(tasks):
        return Reactive(tasks)
    array = np.array(tasks, dtype=np.float64, ndmin=2)
    if array.ndim != 2 or array.size == 0:
        raise ValueError(f"tasks must have one row per task, shape (n, m); got shape {array.shape}.")
    return Cycle(array)


def leaves(source: TaskSource) -> list[TaskSource]:
    """The simple sources that ``source`` is made of."""
    return leaves(source.before) + leaves(source.after) if isinstance(source, Shift) else [source]


def checked_task(task: Any, n_objectives: int) -> np.ndarray:
    array = np.array(task, dtype=np.float64)
    if array.shape != (n_objectives,):
        raise ValueError(f"A task must have length {n_objectives}, one weight per objective; got shape {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"The task {array} holds NaN or infinity; every weight must be finite.")
    return array
