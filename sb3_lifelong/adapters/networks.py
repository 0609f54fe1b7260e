"""The layers of learned features, built from ``policy_kwargs`` with SB3's own."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.torch_layers import (
    BaseFeaturesExtractor,
    CombinedExtractor,
    FlattenExtractor,
    NatureCNN,
    create_mlp,
)
from torch import nn

from sb3_lifelong.agent.goals import GoalFunctions
from sb3_lifelong.agent.states import Domain, Part
from sb3_lifelong.deep.inputs import Trunk

SMALLEST_FOR_NATURE_CNN = 36  # pixels a side
_MOST_CODED_INTEGERS, _CODE_LENGTH = 64, 16
_MOST_CATEGORIES = 4096


@dataclass(frozen=True)
class Architecture:
    """The ``policy_kwargs``, with the names and meanings that they have for SB3's DQN."""

    net_arch: list[int] | None = None
    activation_fn: type[nn.Module] = nn.ReLU
    features_extractor_class: type[BaseFeaturesExtractor] | None = None
    features_extractor_kwargs: dict[str, Any] | None = field(default_factory=dict)
    normalize_images: bool = True

    def __post_init__(self) -> None:
        sizes = self.net_arch or []
        if not isinstance(sizes, list | tuple) or not all(isinstance(n, int | np.integer) and n > 0 for n in sizes):
            raise ValueError(f"net_arch must be a list of layer widths, as for DQN; got {self.net_arch!r}.")
        for name in ("activation_fn", "features_extractor_class"):
            if isinstance(value := getattr(self, name), nn.Module) or not (callable(value) or value is None):
                raise ValueError(f"{name} must be a class, such as torch.nn.ReLU or NatureCNN; got {value!r}.")


@dataclass(frozen=True)
class Layers:
    """What a policy hands down to a learner that may need a network.

    :param convolves: whether the policy is ``"CnnPolicy"``
    """

    architecture: Architecture
    convolves: bool

    def trunk(self, domain: Domain, goals: GoalFunctions | None, context_size: int) -> Trunk:
        return ExtractorTrunk(self.architecture, self.convolves, domain, goals, context_size)


class SmallCNN(BaseFeaturesExtractor):
    """For images too small for ``NatureCNN``: one layer on a grid, as MinAtar's agents have, else two."""

    def __init__(self, observation_space: spaces.Box, features_dim: int = 128) -> None:
        super().__init__(observation_space, features_dim)
        channels, *sides = observation_space.shape
        layers: list[nn.Module] = [nn.Conv2d(channels, 16, 4, 2), nn.ReLU()] if min(sides) > 12 else []
        layers += [nn.Conv2d(16 if layers else channels, 16, min(3, *sides)), nn.ReLU(), nn.Flatten()]
        n_flat = nn.Sequential(*layers)(th.zeros(1, *observation_space.shape)).shape[1]
        self.layers = nn.Sequential(*layers, nn.Linear(n_flat, features_dim), nn.ReLU())

    def forward(self, observations: th.Tensor) -> th.Tensor:
        return self.layers(observations)


class Input(nn.Module):
    """One part of the state, flat. ``space`` and ``shape`` are what an extractor is told of it, and given."""

    def __init__(self, columns: slice, space: spaces.Space, shape: tuple[int, ...]) -> None:
        super().__init__()
        self._columns, self.space, self.shape = columns, space, shape


class Categories(Input):
    """One-hot, an entry after another."""

    entries: th.Tensor
    categories: th.Tensor

    def __init__(self, part: Part, columns: slice) -> None:
        counts = (part.high - part.low + 1).astype(np.int64)
        space = part.space if len(part.shape) < 2 else spaces.MultiDiscrete(counts)
        super().__init__(columns, space, (int(counts.sum()),))
        values = [th.arange(int(low), int(high) + 1) for low, high in zip(part.low, part.high, strict=True)]
        self.register_buffer("entries", th.tensor(np.arange(len(counts)).repeat(counts)), persistent=False)
        self.register_buffer("categories", th.cat(values), persistent=False)

    def forward(self, rows: th.Tensor, standardised: th.Tensor) -> th.Tensor:
        return (rows[:, self._columns].index_select(1, self.entries).long() == self.categories).float()


