"""Playing whole episodes in the model of the dynamics."""

import math

import numpy as np
import torch as th

from sb3_lifelong.core.agent import Forecast
from sb3_lifelong.core.tasks import Task
from sb3_lifelong.dyna.config import CONFIG
from sb3_lifelong.dyna.networks import TaskNetworks
from sb3_lifelong.dynamics.model import DynamicsModel

_NEGLIGIBLE = 1e-3  # the chance that an episode is still running
UNKNOWN = Forecast(math.nan, math.inf, False, math.inf)


@th.no_grad()
def forecast(
    task: Task, networks: TaskNetworks, model: DynamicsModel, first_inputs: th.Tensor, horizon: int
) -> Forecast:
    """Each member plays the greedy policy from each first state, and random actions beside it.

    The model is wrong in two ways. Far from the data its members may agree and all be wrong, which the novelty shows.
    On familiar states it may be too coarse, which their disagreement shows. That is measured against what the policy
    gains over random play.
    """
    n, size, device = len(first_inputs), len(model.states.mean), first_inputs.device
    states, parameters = first_inputs.repeat(2 * model.n_members, 1).tensor_split([size], 1)
    is_random = (th.arange(len(states), device=device) // n % 2 == 1)[:, None]
    shape = model.n_members, 2 * n, -1
    alive, returns, lengths, log_novelty = th.ones(len(states), device=device), *th.zeros(3, len(states), device=device)
    for _ in range(horizon):
        actions = networks.actor(inputs := th.cat([states, parameters], 1))
        actions = th.where(is_random, 2 * th.rand(actions.shape, device="cpu").to(device) - 1, actions)
        features, noise = (
            model.features(states.reshape(shape), actions.view(shape)),
            th.randn(states.shape, device="cpu"),
        )
        next_states = model.next_states(states.reshape(shape), features, noise.to(device).view(shape)).flatten(0, 1)
        if not next_states.isfinite().all():
            return UNKNOWN
        rewards, endings = _outcomes(task, networks, inputs, actions, next_states)
        returns, lengths = returns + alive * rewards, lengths + alive
        log_novelty = log_novelty + alive * model.log_novelty(features).flatten()
        states, alive = next_states, alive * (1 - endings)
        if alive.max() < _NEGLIGIBLE:
            break
    greedy, random = returns.view(model.n_members, 2, n).mean(2).unbind(1)
    novelty = float((log_novelty[~is_random[:, 0]].sum() / lengths[~is_random[:, 0]].sum()).exp())
    uncertainty, gain = float(greedy.std()), float((greedy - random).mean().abs())
    is_supported = novelty <= CONFIG.most_novelty and uncertainty <= CONFIG.most_uncertainty * gain
    return Forecast(float(greedy.mean()), novelty, is_supported, uncertainty)


def _outcomes(
    task: Task, networks: TaskNetworks, inputs: th.Tensor, actions: th.Tensor, next_states: th.Tensor
) -> tuple[th.Tensor, th.Tensor]:
    """The rewards and the chances of ending, from the task's own functions where it has them."""
    size, steps = next_states.shape[1], networks.describe(inputs, actions, next_states)
    asked: list[np.ndarray] = [
        each.cpu().numpy() for each in (inputs[:, :size], actions, next_states, inputs[:, size:])
    ]
    if task.is_paid:
        rewards = networks.reward(steps)[0, :, 0] * networks.reward_unit + networks.reward_mean
    else:
        rewards = inputs.new_tensor(task.rewards(*asked))
    endings = networks.ending(steps)[0, :, 0].sigmoid() if networks.can_end else th.zeros_like(rewards)
    return rewards, endings if task.terminated is None else endings.maximum(inputs.new_tensor(task.endings(*asked)))
