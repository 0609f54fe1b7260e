"""Exact values by dynamic programming. These measure regret; no learner reads them."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class TabularModel:
    """A finite-horizon MDP with vector rewards.

    :param transitions: ``[G, S, A, S]``, where ``G`` is the horizon, or 1 if every step is alike
    :param rewards: ``[G, S, A, m]``
    """

    transitions: np.ndarray
    rewards: np.ndarray
    horizon: int

    def optimal_q(self, task: np.ndarray) -> np.ndarray:
        """``Q*_h = r_h + P_h max_a Q*_{h+1}``, as ``[H, S, A]``."""
        q = np.zeros((self.horizon + 1, *self.rewards.shape[1:3]))
        for step in reversed(range(self.horizon)):
            q[step] = self._backup(step, task, q[step + 1].max(1))
        return q[:-1]

    def policy_values(self, policy: np.ndarray, task: np.ndarray) -> np.ndarray:
        """The first step's values ``[S]`` of actions ``[H, S]`` or of action probabilities ``[H, S, A]``."""
        n_states, n_actions = self.rewards.shape[1:3]
        if policy.shape not in [(self.horizon, n_states), (self.horizon, n_states, n_actions)]:
            raise ValueError(
                f"A policy is actions of shape {(self.horizon, n_states)} or probabilities of shape "
                f"{(self.horizon, n_states, n_actions)}; got shape {policy.shape}."
            )
        probabilities = np.eye(n_actions)[policy] if policy.ndim == 2 else policy
        values = np.zeros(n_states)
        for step in reversed(range(self.horizon)):
            values = (probabilities[step] * self._backup(step, task, values)).sum(1)
        return values

    def policy_q(self, actions: np.ndarray, task: np.ndarray) -> np.ndarray:
        """``Q^π`` as ``[H, S, A]``, for the policy of ``actions`` ``[H, S]``."""
        q, values = np.zeros((self.horizon, *self.rewards.shape[1:3])), np.zeros(self.rewards.shape[1])
        for step in reversed(range(self.horizon)):
            q[step] = self._backup(step, task, values)
            values = q[step, np.arange(len(values)), actions[step]]
        return q

    def _backup(self, step: int, task: np.ndarray, values: np.ndarray) -> np.ndarray:
        group = step % len(self.rewards)
        return self.rewards[group] @ task + self.transitions[group] @ values


def table_optimum(table: Any, horizon: int) -> np.ndarray:
    """The optimal values ``[S]`` of a toy-text table, ``table[s][a] = [(probability, next, reward, terminated)]``."""
    n_states, n_actions = len(table), len(table[0])
    rows = [(s * n_actions + a, *outcome) for s in range(n_states) for a in range(n_actions) for outcome in table[s][a]]
    pair, probability, successor, reward, terminated = np.array(rows, dtype=np.float64).T
    values = np.zeros(n_states)
    for _ in range(horizon):
        returns = probability * (reward + (1 - terminated) * values[successor.astype(int)])
        values = np.bincount(pair.astype(int), returns, n_states * n_actions).reshape(n_states, n_actions).max(1)
    return values
