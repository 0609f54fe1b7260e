"""``ψ(s, a, w)``: either ``φ ⊗ ρ`` or a user's own joint map."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.agent.states import Domain
from sb3_lifelong.features.blocks import DenseFeatures, Features
from sb3_lifelong.features.callables import Checked
from sb3_lifelong.features.encoders import Encoder
from sb3_lifelong.features.task_space import pair_up

_N_PROBES = 32


class TaskFeatures:
    """``ρ``: a user's callable, or the identity."""

    def __init__(self, function: Callable[..., Any] | None, some_tasks: th.Tensor) -> None:
        self.is_linear = function is None
        self._rho = None if function is None else Checked(function, "task_features", ("m",), some_tasks.device)
        self._last: tuple[th.Tensor, th.Tensor] | None = None
        self.task_dimension: int = self.rho(some_tasks).shape[-1]

    def rho(self, tasks: th.Tensor) -> th.Tensor:
        if self._rho is None:
            return tasks
        if self._last is None or self._last[0] is not tasks:  # a backward pass asks for the same tasks at every step
            flat = tasks.flatten(0, -2)
            self._last = tasks, self._rho(len(flat), flat).unflatten(0, tasks.shape[:-1])
        return self._last[1]

    def signature(self, tasks: th.Tensor) -> th.Tensor:
        """``[T, P, k]``: a task is in the span of others if each of its ``P`` vectors is in the span of theirs."""
        return self.rho(tasks)[:, None]

    def joint_map(self, encoder: Encoder) -> "ProductMap":
        return ProductMap(encoder, self)


class ProductMap:
    """``φ ⊗ ρ``. Tasks come as ``[B, T, t]``, or as ``[1, T, t]`` when all states share them."""

    def __init__(self, encoder: Encoder, task_features: TaskFeatures) -> None:
        self._encoder, self.rho, self.task_dimension = encoder, task_features.rho, task_features.task_dimension
        self.block_size = encoder.block_size * self.task_dimension

    @property
    def n_blocks(self) -> int:
        return self._encoder.n_blocks

    @property
    def dimension(self) -> int:
        return self._encoder.dimension * self.task_dimension

    def __call__(self, rows: np.ndarray, phi: Features, tasks: th.Tensor) -> Features:
        """The features of ``B * T`` pairs of state and task."""
        return phi.kron(self.rho(tasks))

    def dot(self, rows: np.ndarray, phi: Features, tasks: th.Tensor, weights: th.Tensor) -> th.Tensor:
        """``ψ · weights``: ``[blocks, k', C] -> [B, A, C, T]``."""
        n_columns = weights.shape[-1]
        per_task = phi.dot(weights.reshape(len(weights), self._encoder.block_size, -1))
        return per_task.unflatten(2, (self.task_dimension, n_columns)).mT @ self.rho(tasks).mT[:, None]


class GeneralMap:
    """A user's own ``ψ``, with the methods of both classes above."""

    n_blocks, is_linear, task_dimension = 1, False, None

    def __init__(self, domain: Domain, joint_features: Callable[..., Any], some_tasks: th.Tensor) -> None:
        self._domain = domain
        self._psi = Checked(joint_features, "joint_features", (domain.n_actions, "d'"), domain.device)
        every_row = domain.codec.every_row(_N_PROBES)
        self._probes = domain.codec.probes(_N_PROBES) if every_row is None else every_row
        self.dimension = self.block_size = self.signature(some_tasks).shape[-1]

    def values(self, rows: np.ndarray, tasks: th.Tensor) -> th.Tensor:
        """``[B, T, A, d']``."""
        paired_rows, paired_tasks = pair_up(rows, tasks)
        values = self._psi(len(paired_rows), self._domain.states(paired_rows), paired_tasks)
        return values.unflatten(0, (len(rows), tasks.shape[1]))

    def __call__(self, rows: np.ndarray, phi: Features, tasks: th.Tensor) -> Features:
        return DenseFeatures(self.values(rows, tasks).flatten(0, 1), self._domain.n_actions)

    def dot(self, rows: np.ndarray, phi: Features, tasks: th.Tensor, weights: th.Tensor) -> th.Tensor:
        return (self.values(rows, tasks) @ weights[0]).permute(0, 2, 3, 1)

    def signature(self, tasks: th.Tensor) -> th.Tensor:
        return self.values(self._probes, tasks[None]).transpose(0, 1).flatten(1, 2)

    def joint_map(self, encoder: Encoder) -> "GeneralMap":
        return self

    def rho(self, tasks: th.Tensor) -> th.Tensor:
        return tasks
