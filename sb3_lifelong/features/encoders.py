"""Feature maps at work: bound to a state space, a number of actions and a device."""

import contextlib
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces

from sb3_lifelong.agent.states import NO_BOUND, Domain, RowIndex
from sb3_lifelong.features.blocks import DenseFeatures, Features, IndexedFeatures, PerActionFeatures
from sb3_lifelong.features.callables import Checked


class Encoder(ABC):
    """Rows of states to :class:`Features`."""

    n_blocks: int
    block_size: int
    is_smooth = True
    """Whether the map may be given an average of states, which the environment itself never gave."""
    module: th.nn.Module | None = None
    """The map from rows to ``[B, A, d]``, if an export can hold it."""
    is_refitted = False
    """Whether the model replaces it as the data grows, so that each plan has to save its own."""
    calibration_steps = 0
    """How many steps the map keeps adapting for, through :meth:`calibrate`. That may change it."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain

    @abstractmethod
    def __call__(self, rows: np.ndarray) -> Features: ...

    def meet(self, rows: np.ndarray) -> Features:
        """Features of states that are about to be learned from."""
        return self(rows)

    def check(self, rows: np.ndarray) -> None:
        """Raise now if the features of these states would be refused when planning."""
        return None

    def calibrate(self, rows: np.ndarray) -> bool:
        """Fit the map to the states seen. If it has changed, all that was learned must be learned again."""
        raise NotImplementedError

    def covers(self, rows: np.ndarray) -> bool:
        """Whether the map tells these states apart from others."""
        return True

    @property
    def dimension(self) -> int:
        """``d``."""
        return self.n_blocks * self.block_size

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)


class OneHotEncoder(Encoder):
    block_size = 1
    is_smooth = False

    def __init__(self, domain: Domain) -> None:
        super().__init__(domain)
        self.index = RowIndex(domain.codec.size, domain.codec.dtype)

    @property
    def n_blocks(self) -> int:  # type: ignore[override]
        return (len(self.index) + 1) * self.domain.n_actions

    @property
    def dimension(self) -> int:
        space = self.domain.codec.space
        return (int(space.n) if isinstance(space, spaces.Discrete) else len(self.index) + 1) * self.domain.n_actions

    def __call__(self, rows: np.ndarray) -> Features:
        return self.of_ids(self.index.find(rows))

    def meet(self, rows: np.ndarray) -> Features:
        return self.of_ids(self.index.add(rows))

    def of_ids(self, ids: Any) -> Features:
        """The features of the states with these numbers in the index; -1 is any state not met."""
        domain = self.domain
        ones = domain.tensor(np.ones((len(ids), 1)))
        return IndexedFeatures(domain.indices(np.add(ids, 1)), ones, domain.n_actions, n_blocks=self.n_blocks)

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.index.rows()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.index.reset(state["rows"].cpu().numpy())


def _is_loose(span: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Whether each coordinate's states keep to a small part of ``span``. The more there are, the less it takes."""
    most_times = 3 if len(rows) >= 2000 else 8 if len(rows) >= 1000 else 100 if len(rows) >= 200 else math.inf
    seen = np.ptp(rows.astype(np.float64), axis=0)
    return (seen > 0) & (span / most_times > seen)


class RadialBasisEncoder(Encoder):
    """The grid lies on the declared bounds, unless the states keep to a small part of them or leave them."""

    calibration_steps = 2000

    def __init__(self, domain: Domain, per_dimension: int, width: float) -> None:
        super().__init__(domain)
        codec = domain.codec
        self.n_blocks, self.block_size = domain.n_actions, per_dimension**codec.size
        self._low, self._span = codec.low, np.where(codec.high > codec.low, codec.high - codec.low, 1.0)
        self._centres = domain.tensor(np.linspace(0, 1, per_dimension))
        self._sharpness = -0.5 * ((per_dimension - 1) / width) ** 2

    def __call__(self, rows: np.ndarray) -> Features:
        unit = self.domain.tensor((rows - self._low) / self._span)
        # A normalised Gaussian on a grid is the outer product of its normalised one-dimensional factors.
        x, *factors = ((unit[:, :, None] - self._centres).square() * self._sharpness).softmax(-1).unbind(1)
        for factor in factors:
            x = (x[:, :, None] * factor[:, None, :]).flatten(1)
        # Far tails would underflow to subnormal numbers in products, which are very slow.
        return PerActionFeatures(th.threshold(x, 1e-30, 0.0), self.n_blocks)

    def _is_outside(self, rows: np.ndarray, margin: float) -> np.ndarray:
        return abs((rows - self._low) / self._span - 0.5) > 0.5 + margin

    def covers(self, rows: np.ndarray) -> bool:
        return bool(self._is_outside(rows, 0.1).any(1).mean() < 0.2)

    def calibrate(self, rows: np.ndarray) -> bool:
        low, high = rows.min(0).astype(np.float64), rows.max(0).astype(np.float64)
        moves = _is_loose(self._span, rows) | self._is_outside(rows, 0.02).any(0)
        seen = np.where(high > low, high - low, self._span)
        self._place(np.where(moves, low - seen / 4, self._low), np.where(moves, 1.5 * seen, self._span))
        return bool(moves.any())

    def _place(self, low: np.ndarray, span: np.ndarray) -> None:
        if not (np.array_equal(low, self._low) and np.array_equal(span, self._span)):
            self._low, self._span, self.calibration_steps = low, span, 50_000  # the states may yet leave it

    def state_dict(self) -> dict[str, Any]:
        return {"low": self._low, "span": self._span}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state:
            self._place(state["low"].cpu().numpy(), state["span"].cpu().numpy())


