"""Tasks. They share the dynamics, and each has its own reward, termination and time limit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sb3_lifelong.agent import portable
from sb3_lifelong.agent.errors import Reporter
from sb3_lifelong.agent.family import Family
from sb3_lifelong.agent.known import KnownFunction
from sb3_lifelong.agent.states import Domain
from sb3_lifelong.agent.transitions import Transitions

DEFAULT_TASK = "default"


@dataclass(frozen=True)
class Task:
    """What pays, and what ends an episode.

    :param reward: None if an environment pays it
    :param terminated: None if an environment ends its episodes
    :param ends_as: the number of the task in whose environment it is played, if that is not its own
    :param time_limit: None for the model's own horizon
    :param family: its parameters, if it has any
    :param member: the row of parameters that is meant where none are given
    :param explores: whether it is the task of ``explore``, which seeks the bonus and is not listed
    """

    name: str
    reward: KnownFunction | None = None
    terminated: KnownFunction | None = None
    ends_as: int | None = None
    time_limit: int | None = None
    family: Family | None = None
    member: np.ndarray | None = None
    explores: bool = False

    @property
    def functions(self) -> dict[str, KnownFunction]:
        given = {"reward": self.reward, "terminated": self.terminated}
        return {role: known for role, known in given.items() if known is not None}

    @property
    def learns_reward(self) -> bool:
        """Whether its reward has to be learned from its own steps."""
        return self.reward is None and not self.explores

    @property
    def is_lost(self) -> bool:
        """Whether one of its functions did not survive saving, so that it can be played but not planned."""
        return any(known.function is None for known in self.functions.values())

    def rewards(
        self, states: np.ndarray, choices: np.ndarray, next_states: np.ndarray, members: np.ndarray | None = None
    ) -> np.ndarray:
        """``[B]``, for a task that is not paid."""
        if self.reward is None:
            return np.zeros(len(states))
        return self.reward(states, choices, next_states, *self._parameters(len(states), members))

    def rewards_of(self, steps: Transitions) -> np.ndarray:
        return self.rewards(steps.states, steps.actions, steps.next_states)

    def terminations(
        self, states: np.ndarray, choices: np.ndarray, next_states: np.ndarray, members: np.ndarray | None = None
    ) -> np.ndarray:
        """``[B]``, for a task that has ``terminated``."""
        assert self.terminated is not None
        return self.terminated(states, choices, next_states, *self._parameters(len(states), members)) > 0.5

    def _parameters(self, n: int, members: np.ndarray | None) -> tuple[np.ndarray, ...]:
        if self.family is None:
            return ()
        if members is None:
            members = np.tile(self.family.low if self.member is None else self.member, (n, 1))
        return (self.family.as_given(members),)

    def try_out(self, sample: Transitions, reporter: Reporter) -> None:
        """Check the functions that have not been checked yet."""
        n = len(sample.steps)
        parameters = self._parameters(n, self.family.draw(n, np.random.default_rng(0)) if self.family else None)
        for known in self.functions.values():
            if known.function is not None and not known.is_tried_out:
                known.try_out((sample.states, sample.actions, sample.next_states, *parameters), reporter)

    def verify(self, reporter: Reporter) -> None:
        for known in self.functions.values():
            known.verify(reporter)

    def state_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            **{role: known.state_dict() for role, known in self.functions.items()},
            "ends_as": self.ends_as,
            "time_limit": self.time_limit,
            "family": self.family and portable.to_bytes(self.family.space),
            "grid": self.family and self.family.grid,
            "explores": self.explores or None,
        }

    @staticmethod
    def from_state_dict(state: dict[str, Any], domain: Domain) -> "Task":
        name = state["name"]
        reward, terminated = (
            KnownFunction.from_state_dict(state[role], domain, role, name) if role in state else None
            for role in ("reward", "terminated")
        )
        ends_as, time_limit = (int(state[key]) if key in state else None for key in ("ends_as", "time_limit"))
        space = portable.from_bytes(state["family"].cpu().numpy()) if "family" in state else None
        family = None if space is None else Family(space, state["grid"].tolist())
        return Task(name, reward, terminated, ends_as, time_limit, family, explores="explores" in state)


class Tasks:
    """A model's tasks, numbered oldest first. ``present`` is the number of the one that is being played."""

    def __init__(self) -> None:
        self._tasks, self._numbers, self.present = [Task(DEFAULT_TASK)], {DEFAULT_TASK: 0}, 0
        self.resumes = 0
        """While ``explore`` runs, the task that it will go back to."""

    def __len__(self) -> int:
        return len(self._tasks)

    def __iter__(self) -> Iterator[Task]:
        return iter(self._tasks)

    def __getitem__(self, number: int | None) -> Task:
        """None is the present one."""
        return self._tasks[self.present if number is None else number]

    @property
    def names(self) -> list[str]:
        return [task.name for task in self._tasks if not task.explores]

    def find(self, name: str) -> int | None:
        return self._numbers.get(name)

    def put(self, task: Task) -> int:
        """Add a task, or replace the one of its name. Returns its number."""
        number = self._numbers.setdefault(task.name, len(self._tasks))
        self._tasks[number : number + 1] = [task]
        return number

    def owner(self, number: int) -> int:
        """The task whose environment ends the episodes in which this one is played."""
        ends_as = self._tasks[number].ends_as
        return number if ends_as is None else ends_as

    def owners(self, payers: np.ndarray) -> np.ndarray:
        """Whose termination each step shows, given the task that it was played for."""
        distinct, which = np.unique(payers, return_inverse=True)
        return np.array([self.owner(payer) for payer in distinct.tolist()], np.int64)[which]

    def keep_functions_of(self, other: "Tasks") -> None:
        """Take those that were not saved, or not unpickled, from the tasks of the same names."""
        for task in self._tasks:
            if task.is_lost and (number := other.find(task.name)) is not None:
                held = other[number].functions
                self.put(replace(task, **{role: held[role] for role in task.functions if role in held}))  # type: ignore[arg-type]

    def state_dict(self) -> dict[str, Any]:
        return {
            "present": self.present,
            "resumes": self.resumes * self[None].explores,
            **{str(number): task.state_dict() for number, task in enumerate(self)},
        }

    def load_state_dict(self, state: dict[str, Any], domain: Domain) -> None:
        for number in range(sum(key.isdigit() for key in state)):
            self.put(Task.from_state_dict(state[str(number)], domain))
        self.present, self.resumes = int(state["present"]), int(state.get("resumes", 0))
