"""The tasks that observations may hold, and the anchor tasks whose features span those of all others."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch as th

from sb3_lifelong.agent.actions import Enumerated
from sb3_lifelong.agent.buffer import TransitionBuffer
from sb3_lifelong.agent.errors import Reporter
from sb3_lifelong.agent.states import NO_BOUND, Domain
from sb3_lifelong.features.callables import Checked
from sb3_lifelong.paper.equations import RANK_TOLERANCE

_N_SAMPLES = 256
_MOST_ANCHORS = 64
_MOST_TESTED = 512  # rows, on which a reward_fn is tested for linearity
_MOST_REMEMBERED = 64  # tasks whose span need not be checked again


class TaskMap(Protocol):
    """The features of tasks, as ``features/joint.py`` implements them."""

    is_linear: bool

    @property
    def task_dimension(self) -> int | None: ...

    def rho(self, tasks: th.Tensor) -> th.Tensor: ...

    def signature(self, tasks: th.Tensor) -> th.Tensor: ...

    def joint_map(self, encoder: Any) -> Any: ...


def pair_up(rows: np.ndarray, tasks: th.Tensor) -> tuple[np.ndarray, th.Tensor]:
    """``B * T`` states and tasks, from ``B`` states and tasks ``[B or 1, T, t]``."""
    return rows.repeat(tasks.shape[1], axis=0), tasks.expand(len(rows), -1, -1).flatten(0, 1)


def independent_rows(matrix: th.Tensor, at_most: int | None = None) -> list[int]:
    """A maximal set of linearly independent rows, by QR with pivoting: always the row with the most left over."""
    left_over = matrix.clone()
    smallest = RANK_TOLERANCE * float(matrix.norm(dim=1).max())
    chosen: list[int] = []
    while len(chosen) < min(*matrix.shape, at_most or len(matrix)):
        norms = left_over.norm(dim=1)
        pivot = int((norms >= norms.max() * (1 - 1e-9)).int().argmax())  # the first of equals, whatever the rounding
        if norms[pivot] <= smallest:
            break
        direction = left_over[pivot] / norms[pivot]
        left_over.addr_(left_over @ direction, direction, alpha=-1)
        chosen.append(pivot)
    return chosen


@dataclass(frozen=True)
class TaskRegion:
    """The tasks to expect: the convex hull of ``corners`` if an environment declares them, else a box."""

    low: np.ndarray
    high: np.ndarray
    corners: np.ndarray | None = None

    @property
    def varies(self) -> bool:
        """False for the stream of the one task ``[1]``."""
        return not (self.low.tolist() == self.high.tolist() == [1])

    @property
    def is_bounded(self) -> bool:
        return self.corners is not None or bool((self.high - self.low < NO_BOUND).all())

    def axes(self) -> np.ndarray:
        """The corners; or for a box, its farthest reach along each coordinate."""
        if self.corners is not None:
            return self.corners
        reach = np.where(self.high >= -self.low, self.high, self.low)
        return np.diag(np.where((reach != 0) & (np.abs(reach) < NO_BOUND), reach, 1.0))

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        if self.corners is not None:
            return rng.dirichlet(np.ones(len(self.corners)), n) @ self.corners
        low = np.where(self.low > -NO_BOUND, self.low, np.minimum(self.high, 0) - 1)
        return rng.uniform(low, np.where(self.high < NO_BOUND, self.high, np.maximum(low, 0) + 1), (n, len(low)))

    def around(self, anchors: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        """Mixes of ``anchors``; in a bounded box that has negative weights, half are from all over it."""
        tasks = rng.dirichlet(np.ones(len(anchors)), n) @ anchors
        if self.corners is None and (np.abs(self.low) < NO_BOUND).any() and self.low.min() < 0:
            tasks[::2] = self.sample(len(tasks[::2]), rng)
        return tasks

    def spread(self) -> np.ndarray:
        """Fixed tasks all over the region, its extremes first."""
        axes = self.axes() if self.corners is not None else self.axes().clip(self.low, self.high)
        return np.vstack([axes, self.sample(_N_SAMPLES, np.random.default_rng(0))])


class TaskBasis:
    """Writes a task as ``ρ(w) = Σ_j c_j(w) ρ(w⁽ʲ⁾)``; for a general ``ψ``, the same at each of some probe states."""

    def __init__(self, psi: TaskMap, anchors: th.Tensor) -> None:
        self._psi, self.anchors = psi, anchors
        self._signatures = psi.signature(anchors).transpose(0, 1)
        self._inverse = th.linalg.pinv(self._signatures, rtol=RANK_TOLERANCE)
        flat = self._signatures.transpose(0, 1).flatten(1)
        self._flat_inverse = th.linalg.pinv(flat, rtol=RANK_TOLERANCE)
        self.spans_everything = int(th.linalg.matrix_rank(flat, rtol=RANK_TOLERANCE)) == flat.shape[1]

    def coefficients(self, tasks: th.Tensor) -> th.Tensor:
        """One ``c(w)`` for all states: ``[..., t] -> [..., n]``."""
        return (self._psi.signature(tasks.flatten(0, -2)).flatten(1) @ self._flat_inverse).view(*tasks.shape[:-1], -1)

    def fit(self, tasks: th.Tensor) -> tuple[float, float]:
        """The largest ``Σ|c_j|`` among ``tasks``, and the largest share of one that lies outside the span."""
        signatures = self._psi.signature(tasks).transpose(0, 1)
        coefficients = signatures @ self._inverse
        outside = (coefficients @ self._signatures - signatures).norm(dim=-1).amax(0)
        size = signatures.norm(dim=-1).amax(0).clamp(min=1e-300)
        return float(coefficients.abs().sum(-1).max()), float((outside / size).max())


def derive_anchors(psi: TaskMap, region: TaskRegion, device: th.device) -> th.Tensor:
    if psi.is_linear:
        return th.as_tensor(region.axes(), dtype=th.float64, device=device)
    tasks = th.as_tensor(region.spread(), dtype=th.float64, device=device)
    return tasks[sorted(independent_rows(psi.signature(tasks).flatten(1), _MOST_ANCHORS)) or [0]]


def derive_span_bound(basis: TaskBasis, region: TaskRegion) -> float:
    """``L``: the largest ``Σ|c_j(w)|`` over tasks spread through the region, a box's farthest corner among them."""
    tasks = region.spread()
    if region.corners is None:
        tasks = np.vstack([tasks, region.axes().sum(0).clip(region.low, region.high)])
    return max(1.0, round(basis.fit(basis.anchors.new_tensor(tasks))[0], 9))


