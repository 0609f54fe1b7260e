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

from sb3_lifelong.features.states import Part, StateCodec
from sb3_lifelong.models.learned.network import Trunk

_SMALLEST_FOR_NATURE_CNN = 36  # pixels a side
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

    def build(self, codec: StateCodec, n_clock_inputs: int) -> Trunk:
        return ExtractorTrunk(codec, self.architecture, self.convolves, n_clock_inputs)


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


class _Input(nn.Module):
    """One part of the state as an extractor expects it: categories one-hot, images channels first, all else scaled."""

    category_of: th.Tensor
    categories: th.Tensor

    def __init__(self, part: Part, columns: slice, as_image: bool, divisor: float | None) -> None:
        super().__init__()
        self._columns, self._divisor, self._stored_shape = columns, divisor, part.shape
        self.shape, self._is_channels_last = part.shape or (1,), False
        sizes = (part.high - part.low + 1).tolist()
        is_categorical = isinstance(part.space, spaces.Discrete | spaces.MultiDiscrete)
        self._is_one_hot = is_categorical and sum(sizes) <= _MOST_CATEGORIES
        if self._is_one_hot:
            counts = th.tensor(sizes).long()
            self.register_buffer("category_of", th.arange(len(counts)).repeat_interleave(counts), persistent=False)
            values = [th.arange(int(low), int(high) + 1) for low, high in zip(part.low, part.high, strict=True)]
            self.register_buffer("categories", th.cat(values), persistent=False)
            self.shape = (len(self.categories),)
        elif as_image:
            self._is_channels_last = len(part.shape) == 3 and part.shape[2] < min(part.shape[0], part.shape[1] + 1)
            channels_first = (part.shape[-1], *part.shape[:2]) if self._is_channels_last else part.shape
            self.shape = (math.prod(channels_first[:-2]), *channels_first[-2:])
        self.space = part.space
        if as_image and divisor:
            self.space = spaces.Box(0, 255, self.shape, np.uint8)
        elif not self._is_one_hot:
            self.space = spaces.Box(-np.inf, np.inf, self.shape, np.float32)

    def forward(self, rows: th.Tensor, standardised: th.Tensor) -> th.Tensor:
        """Flat, ``[B, size]``."""
        if self._is_one_hot:
            return (rows[:, self._columns].index_select(1, self.category_of).long() == self.categories).float()
        values = rows[:, self._columns].float() / self._divisor if self._divisor else standardised[:, self._columns]
        return (
            values.reshape(-1, *self._stored_shape).permute(0, 3, 1, 2).flatten(1) if self._is_channels_last else values
        )


class ExtractorTrunk(Trunk):
    """A features extractor, then ``net_arch``'s layers, each with a layer norm."""

    def __init__(self, codec: StateCodec, architecture: Architecture, convolves: bool, n_clock_inputs: int) -> None:
        super().__init__()
        kind, arguments = architecture.features_extractor_class, dict(architecture.features_extractor_kwargs or {})
        is_nested, is_ours = codec.parts[0].key is not None, kind is None
        self._keys = [str(part.key) for part in codec.parts] if is_nested else None
        inputs = [_input(codec, part, architecture, convolves) for part in codec.parts]
        self.inputs = nn.ModuleList(inputs)
        space: Any = inputs[0].space
        if self._keys is not None:
            space = spaces.Dict({key: each.space for key, each in zip(self._keys, inputs, strict=True)})
            kind = kind or CombinedExtractor
        elif kind is None and convolves:
            kind = NatureCNN if min(space.shape[1:]) >= _SMALLEST_FOR_NATURE_CNN else SmallCNN
            arguments |= {"normalized_image": True} if kind is NatureCNN else {}
        self.features_extractor = (kind or FlattenExtractor)(space, **arguments)
        self.is_costly = any(isinstance(layer, nn.modules.conv._ConvNd) for layer in self.features_extractor.modules())
        # A few whole numbers are often places or kinds, between which values jump. Each also gets a one-hot code.
        are_integers = [isinstance(part.space, spaces.Box) and part.dtype.kind in "iu" for part in codec.parts]
        coded = np.flatnonzero(np.repeat(are_integers, [len(part.low) for part in codec.parts])).tolist()
        self._coded = coded if is_ours and not self.is_costly and len(coded) <= _MOST_CODED_INTEGERS else []
        self._shapes: list[Any] = [each.shape for each in inputs]
        self._sizes = [*map(math.prod, self._shapes), len(self._coded) * _CODE_LENGTH]
        self.n_inputs, width = sum(self._sizes), self.features_extractor.features_dim + self._sizes[-1] + n_clock_inputs
        widths = ([128] if self.is_costly else [128, 128]) if architecture.net_arch is None else architecture.net_arch
        layers = create_mlp(
            width, 0, [*map(int, widths)], architecture.activation_fn, post_linear_modules=[nn.LayerNorm]
        )
        self.mlp, self.n_features = nn.Sequential(*layers), int(widths[-1]) if widths else width

    def encode(self, rows: th.Tensor, standardised: th.Tensor) -> th.Tensor:
        pieces = [each(rows, standardised) for each in self.inputs]
        if self._coded:
            codes = rows[:, self._coded].long().remainder(_CODE_LENGTH).unsqueeze(2)
            pieces.append((codes == th.arange(_CODE_LENGTH, device=rows.device)).float().flatten(1))
        return th.cat(pieces, 1) if len(pieces) > 1 else pieces[0]

    def forward(self, inputs: th.Tensor, clock: th.Tensor) -> th.Tensor:
        *pieces, codes = inputs.split(self._sizes, 1)
        parts = [piece.reshape(-1, *shape) for piece, shape in zip(pieces, self._shapes, strict=True)]
        features = self.features_extractor(
            parts[0] if self._keys is None else dict(zip(self._keys, parts, strict=True))
        )
        return self.mlp(th.cat([features, codes, clock], 1))


def _input(codec: StateCodec, part: Part, architecture: Architecture, convolves: bool) -> _Input:
    """A user's extractor, and SB3's for a ``Dict``, get images as SB3 gives them. Ours get them scaled by the data."""
    is_image, is_ours = is_image_space(part.space), architecture.features_extractor_class is None
    if is_ours and part.key is None:
        if convolves and len(part.shape) < 2:
            raise ValueError(f'"CnnPolicy" needs images, and the states are {part.space}: use "MlpPolicy".')
        return _Input(part, codec.columns(part), convolves, None)
    is_image = is_image and (not is_ours or sorted(part.shape)[1] >= _SMALLEST_FOR_NATURE_CNN)
    return _Input(
        part, codec.columns(part), is_image, (255.0 if architecture.normalize_images else 1.0) if is_image else None
    )
