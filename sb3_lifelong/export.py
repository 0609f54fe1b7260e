"""The greedy policy as a module that needs only torch."""

import copy
from typing import Any

import numpy as np
import torch as th
from torch import nn

from sb3_lifelong.agent.choice import TIE
from sb3_lifelong.agent.per_task import PerTaskLearner
from sb3_lifelong.features.encoders import OneHotEncoder
from sb3_lifelong.models.learned.plan import LearnedPlan
from sb3_lifelong.models.linear.plan import LinearPlan
from sb3_lifelong.models.linear.terms import PESSIMISTIC, QTerms
from sb3_lifelong.models.transitions import ObservationBatch
from sb3_lifelong.policies import LinearPolicy


class Table(nn.Module):
    """``Q`` of listed states, ``[K, states + 1, A, J, T]``, at ``T`` corner tasks. The last state is any other."""

    states: th.Tensor
    scores: th.Tensor
    index: th.Tensor

    def __init__(self, plan: LinearPlan, rows: np.ndarray, scores: th.Tensor, horizon: int) -> None:
        super().__init__()
        self.register_buffer("states", th.tensor(rows, dtype=th.float64))
        self.register_buffer("scores", scores.flatten(0, 1).cpu().clone())
        self.register_buffer("index", th.tensor([plan.parameters.index(step) for step in range(horizon)]))
        self.task_weights, self._floor = copy.deepcopy(plan.task_weights).cpu(), plan.floor

    def forward(self, rows: th.Tensor, tasks: th.Tensor, steps: th.Tensor, valid: th.Tensor | None) -> th.Tensor:
        matches = (rows.double().unsqueeze(1) == self.states).all(2)
        state = nn.functional.pad(matches.float(), (0, 1), value=0.5).argmax(1)
        entries = self.scores[self.index[steps] * (self.states.shape[0] + 1) + state]
        q = (entries * self.task_weights(tasks)[:, None, None]).sum(3).amax(2)
        return q if self._floor is None else q.clamp(min=self._floor)


class GreedyPolicy(nn.Module):
    """``module(observations, steps=None, action_masks=None)`` gives the actions of ``predict(deterministic=True)``.

    ``steps`` is for observations that hold none, and is 0 by default. ``action_masks`` is ``[B, n_actions]``.
    """

    actions: th.Tensor

    def __init__(self, policy: LinearPolicy, values: nn.Module) -> None:
        super().__init__()
        codec = policy.reader.codec
        self.values, self._has_tasks, self._horizon = values, policy.reader.has_tasks, policy.learner.problem.horizon
        self._parts = [(part.key, len(part.low), part.dtype.kind != "f") for part in codec.parts]
        self._dtype = th.float32 if codec.dtype.itemsize <= 2 or codec.dtype == np.float32 else th.float64
        self._scaling = {key: tuple(map(th.tensor, statistics)) for key, statistics in policy.scaling.items()}
        self.register_buffer("actions", th.tensor(policy.actions.table).long())

    def _unscaled(self, values: th.Tensor, key: Any, is_whole: bool) -> th.Tensor:
        if key not in self._scaling:
            return values
        values = values.double() * self._scaling[key][1] + self._scaling[key][0]
        return values.round() if is_whole else values

    def forward(self, observations: Any, steps: Any = None, action_masks: th.Tensor | None = None) -> th.Tensor:
        states, pieces = observations["state"] if self._has_tasks else observations, []
        for key, size, is_whole in self._parts:
            piece = self._unscaled(
                states if key is None else states[key], "state" if self._has_tasks else key, is_whole
            )
            pieces.append(piece.reshape(-1, size).to(self._dtype))
        rows = th.cat(pieces, 1)
        tasks = th.ones_like(rows[:, :1], dtype=th.float64)
        if self._has_tasks:
            tasks, steps = self._unscaled(observations["task"], "task", False).double(), observations["step"]
        steps = 0 if steps is None else steps.reshape(-1).long() if isinstance(steps, th.Tensor) else steps
        valid = None if action_masks is None else action_masks != 0
        q = self.values(rows, tasks, (th.zeros_like(rows[:, 0], dtype=th.long) + steps) % self._horizon, valid).double()
        q = q if valid is None else q.masked_fill(~valid, -th.inf)
        best = q.amax(1, keepdim=True)
        return self.actions[(q >= best - TIE * best.abs()).float().argmax(1)]


def greedy_module(policy: LinearPolicy) -> nn.Module:
    learner, problem = policy.learner, policy.learner.problem
    if isinstance(learner, PerTaskLearner) and policy.reader.has_tasks:
        raise ValueError("LifelongLSVI plans each task when it comes, which a module cannot. Export a UCBlvdGPI model.")
    batch = ObservationBatch(problem.domain.codec.probes(1), problem.basis.anchors[:1].cpu().numpy(), np.zeros(1, int))
    plan = learner.actor(batch).plan
    if not problem.task_map.is_linear:
        raise ValueError("export cannot hold task_features or joint_features: put them into the environment's task.")
    if isinstance(plan, LearnedPlan):
        values: nn.Module = copy.deepcopy(plan.library).cpu()
    else:
        assert isinstance(plan, LinearPlan)
        values = _table(plan)
    return GreedyPolicy(policy, values).requires_grad_(False).eval()


def _table(plan: LinearPlan) -> Table:
    setup, estimates = plan.setup, plan.parameters.estimates
    problem, encoder, codec = setup.problem, setup.encoder, setup.problem.domain.codec
    rows = codec.every_row(2**20)
    if isinstance(encoder, OneHotEncoder) and (rows is None or problem.reward_fn is None):
        rows = encoder.index.rows()
    if rows is None:
        raise ValueError(
            "export needs a table or learned features, and this model has fixed features on states that cannot be "
            "listed. Train a UCBlvdGPI model with its default features."
        )
    listed = np.vstack([rows, rows[:1] if len(rows) else codec.probes(1)])
    phi = encoder.of_ids([*encoder.index.find(rows), -1]) if isinstance(encoder, OneHotEncoder) else encoder(listed)
    # One more task, between the others, shows whether the scores are affine.
    corners, probe = plan.task_weights.corners, problem.domain.tensor(problem.region.spread()[-1:])
    tasks = th.cat([corners, probe])[None]
    by_group = [QTerms(setup, estimates, listed, phi, tasks, group, PESSIMISTIC) for group in range(setup.n_groups)]
    scores = th.stack(
        [plan.planner.scores(plan.parameters, by_group[setup.group(h)], h) for h in plan.parameters.steps]
    )
    if (scores[..., :-1] @ plan.task_weights(probe)[0] - scores[..., -1]).abs().max() > 1e-6 * scores.abs().max():
        raise ValueError(
            "This model's values are not linear in the task, as with only scalar rewards, so they cannot be tabulated. "
            "Export a UCBlvdGPI model."
        )
    return Table(plan, rows, scores[..., :-1], problem.horizon)
