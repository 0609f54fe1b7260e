"""Algorithm 2, UCBlvd: plan a few anchor tasks, and distill them into one ``Q`` for all tasks.

It plans again when ``log det Λ`` has grown by 1 (:func:`equations.log_det_growth`). Two more algorithms are the same
backward pass, and each has a radius of its own:

- Algorithm 3 does not know the reward. Its ``r`` is :func:`equations.optimistic_reward`, which makes Eq. 10 Eq. 47.
- Algorithm 4 has a general ``ψ`` in place of ``φ ⊗ ρ``. It distills over a ``JointDesign``.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Protocol

import torch as th

from sb3_lifelong.paper import backward, lsvi, shared
from sb3_lifelong.paper.backward import Solver, Step, Terms, next_values
from sb3_lifelong.paper.distillation.designs import Design, JointDesign
from sb3_lifelong.paper.distillation.qcqp import QCQP
from sb3_lifelong.paper.distillation.solve import distill
from sb3_lifelong.paper.equations import Radius, Sizes, with_bonus


class Data(backward.Data, Protocol):
    def ellipsoid(self, step: int, beta: float) -> tuple[th.Tensor, float]:
        """Of Eq. 11's constraint ``‖θ − θ̃‖_Λ ≤ β``: the whitener of ``Λ``, ``[blocks, k, k]``, and the radius."""


def q_values(terms: Terms, step: int, xi: th.Tensor, beta: Radius, span: float) -> th.Tensor:
    """The inside of Eq. 10: ``Q = {r + ξ̂ · ψ + 2Lβ‖φ‖}⁺``, where ``span`` is ``L``."""
    return with_bonus(terms.dot_psi(xi) + terms.reward(step), terms.width, 2 * span * beta)


def solver(data: Data, anchors: th.Tensor, span: float, distillation: "Distillation") -> Solver:
    q = partial(q_values, span=span)

    def solve(step: int, following: Step | None) -> Step:
        values = next_values(data, step, following, anchors, q, has_floor=True)  # Eq. 3: V_{h+1}(s', w⁽ʲ⁾)
        theta = data.regress(step, values)  # Eq. 6: θ̃_h(w⁽ʲ⁾) for each anchor, and β
        xi = distillation(theta.weights, partial(data.ellipsoid, step, theta.radius))  # Eq. 11: ξ̂_h
        return theta._replace(weights=xi)

    return solve


class Distillation:
    """Eq. 11: the ``ξ`` whose ``ξ · ψ(s, a, w⁽ʲ⁾)`` is nearest to ``θ⁽ʲ⁾ · φ(s, a)`` over a design set, where each
    ``θ⁽ʲ⁾`` may lie anywhere in an ellipsoid around ``θ̃(w⁽ʲ⁾)``. It keeps the worst ``residual`` of its steps.

    :param rho: the anchors' features ``[n, m]``, if ``ψ = φ ⊗ ρ`` and they are independent. ``θ = θ̃`` is then exact.
    :param design: gives the design set, which is not needed while that exact solution keeps to ``norm_bound``
    :param norm_bound: on ``‖ξ‖``
    :param solver: the name of the QCQP's
    """

    def __init__(
        self, n_anchors: int, rho: th.Tensor | None, design: Callable[[], Design], norm_bound: float, solver: str
    ) -> None:
        self._n_anchors, self._make_design, self._norm_bound, self._solver = n_anchors, design, norm_bound, solver
        self._interpolation = None if rho is None else th.linalg.pinv(rho).T
        self.residual, self.converged = 0.0, True

    @cached_property
    def _design(self) -> Design:
        return self._make_design()

    def __call__(self, estimates: th.Tensor, ellipsoid: Callable[[], tuple[th.Tensor, float]]) -> th.Tensor:
        """``θ̃`` ``[blocks, k, M * n]`` gives ``ξ̂`` ``[blocks, k', M]``."""
        targets = estimates.unflatten(2, (-1, self._n_anchors))
        if self._interpolation is not None:
            xi = (targets @ self._interpolation).mT.flatten(1, 2)
            if self._norm_bound == math.inf or xi.norm(dim=(0, 1)).max() <= self._norm_bound:
                return xi
        return self._solve(targets.permute(2, 0, 3, 1), *ellipsoid())

    def _solve(self, targets: th.Tensor, whitener: th.Tensor, radius: float) -> th.Tensor:
        if isinstance(self._design, JointDesign):  # a general ψ ties the blocks of φ together
            whitener, targets = th.block_diag(*whitener)[None], targets.transpose(1, 2).flatten(2).unsqueeze(1)
        radii, bounds = targets.new_tensor([[radius], [self._norm_bound]]).expand(2, len(targets))
        qcqp = QCQP(self._design, targets, whitener.expand(len(targets), -1, -1, -1), radii, bounds)
        solution = distill(qcqp, self._solver)
        self.residual = max(self.residual, float(solution.residual[0]))
        self.converged &= bool(solution.converged.all())
        return solution.xi.permute(1, 2, 0)


def radius(n: Sizes) -> float:
    """Theorem 2, for Algorithm 2: ``β = H (d + √(md)) √log(md T / δ)``."""
    return n.horizon * (n.d + math.sqrt(n.d_joint)) * math.sqrt(math.log(n.d_joint * n.total_steps / n.delta))


def radius_with_unknown_rewards(n: Sizes) -> float:
    """Theorem 3, for Algorithm 3: ``β = H d' √log(d' T / δ)``."""
    return shared.radius(n)


def radius_with_general_psi(n: Sizes) -> float:
    """Theorem 4, for Algorithm 4: ``β = H (d + √d') √(λ log(d d' T / δ))``."""
    return math.sqrt(n.ridge) * lsvi.radius(n)
