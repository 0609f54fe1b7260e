"""A task's policy, and what plays it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import nn

from sb3_lifelong.agent.transitions import ObservationBatch


class Plan(ABC):
    """What a planning call leaves behind. Its results are choices, as an ``ActionCodec`` has them."""

    @abstractmethod
    def choose(self, batch: ObservationBatch) -> np.ndarray:
        """The greedy choices."""

    @abstractmethod
    def export(self) -> nn.Module:
        """``module(rows, tasks, steps, valid)`` gives the same, in torch. A family's ``tasks`` are its parameters."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    def state_for_playing(self) -> dict[str, Any]:
        """Without what only further planning needs."""
        return self.state_dict()

    def snapshot(self) -> "Plan":
        """A plan that later planning calls leave as it is."""
        return self


class Actor:
    """Plays a plan until the next planning call. This one plays it greedily, and a subclass explores."""

    growth_bound = math.inf
    """What the steps played since :meth:`caught_up` can have added to the engine's information, at most."""
    longest_wait: float = 1
    """The steps after which a new plan may be made although no episode has begun."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    def act(self, batch: ObservationBatch) -> np.ndarray:
        """What ``learn`` plays in each environment."""
        return self.choose(batch, True)

    def choose(self, batch: ObservationBatch, explore: bool) -> np.ndarray:
        """What ``predict`` gives. This leaves learning exactly as it would have been."""
        return self.plan.choose(batch)

    def spacing(self, n_steps: int) -> float:
        """The fewest steps until the next planning call, if the last was made after ``n_steps``."""
        return 0

    def caught_up(self) -> None:
        """The engine has taken all the steps that were played."""
        return None

    def state_dict(self) -> dict[str, Any]:
        """What it has beside the plan."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        return None


@dataclass(frozen=True)
class Planned:
    """A task's last plan, and how much had been learned when it was made.

    :param information: the engine's, then
    :param growth: of that information since, leaving out the pending steps
    :param is_stale: whether it must be made again before it is played in ``learn``
    """

    actor: Actor
    information: list[float]
    n_steps: int
    growth: float = 0.0
    is_stale: bool = False

    @property
    def plan(self) -> Plan:
        return self.actor.plan
