"""Algorithm 5, Lifelong-LSVI with computation sharing: one regression on ``ψ`` serves all tasks.

It plans again when ``log det`` of the Gram matrix of ``ψ`` has grown by 1 (:func:`equations.log_det_growth`).
"""

import math

import torch as th

from sb3_lifelong.paper.backward import Data, Solver, Step, Terms, next_values
from sb3_lifelong.paper.equations import Radius, Sizes, with_bonus


def q_values(terms: Terms, step: int, nu: th.Tensor, beta: Radius) -> th.Tensor:
    """The inside of Eq. 80: ``Q = {r + ν̃ · ψ + β‖ψ‖}⁺``."""
    return with_bonus(terms.dot_psi(nu) + terms.reward(step), terms.width, beta)


def solver(data: Data) -> Solver:
    def solve(step: int, following: Step | None) -> Step:
        values = next_values(data, step, following, None, q_values, has_floor=True)  # each under its own task
        return data.regress(step, values)  # Eq. 81: ν̃_h

    return solve


def radius(n: Sizes) -> float:
    """Theorem 5: ``β = H d' √log(d' T / δ)``."""
    return n.horizon * n.d_joint * math.sqrt(math.log(n.d_joint * n.total_steps / n.delta))
