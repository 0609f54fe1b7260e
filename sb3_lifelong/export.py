"""The greedy policy as a module that needs only torch."""

import copy
import math
from typing import Any

import numpy as np
import torch as th
from torch import nn

from sb3_lifelong.core.actions import ActionCodec, Continuous, Enumerated, Factored
from sb3_lifelong.core.states import StateCodec
from sb3_lifelong.core.transitions import ObservationBatch
from sb3_lifelong.deep.features import FrozenFeatures
from sb3_lifelong.deep.plan import DeepPlan
from sb3_lifelong.features.blocks import DenseFeatures, Features
from sb3_lifelong.features.encoders import OneHotEncoder
from sb3_lifelong.learned_features import LearnedFeaturesPlan
from sb3_lifelong.linear.lsvi import PerTaskLearner
from sb3_lifelong.linear.model import LinearModel
from sb3_lifelong.linear.plan import TIE, LinearPlan
from sb3_lifelong.linear.terms import PESSIMISTIC, QTerms
from sb3_lifelong.policies import LinearPolicy
from sb3_lifelong.storage.format_2 import Format2Plan

_MOST_LISTED = 2**20  # states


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


class LinearValues(nn.Module):
    """``Q = φ · weights``, with weights ``[K, d, T]`` at ``T`` corner tasks."""

    weights: th.Tensor
    index: th.Tensor

    def __init__(self, plan: LinearPlan, features: nn.Module, weights: th.Tensor) -> None:
        super().__init__()
        self.features, self.task_weights = copy.deepcopy(features), copy.deepcopy(plan.task_weights)
        self.register_buffer("weights", weights.clone())
        self.register_buffer("index", th.tensor([plan.parameters.index(step) for step in range(plan.setup.horizon)]))

    def forward(self, rows: th.Tensor, tasks: th.Tensor, steps: th.Tensor, valid: th.Tensor | None) -> th.Tensor:
        return (self.features(rows) @ (self.weights[self.index[steps]] @ self.task_weights(tasks)[:, :, None]))[:, :, 0]


class Best(nn.Module):
    """The first of the best valid actions, by a module that gives ``Q``."""

    def __init__(self, values: nn.Module, nearest: nn.Module | None = None) -> None:
        super().__init__()
        self.values, self.nearest = values, nearest or nn.Identity()

    def forward(self, rows: th.Tensor, tasks: th.Tensor, steps: th.Tensor, valid: th.Tensor | None) -> th.Tensor:
        q = self.values(self.nearest(rows), tasks, steps, valid).double()
        q = q if valid is None else q.masked_fill(~valid, -th.inf)
        best = q.amax(1, keepdim=True)
        return (q >= best - TIE * best.abs()).float().argmax(1)


class Decoder(nn.Module):
    """``ActionCodec.decode``, in torch."""

    numbers: th.Tensor

    def __init__(self, codec: ActionCodec) -> None:
        super().__init__()
        self._shape, self._is_listed, self._is_real = (
            codec.shape,
            isinstance(codec, Enumerated),
            isinstance(codec, Continuous),
        )
        if isinstance(codec, Continuous):
            self._dtype = th.from_numpy(np.zeros(0, codec.space.dtype)).dtype
            numbers = np.stack([codec.low, codec.high])
        else:
            assert isinstance(codec, Factored)
            numbers = np.array(codec.table if isinstance(codec, Enumerated) else codec.first, np.int64)
        self.register_buffer("numbers", th.tensor(numbers))

    def forward(self, choices: th.Tensor) -> th.Tensor:
        if self._is_listed:
            return self.numbers[choices]
        if not self._is_real:
            return (choices + self.numbers).reshape(-1, *self._shape)
        share, low, high = (choices.double() + 1) / 2, self.numbers[0], self.numbers[1]
        actions = ((1 - share) * low + share * high).maximum(low).minimum(high)
        return (actions if self._dtype.is_floating_point else actions.round()).to(self._dtype).reshape(-1, *self._shape)


class GreedyPolicy(nn.Module):
    """``module(observations, steps=None, action_masks=None)`` gives the actions of ``predict(deterministic=True)``.

    ``steps`` is for observations that hold none, and is 0 by default. ``action_masks`` is ``[B, n_actions]``; for over
    1,024 combinations, it is the entries' masks, one after another.
    """

    def __init__(self, policy: LinearPolicy, choose: nn.Module) -> None:
        super().__init__()
        codec, self.choose, self.decode = policy.reader.codec, choose, Decoder(policy.actions)
        self._has_tasks, self._horizon = policy.reader.has_tasks, policy.learner.problem.horizon
        self._parts = [(part.key, part.shape, part.dtype.kind != "f", part.dtype == np.float32) for part in codec.parts]
        self._dtype = th.float32 if codec.dtype.itemsize <= 2 or codec.dtype == np.float32 else th.float64
        self._scaling = {key: tuple(map(th.tensor, statistics)) for key, statistics in policy.scaling.items()}

    def _unscaled(self, values: th.Tensor, key: Any, is_whole: bool) -> th.Tensor:
        if key not in self._scaling:
            return values
        values = values.double() * self._scaling[key][1] + self._scaling[key][0]
        return values.round() if is_whole else values

    def forward(self, observations: Any, steps: Any = None, action_masks: th.Tensor | None = None) -> th.Tensor:
        states, pieces = observations["state"] if self._has_tasks else observations, []
        for key, shape, is_whole, is_single in self._parts:
            piece = self._unscaled(
                states if key is None else states[key], "state" if self._has_tasks else key, is_whole
            )
            if len(shape) == 3 and (given := tuple(map(int, piece.shape[-3:]))) != shape:  # its channels are elsewhere
                piece = piece.movedim(-3, -1) if given == (shape[2], *shape[:2]) else piece.movedim(-1, -3)
            pieces.append((piece.float() if is_single else piece).reshape(-1, math.prod(shape)).to(self._dtype))
        rows = th.cat(pieces, 1)
        tasks = th.ones_like(rows[:, :1], dtype=th.float64)
        if self._has_tasks:
            tasks, steps = self._unscaled(observations["task"], "task", False).double(), observations["step"]
        steps = 0 if steps is None else steps.reshape(-1).long() if isinstance(steps, th.Tensor) else steps
        valid = None if action_masks is None else action_masks != 0
        return self.decode(
            self.choose(rows, tasks, (th.zeros_like(rows[:, 0], dtype=th.long) + steps) % self._horizon, valid)
        )