class Numbers(Input):
    """:param divisor: of the values as they are; None takes them standardised
    :param moves_channels: from the last axis to before the height and width
    """

    def __init__(
        self, part: Part, columns: slice, space: spaces.Space, divisor: float | None, moves_channels: bool = False
    ) -> None:
        super().__init__(columns, space, space.shape or (1,))
        self._divisor, self._frames = divisor, part.shape[-3:] if moves_channels else None

    def forward(self, rows: th.Tensor, standardised: th.Tensor) -> th.Tensor:
        values = rows[:, self._columns].float() / self._divisor if self._divisor else standardised[:, self._columns]
        if self._frames is None:
            return values
        return values.reshape(-1, *self._frames).permute(0, 3, 1, 2).reshape(-1, values.shape[1])


def unbounded(shape: tuple[int, ...]) -> spaces.Box:
    return spaces.Box(-np.inf, np.inf, shape, np.float32)


def _as_sb3_gives(part: Part, columns: slice, normalize_images: bool) -> Input:
    """What ``VecTransposeImage`` and ``preprocess_obs`` make of it."""
    if isinstance(part.space, spaces.Discrete | spaces.MultiDiscrete):
        return Categories(part, columns)
    if not is_image_space(part.space):
        return Numbers(part, columns, part.space if part.shape else unbounded((1,)), 1.0)
    is_last = bool(np.argmin(part.shape))
    space = spaces.Box(0, 255, (part.shape[2], *part.shape[:2]) if is_last else part.shape, np.uint8)
    return Numbers(part, columns, space, 255.0 if normalize_images else 1.0, is_last)


