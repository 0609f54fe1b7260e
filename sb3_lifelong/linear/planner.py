"""What the linear engine needs of an algorithm, and the parameters that its planning call gives."""

from abc import ABC, abstractmethod
from bisect import bisect_left
from dataclasses import astuple, dataclass
from typing import Any, ClassVar

import numpy as np
import torch as th

from sb3_lifelong.agent.results import Report
from sb3_lifelong.features.interpolation import TaskWeights
from sb3_lifelong.linear.fit import Fit
from sb3_lifelong.linear.gram import Factor
from sb3_lifelong.linear.setup import LinearSetup
from sb3_lifelong.linear.terms import Estimates, QTerms
from sb3_lifelong.paper.equations import Radius, Sizes
from sb3_lifelong.values.rewards import RewardBounds, RewardModel
from sb3_lifelong.values.stream import PlanningContext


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
        factors = {"phi": estimates.phi, "psi": estimates.psi, "paid": estimates.paid}
        return {
            **{name: {"whitener": f.whitener, "ridge": f.ridge} for name, f in factors.items() if f is not None},
            "feedback": estimates.rewards.as_numbers(),
            "reward_weights": estimates.reward_weights,
            "guesses": estimates.guesses,
            "caution": estimates.caution or None,
            "free_width": estimates.free_width or None,
            "worst_return": estimates.worst_return or None,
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
            name: Factor(state[name]["whitener"], float(state[name]["ridge"]))
            for name in {"phi", "psi", "paid"} & {*state}
        }
        estimates = Estimates(
            factors["phi"],
            factors.get("psi"),
            RewardModel.from_numbers(*state["feedback"].tolist()),
            state.get("reward_weights"),
            float(state["reward_radius"]),
            RewardBounds(*state["bounds"].tolist()),
            factors.get("paid"),
            state.get("guesses"),
            float(state.get("caution", 0.0)),
            float(state.get("free_width", 0.0)),
            float(state.get("worst_return", 0.0)),
        )
        return Parameters(estimates, state["weights"], state["radii"].tolist(), state["steps"].tolist(), state["tasks"])


class Planner(ABC):
    """One algorithm's mathematics. It holds nothing that is learned."""

    values_on_psi: ClassVar[bool] = False
    plans_one_task: ClassVar[bool] = False
    has_floor: ClassVar[bool] = True
    """Whether the paper writes this algorithm's ``Q`` as ``{·}⁺``."""

    def __init__(self, setup: LinearSetup) -> None:
        self.setup, self.rule = setup, setup.rule

    @abstractmethod
    def plan(self, fit: Fit, context: PlanningContext) -> tuple[Parameters, Report]:
        """One planning call."""

    @abstractmethod
    def scores(self, plan: Parameters, terms: QTerms, step: int) -> th.Tensor:
        """``[B, A, J, T]``, whose maximum over ``J`` is ``Q`` before its floor, in the one mode of ``terms``."""

    @property
    def bonus_factor(self) -> float:
        """The bonus in ``Q``, over ``β‖φ‖``."""
        return 1.0

    def optimistic_weights(self, weights: th.Tensor) -> th.Tensor:
        """The columns of a step's weights that exploring uses."""
        return weights

    def all_scores(self, plan: Parameters, terms: QTerms) -> th.Tensor | None:
        """The scores at each of the plan's steps, ``[K, B, A, J, T]``, if that costs little more than one step's. The
        steps must be pooled, and the reward learned."""
        return None

    def value_vectors(self, plan: Parameters, terms: QTerms, step: int) -> th.Tensor:
        """``[B, J, m]``, where there is a library of policies."""
        raise NotImplementedError

    def grid(self, plan: Parameters) -> TaskWeights | None:
        """If the plan's scores are affine in the task only between the nodes of a grid, that grid."""
        return None

    def learns_from(self, task: np.ndarray) -> bool:
        """Whether meeting a task may change a plan, although it teaches nothing of the dynamics."""
        return True

    @abstractmethod
    def theory_radius(self, sizes: Sizes, needs_psi: bool) -> float:
        """The ``β`` of this algorithm's theorem, with its constant at 1."""

    def check_tasks(self, tasks: np.ndarray) -> None:
        """Report any task that this algorithm cannot represent."""
        return None

    def nonlinear_reward(self, plan: Parameters, starts: np.ndarray) -> str:
        """A warning, if this algorithm needs a ``reward_fn`` that is linear in the task, and it is not."""
        return ""


class ValueIteration(Planner):
    """Unless a subclass says otherwise, a plan's weights have two columns: the optimistic, and the pessimistic."""

    @abstractmethod
    def q_values(self, terms: QTerms, step: int, weights: th.Tensor, beta: Radius) -> th.Tensor:
        """The paper's ``Q``, ``[B, A, M, T]``, before its floor."""

    def optimistic_weights(self, weights: th.Tensor) -> th.Tensor:
        return weights[..., :1]

    def _columns(self, terms: QTerms) -> slice:
        """Those of a plan's weights that are for the one mode of ``terms``."""
        return slice(0, 1) if terms.modes[0] else slice(1, 2)

    def scores(self, plan: Parameters, terms: QTerms, step: int) -> th.Tensor:
        index = plan.index(step)
        return self.q_values(
            terms, plan.steps[index], plan.weights[index, :, :, self._columns(terms)], plan.radii[index]
        )

    def all_scores(self, plan: Parameters, terms: QTerms) -> th.Tensor | None:
        """The steps take the place of the modes."""
        untried = [self.rule.untried_steps(step, True) for step in plan.steps]
        radii, n_untried = self.setup.domain.tensor([plan.radii, untried]).unsqueeze(2)
        weights = plan.weights[..., self._columns(terms)].squeeze(3).permute(1, 2, 0)
        return self.q_values(terms.for_all_steps(n_untried), 0, weights, radii).permute(2, 0, 1, 3).unsqueeze(3)
