"""A learner that chooses between a table and learned features, by the states that it meets."""

from collections.abc import Callable
from typing import Any

from gymnasium import spaces

from sb3_lifelong.agent.learner import Learner
from sb3_lifelong.agent.model_selection import FEW_STATES, FIRST_EVIDENCE, SMALL_SPACE, are_aliased, table_serves
from sb3_lifelong.agent.schedule import Schedule
from sb3_lifelong.features.encoders import OneHotEncoder
from sb3_lifelong.features.maps import FeatureMap, Learned, OneHot, default_features
from sb3_lifelong.interrupts import uninterrupted
from sb3_lifelong.models.base import ValueModel
from sb3_lifelong.models.buffer import TransitionBuffer
from sb3_lifelong.models.learned.model import LearnedModel
from sb3_lifelong.models.linear.model import MOST_TESTED, LinearModel
from sb3_lifelong.models.transitions import Transitions

_LAST_CHANCE = 5000  # steps, for a network to hand over to a table
_MOST_TESTED = 100_000  # steps, after which states are not tested for aliasing


class AdaptiveLearner(Learner):
    """Real numbers and images start with learned features, and go to a table if they soon turn out to repeat. Whole
    numbers start with a table. A table that is outgrown, or whose reward is not linear in the task, is left for good;
    until that is ruled out, the raw transitions are kept beside it."""

    def __init__(
        self, make_model: Callable[[FeatureMap], ValueModel], first: Any, schedule: Schedule, seed: int
    ) -> None:
        super().__init__(make_model(first), schedule, seed)
        self._make_model, self._is_settled = make_model, False
        codec = self.problem.domain.codec
        self._is_listed = isinstance(codec.space, spaces.Discrete)  # there is nothing to generalise from
        self._fits_small_space = self._is_listed or (codec.is_small(SMALL_SPACE) and first == OneHot())
        self._buffer, self.problem.may_learn_features = TransitionBuffer(self.problem), True

    @property
    def _doubts_reward(self) -> bool:
        return (
            self.problem.region.varies and not self.model.rewards.is_vector and self.model.n_samples <= 2 * MOST_TESTED
        )

    @property
    def _may_change(self) -> bool:
        return not self._is_settled and (self._doubts_reward or not self._fits_small_space)

    def pause(self) -> None:
        if not self._may_change:  # the buffer's rows depend on how they are batched
            super().pause()

    def _take(self, transitions: Transitions) -> None:
        self._fits_small_space &= self._is_listed or self.problem.domain.codec.holds(transitions.states)
        if self._may_change and isinstance(self.model, LinearModel):
            self._buffer.add(transitions)
        super()._take(transitions)

    def _reconsider_reward(self) -> bool:
        """Leave a table whose reward is not linear in the task. True if it did."""
        has_it_all = self._buffer.n_transitions == self.model.n_samples
        self.problem.may_learn_features = not self._is_settled and self._doubts_reward and has_it_all
        if not (self.problem.may_learn_features and isinstance(self.model, LinearModel) and len(self._buffer)):
            return False
        is_known = self.problem.reward_fn is not None
        if is_nonlinear := not self._buffer.fits_known_reward() if is_known else self.model.is_nonlinear:
            self._change(Learned(), self._buffer)
        return is_nonlinear

    def _reconsider(self) -> None:
        model = self.model
        if self._reconsider_reward():
            return
        if self._is_settled or self._fits_small_space or model.n_samples < FIRST_EVIDENCE:
            return
        if isinstance(model, LearnedModel):
            # With task features the buffer holds other rewards than those that a table needs.
            fits_table = self.problem.task_map.is_linear or not model.rewards.is_vector
            if fits_table and model.buffer.n_distinct_states() < min(0.3 * len(model.buffer), FEW_STATES):
                self._change(OneHot(), model.buffer)
                self._reconsider_reward()
            else:
                self._is_settled = model.n_samples > _LAST_CHANCE
            return
        assert isinstance(model, LinearModel) and isinstance(model.setup.encoder, OneHotEncoder)
        index = model.setup.encoder.index
        is_aliased = (
            model.n_samples < _MOST_TESTED and len(self._buffer) > 1 and are_aliased(self._buffer.replay(), index)
        )
        if is_aliased or not table_serves(index.rows(), model.n_samples):
            self._change(Learned(), self._buffer)

    def _change(self, features: FeatureMap, experience: TransitionBuffer) -> None:
        model, buffer = self._make_model(features), TransitionBuffer(self.problem)
        model.take_rewards_from(self.model)
        if self._expected is not None:
            model.expect(*self._expected)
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
        flags = {"is_settled": self._is_settled, "fits_small_space": self._fits_small_space}
        return {**super().state_dict(), **flags, "buffer": self._buffer.state_dict()}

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
        self.problem.may_learn_features = not self._is_settled
        if "buffer" in state:
            self._fits_small_space = bool(state["fits_small_space"])
            self._buffer.load_state_dict(state["buffer"])