def _as_own_image(part: Part, columns: slice) -> Input:
    """One frame or a stack of them, grey or with their channels first or last."""
    if len(part.shape) < 2:
        raise ValueError(f'"CnnPolicy" needs images, and the states are {part.space}: use "MlpPolicy".')
    is_last = len(part.shape) >= 3 and part.shape[-1] < min(part.shape[-3], part.shape[-2] + 1)
    sides = part.shape[-3:-1] if is_last else part.shape[-2:]
    return Numbers(part, columns, unbounded((len(part.low) // math.prod(sides), *sides)), None, is_last)


def _input(part: Part, columns: slice, architecture: Architecture, convolves: bool) -> Input:
    """A user's extractor gets what SB3 would give it. Our own get numbers that are scaled by the data."""
    if architecture.features_extractor_class is not None:
        return _as_sb3_gives(part, columns, architecture.normalize_images)
    if part.key is None and convolves:
        return _as_own_image(part, columns)
    if part.key is not None and is_image_space(part.space, normalized_image=not architecture.normalize_images):
        image = _as_own_image(part, columns)
        if min(image.shape[1:]) >= SMALLEST_FOR_NATURE_CNN:
            return image
    is_categorical = isinstance(part.space, spaces.Discrete | spaces.MultiDiscrete)
    if is_categorical and (part.high - part.low + 1).sum() <= _MOST_CATEGORIES:
        return Categories(part, columns)
    return Numbers(part, columns, unbounded((len(part.low),)), None)


def _extractor(space: Any, architecture: Architecture, convolves: bool) -> BaseFeaturesExtractor:
    kind, arguments = architecture.features_extractor_class, dict(architecture.features_extractor_kwargs or {})
    is_normalised = kind is None or not architecture.normalize_images
    if kind is None and isinstance(space, spaces.Dict):
        kind = CombinedExtractor
    elif kind is None and convolves:
        kind = NatureCNN if min(space.shape[1:]) >= SMALLEST_FOR_NATURE_CNN else SmallCNN
    if is_normalised and isinstance(kind, type) and issubclass(kind, NatureCNN | CombinedExtractor):
        arguments["normalized_image"] = True
    return (kind or FlattenExtractor)(space, **arguments)


class ExtractorTrunk(Trunk):
    """A features extractor, then ``net_arch``'s layers, each with a layer norm. Those also get the context, the way to
    the goal if there is one, and a one-hot code of each of a few whole numbers, between which values often jump."""

    def __init__(
        self,
        architecture: Architecture,
        convolves: bool,
        domain: Domain,
        goals: GoalFunctions | None,
        context_size: int,
    ) -> None:
        super().__init__()
        codec = domain.codec
        inputs = [_input(part, codec.columns(part), architecture, convolves) for part in codec.parts]
        self.inputs, self._shapes = nn.ModuleList(inputs), [each.shape for each in inputs]
        self._keys = None if codec.parts[0].key is None else [str(part.key) for part in codec.parts]
        space: Any = inputs[0].space
        if self._keys is not None:
            space = spaces.Dict({key: each.space for key, each in zip(self._keys, inputs, strict=True)})
        self.features_extractor = _extractor(space, architecture, convolves)
        self.convolves = any(isinstance(layer, nn.modules.conv._ConvNd) for layer in self.features_extractor.modules())
        self._is_flat = architecture.features_extractor_class is None and not self.convolves

        are_integers = [isinstance(part.space, spaces.Box) and part.dtype.kind in "iu" for part in codec.parts]
        coded = np.flatnonzero(np.repeat(are_integers, [len(part.low) for part in codec.parts]))
        self._coded = (
            coded[(codec.high - codec.low)[coded] > 1].tolist()
            if self._is_flat and len(coded) <= _MOST_CODED_INTEGERS
            else []
        )
        self._goals = (goals.desired, goals.achieved) if goals is not None and self._is_flat else None
        n_extra = len(self._coded) * _CODE_LENGTH + (self._goals[0].stop - self._goals[0].start if self._goals else 0)
        self._is_as_standardised = self._is_flat and not n_extra and all(isinstance(each, Numbers) for each in inputs)

        self._has_context = context_size > 0
        width = self.features_extractor.features_dim + n_extra + context_size
        widths = ([128] if self.convolves else [128, 128]) if architecture.net_arch is None else architecture.net_arch
        layers = create_mlp(
            width, 0, [*map(int, widths)], architecture.activation_fn, post_linear_modules=[nn.LayerNorm]
        )
        self.mlp, self.n_features = nn.Sequential(*layers), int(widths[-1]) if widths else width
        if any(map(nn.parameter.is_lazy, [*self.parameters(), *self.buffers()])):  # they take their sizes from an input
            rows = th.as_tensor(codec.probes(2))
            with th.no_grad():
                self.eval()(self.encode(rows, rows.float()), th.zeros(2, context_size))

    def encode(self, rows: th.Tensor, standardised: th.Tensor) -> th.Tensor:
        if self._is_as_standardised:
            return standardised
        pieces = [each(rows, standardised) for each in self.inputs]
        if self._coded:
            codes = rows[:, self._coded].long().remainder(_CODE_LENGTH).unsqueeze(2)
            pieces.append((codes == th.arange(_CODE_LENGTH, device=rows.device)).float().flatten(1))
        if self._goals:
            pieces.append(standardised[:, self._goals[0]] - standardised[:, self._goals[1]])
        return th.cat(pieces, 1) if len(pieces) > 1 else pieces[0]

    def forward(self, inputs: th.Tensor, context: th.Tensor) -> th.Tensor:
        if not self._is_flat:
            pieces = inputs.split([math.prod(shape) for shape in self._shapes], 1)
            parts = [piece.reshape(-1, *shape) for piece, shape in zip(pieces, self._shapes, strict=True)]
            inputs = self.features_extractor(
                parts[0] if self._keys is None else dict(zip(self._keys, parts, strict=True))
            )
        features = th.cat([inputs, context], 1) if self._has_context else inputs
        for layer in self.mlp:  # a module's call costs more than one of these layers does for one state
            features = layer.forward(features)
        return features
