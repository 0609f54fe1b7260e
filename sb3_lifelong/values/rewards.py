"""What is known of the rewards: in which form they are given, and their bounds."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sb3_lifelong.agent.errors import Reporter


@dataclass(frozen=True)
class RewardModel:
    """The form in which rewards are given. This one is the known reward, and the learned ones are subclasses.

    :param size: entries of the learned reward
    :param weighted_by_rho: whether a vector's weights are ``ρ(w)``, and not the task itself
    """

    size: int = 0
    weighted_by_rho: bool = False

    is_vector: ClassVar[bool] = False
    needs_psi: ClassVar[bool] = False
    """Whether a linear model regresses it on ``ψ``, and not on ``φ``."""

    def as_numbers(self) -> list[int]:
        return [self.size, int(self.needs_psi), int(self.weighted_by_rho)]

    @staticmethod
    def from_numbers(size: int, is_scalar: int, weighted_by_rho: int) -> "RewardModel":
        return SCALAR if is_scalar else VectorReward(size, bool(weighted_by_rho)) if size else KNOWN


class VectorReward(RewardModel):
    """A vector at each step, which the task weighs."""

    is_vector = True


class ScalarReward(RewardModel):
    """Only the scalar that is paid, as in Algorithm 3."""

    needs_psi = True


KNOWN, SCALAR = RewardModel(), ScalarReward(1)


@dataclass(frozen=True)
class RewardBounds:
    """Bounds on one step's reward, with ``low ≤ 0 ≤ high`` because an episode may end at any time.

    :param typical: the largest reward in size that is known to occur
    """

    low: float
    high: float
    typical: float


class RewardRange:
    """Follows the rewards paid, and widens the range if they leave the declared one.

    :param headroom: what the largest reward seen is multiplied by when there is no range to trust; None takes the
        paper's ``[0, 1]`` as the range, widened to the rewards seen
    """

    def __init__(self, declared: tuple[float, float] | None, headroom: float | None, reporter: Reporter) -> None:
        self._declared, self._headroom, self._reporter = declared, headroom, reporter
        self._lowest, self._highest = math.inf, -math.inf
        self._largest = 0.0

    def add(self, paid: np.ndarray, at_anchors: np.ndarray) -> None:
        """:param at_anchors: what the same steps would have paid for the anchor tasks, as far as that is known"""
        self._lowest, self._highest = min(self._lowest, float(paid.min())), max(self._highest, float(paid.max()))
        self._largest = max(self._largest, -self._lowest, self._highest, float(np.abs(at_anchors).max(initial=0.0)))

    def take_over(self, other: "RewardRange") -> None:
        self._lowest, self._highest, self._largest = other._lowest, other._highest, other._largest

    @property
    def is_known(self) -> bool:
        return self._lowest <= self._highest

    @property
    def largest_paid(self) -> float:
        return max(0.0, -self._lowest, self._highest)

    def _fits_declared(self) -> bool:
        if self._declared is None:
            return False
        low, high = self._declared
        rounding = 1e-6 * max(abs(low), abs(high))  # a VecEnv hands rewards over as float32
        return low - rounding <= self._lowest and self._highest <= high + rounding

    def report(self) -> None:
        if self._declared is not None and not self._fits_declared():
            self._reporter.warn(
                "reward_range",
                f"Rewards from {self._lowest:g} to {self._highest:g} were paid, outside reward_range={self._declared}. "
                "The range is now inferred from the rewards seen; pass the true reward_range= to silence this.",
            )

    def bounds(self) -> RewardBounds:
        if self._declared is not None and self._fits_declared():
            low, high = self._declared
        elif self._headroom is None:
            low, high = self._declared or (0.0, 1.0)
            low, high = min(low, self._lowest), max(high, self._highest)
        else:
            high = self._headroom * (self._largest or 1.0)
            low = -high if self._lowest < 0 else 0.0
        return RewardBounds(
            min(low, 0.0), max(high, 0.0), self._largest or max(-low, high) / (self._headroom or 1.0) or 1.0
        )

    def state_dict(self) -> dict[str, Any]:
        return {"seen": [self._lowest, self._highest, self._largest]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._lowest, self._highest, self._largest = state["seen"].tolist()
