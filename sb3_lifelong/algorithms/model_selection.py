"""Choosing the value model: the paper's or the practical one; and a table or a network, by the states that are met."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_lifelong.core.interrupts import uninterrupted
from sb3_lifelong.core.learner import Learner
from sb3_lifelong.core.model import Plan, ValueModel
from sb3_lifelong.core.problem import Problem
from sb3_lifelong.core.schedule import Schedule
from sb3_lifelong.core.states import RowIndex
from sb3_lifelong.core.transitions import Transitions
from sb3_lifelong.deep.model import DeepModel
from sb3_lifelong.deep.plan import DeepPlan
from sb3_lifelong.features.dynamics import Dynamics, FrozenDynamics
from sb3_lifelong.features.encoders import OneHotEncoder
from sb3_lifelong.features.maps import FeatureMap, Learned, OneHot, default_features
from sb3_lifelong.learned_features import LearnedFeaturesModel
from sb3_lifelong.linear.backward import Planner
from sb3_lifelong.linear.model import MOST_TESTED, LinearModel
from sb3_lifelong.linear.practical.dynamics import DynamicsFeaturesModel
from sb3_lifelong.linear.practical.model import PracticalModel
from sb3_lifelong.networks import Architecture, Layers

FEW_STATES = 1500  # a table serves these well, whatever they are
SMALL_SPACE = 12_000  # declared states, up to which a table is kept whatever is met
FIRST_EVIDENCE = 200  # steps
_MOST_STATES = 50_000
_SPARSE = 8  # states are combinatorial if fewer than one in so many combinations of their coordinates' values are met
_FEWEST_CHANGES = 25
_MOST_NUMBERS_FOR_DYNAMICS, _MOST_ACTIONS_FOR_DYNAMICS = 6, 8


def linear_model(problem: Problem, planner_class: type[Planner], features: Any, seed: int) -> LinearModel:
    """The one place that chooses between the paper's rule and the practical ones."""
    if isinstance(features, Dynamics) and not isinstance(features, FrozenDynamics):
        return DynamicsFeaturesModel(problem, planner_class, features, seed)
    kind = PracticalModel if problem.settings.beta == "auto" else LinearModel
    return kind(problem, planner_class, features)


def papers_model(
    problem: Problem, planner_class: type[Planner], layers: Layers, seed: int
) -> LinearModel | LearnedFeaturesModel:
    """For the paper's classes. By default, and by the spaces alone: a table for discrete states, features of the
    dynamics for a few real numbers, and a value network's for the rest."""
    settings, codec, features = problem.settings, problem.domain.codec, problem.settings.features
    can_learn = settings.beta == "auto" and not settings.joint_features
    if features is None and can_learn:
        is_small = codec.size <= _MOST_NUMBERS_FOR_DYNAMICS and problem.domain.n_actions <= _MOST_ACTIONS_FOR_DYNAMICS
        is_small &= isinstance(codec.space, spaces.Box) and settings.stationary is not False
        if layers.convolves or layers.architecture.features_extractor_class is not None:
            features = Learned()
        elif not codec.is_discrete:
            features = Dynamics() if is_small and layers.architecture == Architecture() else Learned()
    if isinstance(features, Learned) and can_learn:
        return LearnedFeaturesModel(problem, planner_class, layers.trunk, seed)
    return linear_model(problem, planner_class, features, seed)


def table_serves(states: np.ndarray, n_steps: int) -> bool:
    """Given the distinct states that were met. A large grid fills its box, and a table learns it; combinations of many
    features do not, and only generalising can cover them."""
    if len(states) <= FEW_STATES:
        return n_steps < FIRST_EVIDENCE or len(states) < 0.8 * n_steps
    if len(states) > _MOST_STATES or len(states) > 0.8 * n_steps:
        return False
    n_values = 1 + (np.diff(np.sort(states.astype(np.float64), 0), axis=0) != 0).sum(0)
    # Real numbers take a new value at almost every state, which in one dimension would look like a full box.
    is_continuous = states.dtype.kind == "f" and n_values.max() > FEW_STATES
    return not is_continuous and np.log(n_values).sum() < np.log(_SPARSE * len(states))


def are_aliased(experience: Iterable[Transitions], index: RowIndex) -> bool:
    """Whether different states look alike. A table takes that for chance, and waits for luck that never comes.

    If states are Markov, an action's second outcome in an episode differs from its first as often as the first outcomes
    of other episodes do. If something hidden decides, it differs far less often.
    """
    columns = [
        (index.find(each.states), each.actions, np.where(each.terminated, -2, index.find(each.next_states)), each.steps)
        for each in experience
    ]
    states, actions, outcomes, steps = map(np.concatenate, zip(*columns, strict=True))
    pairs, episodes = states * (actions.max() + 1) + actions, (np.diff(steps, prepend=0) != 1).cumsum()
    order = np.lexsort((episodes, pairs))
    pairs, episodes, outcomes = pairs[order], episodes[order], outcomes[order]
    repeats = (np.diff(pairs) == 0) & (np.diff(episodes) == 0)
    firsts = np.flatnonzero(np.append(True, ~repeats))
    n_others, n_agreeing = (_times_met(keys[firsts]) - 1 for keys in (pairs, pairs * (len(index) + 2) + outcomes + 2))
    is_tested = np.append(repeats, False)[firsts] & (n_others > 0)
    expected = (1 - n_agreeing[is_tested] / n_others[is_tested]).sum()
    observed = (outcomes[firsts[is_tested]] != outcomes[firsts[is_tested] + 1]).sum()
    return bool(expected >= _FEWEST_CHANGES and observed < 0.4 * expected)


