"""Bringing the state of an older format up to the present one."""

from typing import Any

import numpy as np
import torch as th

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


def migrate(state: dict[str, Any], n_actions: int) -> None:
    """Change a policy's nested state in place."""
    if int(state["format_version"]) < 2:
        _from_format_1(state, n_actions)
    if int(state["format_version"]) < 3:
        _from_format_2(state)
    if int(state["format_version"]) < 4:
        _from_format_3(state)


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
