"""Loading the weights of modules."""

from collections.abc import Mapping
from typing import Any

import torch as th


def _dotted(nested: Mapping[str, Any], path: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in nested.items():
        flat |= _dotted(value, f"{path}{name}.") if isinstance(value, Mapping) else {path + name: value}
    return flat


def load_module(module: th.nn.Module, nested: Mapping[str, Any]) -> None:
    """:param nested: its ``state_dict``, as a saved file gives it back"""
    try:
        module.load_state_dict(_dotted(nested))
    except RuntimeError as error:
        raise ValueError("they were learned with another network") from error


def keep_parameters(old: th.nn.Module, new: th.nn.Module) -> None:
    """Put ``old``'s parameters into ``new``, with the new values. So, as after torch's own ``load_state_dict``, a
    program's references to them hold, and those that it froze stay frozen."""
    kept = dict(old.named_parameters(remove_duplicate=False))
    for name, parameter in list(new.named_parameters(remove_duplicate=False)):
        if name in kept:
            owner, _, own_name = name.rpartition(".")
            kept[name].data = parameter.data
            new.get_submodule(owner).register_parameter(own_name, kept[name])
