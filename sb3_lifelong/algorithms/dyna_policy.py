"""LifelongDyna's policy."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np
from gymnasium import spaces
from torch import nn

from sb3_lifelong.agent.problem import Problem
from sb3_lifelong.agent.transitions import ObservationBatch
from sb3_lifelong.algorithms.policy import AgentPolicy
from sb3_lifelong.dyna.engine import DynaEngine
from sb3_lifelong.dyna.networks import Architecture, PolicyNetwork, default_widths
from sb3_lifelong.dyna.plan import DynaActor, DynaPlan
from sb3_lifelong.dyna.settings import DynaSettings
from sb3_lifelong.storage.model_file import SavedPolicy

_MOST_WITHOUT_STATE = 20  # calls of predict in a row, after which they are taken for a loop that drops its state


class DynaPolicy(AgentPolicy):
    """``LifelongDyna`` builds this for you. Its ``state_dict`` is each task's networks, the model and the experience.

    :param observation_space: the environment's
    :param action_space: the environment's
    :param arguments: those of ``LifelongDyna`` that change how it learns
    :param others: the ``policy_kwargs``, and the arguments that every policy of this package takes
    """

    algorithm_name = "LifelongDyna"

    def __init__(
        self, observation_space: spaces.Space, action_space: spaces.Space, arguments: dict[str, Any], **others: Any
    ) -> None:
        self._first_settings, self._n_without_state = DynaSettings(**arguments), 0
        super().__init__(observation_space, action_space, **others | {"horizon": arguments["horizon"]})

    @property
    def engine(self) -> DynaEngine:
        return cast(DynaEngine, self.agent.engine)

    def _new_engine(self, problem: Problem, saved: dict[str, Any] | None) -> DynaEngine:
        """A saved model keeps the widths that were the default when it was built."""
        if saved is None:
            settings, widths = self._first_settings, default_widths(self.reader.codec.size + self.actions.n_dimensions)
        else:
            settings, widths = self.engine.settings, {name: each.tolist() for name, each in saved["widths"].items()}
        return DynaEngine(problem, settings, Architecture(**self._architecture, default_widths=widths))

    def _choose(
        self, batch: ObservationBatch, task: int, explore: bool, state: Any, episode_start: np.ndarray | None
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        actor, carried = cast(DynaActor, self.agent.plans.actor(batch, task, explore)), None
        if state is not None and (controller := actor.plan.controller) is not None:
            if len(state) != 2 or np.shape(state[1]) != (len(batch.rows), controller.state_size):
                raise ValueError(
                    "state must be what the last call of predict returned, for as many observations. Pass None to "
                    "begin an episode."
                )
            carried = state[1] if episode_start is None else np.where(np.reshape(episode_start, (-1, 1)), 0, state[1])
        choices, carried = actor.go_on(batch, explore, carried)
        self._count_dropped_states(state is None and (episode_start is None or not np.all(episode_start)))
        return choices, () if carried is None else (carried,)

    def _count_dropped_states(self, is_dropped: bool) -> None:
        self._n_without_state = (self._n_without_state + 1) * is_dropped
        if self.engine.memory.history and self._n_without_state > _MOST_WITHOUT_STATE:
            self.agent.reporter.warn(
                "state",
                "This policy has a history, and predict is never given its state, so it acts as at an episode's first "
                "step. Pass it on: action, state = model.predict(observation, state), with state = None at each "
                "episode's start.",
            )

    def _header(self) -> dict[str, Any]:
        return super()._header() | {"widths": self.engine.architecture.default_widths}

    @property
    def actor(self) -> PolicyNetwork:
        """The present task's. Each planning call replaces it."""
        planned = self.agent.plans.of(self.task_index(None))
        assert planned is not None
        return cast(DynaPlan, planned.plan).networks.actor

    def named_children(self) -> Iterator[tuple[str, nn.Module]]:
        yield "actor", self.actor

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"arguments": vars(self.engine.settings)}

    @classmethod
    def _saved_class(cls, saved: SavedPolicy) -> Any:
        if "arguments" not in saved.arguments:
            raise ValueError(
                "This file holds the policy of a class that learns values: load it with LinearPolicy.load."
            )
        return cls
