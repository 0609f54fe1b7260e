"""The stored steps as tensors, for one planning call."""

import numpy as np
import torch as th

from sb3_lifelong.core.buffer import TransitionBuffer
from sb3_lifelong.dyna.config import CONFIG
from sb3_lifelong.dynamics.model import Steps


class Experience:
    """:param columns: those of a row that the dynamics are about, which leaves out a goal"""

    def __init__(
        self, buffer: TransitionBuffer, columns: np.ndarray, device: th.device, rng: np.random.Generator
    ) -> None:
        self.positions, self._device, self._rng = buffer.played(), device, rng
        stored = buffer.transitions(self.positions)
        self.steps = Steps(
            *map(self.tensor, (stored.states[:, columns], stored.actions, stored.next_states[:, columns]))
        )
        self.payers, self._times, self.firsts = stored.payers, stored.steps, np.flatnonzero(stored.steps == 0)

    def __len__(self) -> int:
        return len(self.positions)

    def tensor(self, values: np.ndarray) -> th.Tensor:
        return th.as_tensor(values, dtype=th.float32, device=self._device)

    def normal(self, *shape: int) -> th.Tensor:
        return th.randn(shape, device="cpu").to(self._device)

    def draw(self, shape: tuple[int, ...], recent_share: float = 0.0, among: np.ndarray | None = None) -> np.ndarray:
        """Row numbers, uniformly but for a share from the latest."""
        n = len(self) if among is None else len(among)
        first_recent = max(0, n - max(CONFIG.least_recent, n // 10))
        rows = self._rng.integers(first_recent * (self._rng.random(shape) < recent_share), n)
        return rows if among is None else among[rows]

    def draw_early(self, n: int, discount: float, among: np.ndarray | None = None) -> np.ndarray:
        """Row numbers, where step ``t`` of an episode has the weight ``discount ** t``."""
        rows = np.arange(len(self)) if among is None else among
        weights = discount ** (self._times[rows] - self._times[rows].min()).astype(float)
        return self._rng.choice(rows, n, p=weights / weights.sum())
