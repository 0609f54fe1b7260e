"""LifelongDyna's policy."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import torch as th
from gymnasium import spaces
from torch import nn

from sb3_lifelong.agent_policy import AgentPolicy
from sb3_lifelong.core.states import Domain
from sb3_lifelong.dyna.agent import DynaAgent, DynaSettings
from sb3_lifelong.dyna.networks import Actor, Architecture, default_widths
from sb3_lifelong.observations import Scaling
from sb3_lifelong.storage import files, tensors
from sb3_lifelong.storage.migrations import migrate_dyna

NAME = "LifelongDyna"


class DynaPolicy(AgentPolicy):
    """``LifelongDyna`` builds this for you. Its ``state_dict`` is each task's networks, the model and the experience.

    :param observation_space: the environment's
    :param action_space: the environment's
    :param arguments: those of ``LifelongDyna`` that change how it learns
    :param seed: of all that the agent draws
    :param scaling: the statistics of the ``VecNormalize`` whose observations ``predict`` is given
    :param device: where its tensors are
    :param has_goals: whether the states hold a goal
    :param architecture: the ``policy_kwargs``
    """

    learner: DynaAgent

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        arguments: dict[str, Any],
        seed: int = 0,
        scaling: Scaling | None = None,
        device: th.device | str = "cpu",
        has_goals: bool = False,
        **architecture: Any,
    ) -> None:
        super().__init__(observation_space, action_space, scaling, has_goals)
        self._architecture = architecture
        self._default_widths = default_widths(self.reader.codec.size + self.actions.n_dimensions)
        self.learner = self._new_agent(DynaSettings(**arguments), seed, th.device(device), self._default_widths)

    def _new_agent(self, settings: DynaSettings, seed: int, device: th.device, widths: dict[str, Any]) -> DynaAgent:
        domain, task_size = (
            Domain(self.reader.codec, self.actions, device),
            len(self.reader.task_low) * self.reader.has_tasks,
        )
        return DynaAgent(domain, self.goals, task_size, settings, Architecture(**widths | self._architecture), seed)

    @property
    def actor(self) -> Actor:
        """The present task's. Each planning call replaces it."""
        return self.learner.networks[self.task_index(None)].actor

    def named_children(self) -> Iterator[tuple[str, nn.Module]]:
        yield "actor", self.actor

    def _flat(self, state: dict[str, Any], prefix: str = "") -> dict[str, th.Tensor]:
        header = {
            "format_version": files.FORMAT_VERSION,
            "algorithm": list(NAME.encode()),
            "default_widths": self._default_widths,
        }
        return tensors.flatten(header | state, self.device, prefix)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination.update(self._flat(self.learner.state_dict(), prefix))

    def state_for_playing(self) -> dict[str, th.Tensor]:
        return self._flat(self.learner.state_for_playing())

    def restore(self, flat: Mapping[str, Any], *, device: th.device | None = None) -> None:
        state = tensors.nest(flat, device := device or self.device)
        files.check_format(int(state["format_version"]) if "format_version" in state else None, "This state_dict")
        with self._explaining_a_misfit():
            if bytes(state["algorithm"].tolist()) != NAME.encode():
                raise ValueError("they belong to another algorithm")
            migrate_dyna(state, self.learner.domain)
            widths = {name: each.tolist() for name, each in state["default_widths"].items()}
            agent = self._new_agent(self.learner.settings, int(state["seed"]), device, widths)
            agent.load_state_dict(state)
        agent.tasks.keep_functions_of(self.learner.tasks)
        self.learner, self._default_widths = agent, widths

    def greedy_module(self, task: int | None) -> nn.Module:
        agent, task = self.learner, self.task_index(None) if task is None else task
        takes_parameters = self.reader.has_tasks or agent.tasks[task].family is not None
        return GreedyActor(copy.deepcopy(agent.networks[task].actor), takes_parameters)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"arguments": vars(self.learner.settings)} | self._architecture

    @classmethod
    def _saved_class(cls, contents: dict[str, Any]) -> Any:
        if "arguments" not in contents["data"]:
            raise ValueError(
                "This file holds the policy of a class that learns values: load it with LinearPolicy.load."
            )
        return cls


class GreedyActor(nn.Module):
    columns: th.Tensor

    def __init__(self, actor: Actor, takes_parameters: bool) -> None:
        super().__init__()
        self.actor, self._takes_parameters = actor, takes_parameters
        self.register_buffer("columns", th.as_tensor(actor.columns))

    def forward(self, rows: th.Tensor, tasks: th.Tensor, steps: th.Tensor, valid: th.Tensor | None) -> th.Tensor:
        inputs = rows.double().index_select(1, self.columns)
        inputs = th.cat([inputs, tasks.double()], 1) if self._takes_parameters else inputs
        return self.actor((inputs - self.actor.origin).float())
