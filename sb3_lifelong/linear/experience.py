"""All that a linear model keeps of its past transitions."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.agent.states import Domain, RowIndex
from sb3_lifelong.agent.transitions import Transitions
from sb3_lifelong.features.blocks import Features
from sb3_lifelong.features.encoders import OneHotEncoder
from sb3_lifelong.linear.gram import Gram
from sb3_lifelong.linear.next_states import NextStateSums, merge_pairs
from sb3_lifelong.linear.outcomes import Edges, Outcomes
from sb3_lifelong.linear.regression import RewardSums, TaskReward
from sb3_lifelong.linear.setup import LinearSetup
from sb3_lifelong.values.rewards import RewardModel


class MaskIndex:
    """Each state has the last mask that was seen there. Where none was, every action is valid."""

    def __init__(self, domain: Domain) -> None:
        self._index = RowIndex(domain.codec.size, domain.codec.dtype)
        self._masks = np.ones((1, domain.n_actions), dtype=bool)  # the last row is for the other states

    def update(self, rows: np.ndarray, masks: np.ndarray) -> None:
        if (is_known := masks.any(1)).any():
            ids = self._index.add(rows[is_known])
            if len(self._index) >= len(self._masks):
                self._masks = np.vstack([self._masks, np.ones((len(self._index), masks.shape[1]), dtype=bool)])
            self._masks[ids] = masks[is_known]

    def of(self, rows: np.ndarray) -> np.ndarray | None:
        """``[B, A]``; None if no mask was ever seen."""
        return self._masks[self._index.find(rows)] if len(self._index) else None

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self._index.rows(), "masks": self._masks[: len(self._index)]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.update(state["rows"].cpu().numpy(), state["masks"].cpu().numpy())


_KEPT_AFTER_MERGING = 0.8  # share of the budget; the rest is room for new states before the next merge


@dataclass(frozen=True)
class Encoded:
    """Transitions with the features of the actions taken, each as the slots ``[B]`` and ``x`` ``[B, k]``."""

    transitions: Transitions
    phi: tuple[th.Tensor, th.Tensor]
    psi: tuple[th.Tensor, th.Tensor] | None


class Experience:
    def __init__(self, setup: LinearSetup, rewards: RewardModel) -> None:
        self.setup, self._rewards, self._domain = setup, rewards, setup.domain
        self._encoder, self._psi = encoder, psi = setup.encoder, setup.psi
        codec, device = self._domain.codec, self._domain.device
        self.phi_gram = Gram(setup.n_groups, encoder.n_blocks, encoder.block_size, setup.ridge, device)
        self.psi_gram = None
        if setup.values_on_psi or rewards.needs_psi:
            setup.require_gram(psi.n_blocks, psi.block_size)
            self.psi_gram = Gram(setup.n_groups, psi.n_blocks, psi.block_size, setup.psi_ridge, device)
        self.value_gram = self.psi_gram if self.psi_gram and setup.values_on_psi else self.phi_gram
        point = (codec.size + setup.task_space.size, np.float64) if setup.values_on_psi else (codec.size, codec.dtype)
        self.next_states = NextStateSums(RowIndex(*point), self.value_gram.block_size, device)
        reward_gram = self.psi_gram if self.psi_gram and rewards.needs_psi else self.phi_gram
        self.reward_sums = RewardSums(reward_gram, rewards.size, device) if rewards.size else None
        self.paid: dict[int, TaskReward] = {}
        """Once there are several named tasks, the reward of each that an environment pays."""
        self.outcomes = Outcomes(codec) if setup.is_one_hot and not setup.task_space.region.varies else None
        """For a table that can have named tasks."""
        self.masks = MaskIndex(self._domain)
        self.n_samples = np.zeros(setup.n_groups, np.int64)
        self._points_cache: tuple[int, np.ndarray, Features, th.Tensor | None] | None = None

    def emptied(self) -> "Experience":
        return Experience(self.setup, self._rewards)

    def encode(self, transitions: Transitions) -> Encoded:
        """The part of learning that calls the user's code, and so may fail. It changes no statistic."""
        actions = self._domain.indices(transitions.actions)
        phi = self._encoder.meet(transitions.states)
        self.setup.require_gram(self._encoder.n_blocks, self._encoder.block_size)  # a table grows
        self._encoder.check(transitions.next_states[~transitions.terminated])
        psi = None
        if self.psi_gram is not None:
            features: Features = self._psi(transitions.states, phi, self._domain.tensor(transitions.tasks).unsqueeze(1))
            psi = self._slots(*features.taken(actions), transitions.steps)
        return Encoded(transitions, self._slots(*phi.taken(actions), transitions.steps), psi)

    def _slots(self, blocks: th.Tensor, x: th.Tensor, steps: np.ndarray) -> tuple[th.Tensor, th.Tensor]:
        n_groups = self.setup.n_groups
        return blocks if n_groups == 1 else blocks * n_groups + self._domain.indices(steps), x

    def add(self, encoded: Encoded) -> None:
        setup, transitions = self.setup, encoded.transitions
        psi = encoded.psi or encoded.phi
        self.phi_gram.add(*encoded.phi, self._encoder.n_blocks)
        if self.psi_gram is not None:
            self.psi_gram.add(*psi, self._psi.n_blocks)
        if self.paid:
            for payer in self.paid.keys() & set(transitions.payers.tolist()):
                own = np.flatnonzero(transitions.payers == payer)
                slots, x = (each[self._domain.indices(own)] for each in encoded.phi)
                self.paid[payer].add(slots, x, transitions.rewards[own])
        elif self.reward_sums is not None and self._rewards.needs_psi:
            self.reward_sums.add(*psi, self._domain.tensor(transitions.rewards[:, None]))
        elif self.reward_sums is not None:
            self.reward_sums.add(*encoded.phi, self._domain.tensor(transitions.vector_rewards))
        (slots, x), points = encoded.phi, transitions.next_states
        if setup.values_on_psi:
            (slots, x), points = psi, np.hstack([points, transitions.tasks])
        self.next_states.add(slots.cpu().numpy(), points, x, ~transitions.terminated)
        if self.outcomes is not None:
            self.outcomes.add(encoded.phi[0].cpu().numpy(), transitions)
        self.masks.update(transitions.states, transitions.masks)
        self.masks.update(transitions.next_states, transitions.next_masks)
        self.n_samples += np.bincount(transitions.steps % setup.n_groups, minlength=setup.n_groups)

    @th.inference_mode()
    def add_task(self, index: int, learns_reward: bool) -> None:
        """The first task's reward is set apart when a second comes. Until then it has the Gram matrix of all steps."""
        if not self.paid:
            assert self.reward_sums is not None
            first = {"gram": self.phi_gram.state_dict(), "sums": self.reward_sums.state_dict()}
            self.paid[0] = TaskReward(self.setup)
            self.paid[0].load_state_dict({**copy.deepcopy(first), "n_samples": self.n_samples.sum()})
        if learns_reward:
            self.paid[index] = TaskReward(self.setup)

    @th.inference_mode()
    def reassign(self, transitions: Transitions, task: int) -> None:
        slots, x = self.encode(transitions).phi
        self.paid[int(transitions.payers[0])].add(slots, x, transitions.rewards, np.full(len(x), -1))
        self.paid[task].add(slots, x, transitions.rewards)
        if self.outcomes is not None:
            self.outcomes.add(slots.cpu().numpy(), transitions, -1)
            self.outcomes.add(slots.cpu().numpy(), transitions.paid_by(task))

    def with_edges(self, edges: Edges, is_shared: bool) -> "Experience":
        """A table as one task sees it, for one planning call.

        :param is_shared: False keeps to the task's own steps, as a regression on ``ψ`` does
        """
        view, setup, tensor = copy.copy(self), self.setup, self._domain.tensor
        counts = edges.counts if is_shared else edges.own_counts
        points = np.pad(edges.next_rows, ((0, 0), (0, int(setup.values_on_psi))), constant_values=1)
        view.next_states, view._points_cache = self.next_states.emptied(), None
        going_on = counts * (1 - edges.terminations)
        view.next_states.add(edges.slots, points, tensor(np.ones((len(counts), 1))), going_on > 0, tensor(going_on))
        if not is_shared:
            own = Gram(setup.n_groups, self._encoder.n_blocks, 1, setup.ridge, self._domain.device)
            own.add(
                self._domain.indices(edges.slots),
                tensor(np.ones((len(counts), 1))),
                self._encoder.n_blocks,
                tensor(counts),
            )
            view.psi_gram = view.value_gram = own
        return view

    def visits(self) -> np.ndarray:
        """Of each slot of a table."""
        return (self.phi_gram.matrix() - self.setup.ridge).transpose(0, 1).flatten().cpu().numpy().round()

    def leads_to(self, state: np.ndarray) -> bool:
        """Whether some transition reached this state without terminating there."""
        points = self.next_states.points
        if self.setup.values_on_psi:
            return bool((points.rows()[:, : len(state)] == state).all(1).any())
        return points.find(state[None])[0] >= 0

    def watched_grams(self) -> list[tuple[Gram, int]]:
        """The Gram matrices whose growth triggers planning, each with its dimension."""
        grams = [] if self.setup.values_on_psi else [(self.phi_gram, self._encoder.dimension)]
        return grams if self.psi_gram is None else [*grams, (self.psi_gram, self._psi.dimension)]

    def next_points(self) -> tuple[np.ndarray, Features, th.Tensor | None]:
        """The distinct next states, their ``φ``, and their tasks ``[N, 1, t]`` if values are regressed on ``ψ``."""
        revision = self.next_states.revision + self._encoder.n_blocks
        if self._points_cache is None or self._points_cache[0] != revision:
            codec, points = self._domain.codec, self.next_states.points.rows()
            rows = points[:, : codec.size].astype(codec.dtype)
            tasks = self._domain.tensor(points[:, None, codec.size :]) if self.setup.values_on_psi else None
            self._points_cache = revision, rows, self._encoder(rows), tasks
        return self._points_cache[1:]

    def keep_to_budget(self) -> None:
        sums, budget = self.next_states, self.setup.state_budget
        if isinstance(self._encoder, OneHotEncoder) and len(self._encoder.index) > _KEPT_AFTER_MERGING * budget:
            # Only the tasks of one state can be merged, for a table's states have nothing in common.
            if len(self._encoder.index) > budget:
                self.setup.reporter.warn(
                    "state_budget",
                    f"This table has met over state_budget={budget:,.0f} states. They cannot be merged, so it keeps "
                    "them all. Raise state_budget=, or pass features=Learned(), which forgets the oldest.",
                )
            budget = 2 * len(self._encoder.index)
        has_tasks = self.setup.values_on_psi and self.setup.task_space.region.varies
        if len(sums.points) <= budget or (self.setup.is_one_hot and not has_tasks):
            return
        average = self._domain.codec.is_float and self._encoder.is_smooth
        while (n_merges := len(sums.points) - max(1, int(_KEPT_AFTER_MERGING * budget))) > 0:
            rows, phi, tasks = self.next_points()
            embedding = (phi if tasks is None else self._psi(rows, phi, tasks)).embedding()
            if (masks := self.masks.of(rows)) is not None:  # states whose valid actions differ are put far apart
                embedding = th.cat([embedding, self._domain.tensor(masks) * 10 * embedding.norm(dim=1).max()], 1)
            points, assignment = merge_pairs(sums.points.rows(), sums.visits(), embedding, n_merges, average)
            sums.regroup(points, assignment)
            if masks is not None and average:
                self.masks = MaskIndex(self._domain)
                self.masks.update(points[assignment, : rows.shape[1]].astype(rows.dtype), masks)

    def _parts(self) -> dict[str, Any]:
        parts = {
            "phi": self.phi_gram,
            "psi": self.psi_gram,
            "rewards": self.reward_sums,
            "successors": self.next_states,
            "outcomes": self.outcomes,
            "masks": self.masks,
            **{f"paid_{task}": reward for task, reward in self.paid.items()},
        }
        return {name: part for name, part in parts.items() if part is not None}

    def state_dict(self) -> dict[str, Any]:
        return {"n_samples": self.n_samples, **{name: part.state_dict() for name, part in self._parts().items()}}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if len(state["n_samples"]) != self.setup.n_groups:
            raise ValueError("they were learned with another horizon or another value of stationary")
        self.n_samples = state["n_samples"].cpu().numpy()
        for name, part in self._parts().items():
            part.load_state_dict(state[name])
