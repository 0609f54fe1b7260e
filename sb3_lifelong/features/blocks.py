"""Batches of feature vectors that know their own sparsity.

Every feature vector here is zero outside one block: ``φ(s, a) = e_block ⊗ x``, with ``x`` of length ``k``. So the Gram
matrix is block-diagonal, and weights are ``[blocks, k, columns]``. One-hot features have ``k = 1``; dense ones have
one block. ``ψ = φ ⊗ ρ`` has the blocks of ``φ``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import torch as th

_LARGE_BATCH = 256  # states


class Features(ABC):
    """``φ(s, a)`` for ``B`` states and all ``A`` actions."""

    x: th.Tensor
    n_actions: int

    @abstractmethod
    def dot(self, weights: th.Tensor) -> th.Tensor:
        """``φ(s, a) · weights``: ``[blocks, k, C] -> [B, A, C]``, as a new tensor."""

    @abstractmethod
    def taken(self, actions: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        """The block ``[B]`` and the ``x`` ``[B, k]`` of one action per state."""

    @abstractmethod
    def kron(self, rho: th.Tensor) -> "Features":
        """``φ ⊗ ρ`` for ``T`` tasks per state, ``rho`` being ``[B or 1, T, m]``; the result has ``B * T`` states."""

    def select(self, index: th.Tensor) -> "Features":
        """Some of the states."""
        return replace(self, x=self.x[index])  # type: ignore[type-var]

    def length(self) -> th.Tensor:
        """``‖φ‖``, broadcastable to ``[B, A]``."""
        return self.x.norm(dim=-1, keepdim=True).flatten(1)

    def within(self, n_blocks: int) -> "Features":
        """The same features for weights that were fitted when there were only ``n_blocks`` blocks."""
        return self

    def embedding(self) -> th.Tensor:
        """One vector per state, ``[B, ...]``, such that nearby states have nearby values."""
        return self.x.flatten(1)

    def dense(self, n_blocks: int) -> th.Tensor:
        """``[B, A, d]``."""
        k = self.x.shape[-1]
        return self.dot(th.eye(n_blocks * k, dtype=th.float64, device=self.x.device).view(n_blocks, k, -1))


def _outer(x: th.Tensor, rho: th.Tensor) -> th.Tensor:
    return (x[:, None, :, None] * rho[:, :, None, :]).flatten(2).flatten(0, 1)


@dataclass(frozen=True)
class IndexedFeatures(Features):
    """One block per state and action. State 0 stands for every state not met yet, and never has data."""

    ids: th.Tensor
    x: th.Tensor
    n_actions: int
    is_one_hot: bool = True
    n_blocks: int | None = None
    """How many there were when these were made, if known."""

    @cached_property
    def _blocks(self) -> th.Tensor:
        return (self.ids[:, None] * self.n_actions + th.arange(self.n_actions, device=self.ids.device)).view(-1)

    def dot(self, weights: th.Tensor) -> th.Tensor:
        picked = weights.index_select(0, self._blocks)
        if self.is_one_hot:
            return picked.view(-1, self.n_actions, weights.shape[-1])
        return (picked.view(-1, self.n_actions, *weights.shape[1:]) * self.x[:, None, :, None]).sum(2)

    def taken(self, actions: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        return actions.add(self.ids, alpha=self.n_actions), self.x

    def kron(self, rho: th.Tensor) -> Features:
        return IndexedFeatures(self.ids.repeat_interleave(rho.shape[1]), _outer(self.x, rho), self.n_actions, False)

    def select(self, index: th.Tensor) -> Features:
        return replace(self, ids=self.ids[index], x=self.x[index])

    def embedding(self) -> th.Tensor:
        # Indexed states have nothing in common, so they are put far apart: only tasks of one state are ever near.
        return th.cat([self.x, self.ids[:, None] * 10 * self.x.norm(dim=1).max()], 1)

    def within(self, n_blocks: int) -> Features:
        if self.n_blocks is not None and self.n_blocks <= n_blocks:
            return self
        return replace(self, ids=self.ids * (self.ids < n_blocks // self.n_actions))


@dataclass(frozen=True)
class PerActionFeatures(Features):
    """One block per action, all with the state's ``x`` ``[B, k]``."""

    x: th.Tensor
    n_actions: int

    def dot(self, weights: th.Tensor) -> th.Tensor:
        if len(self.x) <= weights.shape[-1]:
            return (self.x @ weights).transpose(0, 1)
        # With more states than columns, states run fastest in memory, so that later operations vectorise over them.
        return (weights.mT.flatten(0, 1) @ self.x.T).unflatten(0, (self.n_actions, -1)).permute(2, 0, 1)

    def taken(self, actions: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        return actions, self.x

    def kron(self, rho: th.Tensor) -> Features:
        return PerActionFeatures(_outer(self.x, rho), self.n_actions)


@dataclass(frozen=True)
class DenseFeatures(Features):
    """A single block, with ``x`` ``[B, A, d]``."""

    x: th.Tensor
    n_actions: int

    def dot(self, weights: th.Tensor) -> th.Tensor:
        return self.x @ weights[0]

    def taken(self, actions: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        return th.zeros_like(actions), self.x[th.arange(len(actions), device=actions.device), actions]

    def kron(self, rho: th.Tensor) -> Features:
        product = self.x[:, None, :, :, None] * rho[:, :, None, None, :]
        return DenseFeatures(product.flatten(3).flatten(0, 1), self.n_actions)


@dataclass(frozen=True)
class WideFeatures(DenseFeatures):
    """Hundreds of approximate features. A backward pass is bound by reading them, and is several times quicker if it
    reads a large batch in single precision, a feature at a time."""

    @cached_property
    def _columns(self) -> th.Tensor:
        return self.x.flatten(0, 1).T.to(th.float32, memory_format=th.contiguous_format)

    def dot(self, weights: th.Tensor) -> th.Tensor:
        if len(self.x) < _LARGE_BATCH:
            return super().dot(weights)
        with th.autocast("cpu", enabled=False):
            return (weights[0].T.float().contiguous() @ self._columns).double().T.unflatten(0, self.x.shape[:2])
