"""Lifelong-LSVI with computation sharing."""

from sb3_lifelong.algorithms.base import LifelongAlgorithm
from sb3_lifelong.planners.shared import SharedPlanner


class SharedLSVI(LifelongAlgorithm):
    """Treats the task as part of the state, and regresses on ``ψ``: the baseline that UCBlvd improves on.

    Algorithm 5 of Amani, Yang and Cheng (2022), arXiv:2206.00270. It stores each distinct pair of next state and task,
    so its memory grows with the number of distinct tasks. Arguments: see :class:`LifelongAlgorithm`.
    """

    zoo_name = "shared_lsvi"
    planner_class = SharedPlanner
