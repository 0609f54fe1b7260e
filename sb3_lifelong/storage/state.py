"""A policy's ``state_dict``: its header, and reading one of any format."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import torch as th

from sb3_lifelong.agent.agent import Agent
from sb3_lifelong.agent.engine import Engine
from sb3_lifelong.agent.plan import Plan
from sb3_lifelong.agent.states import Domain
from sb3_lifelong.storage import files, tensors
from sb3_lifelong.storage.format_2 import Format2Plan
from sb3_lifelong.storage.format_3 import restore_raw_steps
from sb3_lifelong.storage.migrations import migrate
from sb3_lifelong.values.problem import ValueProblem

_VERSION = "format_version"


def flat_state(agent: Agent, header: dict[str, Any], with_experience: bool, prefix: str = "") -> dict[str, th.Tensor]:
    """:param header: what the policy adds to the agent's state, such as the name of its algorithm"""
    state = {_VERSION: np.array(files.FORMAT_VERSION), **header, **agent.state_dict(with_experience)}
    return tensors.flatten(tensors.with_network_on_top(state), agent.domain.device, prefix)


def check_version(flat: Mapping[str, Any]) -> None:
    files.check_format(int(flat[_VERSION]) if _VERSION in flat else None, "This state_dict")


def nested_state(flat: Mapping[str, Any], domain: Domain) -> dict[str, Any]:
    """In today's format, with its tensors on the domain's device."""
    state = tensors.with_network_in_place(tensors.nest(flat, domain.device))
    migrate(state, domain)
    return state


def load_agent(agent: Agent, state: dict[str, Any], layers: Any) -> None:
    """:param layers: for a network of format 2, which is all in its plan, and which no engine makes today"""

    def load_plan(engine: Engine, saved: dict[str, Any], task: int) -> Plan:
        return (
            Format2Plan(cast(ValueProblem, engine.problem), layers, saved)
            if "library" in saved
            else engine.load_plan(saved, task)
        )

    agent.load_state_dict(state, load_plan)
    if int(state[_VERSION]) < 5:
        restore_raw_steps(agent.engine)
