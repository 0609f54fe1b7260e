"""Lifelong-LSVI with computation sharing."""

from sb3_lifelong.adapters.networks import Layers
from sb3_lifelong.algorithms.engine_choice import papers_engine
from sb3_lifelong.algorithms.value_algorithm import LifelongAlgorithm
from sb3_lifelong.linear.shared import SharedPlanner
from sb3_lifelong.values.engine import ValueEngine
from sb3_lifelong.values.problem import ValueProblem


class SharedLSVI(LifelongAlgorithm):
    """Treats the task as part of the state, and regresses on ``ψ``: the baseline that UCBlvd improves on.

    Algorithm 5 of Amani, Yang and Cheng (2022), arXiv:2206.00270. It stores each distinct pair of next state and task,
    so its memory grows with the number of distinct tasks.
    """

    zoo_name = "shared_lsvi"
    algorithm_name = "SharedLSVI"

    @classmethod
    def _new_engine(cls, problem: ValueProblem, layers: Layers) -> ValueEngine:
        return papers_engine(problem, SharedPlanner, layers)
