"""Posing each step of UCBlvd's backward pass as the QCQP of Eq. 11, 49 or 63."""

import math
from functools import cached_property

import numpy as np
import torch as th

from sb3_lifelong.distillation.designs import Design, JointDesign, ProductDesign
from sb3_lifelong.distillation.qcqp import QCQP
from sb3_lifelong.distillation.solve import distill
from sb3_lifelong.features.anchors import RANK_TOLERANCE, independent_rows
from sb3_lifelong.features.joint import GeneralMap, ProductMap
from sb3_lifelong.models.linear.fit import Fit

_MOST_LISTED_STATES = 4096


class Distiller:
    """Turns a step's ``θ̃`` for every mode and anchor into each mode's ``ξ``, and keeps the worst residual."""

    def __init__(self, fit: Fit, starts: np.ndarray, anchors: th.Tensor, psi: ProductMap | GeneralMap) -> None:
        self._fit, self._setup, self._problem, self._starts = fit, fit.setup, fit.problem, starts
        self._anchors, self._psi = anchors, psi
        self.residual, self.converged = 0.0, True
        self._norm_bound = fit.rule.norm_bound(self._psi.dimension, fit.estimates.bounds)

    def __call__(self, step: int, estimates: th.Tensor, radius: float) -> th.Tensor:
        """``[blocks, k, M * n] -> [blocks, k', M]``."""
        targets = estimates.unflatten(2, (-1, len(self._anchors)))
        if self._interpolation is not None:
            xi = (targets @ self._interpolation).mT.flatten(1, 2)
            if self._norm_bound == math.inf or xi.norm(dim=(0, 1)).max() <= self._norm_bound:
                return xi
        return self._solve(step, targets.permute(2, 0, 3, 1), radius)

    @cached_property
    def _interpolation(self) -> th.Tensor | None:
        """For ``φ ⊗ ρ`` with independent anchors, ``θ = θ̃`` is exact and needs no design set: ``ξ = θ̃ ρ⁺``."""
        if not isinstance(self._psi, ProductMap):
            return None
        rho = self._psi.rho(self._anchors)
        return th.linalg.pinv(rho).T if th.linalg.matrix_rank(rho, rtol=RANK_TOLERANCE) == len(rho) else None

    def _solve(self, step: int, targets: th.Tensor, radius: float) -> th.Tensor:
        problem, estimates = self._problem, self._fit.estimates
        whitener = estimates.phi.whitener[self._setup.group(step)]
        radius += self._fit.rule.ridge_bias(step, self._setup.ridge, estimates.bounds)
        design = self._design
        if isinstance(design, JointDesign):  # a general ψ ties the blocks of φ together
            whitener, targets = th.block_diag(*whitener)[None], targets.transpose(1, 2).flatten(2).unsqueeze(1)
        n_problems, n_blocks = targets.shape[:2]
        problem.require_memory(4 * n_problems * n_blocks * self._psi.block_size**2, "The distillation")
        radii, bounds = targets.new_tensor([[radius], [self._norm_bound]]).expand(2, n_problems)
        qcqp = QCQP(design, targets, whitener.expand(n_problems, -1, -1, -1), radii, bounds)
        solution = distill(qcqp, problem.settings.solver)
        self.residual = max(self.residual, float(solution.residual[0]))
        self.converged &= bool(solution.converged.all())
        return solution.xi.permute(1, 2, 0)

    @cached_property
    def _design(self) -> Design:
        """A maximal independent set of ``φ``, or for each anchor of ``[φ; ψ]``, among the states known."""
        problem = self._problem
        rows = problem.domain.codec.every_row(_MOST_LISTED_STATES)
        if rows is None:
            rows = np.concatenate([self._fit.rows, self._starts])
        phi, psi = self._setup.encoder(rows), self._psi
        if isinstance(psi, ProductMap):
            pool = phi.x.flatten(0, -2)
            return ProductDesign(pool[independent_rows(pool) or [0]], psi.rho(self._anchors))
        assert isinstance(psi, GeneralMap)
        n_blocks, n_pairs = self._fit.estimates.phi.n_blocks, len(rows) * problem.domain.n_actions
        d = n_blocks * self._setup.encoder.block_size
        problem.require_memory(
            len(self._anchors) * (d + psi.dimension) * (n_pairs + 8 * (d + psi.dimension)), "The design"
        )
        pool, sets = phi.within(n_blocks).dense(n_blocks).flatten(0, 1), []
        for anchor in self._anchors:
            joined = th.cat([pool, psi.values(rows, anchor[None, None]).flatten(0, 2)], 1)
            sets.append(joined[independent_rows(joined) or [0]])
        padded = th.nn.utils.rnn.pad_sequence(sets, batch_first=True)
        return JointDesign(padded[..., :d], padded[..., d:])
