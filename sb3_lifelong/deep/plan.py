"""Asking a network for actions and values."""

import copy
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.agent.plan import Plan
from sb3_lifelong.agent.transitions import ObservationBatch
from sb3_lifelong.deep.heads import ChoiceHead
from sb3_lifelong.deep.network import SuccessorNetwork
from sb3_lifelong.deep.targets import narrowed
from sb3_lifelong.features.task_space import TaskSpace


class DeepPlan(Plan):
    """:param n_samples: the task's own transitions when the network was fitted
    :param is_masked: whether some actions were ruled out in them
    :param can_act: False for a network that was never fitted
    """

    def __init__(
        self,
        task_space: TaskSpace,
        network: SuccessorNetwork,
        n_samples: int,
        is_masked: bool,
        can_act: bool,
        library_size: int,
    ) -> None:
        self._task_space, self.network, self.n_samples, self.can_act = task_space, network, n_samples, can_act
        self._is_masked, self._library_size = is_masked, library_size
        self._device, self._last_tasks, self._described = task_space.domain.device, b"", (th.empty(0),) * 4

    def snapshot(self) -> "DeepPlan":
        snapshot = copy.copy(self)
        snapshot.network = copy.deepcopy(self.network)
        return snapshot

    def _describe(self, tasks: np.ndarray, bonus_shares: np.ndarray) -> tuple[th.Tensor, ...]:
        """The tasks as inputs, as weights on the components and on the outputs, and their spreads. They seldom change
        between steps."""
        if (key := tasks.tobytes() + bonus_shares.tobytes()) != self._last_tasks:
            given, network = self._task_space.domain.tensor(tasks), self.network
            weights = self._task_space.task_weights(given)
            shares = th.as_tensor(bonus_shares, device=self._device).float()
            utility, spread = network.utility(weights)
            utility *= 1 - shares[:, None]
            utility[:, -1] = shares / network.scale[-1, 0]
            self._last_tasks = key
            self._described = network.task_inputs(given, weights), utility, network.mix(utility), spread
        return self._described

    def _choose(self, batch: ObservationBatch, bonus_shares: np.ndarray) -> tuple[th.Tensor, th.Tensor]:
        """The features, and the best choices."""
        network, (context, _, mix, _) = self.network, self._describe(batch.tasks, bonus_shares)
        if network.horizon:
            context = network.context(context, self._task_space.domain.indices(batch.steps))
        features = network.trunk.forward(network.encode(th.as_tensor(batch.rows, device=self._device)), context)
        valid = None if batch.masks is None else th.as_tensor(batch.masks, device=self._device)
        return features, network.best(features, network.outputs(features), mix, valid)

    def act(self, batch: ObservationBatch, bonus_shares: np.ndarray) -> np.ndarray:
        """The best choices. A share of 0 is for the task's mean return, and one of 1 for the bonus alone."""
        with th.inference_mode():
            return self._choose(batch, bonus_shares)[1].cpu().numpy()

    def choose(self, batch: ObservationBatch) -> np.ndarray:
        return self.act(batch, np.zeros(len(batch.rows)))

    def export(self) -> th.nn.Module:
        return copy.deepcopy(self.network)

    def _evaluate(self, batch: ObservationBatch, bonus_share: float) -> tuple[th.Tensor, ...]:
        """The features, the terms, the utility and the best choices."""
        features, best = self._choose(batch, np.full(len(batch.rows), bonus_share))
        return features, self.network.terms(self.network.outputs(features)), self._described[1], best

    def _narrowed(self, taken: th.Tensor, best: th.Tensor, batch: ObservationBatch) -> np.ndarray:
        """In the rewards' units. Without its mask, a state's best action is not known, and the gaps stay widened."""
        alpha = 0.0 if self._is_masked and batch.masks is None else self.network.readout.gap_increase
        return (narrowed(taken.double(), best.double(), alpha) * self._described[3]).cpu().numpy()

    @th.inference_mode()
    def value(self, batch: ObservationBatch, choices: np.ndarray) -> np.ndarray:
        """``[B]``: the mean return of playing each choice, and then the best ones."""
        _, terms, utility, best = self._evaluate(batch, 0.0)
        terms, basis = (terms * utility[:, :, None]).sum(1, keepdim=True), self.network.basis
        taken = (terms * basis(th.as_tensor(choices, device=self._device))).sum(2)
        return (self._narrowed(taken, (terms * basis(best)).sum(2), batch) + self.network.value_offset(batch.steps))[
            :, 0
        ]

    @th.inference_mode()
    def bonus_values(self, batch: ObservationBatch) -> np.ndarray:
        """``[B, A]``: how much less bonus each action leads to than the best, on the scale of the task's values."""
        _, terms, utility, _ = self._evaluate(batch, 1.0)
        assert isinstance(self.network.head, ChoiceHead)
        q = self.network.head.scores((terms * utility[:, :, None]).sum(1)[:, 1:], None)
        return self._narrowed(q - q.amax(1, keepdim=True), q.new_zeros(1), batch)

    @th.inference_mode()
    def q_values(self, batch: ObservationBatch, bonus_share: float) -> np.ndarray:
        """``[B, A]``, for actions that can be listed."""
        network, (features, terms, utility, best) = self.network, self._evaluate(batch, bonus_share)
        assert isinstance(network.head, ChoiceHead)
        terms = (terms * utility[:, :, None]).sum(1)
        behaviour = network.behaviour(features) if network.imitates else None
        q = terms[:, :1].double() + network.head.scores(terms[:, 1:], behaviour)
        return self._narrowed(q, q.gather(1, best[:, None]), batch) / (1 - bonus_share) + network.value_offset(
            batch.steps
        )

    @th.inference_mode()
    def value_vectors(self, batch: ObservationBatch) -> np.ndarray:
        vectors, n_basic = [], len(self._task_space.basic_tasks)
        for task in self._spread_tasks():
            _, terms, _, best = self._evaluate(batch._replace(tasks=task[None].repeat(len(batch.rows), 0)), 0.0)
            vectors.append((terms * self.network.basis(best)).sum(2)[:, :n_basic])
        return th.stack(vectors, 1).double().cpu().numpy() + self.network.value_offset(batch.steps)[:, None]

    def _spread_tasks(self) -> np.ndarray:
        """One near each anchor, their centre, and then whichever is farthest from those chosen."""
        anchors = self._task_space.anchors.cpu().numpy()
        near = 0.85 * anchors + 0.15 * anchors.mean(0)  # so that the other objectives break ties
        pool = np.vstack(
            [near, anchors.mean(0), self._task_space.region.around(anchors, 512, np.random.default_rng(0))]
        )
        chosen, most = [0], min(self._library_size, max(self.network.readout.n_policies, len(anchors) + 2))
        while len(chosen) < most:
            distances = np.linalg.norm(pool[:, None] - pool[chosen], axis=2).min(1)
            if distances.max() <= 0.01 * abs(anchors).max():
                break
            chosen.append(len(chosen) if len(chosen) <= len(anchors) else int(distances.argmax()))
        return pool[chosen]

    def state_dict(self) -> dict[str, Any]:
        return {"n_samples": self.n_samples, "is_masked": self._is_masked}
