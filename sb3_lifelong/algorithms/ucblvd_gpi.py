"""UCBlvd's schedule with generalised policy improvement."""

from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_lifelong.actions import Enumerated
from sb3_lifelong.agent.adaptive import AdaptiveLearner
from sb3_lifelong.agent.learner import Learner
from sb3_lifelong.agent.model_selection import SMALL_SPACE
from sb3_lifelong.agent.schedule import Schedule
from sb3_lifelong.algorithms.base import LifelongAlgorithm
from sb3_lifelong.features.maps import Learned, OneHot
from sb3_lifelong.models.base import ValueModel
from sb3_lifelong.models.learned.model import LearnedModel
from sb3_lifelong.models.linear.model import LinearModel
from sb3_lifelong.models.problem import Problem
from sb3_lifelong.networks import Layers
from sb3_lifelong.planners.gpi import GPIPlanner


class UCBlvdGPI(LifelongAlgorithm):
    """Plans as rarely as UCBlvd, keeps a library of policies, and plays any task with the best of them at each step.

    This project's extension of UCBlvd, built on successor features and generalised policy improvement (Barreto et al.,
    2017). No theorem covers it. Unless ``features`` is given, it keeps a table where the states that it meets repeat,
    and learns features where they do not, and for real actions, goals and rewards that are not linear in the task.
    Arguments: see :class:`LifelongAlgorithm`, and

    :param library_size: the most policies to keep, 256 by default
    """

    zoo_name = "ucblvd_gpi"
    planner_class = GPIPlanner
    learns_features = True
    _own_arguments = ("library_size",)

    @classmethod
    def make_learner(cls, problem: Problem, seed: int, layers: Layers) -> Learner:
        settings, codec = problem.settings, problem.domain.codec
        schedule, can_learn = (
            Schedule(settings.replan_threshold, 2),
            settings.beta == "auto" and not settings.joint_features,
        )

        def make_model(features: Any) -> ValueModel:
            if isinstance(features, Learned) and can_learn:
                return LearnedModel(problem, layers, seed)
            return LinearModel(problem, GPIPlanner, features)

        is_open = settings.features is None or isinstance(settings.features, OneHot | Learned)
        if not (settings.adapts_features and is_open and can_learn):
            return Learner(make_model(settings.features), schedule, seed)
        is_listed = isinstance(codec.space, spaces.Discrete)
        lacks_horizon = settings.horizon is None and not (is_listed or codec.is_small(SMALL_SPACE))
        has_extractor = layers.architecture.features_extractor_class is not None
        if has_extractor or lacks_horizon or problem.goals is not None or not isinstance(problem.actions, Enumerated):
            return Learner(make_model(Learned()), schedule, seed)
        if is_listed and not problem.region.varies:
            return Learner(make_model(OneHot()), schedule, seed)
        first = settings.features or (Learned() if not is_listed and (codec.is_float or layers.convolves) else OneHot())
        return AdaptiveLearner(make_model, first, schedule, seed)

    def value_vectors(self, observation: Any, step: int = 0) -> np.ndarray:
        """The learned Pareto front: each library policy's expected return per objective, from this state on.

        With ``task_features`` or ``joint_features``, the entries are the returns for ``anchor_tasks``. With learned
        features they are estimates, and where ``gamma`` is 1 they are discounted as the fit is.

        :param observation: one observation or a batch; its task does not matter
        :param step: for observations that do not hold it
        :return: ``[n_policies, m]``, or ``[B, n_policies, m]`` for a batch
        """
        batch, is_batch = self.policy.read(observation, step)
        vectors = self.policy.learner.actor(batch).plan.value_vectors(batch)
        return vectors if is_batch else vectors[0]
