"""All that an agent keeps of its past transitions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.experience.gram import Gram, make_gram
from sb3_lifelong.experience.merging import merge_pairs
from sb3_lifelong.experience.rewards import RewardSums
from sb3_lifelong.experience.successors import Successors
from sb3_lifelong.experience.transitions import Transitions
from sb3_lifelong.features.blocks import Features
from sb3_lifelong.features.encoders import Encoder
from sb3_lifelong.features.joint import JointMap
from sb3_lifelong.features.states import RowIndex

_KEPT_AFTER_MERGING = 0.8  # share of the budget; the rest is room for new states before the next merge


@dataclass(frozen=True)
class Layout:
    """Which regressions an algorithm runs.

    :param n_groups: 1 if steps are pooled, else the horizon
    :param values_on_psi: whether next values are regressed on ``ψ``, and so belong to a state *and* a task
    :param reward_size: entries of the learned reward; 0 if the reward is known
    :param rewards_on_psi: whether the reward is a scalar regressed on ``ψ``, or else a vector regressed on ``φ``
    :param state_budget: the most next states to keep
    """

    n_groups: int
    ridge: float
    psi_ridge: float
    task_size: int
    values_on_psi: bool
    reward_size: int
    rewards_on_psi: bool
    state_budget: float

    @property
    def uses_psi(self) -> bool:
        return self.values_on_psi or self.rewards_on_psi


@dataclass(frozen=True)
class Encoded:
    """Transitions with the features of the actions taken, each as the slots ``[B]`` and ``x`` ``[B, k]``."""

    transitions: Transitions
    phi: tuple[th.Tensor, th.Tensor]
    psi: tuple[th.Tensor, th.Tensor] | None


class Experience:
    def __init__(self, layout: Layout, encoder: Encoder, psi: JointMap) -> None:
        self.layout, self._encoder, self._psi, self._domain = layout, encoder, psi, encoder.domain
        codec, device = self._domain.codec, self._domain.device
        self.phi_gram = make_gram(layout.n_groups, encoder.n_blocks, encoder.block_size, layout.ridge, device)
        self.psi_gram = None
        if layout.uses_psi:
            self.psi_gram = make_gram(layout.n_groups, psi.n_blocks, psi.block_size, layout.psi_ridge, device)
        if layout.values_on_psi:
            self.successors = Successors(RowIndex(codec.size + layout.task_size, np.float64), psi.block_size, device)
        else:
            self.successors = Successors(RowIndex(codec.size, codec.dtype), encoder.block_size, device)
        self.rewards = None
        if layout.rewards_on_psi and self.psi_gram is not None:
            self.rewards = RewardSums(self.psi_gram, psi.block_size, 1, device)
        elif layout.reward_size:
            self.rewards = RewardSums(self.phi_gram, encoder.block_size, layout.reward_size, device)
        self.n_samples = np.zeros(layout.n_groups, np.int64)
        self._points_cache: tuple[int, np.ndarray, Features, th.Tensor | None] | None = None

    def encode(self, transitions: Transitions) -> Encoded:
        """The part of learning that calls the user's code, and so may fail. It changes no statistic."""
        actions = self._domain.indices(transitions.actions)
        phi = self._encoder.meet(transitions.states)
        self._encoder.check(transitions.next_states[~transitions.terminated])
        psi = None
        if self.layout.uses_psi:
            features = self._psi(transitions.states, phi, self._domain.tensor(transitions.tasks).unsqueeze(1))
            psi = self._slots(*features.taken(actions), transitions.steps)
        return Encoded(transitions, self._slots(*phi.taken(actions), transitions.steps), psi)

    def _slots(self, blocks: th.Tensor, x: th.Tensor, steps: np.ndarray) -> tuple[th.Tensor, th.Tensor]:
        n_groups = self.layout.n_groups
        return blocks if n_groups == 1 else blocks * n_groups + self._domain.indices(steps), x

    def add(self, encoded: Encoded) -> None:
        layout, transitions = self.layout, encoded.transitions
        psi = encoded.psi or encoded.phi
        self.phi_gram.add(*encoded.phi, self._encoder.n_blocks)
        if self.psi_gram is not None:
            self.psi_gram.add(*psi, self._psi.n_blocks)
        if self.rewards is not None and layout.rewards_on_psi:
            self.rewards.add(*psi, self._domain.tensor(transitions.rewards[:, None]))
        elif self.rewards is not None:
            self.rewards.add(*encoded.phi, self._domain.tensor(transitions.vector_rewards))
        (slots, x), points = encoded.phi, transitions.next_states
        if layout.values_on_psi:
            (slots, x), points = psi, np.hstack([points, transitions.tasks])
        self.successors.add(slots.cpu().numpy(), points, x, ~transitions.terminated)
        self.n_samples += np.bincount(transitions.steps % layout.n_groups, minlength=layout.n_groups)

    def leads_to(self, state: np.ndarray) -> bool:
        """Whether some transition reached this state without ending there."""
        points = self.successors.points
        if self.layout.values_on_psi:
            return bool((points.rows()[:, : len(state)] == state).all(1).any())
        return points.find(state[None])[0] >= 0

    def watched_grams(self) -> list[tuple[Gram, int]]:
        """The Gram matrices whose growth triggers planning, each with its dimension."""
        grams = [] if self.layout.values_on_psi else [(self.phi_gram, self._encoder.dimension)]
        return grams if self.psi_gram is None else [*grams, (self.psi_gram, self._psi.dimension)]

    def log_dets(self) -> list[float]:
        return [value for gram, _ in self.watched_grams() for value in gram.log_det()]

    def next_points(self) -> tuple[np.ndarray, Features, th.Tensor | None]:
        """The distinct next states, their ``φ``, and their tasks ``[N, 1, t]`` if values are regressed on ``ψ``."""
        revision = self.successors.revision + self._encoder.n_blocks
        if self._points_cache is None or self._points_cache[0] != revision:
            codec, points = self._domain.codec, self.successors.points.rows()
            rows = points[:, : codec.size].astype(codec.dtype)
            tasks = self._domain.tensor(points[:, None, codec.size :]) if self.layout.values_on_psi else None
            self._points_cache = revision, rows, self._encoder(rows), tasks
        return self._points_cache[1:]

    def over_budget(self) -> bool:
        return len(self.successors.points) > self.layout.state_budget

    def merge_once(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The next round of merges towards the budget, for :meth:`Successors.regroup`; None once there is room."""
        n_merges = len(self.successors.points) - max(1, int(_KEPT_AFTER_MERGING * self.layout.state_budget))
        if n_merges <= 0:
            return None
        rows, phi, tasks = self.next_points()
        embedding = (phi if tasks is None else self._psi(rows, phi, tasks)).embedding()
        average = self._domain.codec.is_float and self._encoder.is_smooth
        return merge_pairs(self.successors.points.rows(), self.successors.visits(), embedding, n_merges, average)

    def _parts(self) -> dict[str, Any]:
        parts = {"phi": self.phi_gram, "psi": self.psi_gram, "rewards": self.rewards, "successors": self.successors}
        return {name: part for name, part in parts.items() if part is not None}

    def state_dict(self) -> dict[str, Any]:
        return {"n_samples": self.n_samples, **{name: part.state_dict() for name, part in self._parts().items()}}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if len(state["n_samples"]) != self.layout.n_groups:
            raise ValueError("they were learned with another horizon or another value of stationary")
        self.n_samples = state["n_samples"].cpu().numpy()
        for name, part in self._parts().items():
            part.load_state_dict(state[name])
