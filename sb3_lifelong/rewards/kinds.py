"""The three kinds of reward: known, a vector at each step, or only the scalar paid."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch as th

from sb3_lifelong.equations import optimistic_reward


@dataclass(frozen=True)
class RewardModel:
    """The known reward; the learned ones override it. ``terms`` is a linear model's batch of states and tasks.

    :param size: entries of the learned reward
    :param weighted_by_rho: whether a vector's weights are ``ρ(w)``, and not the task itself
    """

    size: int = 0
    weighted_by_rho: bool = False

    is_vector: ClassVar[bool] = False
    needs_psi: ClassVar[bool] = False
    """Whether a linear model regresses it on ``ψ``, and not on ``φ``."""

    def estimate(self, terms: Any, step: int) -> th.Tensor:
        """``r``, or its least-squares estimate, ``[B, A, 1, T]``."""
        return terms.known_reward(step)

    def optimistic(self, terms: Any, step: int) -> th.Tensor:
        """The estimate, with any bonus that the one on ``φ`` does not cover."""
        return self.estimate(terms, step)

    def as_numbers(self) -> list[int]:
        return [self.size, int(self.needs_psi), int(self.weighted_by_rho)]

    @staticmethod
    def from_numbers(size: int, is_scalar: int, weighted_by_rho: int) -> "RewardModel":
        return SCALAR if is_scalar else VectorReward(size, bool(weighted_by_rho)) if size else KNOWN


class VectorReward(RewardModel):
    is_vector = True

    def estimate(self, terms: Any, step: int) -> th.Tensor:
        return terms.vector_reward


class ScalarReward(RewardModel):
    """As in Algorithm 3."""

    needs_psi = True

    def estimate(self, terms: Any, step: int) -> th.Tensor:
        return terms.scalar_reward

    def optimistic(self, terms: Any, step: int) -> th.Tensor:
        width, untried = terms.scalar_bonus
        return optimistic_reward(terms.scalar_reward, width, terms.estimates.reward_radius) + untried


KNOWN, SCALAR = RewardModel(), ScalarReward(1)
