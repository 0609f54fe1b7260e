"""Numbering the actions of a finite action space, and reading its masks."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

MOST_ACTIONS = 1024


class ActionCodec:
    """``table[i]`` is the action numbered ``i``. The last entry of a compound action changes fastest."""

    def __init__(self, space: spaces.Space) -> None:
        first: Any
        if isinstance(space, spaces.Discrete):
            self._sizes, first = [int(space.n)], space.start
        elif isinstance(space, spaces.MultiDiscrete):
            self._sizes, first = space.nvec.ravel().tolist(), space.start.ravel()
        elif isinstance(space, spaces.MultiBinary):
            self._sizes, first = [2] * math.prod(space.shape), 0
        else:
            raise ValueError(
                "These algorithms maximise over a finite set of actions, so they need a MultiBinary, MultiDiscrete or "
                f"Discrete action space; got {space}. Discretise a Box with "
                "gymnasium.wrappers.DiscretizeAction(env, bins=5), which recent Gymnasium has, or use SAC or PPO."
            )
        self.n, self.shape = math.prod(self._sizes), space.shape or ()
        if self.n > MOST_ACTIONS and self.shape:
            raise ValueError(
                f"{space} has {self.n:,} actions, and at most {MOST_ACTIONS:,} are enumerated. Offer those that matter "
                "as a Discrete space, with gymnasium.wrappers.TransformAction, or use PPO."
            )
        self._first, self._digits = first, np.indices(self._sizes).reshape(len(self._sizes), -1).T
        self.table = (self._digits + first).reshape(self.n, *self.shape).astype(space.dtype if self.shape else np.int64)

    def numbers(self, actions: np.ndarray) -> np.ndarray:
        """The number of each of a batch of actions, or -1."""
        digits = actions.reshape(len(actions), -1).astype(np.float64) - self._first
        is_known = ((digits >= 0) & (digits < self._sizes) & (digits == digits.round())).all(1)
        known_digits = np.where(is_known[:, None], digits, 0).astype(np.int64)
        return np.where(is_known, np.ravel_multi_index(tuple(known_digits.T), self._sizes), -1)

    def valid(self, masks: Any, n_states: int, name: str = "action_masks") -> np.ndarray:
        """``[B, n]``. As in sb3-contrib, a compound action's mask is those of its entries, one after another."""
        width = sum(self._sizes)
        masks = np.asarray(masks)
        is_one_per_state = masks.size == n_states * width and (n_states == 1 or len(masks) == n_states)
        if masks.dtype.kind not in "biuf" or not (is_one_per_state or masks.shape == (width,)):
            raise ValueError(
                f"{name} must hold {width} booleans for each of {n_states} state(s); got shape {masks.shape}."
            )
        masks = np.broadcast_to(masks.reshape(-1, width) != 0, (n_states, width))
        return masks[:, self._digits + np.cumsum([0, *self._sizes[:-1]])].all(2)


def require_an_action(valid: np.ndarray, where: str) -> np.ndarray:
    """:param where: names the rows of ``valid`` ``[B, n]``"""
    if not (has_one := valid.any(1)).all():
        raise ValueError(
            f"action_masks leaves no valid action in {where} {has_one.argmin()}. End the episode in such a state, or "
            "leave one action valid there."
        )
    return valid
