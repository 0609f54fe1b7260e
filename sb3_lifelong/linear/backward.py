"""The backward pass: least-squares value iteration, which all of the paper's algorithms share."""

from abc import ABC, abstractmethod
from bisect import bisect_left
from dataclasses import astuple, dataclass
from typing import Any, ClassVar

import numpy as np
import torch as th

from sb3_lifelong.core.agent import Report
from sb3_lifelong.core.model import PlanningContext
from sb3_lifelong.core.rewards import RewardBounds, RewardModel
from sb3_lifelong.features.interpolation import TaskWeights
from sb3_lifelong.linear import equations
from sb3_lifelong.linear.equations import Radius, Sizes
from sb3_lifelong.linear.fit import Fit
from sb3_lifelong.linear.gram import Factor
from sb3_lifelong.linear.rule import Step
from sb3_lifelong.linear.setup import LinearSetup
from sb3_lifelong.linear.terms import Estimates, QTerms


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
        )
        return Parameters(estimates, state["weights"], state["radii"].tolist(), state["steps"].tolist(), state["tasks"])


class Planner(ABC):
    """One algorithm's mathematics. It holds nothing that is learned."""

    name: ClassVar[str]
    """Written into saved files."""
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
    def q_values(self, terms: QTerms, reward: th.Tensor, weights: th.Tensor, beta: Radius) -> th.Tensor:
        """The algorithm's ``Q``, ``[B, A, M, T]``, before its floor."""

    def _q(
        self, terms: QTerms, step: int, weights: th.Tensor, beta: Radius, n_untried: Radius | None = None
    ) -> th.Tensor:
        """The algorithm's ``Q``, and what the rule adds for untried actions."""
        rewards, untried = terms.estimates.rewards, terms.value_bonus[1]
        q = self.q_values(terms, terms.optimistic_reward(step), weights, beta)
        if untried is None:
            return q
        n_untried = self.rule.untried_steps(step, rewards.is_vector) if n_untried is None else n_untried
        return equations.with_bonus(q, untried, n_untried)

    def next_values(
        self, fit: Fit, step: int, following: Step | None, tasks: th.Tensor | None, modes: tuple[bool, ...]
    ) -> th.Tensor:
        """Eq. 3 at the states that ``step`` led to, discounted: ``[N, M * T]``. After the last step, 0.

        :param tasks: ``[T, t]``; None takes each state's own task
        """
        if following is None:
            n_columns = len(modes) * (1 if tasks is None else len(tasks))
            return self.setup.domain.tensor(np.zeros((len(fit.backup(step).point_ids), n_columns)))
        terms = fit.terms_after(step, tasks, modes)
        q = self._q(terms, step + 1, following.weights, following.radius)
        floor, cap = (
            (None, None) if fit.is_exact else self.rule.value_range(step + 1, fit.estimates.bounds, self.has_floor)
        )
        return equations.state_values(q, floor, cap, terms.valid).flatten(1).mul_(self.rule.discount)

    @staticmethod
    def regress(fit: Fit, step: int, values: th.Tensor, modes: tuple[bool, ...]) -> Step:
        """Eq. 6 for each column of ``values``, and the ``β`` that goes with it."""
        theta, last_mode = fit.backup(step)(values), slice(-values.shape[1] // len(modes), None)
        radius = fit.radius(step, lambda: (values[:, last_mode], theta[..., last_mode])) if modes[0] else 0.0
        return Step(theta, radius, lambda: values[:, last_mode])

    def optimistic_weights(self, weights: th.Tensor) -> th.Tensor:
        return weights[..., :1]

    def _columns(self, terms: QTerms) -> slice:
        """Those of a plan's weights that are for the one mode of ``terms``."""
        return slice(0, 1) if terms.modes[0] else slice(1, 2)

    def scores(self, plan: Parameters, terms: QTerms, step: int) -> th.Tensor:
        index = plan.index(step)
        return self._q(terms, plan.steps[index], plan.weights[index, :, :, self._columns(terms)], plan.radii[index])

    def all_scores(self, plan: Parameters, terms: QTerms) -> th.Tensor | None:
        """The steps take the place of the modes."""
        untried = [self.rule.untried_steps(step, True) for step in plan.steps]
        radii, n_untried = self.setup.domain.tensor([plan.radii, untried]).unsqueeze(2)
        weights = plan.weights[..., self._columns(terms)].squeeze(3).permute(1, 2, 0)
        return self._q(terms, 0, weights, radii, n_untried).permute(2, 0, 1, 3).unsqueeze(3)
