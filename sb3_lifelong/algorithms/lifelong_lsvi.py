"""Lifelong-LSVI."""

from sb3_lifelong.adapters.networks import Layers
from sb3_lifelong.algorithms.engine_choice import papers_engine
from sb3_lifelong.algorithms.value_algorithm import LifelongAlgorithm
from sb3_lifelong.linear.lsvi import LSVIPlanner
from sb3_lifelong.values.engine import ValueEngine
from sb3_lifelong.values.problem import ValueProblem
from sb3_lifelong.values.schedule import EVERY_EPISODE


class LifelongLSVI(LifelongAlgorithm):
    """Plans each episode's task from all past transitions: the lowest regret, at one planning call per episode.

    Algorithm 1 of Amani, Yang and Cheng (2022), arXiv:2206.00270. ``predict`` on a task that is not being played runs
    a backward pass of its own, which ``n_planning_calls`` does not count.
    """

    zoo_name = "lifelong_lsvi"
    algorithm_name = "LifelongLSVI"

    @classmethod
    def _new_engine(cls, problem: ValueProblem, layers: Layers) -> ValueEngine:
        engine = papers_engine(problem, LSVIPlanner, layers)
        engine.schedule = EVERY_EPISODE
        return engine
