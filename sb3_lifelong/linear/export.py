"""A linear plan's greedy values as modules that need only torch."""

import copy
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import torch as th
from torch import nn

from sb3_lifelong.agent.family import Family
from sb3_lifelong.agent.states import StateCodec
from sb3_lifelong.features.blocks import DenseFeatures, Features
from sb3_lifelong.features.encoders import OneHotEncoder
from sb3_lifelong.linear.planner import Parameters, Planner
from sb3_lifelong.linear.setup import LinearSetup
from sb3_lifelong.linear.terms import PESSIMISTIC, QTerms, risk
from sb3_lifelong.values.actions import TIE

_MOST_LISTED = 2**20  # states


class Exported(Protocol):
    """What is read of a ``LinearPlan``."""

    planner: Planner
    parameters: Parameters
    setup: LinearSetup
    floor: float | None
    task_weights: Any


class Table(nn.Module):
    """``Q`` of listed states, ``[K, states + 1, A, J, T]``, at ``T`` corner tasks. The last state is any other."""

    states: th.Tensor
    scores: th.Tensor
    index: th.Tensor

    def __init__(self, plan: Exported, rows: np.ndarray, scores: th.Tensor, horizon: int) -> None:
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
    """``Q = φ · weights``, less any caution, with weights ``[K, d, T]`` at ``T`` corner tasks."""

    weights: th.Tensor
    whitener: th.Tensor
    index: th.Tensor

    def __init__(self, plan: Exported, features: nn.Module, weights: th.Tensor) -> None:
        super().__init__()
        self.features, self.task_weights = copy.deepcopy(features), copy.deepcopy(plan.task_weights)
        self.register_buffer("weights", weights.clone())
        estimates = plan.parameters.estimates
        self._caution, self._free_width, self._worst = estimates.caution, estimates.free_width, estimates.worst_return
        self.register_buffer(
            "whitener", (estimates.paid or estimates.phi).whitener[:, 0].clone() if self._caution else weights[:0]
        )
        self.register_buffer("index", th.tensor([plan.parameters.index(step) for step in range(plan.setup.horizon)]))

    def forward(self, rows: th.Tensor, tasks: th.Tensor, steps: th.Tensor, valid: th.Tensor | None) -> th.Tensor:
        phi = self.features(rows)
        q = (phi @ (self.weights[self.index[steps]] @ self.task_weights(tasks)[:, :, None]))[:, :, 0]
        if not self._caution:
            return q
        widths = (phi @ self.whitener[steps % self.whitener.shape[0]]).square().sum(2).sqrt()
        return q - risk(widths, self._caution, self._free_width) * (q - self._worst)


class FamilyValues(nn.Module):
    """The anchors' ``Q``, mixed as ``Family.weights`` mixes them."""

    nodes: th.Tensor

    def __init__(self, family: Family, anchors: list[nn.Module]) -> None:
        super().__init__()
        self.anchors, axes = nn.ModuleList(anchors), family.axes()
        padded = [np.concatenate([axis[:1] - 1, axis, axis[-1:] + 1]) for axis in axes]
        places = np.array(list(np.ndindex(*map(len, axes))))
        nodes = [[axis[places[:, column] + shift] for column, axis in enumerate(padded)] for shift in range(3)]
        self.register_buffer("nodes", th.tensor(np.array(nodes)))  # [3, k, n]: each anchor between its neighbours

    def forward(self, rows: th.Tensor, members: th.Tensor, steps: th.Tensor, valid: th.Tensor | None) -> th.Tensor:
        below, at, above, values = self.nodes[0], self.nodes[1], self.nodes[2], members[:, :, None]
        weights = th.minimum((values - below) / (at - below), (above - values) / (above - at)).clamp(min=0).prod(1)
        q = th.stack([anchor(rows, th.ones_like(members[:, :1]), steps, valid) for anchor in self.anchors], 1)
        return (weights[:, :, None] * q).sum(1)


class Best(nn.Module):
    """The first of the best valid actions, by a module that gives ``Q``."""

    def __init__(self, values: nn.Module) -> None:
        super().__init__()
        self.values = values

    def forward(self, rows: th.Tensor, tasks: th.Tensor, steps: th.Tensor, valid: th.Tensor | None) -> th.Tensor:
        q = self.values(rows, tasks, steps, valid).double()
        q = q if valid is None else q.masked_fill(~valid, -th.inf)
        best = q.amax(1, keepdim=True)
        return (q >= best - TIE * best.abs()).float().argmax(1)


class Recognising(nn.Module):
    """A table's choices, in the nearest state that it knows."""

    def __init__(self, nearest: nn.Module, choose: nn.Module) -> None:
        super().__init__()
        self.nearest, self.choose = nearest, choose

    def forward(self, rows: th.Tensor, tasks: th.Tensor, steps: th.Tensor, valid: th.Tensor | None) -> th.Tensor:
        return self.choose(self.nearest(rows), tasks, steps, valid)


def values_module(plan: Exported, features: nn.Module | None = None) -> nn.Module:
    """:param features: ``φ``, if the plan's encoder is not a module itself"""
    features = features or plan.setup.encoder.module
    return _table(plan) if features is None else _linear_values(plan, features)


def _every_row(codec: StateCodec) -> np.ndarray | None:
    if not codec.is_small(_MOST_LISTED):
        return None
    sizes = (codec.high - codec.low + 1).astype(np.int64)
    rows = np.zeros((sizes.prod(), codec.size)) + codec.low
    rows[:, sizes > 1] += np.indices(sizes[sizes > 1].tolist()).reshape(-1, len(rows)).T
    return rows.astype(codec.dtype)


def _table(plan: Exported) -> Table:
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


def _linear_values(plan: Exported, features: nn.Module) -> LinearValues:
    """Greedy values are linear in learned features, so their weights are the values of the unit vectors."""
    if plan.setup.task_space.reward_fn is not None:
        raise ValueError("export cannot hold a reward_fn. Train with no reward_fn, or export a UCBlvdGPI model.")
    size, domain = plan.setup.encoder.block_size, plan.setup.domain
    units = DenseFeatures(domain.tensor(np.eye(size)[:, None].repeat(domain.n_actions, 1)), domain.n_actions)
    return LinearValues(plan, features, _corner_scores(plan, domain.codec.probes(size), units)[:, :, 0, 0])


def _corner_scores(plan: Exported, listed: np.ndarray, phi: Features) -> th.Tensor:
    """``[K, B, A, J, T]``: the greedy scores at each kept step, for the corners of ``plan.task_weights``."""
    setup, estimates = plan.setup, replace(plan.parameters.estimates, caution=0.0)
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
