"""Choosing the engine: the paper's rule or the practical one; and a table or a network, by the states that are met."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_lifelong.adapters.networks import Architecture, Layers
from sb3_lifelong.agent.actions import Enumerated
from sb3_lifelong.agent.states import RowIndex, StateCodec
from sb3_lifelong.agent.transitions import Transitions
from sb3_lifelong.deep.engine import DeepEngine
from sb3_lifelong.features.dynamics import Dynamics, FrozenDynamics
from sb3_lifelong.features.encoders import OneHotEncoder
from sb3_lifelong.features.maps import FeatureMap, Learned, OneHot, default_features
from sb3_lifelong.linear.engine import MOST_TESTED, LinearEngine
from sb3_lifelong.linear.gpi import GPIPlanner
from sb3_lifelong.linear.planner import Planner
from sb3_lifelong.linear.practical.dynamics import DynamicsFeaturesEngine
from sb3_lifelong.linear.practical.engine import PracticalEngine
from sb3_lifelong.linear.practical.network import LearnedFeaturesEngine
from sb3_lifelong.values.engine import Choice, ValueEngine
from sb3_lifelong.values.problem import ValueProblem
from sb3_lifelong.values.schedule import Schedule

FEW_STATES = 1500  # a table serves these well, whatever they are
SMALL_SPACE = 12_000  # declared states, up to which a table is kept whatever is met
FIRST_EVIDENCE = 200  # steps
_MOST_STATES = 50_000  # met, beyond which a table always hands over to a network
_SPARSE = 8  # states are combinatorial if fewer than one in so many combinations of their coordinates' values are met
_FEWEST_CHANGES = 25
_MOST_NUMBERS_FOR_DYNAMICS, _MOST_ACTIONS_FOR_DYNAMICS = 6, 8
_LAST_CHANCE = 5000  # steps, for a network to hand over to a table
_MOST_TESTED_FOR_ALIASING = 100_000  # steps, after which states are not tested for aliasing


def features_of_engine(name: str, present: Any, codec: StateCodec) -> Any:
    """The features that give the engine of this name: ``present`` if they do, or else the default ones."""
    kinds = {"table": OneHot, "dynamics features": Dynamics, "network": Learned, "network features": Learned}
    if name in kinds:
        return present if isinstance(present, kinds[name]) else kinds[name]()
    return default_features(codec) if isinstance(present, OneHot | Dynamics | Learned | None) else present


def _linear_engine(problem: ValueProblem, planner_class: type[Planner], features: Any) -> LinearEngine:
    """The one place that chooses between the paper's rule and the practical ones."""
    if isinstance(features, Dynamics) and not isinstance(features, FrozenDynamics):
        return DynamicsFeaturesEngine(problem, planner_class, features)
    kind = PracticalEngine if problem.settings.beta == "auto" else LinearEngine
    return kind(problem, planner_class, features)


def papers_engine(
    problem: ValueProblem, planner_class: type[Planner], layers: Layers
) -> LinearEngine | LearnedFeaturesEngine:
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
        return LearnedFeaturesEngine(problem, planner_class, layers.trunk)
    return _linear_engine(problem, planner_class, features)


def gpi_engine(problem: ValueProblem, layers: Layers) -> ValueEngine:
    """For ``UCBlvdGPI``: a table or a network, which the states that are met may change."""
    settings, codec = problem.settings, problem.domain.codec
    can_learn = settings.beta == "auto" and not settings.joint_features

    def build(features: Any) -> ValueEngine:
        is_network = isinstance(features, Learned) and can_learn
        engine = DeepEngine(problem, layers.trunk) if is_network else _linear_engine(problem, GPIPlanner, features)
        engine.schedule = Schedule(settings.replan_threshold, episode_growth=2)
        return engine

    if not (settings.adapts_features and can_learn and isinstance(settings.features, OneHot | Learned | None)):
        return build(settings.features)
    is_listed = isinstance(codec.space, spaces.Discrete)
    lacks_horizon = settings.horizon is None and not (is_listed or codec.is_small(SMALL_SPACE))
    has_extractor = layers.architecture.features_extractor_class is not None
    if (
        has_extractor
        or lacks_horizon
        or problem.goals is not None
        or not isinstance(problem.domain.actions, Enumerated)
    ):
        return build(Learned())
    if is_listed and not problem.task_space.region.varies:
        return build(OneHot())
    first = settings.features or (Learned() if not is_listed and (codec.is_float or layers.convolves) else OneHot())
    engine = build(first)
    engine.choice = TableOrNetwork(build, is_listed, is_listed or (codec.is_small(SMALL_SPACE) and first == OneHot()))
    return engine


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


