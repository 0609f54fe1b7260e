"""The distillation problem (Eqs. 11, 49 and 63 of the paper)::

    minimise    Σ_j Σ_{(s,a) ∈ D_j} (θ⁽ʲ⁾ · φ(s, a) − ξ · ψ(s, a, w⁽ʲ⁾))²
    subject to  ‖θ⁽ʲ⁾ − θ̃⁽ʲ⁾‖_Λ ≤ β for each anchor j,  and  ‖ξ‖ ≤ B

Among its minimisers we take the one whose ``θ⁽ʲ⁾`` are nearest the ``θ̃⁽ʲ⁾`` in the ``Λ`` norm, then the least ``‖ξ‖``.

Shapes: ``P`` problems, ``b`` blocks of ``k`` features, ``n`` anchors, ``K`` entries of ``ξ`` per block.
"""

from dataclasses import dataclass, replace

import torch as th

from sb3_lifelong.distillation.designs import Design


@dataclass(frozen=True)
class QCQP:
    """A batch of problems with one design.

    :param targets: ``θ̃``, ``[P, b, n, k]``
    :param whitener: any ``W`` with ``W Wᵀ = Λ⁻¹``, ``[P, b, k, k]``
    :param radius: ``β``, ``[P]``
    :param norm_bound: ``B``, ``[P]``; may be infinite
    """

    design: Design
    targets: th.Tensor
    whitener: th.Tensor
    radius: th.Tensor
    norm_bound: th.Tensor

    def select(self, problems: th.Tensor) -> "QCQP":
        fields = ("targets", "whitener", "radius", "norm_bound")
        return replace(self, **{name: getattr(self, name)[problems] for name in fields})


@dataclass(frozen=True)
class Solution:
    """Always feasible; optimal where ``converged``.

    :param xi: ``[P, b, K]``
    :param theta: ``[P, b, n, k]``
    :param residual: the square root of the objective, ``[P]``
    :param iterations: 0 if the closed form solved every problem
    """

    xi: th.Tensor
    theta: th.Tensor
    residual: th.Tensor
    converged: th.Tensor
    iterations: int
