"""The loss that successor features are fitted by, and its gradient, as pure functions.

Shapes: ``B`` examples, ``C`` components, of which the last is the bonus, and ``K`` terms of an action.
"""

from typing import NamedTuple

import torch as th


class Regression(NamedTuple):
    """What outputs ``o`` ``[B, C, 1 + K]`` are fitted to. Their errors ``[B, C]`` are ``δ = Σ_k o x − G``.

    :param coefficients: ``x``, ``[B, C, 1 + K]``
    :param returns: ``G``, ``[B, C]``
    :param task_weights: ``w``, ``[B, C]``, which mix the errors into that of the task's own value
    """

    coefficients: th.Tensor
    returns: th.Tensor
    task_weights: th.Tensor


def value_loss(outputs: th.Tensor, batch: Regression, component_weights: th.Tensor, ridge: float) -> th.Tensor:
    """The mean of ``(Σ_c w δ)² + Σ_c u δ² + ridge Σ o²``, where ``u`` ``[C]`` is ``component_weights``, and the last
    sum is over the action's terms."""
    errors = (outputs * batch.coefficients).sum(2) - batch.returns
    own_errors = (errors * batch.task_weights).sum(1)
    penalty = ridge * outputs[:, :, 1:].square().sum((1, 2))
    return (own_errors.square() + errors.square() @ component_weights + penalty).mean()


def value_loss_gradient(outputs: th.Tensor, batch: Regression, component_weights: th.Tensor, ridge: float) -> th.Tensor:
    """Of :func:`value_loss`, by the outputs. Autograd's many small operations make a gradient step a quarter longer."""
    errors = (outputs * batch.coefficients).sum(2).sub_(batch.returns)
    own_errors = (errors * batch.task_weights).sum(1, keepdim=True)
    gradient = batch.coefficients * th.addcmul(errors * component_weights, own_errors, batch.task_weights)[..., None]
    if ridge:
        gradient[:, :, 1:].add_(outputs[:, :, 1:], alpha=ridge)
    return gradient.mul_(2 / len(outputs))
