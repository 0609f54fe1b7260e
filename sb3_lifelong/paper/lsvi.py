"""Algorithm 1, Lifelong-LSVI: at the start of every episode, plan its task from all past transitions."""

import math

import torch as th

from sb3_lifelong.paper.backward import Data, Solver, Step, Terms, next_values
from sb3_lifelong.paper.equations import Radius, Sizes, with_bonus


def q_values(terms: Terms, step: int, theta: th.Tensor, beta: Radius) -> th.Tensor:
    """Eq. 8: ``Q = r + θ̃(w) · φ + β‖φ‖``."""
    return with_bonus(terms.dot_phi(theta) + terms.reward(step), terms.width, beta)


def solver(data: Data, tasks: th.Tensor, has_floor: bool = False) -> Solver:
    def solve(step: int, following: Step | None) -> Step:
        values = next_values(data, step, following, tasks, q_values, has_floor)  # Eq. 3
        return data.regress(step, values)  # Eq. 6: θ̃_h(w)

    return solve


def radius(n: Sizes) -> float:
    """Theorem 1: ``β = H (d + √d') √log(d d' T / δ)``."""
    return n.horizon * (n.d + math.sqrt(n.d_joint)) * math.sqrt(math.log(n.d * n.d_joint * n.total_steps / n.delta))
