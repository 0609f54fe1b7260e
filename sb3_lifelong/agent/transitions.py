"""Batches of observations and of steps, as plain arrays on the host."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sb3_lifelong.agent import portable


class ObservationBatch(NamedTuple):
    """States as rows ``[B, D]``, tasks ``[B, t]``, steps ``[B]``, and the valid actions ``[B, A]`` if some are not.

    ``members`` ``[B, k]`` are the parameters of a family of tasks.
    """

    rows: np.ndarray
    tasks: np.ndarray
    steps: np.ndarray
    masks: np.ndarray | None = None
    members: np.ndarray | None = None

    @staticmethod
    def of(rows: np.ndarray, member: np.ndarray | None) -> "ObservationBatch":
        """First states, in an environment whose observations hold no task."""
        members = None if member is None else np.tile(member, (len(rows), 1))
        return ObservationBatch(rows, np.ones((len(rows), 1)), np.zeros(len(rows), np.int64), None, members)

    def select(self, index: np.ndarray | slice) -> "ObservationBatch":
        return ObservationBatch(*(field if field is None else field[index] for field in self))  # type: ignore[arg-type]


class Transitions(NamedTuple):
    """``B`` steps. States are rows; ``vector_rewards`` is ``[B, 0]`` when they are not learned from.

    ``masks`` and ``next_masks`` are ``[B, A]``, with no valid action where the mask is not known. ``envs`` tells apart
    the environments whose steps are interleaved. ``payers`` numbers the task that each step was played for.
    ``terminated`` is what the environment said.
    ``infos`` are kept only for goals, whose reward may need them.
    """

    states: np.ndarray
    tasks: np.ndarray
    steps: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    vector_rewards: np.ndarray
    next_states: np.ndarray
    terminated: np.ndarray
    masks: np.ndarray
    next_masks: np.ndarray
    envs: np.ndarray
    payers: np.ndarray
    infos: np.ndarray | None = None

    @staticmethod
    def join(batches: Iterable["Transitions"]) -> "Transitions":
        return Transitions(*(np.concatenate(field) for field in zip(*batches, strict=True) if field[0] is not None))

    def select(self, index: np.ndarray | slice) -> "Transitions":
        return Transitions(*(field[index] for field in self if field is not None))

    def paid_by(self, task: int, rewards: np.ndarray | None = None) -> "Transitions":
        """The same steps as a named task's, with its ``rewards`` if those are others."""
        steps = self._replace(payers=np.full(len(self.steps), task, np.int32))
        return steps if rewards is None else steps._replace(rewards=rewards, vector_rewards=rewards[:, None])

    def are_weighted_by(self, weights: np.ndarray) -> bool:
        """Whether each reward is its vector times its row of ``weights``, but for rounding."""
        if weights.shape != self.vector_rewards.shape:
            return False
        terms = weights * self.vector_rewards
        return bool(abs(terms.sum(1) - self.rewards).max() <= 1e-4 * abs(terms).max())

    def lack_next_states(self) -> np.ndarray:
        """``[B]``. A ``VecEnv`` need not say where an episode ended, and that step is then stored as standing still."""
        return self.terminated & (self.next_states == self.states).all(1)

    def by_payer(self) -> Iterator[tuple[int, "Transitions"]]:
        payers = set(self.payers.tolist())
        for payer in sorted(payers):
            yield payer, self if len(payers) == 1 else self.select(self.payers == payer)

    @staticmethod
    def state_dict(batches: Sequence["Transitions"]) -> dict[str, Any] | None:
        return savable(Transitions.join(batches)._asdict()) if batches else None

    @staticmethod
    def from_state_dict(state: dict[str, Any] | None) -> list["Transitions"]:
        return [Transitions(**restored(state))] if state else []


@dataclass(frozen=True)
class DataSet:
    """Transitions that have been checked.

    :param starts: the last few that begin an episode; or if none is known to, any one
    :param has_first_states: whether ``starts`` are known to begin episodes
    :param has_true_terminations: whether none of its terminations may be taken for a time limit
    :param longest_run: of steps that follow one another
    """

    size: int
    batches: Iterable[Transitions]
    starts: ObservationBatch
    has_first_states: bool
    has_true_terminations: bool
    longest_run: int


def savable(columns: dict[str, Any]) -> dict[str, Any]:
    """With the infos as bytes."""
    return columns if columns.get("infos") is None else {**columns, "infos": portable.to_bytes(list(columns["infos"]))}


def restored(state: dict[str, Any]) -> dict[str, Any]:
    columns = {name: values.cpu().numpy() for name, values in state.items()}
    return (
        {**columns, "infos": np.array(portable.from_bytes(columns["infos"]), object)} if "infos" in state else columns
    )
