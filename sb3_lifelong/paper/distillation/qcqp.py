"""The distillation problem (Eqs. 11, 49 and 63 of the paper)::

    minimise    Σ_j Σ_{(s,a) ∈ D_j} (θ⁽ʲ⁾ · φ(s, a) − ξ · ψ(s, a, w⁽ʲ⁾))²
    subject to  ‖θ⁽ʲ⁾ − θ̃⁽ʲ⁾‖_Λ ≤ β for each anchor j,  and  ‖ξ‖ ≤ B

Among its minimisers we take the one whose ``θ⁽ʲ⁾`` are nearest the ``θ̃⁽ʲ⁾`` in the ``Λ`` norm, then the least ``‖ξ‖``.

Shapes: ``P`` problems, ``b`` blocks of ``k`` features, ``n`` anchors, ``K`` entries of ``ξ`` per block.

Its Lagrangian dual has only ``n + 1`` variables.
With ``θ⁽ʲ⁾ = θ̃⁽ʲ⁾ + β W V_j u_j`` every constraint is a unit ball, and anchor ``j``'s residual is ``s ∘ u_j + e_j``,
where ``e_j`` is the misfit of ``ξ`` to ``θ̃⁽ʲ⁾``. Given multipliers ``μ``, each ``u_j`` has a closed form, and what
remains is a weighted least-squares problem in ``ξ``. A tiny penalty on ``‖u‖²`` selects the minimiser nearest ``θ̃``.
"""

from dataclasses import dataclass, replace

import torch as th

from sb3_lifelong.paper.distillation.designs import Design

_TIE_BREAK = 1e-8
_TOLERANCE = 1e-8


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


@dataclass(frozen=True)
class DualPoint:
    """The Lagrangian's minimiser at ``multipliers`` ``[P, n + 1]``.

    :param slack: one minus each constraint's squared norm; the dual's gradient is ``-slack``
    :param curvature: ``∂slack/∂μ``, ``[P, n + 1, n + 1]``, positive semi-definite
    :param objective: the primal objective there, the tie-break included
    """

    multipliers: th.Tensor
    z: th.Tensor
    u: th.Tensor
    slack: th.Tensor
    curvature: th.Tensor
    objective: th.Tensor

    @property
    def value(self) -> th.Tensor:
        """The dual function: a lower bound on the optimum."""
        return self.objective - (self.multipliers * self.slack).sum(1)

    @property
    def converged(self) -> th.Tensor:
        """Feasible, with no duality gap, both to a relative tolerance."""
        gap = (self.multipliers * self.slack.abs()).sum(1)
        return (self.slack.amin(1) >= -_TOLERANCE) & (gap <= _TOLERANCE * self.objective)


class Dual:
    def __init__(self, qcqp: QCQP, guess: th.Tensor) -> None:
        """:param guess: a ``z`` from which to estimate the multipliers"""
        self._guess = guess
        left, values, self._right = qcqp.design.spectrum(qcqp.whitener)
        self._radius = qcqp.radius.view(-1, 1, 1, 1)
        self._gains = values * self._radius
        self._regressor = qcqp.design.regressor(left)
        self._rows = (left.mT @ qcqp.design.values(qcqp.targets).unsqueeze(-1)).squeeze(-1)
        self._inverse_bound = 1 / qcqp.norm_bound
        smallest = th.where(self._gains > 0, self._gains, th.inf).amin((1, 2, 3))
        self._floor = _TIE_BREAK * smallest.nan_to_num(posinf=1.0).square()

    def start(self) -> th.Tensor:
        """The multipliers that would hold the guess in place, once it is pulled into its ball. They err on the large
        side, and none starts far below the others."""
        z = self._guess / (self._guess.norm(dim=(1, 2)) * self._inverse_bound).clamp(min=1).view(-1, 1, 1)
        fit = self._regressor.apply(z)
        misfit = self._rows - fit
        of_norm = (fit * misfit).sum((1, 2, 3)).abs()
        multipliers = th.cat([(self._gains * misfit).norm(dim=(1, 3)), of_norm[:, None]], 1)
        return multipliers + 1e-2 * multipliers.amax(1, keepdim=True) + self._floor[:, None]

    def at(self, multipliers: th.Tensor) -> DualPoint:
        shrinkage = (multipliers[:, :-1] + self._floor[:, None])[:, None, :, None]
        stiffness = self._gains.square() + shrinkage
        weights = shrinkage / stiffness
        z, lower = self._regressor.fit(self._rows, weights, multipliers[:, -1] * self._inverse_bound.square())
        misfit = self._rows - self._regressor.apply(z)
        u = -self._gains * misfit / stiffness
        sizes = th.cat([u.square().sum((1, 3)), (z.square().sum((1, 2)) * self._inverse_bound.square())[:, None]], 1)
        objective = (weights * misfit).square().sum((1, 2, 3)) + self._floor * sizes[:, :-1].sum(1)

        # How each multiplier pulls on z, through the Schur complement that the fit has already factorised.
        pull_of_norm = z.unsqueeze(2) * self._inverse_bound.square().view(-1, 1, 1, 1)
        pulls = th.cat([self._regressor.adjoint(self._gains * u / stiffness), pull_of_norm], 2)
        whitened = th.linalg.solve_triangular(lower, pulls.mT, upper=False).flatten(1, 2)
        direct = th.constant_pad_nd((u.square() / stiffness).sum((1, 3)), (0, 1))
        return DualPoint(multipliers, z, u, 1 - sizes, 2 * (whitened.mT @ whitened + th.diag_embed(direct)), objective)

    def feasible(self, point: DualPoint) -> tuple[th.Tensor, th.Tensor]:
        """``z`` and the shifts ``v`` of ``θ = θ̃ + W v``, each pulled back into its ball."""
        shrink = (1 - point.slack).clamp(min=1).rsqrt()
        u = point.u * shrink[:, None, :-1, None] * self._radius
        return point.z * shrink[:, -1, None, None], (u.unsqueeze(3) @ self._right).squeeze(3)
