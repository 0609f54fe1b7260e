"""Bringing the state of an older format up to the present one."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.agent.buffer import TransitionBuffer
from sb3_lifelong.agent.states import Domain
from sb3_lifelong.agent.transitions import Transitions
from sb3_lifelong.storage import format_5, tensors

_FORMAT_3_READOUT = {
    "longest_timed_horizon": 50,
    "largest_input": 10.0,
    "gap_increase": 0.5,
    "prior_weight": 0.15,
    "least_support": 0.05,
    "bonus_share": 0.2,
    "fading_from": 4000,
    "n_policies": 8,
}


def migrate(state: dict[str, Any], domain: Domain) -> None:
    """Change a policy's nested state in place."""
    version = int(state["format_version"])
    if version < 2:
        _from_format_1(state, domain.n_actions)
    if version < 3:
        _from_format_2(state)
    if version < 4:
        _from_format_3(state)
    if version < 5:
        _from_format_4(state, domain)
    if version < 6:
        format_5.migrate(state, domain)


def migrate_attributes(attributes: dict[str, Any]) -> None:
    """Change a model's in place. Up to format 5, all its tasks were normalised as the first is."""
    if "_scaling" in attributes:
        attributes["_normalisations"] = [(["default"], attributes.pop("_scaling"))]
    for name, value in {"_returns": 0.0 * attributes["_steps"], "_members": None, "_shows_last": False}.items():
        attributes.setdefault(name, value)


def engine_name(flat: Mapping[str, th.Tensor]) -> str:
    """Of a ``state_dict`` of any format."""
    state = tensors.nest({name: flat[name] if name == "json" else th.empty(0) for name in flat}, th.device("cpu"))
    return state.get("engine") or format_5.guess_engine(tensors.with_network_in_place(state))


def _from_format_1(state: dict[str, Any], n_actions: int) -> None:
    """It had no masks and no spacing of planning calls, and every plan held every step."""
    memory = state["memory"]
    for transitions in (memory[name] for name in ("pending", "early") if name in memory):
        steps = transitions["steps"]
        unknown = steps.new_zeros(len(steps), n_actions, dtype=th.bool)
        transitions |= {"masks": unknown, "next_masks": unknown, "envs": th.zeros_like(steps)}
    zero = th.zeros_like(state["n_calls"])
    state |= {"last_steps": zero, "idle_steps": zero, "growth": zero, "n_envs": zero + 1, "searches": zero}
    memory["longest_episode"] = zero
    memory["experience"]["masks"] = {"rows": state["starts"][:0], "masks": zero.new_zeros(0, n_actions, dtype=th.bool)}
    for actor in state.get("actors", {}).values():
        actor |= {"growth_bound": zero + th.inf, "explored": zero, "retries": zero, "retried": actor["marked"][:0]}
        horizon = len(actor["plan"]["radii"])
        actor["plan"] |= {"steps": th.arange(horizon, device=zero.device), "horizon": zero + horizon}


def _from_format_2(state: dict[str, Any]) -> None:
    """Its network stays in the plan, for ``storage/format_2.py``. A buffer had priorities, and did not keep apart the
    environments; and the learner held what is now a linear model's."""
    memory, zero = state["memory"], th.zeros_like(state["n_calls"])
    state["has_experience"] = zero + 1
    memory |= {name: state.pop(name) for name in ("frontier", "searches") if name in state}
    memory |= {"has_data_set": zero, "is_nonlinear": zero}
    for buffer in (owner["buffer"] for owner in (state, memory) if "steps" in owner.get("buffer", {})):
        buffer["envs"] = th.zeros_like(buffer.pop("priorities"), dtype=th.int64)
    if "network" in memory:
        tasks = memory["buffer"].get("tasks", zero.new_zeros(0, 1))
        memory["largest_task"] = tasks.abs().sum(1).max() if len(tasks) else zero


