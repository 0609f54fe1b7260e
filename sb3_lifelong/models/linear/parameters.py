"""The numbers that a linear planning call leaves behind."""

from bisect import bisect_left
from dataclasses import astuple, dataclass
from typing import Any

import torch as th

from sb3_lifelong.models.linear.gram import Factor
from sb3_lifelong.rewards.kinds import RewardModel
from sb3_lifelong.rewards.range import RewardBounds

SHALLOWEST_CUT = 512
"""Steps. Under the practical rule, a pass may stop here, and an episode that runs this long may be replanned."""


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
    """:param weights: ``[K, blocks, k, C]``; each algorithm gives the columns their meaning
    :param radii: ``β`` for each of those
    :param steps: the ``K`` steps that they are for, ascending: every step, unless the pass was long or large
    :param tasks: the tasks that the columns were planned for
    """

    estimates: Estimates
    weights: th.Tensor
    radii: list[float]
    steps: list[int]
    tasks: th.Tensor

    def index(self, step: int) -> int:
        """Of the weights that a step plays: its own, else the next that has any, which never counts on more time."""
        return bisect_left(self.steps, step)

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
            "steps": self.steps,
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
        return Parameters(estimates, state["weights"], state["radii"].tolist(), state["steps"].tolist(), state["tasks"])
