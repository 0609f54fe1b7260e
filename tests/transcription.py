"""The paper's five algorithms in plain NumPy: dense matrices, a list of transitions, one loop per equation.

Nothing here comes from the package. The QCQP goes to CVXPY unless plain interpolation already solves it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from qcqp_reference import Instance, clarabel_solution


@dataclass
class Setting:
    phi: np.ndarray  # [S, A, d]
    psi: Callable  # w -> [S, A, d']
    reward: Callable | None  # (h, w) -> [S, A]; None if unknown
    anchors: np.ndarray
    horizon: int
    beta: float
    ridge: float = 1.0
    span_bound: float = 1.0
    threshold: float = 1.0


def width(vectors, gram):
    return np.sqrt(np.einsum("sad,de,sae->sa", vectors, np.linalg.inv(gram), vectors))


def independent(rows):
    _, triangle, order = scipy.linalg.qr(rows.T, mode="economic", pivoting=True)
    return order[: np.sum(np.abs(np.diag(triangle)) > 1e-8)]


class Algorithm:
    def __init__(self, setting):
        self.setting, self.H = setting, setting.horizon
        self.d, self.d_joint = setting.phi.shape[2], setting.psi(setting.anchors[0]).shape[2]
        self.data = [[] for _ in range(self.H)]  # (s, a, w, r, s') for each step
        self.episode, self.planned_at = 0, []

    def phi_gram(self, h):
        rows = np.reshape([self.setting.phi[s, a] for s, a, *_ in self.data[h]], (-1, self.d))
        return self.setting.ridge * np.eye(self.d) + rows.T @ rows

    def psi_gram(self, h):
        rows = np.reshape([self.setting.psi(w)[s, a] for s, a, w, *_ in self.data[h]], (-1, self.d_joint))
        return self.setting.ridge * np.eye(self.d_joint) + rows.T @ rows

    def watched(self):
        return [self.phi_gram(h) for h in range(self.H)]

    def is_due(self, log_dets):
        return not self.planned_at or np.any(log_dets - self.log_dets > self.setting.threshold)

    def begin(self, w):
        self.episode += 1
        log_dets = np.array([np.linalg.slogdet(gram)[1] for gram in self.watched()])
        if self.is_due(log_dets):
            self.planned_at.append(self.episode)
            self.log_dets = log_dets
            self.phi_grams = [self.phi_gram(h) for h in range(self.H)]
            self.psi_grams = [self.psi_gram(h) for h in range(self.H)]
            self.weights = [None] * self.H
            for h in reversed(range(self.H)):
                self.weights[h] = self.solve(h, w)

    def value(self, h, w):
        return np.zeros(len(self.setting.phi)) if h == self.H else np.minimum(self.q(h, w).max(1), self.H)

    def theta(self, h, w):
        """eq:tildethetahk"""
        values, total = self.value(h + 1, w), np.zeros(self.d)
        for s, a, _, _, following in self.data[h]:
            total += self.setting.phi[s, a] * values[following]
        return np.linalg.solve(self.phi_grams[h], total)


class LifelongLSVI(Algorithm):
    def is_due(self, log_dets):
        return True

    def solve(self, h, w):
        return self.theta(h, w)

    def q(self, h, w):
        """eq:Q1"""
        p = self.setting
        return p.reward(h, w) + p.phi @ self.weights[h] + p.beta * width(p.phi, self.phi_grams[h])


class UCBlvd(Algorithm):
    n_iterative = 0

    def design(self, w):
        return independent(self.setting.phi.reshape(-1, self.d))

    def solve(self, h, w):
        """eq:hatxibandhattheta"""
        p = self.setting
        targets = np.array([self.theta(h, anchor) for anchor in p.anchors])
        phi = [p.phi.reshape(-1, self.d)[self.design(anchor)] for anchor in p.anchors]
        psi = [p.psi(anchor).reshape(-1, self.d_joint)[self.design(anchor)] for anchor in p.anchors]
        bound = self.H * np.sqrt(self.d_joint)
        values = np.concatenate([rows @ target for rows, target in zip(phi, targets, strict=True)])
        xi = np.linalg.lstsq(np.vstack(psi), values, rcond=None)[0]
        if np.allclose(np.vstack(psi) @ xi, values, rtol=0, atol=1e-11) and np.linalg.norm(xi) <= bound:
            return xi
        self.n_iterative += 1
        instance = Instance(np.array(phi), np.array(psi), None, targets, self.phi_grams[h], p.beta, bound)
        nearest_exact_fit = clarabel_solution(instance, among_exact_fits=True)[0]
        return clarabel_solution(instance)[0] if nearest_exact_fit is None else nearest_exact_fit

    def bonus(self, h):
        return 2 * self.setting.span_bound * self.setting.beta * width(self.setting.phi, self.phi_grams[h])

    def q(self, h, w):
        """eq:Q2"""
        return np.maximum(self.setting.reward(h, w) + self.setting.psi(w) @ self.weights[h] + self.bonus(h), 0)


class UnknownRewards(UCBlvd):
    def watched(self):
        return super().watched() + [self.psi_gram(h) for h in range(self.H)]

    def solve(self, h, w):
        total = sum((self.setting.psi(w)[s, a] * r for s, a, w, r, _ in self.data[h]), np.zeros(self.d_joint))
        return np.linalg.solve(self.psi_grams[h], total) + super().solve(h, w)

    def q(self, h, w):
        """eq:Q3, with the bonus of its proof"""
        psi, reward_beta = self.setting.psi(w), np.sqrt(self.setting.ridge * self.d_joint)
        return np.maximum(psi @ self.weights[h] + self.bonus(h) + reward_beta * width(psi, self.psi_grams[h]), 0)


class ModifiedUCBlvd(UCBlvd):
    def design(self, w):
        """eq:hatxibandhattheta2"""
        return independent(
            np.concatenate([self.setting.phi, self.setting.psi(w)], 2).reshape(-1, self.d + self.d_joint)
        )


class SharedLSVI(Algorithm):
    def watched(self):
        return [self.psi_gram(h) for h in range(self.H)]

    def solve(self, h, w):
        """eq:nub"""
        total = np.zeros(self.d_joint)
        for s, a, w, _, following in self.data[h]:
            total += self.setting.psi(w)[s, a] * self.value(h + 1, w)[following]
        return np.linalg.solve(self.psi_grams[h], total)

    def q(self, h, w):
        """eq:Q5"""
        p = self.setting
        return np.maximum(p.reward(h, w) + p.psi(w) @ self.weights[h] + p.beta * width(p.psi(w), self.psi_grams[h]), 0)
