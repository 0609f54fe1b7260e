"""The loss that successor features are fitted by, as a pure function.

Shapes: ``B`` examples, ``C`` components, of which the last is the bonus, and ``K`` terms of an action.
"""

import torch as th


def value_loss(errors: th.Tensor, task_weights: th.Tensor, component_weights: th.Tensor) -> th.Tensor:
    """``mean((Σ_c w_c δ_c)² + Σ_c u_c δ_c²)``: the squared error of the task's own value, and of each component.

    :param errors: ``δ``, ``[B, C]``
    :param task_weights: ``w``, ``[B, C]``
    :param component_weights: ``u``, ``[C]``
    """
    own_errors = (errors * task_weights).sum(1)
    return (own_errors.square() + errors.square() @ component_weights).mean()


def ridge_loss(outputs: th.Tensor) -> th.Tensor:
    """The mean over ``B`` of the summed squares of the action's terms, in ``outputs`` ``[B, C, 1 + K]``."""
    return outputs[:, :, 1:].square().sum() / len(outputs)
