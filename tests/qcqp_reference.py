"""Random distillation problems, and their solution by CVXPY and Clarabel straight from the paper's statement."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import torch as th

from sb3_lifelong.paper.distillation.designs import JointDesign, ProductDesign
from sb3_lifelong.paper.distillation.qcqp import QCQP


@dataclass
class Instance:
    phi: np.ndarray  # [n, rows, d]
    psi: np.ndarray  # [n, rows, d']
    rho: np.ndarray | None
    targets: np.ndarray  # [n, d]
    gram: np.ndarray
    radius: float
    norm_bound: float

    def qcqp(self):
        if self.rho is None:
            design = JointDesign(th.tensor(self.phi), th.tensor(self.psi))
        else:
            design = ProductDesign(th.tensor(self.phi[0]), th.tensor(self.rho))
        whitener = np.linalg.inv(np.linalg.cholesky(self.gram)).T
        radius, bound = th.tensor([[self.radius], [self.norm_bound]], dtype=th.float64)
        return QCQP(design, th.tensor(self.targets)[None, None], th.tensor(whitener)[None, None], radius, bound)

    def objective(self, xi, theta):
        return sum(np.sum((phi @ row - psi @ xi) ** 2) for phi, psi, row in zip(self.phi, self.psi, theta, strict=True))

    def distances(self, theta):
        return np.sqrt(np.einsum("jd,de,je->j", theta - self.targets, self.gram, theta - self.targets))


KINDS = ["slack", "norm", "repeated", "dependent", "deficient", "joint", "joint_deficient", "joint_product"]


def random_instance(kind, seed, d=6, m=3, tightness=None):
    rng = np.random.default_rng(seed)
    rho = rng.dirichlet(np.ones(m), m + 2) if kind == "dependent" else 0.7 * np.eye(m) + 0.3 * rng.dirichlet([1] * m, m)
    if kind == "repeated":
        rho = np.vstack([rho[:-1], rho[:2]])
    n = len(rho)
    rank = d - 2 if "deficient" in kind else d
    basis = rng.normal(size=(rank, d)) / np.sqrt(d)
    if kind in ("joint", "joint_deficient"):
        phi, psi = rng.normal(size=(n, d + m, rank)) @ basis, rng.normal(size=(n, d + m, 3 * d))
    else:
        phi = np.repeat((rng.normal(size=(d, rank)) @ basis / np.sqrt(d))[None], n, axis=0)
        psi = np.array([np.kron(phi[0], row) for row in rho])
    data = rng.normal(size=(5 * d, d)) * rng.uniform(0.2, 2, d)
    targets = rng.normal(size=(n, d))
    radius = 10 ** rng.uniform(-1, 0.5)
    tightness = tightness or (100 if kind == "slack" else rng.choice([0.1, 0.5, 0.9, 100 if kind != "norm" else 0.3]))
    gram = np.eye(d) + data.T @ data
    return Instance(
        phi, psi, None if "joint" in kind else rho, targets, gram, radius, tightness * np.linalg.norm(targets)
    )


def clarabel_problem(instance, among_exact_fits=False):
    """The paper's problem; or, for the tie-break, the least distance from the targets among points of zero residual."""
    xi, theta = cp.Variable(instance.psi.shape[2]), cp.Variable(instance.targets.shape)
    root = np.linalg.cholesky(instance.gram)
    shifts = [root.T @ (theta[j] - target) for j, target in enumerate(instance.targets)]
    residuals = cp.hstack([instance.phi[j] @ theta[j] - instance.psi[j] @ xi for j in range(len(shifts))])
    constraints = [cp.norm(xi) <= instance.norm_bound, *(cp.norm(shift) <= instance.radius for shift in shifts)]
    if among_exact_fits:
        return cp.Problem(cp.Minimize(cp.sum_squares(cp.hstack(shifts))), [*constraints, residuals == 0]), xi, theta
    return cp.Problem(cp.Minimize(cp.sum_squares(residuals)), constraints), xi, theta


def clarabel_solution(instance, among_exact_fits=False):
    problem, xi, theta = clarabel_problem(instance, among_exact_fits)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-10, tol_feas=1e-10)
    return xi.value, theta.value
