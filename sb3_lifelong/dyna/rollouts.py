"""Playing a policy in the model of the dynamics, for training and for forecasts."""

from collections.abc import Callable
from dataclasses import dataclass

import torch as th


@dataclass(frozen=True)
class Rollouts:
    """``H`` imagined steps from each of ``B`` states.

    :param inputs: ``[H + 1, B, ...]``, the states with their parameters
    :param actions: ``[H, B, ...]``
    """

    inputs: th.Tensor
    actions: th.Tensor

    def steps(self) -> tuple[th.Tensor, th.Tensor, th.Tensor]:
        """The inputs, the actions and the next inputs, each ``[H * B, ...]``."""
        return self.inputs[:-1].flatten(0, 1), self.actions.flatten(0, 1), self.inputs[1:].flatten(0, 1)

    @property
    def are_finite(self) -> bool:
        return bool(self.inputs.isfinite().all())


def roll_out(
    first_inputs: th.Tensor,
    state_size: int,
    n_steps: int,
    act: Callable[[int, th.Tensor], th.Tensor],
    advance: Callable[[int, th.Tensor, th.Tensor], th.Tensor],
) -> Rollouts:
    """The parameters stay as they are. Gradients pass through every step.

    :param act: gives the actions, from the number of the step and its inputs
    :param advance: gives the next states, from the number of the step, its states and its actions
    """
    states, parameters = first_inputs.tensor_split([state_size], 1)
    inputs, actions = [first_inputs], []
    for step in range(n_steps):
        actions.append(act(step, inputs[-1]))
        states = advance(step, states, actions[-1])
        inputs.append(th.cat([states, parameters], 1))
    return Rollouts(th.stack(inputs), th.stack(actions))
