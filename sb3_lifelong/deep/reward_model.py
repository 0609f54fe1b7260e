"""What a named task would have paid for the transitions of others."""

import numpy as np
import torch as th

from sb3_lifelong.core.transitions import Transitions
from sb3_lifelong.deep.config import CONFIG
from sb3_lifelong.deep.network import SuccessorNetwork


class RewardRegression:
    """A ridge regression on a network's features of the state and the next state, and on the action. It is fitted to
    the task's own transitions, with a quarter held out to choose the ridge and to measure ``trust``: the share of the
    rewards' variance that it explains there. Its predictions keep to the range that was paid.

    :param own: in the order in which they were played
    """

    @th.no_grad()
    def __init__(self, network: SuccessorNetwork, own: Transitions) -> None:
        self._network = network
        x = self._features(own.states, own.actions, own.next_states)
        rewards = x.new_tensor(own.rewards)
        self._range, self._mean, self._mean_reward = (rewards.min(), rewards.max()), x.mean(0), rewards.mean()
        x, y = x - self._mean, rewards - self._mean_reward
        # Neighbouring steps are alike, so whole segments are held out.
        is_held_out = th.arange(len(x), device=x.device) // CONFIG.segment_length % 4 == 1
        values, vectors = th.linalg.eigh(x[~is_held_out].T @ x[~is_held_out])
        ridges = th.logspace(-7, 0, 8, dtype=x.dtype, device=x.device) * values[-1].clamp(min=1e-30)
        weights = vectors @ ((vectors.T @ (x[~is_held_out].T @ y[~is_held_out]))[:, None] / (values[:, None] + ridges))
        errors = (x[is_held_out] @ weights - y[is_held_out, None]).square().mean(0)
        self._weights = weights[:, errors.nan_to_num().argmin()]
        self.trust = float((1 - errors.min() / y.square().mean()).nan_to_num(0.0, 0.0, 0.0).clamp(min=0))

    def _features(self, states: np.ndarray, choices: np.ndarray, next_states: np.ndarray) -> th.Tensor:
        network, device = self._network, self._network.scale.device
        parts = [network.head.basis(th.as_tensor(choices, device=device))]
        context = network.context(th.zeros(len(states), 0, device=device), th.zeros(len(states), device=device))
        for rows in (states, next_states):
            parts.append(
                features := network.trunk(inputs := network.encode(th.as_tensor(rows, device=device)), context)
            )
            if inputs.shape[1] <= features.shape[1]:  # many rewards are linear in a small state
                parts.append(inputs)
        return th.cat(parts, 1).double()

    @th.no_grad()
    def __call__(self, states: np.ndarray, choices: np.ndarray, next_states: np.ndarray) -> np.ndarray:
        rewards = (self._features(states, choices, next_states) - self._mean) @ self._weights + self._mean_reward
        return rewards.clamp(*self._range).cpu().numpy()
