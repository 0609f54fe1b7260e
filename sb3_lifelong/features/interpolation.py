"""Piecewise-linear interpolation over a grid of tasks."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, TypeVar

import numpy as np
import torch as th

Array = TypeVar("Array", np.ndarray, th.Tensor)


@dataclass(frozen=True)
class GridInterpolation:
    """``task_features`` that write a task as a mix of the nearest nodes of a regular grid on the simplex.

    ``UCBlvd`` then plans every node and interpolates between them: more nodes cost more planning, and leave a smaller
    completeness gap. There are ``comb(resolution + n_objectives - 1, resolution)`` nodes.

    :param n_objectives: the length of a task
    :param resolution: grid steps along each edge of the simplex; 1 gives the vertices alone
    """

    n_objectives: int
    resolution: int

    def __post_init__(self) -> None:
        if self.n_objectives < 2 or self.resolution < 1:
            raise ValueError(f"GridInterpolation needs n_objectives >= 2 and resolution >= 1; got {self}.")
        if (self.resolution + 1) ** (self.n_objectives - 1) >= 2**63:
            raise ValueError(f"{self} has too many nodes: lower the resolution, or use UCBlvdGPI.")

    @cached_property
    def _nodes(self) -> np.ndarray:
        """Each node as the ascending partial sums of its weights, in grid steps; in lexicographic order."""
        return _partial_sums(self.n_objectives, self.resolution)

    @property
    def anchor_tasks(self) -> np.ndarray:
        """The nodes ``[n, n_objectives]``, in the order of the features."""
        return np.diff(self._nodes, prepend=0, append=self.resolution) / self.resolution

    def __call__(self, tasks: th.Tensor) -> th.Tensor:
        """Barycentric weights ``[B, n]`` in Freudenthal's triangulation, scaled by each task's sum."""
        if tasks.shape[1] != self.n_objectives or (tasks < -1e-9).any():
            raise ValueError(
                f"{self} takes tasks of {self.n_objectives} non-negative weights; got {tasks[0].tolist()}."
            )
        return hat_weights(tasks, tasks.new_tensor(self._nodes), self.resolution)


class TaskWeights(th.nn.Module):
    """Writes a task as an affine mix of ``corners``: a grid's nodes between some vertices, then the zero task.

    :param vertices: ``[t, t]``, independent
    """

    corners: th.Tensor
    inverse: th.Tensor
    nodes: th.Tensor
    vertex_nodes: th.Tensor

    def __init__(self, vertices: th.Tensor, resolution: int = 1) -> None:
        super().__init__()
        self.resolution, n_vertices = resolution, len(vertices)
        nodes = _partial_sums(n_vertices, resolution)
        mixes = np.eye(n_vertices) if resolution == 1 else np.diff(nodes, prepend=0, append=resolution) / resolution
        self.register_buffer("corners", th.constant_pad_nd(vertices.new_tensor(mixes) @ vertices, (0, 0, 0, 1)))
        self.register_buffer("inverse", th.linalg.inv(vertices))
        self.register_buffer("nodes", vertices.new_tensor(nodes))
        self.register_buffer("vertex_nodes", vertices.new_tensor(mixes.T == 1))
        self._as_arrays: Any = [each.cpu().numpy() for each in (self.inverse, self.nodes, self.vertex_nodes)]

    def on_nodes(self, tasks: Array) -> Array:
        """``ρ``: ``[B, t] -> [B, n]``. Whatever lies outside the simplex's cone is left to the vertices.

        Acting passes NumPy arrays, which on so few numbers are several times quicker than tensors.
        """
        is_array = isinstance(tasks, np.ndarray)
        inverse, nodes, vertex_nodes = self._as_arrays if is_array else (self.inverse, self.nodes, self.vertex_nodes)
        mixes = tasks @ inverse
        if self.resolution == 1:
            return mixes
        return hat_weights(mixes, nodes, self.resolution) + mixes.clip(max=0) @ vertex_nodes

    def forward(self, tasks: Array) -> Array:
        weights = self.on_nodes(tasks)
        join: Any = np.concatenate if isinstance(tasks, np.ndarray) else th.cat
        return join([weights, 1 - weights.sum(1)[:, None]], 1)


def _partial_sums(n_objectives: int, resolution: int) -> np.ndarray:
    return np.array(list(combinations_with_replacement(range(resolution + 1), n_objectives - 1)))


def hat_weights(tasks: Array, nodes: Array, resolution: int) -> Array:
    """``[..., m]`` and partial sums ``[n, m - 1]`` give ``[..., n]``: each node's weight falls linearly to 0 at its
    neighbours."""
    library: Any = np if isinstance(tasks, np.ndarray) else th
    sums = tasks.clip(min=0).cumsum(-1)[..., None, :]
    offsets = sums[..., :-1] / sums[..., -1:].clip(min=1e-30) * resolution - nodes
    distances = library.amax(offsets, -1).clip(min=0) - library.amin(offsets, -1).clip(max=0)
    return (1 - distances).clip(min=0) * sums[..., -1]
