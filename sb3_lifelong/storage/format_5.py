"""From format 5, which had one layout for the classes that learn values and another for ``LifelongDyna``. It did not
name its engine, and held every number and name as a tensor."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces

from sb3_lifelong.agent import portable
from sb3_lifelong.agent.buffer import TransitionBuffer
from sb3_lifelong.agent.schedule import data_growth
from sb3_lifelong.agent.states import Domain
from sb3_lifelong.agent.transitions import Transitions

_HUGE_LOSS = 1e9  # a caution was taken off the values as it was, which is a tiny risk of a huge loss
_DYNA_WIDTHS = {"net_arch": [128, 128], "dynamics_arch": [192, 192, 192]}  # whatever the size of the states


def guess_engine(state: dict[str, Any]) -> str:
    """From the keys alone. It also serves for the formats before 5."""
    if "networks" in state:
        return "dyna"
    memory = state["memory"]
    if "fits" in memory:
        return "dynamics features"
    if "is_calibrating" in memory:
        return "table" if "rows" in memory.get("encoder", {}) else "linear"
    return "network features" if "stride" in memory else "network"


def migrate(state: dict[str, Any], domain: Domain) -> None:
    state["engine"], state["algorithm"] = guess_engine(state), _text(state["algorithm"])
    state["progress"] = {name: int(state.pop(name)) for name in ("seed", "n_calls", "n_episodes")}
    state["idle_steps"], state["has_experience"] = int(state.get("idle_steps", 0)), bool(state["has_experience"])
    for task in (task for number, task in state["named_tasks"].items() if number.isdigit()):
        task["name"] = _text(task["name"])
        if "family" in task:
            task["grid"] = th.tensor(_grid(portable.from_bytes(task["family"].cpu().numpy())))
    (_migrate_dyna if state["engine"] == "dyna" else _migrate_values)(state, domain)
    memory = state["memory"]
    if "starts" in state:
        state["first_states"] = _first_states(state["named_tasks"], memory, state.pop("starts"), domain)
    n_own = _own_steps(state)
    if "buffer" in memory:
        memory["buffer"]["n_own"] = n_own
    if "pending" in memory:
        state["pending"] = memory.pop("pending")


def _own_steps(state: dict[str, Any]) -> dict[str, Any]:
    """Takes out the count of each task's steps, which each engine that needed it kept in a place of its own."""
    memory = state["memory"]
    if state["engine"] == "dyna":
        pending = memory["pending"]["payers"].tolist() if "pending" in memory else []  # it alone had counted these
        return {str(task): count - pending.count(task) for task, count in enumerate(state.pop("n_own"))}
    if state["engine"] == "dynamics features":
        counts, memory["fitted_at"] = memory.pop("steps").T
        return {str(task): count for task, count in enumerate(counts)}
    n_own = {}
    if "counts" in memory:
        present = str(int(state["named_tasks"]["present"]))
        for task, network in {present: memory, **memory.get("other_networks", {})}.items():
            n_own[task], network["counts"] = network["counts"][0], network["counts"][1:]
    return n_own


def _text(codes: th.Tensor) -> str:
    return bytes(codes.tolist()).decode()


def _grid(space: Any) -> list[int]:
    """Of a family's anchors. A Box had at most 33, or its corners, even if it was of whole numbers."""
    if isinstance(space, spaces.Discrete):
        return [int(space.n)]
    spans = space.high.astype(np.float64).ravel() - space.low.ravel()
    n = max(2, int(33 ** (1 / len(spans))))
    return (np.where(spans, n, 1) if space.dtype.kind == "f" else np.minimum(n, spans + 1)).astype(int).tolist()


def _plain(numbers: dict[str, th.Tensor]) -> dict[str, Any]:
    return {
        name: value.item() if isinstance(value, th.Tensor) and not value.dim() else value
        for name, value in numbers.items()
    }


def _branches(state: dict[str, Any]) -> Iterator[dict[str, Any]]:
    yield state
    for value in list(state.values()):
        if isinstance(value, dict):
            yield from _branches(value)


def _planned(plan: dict[str, Any], information: th.Tensor, n_steps: Any, growth: Any = 0.0) -> dict[str, Any]:
    """A plan whose steps had been dropped had an information of minus infinity."""
    is_stale = "library" in plan or information.tolist() == [-math.inf]
    return {
        "plan": plan,
        "information": information,
        "n_steps": int(n_steps),
        "growth": float(growth),
        "is_stale": is_stale,
    }


