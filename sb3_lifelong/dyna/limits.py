"""Limits on the observations, which every task's policy keeps."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces

from sb3_lifelong.agent.states import StateCodec, are_outside
from sb3_lifelong.dyna.config import CONFIG


def limit_rows(limits: Any, codec: StateCodec) -> np.ndarray:
    """``[2, D]``: the lowest and the highest row. For dictionaries, ``limits`` is a ``Dict`` with some of the keys."""
    given = limits.spaces if isinstance(limits, spaces.Dict) else {None: limits}
    parts, rows = {part.key: part for part in codec.parts}, np.full((2, codec.size), [[-np.inf], [np.inf]])
    for key, box in given.items():
        if key not in parts or not isinstance(box, spaces.Box) or box.shape != parts[key].shape:
            shapes = {name: part.shape for name, part in parts.items()}
            form = f"Box of the observations' shape, {shapes[None]}" if None in parts else f"Dict of Boxes, as {shapes}"
            raise ValueError(f"limits must be a gymnasium.spaces.{form}; got {limits!r}. Use inf for a free number.")
        rows[:, codec.columns(parts[key])] = box.low.ravel(), box.high.ravel()
    return rows


def require_a_state_within(rows: np.ndarray, limits: np.ndarray) -> None:
    if are_outside(rows, limits).all():
        raise ValueError(
            f"No stored state is within the limits, so nothing shows how to keep them. The states run from "
            f"{rows.min(0)} to {rows.max(0)}, and the limits from {limits[0]} to {limits[1]}. Give the limits in the "
            "environment's own units and order; or widen them, or add data from within them."
        )


@dataclass(frozen=True)
class Limits:
    """A penalty outside the reward and its units, whose weight is a Lagrange multiplier.

    :param bounds: ``[2, n]``, as states are measured
    :param per_step: ``[n]``, one over the deviation of a step's change, in which an excess is measured
    """

    bounds: th.Tensor
    per_step: th.Tensor

    def _excess(self, states: th.Tensor) -> th.Tensor:
        """``[..., n]``, below 0 within the limits."""
        observations, is_free = states[..., : len(self.per_step)], self.bounds.isinf().all(0) | (self.per_step == 0)
        excess = th.maximum(self.bounds[0] - observations, observations - self.bounds[1])
        return (excess.masked_fill(is_free, 0) * self.per_step).masked_fill(is_free, -math.inf)

    def penalties(self, states: th.Tensor, log_novelty: th.Tensor) -> th.Tensor:
        """A hinge, which begins earlier after a step that is unlike the data. Far outside it grows ever more slowly,
        and still leads back."""
        margins = 2 * CONFIG.limit_margin + CONFIG.novelty_margin * (log_novelty - CONFIG.usual_log_novelty).clamp(
            min=0
        )
        hinge = (self._excess(states) + margins[:, None]).clamp(min=0)
        return (hinge / CONFIG.limit_softness).log1p().sum(-1)

    @th.no_grad()
    def tuned(self, weight: float, paths: th.Tensor) -> float:
        """The weight rises while too many steps of rollouts ``[H + 1, B, ...]`` that began inside lack the margin."""
        excess = self._excess(paths).amax(-1)
        share = float(((excess[1:] > -CONFIG.limit_margin) & (excess[0] <= 0)).float().mean())
        weight *= math.exp(CONFIG.limit_rate if share > CONFIG.share_near_limit else -CONFIG.limit_rate)
        return float(np.clip(weight, *CONFIG.limit_weights))