class TableOrNetwork(Choice):
    """Real numbers and images start with learned features, and go to a table if they soon turn out to repeat. Whole
    numbers start with a table. A table that is outgrown, or whose reward is not linear in the task, is left for good;
    until that is ruled out, it keeps all its raw transitions.

    :param is_listed: whether the states are ``Discrete``, so that there is nothing to generalise from
    :param fits_small_space: whether they are sure to be few, as long as they keep to their space
    """

    def __init__(self, build: Callable[[FeatureMap], ValueEngine], is_listed: bool, fits_small_space: bool) -> None:
        self._build, self._is_listed, self._fits_small_space = build, is_listed, fits_small_space
        self._is_settled = False

    @staticmethod
    def _doubts_reward(engine: ValueEngine) -> bool:
        varies = engine.problem.task_space.region.varies
        return varies and not engine.rewards.is_vector and engine.n_samples <= 2 * MOST_TESTED

    def note(self, engine: ValueEngine, transitions: Transitions) -> None:
        self._fits_small_space &= self._is_listed or engine.problem.domain.codec.holds(transitions.states)

    def is_open(self, engine: ValueEngine) -> bool:
        return not self._is_settled and (self._doubts_reward(engine) or not self._fits_small_space)

    def may_mend_reward(self, engine: ValueEngine) -> bool:
        has_all_steps = engine.buffer.n_transitions == engine.n_samples
        return not self._is_settled and self._doubts_reward(engine) and has_all_steps

    def successor(self, engine: ValueEngine) -> ValueEngine | None:
        if self._needs_network_for_reward(engine):
            return self._hand_over(engine, Learned())
        has_family = any(task.family for task in engine.tasks)  # which a network could not serve
        if self._is_settled or self._fits_small_space or engine.n_samples < FIRST_EVIDENCE or has_family:
            return None
        if isinstance(engine, LinearEngine):
            return self._hand_over(engine, Learned()) if self._has_outgrown(engine) else None
        # With task features the buffer holds other rewards than those that a table needs.
        fits_table = engine.problem.task_space.task_map.is_linear or not engine.rewards.is_vector
        if fits_table and engine.buffer.n_distinct_states() < min(0.3 * len(engine.buffer), FEW_STATES):
            table = self._hand_over(engine, OneHot())
            return self._hand_over(table, Learned()) if self._needs_network_for_reward(table) else table
        self._is_settled = engine.n_samples > _LAST_CHANCE
        return None

    def _needs_network_for_reward(self, engine: ValueEngine) -> bool:
        if not (isinstance(engine, LinearEngine) and self.may_mend_reward(engine) and len(engine.buffer)):
            return False
        task_space = engine.problem.task_space
        return (
            bool(engine.nonlinear_reward)
            if task_space.reward_fn is None
            else not task_space.fits_known_reward(engine.buffer)
        )

    @staticmethod
    def _has_outgrown(table: LinearEngine) -> bool:
        assert isinstance(table.setup.encoder, OneHotEncoder)
        index, buffer = table.setup.encoder.index, table.buffer
        is_tested = table.n_samples < _MOST_TESTED_FOR_ALIASING and len(buffer) > 1
        is_aliased = is_tested and are_aliased(map(_by_environment, buffer.replay()), index)
        return is_aliased or not table_serves(index.rows(), table.n_samples)

    def _hand_over(self, engine: ValueEngine, features: FeatureMap) -> ValueEngine:
        """The successor learns from the stored steps, and keeps them all while it does."""
        successor = self._build(features)
        successor.choice = choice = TableOrNetwork(self._build, self._is_listed, fits_small_space=False)
        successor.take_rewards_from(engine)
        if engine.expected is not None:
            successor.expect(engine.expected)
        for steps in engine.buffer.replay():
            successor.take(
                steps if successor.rewards.is_vector else steps._replace(vector_rewards=steps.vector_rewards[:, :0])
            )
        choice._fits_small_space, choice._is_settled = self._fits_small_space, features != OneHot()
        return successor

    def state_dict(self) -> dict[str, Any]:
        return {"is_settled": self._is_settled, "fits_small_space": self._fits_small_space}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._is_settled = state.get("is_settled", True)
        self._fits_small_space = state.get("fits_small_space", self._fits_small_space)
