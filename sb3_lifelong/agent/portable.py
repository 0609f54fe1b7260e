"""Values as JSON that any Python and NumPy can read. Only what has no form as data is pickled."""

import base64
import dataclasses
import inspect
import io
import json
import zlib
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import cloudpickle
import numpy as np
from gymnasium import spaces

_TAG = ":kind:"
_SPACE_FIELDS: dict[type, tuple[str, ...]] = {
    spaces.Box: ("low", "high", "dtype"),
    spaces.Discrete: ("n", "start", "dtype"),
    spaces.MultiDiscrete: ("nvec", "start", "dtype"),
    spaces.MultiBinary: ("n",),
    spaces.Tuple: ("spaces",),
}
_CLASSES = {kind.__name__: kind for kind in _SPACE_FIELDS}


class PickleRefusedError(ValueError):
    """Something had to be unpickled outside :func:`trusting`."""


_loads: ContextVar[Callable[[bytes], Any] | None] = ContextVar("loads", default=None)


@contextmanager
def trusting(loads: Callable[[bytes], Any] = cloudpickle.loads) -> Iterator[None]:
    """Unpickling can run any code, so it is refused outside this context."""
    token = _loads.set(loads)
    try:
        yield
    finally:
        _loads.reset(token)


class _Pickler(cloudpickle.Pickler):
    """:param left_out: objects that are written as None"""

    def __init__(self, file: io.BytesIO, left_out: Sequence[object]) -> None:
        super().__init__(file)
        self._left_out = left_out

    def reducer_override(self, value: Any) -> Any:
        return (type(None), ()) if any(value is each for each in self._left_out) else super().reducer_override(value)


def save_as_data(*kinds: type) -> None:
    """Save these dataclasses by their names and fields, so that a file does not depend on where their code is."""
    _CLASSES.update({kind.__name__: kind for kind in kinds})


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def encode(value: Any, left_out: Sequence[object] = ()) -> Any:
    """:param left_out: objects that a pickle of ``value`` must not hold"""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if isinstance(value, np.number | np.bool_):
        return value.item()
    if isinstance(value, np.dtype):
        return value.name
    if kind is list:
        return [encode(item) for item in value]
    if kind is np.ndarray and value.dtype.kind in "biuf":
        return {_TAG: "array", "dtype": value.dtype.str, "shape": list(value.shape), "bytes": _text(value.tobytes())}
    if kind in (tuple, deque):
        return {_TAG: kind.__name__, "items": encode(list(value)), "maxlen": getattr(value, "maxlen", None)}
    if kind in (dict, OrderedDict, spaces.Dict):
        items = [[encode(key), encode(item)] for key, item in value.items()]
        return {_TAG: "Dict" if kind is spaces.Dict else "dict", "items": items}
    if kind in _CLASSES.values():
        names = _SPACE_FIELDS.get(kind) or [field.name for field in dataclasses.fields(value)]
        return {_TAG: kind.__name__, "fields": {name: encode(getattr(value, name)) for name in names}}
    _Pickler(file := io.BytesIO(), left_out).dump(value)
    return {_TAG: "pickle", "type": str(kind), "bytes": _text(file.getvalue())}


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    kind = value[_TAG]
    if kind == "array":
        return np.frombuffer(base64.b64decode(value["bytes"]), value["dtype"]).reshape(value["shape"]).copy()
    if kind == "pickle":
        if (loads := _loads.get()) is None:
            raise PickleRefusedError(
                f"These parameters hold a pickled {value['type']}, and unpickling can run any code. If you trust their "
                "source, open the saved model with load."
            )
        return loads(base64.b64decode(value["bytes"]))
    if kind in _CLASSES:
        fields = {name: decode(field) for name, field in value["fields"].items()}
        if kind == "Discrete" and "dtype" not in inspect.signature(spaces.Discrete).parameters:  # an older Gymnasium
            fields.pop("dtype", None)
        return _CLASSES[kind](**fields)
    items = decode(value["items"])
    if kind == "deque":
        return deque(items, value["maxlen"])
    return {"tuple": tuple, "dict": dict, "Dict": spaces.Dict}[kind](items)


def to_bytes(value: Any, left_out: Sequence[object] = ()) -> np.ndarray:
    """For a ``state_dict``, which holds only tensors."""
    return np.frombuffer(zlib.compress(json.dumps(encode(value, left_out)).encode(), 1), np.uint8)


def from_bytes(array: np.ndarray) -> Any:
    return decode(json.loads(zlib.decompress(array.tobytes())))


def encode_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    encoded = {}
    for name, value in attributes.items():
        try:
            encoded[name] = encode(value)
        except Exception as error:
            raise ValueError(
                f"Nothing was saved, because {name} cannot be pickled ({error}). Make it picklable, or save with "
                f'exclude=["{name}"] and pass it to load in custom_objects.'
            ) from error
    return encoded


def decode_attributes(encoded: dict[str, Any], replacements: dict[str, Any]) -> dict[str, Any]:
    """A value that cannot be restored is an error: SB3 would warn, and go on with another feature map."""
    attributes = {}
    for name, value in encoded.items():
        try:
            attributes[name] = replacements[name] if name in replacements else decode(value)
        except Exception as error:
            raise ValueError(
                f"The saved {name} cannot be restored ({type(error).__name__}: {error}). Make its code importable, or "
                f'pass it again: load(path, custom_objects={{"{name}": ...}}).'
            ) from error
    return attributes
