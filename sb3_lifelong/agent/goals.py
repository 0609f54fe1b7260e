"""A goal environment's own functions, applied to rows of states."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sb3_lifelong.agent.errors import BadOutputError
from sb3_lifelong.agent.states import StateCodec

_N_COMPARED = 3  # rows, on which a batch's results must be those of one row at a time


def success(info: Mapping[str, Any], default: Any = None) -> Any:
    """Some goal environments write ``success``, where SB3 reads ``is_success``."""
    return info.get("is_success", info.get("success", default))


class Batched:
    """A function of an achieved goal, a desired one and an info, which may or may not take batches.

    :param find: gives the function, for each batch
    :param is_remote: whether a call that fails would kill a worker. One that gives a batch its shape is then believed.
    """

    def __init__(self, find: Callable[[], Callable[..., Any]], name: str, is_remote: bool = False) -> None:
        self._find, self._name, self._is_remote = find, name, is_remote
        self._takes_batches: bool | None = None

    def _whole(self, achieved: np.ndarray, desired: np.ndarray, infos: np.ndarray) -> np.ndarray:
        """As SB3's ``HerReplayBuffer`` calls it, with a ``Discrete`` goal as a column."""
        goals = (each[:, None] if each.ndim == 1 else each for each in (achieved, desired))
        return np.array(self._find()(*goals, infos), np.float64).reshape(len(infos))

    def _by_row(self, *batch: np.ndarray) -> np.ndarray:
        function = self._find()
        return np.array([function(*row) for row in zip(*batch, strict=True)], np.float64).reshape(len(batch[0]))

    def __call__(self, *batch: np.ndarray) -> np.ndarray:
        if self._takes_batches is None and len(batch[0]) > _N_COMPARED:
            self._takes_batches = False
            with contextlib.suppress(Exception):  # whatever a function of one row does with many
                whole, self._takes_batches = self._whole(*batch)[:_N_COMPARED], True
                self._takes_batches = self._is_remote or np.allclose(
                    whole, self._by_row(*(each[:_N_COMPARED] for each in batch))
                )
        if self._takes_batches is None and len(batch[0]):
            return self(*(each.repeat(_N_COMPARED + 1, 0) for each in batch))[:: _N_COMPARED + 1]
        try:
            values = self._whole(*batch) if self._takes_batches and len(batch[0]) else self._by_row(*batch)
        except KeyError as error:
            raise ValueError(
                f"{self._name} needs {error} from a step's info, which lacks it. A data set must hold its infos: "
                "record them with copy_info_dict=True or record_infos=True, or give them under the key infos."
            ) from error
        if not np.isfinite(values).all():
            raise BadOutputError(f"{self._name} returned NaN or infinity: it must be finite for every pair of goals.")
        return values


class GoalFunctions:
    """``achieved`` and ``desired`` are the goals' columns in a state's row."""

    def __init__(self, codec: StateCodec) -> None:
        parts = {part.key: part for part in codec.parts}
        self._parts = parts["achieved_goal"], parts["desired_goal"]
        self.achieved, self.desired = map(codec.columns, self._parts)
        self._reward: Callable[..., np.ndarray] | None = None
        self._terminated: Callable[..., np.ndarray] | None = None

    def attach(self, compute_reward: Callable[..., Any] | None, compute_terminated: Callable[..., Any] | None) -> None:
        """They are the environment's, take batches, and are not saved."""
        self._reward, self._terminated = compute_reward, compute_terminated

    def _goals(self, reached: np.ndarray, desired: np.ndarray) -> list[np.ndarray]:
        pairs = zip((reached[:, self.achieved], desired), self._parts, strict=True)
        return [goals.astype(part.dtype).reshape(-1, *part.shape) for goals, part in pairs]

    def rewards(self, reached: np.ndarray, desired: np.ndarray, infos: np.ndarray) -> np.ndarray:
        """For steps that led to the states ``reached``, had their goals been ``desired``."""
        if self._reward is None:
            raise ValueError(
                "Learning goals needs the environment's compute_reward: pass env= to load, or call set_env."
            )
        return self._reward(*self._goals(reached, desired), infos)

    def terminations(self, reached: np.ndarray, desired: np.ndarray, infos: np.ndarray) -> np.ndarray | None:
        """None if the environment has no ``compute_terminated``."""
        try:
            return None if self._terminated is None else self._terminated(*self._goals(reached, desired), infos) != 0
        except NotImplementedError:  # it is inherited from an abstract class
            self._terminated = None
            return None
