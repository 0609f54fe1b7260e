"""A task's networks as a plan, and what plays them."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch as th
from torch import nn

from sb3_lifelong.agent.plan import Actor, Plan
from sb3_lifelong.agent.problem import Progress
from sb3_lifelong.agent.transitions import ObservationBatch
from sb3_lifelong.dyna.model import PlantModel
from sb3_lifelong.dyna.networks import PolicyNetwork, TaskNetworks


class Controller(nn.Module):
    """A policy with a memory. What it carries from step to step is the last state, the last action, and a 1; so zeros
    begin an episode."""

    def __init__(self, actor: PolicyNetwork, model: PlantModel) -> None:
        super().__init__()
        self.actor, self.model, memory = actor, model, model.memory
        self._sizes = [memory.observation_size + memory.size, memory.action_size, 1]
        self.state_size = sum(self._sizes)

    def forward(
        self, centred: th.Tensor, carried: th.Tensor, noise: th.Tensor | None = None
    ) -> tuple[th.Tensor, th.Tensor]:
        """The choices, and what to carry on.

        :param centred: observations with their parameters, as ``PolicyNetwork.centred`` gives them
        :param noise: standard normal; None gives the greedy choices
        """
        memory = self.model.memory
        observations, parameters = centred[:, : memory.observation_size], centred[:, memory.observation_size :]
        last_states, last_choices, has_begun = carried.split(self._sizes, 1)
        states = self.model.observe(last_states, last_choices, observations)
        states = th.where(has_begun > 0, states, memory.beginning(observations))
        choices = self.actor(th.cat([states, parameters], 1), noise)
        return choices, th.cat([states, choices, th.ones_like(has_begun)], 1)


class DynaPlan(Plan):
    """:param task_size: the length of the task that observations hold, or 0
    :param model: the one that it was trained in. It is kept only by a policy with a memory, whose observer needs it.
    :param n_own: the task's own steps when it was trained
    """

    def __init__(self, networks: TaskNetworks, task_size: int, model: PlantModel, n_own: int = 0) -> None:
        self.networks, self._task_size, self.n_own = networks, task_size, n_own
        self.controller = Controller(networks.actor, model) if model.memory.size else None

    def sample(
        self, batch: ObservationBatch, rng: np.random.Generator | None, carried: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The choices, and what a policy with a memory carries on.

        :param rng: None gives the greedy choices
        :param carried: from the step before; None begins episodes
        """
        actor, n = self.networks.actor, len(batch.rows)
        parameters = batch.tasks[:, : self._task_size] if batch.members is None else batch.members
        with th.inference_mode(), th.autocast("cpu", enabled=False):
            inputs = actor.centred(np.hstack([batch.rows[:, actor.columns], parameters]))
            noise = None if rng is None else inputs.new_tensor(rng.standard_normal((n, actor.action_size), np.float32))
            if self.controller is None:
                return actor.forward(inputs, noise).cpu().numpy(), None
            before = inputs.new_zeros(n, self.controller.state_size) if carried is None else inputs.new_tensor(carried)
            choices, after = self.controller.forward(inputs, before, noise)
        return choices.cpu().numpy(), after.cpu().numpy()

    def choose(self, batch: ObservationBatch) -> np.ndarray:
        return self.sample(batch, None)[0]

    def export(self) -> nn.Module:
        if self.controller is None:
            return GreedyNetwork(copy.deepcopy(self.networks.actor))
        return GreedyController(copy.deepcopy(self.controller))

    def state_dict(self) -> dict[str, Any]:
        observer = (
            self.controller.model.state_dict() if self.controller and self.controller.model.memory.offset_free else None
        )
        return self.networks.saved() | {"n_own": self.n_own, "observer": observer}

    def state_for_playing(self) -> dict[str, Any]:
        return self.state_dict() | {"weights": {"actor": self.networks.actor.state_dict()}, "optimizers": None}


@dataclass
class Playing:
    """What outlasts a plan.

    :param sampler: for ``predict``, which must not use up the numbers that ``learn`` draws
    :param carried: by a policy with a memory, in each environment of ``learn``
    """

    progress: Progress
    sampler: np.random.Generator
    carried: np.ndarray | None = None


class DynaActor(Actor):
    """It samples the policy, or plays at random until that has been trained."""

    plan: DynaPlan
    longest_wait = 0

    def __init__(self, plan: DynaPlan, playing: Playing) -> None:
        super().__init__(plan)
        self._playing = playing

    def act(self, batch: ObservationBatch) -> np.ndarray:
        playing, progress, actor = self._playing, self._playing.progress, self.plan.networks.actor
        rng = np.random.default_rng([progress.seed, progress.n_steps, progress.n_episodes])
        if not actor.is_trained:
            playing.carried = None
            return rng.uniform(-1, 1, (len(batch.rows), actor.action_size)).astype(np.float32)
        carried = playing.carried
        if carried is not None:
            carried = carried * (batch.steps > 0)[:, None] if len(carried) == len(batch.rows) else None
        choices, playing.carried = self.plan.sample(batch, rng, carried)
        return choices

    def choose(self, batch: ObservationBatch, explore: bool) -> np.ndarray:
        return self.go_on(batch, explore, None)[0]

    def go_on(
        self, batch: ObservationBatch, explore: bool, carried: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """As :meth:`choose`, for a caller who carries the policy's memory."""
        return self.plan.sample(batch, self._playing.sampler if explore else None, carried)


class GreedyNetwork(nn.Module):
    columns: th.Tensor

    def __init__(self, actor: PolicyNetwork) -> None:
        super().__init__()
        self.actor, self._takes_parameters = actor, len(actor.origin) > len(actor.columns)
        self.register_buffer("columns", th.as_tensor(actor.columns))

    def _centred(self, rows: th.Tensor, tasks: th.Tensor) -> th.Tensor:
        inputs = rows.double().index_select(1, self.columns)
        inputs = th.cat([inputs, tasks.double()], 1) if self._takes_parameters else inputs
        return (inputs - self.actor.origin).float()

    def forward(self, rows: th.Tensor, tasks: th.Tensor, steps: th.Tensor, valid: th.Tensor | None) -> th.Tensor:
        return self.actor(self._centred(rows, tasks))


class GreedyController(GreedyNetwork):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller.actor)
        self.controller, self.state_size = controller, controller.state_size

    def forward(self, rows: th.Tensor, tasks: th.Tensor, state: th.Tensor) -> tuple[th.Tensor, th.Tensor]:  # type: ignore[override]
        return self.controller(self._centred(rows, tasks), state.float())
