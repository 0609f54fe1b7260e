"""What the linear model asks of an algorithm."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import torch as th

from sb3_lifelong.equations import Sizes
from sb3_lifelong.features.interpolation import TaskWeights
from sb3_lifelong.models.base import PlanningContext, Report
from sb3_lifelong.models.linear.fit import Fit
from sb3_lifelong.models.linear.parameters import Parameters
from sb3_lifelong.models.linear.setup import LinearSetup
from sb3_lifelong.models.linear.terms import QTerms


class Planner(ABC):
    """One algorithm's mathematics. It holds nothing that is learned."""

    name: ClassVar[str]
    """Written into saved files."""
    values_on_psi: ClassVar[bool] = False
    has_floor: ClassVar[bool] = True
    """Whether the paper writes this algorithm's ``Q`` as ``{·}⁺``."""

    def __init__(self, setup: LinearSetup) -> None:
        self.setup, self.problem, self.rule = setup, setup.problem, setup.rule

    @abstractmethod
    def plan(self, fit: Fit, context: PlanningContext) -> tuple[Parameters, Report]:
        """One planning call."""

    @abstractmethod
    def scores(self, plan: Parameters, terms: QTerms, step: int) -> th.Tensor:
        """``[B, A, J, T]``, whose maximum over ``J`` is ``Q`` before its floor, in the one mode of ``terms``."""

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