def greedy_module(policy: LinearPolicy, task: str | None) -> nn.Module:
    learner, problem = policy.learner, policy.learner.problem
    if isinstance(learner, PerTaskLearner) and policy.reader.has_tasks:
        raise ValueError("LifelongLSVI plans each task when it comes, which a module cannot. Export a UCBlvdGPI model.")
    batch = ObservationBatch(
        problem.domain.codec.probes(1), problem.task_space.anchors[:1].cpu().numpy(), np.zeros(1, int)
    )
    plan = learner.actor(batch, policy.task_index(task)).plan
    if not problem.task_space.task_map.is_linear:
        raise ValueError("export cannot hold task_features or joint_features: put them into the environment's task.")
    if isinstance(plan, DeepPlan):
        choose: nn.Module = copy.deepcopy(plan.network)
    elif isinstance(plan, LearnedFeaturesPlan):
        choose = Best(_linear_values(plan.linear, plan.features))
    elif isinstance(plan, Format2Plan):
        choose = Best(copy.deepcopy(plan.library))
    else:
        assert isinstance(plan, LinearPlan) and isinstance(learner.model, LinearModel)
        recognition = learner.model.recognition()
        choose = Best(_table(plan), None if recognition is None else copy.deepcopy(recognition.nearest))
    return GreedyPolicy(policy, choose).cpu().requires_grad_(False).eval()


def _every_row(codec: StateCodec) -> np.ndarray | None:
    if not codec.is_small(_MOST_LISTED):
        return None
    sizes = (codec.high - codec.low + 1).astype(np.int64)
    rows = np.zeros((sizes.prod(), codec.size)) + codec.low
    rows[:, sizes > 1] += np.indices(sizes[sizes > 1].tolist()).reshape(-1, len(rows)).T
    return rows.astype(codec.dtype)


def _table(plan: LinearPlan) -> Table:
    setup = plan.setup
    encoder, codec = setup.encoder, setup.domain.codec
    is_table = isinstance(encoder, OneHotEncoder)
    # A known reward tells apart even the states that were never met.
    rows = (
        encoder.index.rows()
        if isinstance(encoder, OneHotEncoder) and setup.task_space.reward_fn is None
        else _every_row(codec)
    )
    if rows is None and is_table:
        raise ValueError(
            "export cannot hold a reward_fn, and this table's states are too many to list its values for. Train with "
            "features=Learned(), or with no reward_fn."
        )
    if rows is None:
        raise ValueError(
            "export needs a table or learned features, and this model has fixed features on states that cannot be "
            "listed. Train a UCBlvdGPI model with its default features."
        )
    listed = np.vstack([rows, rows[:1] if len(rows) else codec.probes(1)])
    phi = encoder.of_ids([*encoder.index.find(rows), -1]) if isinstance(encoder, OneHotEncoder) else encoder(listed)
    return Table(plan, rows, _corner_scores(plan, listed, phi), setup.horizon)


def _linear_values(plan: LinearPlan, features: FrozenFeatures) -> LinearValues:
    """Greedy values are linear in learned features, so their weights are the values of the unit vectors."""
    if plan.setup.task_space.reward_fn is not None:
        raise ValueError("export cannot hold a reward_fn. Train with no reward_fn, or export a UCBlvdGPI model.")
    size, domain = plan.setup.encoder.block_size, plan.setup.domain
    units = DenseFeatures(domain.tensor(np.eye(size)[:, None].repeat(domain.n_actions, 1)), domain.n_actions)
    return LinearValues(plan, features.module, _corner_scores(plan, domain.codec.probes(size), units)[:, :, 0, 0])


def _corner_scores(plan: LinearPlan, listed: np.ndarray, phi: Features) -> th.Tensor:
    """``[K, B, A, J, T]``: the greedy scores at each kept step, for the corners of ``plan.task_weights``."""
    setup, estimates = plan.setup, plan.parameters.estimates
    # One more task, between the others, shows whether the scores are affine.
    corners, probe = plan.task_weights.corners, setup.domain.tensor(setup.task_space.region.spread()[-1:])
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
    return scores[..., :-1]
