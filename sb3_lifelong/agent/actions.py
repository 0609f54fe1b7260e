"""Actions as a learner stores them: a number, a level for each entry, or real numbers in ``[-1, 1]``."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

MOST_ACTIONS = 1024
"""Combinations, up to which a compound action is numbered as a whole."""

_ROUNDING = 1e-5  # of a Box's half width


class ActionCodec(ABC):
    """Turns a batch of an environment's actions into *choices*, and back."""

    n: int
    """The length of a mask."""
    n_dimensions: int

    def __init__(self, space: Any) -> None:
        self.space, self.shape = space, space.shape or ()

    @abstractmethod
    def decode(self, choices: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def encode(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The choices, and whether each action is in the space."""

    @abstractmethod
    def valid(self, masks: Any, n_states: int, name: str = "action_masks") -> np.ndarray:
        """``[B, n]``. As in sb3-contrib, a compound action's mask is those of its entries, one after another."""

    @abstractmethod
    def with_dimensions(self, choice: Any, which: np.ndarray, quantiles: np.ndarray, valid: np.ndarray | None) -> Any:
        """One choice, with some entries set to these quantiles of their valid values."""

    def with_noise(self, choices: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Only real numbers can take any."""
        return choices


class Factored(ActionCodec):
    """A choice is each entry's level, counted from 0."""

    def __init__(self, space: Any) -> None:
        super().__init__(space)
        self.sizes, self.first = _levels(space)
        self.n, self.n_dimensions = sum(self.sizes), len(self.sizes)
        self.offsets = np.cumsum([0, *self.sizes[:-1]])

    def decode(self, choices: np.ndarray) -> np.ndarray:
        return (choices + self.first).reshape(-1, *self.shape).astype(self.space.dtype if self.shape else np.int64)

    def encode(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        levels = actions.reshape(len(actions), -1).astype(np.float64) - self.first
        is_known = ((levels >= 0) & (levels < self.sizes) & (levels == levels.round())).all(1)
        return np.where(is_known[:, None], levels, 0).astype(np.int64), is_known

    def valid(self, masks: Any, n_states: int, name: str = "action_masks") -> np.ndarray:
        masks, width = np.asarray(masks), sum(self.sizes)
        is_one_per_state = masks.size == n_states * width and (n_states == 1 or len(masks) == n_states)
        if masks.dtype.kind not in "biuf" or not (is_one_per_state or masks.shape == (width,)):
            raise ValueError(
                f"{name} must hold {width} booleans for each of {n_states} state(s); got shape {masks.shape}."
            )
        masks = np.broadcast_to(masks.reshape(-1, width) != 0, (n_states, width))
        return masks & np.logical_or.reduceat(masks, self.offsets, 1).all(1, keepdims=True)

    def allows(self, valid: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """Whether each of a batch of choices is valid."""
        return np.asarray(np.take_along_axis(valid, choices + self.offsets, 1).all(1))

    def with_dimensions(self, choice: Any, which: np.ndarray, quantiles: np.ndarray, valid: np.ndarray | None) -> Any:
        levels = choice.copy()
        for entry in np.flatnonzero(which).tolist():
            start, size = self.offsets[entry], self.sizes[entry]
            allowed = range(size) if valid is None else np.flatnonzero(valid[start : start + size])
            levels[entry] = allowed[int(quantiles[entry] * len(allowed))]
        return levels


class Enumerated(Factored):
    """A choice is a number, and ``table[i]`` is the action numbered ``i``. The last entry changes fastest."""

    def __init__(self, space: Any) -> None:
        super().__init__(space)
        self.n = math.prod(self.sizes)

    @cached_property
    def levels(self) -> np.ndarray:
        """Made when first needed, which is after too many actions have been refused."""
        return np.indices(self.sizes).reshape(self.n_dimensions, -1).T

    @cached_property
    def table(self) -> np.ndarray:
        return super().decode(self.levels)

    def decode(self, choices: np.ndarray) -> np.ndarray:
        return self.table[choices]

    def encode(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        levels, is_known = super().encode(actions)
        return np.ravel_multi_index(tuple(levels.T), self.sizes), is_known

    def valid(self, masks: Any, n_states: int, name: str = "action_masks") -> np.ndarray:
        return np.asarray(super().valid(masks, n_states, name)[:, self.levels + self.offsets].all(2))

    def allows(self, valid: np.ndarray, choices: np.ndarray) -> np.ndarray:
        return valid[np.arange(len(choices)), choices]

    def with_dimensions(self, choice: Any, which: np.ndarray, quantiles: np.ndarray, valid: np.ndarray | None) -> Any:
        if valid is not None:
            valid = np.bincount((self.levels[valid] + self.offsets).ravel(), minlength=sum(self.sizes))
        levels = super().with_dimensions(self.levels[choice], which, quantiles, valid)
        return np.ravel_multi_index(tuple(levels), self.sizes)


class Continuous(ActionCodec):
    """A choice is a flat vector in ``[-1, 1]``, as in SAC's replay buffer."""

    n = 0

    def __init__(self, space: spaces.Box) -> None:
        super().__init__(space)
        self.low, self.high = (bound.astype(np.float64).ravel() for bound in (space.low, space.high))
        if max(-self.low.min(), self.high.max()) >= np.finfo(np.float32).max:
            raise ValueError(
                f"The action space {space} is unbounded, so there is no range to explore. Give it finite bounds: "
                "gymnasium.wrappers.TransformAction(env, lambda action: action, Box(low, high, shape))."
            )
        self.n_dimensions, self.half_width = len(self.low), self.high / 2 - self.low / 2
        self.middle, self.is_whole = self.low / 2 + self.high / 2, space.dtype.kind != "f"

    def decode(self, choices: np.ndarray) -> np.ndarray:
        share = (choices.astype(np.float64) + 1) / 2  # in this form the bounds come out exactly
        actions = np.minimum(np.maximum((1 - share) * self.low + share * self.high, self.low), self.high)
        return (actions.round() if self.is_whole else actions).astype(self.space.dtype).reshape(-1, *self.shape)

    def encode(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets = actions.reshape(len(actions), -1).astype(np.float64) - self.middle
        is_known = np.asarray((abs(offsets) <= self.half_width * (1 + _ROUNDING) + 1e-7 * abs(self.middle)).all(1))
        return (offsets / np.where(self.half_width, self.half_width, 1)).clip(-1, 1).astype(np.float32), is_known

    def valid(self, masks: Any, n_states: int, name: str = "action_masks") -> np.ndarray:
        raise ValueError(f"{name} can rule out only discrete actions, and these are a Box: remove the masks.")

    def with_dimensions(self, choice: Any, which: np.ndarray, quantiles: np.ndarray, valid: np.ndarray | None) -> Any:
        return np.where(which, (3 * quantiles - 1.5).clip(-1, 1), choice)  # a third of them at the bounds

    def with_noise(self, choices: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return np.asarray(np.minimum(np.maximum(choices + noise, -1), 1))


def _levels(space: Any) -> tuple[list[int], Any]:
    """How many each entry has, and its first."""
    if isinstance(space, spaces.Discrete):
        return [int(space.n)], space.start
    if isinstance(space, spaces.MultiDiscrete):
        return space.nvec.ravel().tolist(), space.start.ravel()
    if isinstance(space, spaces.MultiBinary):
        return [2] * math.prod(space.shape), 0
    raise ValueError(
        f"Actions must be a Box, MultiBinary, MultiDiscrete or Discrete action space; got {space}. Offer them as one "
        "of those, with gymnasium.wrappers.TransformAction."
    )


def action_codec(space: spaces.Space) -> ActionCodec:
    if isinstance(space, spaces.Box):
        return Continuous(space)
    is_few = not space.shape or math.prod(_levels(space)[0]) <= MOST_ACTIONS
    return Enumerated(space) if is_few else Factored(space)


def require_enumerated(actions: ActionCodec) -> None:
    """For a linear model."""
    remedy = "Use UCBlvdGPI with its default features and beta, which takes them as they are."
    if isinstance(actions, Continuous):
        raise ValueError(
            "A linear model maximises over a finite set of actions, so it needs a MultiBinary, MultiDiscrete or "
            f"Discrete action space; got {actions.space}. {remedy} Or else: Discretise the Box, with "
            "gymnasium.wrappers.TransformAction."
        )
    if not isinstance(actions, Enumerated):
        raise ValueError(
            f"{actions.space} has {math.prod(_levels(actions.space)[0]):,} actions, and at most {MOST_ACTIONS:,} are "
            f"enumerated for a linear model. {remedy}"
        )


def require_an_action(valid: np.ndarray, where: str) -> np.ndarray:
    """:param where: names the rows of ``valid`` ``[B, n]``"""
    if not (has_one := valid.any(1)).all():
        raise ValueError(
            f"action_masks leaves no valid action in {where} {has_one.argmin()}. End the episode in such a state, or "
            "leave one action valid there."
        )
    return valid
