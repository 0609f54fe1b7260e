"""The forward pass of format 2's networks, frozen, so that they predict as they did. Nothing here learns: a model that
goes on fits the present network to its stored transitions."""

import copy
import math
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.torch_layers import CombinedExtractor, FlattenExtractor, NatureCNN, create_mlp
from torch import nn

from sb3_lifelong.adapters.networks import Categories, Input, Layers, Numbers, SmallCNN, unbounded
from sb3_lifelong.agent.plan import Plan
from sb3_lifelong.agent.states import Part, StateCodec
from sb3_lifelong.agent.transitions import ObservationBatch
from sb3_lifelong.deep.inputs import clock
from sb3_lifelong.linear.export import Best
from sb3_lifelong.nn.modules import load_module
from sb3_lifelong.nn.torch_state import own_torch_state
from sb3_lifelong.values.actions import ValueActor, best_actions
from sb3_lifelong.values.problem import ValueProblem


class _Tensors(nn.Module):
    """Holds the tensors of a saved state as buffers."""

    def __init__(self, state: dict[str, Any]) -> None:
        super().__init__()
        for name, value in state.items():
            if isinstance(value, th.Tensor):
                self.register_buffer(name, value.cpu())

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(name)


def _input(codec: StateCodec, part: Part, layers: Layers) -> Input:
    is_ours, columns, divisor = layers.architecture.features_extractor_class is None, codec.columns(part), None
    if isinstance(part.space, spaces.Discrete | spaces.MultiDiscrete) and (part.high - part.low + 1).sum() <= 4096:
        return Categories(part, columns)
    is_image = layers.convolves
    if not is_ours or part.key is not None:
        is_image = is_image_space(part.space) and (not is_ours or sorted(part.shape)[1] >= 36)
        divisor = (255.0 if layers.architecture.normalize_images else 1.0) if is_image else None
    if not is_image:
        return Numbers(part, columns, unbounded(part.shape or (1,)), None)
    is_last = len(part.shape) == 3 and part.shape[2] < min(part.shape[0], part.shape[1] + 1)
    shape = (part.shape[-1], *part.shape[:2]) if is_last else part.shape
    shape = (math.prod(shape[:-2]), *shape[-2:])
    return Numbers(
        part, columns, spaces.Box(0, 255, shape, np.uint8) if divisor else unbounded(shape), divisor, is_last
    )


