"""The features at the design sets ``D_j``, and the least-squares problems in ``ξ`` that they pose.

Solvers work with coordinates ``z`` of ``ξ`` in the span of the design's ``ψ``. The rest of ``ξ`` changes no residual,
so leaving it at zero gives the least norm.
"""

from abc import ABC, abstractmethod

import torch as th

from sb3_lifelong.paper.equations import RANK_TOLERANCE


def _row_space(matrix: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
    """The non-zero singular values, and their right singular vectors as columns. At least one is kept."""
    _, values, vectors = th.linalg.svd(matrix, full_matrices=False)
    rank = max(1, int((values > RANK_TOLERANCE * values[0]).sum()))
    return values[:rank], vectors[:rank].T


class Regressor(ABC):
    """The map ``G`` from ``z`` to the rows of all anchors, after each anchor's rows were rotated."""

    @abstractmethod
    def apply(self, z: th.Tensor) -> th.Tensor:
        """``[P, b, Z] -> [P, b, n, r]``."""

    @abstractmethod
    def adjoint(self, rows: th.Tensor) -> th.Tensor:
        """Each anchor's ``G_jᵀ rows_j``: ``[P, b, n, r] -> [P, b, n, Z]``."""

    @abstractmethod
    def fit(self, rows: th.Tensor, weights: th.Tensor, penalty: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        """``argmin_z Σ weights (rows − G z)² + penalty ‖z‖²``, and a lower-triangular factor of its normal matrix."""


class Design(ABC):
    phi: th.Tensor
    """``[n or 1, r, k]``: the rows of ``φ``."""
    rank: th.Tensor
    """``[n or 1]``: their rank."""

    @abstractmethod
    def regressor(self, rotation: th.Tensor) -> Regressor:
        """``G`` for the rows ``rotationᵀ Ψ_j``, given ``rotation`` ``[P, b, n or 1, r, r]``."""

    @abstractmethod
    def xi(self, z: th.Tensor) -> th.Tensor:
        """``[P, b, Z] -> [P, b, K]``."""

    @abstractmethod
    def predictions(self, z: th.Tensor) -> th.Tensor:
        """``ξ · ψ`` on every row, ``[P, b, n, r]``."""

    @abstractmethod
    def closest_exact_fit(self, targets: th.Tensor, whitener: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        """Among the points of zero residual, the one nearest ``θ̃``, whatever the constraints.

        :return: ``z``, and the shifts ``v`` ``[P, b, n, k]`` with ``θ = θ̃ + W v``
        """

    def values(self, theta: th.Tensor) -> th.Tensor:
        """``θ⁽ʲ⁾ · φ`` on every row, ``[P, b, n, r]``."""
        return (self.phi @ theta.unsqueeze(-1)).squeeze(-1)

    def spectrum(self, whitener: th.Tensor) -> tuple[th.Tensor, th.Tensor, th.Tensor]:
        """``Φ_j W = U diag(s) Vᵀ`` with a square ``U``, and ``s = 0`` for the rows that no ``θ`` can move."""
        matrix = self.phi @ whitener.unsqueeze(2)
        n_rows, n_columns = matrix.shape[-2:]
        left, values, right = th.linalg.svd(th.constant_pad_nd(matrix, (0, max(0, n_rows - n_columns))), False)
        return left, values * (th.arange(n_rows, device=values.device) < self.rank[:, None]), right[..., :n_columns]


class ProductDesign(Design):
    """``ψ = φ ⊗ ρ``, with one design set for all anchors and all blocks.

    :param phi: ``[rows, k]``
    :param rho: ``[n, m]``
    """

    def __init__(self, phi: th.Tensor, rho: th.Tensor) -> None:
        self._scales, self._phi_basis = _row_space(phi)
        self._rho_basis = _row_space(rho)[1]
        self._rho = rho @ self._rho_basis
        # Rotating the rows of a least-squares problem changes nothing, and leaves only as many as the rank.
        self.phi = (self._phi_basis * self._scales).T[None]
        self.rank = (self._scales > 0).sum()[None]

    def regressor(self, rotation: th.Tensor) -> Regressor:
        return _ProductRegressor(rotation[:, :, 0].mT * self._scales, self._rho)

    def xi(self, z: th.Tensor) -> th.Tensor:
        return (self._phi_basis @ z.unflatten(2, (len(self._scales), -1)) @ self._rho_basis.T).flatten(2)

    def predictions(self, z: th.Tensor) -> th.Tensor:
        return self._rho @ z.unflatten(2, (len(self._scales), -1)).mT * self._scales

    def closest_exact_fit(self, targets: th.Tensor, whitener: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        # All anchors share one metric, so it drops out of the fit: one pseudo-inverse over the anchors remains.
        z = (th.linalg.pinv(self._rho) @ targets @ self._phi_basis).mT.flatten(2)
        if self._rho.shape[0] == self._rho.shape[1] and bool(self._rho.any()):
            return z, th.zeros_like(targets)
        return z, (self.predictions(z) - self.values(targets)) @ th.linalg.pinv(self.phi @ whitener, rtol=0.0).mT


class _ProductRegressor(Regressor):
    def __init__(self, rows: th.Tensor, rho: th.Tensor) -> None:
        self._rows, self._rho = rows, rho

    def apply(self, z: th.Tensor) -> th.Tensor:
        return self._rho @ (self._rows @ z.unflatten(2, (-1, self._rho.shape[1]))).mT

    def adjoint(self, rows: th.Tensor) -> th.Tensor:
        return ((rows @ self._rows).unsqueeze(-1) * self._rho[:, None]).flatten(3)

    def fit(self, rows: th.Tensor, weights: th.Tensor, penalty: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        per_anchor = (self._rows.mT.unsqueeze(2) * weights.unsqueeze(3)) @ self._rows.unsqueeze(2)
        outer = self._rho[:, :, None] * self._rho[:, None, :]
        normal = th.einsum("pbjik,jlm->pbilkm", per_anchor, outer).flatten(4).flatten(2, 3)
        diagonal = normal.diagonal(dim1=2, dim2=3)
        diagonal.mul_(1 + 1e-15).add_(penalty[:, None, None] + 1e-300)
        upper = th.linalg.cholesky_ex(normal.mT, upper=True)[0]
        half = th.linalg.solve_triangular(upper.mT, self.adjoint(weights * rows).sum(2).unsqueeze(-1), upper=False)
        return th.linalg.solve_triangular(upper, half, upper=True).squeeze(-1), upper.mT


class JointDesign(Design):
    """A general ``ψ``, with a design set per anchor; shorter sets are padded with rows of zeros.

    :param phi: ``[n, rows, d]``
    :param psi: ``[n, rows, d']``
    """

    def __init__(self, phi: th.Tensor, psi: th.Tensor) -> None:
        self.phi, self.rank = phi, th.linalg.matrix_rank(phi, rtol=RANK_TOLERANCE)
        scales, self._basis = _row_space(psi.flatten(0, 1))
        self._psi = psi @ self._basis
        # A residual can vanish only for the z whose predictions, at every anchor, some θ can match.
        unmatched = self._psi - phi @ (th.linalg.pinv(phi, rtol=RANK_TOLERANCE) @ self._psi)
        _, values, vectors = th.linalg.svd(unmatched.flatten(0, 1), full_matrices=False)
        self._matchable = vectors[values <= RANK_TOLERANCE * scales[0]].T

    def regressor(self, rotation: th.Tensor) -> Regressor:
        return _JointRegressor(rotation.mT @ self._psi)

    def xi(self, z: th.Tensor) -> th.Tensor:
        return z @ self._basis.T

    def predictions(self, z: th.Tensor) -> th.Tensor:
        return th.einsum("jrz,pbz->pbjr", self._psi, z)

    def closest_exact_fit(self, targets: th.Tensor, whitener: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        left, values, right = self.spectrum(whitener)
        inverse = right.mT @ (left.mT * th.where(values > 0, 1 / values, 0.0).unsqueeze(-1))
        reach, start = inverse @ self._psi @ self._matchable, inverse @ self.values(targets).unsqueeze(-1)
        fit = th.linalg.pinv(reach.flatten(2, 3)) @ start.flatten(2, 3)
        return (self._matchable @ fit).squeeze(-1), (reach @ fit.unsqueeze(2) - start).squeeze(-1)


class _JointRegressor(Regressor):
    def __init__(self, rows: th.Tensor) -> None:
        self._rows = rows

    def apply(self, z: th.Tensor) -> th.Tensor:
        return (self._rows @ z[:, :, None, :, None]).squeeze(-1)

    def adjoint(self, rows: th.Tensor) -> th.Tensor:
        return (rows.unsqueeze(3) @ self._rows).squeeze(3)

    def fit(self, rows: th.Tensor, weights: th.Tensor, penalty: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        # The weights span many orders of magnitude here, and normal equations would square that.
        size = self._rows.shape[-1]
        weighted = (th.cat([self._rows, rows.unsqueeze(-1)], -1) * weights.sqrt().unsqueeze(-1)).flatten(2, 3)
        ridge = th.eye(size, size + 1, dtype=rows.dtype, device=rows.device) * (penalty + 1e-300).sqrt().view(
            -1, 1, 1, 1
        )
        upper = th.linalg.qr(th.cat([weighted, ridge], 2), mode="r")[1][..., :size, :]
        z = th.linalg.solve_triangular(upper[..., :size], upper[..., size:], upper=True)
        return z.squeeze(-1), upper[..., :size].mT
