"""Where things are in a policy's nested state."""

from typing import Any

_EXPERIENCE = ("buffer", "experience", "pending", "early", "tested", "frontier", "optimizer")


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
    return {**state, "memory": memory, "buffer": None, "has_experience": False}
