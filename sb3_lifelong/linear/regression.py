"""The ridge regressions: of next values (Eq. 6, as a linear operator on the distinct next states), and of rewards."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.linear.gram import Factor, Gram, by_group, with_rows
from sb3_lifelong.linear.next_states import NextStateSums
from sb3_lifelong.linear.setup import LinearSetup
from sb3_lifelong.paper.equations import block_product, ridge_solution

_SMALL = 4096  # entries of the whole operator, up to which one plain product is the quickest way to apply it
_EXACT_RIDGE = {True: 1e-12, False: 1e-3}  # for a known reward, on a table and on other features
_ROUNDING = 1e-10  # a residual below this share of the sum of squares is cancellation error


def residual_deviation(total: th.Tensor, weights: th.Tensor, gram: th.Tensor, ridge: float, freedom: float) -> float:
    """``σ̂`` of the noisiest column, from ``Σ(y − θ·φ)² = Σy² − θᵀ(Λ + λI)θ``.

    :param total: ``Σy²``, ``[C]``
    :param weights: the ridge weights ``[blocks, k, C]``
    :param freedom: the samples, less the weights that they determine
    """
    explained = block_product(gram, weights).add_(weights, alpha=ridge).mul_(weights).sum((0, 1))
    pairs = zip(total.tolist(), explained.tolist(), strict=True)
    largest = max((whole - fit for whole, fit in pairs if whole - fit > _ROUNDING * whole), default=0.0)
    return math.sqrt(largest / max(freedom, 1.0))


class Backup:
    """One group's regression, built once per planning call and applied at each of its steps.

    :param gram: that group's ``Λ``, ``[blocks, k, k]``
    :param n_samples: its transitions, terminal ones included
    :param is_wide: whether the features are many and approximate, so that single precision will do
    :param is_sparse: whether a block leads to few of the next states, as with one-hot features
    """

    def __init__(
        self,
        next_states: NextStateSums,
        gram: th.Tensor,
        factor: Factor,
        group: int,
        n_samples: int,
        is_sparse: bool,
        is_wide: bool,
    ) -> None:
        self._gram, self._ridge = gram, factor.ridge
        self.n_samples, self.n_parameters = n_samples, factor.n_parameters[group]
        routes = next_states.routes(group, len(factor.whitener), len(gram))
        self.point_ids, edge_ids, self._blocks, self._columns, self._offsets = routes
        """The next states whose values :meth:`__call__` takes."""
        self._edges = next_states.sums().index_select(0, edge_ids)
        sums, (n_blocks, block_size) = self._edges[:, :-1], gram.shape[:2]
        self._is_tabular = is_sparse and block_size == 1
        self._is_small = n_blocks * block_size * len(self.point_ids) <= _SMALL
        self._is_sparse = is_sparse and not self._is_small
        if self._is_sparse:
            whitener = factor.whitener[group].index_select(0, self._blocks)
            self._rows = ridge_solution(whitener, sums.unsqueeze(2)).squeeze(2).T.contiguous().unbind()
        else:
            totals = sums.new_zeros(n_blocks, len(self.point_ids), block_size)
            totals[self._blocks, self._columns] = sums
            self._weights = factor.solve(totals.mT, group).flatten(0, 1)
            if is_wide and not self._is_small:
                self._weights = self._weights.T.float().contiguous().T

    @cached_property
    def is_noiseless(self) -> bool:
        """Whether every pair has had a single outcome, which makes any residual zero."""
        if not self._is_tabular:
            return False
        sums, counts = self._edges.unbind(1)
        return bool(((self._gram.view(-1)[self._blocks] - self._ridge) * counts <= sums.square() * (1 + 1e-12)).all())

    @cached_property
    def _visits(self) -> th.Tensor:
        return self._edges.new_zeros(len(self.point_ids)).index_add_(0, self._columns, self._edges[:, -1])

    def __call__(self, values: th.Tensor) -> th.Tensor:
        """``[N, C] -> [blocks, k, C]``."""
        if self._is_small:
            return th.mm(self._weights, values).view(*self._gram.shape[:2], values.shape[1])
        if not self._is_sparse:
            with th.autocast("cpu", enabled=False):
                by_column = values.T.to(self._weights.dtype).contiguous() @ self._weights.T
            return by_column.double().T.unflatten(0, self._gram.shape[:2])
        # torch.nn.functional.embedding_bag, without the checks in Python that take longer than the sum itself.
        parts = [th.embedding_bag(values, self._columns, self._offsets, per_sample_weights=w)[0] for w in self._rows]
        return parts[0].unsqueeze(1) if len(parts) == 1 else th.stack(parts, 1)

    def deviation(self, values: th.Tensor, weights: th.Tensor) -> float:
        """``σ̂``: the pooled deviation of ``values`` from their fit ``weights``; the largest over the columns."""
        total = self._visits @ (values * values)
        return residual_deviation(total, weights, self._gram, self._ridge, self.n_samples - self.n_parameters)


class RewardSums:
    """``Σ x r`` and ``Σ r²`` in each slot of ``gram``, for rewards of ``n_components`` entries."""

    def __init__(self, gram: Gram, n_components: int, device: th.device) -> None:
        self.gram = gram
        self._sums = th.zeros(0, gram.block_size + 1, n_components, dtype=th.float64, device=device)

    def add(self, slots: th.Tensor, x: th.Tensor, rewards: th.Tensor, counts: th.Tensor | None = None) -> None:
        rewards = rewards.unsqueeze(1)
        self._sums = with_rows(self._sums, self.gram.n_slots)
        terms = th.cat([x.unsqueeze(2) * rewards, rewards * rewards], 1)
        self._sums.index_add_(0, slots, terms if counts is None else terms * counts[:, None, None])

    def fit(self, factor: Factor, n_samples: int) -> tuple[th.Tensor, float]:
        """The weights ``η̃ = Λ⁻¹ Σ x r``, ``[G, blocks, k, C]``, and the noisiest component's residual deviation."""
        sums = by_group(with_rows(self._sums, self.gram.n_slots), self.gram.n_groups)
        weights = factor.solve(sums[:, :, :-1])
        total, gram = sums[:, :, -1].sum((0, 1)), self.gram.matrix().flatten(0, 1)
        freedom = n_samples - sum(factor.n_parameters)
        return weights, residual_deviation(total, weights.flatten(0, 1), gram, factor.ridge, freedom)

    def state_dict(self) -> dict[str, Any]:
        return {"sums": self._sums}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._sums = state["sums"]


class TaskReward:
    """``Λ`` and ``Σ φ r`` over the transitions whose reward for one named task is known.

    Named tasks are the vertices of the paper's task space: ``ρ`` is one-hot. So the Gram matrix of ``ψ = φ ⊗ ρ`` has
    one block for each task, which is the Gram matrix of ``φ`` over the task's own steps. A learned reward is then
    Algorithm 3's, with the bonus ``β̃‖ψ‖``. A known one is Algorithm 2's, and has no bonus and next to no ridge.
    """

    def __init__(self, setup: LinearSetup, is_known: bool = False) -> None:
        self._setup, encoder, device = setup, setup.encoder, setup.domain.device
        self.is_known, ridge = is_known, min(setup.ridge, _EXACT_RIDGE[setup.is_one_hot]) if is_known else setup.ridge
        self.gram = Gram(setup.n_groups, encoder.n_blocks, encoder.block_size, ridge, device)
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
