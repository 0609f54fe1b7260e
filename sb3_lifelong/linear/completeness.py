"""Measuring how far UCBlvd's completeness assumption is from holding, and the finer grids of anchors that mend it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch as th

from sb3_lifelong.features.interpolation import TaskWeights
from sb3_lifelong.features.joint import GeneralMap, ProductMap, TaskFeatures
from sb3_lifelong.linear.fit import Fit
from sb3_lifelong.linear.setup import LinearSetup
from sb3_lifelong.paper.equations import RANK_TOLERANCE

_GAP_THAT_MATTERS = 0.02  # of the largest value


class Gap(NamedTuple):
    """:param size: how far the distilled value of a task is from a direct plan's, at most
    :param scale: the largest of the direct values
    """

    size: float
    scale: float

    def matters(self, fit: Fit) -> bool:
        return self.size > _GAP_THAT_MATTERS * max(self.scale, fit.estimates.bounds.typical)


@dataclass(frozen=True)
class Anchors:
    """Anchor tasks, and the ``ψ`` that goes with them: the problem's own, or a grid between those."""

    tasks: th.Tensor
    psi: ProductMap | GeneralMap
    grid: TaskWeights | None = None

    @cached_property
    def independent_rho(self) -> th.Tensor | None:
        """The tasks' features ``[n, m]``, if ``ψ = φ ⊗ ρ`` and they are independent."""
        if not isinstance(self.psi, ProductMap):
            return None
        rho = self.psi.rho(self.tasks)
        return rho if th.linalg.matrix_rank(rho, rtol=RANK_TOLERANCE) == len(rho) else None


class AnchorGrids:
    """The sets of anchors that a plan may have. The experience does not depend on which, so any call may change it."""

    def __init__(self, setup: LinearSetup) -> None:
        self._setup, task_space = setup, setup.task_space
        self.coarsest = corners = Anchors(task_space.anchors, setup.psi)
        self._by_size = {setup.psi.block_size: corners}
        is_simplex = (
            task_space.task_map.is_linear
            and task_space.basis.spans_everything
            and len(corners.tasks) == task_space.size
        )
        can_refine = is_simplex and task_space.size > 1
        self._budget = setup.rule.anchor_budget(setup.settings.anchor_budget) * can_refine
        self.can_refine = self._n_nodes(2) <= self._budget
        self.to_vertices = th.linalg.pinv(corners.tasks).cpu().numpy()

    def _n_nodes(self, resolution: int) -> int:
        return math.comb(resolution + len(self.coarsest.tasks) - 1, resolution)

    def of(self, weights: th.Tensor) -> Anchors:
        """Those that ``ξ`` ``[..., blocks, k', M]`` was distilled on."""
        if (size := weights.shape[-2]) not in self._by_size:
            n_nodes = size // self._setup.encoder.block_size
            self._grid(next(resolution for resolution in range(2, n_nodes + 1) if self._n_nodes(resolution) == n_nodes))
        return self._by_size[size]

    def finer(self, anchors: Anchors) -> Anchors | None:
        """Twice the resolution, or as much as the budget and the memory allow; None if that is no more."""
        setup, resolution = self._setup, 1 if anchors.grid is None else anchors.grid.resolution
        per_node = 48 * setup.horizon * setup.encoder.n_blocks * setup.encoder.block_size
        most = min(self._budget, setup.settings.memory_limit / per_node)
        fitting = [finer for finer in range(resolution + 1, 2 * resolution + 1) if self._n_nodes(finer) <= most]
        return self._grid(fitting[-1]) if fitting else None

    def _grid(self, resolution: int) -> Anchors:
        grid = TaskWeights(self.coarsest.tasks, resolution)
        psi = ProductMap(self._setup.encoder, TaskFeatures(grid.on_nodes, self.coarsest.tasks))
        self._setup.joint_maps.setdefault(psi.block_size, psi)
        return self._by_size.setdefault(psi.block_size, Anchors(grid.corners[:-1], psi, grid))
