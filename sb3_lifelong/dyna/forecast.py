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
_STEPS_AT_ONCE = 25  # which are paid in one batch
UNKNOWN = Forecast(math.nan, math.inf, False, math.inf)


@th.no_grad()
def forecast(
    task: Task,
    networks: TaskNetworks,
    model: DynamicsModel,
    first_inputs: th.Tensor,
    horizon: int,
    steps_between_endings: float,
) -> Forecast:
    """Each member plays the greedy policy from each first state, and random actions beside it.

    The model is wrong in two ways. Far from the data its members may agree and all be wrong, which the novelty shows.
    On familiar states it may be too coarse, which their disagreement shows. That is measured against what the policy
    gains over random play.

    Neither shows a fall that no member foresees. So the members' disagreements on single steps must add up to little
    over an episode, and it must not last much longer than the real ones do, which have ``steps_between_endings``.
    """
    n, size = len(first_inputs), len(model.states.mean)
    inputs = first_inputs.repeat(2 * model.n_members, 1)
    is_random = th.arange(len(inputs), device=inputs.device) // n % 2 == 1
    alive = inputs.new_ones(len(inputs))
    returns, lengths, log_novelty, disagreement = inputs.new_zeros(4, len(inputs))
    for first_step in range(0, horizon, _STEPS_AT_ONCE):
        path, actions, features = _play(networks, model, inputs, is_random, min(_STEPS_AT_ONCE, horizon - first_step))
        if not path.isfinite().all():
            return UNKNOWN
        steps = (each.flatten(0, 1) for each in (path[:-1], actions, path[1:, :, :size]))
        rewards, endings = (each.view(len(actions), -1) for each in _outcomes(task, networks, *steps))
        running = th.cat([alive[None], 1 - endings]).cumprod(0)
        returns += (running[:-1] * rewards).sum(0)
        lengths += running[:-1].sum(0)
        log_novelty += (running[:-1] * model.log_novelty_along(features)).sum(0)
        disagreement += running[:-1].sum(0) * model.disagreement(path[-2, :, :size], actions[-1])
        inputs, alive = path[-1], running[-1]
        if alive.max() < _NEGLIGIBLE:
            break
    greedy, random = returns.view(model.n_members, 2, n).mean(2).unbind(1)
    novelty = float((log_novelty[~is_random].sum() / lengths[~is_random].sum()).exp())
    uncertainty, gain = float(greedy.std()), float((greedy - random).mean().abs())
    is_supported = novelty <= CONFIG.most_novelty and uncertainty <= CONFIG.most_uncertainty * gain
    is_supported &= float(disagreement[~is_random].mean()) <= CONFIG.most_disagreement
    is_supported &= float(lengths[~is_random].mean()) <= CONFIG.most_outlasting * steps_between_endings
    return Forecast(float(greedy.mean()), novelty, is_supported, uncertainty)


def _play(
    networks: TaskNetworks, model: DynamicsModel, inputs: th.Tensor, is_random: th.Tensor, n_steps: int
) -> tuple[th.Tensor, th.Tensor, list[th.Tensor]]:
    """The inputs ``[H + 1, B, ...]``, the actions ``[H, B, ...]``, and the model's last hidden layer at each step."""
    states, parameters = inputs.tensor_split([len(model.states.mean)], 1)
    shape = model.n_members, len(inputs) // model.n_members, -1
    states, path, actions, features = states.reshape(shape), [inputs], [], []
    for _ in range(n_steps):
        greedy = networks.actor(path[-1])
        random = 2 * th.rand(greedy.shape, device="cpu").to(greedy.device) - 1
        actions.append(th.where(is_random[:, None], random, greedy))
        features.append(model.features(states, actions[-1].view(shape)))
        states = model.next_states(states, features[-1], th.randn(states.shape, device="cpu").to(states.device))
        path.append(th.cat([states.flatten(0, 1), parameters], 1))
    return th.stack(path), th.stack(actions), features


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
