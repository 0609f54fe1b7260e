"""Block-diagonal Gram matrices ``Λ = λI + Σ φφᵀ``, one for each group of steps.

A group is one step (as in the paper), or all steps pooled. Block ``b`` of group ``g`` sits in slot ``b * G + g``, so
that new blocks are appended at the end.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch as th

from sb3_lifelong.features.blocks import Features, IndexedFeatures, WideFeatures
from sb3_lifelong.paper import equations

_ROWS_BETWEEN_FOLDS = 1024
_LARGEST_OUTER = 2**16  # numbers in a batch of outer products, above which a product per slot is cheaper


def with_rows(tensor: th.Tensor, n_rows: int) -> th.Tensor:
    """``tensor``, padded with zeros to at least ``n_rows`` rows."""
    missing = n_rows - tensor.shape[0]
    return tensor if missing <= 0 else th.cat([tensor, tensor.new_zeros(missing, *tensor.shape[1:])])


def by_group(tensor: th.Tensor, n_groups: int) -> th.Tensor:
    """``[slots, ...] -> [G, blocks, ...]``."""
    return tensor.view(-1, n_groups, *tensor.shape[1:]).transpose(0, 1)


@dataclass(frozen=True)
class Factor:
    """A Gram matrix as of one planning call, through its Cholesky factor ``Λ = L Lᵀ``.

    :param whitener: ``L⁻ᵀ``, ``[G, blocks, k, k]``
    """

    whitener: th.Tensor
    ridge: float

    @property
    def n_blocks(self) -> int:
        return self.whitener.shape[1]

    @property
    def block_size(self) -> int:
        return self.whitener.shape[2]

    def solve(self, targets: th.Tensor, group: int | slice = slice(None)) -> th.Tensor:
        """``Λ⁻¹ targets``, for ``[G, blocks, k, C]``, or for one group's ``[blocks, k, C]``."""
        return equations.ridge_solution(self.whitener[group], targets)

    def width(self, features: Features, group: int) -> th.Tensor:
        """``‖φ‖`` in the ``Λ⁻¹`` norm, ``[B, A]``."""
        return equations.elliptical_norm(features.dot(self.whitener[group]))

    def novelty(self, features: Features, group: int, width: th.Tensor) -> th.Tensor:
        """``λ‖Λ⁻¹φ‖ / ‖φ‖``, ``[B, A]``: the share of a prediction that rests on the ridge, and not on data. It is 1
        for a direction never tried, and ``λ / (λ + n)`` for one tried ``n`` times."""
        if isinstance(features, WideFeatures):  # they generalise, so no pair counts as untried
            return th.zeros_like(width)
        if isinstance(features, IndexedFeatures) and features.is_one_hot:
            novelty = (width * width).mul_(self.ridge)
        else:
            novelty = th.linalg.vector_norm(features.dot(self._shrinkage[group]), dim=-1)
            novelty /= features.length().clamp(min=1e-300)
        return th.threshold(novelty, 1e-9, 0.0)

    @cached_property
    def _shrinkage(self) -> th.Tensor:
        return self.ridge * self.whitener @ self.whitener.mT

    @cached_property
    def n_parameters(self) -> list[float]:
        """``tr(I − λΛ⁻¹)`` of each group: how many weights the data determine."""
        return (1 - self.ridge * self.whitener.square().sum(-1)).sum((1, 2)).clamp(min=0).tolist()


class Gram:
    """Running sums of ``φφᵀ``. They are factorised afresh when needed, so no error builds up in an inverse.

    New terms go to a small sum first: a million additions straight to the total would cost the small eigenvalues three
    digits. Blocks of size 1, as with one-hot features, need neither that nor a factorisation.
    """

    def __init__(self, n_groups: int, n_blocks: int, block_size: int, ridge: float, device: th.device) -> None:
        self.n_groups, self.block_size, self.ridge = n_groups, block_size, ridge
        self._total = th.zeros(n_groups * n_blocks, block_size, block_size, dtype=th.float64, device=device)
        self._recent, self._n_recent = th.zeros_like(self._total), 0

    @property
    def n_slots(self) -> int:
        return len(self._total)

    def add(self, slots: th.Tensor, x: th.Tensor, n_blocks: int, counts: th.Tensor | None = None) -> None:
        """Add ``x xᵀ`` to each row's slot, once or ``counts`` times, after growing to ``n_blocks`` blocks."""
        counted = x if counts is None else x * counts[:, None]
        self.grow(n_blocks)
        if self.block_size == 1:
            self._total.index_add_(0, slots, (counted * x).unsqueeze(2))
            return
        if x.numel() * x.shape[1] <= _LARGEST_OUTER:
            self._recent.index_add_(0, slots, counted.unsqueeze(2) * x.unsqueeze(1))
        else:
            for slot in slots.unique().tolist():
                self._recent[slot].addmm_(counted[slots == slot].T, x[slots == slot])
        self._n_recent += len(x)
        if self._n_recent >= _ROWS_BETWEEN_FOLDS:
            self._total += self._recent
            self._recent.zero_()
            self._n_recent = 0

    def grow(self, n_blocks: int) -> None:
        self._total, self._recent = (with_rows(sums, n_blocks * self.n_groups) for sums in (self._total, self._recent))

    def matrix(self) -> th.Tensor:
        """``Λ``, ``[G, blocks, k, k]``."""
        return by_group(equations.gram_matrix(self._total + self._recent, self.ridge), self.n_groups)

    def log_det(self) -> list[float]:
        """``log det(Λ / λ)`` of each group. Blocks with no data add nothing, so new ones do not change it."""
        if self.block_size == 1:
            return (self._total / self.ridge).log1p_().view(-1, self.n_groups).sum(0).tolist()
        return self._cholesky().diagonal(dim1=2, dim2=3).square().div_(self.ridge).log_().sum((1, 2)).tolist()

    def factor(self) -> Factor:
        whitener = self.matrix().rsqrt() if self.block_size == 1 else equations.whitener(self._cholesky())
        return Factor(whitener.contiguous(), self.ridge)

    def _cholesky(self) -> th.Tensor:
        lower, failures = th.linalg.cholesky_ex(self.matrix())
        if failures.any():
            raise ValueError(
                f"The Gram matrix is singular in double precision: ridge={self.ridge:g} is too small for features of "
                "this size. Scale the features to a norm of about 1, or pass a larger ridge= (load accepts it too)."
            )
        return lower

    def state_dict(self) -> dict[str, Any]:
        return {"total": self._total, "recent": self._recent, "n_recent": self._n_recent}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["total"].shape[1:] != self._total.shape[1:]:
            raise ValueError("they were learned with features of another size")
        self._total, self._recent, self._n_recent = state["total"], state["recent"], int(state["n_recent"])