class TaskSpace:
    """The tasks to expect, their features ``ρ``, their anchors, and their reward if it is known."""

    def __init__(
        self,
        domain: Domain,
        region: TaskRegion,
        task_map: TaskMap,
        anchors: th.Tensor,
        reward_fn: Callable[..., Any] | None,
    ) -> None:
        self.domain, self.region, self.task_map, self.size = domain, region, task_map, len(region.low)
        self.anchors, self.basis = anchors, TaskBasis(task_map, anchors)
        self.basic_tasks = domain.tensor(np.eye(self.size)) if task_map.is_linear else anchors
        """The tasks whose rewards are the cumulants of successor features."""
        shape = (domain.n_actions,) if isinstance(domain.actions, Enumerated) else ()
        self.reward_fn = None if reward_fn is None else Checked(reward_fn, "reward_fn", shape, domain.device)
        self._checked: set[bytes] = set()

    def task_weights(self, tasks: th.Tensor) -> th.Tensor:
        """Each task as a mix of the basic ones: ``[..., t] -> [..., m]``."""
        return tasks if self.task_map.is_linear else self.basis.coefficients(tasks)

    def known_reward(self, rows: np.ndarray, tasks: th.Tensor, step: int) -> th.Tensor:
        """``[B * T, A]``, for ``B`` states and tasks ``[B or 1, T, t]``."""
        assert self.reward_fn is not None
        rows, tasks = pair_up(rows, tasks)
        return self.reward_fn(len(tasks), self.domain.states(rows), tasks, step).contiguous()

    def rewards_at(self, rows: np.ndarray, tasks: np.ndarray, steps: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """The known rewards ``[B, T]`` of ``B`` transitions, each for its tasks ``[B, T, t]``."""
        rewards = np.empty(tasks.shape[:2])
        for step in np.unique(steps).tolist():
            chosen = np.flatnonzero(steps == step)
            known = self.known_reward(rows[chosen], self.domain.tensor(tasks[chosen]), step).cpu().numpy()
            played = choices[chosen] if isinstance(self.domain.actions, Enumerated) else 0
            rewards[chosen] = known.reshape(len(chosen), tasks.shape[1], -1)[np.arange(len(chosen)), :, played]
        return rewards

    def nonlinearity(self, rows: np.ndarray, tasks: th.Tensor, step: int, typical_reward: float = 0.0) -> float:
        """How far the known reward is from linear in the tasks ``[T, t]``; 0 if it is, but for rounding."""
        actual, basic = (
            self.known_reward(rows, each[None], step).view(len(rows), len(each), -1)
            for each in (tasks, self.basic_tasks)
        )
        error = float((self.task_weights(tasks) @ basic - actual).abs().max())
        return error * (error > 1e-4 * max(float(actual.abs().max()), typical_reward))

    def fits_known_reward(self, buffer: TransitionBuffer) -> bool:
        """Whether ``reward_fn`` is linear in the task, at some of the latest states and at the best and worst paid."""
        by_reward = buffer.columns["rewards"][: len(buffer)].argsort()
        rows = np.concatenate([buffer.latest(_MOST_TESTED), by_reward[:8], by_reward[-8:]])
        steps = buffer.columns["steps"][rows]
        tasks = self.domain.tensor(buffer.columns["tasks"][rows[:: 1 + len(rows) // 8].tolist() + rows[-1:].tolist()])
        tested = [*np.unique(steps)[:: 1 + steps.max() // 8].tolist(), int(steps.max()), int(steps[-1])]
        return not any(self.nonlinearity(buffer.states(rows[steps == step]), tasks, step) for step in set(tested))

    def check_span(self, tasks: np.ndarray, reporter: Reporter, span_bound: float = math.inf) -> None:
        """Report a task outside the anchors' span or one whose coefficients sum to more than ``span_bound``."""
        if (self.basis.spans_everything and span_bound == math.inf) or "span" in reporter:
            return
        new = {task.tobytes(): task for task in tasks if task.tobytes() not in self._checked}
        if not new:
            return
        self._checked = {*new, *self._checked} if len(self._checked) < _MOST_REMEMBERED else set(new)
        size, outside = self.basis.fit(self.domain.tensor(np.array(list(new.values()))))
        if outside > 1e-4:
            reporter.warn(
                "span",
                f"A task lies outside the span of anchor_tasks ({outside:.1%} of its features), and is valued by its "
                "projection on them. Pass anchor_tasks= that span every task.",
            )
        elif size > span_bound * (1 + 1e-4):
            reporter.warn(
                "span_bound",
                f"A task's coefficients on anchor_tasks sum to {size:.3g}, over span_bound={span_bound:g}, so "
                "the bonus is too small to ensure optimism. Pass a larger span_bound=.",
            )
