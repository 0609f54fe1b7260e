"""States as flat rows of numbers, and an index of the rows met so far."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import takewhile
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces

from sb3_lifelong.agent.actions import ActionCodec

NO_BOUND = 1e6  # environments write "unbounded" as infinity or as some huge number
_FEWEST_PIXELS = 1024
_MOST_UNRELATED = 256  # numbers in an array of two or more axes, above which they are taken to share one unit


@dataclass(frozen=True)
class Part:
    key: str | int | None
    space: spaces.Space
    shape: tuple[int, ...]
    dtype: np.dtype
    low: np.ndarray
    high: np.ndarray

    def other_layout(self, shape: tuple[int, ...]) -> tuple[int, int] | None:
        """Where an image of this shape, or a batch of them, has its channels, and where they belong; None unless it
        differs from this part by that alone."""
        if len(self.shape) != 3 or self.dtype != np.uint8 or tuple(shape[-3:]) == self.shape:
            return None
        if tuple(shape[-3:]) == (self.shape[2], *self.shape[:2]):
            return -3, -1
        return (-1, -3) if tuple(shape[-3:]) == (*self.shape[1:], self.shape[0]) else None


def _part(key: str | int | None, space: Any) -> Part:
    bounds: tuple[Any, Any]
    if isinstance(space, spaces.Box):
        bounds = space.low, space.high
    elif isinstance(space, spaces.Discrete):
        bounds = space.start, space.start + space.n - 1
    elif isinstance(space, spaces.MultiDiscrete):
        bounds = space.start, space.start + space.nvec - 1
    elif isinstance(space, spaces.MultiBinary):
        bounds = 0, 1
    else:
        where = "The states are" if key is None else f"The states' entry {key!r} is"
        raise ValueError(
            f"{where} a {type(space).__name__}, and only arrays of numbers are supported. Leave it out, with "
            "gymnasium.wrappers.FilterObservation (for Minigrid's mission, minigrid.wrappers.ImgObsWrapper), or make "
            "it an array, with gymnasium.wrappers.FlattenObservation or TransformObservation."
        )
    shape = space.shape or ()
    low, high = (np.broadcast_to(np.array(bound, np.float64), shape).ravel() for bound in bounds)
    dtype = np.dtype(np.int64 if isinstance(space, spaces.Discrete) else space.dtype)
    return Part(key, space, shape, dtype, low, high)


class StateCodec:
    """Turns a batch of states into rows ``[B, D]`` on the host, and rows back into what a user's callable expects."""

    def __init__(self, space: spaces.Space) -> None:
        self.space = space
        if isinstance(space, spaces.Dict):
            self.parts = [_part(key, space[key]) for key in sorted(space.spaces)]
        elif isinstance(space, spaces.Tuple):
            self.parts = [_part(key, part) for key, part in enumerate(space)]
        else:
            self.parts = [_part(None, space)]
        self._is_nested = self.parts[0].key is not None
        self.dtype = np.result_type(*(part.dtype for part in self.parts))
        self.low = np.concatenate([part.low for part in self.parts])
        self.high = np.concatenate([part.high for part in self.parts])
        self.size = len(self.low)
        self.is_image = any(_is_image(part) for part in self.parts)
        self.is_float = self.dtype.kind == "f"
        self.is_discrete = not self.is_float and not self.is_image

    def to_rows(self, states: Any) -> tuple[np.ndarray, bool]:
        """The rows of one state or of a batch, and whether it was a batch."""
        if not self._is_nested:
            return self._columns(self.parts[0], states)
        try:
            columns = [self._columns(part, states[part.key]) for part in self.parts]
        except (KeyError, IndexError, TypeError):
            raise ValueError(f"The state {states!r} does not have the parts of its space, {self.space}.") from None
        return np.concatenate([rows for rows, _ in columns], axis=1), columns[0][1]

    def _columns(self, part: Part, values: Any) -> tuple[np.ndarray, bool]:
        array = np.asarray(values)
        if array.ndim > 2 and (axes := part.other_layout(array.shape)):
            array = np.moveaxis(array, *axes)
        is_batch = array.shape != part.shape
        if is_batch and array.shape[1:] != part.shape:
            raise ValueError(f"A state must have shape {part.shape}, or be a batch of those; got {array.shape}.")
        if array.dtype.kind == "f" and not np.isfinite(array).all():
            raise ValueError("A state holds NaN or infinity: fix the environment, or clip its observations.")
        if part.dtype.kind != "f" and array.dtype != part.dtype and (array.astype(part.dtype) != array).any():
            raise ValueError(
                f"A state holds {array.ravel()[(array.astype(part.dtype) != array).argmax()]}, which its space's type, "
                f"{part.dtype}, cannot: declare the space with the type that the environment really gives."
            )
        rows = array.astype(part.dtype, order="C").reshape(-1, len(part.low))
        return rows.astype(self.dtype) if self._is_nested else rows, is_batch

    def columns(self, part: Part) -> slice:
        start = sum(len(other.low) for other in takewhile(lambda other: other is not part, self.parts))
        return slice(start, start + len(part.low))

    def large_arrays(self) -> list[slice]:
        return [self.columns(part) for part in self.parts if len(part.shape) >= 2 and len(part.low) > _MOST_UNRELATED]

    def pack(self, rows: np.ndarray) -> np.ndarray:
        """Rows as bytes, each part in its own type: an image beside a vector of floats stays one byte a pixel."""
        return np.hstack(
            [np.array(rows[:, self.columns(part)], part.dtype, order="C").view(np.uint8) for part in self.parts]
        )

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        if not self._is_nested:
            return packed.view(self.dtype)
        ends = np.cumsum([len(part.low) * part.dtype.itemsize for part in self.parts])[:-1]
        pieces = zip(np.split(packed, ends, axis=1), self.parts, strict=True)
        return np.hstack([np.ascontiguousarray(piece).view(part.dtype) for piece, part in pieces], dtype=self.dtype)

    def is_small(self, most_states: float) -> bool:
        """Whether the space declares no more states than this."""
        return not self.is_float and bool(np.log1p(self.high - self.low).sum() <= np.log(most_states))

    def holds(self, rows: np.ndarray) -> bool:
        return bool(((self.low <= rows) & (rows <= self.high)).all())

    def nearest_valid(self, rows: np.ndarray) -> np.ndarray:
        """For predicted states: the nearest that the space holds, with whole numbers where it has them."""
        is_whole = np.repeat([part.dtype.kind != "f" for part in self.parts], [len(part.low) for part in self.parts])
        return np.where(is_whole, rows.round(), rows).clip(self.low, self.high).astype(self.dtype)

    def to_arrays(self, rows: np.ndarray, convert: Callable[[np.ndarray], Any] = np.asarray) -> Any:
        """States as the environment gave them: an array, or a dict or tuple of arrays."""
        arrays = {
            part.key: convert(rows[:, self.columns(part)].astype(part.dtype).reshape(-1, *part.shape))
            for part in self.parts
        }
        if isinstance(self.space, spaces.Tuple):
            return tuple(arrays.values())
        return arrays if self._is_nested else arrays[None]

    def from_arrays(self, states: Any) -> np.ndarray:
        """The rows of states that may be tensors."""

        def as_array(part: Any) -> Any:
            return part.cpu().numpy() if isinstance(part, th.Tensor) else part

        if isinstance(states, dict | tuple):
            states = {
                key: as_array(part) for key, part in (states.items() if isinstance(states, dict) else enumerate(states))
            }
        return self.to_rows(as_array(states))[0]

    def probes(self, n: int) -> np.ndarray:
        """``n`` fixed valid rows, on which to try out a user's callable before anything is learned."""
        low = np.maximum(self.low, np.minimum(self.high, 0) - 1)
        high = np.minimum(self.high, np.maximum(self.low, 0) + 1)
        if not self.is_float:
            bounded = self.high - self.low < 1e6
            low, high = np.where(bounded, self.low, low), np.where(bounded, self.high, high)
        points = low + (high - low) * np.random.default_rng(0).random((n, self.size))
        return (points if self.is_float else points.round()).astype(self.dtype)

    def every_row(self, at_most: int) -> np.ndarray | None:
        """All the states of a ``Discrete`` space, if there are no more than ``at_most``."""
        if not isinstance(self.space, spaces.Discrete) or self.space.n > at_most:
            return None
        return (self.space.start + np.arange(self.space.n, dtype=np.int64))[:, None]


