"""Nested state as the flat dictionary of tensors that torch and SB3 expect."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch as th


def flatten(state: Mapping[str, Any], device: th.device, prefix: str = "") -> dict[str, th.Tensor]:
    """Copies of all the leaves, under dotted names. None is left out."""
    flat = {}
    for name, value in state.items():
        if isinstance(value, Mapping):
            flat.update(flatten(value, device, f"{prefix}{name}."))
        elif isinstance(value, th.Tensor):
            flat[prefix + name] = value.detach().clone(memory_format=th.contiguous_format)
        elif value is not None:
            flat[prefix + name] = th.as_tensor(np.array(value), device=device)
    return flat


def nest(flat: Mapping[str, th.Tensor], device: th.device) -> dict[str, Any]:
    """The inverse of :func:`flatten`, with a fresh tensor at every leaf."""
    state: dict[str, Any] = {}
    for path, tensor in flat.items():
        *parents, name = path.split(".")
        branch = state
        for parent in parents:
            branch = branch.setdefault(parent, {})
        with th.inference_mode(False):  # a tensor that is made in that mode could not be changed later
            branch[name] = tensor.detach().to(device, copy=True)
    return state


def load_module(module: th.nn.Module, nested: Mapping[str, Any]) -> None:
    try:
        module.load_state_dict(flatten(nested, th.device("cpu")))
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


_EXPERIENCE = ("buffer", "experience", "pending", "frontiers", "optimizer")


def _owner_of_network(state: dict[str, Any]) -> dict[str, Any]:
    return state.get("actors", {}).get("0", {}).get("plan", {}).get("library", state.get("memory", {}))


def with_network_on_top(state: dict[str, Any]) -> dict[str, Any]:
    """So that the network that acts has the same names in ``state_dict`` as in ``named_parameters``."""
    owner = _owner_of_network(state)
    return state | {name: owner.pop(name) for name in list(owner) if name.partition(".")[0] == "network"}


def with_network_in_place(state: dict[str, Any]) -> dict[str, Any]:
    if "network" in state:
        _owner_of_network(state)["network"] = state.pop("network")
    return state


def without_experience(state: dict[str, Any]) -> dict[str, Any]:
    memory = {name: value for name, value in state["memory"].items() if name not in _EXPERIENCE}
    return {**state, "memory": memory, "has_experience": False}