def _from_format_3(state: dict[str, Any]) -> None:
    """A network was read with the constants of its release. There was one named task, which paid for every step."""
    memory, zero = state["memory"], th.zeros_like(state["n_calls"])
    memory |= {"task": zero, "named_tasks": {"0": memory.pop("watch")}, "has_frontiers": zero + ("frontier" in memory)}
    if "goals" in memory:
        memory["goals"]["sums"] = th.zeros(8, dtype=th.float64)
    if "frontier" in memory:
        memory["frontiers"] = {"0": memory.pop("frontier")}
    for rows in (state.get("buffer", {}), *(memory.get(name, {}) for name in ("buffer", "pending", "early", "tested"))):
        if "steps" in rows:
            rows["payers"] = th.zeros_like(rows["steps"], dtype=th.int32)
    if "network" in memory or "n_logged" in memory:
        n_samples = memory.get("buffer", {}).get("n_transitions", zero)
        n_fitted = state.get("actors", {}).get("0", {}).get("plan", {}).get("n_samples", zero) * ("flags" in memory)
        memory["counts"] = th.stack([n_samples, memory.pop("n_logged"), n_fitted, n_fitted, (n_fitted > 0).long()])
        memory["refreshed_at"] = zero
    if "flags" in memory:
        memory["readout"] = {name: th.as_tensor(np.array(value)) for name, value in _FORMAT_3_READOUT.items()}
    if "flags" not in memory:
        memory.pop("optimizer", None)


def _from_format_4(state: dict[str, Any], domain: Domain) -> None:
    """The value model held the tasks, which all ended alike. A linear model's raw steps were in several places."""
    memory, zero = state["memory"], th.zeros_like(state["n_calls"])
    state["named_tasks"] = {"present": memory.pop("task")}
    for number, old in memory["named_tasks"].items():
        name = old.get("name", th.tensor(list(b"default")))
        task = state["named_tasks"][number] = {"name": name}
        if old.get("is_known"):
            task |= {"reward": {"n_draws": zero + 1} | ({"pickled": old["reward"]} if "reward" in old else {})}
            task["ends_as"] = zero
    for owner in (memory, memory.get("experience", {})):
        if "named_tasks" in owner:
            owner["reward_ranges"] = owner.pop("named_tasks")
    if "is_calibrating" in memory and "experience" in memory:
        memory["buffer"] = _one_buffer(state, domain)
        memory["experience"]["outcomes"] = _outcomes(memory["experience"], domain.codec.size)


def _one_buffer(state: dict[str, Any], domain: Domain) -> dict[str, Any]:
    """From whichever place held the most."""
    memory, beside = state["memory"], TransitionBuffer(domain.codec, math.inf)
    if "buffer" in state:
        beside.load_state_dict(state.pop("buffer"))
    places = [list(beside.replay()), *(Transitions.from_state_dict(memory.get(name)) for name in ("early", "tested"))]
    places.append([steps for each in memory.get("latest", {}).values() for steps in Transitions.from_state_dict(each)])
    buffer = TransitionBuffer(domain.codec, math.inf, joins=False)
    for steps in max(places, key=lambda batches: sum(len(each.steps) for each in batches)):
        buffer.add(steps)
    return tensors.nest(tensors.flatten(buffer.state_dict(), domain.device), domain.device)


def _outcomes(experience: dict[str, Any], state_size: int) -> dict[str, Any]:
    """A table's edges, as the first task's. What each of them paid was not kept."""
    points: list[th.Tensor] = []
    keys, sums = [], []
    for name in ("successors", "endings"):
        if (part := experience.get(name)) is not None:
            counts, offset = part["sums"][:, -1:], sum(map(len, points))
            points.append(part["points"][:, :state_size].to(experience["successors"]["points"].dtype))
            keys.append(th.nn.functional.pad(part["edges"] + part["edges"].new_tensor([0, offset]), (1, 0)))
            sums.append(counts * counts.new_tensor([1, name == "endings", 0, 0, 0]))
    return {"points": th.cat(points), "keys": th.cat(keys), "sums": th.cat(sums)}
