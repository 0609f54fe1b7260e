"""UCBlvd's schedule with generalised policy improvement."""

from typing import Any

import numpy as np

from sb3_lifelong.agent.learner import Learner
from sb3_lifelong.agent.schedule import Schedule
from sb3_lifelong.algorithms.base import LifelongAlgorithm
from sb3_lifelong.models.linear.model import LinearModel
from sb3_lifelong.models.problem import Problem
from sb3_lifelong.planners.gpi import GPIPlanner


class UCBlvdGPI(LifelongAlgorithm):
    """Plans as rarely as UCBlvd, keeps a library of policies, and plays any task with the best of them at each step.

    This project's extension of UCBlvd, built on successor features and generalised policy improvement (Barreto et al.,
    2017). No theorem covers it. Arguments: see :class:`LifelongAlgorithm`, and

    :param library_size: the most policies to keep, 256 by default
    """

    zoo_name = "ucblvd_gpi"
    planner_class = GPIPlanner
    _own_arguments = ("library_size",)

    @classmethod
    def make_learner(cls, problem: Problem, seed: int) -> Learner:
        return Learner(LinearModel(problem, GPIPlanner), Schedule(problem.settings.replan_threshold, True), seed)

    def value_vectors(self, observation: Any, step: int = 0) -> np.ndarray:
        """The learned Pareto front: each library policy's expected return per objective, from this state on.

        With ``task_features`` or ``joint_features``, the entries are the returns for ``anchor_tasks``.

        :param observation: one observation or a batch; its task does not matter
        :param step: for observations that do not hold it
        :return: ``[n_policies, m]``, or ``[B, n_policies, m]`` for a batch
        """
        batch, is_batch = self.policy.read(observation, step)
        vectors = self.policy.learner.actor(batch).plan.value_vectors(batch)
        return vectors if is_batch else vectors[0]
