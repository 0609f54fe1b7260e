"""Unpickling what was pickled before the package's modules moved."""

import io
import pickle
from contextlib import AbstractContextManager
from typing import Any

from sb3_lifelong.agent import portable
from sb3_lifelong.nn.scales import ObservationScale, Scale
from sb3_lifelong.storage.format_5 import scale_of

_PACKAGE = "sb3_lifelong."
# Up to format 5. A module that is not listed has stayed where it was.
_MOVED = {
    **{f"core.{name}": f"agent.{name}" for name in ("actions", "errors", "goals", "states", "transitions")},
    "core.task_space": "features.task_space",
    "dyna.policy": "algorithms.dyna_policy",
    "dynamics.layers": "nn.layers",
    "dynamics.model": "nn.dynamics",
    "networks": "adapters.networks",
    "policies": "algorithms.value_policy",
}


class _Removed:
    """Stands for a class that is gone. A reward that was a method could hold a whole model, which it does not need."""

    def __new__(cls, *arguments: Any, **named: Any) -> "_Removed":
        return super().__new__(cls)

    def __setstate__(self, state: Any) -> None:
        pass

    def __getattr__(self, name: str) -> "type[_Removed]":
        if name.startswith("__"):
            raise AttributeError(name)
        return _Removed


class _Standardiser(ObservationScale):
    """Turns into today's class, as it is unpickled."""

    def __setstate__(self, state: Any) -> None:
        state["_buffers"] |= scale_of(state["_buffers"].pop("inverse_scale"))
        super().__setstate__(state)
        self.__class__ = ObservationScale  # type: ignore[assignment]


_REPLACED = {("dynamics.layers", "Scale"): Scale, ("deep.inputs", "Standardiser"): _Standardiser}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if not module.startswith(_PACKAGE):
            return super().find_class(module, name)
        inner = module.removeprefix(_PACKAGE)
        if (inner, name) in _REPLACED:
            return _REPLACED[inner, name]
        try:
            return super().find_class(_PACKAGE + _MOVED.get(inner, inner), name)
        except (ImportError, AttributeError):
            return _Removed


def trusting() -> AbstractContextManager[None]:
    """For reading a file that the user trusts, of any format."""
    return portable.trusting(lambda data: _Unpickler(io.BytesIO(data)).load())
