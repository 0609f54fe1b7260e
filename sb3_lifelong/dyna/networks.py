"""What LifelongDyna keeps for each task. Tasks share no weights, so none can overwrite another."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch as th
from torch import nn
from torch.nn import functional

from sb3_lifelong.dyna.config import CONFIG
from sb3_lifelong.dyna.coordinates import Coordinates
from sb3_lifelong.dyna.memory import Memory
from sb3_lifelong.nn.layers import Ensemble
from sb3_lifelong.nn.optimizer import Optimizer
from sb3_lifelong.nn.scales import Scale


@dataclass(frozen=True)
class Architecture:
    """The ``policy_kwargs``.

    :param net_arch: the widths of the actor and the critics; or as for SAC, a dict of ``pi`` and ``qf``
    :param dynamics_arch: the widths of each member of the model of the dynamics
    :param default_widths: of those two, where they are not given
    """

    default_widths: Mapping[str, list[int]]
    net_arch: Any = None
    dynamics_arch: Any = None
    activation_fn: type[nn.Module] = nn.SiLU

    def __post_init__(self) -> None:
        for name, widths in self.default_widths.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, widths)
        for widths in (self.widths("pi"), self.widths("qf"), self.dynamics_arch):
            if not (isinstance(widths, list | tuple) and widths and all(isinstance(n, int) and n > 0 for n in widths)):
                raise ValueError(
                    "net_arch and dynamics_arch must be lists of layer widths, such as [128, 128]; net_arch may be a "
                    f"dict of pi and qf, as for SAC. Got {widths!r}."
                )
        if not (isinstance(self.activation_fn, type) and issubclass(self.activation_fn, nn.Module)):
            raise ValueError(f"activation_fn must be a class, such as torch.nn.ReLU; got {self.activation_fn!r}.")

    def widths(self, network: str) -> Any:
        return self.net_arch.get(network) if isinstance(self.net_arch, Mapping) else self.net_arch


def default_widths(n_numbers: int) -> dict[str, list[int]]:
    """For a state and an action of so many numbers together."""
    if n_numbers <= CONFIG.few_numbers:
        return {"net_arch": [64, 64], "dynamics_arch": [64, 64, 64]}
    return {"net_arch": [128, 128], "dynamics_arch": [192, 192, 192]}


class PolicyNetwork(nn.Module):
    """A tanh-Gaussian policy, as SAC's. Batches are ``[B, ...]``, and an input is a state and the task's parameters."""

    origin: th.Tensor
    is_trained: th.Tensor

    def __init__(self, columns: np.ndarray, n_parameters: int, memory: Memory, architecture: Architecture) -> None:
        """:param columns: of an observation's row, in the order in which they are inputs: a goal comes last"""
        super().__init__()
        self.columns, self.memory, self.action_size = columns, memory, memory.action_size
        self.input_size = len(columns) + memory.size + n_parameters
        sizes = [self.input_size, *architecture.widths("pi"), 2 * self.action_size]
        self.scale, self.network = Scale(self.input_size), Ensemble(1, sizes, True, architecture.activation_fn)
        self.register_buffer("origin", th.zeros(len(columns) + n_parameters, dtype=th.float64))
        self.register_buffer("is_trained", th.tensor(False))  # for this task, or for the one that it was copied from

    def centred(self, values: np.ndarray, first_column: int = 0) -> th.Tensor:
        """Observations with their parameters, from ``first_column`` on, measured from the origin before they lose
        digits."""
        return (th.as_tensor(values, device=self.origin.device) - self.origin[first_column:]).float()

    def inputs(self, rows: np.ndarray, parameters: np.ndarray) -> th.Tensor:
        """Those with which episodes begin."""
        centred, n = self.centred(np.hstack([rows[:, self.columns], parameters])), self.memory.observation_size
        return th.cat([self.memory.beginning(centred[:, :n]), centred[:, n:]], 1)

    def gaussian(self, inputs: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        """The mean and the log deviation before the tanh. The second lies between -3.5 and 0.5."""
        mean, raw = self.network.forward(self.scale.forward(inputs)[None])[0].chunk(2, 1)
        return mean, 2 * (raw + 0.4).tanh() - 1.5

    def forward(self, inputs: th.Tensor, noise: th.Tensor | None = None) -> th.Tensor:
        """:param noise: standard normal; None gives the greedy action"""
        mean, log_deviation = self.gaussian(inputs)
        return (mean if noise is None else mean + log_deviation.exp() * noise).tanh()


def entropy(unsquashed: th.Tensor, log_deviation: th.Tensor) -> th.Tensor:
    """Of each dimension of a tanh-Gaussian, estimated from one sample before the tanh."""
    log_slope = 2 * (math.log(2) - unsquashed - functional.softplus(-2 * unsquashed))
    return log_deviation + math.log(2 * math.pi * math.e) / 2 + log_slope


class TaskNetworks(nn.Module):
    """A task's actor and its two critics of ``V``; and small models of its reward and its termination, through which
    gradients can pass. Rewards are measured from ``reward_mean`` in units of ``reward_unit``."""

    reward_whitener: th.Tensor
    _NUMBERS = ("reward_mean", "reward_unit", "entropy_weight", "limit_weight", "can_end")

    def __init__(self, actor: PolicyNetwork, architecture: Architecture) -> None:
        super().__init__()
        self.actor, self._observation_size, input_size = actor, actor.memory.observation_size, actor.input_size
        step_size = input_size + actor.action_size + self._observation_size
        self.critics = Ensemble(2, [input_size, *architecture.widths("qf"), 1], True, architecture.activation_fn)
        self.target_critics = copy.deepcopy(self.critics).requires_grad_(False)
        width = CONFIG.reward_width * (2 if input_size > self._observation_size else 1)
        self.reward = Ensemble(1, [step_size, width, width, 1])
        self.termination = Ensemble(1, [step_size, CONFIG.termination_width, CONFIG.termination_width, 1], True)
        self.register_buffer("reward_whitener", th.zeros(1, width, width))
        self.reward_mean, self.reward_unit, self.entropy_weight = 0.0, 0.0, CONFIG.first_entropy_weight
        self.limit_weight, self.can_end = CONFIG.limit_weights[0], False
        self.optimizers: dict[str, Optimizer] = {}

    def start_optimizers(self) -> None:
        """Once the networks are on their device."""
        self.optimizers = {
            name: Optimizer(getattr(self, name)) for name in ("actor", "critics", "reward", "termination")
        }

    def with_parameters(self, states: th.Tensor, parameters: np.ndarray) -> th.Tensor:
        return th.cat([states, self.actor.centred(parameters, self._observation_size)], 1)

    def describe(self, inputs: th.Tensor, actions: th.Tensor, next_states: th.Tensor) -> th.Tensor:
        """``[1, B, ...]``: the inputs of the reward and the termination. ``next_states`` may have parameters too."""
        size, scale = self._observation_size, self.actor.scale
        reached = scale.forward(th.cat([next_states[:, :size], inputs[:, size:]], 1))[:, :size]
        return th.cat([scale.forward(inputs), actions, reached], 1)[None]

    def as_given(
        self, coordinates: Coordinates, inputs: th.Tensor, actions: th.Tensor, next_states: th.Tensor
    ) -> tuple[np.ndarray, ...]:
        """Imagined steps as a task's own functions take them: states, choices, next states and parameters."""
        size = self._observation_size
        parameters = (inputs[:, size + self.actor.memory.size :].detach() + self.actor.origin[size:]).cpu().numpy()
        states, reached = coordinates.rows(inputs[:, :size]), coordinates.rows(next_states[:, :size])
        return states, actions.detach().cpu().numpy(), reached, parameters

    def predicted_rewards(self, steps: th.Tensor) -> th.Tensor:
        """``[B]``, in the task's own units."""
        return self.reward(steps)[0, :, 0].double() * self.reward_unit + self.reward_mean

    def values(self, inputs: th.Tensor) -> th.Tensor:
        """``[B]``: the lower of the two target critics'."""
        return self.target_critics(self.actor.scale(inputs).expand(2, -1, -1)).amin(0)[:, 0]

    def saved(self) -> dict[str, Any]:
        return {
            "weights": self.state_dict(),
            "numbers": {name: getattr(self, name) for name in self._NUMBERS},
            "optimizers": {name: each.state for name, each in self.optimizers.items()},
        }

    def load_numbers(self, state: dict[str, Any]) -> None:
        for name in self._NUMBERS:
            setattr(self, name, state["numbers"][name])
        for name, saved in state.get("optimizers", {}).items():
            self.optimizers[name].state = saved
