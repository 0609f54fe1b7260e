"""Lifelong-LSVI."""

from sb3_lifelong.agent.learner import Learner
from sb3_lifelong.agent.per_task import PerTaskLearner
from sb3_lifelong.agent.schedule import EVERY_EPISODE
from sb3_lifelong.algorithms.base import LifelongAlgorithm
from sb3_lifelong.models.linear.model import LinearModel
from sb3_lifelong.models.problem import Problem
from sb3_lifelong.networks import Layers
from sb3_lifelong.planners.lsvi import LSVIPlanner


class LifelongLSVI(LifelongAlgorithm):
    """Plans each episode's task from all past transitions: the lowest regret, at one planning call per episode.

    Algorithm 1 of Amani, Yang and Cheng (2022), arXiv:2206.00270. ``predict`` on a task that is not being played runs
    a backward pass of its own, which ``n_planning_calls`` does not count. Arguments: see :class:`LifelongAlgorithm`.
    """

    zoo_name = "lifelong_lsvi"
    planner_class = LSVIPlanner

    @classmethod
    def make_learner(cls, problem: Problem, seed: int, layers: Layers) -> Learner:
        return PerTaskLearner(LinearModel(problem, cls.planner_class), EVERY_EPISODE, seed)
