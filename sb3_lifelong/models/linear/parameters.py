"""The numbers that a linear planning call leaves behind."""

from dataclasses import astuple, dataclass
from typing import Any

import torch as th

from sb3_lifelong.models.linear.gram import Factor
from sb3_lifelong.rewards.kinds import RewardModel
from sb3_lifelong.rewards.range import RewardBounds


@dataclass(frozen=True)
class Estimates:
    """The Gram matrices and reward estimates as of one planning call. ``Q`` uses them until the next.

    :param reward_weights: ``[G, blocks, k, C]``, if rewards are learned
    :param reward_radius: ``β̃``, if they are learned on ``ψ``
    """

    phi: Factor
    psi: Factor | None
    rewards: RewardModel
    reward_weights: th.Tensor | None
    reward_radius: float
    bounds: RewardBounds


@dataclass(frozen=True)
class Parameters:
    """:param weights: ``[H, blocks, k, C]``; each algorithm gives the columns their meaning
    :param radii: ``β`` for each step
    :param tasks: the tasks that the columns were planned for
    """

    estimates: Estimates
    weights: th.Tensor
    radii: list[float]
    tasks: th.Tensor

    def state_dict(self) -> dict[str, Any]:
        estimates = self.estimates
        factors = {"phi": estimates.phi, "psi": estimates.psi}
        return {
            **{name: {"whitener": f.whitener, "ridge": f.ridge} for name, f in factors.items() if f is not None},
            "feedback": estimates.rewards.as_numbers(),
            "reward_weights": estimates.reward_weights,
            "reward_radius": estimates.reward_radius,
            "bounds": list(astuple(estimates.bounds)),
            "weights": self.weights,
            "radii": self.radii,
            "tasks": self.tasks,
        }

    @staticmethod
    def from_state_dict(state: dict[str, Any]) -> "Parameters":
        factors = {
            name: Factor(state[name]["whitener"], float(state[name]["ridge"])) for name in {"phi", "psi"} & {*state}
        }
        estimates = Estimates(
            factors["phi"],
            factors.get("psi"),
            RewardModel.from_numbers(*state["feedback"].tolist()),
            state.get("reward_weights"),
            float(state["reward_radius"]),
            RewardBounds(*state["bounds"].tolist()),
        )
        return Parameters(estimates, state["weights"], state["radii"].tolist(), state["tasks"])
