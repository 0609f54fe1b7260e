"""The reward of a named task, as a regression on ``φ``.

Named tasks are the vertices of the paper's task space: ``ρ`` is one-hot. So the Gram matrix of ``ψ = φ ⊗ ρ`` has one
block for each task, which is the Gram matrix of ``φ`` over the steps that the task paid. A paid reward is then
Algorithm 3's, with the bonus ``β̃‖ψ‖``. A known one is Algorithm 2's, and has no bonus.
"""

from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.linear.gram import Factor, Gram
from sb3_lifelong.linear.regression import RewardSums
from sb3_lifelong.linear.setup import LinearSetup


class TaskReward:
    """``Λ`` and ``Σ φ r`` over the transitions whose reward for one task is known."""

    def __init__(self, setup: LinearSetup) -> None:
        self._setup, encoder, device = setup, setup.encoder, setup.domain.device
        self.gram = Gram(setup.n_groups, encoder.n_blocks, encoder.block_size, setup.ridge, device)
        self.sums, self.n_samples = RewardSums(self.gram, 1, device), 0

    def add(self, slots: th.Tensor, x: th.Tensor, rewards: np.ndarray, counts: np.ndarray | None = None) -> None:
        """:param counts: how many transitions each row stands for; a negative count takes some out again"""
        tensor = self._setup.domain.tensor
        times = None if counts is None else tensor(counts)
        self.gram.add(slots, x, self._setup.encoder.n_blocks, times)
        self.sums.add(slots, x, tensor(rewards[:, None]), times)
        self.n_samples += len(rewards) if counts is None else int(counts.sum())

    def fit(self) -> tuple[Factor, th.Tensor, float]:
        """The factorised Gram matrix, the weights ``η̃`` and the residual deviation."""
        self.gram.grow(self._setup.encoder.n_blocks)
        factor = self.gram.factor()
        return factor, *self.sums.fit(factor, self.n_samples)

    def state_dict(self) -> dict[str, Any]:
        return {"gram": self.gram.state_dict(), "sums": self.sums.state_dict(), "n_samples": self.n_samples}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.gram.load_state_dict(state["gram"])
        self.sums.load_state_dict(state["sums"])
        self.n_samples = int(state["n_samples"])
