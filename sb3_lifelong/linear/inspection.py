"""A plan's quantities under the paper's names, as plain arrays."""

from dataclasses import dataclass

import numpy as np
import torch as th

from sb3_lifelong.agent.transitions import ObservationBatch
from sb3_lifelong.linear.plan import LinearPlan


@dataclass(frozen=True)
class PlanNumbers:
    """One step of the plan that is being played, as of its planning call.

    :param beta: ``β``
    :param gram: ``Λ``, ``[d, d]``, in the order of ``policy.phi``. For ``SharedLSVI`` it is that of ``ψ``.
    :param xi: the optimistic weights of the next value, ``[d, n]``. For ``UCBlvd`` they are ``ξ``, with a column for
        each feature of the task; for ``LifelongLSVI`` ``θ̃``; for ``SharedLSVI`` ``ν̃``; and for ``UCBlvdGPI`` those of
        its library's successor features.
    """

    beta: float
    gram: np.ndarray
    xi: np.ndarray


def plan_numbers(plan: LinearPlan, step: int) -> PlanNumbers:
    setup, parameters, index = plan.setup, plan.parameters, plan.parameters.index(step)
    factor = parameters.estimates.psi if setup.values_on_psi and parameters.estimates.psi else parameters.estimates.phi
    setup.settings.require_memory((factor.n_blocks * factor.block_size) ** 2, "The whole Gram matrix")
    root = th.linalg.inv(factor.whitener[setup.group(step)])
    weights = plan.planner.optimistic_weights(parameters.weights[index])
    xi = weights.reshape(parameters.estimates.phi.n_blocks * parameters.estimates.phi.block_size, -1)
    return PlanNumbers(parameters.radii[index], th.block_diag(*root.mT @ root).cpu().numpy(), xi.cpu().numpy().copy())


def phi(plan: LinearPlan, rows: np.ndarray) -> np.ndarray:
    """``[B, A, d]``."""
    n_blocks = plan.parameters.estimates.phi.n_blocks
    return plan.setup.encoder(rows).within(n_blocks).dense(n_blocks).cpu().numpy()


@th.inference_mode()
def bonus(plan: LinearPlan, batch: ObservationBatch) -> np.ndarray:
    """``[B, A]``."""
    bonuses, parameters = np.empty((len(batch.rows), plan.setup.domain.n_actions)), plan.parameters
    for step in set(batch.steps.tolist()):
        chosen = batch.steps == step
        width = plan.terms(batch.rows[chosen], batch.tasks[chosen], step, True).width[:, :, 0, 0]
        bonuses[chosen] = plan.planner.bonus_factor * parameters.radii[parameters.index(step)] * width.cpu().numpy()
    return bonuses
