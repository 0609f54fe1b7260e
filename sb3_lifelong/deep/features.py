"""A network as a feature map ``φ(s, a)``, for the paper's algorithms."""

import copy
from typing import Any

import numpy as np
import torch as th
from torch import nn
from torch.nn import functional

from sb3_lifelong.agent.states import Domain, StateCodec
from sb3_lifelong.deep.config import CONFIG
from sb3_lifelong.deep.network import REWARDS, SuccessorNetwork
from sb3_lifelong.features.blocks import DenseFeatures, Features
from sb3_lifelong.features.encoders import Encoder
from sb3_lifelong.features.maps import FeatureMap, Learned
from sb3_lifelong.features.task_space import TaskSpace


class NetworkFeatures(nn.Module):
    """A frozen copy of a network, which gives ``[B, A, d]``. It does not see the task.

    A linear MDP asks that expected next values be linear in ``φ``. The network was trained so that its successor
    features are such values. So ``φ`` holds those of a few fixed tasks, for the best action and as each action's
    difference from that; and the leading principal components of the last hidden layer. Each is standardised on the
    data. Nothing else depends on the action, not even the bonus's component. Its weight would take up the errors of the
    states where each action is usually played, and those are larger than the gaps between actions.
    """

    contexts: th.Tensor
    mixes: th.Tensor
    projection: th.Tensor
    mean: th.Tensor
    scale: th.Tensor

    @th.no_grad()
    def __init__(self, network: SuccessorNetwork, task_space: TaskSpace) -> None:
        super().__init__()
        self.network, domain = copy.deepcopy(network).requires_grad_(False), task_space.domain
        self.n_actions, anchors = domain.n_actions, task_space.anchors
        tasks = anchors.mean(0, keepdim=True)
        if 1 < len(anchors) < network.readout.n_policies:
            tasks = th.cat([tasks, anchors])
        weights = task_space.task_weights(tasks)
        inputs, utility = network.task_inputs(tasks, weights), network.utility(weights)[0]
        # A network that is told the step is asked about the first and the last.
        steps = [0, network.horizon - 1] if network.horizon else [0]
        self.register_buffer(
            "contexts", th.cat([network.context(inputs, domain.indices([step] * len(tasks))) for step in steps])
        )
        self.register_buffer("mixes", utility.repeat(len(steps), 1))
        n_hidden = network.trunk.n_features
        self.register_buffer(
            "projection", utility.new_zeros(n_hidden, min(n_hidden, network.readout.principal_components))
        )
        size = self._raw(th.as_tensor(domain.codec.probes(1), device=domain.device)).shape[2]
        self.register_buffer("mean", utility.new_zeros(size))
        self.register_buffer("scale", utility.new_zeros(size))

    def _raw(self, rows: th.Tensor) -> th.Tensor:
        network, inputs = self.network, self.network.encode(rows).to(self.contexts.dtype)
        choices = th.arange(self.n_actions, device=rows.device)
        basis, parts = network.basis(choices)[:, 0].to(inputs.dtype), []
        for index, context in enumerate(self.contexts.unbind()):
            hidden = network.trunk(inputs, context.expand(rows.shape[0], -1))
            successors = basis @ (network.outputs(hidden) * network.scale).mT  # [B, A, C]
            best = (successors @ self.mixes[index]).argmax(1)
            values = successors.gather(1, best[:, None, None].expand(-1, -1, successors.shape[2]))
            parts += [values.expand_as(successors), (successors - values)[..., REWARDS]]
            if not index:
                parts.append((hidden @ self.projection)[:, None].expand(-1, self.n_actions, -1))
        return th.cat(parts, 2)

    @th.no_grad()
    def standardise(self, rows: np.ndarray) -> None:
        """To a sample of the states."""
        states = th.as_tensor(rows, device=self.mean.device)
        hidden = self.network.trunk(self.network.encode(states), self.contexts[0].expand(len(rows), -1)).double()
        variances, directions = th.linalg.eigh((hidden - hidden.mean(0)).T @ (hidden - hidden.mean(0)))
        directions = directions * (variances > 1e-6 * variances[-1])  # the others hold only rounding errors
        self.projection.copy_(directions[:, -self.projection.shape[1] :])
        raw = self._raw(states).flatten(0, 1)
        deviation = raw.std(0, correction=0)
        self.mean.copy_(raw.mean(0))
        self.scale.copy_(th.where(deviation > 1e-5 * raw.abs().amax(0), 1 / deviation, 0.0))

    def forward(self, rows: th.Tensor) -> th.Tensor:
        """With a constant, and a norm of about 1."""
        limit = self.network.readout.largest_input
        standardised = ((self._raw(rows) - self.mean) * self.scale).clamp(-limit, limit)
        return functional.pad(standardised, (0, 1), value=1.0).double() / (self.mean.shape[0] + 1) ** 0.5


class FrozenFeatures(FeatureMap):
    """The ``φ`` that a model has learned so far, as fixed features: ``states[B, ...] -> [B, A, d]``."""

    def __init__(self, module: NetworkFeatures, codec: StateCodec) -> None:
        self.module, self._codec = module, codec

    def __call__(self, states: Any) -> th.Tensor:
        return self.of_rows(self._codec.from_arrays(states))

    @th.no_grad()
    def of_rows(self, rows: np.ndarray) -> th.Tensor:
        size = max(1, min(CONFIG.sample_size, CONFIG.most_numbers // rows.shape[1]))
        device = self.module.mean.device
        with th.autocast("cpu", enabled=False):
            chunks = [
                self.module(th.as_tensor(rows[start : start + size], device=device))
                for start in range(0, len(rows), size)
            ]
        if not chunks:
            return self.module.mean.new_zeros(0, self.module.n_actions, len(self.module.mean) + 1, dtype=th.float64)
        return chunks[0] if len(chunks) == 1 else th.cat(chunks)

    def _encoder(self, domain: Domain) -> Encoder:
        if domain.codec.size != self._codec.size or domain.n_actions != self.module.n_actions:
            raise ValueError(
                f"These features were learned on the states {self._codec.space} and {self.module.n_actions} actions, "
                "and this environment has others. Pass features=Learned(), to learn new ones."
            )
        self.module.to(domain.device)
        return _FrozenEncoder(domain, self)


class _FrozenEncoder(Encoder):
    n_blocks = 1

    def __init__(self, domain: Domain, features: FrozenFeatures) -> None:
        super().__init__(domain)
        self._features, self.block_size = features, len(features.module.mean) + 1

    def __call__(self, rows: np.ndarray) -> Features:
        return DenseFeatures(self._features.of_rows(rows), self.domain.n_actions)


class TrainedFeatures(Learned):
    """What ``model.features`` is once a network has been fitted. It equals the ``Learned`` that the model was built
    with, and can be called. Another model takes it as ``frozen``."""

    frozen: FrozenFeatures

    def __init__(self, effort: float, frozen: FrozenFeatures) -> None:
        # In single precision, a state's features would depend a little on the batch that it came in.
        frozen = copy.deepcopy(frozen)
        frozen.module.double()
        vars(self).update(effort=effort, frozen=frozen)

    def __call__(self, states: Any) -> th.Tensor:
        return self.frozen(states)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Learned) and other.effort == self.effort

    def __hash__(self) -> int:
        return hash(Learned(self.effort))