def _by_environment(steps: Transitions) -> Transitions:
    return steps.select(np.argsort(steps.envs, kind="stable"))


def _times_met(keys: np.ndarray) -> np.ndarray:
    _, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[which]


_LAST_CHANCE = 5000  # steps, for a network to hand over to a table
_MOST_TESTED_FOR_ALIASING = 100_000  # steps, after which states are not tested for aliasing


class AdaptiveLearner(Learner):
    """Real numbers and images start with learned features, and go to a table if they soon turn out to repeat. Whole
    numbers start with a table. A table that is outgrown, or whose reward is not linear in the task, is left for good;
    until that is ruled out, it keeps all its raw transitions."""

    def __init__(
        self, make_model: Callable[[FeatureMap], ValueModel], first: Any, schedule: Schedule, seed: int
    ) -> None:
        super().__init__(make_model(first), schedule, seed)
        self._make_model, self._is_settled = make_model, False
        codec = self.problem.domain.codec
        self._is_listed = isinstance(codec.space, spaces.Discrete)  # there is nothing to generalise from
        self._fits_small_space = self._is_listed or (codec.is_small(SMALL_SPACE) and first == OneHot())

    @property
    def _doubts_reward(self) -> bool:
        return (
            self.problem.task_space.region.varies
            and not self.model.rewards.is_vector
            and self.model.n_samples <= 2 * MOST_TESTED
        )

    @property
    def _may_change(self) -> bool:
        return not self._is_settled and (self._doubts_reward or not self._fits_small_space)

    def pause(self) -> None:
        if not self._may_change:
            super().pause()

    def _take(self, transitions: Transitions) -> None:
        self._fits_small_space &= self._is_listed or self.problem.domain.codec.holds(transitions.states)
        self._keep_steps_if_needed()
        super()._take(transitions)

    def _keep_steps_if_needed(self) -> None:
        if isinstance(self.model, LinearModel):
            self.model.keeps_all_steps = self._may_change

    @property
    def _can_leave_for_reward(self) -> bool:
        has_it_all = self.buffer.n_transitions == self.model.n_samples
        return not self._is_settled and self._doubts_reward and has_it_all

    def _report_nonlinear_reward(self) -> None:
        if not self._can_leave_for_reward:
            super()._report_nonlinear_reward()

    def _reconsider_reward(self) -> bool:
        """Leave a table whose reward is not linear in the task. True if it did."""
        if not (self._can_leave_for_reward and isinstance(self.model, LinearModel) and len(self.buffer)):
            return False
        if self.problem.task_space.reward_fn is None:
            is_nonlinear = bool(self.model.nonlinear_reward)
        else:
            is_nonlinear = not self.problem.task_space.fits_known_reward(self.buffer)
        if is_nonlinear:
            self._change(Learned())
        return is_nonlinear

    def _reconsider(self) -> None:
        model = self.model
        if self._reconsider_reward():
            return
        if self._is_settled or self._fits_small_space or model.n_samples < FIRST_EVIDENCE:
            return
        if any(task.family for task in self.tasks):  # which a network could not serve
            return
        if isinstance(model, DeepModel):
            # With task features the buffer holds other rewards than those that a table needs.
            fits_table = self.problem.task_space.task_map.is_linear or not model.rewards.is_vector
            if fits_table and model.buffer.n_distinct_states() < min(0.3 * len(model.buffer), FEW_STATES):
                self._change(OneHot())
                self._reconsider_reward()
            else:
                self._is_settled = model.n_samples > _LAST_CHANCE
            return
        assert isinstance(model, LinearModel) and isinstance(model.setup.encoder, OneHotEncoder)
        index = model.setup.encoder.index
        is_aliased = (
            model.n_samples < _MOST_TESTED_FOR_ALIASING
            and len(self.buffer) > 1
            and are_aliased(map(_by_environment, self.buffer.replay()), index)
        )
        if is_aliased or not table_serves(index.rows(), model.n_samples):
            self._change(Learned())

    def _change(self, features: FeatureMap) -> None:
        model = self._make_model(features)
        model.take_rewards_from(self.model)
        if isinstance(model, LinearModel):
            model.keeps_all_steps = True
        if self._expected is not None:
            model.expect(*self._expected)
        for transitions in self.buffer.replay():
            if not model.rewards.is_vector:
                transitions = transitions._replace(vector_rewards=transitions.vector_rewards[:, :0])
            model.update(transitions)
        with uninterrupted:
            self.model, self._is_settled = model, features != OneHot()
            self._actors, self._resting, self._information = {}, {}, []
            self.n_steps = model.n_samples  # fewer than before, if the buffer has forgotten some

    def reassign(self, transitions: Transitions, snapshot: Plan | None) -> None:
        is_of_this_model = isinstance(snapshot, DeepPlan) == isinstance(self.model, DeepModel)
        super().reassign(transitions, snapshot if is_of_this_model else None)

    def state_dict(self) -> dict[str, Any]:
        self._keep_steps_if_needed()
        return {**super().state_dict(), "is_settled": self._is_settled, "fits_small_space": self._fits_small_space}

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
        self._fits_small_space = bool(state.get("fits_small_space", self._fits_small_space))
