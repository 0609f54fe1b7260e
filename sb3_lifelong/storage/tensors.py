"""Nested state as the flat dictionary of tensors that torch and SB3 expect."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch as th

_JSON = "json"  # the entry that holds all the single numbers, flags and names, as UTF-8


def _leaves(state: Mapping[str, Any], path: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in state.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{path}{name}.")
        elif value is not None:
            yield path + name, value


def flatten(state: Mapping[str, Any], device: th.device, prefix: str = "") -> dict[str, th.Tensor]:
    """Copies of all the leaves, under dotted names. None is left out."""
    flat, plain = {}, {}
    for name, value in _leaves(state):
        if isinstance(value, th.Tensor):
            flat[prefix + name] = value.detach().clone(memory_format=th.contiguous_format)
        elif isinstance(value, np.ndarray | list | tuple):
            flat[prefix + name] = th.as_tensor(np.array(value), device=device)
        else:
            plain[name] = value.item() if isinstance(value, np.generic) else value
    text = json.dumps(plain, sort_keys=True).encode()
    return flat | {prefix + _JSON: th.as_tensor(np.frombuffer(text, np.uint8).copy(), device=device)}


def nest(flat: Mapping[str, th.Tensor], device: th.device) -> dict[str, Any]:
    """The inverse of :func:`flatten`, with fresh tensors."""
    with th.inference_mode(False):  # a tensor that is made in that mode could not be changed later
        leaves: dict[str, Any] = {path: tensor.detach().to(device, copy=True) for path, tensor in flat.items()}
    if _JSON in leaves:
        leaves |= json.loads(leaves.pop(_JSON).cpu().numpy().tobytes())
    state: dict[str, Any] = {}
    for path, value in leaves.items():
        *parents, name = path.split(".")
        branch = state
        for parent in parents:
            branch = branch.setdefault(parent, {})
        branch[name] = value
    return state


def _owner_of_network(state: dict[str, Any]) -> dict[str, Any]:
    """A network of format 2 is in its plan. Up to format 5, the plans that were being played were called actors."""
    playing = state.get("plans", {}).get("playing") or state.get("actors", {})
    return playing.get("0", {}).get("plan", {}).get("library", state.get("memory", {}))


def with_network_on_top(state: dict[str, Any]) -> dict[str, Any]:
    """So that the network that acts has the same names in ``state_dict`` as in ``named_parameters``."""
    owner = _owner_of_network(state)
    return state | {name: owner.pop(name) for name in list(owner) if name.partition(".")[0] == "network"}


def with_network_in_place(state: dict[str, Any]) -> dict[str, Any]:
    if "network" in state:
        _owner_of_network(state)["network"] = state.pop("network")
    return state
