"""Between the environment's states and the float32 tensors that the networks work with."""

from dataclasses import dataclass, replace

import numpy as np
import torch as th

from sb3_lifelong.agent.states import Domain
from sb3_lifelong.dyna.memory import Memory


@dataclass(frozen=True)
class Coordinates:
    """States are measured from an origin among them, so that a large number with small changes keeps its digits.

    :param columns: those of a row that the dynamics are about, which leaves out a goal
    :param origin: a whole row, in float64
    :param limits: ``[2, D]``, the lowest and the highest row that a policy may reach
    """

    domain: Domain
    columns: np.ndarray
    origin: np.ndarray
    memory: Memory
    limits: np.ndarray | None

    @property
    def device(self) -> th.device:
        return self.domain.device

    def centred_on(self, rows: np.ndarray) -> "Coordinates":
        return replace(self, origin=rows.mean(0, dtype=np.float64))

    def observations(self, rows: np.ndarray) -> th.Tensor:
        return th.as_tensor((rows - self.origin)[:, self.columns], dtype=th.float32, device=self.device)

    def rows(self, states: th.Tensor, like: np.ndarray | None = None) -> np.ndarray:
        """Imagined states as the environment could have given them.

        :param like: rows from which a goal is taken
        """
        rows = np.tile(self.origin, (len(states), 1)) if like is None else like.astype(np.float64)
        rows[:, self.columns] = self.memory.observations(states).detach().cpu().numpy() + self.origin[self.columns]
        return self.domain.codec.nearest_valid(rows)

    def space_bounds(self) -> th.Tensor:
        """``[2, D]``: those of the observation space."""
        codec = self.domain.codec
        return self.observations(np.stack([codec.low, codec.high]))
