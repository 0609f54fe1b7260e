"""What a network is given: features of the state, and the step."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch as th
from torch import nn

from sb3_lifelong.agent.goals import GoalFunctions
from sb3_lifelong.agent.states import Domain


class Trunk(nn.Module, ABC):
    """The layers of ``policy_kwargs``. ``forward(inputs, context)`` gives features. A context is a task and step."""

    n_features: int
    convolves: bool

    @abstractmethod
    def encode(self, rows: th.Tensor, standardised: th.Tensor) -> th.Tensor:
        """The inputs for states ``[B, D]``. This has no parameters."""


TrunkFactory = Callable[[Domain, GoalFunctions | None, int], Trunk]
"""Builds a trunk for a context of some size. It comes from outside, since it needs SB3's own layers."""


def clock(steps: th.Tensor, horizon: int) -> th.Tensor:
    """The step as an input, ``[B] -> [B, 1]``. It changes fastest near the end, as values do."""
    return (horizon - steps.unsqueeze(1)).float().clamp(min=1).log() * (3 / math.log(horizon + 1)) - 2
