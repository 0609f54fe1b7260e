"""The policy of the four classes that learn values: action values, and the experience that they are planned from."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch as th
from gymnasium import spaces

from sb3_lifelong.adapters.networks import Architecture, Layers
from sb3_lifelong.agent.actions import Enumerated
from sb3_lifelong.agent.agent import Agent
from sb3_lifelong.agent.problem import Problem
from sb3_lifelong.agent.transitions import ObservationBatch
from sb3_lifelong.algorithms.engine_choice import features_of_engine
from sb3_lifelong.algorithms.policy import AgentPolicy
from sb3_lifelong.deep.plan import DeepPlan
from sb3_lifelong.features.joint import GeneralMap, TaskFeatures
from sb3_lifelong.features.task_space import TaskRegion
from sb3_lifelong.linear import inspection
from sb3_lifelong.linear.engine import LinearEngine
from sb3_lifelong.linear.export import Recognising
from sb3_lifelong.linear.plan import LinearPlan
from sb3_lifelong.linear.practical.network import LearnedFeaturesPlan
from sb3_lifelong.linear.recognition import Recognition
from sb3_lifelong.nn.modules import keep_parameters
from sb3_lifelong.storage.model_file import SavedPolicy
from sb3_lifelong.values.engine import ValueEngine
from sb3_lifelong.values.problem import Settings, ValueProblem

_LOSS_THAT_MATTERS = 0.05


class LinearPolicy(AgentPolicy):
    """An algorithm builds this for you. Its ``state_dict`` is its plan and experience, and a network if it has one.

    :param observation_space: the environment's
    :param action_space: the environment's
    :param algorithm: the class whose planner and schedule to use
    :param settings: that class's arguments
    :param others: the ``policy_kwargs`` of learned features, and the arguments that every policy of this package takes
    """

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        algorithm: Any,
        settings: dict[str, Any],
        **others: Any,
    ) -> None:
        self._algorithm, self.algorithm_name = algorithm, algorithm.algorithm_name
        self._next_settings: Settings | None = Settings(**settings)  # for the next engine, in place of those in use
        self._was_uncounted, self._checked_plan = False, -1  # for the warning about the step
        super().__init__(observation_space, action_space, **others | {"horizon": settings["horizon"]})
        self._next_settings = None

    @property
    def engine(self) -> ValueEngine:
        return cast(ValueEngine, self.agent.engine)

    def _layers(self) -> Layers:
        return Layers(Architecture(**self._architecture), self._convolves)

    def _new_engine(self, problem: Problem, saved: dict[str, Any] | None) -> ValueEngine:
        """Where the features were left to the algorithm, a saved state decides them."""
        reader, domain, settings = self.reader, problem.domain, self._next_settings or self.settings
        if saved is not None and settings.adapts_features:
            settings = replace(settings, features=features_of_engine(saved["engine"], settings.features, reader.codec))
        region = TaskRegion(reader.task_low, reader.task_high, settings.task_corners)
        some_tasks = domain.tensor(region.spread()[-3:])
        if settings.joint_features is None:
            rho: TaskFeatures | GeneralMap = TaskFeatures(settings.task_features, some_tasks)
        else:
            rho = GeneralMap(domain, settings.joint_features, some_tasks)
        return self._algorithm._new_engine(ValueProblem.build(problem, settings, region, rho), self._layers())

    def change_settings(self, settings: Settings) -> None:
        """If they do not suit the experience, nothing has changed."""
        self._next_settings = settings
        try:
            self.restore_own(self.state_dict())
        finally:
            self._next_settings = None

    def _take_over(self, agent: Agent) -> None:
        old, new = _network_of(self.agent), _network_of(agent)
        if old is not None and new is not None and type(old) is type(new):
            keep_parameters(old, new)
        self.agent, self._checked_plan = agent, -1

    @property
    def settings(self) -> Settings:
        """Those in use, with the defaults written in."""
        return self.engine.settings

    def read(
        self, observation: Any, step: Any, task: int | None = None, parameters: Any = None
    ) -> tuple[ObservationBatch, bool]:
        batch, is_batch = super().read(observation, step, task, parameters)
        if self.reader.has_tasks:
            self.engine.check_tasks(batch.tasks)
        return batch, is_batch

    def _recognition(self) -> Recognition | None:
        return self.engine.recognition() if isinstance(self.engine, LinearEngine) else None

    def recognised(self, rows: np.ndarray) -> np.ndarray:
        return rows if (recognition := self._recognition()) is None else recognition(rows)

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
        q = self._q_values(batch, self.task_index(task), not deterministic)
        return q if is_batch else q[0]

    def _q_values(self, batch: ObservationBatch, task: int, explore: bool) -> np.ndarray:
        return self.agent.plans.ask(batch, task, explore, lambda actor, rows: actor.q_values(rows, explore))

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
            values = self._q_values(batch, self.task_index(task), False)[np.arange(len(choices)), choices]
        else:
            plan = self.agent.plans.actor(batch, self.task_index(task), False).plan
            assert isinstance(plan, DeepPlan)
            values = plan.value(batch, choices)
        return values if is_batch else values[0]

    def _linear_plan(self, task: str | None, batch: ObservationBatch | None = None) -> LinearPlan:
        plan = self.agent.plans.actor(batch or self.engine.some_observation(), self.task_index(task), True).plan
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
        is_loop, self._was_uncounted, agent = is_uncounted and self._was_uncounted, is_uncounted, self.agent
        if not is_loop or self._checked_plan == agent.progress.n_calls or "step" in agent.reporter:
            return
        self._checked_plan = agent.progress.n_calls
        if (loss := self._first_step_loss()) > _LOSS_THAT_MATTERS:
            agent.reporter.warn(
                "step",
                "The best action here depends on the steps left, and predict is not told of them, so it plays as at "
                f"the first step and earns less (about {min(loss, 1):.0%} by its own estimate). Pass its state on: "
                "action, state = model.predict(observation, state), with state = None at each episode's start.",
            )

    def _first_step_loss(self) -> float:
        """With one task, the share of the return that is lost by playing the first step's policy throughout."""
        agent, task = self.agent, self.agent.tasks[None]
        has_plan = agent.plans.playing or self.engine.plans_each_episode
        if task.family or task.is_lost or not (has_plan and agent.progress.n_calls and agent.progress.n_steps):
            return 0.0
        plan = agent.plans.actor(self.engine.some_observation(), agent.tasks.present, explore=False).plan
        return self.engine.first_step_loss(plan, self.engine.problem.stream.starts.rows())

    @property
    def network(self) -> th.nn.Module:
        """The one that acts. It belongs to the engine, which may hand over to another."""
        if (network := _network_of(self.agent)) is None:
            raise AttributeError("network")
        return network

    def named_children(self) -> Iterator[tuple[str, th.nn.Module]]:
        if (network := _network_of(self.agent)) is not None:
            yield "network", network

    def greedy_module(self, task: int) -> th.nn.Module:
        engine = self.engine
        if engine.plans_each_episode and (self.reader.has_tasks or engine.tasks[task].family):
            raise ValueError(
                "LifelongLSVI plans each task when it comes, which a module cannot. Export a UCBlvdGPI model."
            )
        if not engine.problem.task_space.task_map.is_linear:
            raise ValueError(
                "export cannot hold task_features or joint_features: put them into the environment's task."
            )
        module = self.agent.plans.actor(engine.some_observation(), task, explore=False).plan.export()
        recognition = self._recognition()
        return module if recognition is None else Recognising(copy.deepcopy(recognition.nearest), module)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        own = {"algorithm": self._algorithm, "settings": dict(vars(self.settings))}
        return super()._get_constructor_parameters() | own

    @classmethod
    def _saved_class(cls, saved: SavedPolicy) -> Any:
        if "settings" not in saved.arguments:
            raise ValueError("This file holds the policy of a LifelongDyna: load it with DynaPolicy.load.")
        return CnnPolicy if saved.convolves and not cls._convolves else cls


def _network_of(agent: Agent) -> th.nn.Module | None:
    planned = agent.plans.for_env(0)
    return getattr(agent.engine if planned is None else planned.plan, "network", None)


class CnnPolicy(LinearPolicy):
    """``"CnnPolicy"``: learned features go through a convolutional network."""

    _convolves = True