class _Trunk(nn.Module):
    def __init__(self, codec: StateCodec, layers: Layers, is_timed: bool) -> None:
        super().__init__()
        given, inputs = layers.architecture, [_input(codec, part, layers) for part in codec.parts]
        kind, arguments = given.features_extractor_class, dict(given.features_extractor_kwargs or {})
        self.inputs, self._shapes = nn.ModuleList(inputs), [each.shape for each in inputs]
        self._keys = None if codec.parts[0].key is None else [str(part.key) for part in codec.parts]
        space: Any = inputs[0].space
        if self._keys is not None:
            space = spaces.Dict({key: each.space for key, each in zip(self._keys, inputs, strict=True)})
            kind = kind or CombinedExtractor
        elif kind is None and layers.convolves:
            kind = NatureCNN if min(space.shape[1:]) >= 36 else SmallCNN
            arguments |= {"normalized_image": True} if kind is NatureCNN else {}
        self.features_extractor = (kind or FlattenExtractor)(space, **arguments)
        convolves = any(isinstance(layer, nn.modules.conv._ConvNd) for layer in self.features_extractor.modules())
        are_integers = [isinstance(part.space, spaces.Box) and part.dtype.kind in "iu" for part in codec.parts]
        coded = np.flatnonzero(np.repeat(are_integers, [len(part.low) for part in codec.parts])).tolist()
        self._coded = coded if given.features_extractor_class is None and not convolves and len(coded) <= 64 else []
        widths = [*map(int, ([128] if convolves else [128, 128]) if given.net_arch is None else given.net_arch)]
        width = self.features_extractor.features_dim + 16 * len(self._coded) + is_timed
        self.mlp = nn.Sequential(*create_mlp(width, 0, widths, given.activation_fn, post_linear_modules=[nn.LayerNorm]))

    def forward(self, rows: th.Tensor, standardised: th.Tensor, time: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        """The inputs and the features."""
        pieces = [each(rows, standardised) for each in self.inputs]
        parts = [piece.reshape(-1, *shape) for piece, shape in zip(pieces, self._shapes, strict=True)]
        features = self.features_extractor(
            parts[0] if self._keys is None else dict(zip(self._keys, parts, strict=True))
        )
        codes = rows[:, :0].float()
        if self._coded:
            codes = (
                rows[:, self._coded].long().remainder(16).unsqueeze(2) == th.arange(16, device=rows.device)
            ).float()
        return th.cat([*pieces, codes.flatten(1)], 1), self.mlp(th.cat([features, codes.flatten(1), time], 1))


class Library(_Tensors):
    """The successor features ``[B, A, J, m + 1]`` of ``J`` policies, of which the last sought the bonus alone."""

    def __init__(self, problem: ValueProblem, layers: Layers, state: dict[str, Any]) -> None:
        super().__init__(state)
        saved, is_timed = state["network"], problem.settings.stationary is False or problem.horizon <= 50
        self._horizon, self._n_actions = problem.horizon * is_timed, problem.domain.n_actions
        self.bonus, self.network = _Tensors(state["bonus"]), _Tensors(saved)
        self.network.standardiser = _Tensors(saved["standardiser"])
        self.network.trunk = _Trunk(problem.domain.codec, layers, is_timed)
        for name in ("head", "cumulant_head", "behaviour_head", "self_loop_head"):
            self.network.add_module(name, nn.Linear(*saved[name]["weight"].shape[::-1]))
        load_module(self, state)

    def evaluate(self, rows: th.Tensor, steps: th.Tensor) -> tuple[th.Tensor, th.Tensor, th.Tensor]:
        """The inputs, the features and the successor features."""
        units = self.network.standardiser
        scaled = ((rows.to(units.mean.dtype) - units.mean) * units.inverse).float()
        size = scaled.abs() / 2
        scaled = th.where(units.is_sharp, 2 * (size + (size * size + 1).sqrt()).log() * scaled.sign(), scaled)
        time = clock(steps, self._horizon) if self._horizon else scaled[:, :0]
        inputs, features = self.network.trunk(rows, scaled.clamp(-10, 10), time)
        parts = self.network.head(features).view(
            -1, self._n_actions + 1, len(self.task_weights), len(self.network.scale)
        )
        return inputs, features, (parts[:, 1:] + parts[:, :1]) * self.network.scale

    def supported(self, features: th.Tensor, valid: th.Tensor | None) -> th.Tensor:
        logits = self.network.behaviour_head(features)
        logits = logits if valid is None else logits.masked_fill(~valid, -math.inf)
        return (logits > -math.inf) & (logits - logits.amax(1, keepdim=True) >= self.least_support.log())

    def _prior(self, features: th.Tensor, weights: th.Tensor) -> th.Tensor:
        logits = self.network.behaviour_head(features)
        weight = 0.15 * (self.least_support > 0) * self.network.scale[:-1].mean(0)
        return (logits - logits.amax(1, keepdim=True)) * weight * weights.abs().sum(1, keepdim=True)

    def _improved(self, successors: th.Tensor, weights: th.Tensor, bonus_weight: float) -> th.Tensor:
        q = (successors[:, :, :-1] * nn.functional.pad(weights, (0, 1), value=bonus_weight)[:, None, None]).sum(3)
        distances = (
            (weights[:, None] - weights[:, None].abs().sum(2, keepdim=True) * self.task_weights[:-1]).abs().sum(2)
        )
        return (q - ((distances - distances.amin(1, keepdim=True)) * self.transfer_penalty)[:, None]).amax(2)

    def _without_loops(self, q: th.Tensor, features: th.Tensor, weights: th.Tensor) -> th.Tensor:
        is_loop = (self.network.self_loop_head(features) > 3.5) & self.has_looped
        most = weights.clamp(max=0) @ self.loop_returns[0].T + weights.clamp(min=0) @ self.loop_returns[1].T
        return th.where(is_loop, th.minimum(q, most), q)

    def forward(self, rows: th.Tensor, weights: th.Tensor, steps: th.Tensor, valid: th.Tensor | None) -> th.Tensor:
        """``Q`` with no bonus, ``[B, A]``."""
        (_, features, successors), weights = self.evaluate(rows, steps), weights.float()
        q = self._without_loops(self._improved(successors, weights, 0.0), features, weights)
        q = q + self._prior(features, weights)
        return th.where(self.supported(features, valid), q, q.amin(1, keepdim=True) - self.network.scale[:-1].amax(0))

    def optimistic(self, rows: th.Tensor, weights: th.Tensor, steps: th.Tensor) -> th.Tensor:
        (inputs, features, successors), bonus, weights = self.evaluate(rows, steps), self.bonus, weights.float()
        whitened = th.addcdiv(bonus.phases, inputs @ bonus.directions, bonus.bandwidth).cos() @ bonus.whiteners
        widths = whitened.view(len(rows), self._n_actions, -1).norm(dim=2)
        q = self._improved(successors, weights, float(self.bonus_weight)) + (widths - 1) * self.bonus_weight
        return self._without_loops(q + self._prior(features, weights), features, weights)


class Format2Plan(Plan, ValueActor):
    """It is its own actor."""

    def __init__(self, problem: ValueProblem, layers: Layers, state: dict[str, Any]) -> None:
        self._problem, self.plan = problem, self
        with own_torch_state(0), th.device("cpu"):
            self.library = Library(problem, layers, state["library"]).to(problem.domain.device).eval()
        self.network = self.library.network

    def _tensors(self, batch: ObservationBatch) -> tuple[th.Tensor, th.Tensor, th.Tensor, th.Tensor | None]:
        domain = self._problem.domain
        weights = self._problem.task_space.task_weights(domain.tensor(batch.tasks))
        valid = None if batch.masks is None else th.as_tensor(batch.masks, device=domain.device)
        return th.as_tensor(batch.rows, device=domain.device), weights, domain.indices(batch.steps), valid

    @th.inference_mode()
    def q_values(self, batch: ObservationBatch, explore: bool) -> np.ndarray:
        tensors = self._tensors(batch)
        return (self.library.optimistic(*tensors[:3]) if explore else self.library(*tensors)).double().cpu().numpy()

    def choose(self, batch: ObservationBatch, explore: bool = False) -> np.ndarray:
        return best_actions(self.q_values(batch, explore), batch.masks)

    def export(self) -> nn.Module:
        return Best(copy.deepcopy(self.library))

    @th.inference_mode()
    def value_vectors(self, batch: ObservationBatch) -> np.ndarray:
        library, (rows, _, steps, valid) = self.library, self._tensors(batch)
        _, features, successors = library.evaluate(rows, steps)
        successors = successors[:, :, :-1, :-1]
        q = (successors * library.task_weights[:-1]).sum(3)
        best = q.masked_fill(~library.supported(features, valid)[..., None], -math.inf).argmax(1)
        return successors.take_along_dim(best[:, None, :, None], 1)[:, 0].double().cpu().numpy()

    def state_dict(self) -> dict[str, Any]:
        return {"library": self.library.state_dict()}
