"""UCBlvd."""

import math

from sb3_lifelong.agent.learner import Learner
from sb3_lifelong.agent.schedule import Schedule
from sb3_lifelong.algorithms.base import LifelongAlgorithm
from sb3_lifelong.models.linear.model import LinearModel
from sb3_lifelong.models.problem import Problem
from sb3_lifelong.networks import Layers
from sb3_lifelong.planners.ucblvd import CHECK_GROWTH, UCBlvdPlanner


class UCBlvd(LifelongAlgorithm):
    """Plans a few anchor tasks, distils them into one ``Q`` for all tasks, and replans only on new information.

    Algorithm 2 of Amani, Yang and Cheng (2022), arXiv:2206.00270; Algorithm 3 when only scalar rewards are given, and
    Algorithm 4 with ``joint_features``. It needs values that are linear in the task's features. Where they are not, it
    adds anchors on a finer grid, and warns if that is not enough; :class:`UCBlvdGPI` has no such need. Arguments: see
    :class:`LifelongAlgorithm`, and

    :param anchor_budget: the most anchors to refine to; 0 keeps those given. By default 256, under ``beta="auto"`` with
        no ``task_features`` or ``anchor_tasks`` of your own, and otherwise 0.
    :param solver: for the distillation QCQP: ``"torch"`` (the default), or ``"qpth"`` from the extra of that name
    """

    zoo_name = "ucblvd"
    planner_class = UCBlvdPlanner
    _own_arguments = ("solver", "anchor_budget")

    @classmethod
    def make_learner(cls, problem: Problem, seed: int, layers: Layers) -> Learner:
        model = LinearModel(problem, UCBlvdPlanner)
        assert isinstance(model.planner, UCBlvdPlanner)
        growth = CHECK_GROWTH if model.planner.grids.can_refine else math.inf
        return Learner(model, Schedule(problem.settings.replan_threshold, growth), seed)