def _migrate_values(state: dict[str, Any], domain: Domain) -> None:
    memory, information = state["memory"], state.pop("log_dets")
    counts = {name: int(state.pop(name)) for name in ("last_episode", "n_envs", "total_steps")}
    memory["stream"] = {"tasks": state.pop("tasks"), "starts": state["starts"], **counts}
    memory["choice"] = {name: bool(state.pop(name)) for name in ("is_settled", "fits_small_space") if name in state}
    playing = {
        slot: _planned(actor.pop("plan"), information, state["last_steps"], state["growth"])
        | {"actor": actor.get("actors", actor)}
        for slot, actor in state.pop("actors", {}).items()
    }
    resting = {
        task: _planned(each["plan"], each["log_dets"], each["n_samples"])
        for task, each in state.pop("resting", {}).items()
    }
    state["plans"] = {"playing": playing, "resting": resting, "information": information}
    if "fits" in memory:
        memory["n_fits"] = int(memory.pop("fits")[0])
    if "goals" in memory:
        memory["goals"] = {name.lstrip("_"): value for name, value in _plain(memory["goals"]).items()}
        memory["goals"]["most_terminal"] = memory["goals"].pop("most_ending")
    for branch in _branches(state):
        if "readout" in branch:
            branch["readout"] = _plain(branch["readout"])
        if "inverse_scale" in branch:
            branch |= scale_of(branch.pop("inverse_scale"))
        if "flags" in branch:
            branch.setdefault("offset", th.tensor([0.0, 1.0]))
        if "caution" in branch:
            branch |= {"caution": float(branch["caution"]) / _HUGE_LOSS, "worst_return": -_HUGE_LOSS}
    for planned in playing.values():
        if "n_samples" in planned["actor"]:
            planned["actor"].setdefault("played", th.zeros(0, 2))


def scale_of(inverse: th.Tensor) -> dict[str, th.Tensor]:
    """A value network kept only the inverse of its inputs' deviations."""
    return {"deviation": th.where(inverse > 0, 1 / inverse, 0.0), "inverse": inverse}


def _optimizer(moments: dict[str, th.Tensor]) -> dict[str, Any]:
    """All the means came first, then the squares, and then the steps."""
    n, slots = len(moments) // 3, ("mean", "square", "step")
    return {str(i): {slot: moments[str(i + n * place)] for place, slot in enumerate(slots)} for i in range(n)}


def _migrate_dyna(state: dict[str, Any], domain: Domain) -> None:
    """States were measured from 0, and there was no memory and no limit."""
    state["widths"] = {name: th.tensor(widths) for name, widths in _DYNA_WIDTHS.items()}
    memory = state["memory"] = _plain(state.pop("experience", {}))
    memory |= {name: int(state.pop(name)) for name in ("vector_size", "fitted_at", "longest_episode")}
    memory["origin"] = th.zeros(domain.codec.size, dtype=th.float64)
    memory |= {"history": 0, "offset_free": False, "has_log": False, "optimizer": _optimizer(memory.get("descent", {}))}
    if "starts" in memory:
        state["starts"] = memory.pop("starts")
    resting = {}
    for task, plan in state.pop("networks").items():
        for by_network in (plan["weights"], plan.get("descents", {})):
            if "ending" in by_network:
                by_network["termination"] = by_network.pop("ending")
        actor, numbers = plan["weights"]["actor"], _plain(plan["numbers"])
        actor["origin"] = th.zeros_like(actor["scale"]["mean"], dtype=th.float64)
        actor["is_trained"] = actor["scale"]["deviation"].any() | (numbers["reward_unit"] > 0)
        plan |= {"numbers": numbers | {"limit_weight": 1.0}, "n_own": numbers["trained_at_own"]}
        plan["optimizers"] = {name: _optimizer(moments) for name, moments in plan.get("descents", {}).items()}
        resting[task] = _planned(plan, th.tensor([data_growth(plan["n_own"], 1)]), numbers["trained_at"])
    state["plans"] = {"playing": {"0": resting.pop(str(int(state["named_tasks"]["present"])))}, "resting": resting}


def _first_states(tasks: dict[str, Any], memory: dict[str, Any], shared: th.Tensor, domain: Domain) -> dict[str, Any]:
    """Each task's, from the stored steps that begin an episode. A log in another order had every row as one."""
    owners = [int(tasks[number].get("ends_as", number)) for number in map(str, range(sum(map(str.isdigit, tasks))))]
    buffer = TransitionBuffer(domain.codec, math.inf)
    if "buffer" in memory:
        buffer.load_state_dict(memory["buffer"])
    found: dict[str, list[np.ndarray]] = {}
    for steps in [*buffer.replay(), *Transitions.from_state_dict(memory.get("pending"))]:
        if steps.steps.any() or steps.terminated.all():
            for state, payer in zip(steps.states[steps.steps == 0], steps.payers[steps.steps == 0], strict=True):
                found.setdefault(str(owners[payer]), []).append(state)
    if not len(buffer) and len(set(owners)) == 1 and len(shared):
        return {"0": shared}
    return {owner: th.as_tensor(np.stack(rows)) for owner, rows in found.items()}
