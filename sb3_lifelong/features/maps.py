"""The built-in feature maps, and the choice among them. Each is plain data, and is saved as such."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sb3_lifelong.agent.states import NO_BOUND, Domain, StateCodec
from sb3_lifelong.features import encoders
from sb3_lifelong.features.encoders import Encoder


class FeatureMap(ABC):
    """A description of ``φ`` that fits itself to an environment."""

    @abstractmethod
    def _encoder(self, domain: Domain) -> Encoder: ...


@dataclass(frozen=True)
class OneHot(FeatureMap):
    """One feature for each action in each state met so far. Exact for any finite environment."""

    def _encoder(self, domain: Domain) -> Encoder:
        return encoders.OneHotEncoder(domain)


@dataclass(frozen=True)
class RadialBasis(FeatureMap):
    """Normalised Gaussians on a grid over a bounded ``Box``, one copy per action.

    If the states keep to a small part of the bounds, or leave them, the grid moves to where they are.

    :param per_dimension: centres along each coordinate
    :param width: each Gaussian's deviation, in grid spacings
    """

    per_dimension: int = 12
    width: float = 0.6

    def __post_init__(self) -> None:
        if self.per_dimension < 2 or not self.width > 0:
            raise ValueError(f"RadialBasis needs per_dimension >= 2 and width > 0; got {self}.")

    def _encoder(self, domain: Domain) -> Encoder:
        if not _is_bounded(domain.codec):
            raise ValueError("RadialBasis needs a state space with finite bounds: use RandomFourier for this one.")
        return encoders.RadialBasisEncoder(domain, self.per_dimension, self.width)


@dataclass(frozen=True)
class RandomFourier(FeatureMap):
    """Random Fourier features of a Gaussian kernel, one copy per action.

    Each coordinate is scaled by its spread over the first 2,000 steps, so the space needs no bounds.

    :param n_features: features per action
    :param bandwidth: the kernel's length, in root-mean-square deviations per coordinate
    :param seed: draws the frequencies
    """

    n_features: int = 128
    bandwidth: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        if self.n_features < 1 or not self.bandwidth > 0:
            raise ValueError(f"RandomFourier needs n_features >= 1 and bandwidth > 0; got {self}.")

    def _encoder(self, domain: Domain) -> Encoder:
        return encoders.RandomFourierEncoder(domain, self.n_features, self.bandwidth, self.seed)


@dataclass(frozen=True)
class PerAction(FeatureMap):
    """Your own map of states alone, ``states[B, ...] -> [B, k]``, with one copy per action.

    The Gram matrix is then block-diagonal, which is faster than returning the same features as ``[B, A, A * k]``.

    :param function: a callable or a module, which is given the states as tensors
    """

    function: Callable[..., Any]

    def _encoder(self, domain: Domain) -> Encoder:
        return encoders.CallableEncoder(domain, self.function, per_action=True)


@dataclass(frozen=True)
class Learned(FeatureMap):
    """Features that a network learns. ``UCBlvdGPI`` acts on the network's own values, and the paper's classes take it
    as ``φ``. A trained model's ``features`` can be given to another model, which keeps them frozen.

    :param effort: multiplies the cost of each fit. Below 1 there are fewer gradient steps, and above 1 each has a
        larger batch and more weight decay.
    """

    effort: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.effort < math.inf:
            raise ValueError(f"Learned needs a positive effort; got {self}.")

    def _encoder(self, domain: Domain) -> Encoder:
        raise ValueError(
            'features=Learned() needs beta="auto" and no joint_features. To change how much it explores, pass '
            "beta_constant=. To run the paper to the letter, pass a trained model's features, which are then frozen."
        )


def _is_bounded(codec: StateCodec) -> bool:
    return bool((codec.high - codec.low < NO_BOUND).all())


_GRID_SIZES = {1: 32, 2: 12, 3: 7}


def default_features(codec: StateCodec) -> FeatureMap:
    """For a linear model."""
    if codec.is_image:
        raise ValueError(
            'The states are images, which have no built-in linear features. Use "CnnPolicy" and beta="auto", which '
            "learn them, or pass features=PerAction(encoder), with a frozen nn.Module from images to [B, k]."
        )
    if codec.is_discrete:
        return OneHot()
    if codec.size in _GRID_SIZES and _is_bounded(codec):
        return RadialBasis(_GRID_SIZES[codec.size])
    return RandomFourier()


def make_encoder(features: FeatureMap | Callable[..., Any], domain: Domain) -> Encoder:
    if isinstance(features, FeatureMap):
        return features._encoder(domain)
    return encoders.CallableEncoder(domain, features, per_action=False)
