"""The paper's equations, as pure functions. The numbers are those of Amani, Yang and Cheng, arXiv:2206.00270.

Gram matrices are block-diagonal, ``[..., k, k]``, and come factorised as a *whitener* ``W = L⁻ᵀ``, where ``Λ = L Lᵀ``.
Norms taken through it keep their accuracy where ``Λ⁻¹`` loses it. The terms of each ``Q`` broadcast to ``[B, A, ...]``
for ``B`` states and ``A`` actions. Its ``{·}⁺`` is :func:`positive_part`, kept apart so that the rest can be tabulated.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch as th

# Of the largest singular value, under which a direction counts as absent. It is above the rounding of float32 features.
RANK_TOLERANCE = 1e-6
Radius = float | th.Tensor  # one step's, or a column of several steps'


def masked(q: th.Tensor, valid: th.Tensor | None) -> th.Tensor:
    """``q`` ``[B, A, ...]``, with minus infinity where ``valid`` ``[B, A]`` is False."""
    return q if valid is None else q.masked_fill(~valid.view(*valid.shape, *[1] * (q.dim() - 2)), -math.inf)


def state_values(q: th.Tensor, floor: float | None, cap: float | None, valid: th.Tensor | None = None) -> th.Tensor:
    """Eq. 3: ``V(s) = min{max_a Q(s, a), H}``, of ``{Q}⁺`` if there is a ``floor``. ``[B, A, ...] -> [B, ...]``."""
    values = positive_part(masked(q, valid).amax(1), floor)
    return values if cap is None else values.clamp_(max=cap)


def block_product(blocks: th.Tensor, columns: th.Tensor) -> th.Tensor:
    """``blocks @ columns``, for ``[..., k, k]`` and ``[..., k, C]``. Torch is slow at a batch of 1 × 1 products."""
    return blocks * columns if blocks.shape[-1] == 1 else blocks @ columns


def ridge_solution(whitener: th.Tensor, sums: th.Tensor) -> th.Tensor:
    """Eq. 6: ``θ̃ = Λ⁻¹ Σ φ y``, given ``Σ φ y`` ``[..., k, C]``. Eqs. 48 and 81 are the same on ``ψ``."""
    return block_product(whitener, block_product(whitener.mT, sums))


def gram_matrix(outer_products: th.Tensor, ridge: float) -> th.Tensor:
    """Eq. 7: ``Λ = λI + Σ φφᵀ``, ``[..., k, k]``."""
    matrix = outer_products.clone()
    matrix.diagonal(dim1=-2, dim2=-1).add_(ridge)
    return matrix


def whitener(lower: th.Tensor) -> th.Tensor:
    """``W = L⁻ᵀ``, from the Cholesky factor ``[..., k, k]``."""
    identity = th.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    return th.linalg.solve_triangular(lower.mT, identity, upper=True)


def elliptical_norm(whitened: th.Tensor) -> th.Tensor:
    """``‖φ‖`` in the ``Λ⁻¹`` norm, which is ``‖φᵀW‖₂``: ``[..., k] -> [...]``. Every bonus is a multiple of it."""
    return whitened.squeeze(-1).abs() if whitened.shape[-1] == 1 else th.linalg.vector_norm(whitened, dim=-1)


def with_bonus(values: th.Tensor, width: th.Tensor, radius: Radius) -> th.Tensor:
    """``values + radius × width``."""
    if isinstance(radius, th.Tensor):
        return values.addcmul(width, radius)
    return values.add(width, alpha=radius) if radius else values


def positive_part(q: th.Tensor, floor: float | None) -> th.Tensor:
    """``{Q}⁺``. The ``floor`` is 0 for the paper's rewards, which lie in ``[0, 1]``."""
    return q if floor is None else q.clamp(min=floor)


def optimistic_reward(estimate: th.Tensor, width: th.Tensor, beta: float) -> th.Tensor:
    """``η̃ · ψ + β̃‖ψ‖``. In the place of ``r``, it turns Eq. 10 into Eq. 47."""
    return with_bonus(estimate, width, beta)


def log_det_growth(now: Sequence[float], at_last_call: Sequence[float]) -> float:
    """``max_h (log det Λ_h^k − log det Λ_h^k̃)``. Algorithms 2 to 5 plan again when this is over 1."""
    return max((new - old for new, old in zip(now, at_last_call, strict=False)), default=0.0)


def most_log_det(d: int, n_terms: float, ridge: float) -> float:
    """``d log(1 + K / (dλ))``: the most that ``K`` features of norm 1 add. Times ``H``, Theorem 2's bound on calls."""
    return d * math.log1p(n_terms / (d * ridge))


@dataclass(frozen=True)
class Sizes:
    """What the theorems' radii depend on: ``d``, ``d'``, ``H``, ``T = KH``, ``λ`` and ``δ``."""

    d: int
    d_joint: int
    horizon: int
    total_steps: int
    ridge: float
    delta: float