def _is_image(part: Part) -> bool:
    has_pixels = part.dtype.kind == "f" or bool((part.high == 255).all())
    return len(part.shape) >= 2 and len(part.low) >= _FEWEST_PIXELS and has_pixels


class RowIndex:
    """Numbers distinct rows in the order in which they are first met."""

    def __init__(self, size: int, dtype: np.dtype | type) -> None:
        self._size, self._dtype = size, np.dtype(dtype)
        self._key_type = np.dtype((np.void, size * self._dtype.itemsize))
        self._ids: dict[bytes, int] = {}

    def __len__(self) -> int:
        return len(self._ids)

    def keys(self, rows: np.ndarray) -> list[bytes]:
        if len(rows) == 1 and rows.dtype == self._dtype:
            return [rows.tobytes()]
        return np.ascontiguousarray(rows, self._dtype).view(self._key_type).ravel().tolist()  # type: ignore[return-value]

    def find(self, rows: np.ndarray) -> list[int]:
        """The number of each row, or -1."""
        return [self._ids.get(key, -1) for key in self.keys(rows)]

    def add(self, rows: np.ndarray) -> list[int]:
        ids = self._ids
        return [ids.setdefault(key, len(ids)) for key in self.keys(rows)]

    def rows(self) -> np.ndarray:
        return np.frombuffer(bytearray().join(self._ids), self._dtype).reshape(len(self), self._size)

    def reset(self, rows: np.ndarray) -> None:
        self._ids = {}
        self.add(rows)


@dataclass(frozen=True)
class Domain:
    """The states and actions that features and networks are defined on, and the device of their tensors."""

    codec: StateCodec
    actions: ActionCodec
    device: th.device

    @cached_property
    def n_actions(self) -> int:
        return self.actions.n

    def tensor(self, values: Any) -> th.Tensor:
        return th.as_tensor(values, dtype=th.float64, device=self.device)

    def indices(self, values: Any) -> th.Tensor:
        return th.as_tensor(np.asarray(values, dtype=np.int64), device=self.device)

    def states(self, rows: np.ndarray) -> Any:
        return self.codec.to_arrays(rows, partial(th.as_tensor, device=self.device))


def are_outside(rows: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Whether each row has a number beyond ``limits`` ``[2, D]``, the lowest and the highest row."""
    return np.logical_or(rows < limits[0], rows > limits[1]).any(-1)
