"""A learner that chooses between a table and learned features, by the states that it meets."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sb3_lifelong.agent.learner import Learner
from sb3_lifelong.agent.schedule import Schedule
from sb3_lifelong.features.encoders import OneHotEncoder
from sb3_lifelong.features.maps import FeatureMap, Learned, OneHot, default_features
from sb3_lifelong.features.states import RowIndex
from sb3_lifelong.interrupts import uninterrupted
from sb3_lifelong.models.base import ValueModel
from sb3_lifelong.models.buffer import TransitionBuffer
from sb3_lifelong.models.learned.model import LearnedModel
from sb3_lifelong.models.linear.model import LinearModel
from sb3_lifelong.models.transitions import Transitions

_FEW_STATES = 1500  # a table serves these well, whatever they are
_MOST_STATES = 50_000
_SPARSE = 8  # states are combinatorial if fewer than one in so many combinations of their coordinates' values are met
_FIRST_EVIDENCE, _LAST_CHANCE = 200, 5000  # steps


def table_serves(states: np.ndarray, n_steps: int) -> bool:
    """Given the distinct states that were met. A large grid fills its box, and a table learns it; combinations of many
    features do not, and only generalising can cover them."""
    if len(states) <= _FEW_STATES:
        return n_steps < _FIRST_EVIDENCE or len(states) < 0.8 * n_steps
    if len(states) > _MOST_STATES or len(states) > 0.8 * n_steps:
        return False
    n_values = 1 + (np.diff(np.sort(states.astype(np.float64), 0), axis=0) != 0).sum(0)
    # Real numbers take a new value at almost every state, which in one dimension would look like a full box.
    is_continuous = states.dtype.kind == "f" and n_values.max() > _FEW_STATES
    return not is_continuous and np.log(n_values).sum() < np.log(_SPARSE * len(states))


class AdaptiveLearner(Learner):
    """Real numbers and images start with learned features, and go to a table if they soon turn out to repeat. Whole
    numbers start with a table. A table that is outgrown is left for good; until that is ruled out, the raw transitions
    are kept beside it."""

    def __init__(
        self, make_model: Callable[[FeatureMap], ValueModel], first: Any, schedule: Schedule, seed: int
    ) -> None:
        super().__init__(make_model(first), schedule, seed)
        self._make_model, self._is_settled = make_model, False
        self._buffer = TransitionBuffer(self.problem)

    def _take(self, transitions: Transitions) -> None:
        if not self._is_settled and isinstance(self.model, LinearModel):
            self._buffer.add(transitions)
        super()._take(transitions)

    def _reconsider(self) -> None:
        model, codec = self.model, self.problem.domain.codec
        if self._is_settled or model.n_samples < _FIRST_EVIDENCE:
            return
        if isinstance(model, LearnedModel):
            met = RowIndex(codec.size, codec.dtype)
            for transitions in model.buffer.replay():
                met.add(transitions.states)
            # With task features the buffer holds other rewards than those that a table needs.
            fits_table = self.problem.task_map.is_linear or not model.rewards.is_vector
            if fits_table and len(met) < min(0.3 * len(model.buffer), _FEW_STATES):
                self._change(OneHot(), model.buffer)
            else:
                self._is_settled = model.n_samples > _LAST_CHANCE
            return
        assert isinstance(model, LinearModel) and isinstance(model.setup.encoder, OneHotEncoder)
        states = model.setup.encoder.index.rows()
        if not table_serves(states, model.n_samples):
            self._change(Learned(), self._buffer)
        elif codec.is_small(_MOST_STATES / _SPARSE) and model.n_samples > _FEW_STATES and codec.holds(states):
            self._is_settled, self._buffer = True, TransitionBuffer(self.problem)

    def _change(self, features: FeatureMap, experience: TransitionBuffer) -> None:
        model, buffer = self._make_model(features), TransitionBuffer(self.problem)
        model.take_rewards_from(self.model)
        for transitions in experience.replay():
            if not model.rewards.is_vector:
                transitions = transitions._replace(vector_rewards=transitions.vector_rewards[:, :0])
            model.update(transitions)
            if features == OneHot():
                buffer.add(transitions)
        with uninterrupted:
            self.model, self._buffer, self._is_settled = model, buffer, features != OneHot()
            self._actors, self._information = {}, []

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "is_settled": self._is_settled, "buffer": self._buffer.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The state says which model it is of. Format 1 had other defaults, and its models stay what they were."""
        memory, present = state["memory"], self.model.settings.features
        features: FeatureMap
        if "network" in memory:
            features = present if isinstance(present, Learned) else Learned()
        elif "rows" in memory.get("encoder", {}):
            features = OneHot()
        else:
            features = default_features(self.problem.domain.codec)
        if features != present:
            self.model = self._make_model(features)
        super().load_state_dict(state)
        self._is_settled = bool(state.get("is_settled", True))
        if "buffer" in state:
            self._buffer.load_state_dict(state["buffer"])
