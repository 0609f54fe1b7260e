"""The model of the dynamics, on states that hold a memory."""

from collections.abc import Sequence

import numpy as np
import torch as th

from sb3_lifelong.dyna.config import CONFIG
from sb3_lifelong.dyna.memory import Memory
from sb3_lifelong.nn.dynamics import WEIGHT_DECAY, DynamicsModel, Steps
from sb3_lifelong.nn.scales import standardised

_MOST_SAMPLED = 4096  # steps, from which the weight decay and the observer are tuned


class PlantModel(DynamicsModel):
    """The networks predict the next observation. They do not read the disturbance, which is 0 in all stored states.

    Offset-free control is that of offset-free MPC (Pannocchia and Rawlings, 2003). A policy is trained on imagined
    disturbances, which it is shown. On the plant, it is shown a running mean of the model's errors.
    """

    ranges: th.Tensor
    gains: th.Tensor

    def __init__(self, memory: Memory, widths: Sequence[int]) -> None:
        n = memory.observation_size
        super().__init__(n, memory.action_size, CONFIG.n_members, widths, memory.size)
        self.memory = memory
        if memory.offset_free:
            self.register_buffer("ranges", th.zeros(n))  # of the disturbances
            self.register_buffer("gains", th.zeros(n))  # of the observer

    def weight_decay(self, steps: Steps) -> float:
        """A history tells the steps apart, so the networks could learn a sensor's noise by heart. As in ridge
        regression, their decay is therefore the noise's share of a change's variance. That is taken to be the share
        which a linear fit leaves, since a smooth change is nearly the one before it."""
        if not self.memory.history:
            return WEIGHT_DECAY
        states, actions, next_states = (each.double().cpu() for each in _sampled(steps))
        inputs, changes = th.cat([states, actions], 1).numpy(), self.memory.observations(next_states - states).numpy()
        inputs, changes = standardised(inputs), standardised(changes[:, changes.std(0) > 0])
        errors = changes - inputs @ np.linalg.lstsq(inputs, changes, rcond=None)[0]
        return max(WEIGHT_DECAY, float(np.square(errors).sum() / max(1, errors.size)))

    @th.no_grad()
    def tune_observer(self, steps: Steps) -> None:
        """A disturbance ranges over what the actions can counter: the changes that holding any action would bring.
        Where that is small beside the noise, the observer averages for longer, as a Kalman filter would."""
        if not self.memory.offset_free:
            return
        states, actions, next_states = _sampled(steps)
        noise = (self.memory.observations(next_states) - self.predictions(states, actions).mean(0)).square().mean(0)
        held = 2 * th.rand(actions.shape, device="cpu").to(actions.device) - 1
        changes = self.predictions(self.memory.at_rest(states, held), held).mean(0) - self.memory.observations(states)
        self.ranges = CONFIG.disturbance_range * changes.std(0, correction=0)
        self.gains = (CONFIG.drift * self.ranges / noise.sqrt()).nan_to_num().clamp(max=CONFIG.most_observer_gain)

    def disturbed(self, states: th.Tensor) -> th.Tensor:
        """With a disturbance drawn for each. Small ones are the most common."""
        if not self.memory.offset_free:
            return states
        shares = 2 * th.rand(len(states), len(self.ranges), device="cpu").to(states.device) - 1
        return self.memory.with_disturbances(states, shares * shares.abs() * self.ranges)

    def imagine(
        self, states: th.Tensor, actions: th.Tensor, features: th.Tensor, noise: th.Tensor | None, member: int
    ) -> th.Tensor:
        """The next states under their own disturbances."""
        observations = self.next_states(states, features, noise, member)
        if self.memory.offset_free:
            observations = self.bounded(observations + self.memory.disturbances(states))
        return self.memory.advanced(states, actions, observations)

    def observe(self, states: th.Tensor, actions: th.Tensor, observations: th.Tensor) -> th.Tensor:
        """``[B, ...]``: the next states as a controller has them, with the disturbances estimated."""
        reached = self.memory.advanced(states, actions, observations)
        if not self.memory.offset_free:
            return reached
        errors, estimates = observations - self.predictions(states, actions).mean(0), self.memory.disturbances(states)
        estimates, most = estimates + self.gains * (errors - estimates), CONFIG.most_disturbance * self.ranges
        return self.memory.with_disturbances(reached, estimates.minimum(most).maximum(-most))


def _sampled(steps: Steps) -> Steps:
    return Steps(*(each[:: 1 + len(each) // _MOST_SAMPLED] for each in steps))
