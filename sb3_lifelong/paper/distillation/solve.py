"""Solving the QCQP: the closed form where that is exact, and elsewhere an iterative method on its dual.

``solver="torch"`` is a primal-dual interior-point method on the multipliers.

``solver="qpth"`` is a sequence of batched QPs, each a quadratic model of the dual inside a trust region. qpth takes
linear constraints only. In the dual the only constraints are ``μ ≥ 0``, so each step is a small QP however large ``ξ``
is. Undamped steps diverge on large problems; here a step stands only if it raises the dual.
"""

from collections.abc import Callable
from typing import Any

import torch as th

from sb3_lifelong.paper.distillation.qcqp import QCQP, Dual, DualPoint, Solution

_MOST_NEWTON_STEPS = 150
_TO_BOUNDARY = 0.99
_MOST_QPS = 300
_WIDEST_REGION = 0.9


def _longest_step(values: th.Tensor, change: th.Tensor) -> th.Tensor:
    return th.where(change < 0, -values / change, th.inf).amin(1, keepdim=True).mul(_TO_BOUNDARY).clamp(max=1)


def _newton_step(point: DualPoint, slack: th.Tensor, target: th.Tensor | float) -> tuple[th.Tensor, th.Tensor]:
    """Towards ``slack = point.slack`` and ``multipliers * slack = target``, keeping both positive."""
    multipliers = point.multipliers
    # A violated norm falls like 1/μ. Linearising its inverse, as trust-region solvers do, takes it back in one step.
    norm = (1 - point.slack).sqrt()
    actual = th.where(norm > 1, 2 * norm.square() * (1 - norm), point.slack)
    system = point.curvature + th.diag_embed(slack / multipliers)
    scale = system.diagonal(dim1=1, dim2=2).rsqrt()
    scaled = system * scale[:, :, None] * scale[:, None, :]
    change = scale * th.linalg.solve_ex(scaled, scale * (target / multipliers - actual))[0]
    slack_change = (target - slack * change) / multipliers - slack
    length = th.minimum(_longest_step(multipliers, change), _longest_step(slack, slack_change))
    return multipliers + length * change, slack + length * slack_change


def interior_point(dual: Dual) -> tuple[DualPoint, int]:
    point = dual.at(dual.start())
    slack = th.ones_like(point.slack)
    for iteration in range(1, _MOST_NEWTON_STEPS + 1):
        done = point.converged[:, None]
        if done.all():
            return point, iteration
        gap = (point.multipliers * slack).mean(1, keepdim=True)
        # Mehrotra's rule: the further a step straight at the optimum gets, the less the real step needs to centre.
        centring = (th.mul(*_newton_step(point, slack, 0.0)).mean(1, keepdim=True) / gap).clamp(max=1) ** 3
        # The gap must not close faster than the slacks come to agree with the constraints.
        lag = (point.multipliers * (point.slack - slack).abs()).mean(1, keepdim=True)
        multipliers, new_slack = _newton_step(point, slack, th.maximum(centring * gap, 0.01 * th.minimum(lag, gap)))
        stay = done | ~(multipliers * new_slack).isfinite().all(1, keepdim=True)
        point, slack = dual.at(th.where(stay, point.multipliers, multipliers)), th.where(stay, slack, new_slack)
    return point, _MOST_NEWTON_STEPS


def require_qpth() -> Any:
    try:
        from qpth.qp import QPFunction
    except ImportError as error:
        raise ImportError(
            'solver="qpth" needs the qpth package, which needs NumPy 1.x: pip install "sb3-lifelong[qpth]" '
            '(in a clone: pip install ".[qpth]"). solver="torch" solves the same problem.'
        ) from error
    return QPFunction


def _model_step(point: DualPoint, region: th.Tensor) -> th.Tensor:
    """Maximise the model while each multiplier falls or rises by at most the factor ``1 - region``."""
    multipliers = point.multipliers
    # qpth's tolerances are absolute, so the variables are scaled to give its problem a unit diagonal and gradient.
    # The damping keeps it strictly convex where a constraint has no curvature, and vanishes at the optimum.
    hessian = point.curvature + th.diag_embed(1e-3 * point.slack.abs() / multipliers + 1e-300)
    scale = hessian.diagonal(dim1=1, dim2=2).rsqrt()
    size = (point.slack * scale).abs().amax(1, keepdim=True).clamp(min=1e-300)
    unit = scale * size
    rise, fall = multipliers * region / (1 - region), multipliers * region
    identity = th.eye(scale.shape[1], dtype=scale.dtype, device=scale.device)
    none = scale.new_empty(0)
    solution = require_qpth()(eps=1e-14, verbose=-1, maxIter=40, notImprovedLim=10, check_Q_spd=False)(
        hessian * scale[:, :, None] * scale[:, None, :] + 1e-12 * identity,
        point.slack * scale / size,
        th.cat([identity, -identity]),
        th.cat([rise / unit, fall / unit], 1).clamp(max=1e4),
        none,
        none,
    )
    return th.clamp((solution * unit).nan_to_num(), -fall, rise)


def sequential_qp(dual: Dual) -> tuple[DualPoint, int]:
    point = dual.at(dual.start())
    region = th.full_like(point.multipliers[:, :1], _WIDEST_REGION)
    for iteration in range(1, _MOST_QPS + 1):
        done = point.converged
        if done.all():
            return point, iteration
        step = _model_step(point, region)
        trial = dual.at(point.multipliers + step * ~done[:, None])
        # Near the optimum the dual is flat to rounding, and a step that loses no more than that is taken.
        accepted = (trial.value >= point.value - 1e-11 * point.objective)[:, None]
        region = th.where(accepted, (2 * region).clamp(max=_WIDEST_REGION), region / 4)
        point = trial if accepted.all() else dual.at(th.where(accepted, trial.multipliers, point.multipliers))
    return point, _MOST_QPS


SOLVERS: dict[str, Callable[[Dual], tuple[DualPoint, int]]] = {"torch": interior_point, "qpth": sequential_qp}


def distill(qcqp: QCQP, solver: str = "torch") -> Solution:
    """Solve a batch of problems. The nearest point of zero residual is the answer whenever it is feasible."""
    design = qcqp.design
    z, shifts = design.closest_exact_fit(qcqp.targets, qcqp.whitener)
    converged = (z.norm(dim=(1, 2)) <= qcqp.norm_bound) & (shifts.norm(dim=(1, 3)).amax(1) <= qcqp.radius)
    converged |= ~design.values(qcqp.targets).flatten(1).any(1)
    iterations = 0
    if not converged.all():
        hard = (~converged).nonzero()[:, 0]
        dual = Dual(qcqp.select(hard), z[hard])
        point, iterations = SOLVERS[solver](dual)
        z[hard], shifts[hard] = (part.nan_to_num(0.0, 0.0, 0.0) for part in dual.feasible(point))
        converged[hard] = point.converged
    theta = qcqp.targets + shifts @ qcqp.whitener.mT
    residual = (design.values(theta) - design.predictions(z)).flatten(1).norm(dim=1)
    return Solution(design.xi(z), theta, residual, converged, iterations)
