"""Batches of observations and of steps, as plain arrays on the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class ObservationBatch(NamedTuple):
    """States as rows ``[B, D]``, tasks ``[B, t]``, steps ``[B]``, and the valid actions ``[B, A]`` if some are not."""

    rows: np.ndarray
    tasks: np.ndarray
    steps: np.ndarray
    masks: np.ndarray | None = None

    def select(self, index: np.ndarray | slice) -> "ObservationBatch":
        masks = None if self.masks is None else self.masks[index]
        return ObservationBatch(self.rows[index], self.tasks[index], self.steps[index], masks)


class Transitions(NamedTuple):
    """``B`` steps. States are rows; ``vector_rewards`` is ``[B, 0]`` when they are not learned from.

    ``masks`` and ``next_masks`` are ``[B, A]``, with no valid action where the mask is not known. ``envs`` tells apart
    the environments whose steps are interleaved.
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

    @staticmethod
    def join(batches: Sequence["Transitions"]) -> "Transitions":
        return Transitions(*map(np.concatenate, zip(*batches, strict=True)))

    def select(self, index: np.ndarray | slice) -> "Transitions":
        return Transitions(*(field[index] for field in self))

    @staticmethod
    def state_dict(batches: Sequence["Transitions"]) -> dict[str, Any] | None:
        return Transitions.join(batches)._asdict() if batches else None

    @staticmethod
    def from_state_dict(state: dict[str, Any] | None) -> list["Transitions"]:
        return [Transitions(**{name: value.cpu().numpy() for name, value in state.items()})] if state else []