class RandomFourierEncoder(Encoder):
    calibration_steps = 2000

    def __init__(self, domain: Domain, n_features: int, bandwidth: float, seed: int) -> None:
        super().__init__(domain)
        self.n_blocks, self.block_size = domain.n_actions, n_features
        codec, rng = domain.codec, np.random.default_rng(seed)
        self.frequencies = domain.tensor(
            rng.normal(size=(codec.size, n_features)) / (bandwidth * math.sqrt(codec.size))
        )
        self.phases = domain.tensor(rng.uniform(0, 2 * math.pi, n_features))
        self.scale = domain.tensor(np.ones(codec.size))

    def __call__(self, rows: np.ndarray) -> Features:
        angles = th.addmm(self.phases, self.domain.tensor(rows) / self.scale, self.frequencies)
        return PerActionFeatures(angles.cos_().mul_(math.sqrt(2 / self.block_size)), self.n_blocks)

    def calibrate(self, rows: np.ndarray) -> bool:
        codec = self.domain.codec
        span = np.where(codec.high - codec.low < NO_BOUND, codec.high - codec.low, 0.0)
        # A coordinate that has hardly moved yet may still cross its declared range later.
        scale = np.maximum(rows.std(0, dtype=np.float64), np.where(_is_loose(span / 2, rows), 0.0, span / 16))
        self.scale = self.domain.tensor(np.where(scale > 0, scale, 1.0))
        return True

    def state_dict(self) -> dict[str, Any]:
        return {"frequencies": self.frequencies, "phases": self.phases, "scale": self.scale}


class CallableEncoder(Encoder):
    """A user's ``states -> [B, A, d]``, or their ``states -> [B, k]`` with one copy for each action.

    :param per_action: True if it is known to be the second
    """

    def __init__(self, domain: Domain, function: Callable[..., Any], per_action: bool) -> None:
        super().__init__(domain)
        probes = domain.codec.probes(domain.n_actions + 1)
        name = "The map given to PerAction" if per_action else "features"
        if not per_action and not isinstance(function, th.nn.Module):
            function, per_action = _as_it_is_written(function, domain, probes)
        self._kind = PerActionFeatures if per_action else DenseFeatures
        self._function = Checked(function, name, ("k",) if per_action else (domain.n_actions, "d"), domain.device)
        self.n_blocks = domain.n_actions if per_action else 1
        self.block_size = self(probes).x.shape[-1]

    def __call__(self, rows: np.ndarray) -> Features:
        return self._kind(self._function(len(rows), self.domain.states(rows)), self.domain.n_actions)

    def check(self, rows: np.ndarray) -> None:
        self(rows)


def _as_it_is_written(
    function: Callable[..., Any], domain: Domain, probes: np.ndarray
) -> tuple[Callable[..., Any], bool]:
    """A plain function may be written for NumPy, and for states alone. Returns it for tensors, and whether it is."""

    def with_arrays(states: Any) -> Any:
        return function(domain.codec.to_arrays(domain.codec.from_arrays(states)))

    for candidate in (function, with_arrays):
        with contextlib.suppress(Exception), warnings.catch_warnings():  # the first real call reports a failure
            warnings.simplefilter("error", DeprecationWarning)  # NumPy's, of a tensor
            shape = candidate(domain.states(probes)).shape
            return candidate, len(shape) == 2 and shape[0] == len(probes)
    return function, False
