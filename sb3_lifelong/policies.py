"""The policy of the four classes that learn values: action values, and the experience that they are planned from."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch as th
from gymnasium import spaces

from sb3_lifelong.agent_policy import AgentPolicy
from sb3_lifelong.core.actions import Enumerated
from sb3_lifelong.core.learner import Learner
from sb3_lifelong.core.problem import Problem, Settings
from sb3_lifelong.core.states import Domain
from sb3_lifelong.core.task_space import TaskRegion
from sb3_lifelong.core.torch_state import own_torch_state
from sb3_lifelong.core.transitions import ObservationBatch
from sb3_lifelong.deep.plan import DeepPlan
from sb3_lifelong.features import Dynamics, Learned
from sb3_lifelong.features.joint import task_map
from sb3_lifelong.features.maps import default_features
from sb3_lifelong.learned_features import LearnedFeaturesModel, LearnedFeaturesPlan
from sb3_lifelong.linear import inspection
from sb3_lifelong.linear.per_task import PerTaskLearner
from sb3_lifelong.linear.plan import LinearPlan
from sb3_lifelong.linear.practical.dynamics import DynamicsFeaturesModel
from sb3_lifelong.networks import Architecture, Layers
from sb3_lifelong.observations import Scaling
from sb3_lifelong.storage import files, tensors
from sb3_lifelong.storage.format_2 import Format2Plan
from sb3_lifelong.storage.migrations import migrate
from sb3_lifelong.value_export import greedy_choices

_LOSS_THAT_MATTERS = 0.05


class LinearPolicy(AgentPolicy):
    """An algorithm builds this for you. Its ``state_dict`` is its plan and experience, and a network if it has one.

    :param observation_space: the environment's
    :param action_space: the environment's
    :param algorithm: the class whose planner and schedule to use
    :param settings: that class's arguments
    :param seed: of all that the learner draws
    :param scaling: the statistics of the ``VecNormalize`` whose observations ``predict`` is given
    :param device: where its tensors are
    :param has_goals: whether the states hold a goal, which is relabelled
    :param architecture: the ``policy_kwargs`` of learned features
    """

    learner: Learner
    _convolves: ClassVar[bool] = False

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        algorithm: Any,
        settings: dict[str, Any],
        seed: int = 0,
        scaling: Scaling | None = None,
        device: th.device | str = "cpu",
        has_goals: bool = False,
        **architecture: Any,
    ) -> None:
        super().__init__(observation_space, action_space, scaling, has_goals)
        self._algorithm, self._architecture = algorithm, architecture
        self._layers = Layers(Architecture(**architecture), self._convolves)
        self._was_uncounted, self._checked_plan = False, -1  # for the warning about the step
        self.learner = self._new_learner(Settings(**settings), seed, th.device(device))

    def _new_learner(self, settings: Settings, seed: int, device: th.device) -> Learner:
        reader = self.reader
        domain = Domain(reader.codec, self.actions, device)
        region = TaskRegion(reader.task_low, reader.task_high, settings.task_corners)
        rho = task_map(settings, domain, domain.tensor(region.spread()[-3:]))
        problem = Problem.build(settings, domain, region, rho, self.goals)
        return self._algorithm.make_learner(problem, seed, self._layers)

    @property
    def settings(self) -> Settings:
        """Those in use, with the defaults written in."""
        return self.learner.model.settings

    def q_values(
        self,
        observation: Any,
        deterministic: bool = False,
        step: Any = 0,
        task: str | None = None,
        parameters: Any = None,
    ) -> np.ndarray:
        """The values ``[A]`` or ``[B, A]`` that ``predict`` maximises.

        :param observation: one observation or a batch
        :param deterministic: False includes the bonus
        :param step: for observations that do not hold it
        :param task: the name of the task to play; by default the present one
        :param parameters: of a family: one value, or one for each observation
        """
        if not isinstance(self.actions, Enumerated):
            raise ValueError(
                f"q_values lists every action, and {self.action_space} has too many. Use predict(observation) for the "
                "best action, policy.action_value(observation, action) for the value of one, or value_vectors."
            )
        batch, is_batch = self.read(observation, step, self.task_index(task), parameters)
        q = self.learner.q_values(batch, not deterministic, self.task_index(task))
        return q if is_batch else q[0]

    def action_value(
        self, observation: Any, action: Any, step: Any = 0, task: str | None = None, parameters: Any = None
    ) -> np.ndarray:
        """The estimated return of playing ``action`` and then acting greedily: a number, or ``[B]`` for a batch.

        :param observation: one observation or a batch
        :param action: one for each observation
        :param step: for observations that do not hold it
        :param task: the name of the task to play; by default the present one
        :param parameters: of a family: one value, or one for each observation
        """
        batch, is_batch = self.read(observation, step, self.task_index(task), parameters)
        if np.size(action) != len(batch.rows) * self.actions.n_dimensions:
            raise ValueError(f"Each of the {len(batch.rows)} state(s) needs one action; got shape {np.shape(action)}.")
        choices, is_known = self.actions.encode(np.reshape(action, (len(batch.rows), -1)))
        if not is_known.all():
            raise ValueError(f"Action {is_known.argmin()} is not in the action space, {self.action_space}.")
        if isinstance(self.actions, Enumerated):
            values = self.learner.q_values(batch, False, self.task_index(task))[np.arange(len(choices)), choices]
        else:
            plan = self.learner.actor(batch, self.task_index(task)).plan
            assert isinstance(plan, DeepPlan)
            values = plan.value(batch, choices)
        return values if is_batch else values[0]

    def _linear_plan(self, task: str | None, batch: ObservationBatch | None = None) -> LinearPlan:
        plan = self.learner.exploring_actor(batch or self.learner.some_observation(), self.task_index(task)).plan
        plan = plan.linear if isinstance(plan, LearnedFeaturesPlan) else plan
        if not isinstance(plan, LinearPlan):
            raise ValueError(
                "Only one task's linear plan has the paper's numbers, and this is a value network's or a family's. Use "
                "UCBlvd, and give the reward a task of its own."
            )
        return plan

    def plan_numbers(self, step: int = 0, task: str | None = None) -> inspection.PlanNumbers:
        """The present plan's ``β``, ``Λ`` and ``ξ``.

        :param step: of an episode, from 0
        :param task: the name of the task; by default the present one
        """
        return inspection.plan_numbers(plan := self._linear_plan(task), step % plan.setup.horizon)

    def phi(self, observation: Any, task: str | None = None) -> np.ndarray:
        """The present plan's features ``φ(s, a)``, ``[A, d]`` or ``[B, A, d]``.

        :param observation: one observation or a batch
        :param task: the name of the task; by default the present one
        """
        plan, (batch, is_batch) = self._linear_plan(task), self.read(observation, 0, self.task_index(task))
        features = inspection.phi(plan, batch.rows)
        return features if is_batch else features[0]

    def bonus(self, observation: Any, step: Any = 0, task: str | None = None) -> np.ndarray:
        """The paper's bonus for each action, ``[A]`` or ``[B, A]``: ``β‖φ‖`` in the ``Λ⁻¹`` norm. For ``UCBlvd`` with
        a numeric or theoretical ``beta``, it is ``2L`` times that.

        :param observation: one observation or a batch
        :param step: for observations that do not hold it
        :param task: the name of the task; by default the present one
        """
        batch, is_batch = self.read(observation, step, self.task_index(task))
        bonuses = inspection.bonus(self._linear_plan(task, batch), batch)
        return bonuses if is_batch else bonuses[0]

    def _check_counting(self, is_uncounted: bool) -> None:
        """Two calls in a row with no ``state`` are a loop that does not pass it on."""
        is_loop, self._was_uncounted, learner = is_uncounted and self._was_uncounted, is_uncounted, self.learner
        if not is_loop or self._checked_plan == learner.n_calls or "step" in learner.problem.reporter:
            return
        self._checked_plan = learner.n_calls
        is_lost = learner.tasks[None].is_lost
        if learner.n_calls and not is_lost and (loss := learner.first_step_loss()) > _LOSS_THAT_MATTERS:
            learner.problem.reporter.warn(
                "step",
                "The best action here depends on the steps left, and predict is not told of them, so it plays as at "
                f"the first step and earns less (about {min(loss, 1):.0%} by its own estimate). Pass its state on: "
                "action, state = model.predict(observation, state), with state = None at each episode's start.",
            )

    @property
    def network(self) -> th.nn.Module:
        """The one that acts. It belongs to the learner, which may change models."""
        if (network := self.learner.network) is None:
            raise AttributeError("network")
        return network

    def named_children(self) -> Iterator[tuple[str, th.nn.Module]]:
        if self.learner.network is not None:
            yield "network", self.network

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination.update(tensors.flatten(self._state(), self.device, prefix))

    def _state(self) -> dict[str, Any]:
        state = {"format_version": files.FORMAT_VERSION, "algorithm": self._name_code(), **self.learner.state_dict()}
        return tensors.with_network_on_top(state)

    def state_for_playing(self) -> dict[str, th.Tensor]:
        """The ``state_dict``, without the experience."""
        if isinstance(self.learner, PerTaskLearner):
            raise ValueError(
                "LifelongLSVI plans each task from its experience, and cannot play without it: save it all."
            )
        return tensors.flatten(tensors.without_experience(self._state()), self.device)

    def restore(
        self, flat: Mapping[str, Any], settings: Settings | None = None, device: th.device | None = None
    ) -> None:
        device = device or self.device
        state = tensors.nest(flat, device)
        files.check_format(int(state["format_version"]) if "format_version" in state else None, "This state_dict")
        settings = settings or self.settings
        if settings.adapts_features and isinstance(self.learner.model, LearnedFeaturesModel | DynamicsFeaturesModel):
            settings = self._with_features_of(state.get("memory", {}), settings)
        learner = self._new_learner(settings, int(state.get("seed", 0)), device)
        with self._explaining_a_misfit():
            migrate(tensors.with_network_in_place(state), learner.domain)
            if state["algorithm"].tolist() != self._name_code():
                raise ValueError("they belong to another algorithm")
            self._load_into(learner, state)
        if learner.network is not None and type(learner.network) is type(self.learner.network):
            tensors.keep_parameters(self.network, learner.network)
        learner.tasks.keep_functions_of(self.learner.tasks)
        self.learner, self._checked_plan = learner, -1

    def _with_features_of(self, memory: dict[str, Any], settings: Settings) -> Settings:
        """A state may be of a release in which the paper's classes had other features by default."""
        if "fits" in memory:
            return settings if isinstance(settings.features, Dynamics) else replace(settings, features=Dynamics())
        if "is_calibrating" in memory:
            return replace(settings, features=default_features(self.reader.codec))
        return settings if isinstance(settings.features, Learned) else replace(settings, features=Learned())

    def _load_into(self, learner: Learner, state: dict[str, Any]) -> None:
        """A network of format 2 is all in its plan, which is not one that today's model makes."""
        plan = state.get("actors", {}).get("0", {}).get("plan", {})
        if "library" not in plan:
            learner.load_state_dict(state)
            return
        learner.load_state_dict({**state, "actors": {}})
        with own_torch_state(0), th.device("cpu"):
            learner.play_with(Format2Plan(learner.problem, self._layers, plan))

    def _get_constructor_parameters(self) -> dict[str, Any]:
        own = {"algorithm": self._algorithm, "settings": dict(vars(self.settings))}
        return super()._get_constructor_parameters() | own | self._architecture

    def _saved_flags(self) -> dict[str, Any]:
        return {"convolves": self._convolves}

    @classmethod
    def _saved_class(cls, contents: dict[str, Any]) -> Any:
        if "convolves" not in contents and "settings" not in contents["data"]:
            raise ValueError("This file holds the policy of a LifelongDyna: load it with DynaPolicy.load.")
        return CnnPolicy if contents.get("convolves") and not cls._convolves else cls

    def greedy_module(self, task: int | None) -> th.nn.Module:
        return greedy_choices(self.learner, task, self.reader.has_tasks)

    def _name_code(self) -> list[int]:
        """The algorithm's name as numbers, since a ``state_dict`` holds only tensors."""
        return list(self._algorithm.planner_class.name.encode())


class CnnPolicy(LinearPolicy):
    """``"CnnPolicy"``: learned features go through a convolutional network."""

    _convolves = True
