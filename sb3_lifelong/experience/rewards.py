"""The ridge regression of rewards on features."""

from typing import Any

import torch as th

from sb3_lifelong.experience.gram import Factor, Gram, by_group, with_rows
from sb3_lifelong.experience.regression import residual_deviation


class RewardSums:
    """``Σ x r`` and ``Σ r²`` in each slot of ``gram``, for rewards of ``n_components`` entries."""

    def __init__(self, gram: Gram, block_size: int, n_components: int, device: th.device) -> None:
        self._gram = gram
        self._sums = th.zeros(0, block_size + 1, n_components, dtype=th.float64, device=device)

    def add(self, slots: th.Tensor, x: th.Tensor, rewards: th.Tensor) -> None:
        rewards = rewards.unsqueeze(1)
        self._sums = with_rows(self._sums, self._gram.n_slots)
        self._sums.index_add_(0, slots, th.cat([x.unsqueeze(2) * rewards, rewards * rewards], 1))

    def fit(self, factor: Factor, n_samples: int) -> tuple[th.Tensor, float]:
        """The weights ``η̃ = Λ⁻¹ Σ x r``, ``[G, blocks, k, C]``, and the noisiest component's residual deviation."""
        sums = by_group(with_rows(self._sums, self._gram.n_slots), self._gram.n_groups)
        weights = factor.solve(sums[:, :, :-1])
        total, gram = sums[:, :, -1].sum((0, 1)), self._gram.matrix().flatten(0, 1)
        freedom = n_samples - sum(factor.n_parameters)
        return weights, residual_deviation(total, weights.flatten(0, 1), gram, factor.ridge, freedom)

    def state_dict(self) -> dict[str, Any]:
        return {"sums": self._sums}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._sums = state["sums"]
