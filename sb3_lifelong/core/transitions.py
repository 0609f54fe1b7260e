"""Batches of observations and of steps, as plain arrays on the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sb3_lifelong.storage import portable


class ObservationBatch(NamedTuple):
    """States as rows ``[B, D]``, tasks ``[B, t]``, steps ``[B]``, and the valid actions ``[B, A]`` if some are not."""

    rows: np.ndarray
    tasks: np.ndarray
    steps: np.ndarray
    masks: np.ndarray | None = None

    def select(self, index: np.ndarray | slice) -> "ObservationBatch":
        return ObservationBatch(*(field[index] for field in self if field is not None))


class Transitions(NamedTuple):
    """``B`` steps. States are rows; ``vector_rewards`` is ``[B, 0]`` when they are not learned from.

    ``masks`` and ``next_masks`` are ``[B, A]``, with no valid action where the mask is not known. ``envs`` tells apart
    the environments whose steps are interleaved. ``infos`` are kept only for goals, whose reward may need them.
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
    infos: np.ndarray | None = None

    @staticmethod
    def join(batches: Sequence["Transitions"]) -> "Transitions":
        return Transitions(*(np.concatenate(field) for field in zip(*batches, strict=True) if field[0] is not None))

    def select(self, index: np.ndarray | slice) -> "Transitions":
        return Transitions(*(field[index] for field in self if field is not None))

    @staticmethod
    def state_dict(batches: Sequence["Transitions"]) -> dict[str, Any] | None:
        return savable(Transitions.join(batches)._asdict()) if batches else None

    @staticmethod
    def from_state_dict(state: dict[str, Any] | None) -> list["Transitions"]:
        return [Transitions(**restored(state))] if state else []


def savable(columns: dict[str, Any]) -> dict[str, Any]:
    """With the infos as bytes."""
    return columns if columns.get("infos") is None else {**columns, "infos": portable.to_bytes(list(columns["infos"]))}


def restored(state: dict[str, Any]) -> dict[str, Any]:
    columns = {name: values.cpu().numpy() for name, values in state.items()}
    return (
        {**columns, "infos": np.array(portable.from_bytes(columns["infos"]), object)} if "infos" in state else columns
    )
