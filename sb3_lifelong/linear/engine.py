"""The linear engine: sums of past transitions, and a planner that runs least squares on them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.agent.actions import require_enumerated
from sb3_lifelong.agent.buffer import TransitionBuffer
from sb3_lifelong.agent.engine import Forecasting
from sb3_lifelong.agent.errors import BadOutputError
from sb3_lifelong.agent.forecast import Forecast
from sb3_lifelong.agent.interrupts import uninterrupted
from sb3_lifelong.agent.plan import Actor, Plan
from sb3_lifelong.agent.results import Report
from sb3_lifelong.agent.tasks import Task
from sb3_lifelong.agent.terminations import Terminations
from sb3_lifelong.agent.transitions import DataSet, Transitions
from sb3_lifelong.features.encoders import Encoder, OneHotEncoder
from sb3_lifelong.features.maps import default_features, make_encoder
from sb3_lifelong.linear.experience import Encoded, Experience
from sb3_lifelong.linear.family import FamilyActor, FamilyPlan, plan_family
from sb3_lifelong.linear.fit import Fit
from sb3_lifelong.linear.forecast import table_forecast
from sb3_lifelong.linear.misfit import FeatureCheck, is_nonlinear_in_psi
from sb3_lifelong.linear.plan import LinearActor, LinearPlan
from sb3_lifelong.linear.planner import Parameters, Planner
from sb3_lifelong.linear.recognition import Recognition
from sb3_lifelong.linear.rule import Defaults, Rule
from sb3_lifelong.linear.setup import LinearSetup
from sb3_lifelong.linear.tables import make_plan
from sb3_lifelong.linear.task_view import TaskView, fitted_reward, relearned, table_edges, table_view
from sb3_lifelong.paper.equations import Sizes, most_log_det
from sb3_lifelong.values.engine import ValueEngine
from sb3_lifelong.values.problem import ValueProblem
from sb3_lifelong.values.stream import PlanningContext

MOST_TESTED = 4096
"""Steps, on which a scalar reward is tested for linearity."""

# The sums hold all the steps. Each named task keeps only its latest raw ones.
_LATEST, _LATEST_OF_A_TABLE, _NUMBERS_IN_LATEST = 8192, 2048, 2**19
_MOST_UNREPEATED = 5000  # states
NONLINEAR_REWARD = (
    "The reward that is paid cannot be linear in these features of the task, so the plans are for another reward. "
    "Pass task_features= or joint_features= in which it is linear, or use UCBlvdGPI with its default features, which "
    "learns any reward."
)


class LinearEngine(ValueEngine, Forecasting):
    """The paper to the letter.

    :param features: in place of those of the settings
    """

    may_forget = False

    def __init__(self, problem: ValueProblem, planner_class: type[Planner], features: Any = None) -> None:
        require_enumerated(problem.domain.actions)
        problem.settings.require_horizon()
        features = problem.settings.features if features is None else features
        features = default_features(problem.domain.codec) if features is None else features
        encoder = make_encoder(features, problem.domain)
        rule = self._rule(problem, encoder)
        self.setup = setup = LinearSetup(problem, features, encoder, rule, planner_class.values_on_psi)
        super().__init__(problem, rule.defaults.headroom)
        self.planner, self.settings = planner_class(setup), setup.settings
        self.buffer = self._new_buffer()
        self._is_calibrating, self._longest_episode = encoder.calibration_steps > 0, 0
        self._has_data_set = self._reads_data_set = False
        self._recognition: tuple[int, Recognition] | None = None
        self.feature_check = FeatureCheck(
            problem.reporter, 'Pass features=Learned(), with beta="auto", or features of your own that are richer.'
        )
        self.name, self.description = ("table", "a table") if setup.is_one_hot else ("linear", "fixed features")
        self._restart()

    @staticmethod
    def _rule(problem: ValueProblem, encoder: Encoder) -> Rule:
        settings, beta = problem.settings, problem.settings.beta
        number = settings.beta_constant if isinstance(beta, str) else beta
        return Rule(problem.horizon, settings.gamma, Defaults(), number, isinstance(beta, str), settings.reward_beta)

    def _restart(self) -> None:
        self._log_dets: list[float] | None = None
        self.experience = Experience(self.setup, self.rewards)
        for number in range(1, len(self.tasks)):
            self.experience.add_task(number, self.tasks[number].learns_reward)

    def _new_buffer(self) -> TransitionBuffer:
        return TransitionBuffer(self.problem.domain.codec, self.settings.memory_limit, joins=False)

    @property
    def _n_latest(self) -> int:
        """Other features than a table's need more raw steps, to learn a known reward from."""
        most = _LATEST_OF_A_TABLE if self.setup.is_one_hot else _LATEST
        return max(1, min(most, _NUMBERS_IN_LATEST // self.problem.domain.codec.size))

    @property
    def _tests_linearity(self) -> bool:
        is_small = self.setup.psi.block_size <= MOST_TESTED / 8
        return (
            self.rewards.needs_psi and self.problem.task_space.region.varies and is_small and not self.nonlinear_reward
        )

    @property
    def keeps_all_steps(self) -> bool:
        return self.may_forget or self.choice.is_open(self)

    def _drop_old_steps(self) -> None:
        is_testing = self._tests_linearity and self.n_samples < MOST_TESTED
        if not (self.keeps_all_steps or self._is_calibrating or is_testing):
            self.buffer.keep_latest(self._n_latest)

    def latest(self, task: int) -> list[Transitions]:
        return self.buffer.latest_of(task, self._n_latest)

    def put_task(self, task: int, old: Task | None) -> None:
        if (family := self.tasks[task].family) is not None and not self.plans_each_episode:
            family.require_few_anchors()
        if old is None:
            self.experience.add_task(task, self.tasks[task].learns_reward)
        elif not old.learns_reward:
            self._reward_ranges.pop(task, None)
        if self.n_samples and len(self.tasks) > 1:  # another map would make the earlier tasks' plans meaningless
            self._is_calibrating = False

    def mutable_parts(self) -> list[object]:
        return [*super().mutable_parts(), self.experience]

    def leave_task(self) -> None:
        self.feature_check.restart()

    def forget(self) -> None:
        super().forget()
        self.feature_check.restart()
        self._is_calibrating &= len(self.tasks) == 1
        self._has_data_set, self._recognition = False, None

    def reassign(self, transitions: Transitions, plan: Plan | None) -> None:
        self.experience.reassign(transitions, self.task)
        super().reassign(transitions, plan)

    def stale_task(self, planned_at: dict[int, int]) -> int | None:
        """The one that was planned first. One whose rewards were forgotten keeps its plan."""
        paid = self.experience.paid
        stale = [
            task for task, n in planned_at.items() if n < self.n_samples and (task not in paid or paid[task].n_samples)
        ]
        return min(stale, key=planned_at.__getitem__, default=None)

    def _view(self, number: int, member: np.ndarray | None) -> TaskView:
        """It is worked out again for each planning call, from the transitions that there are by then."""
        task, experience = replace(self.tasks[number], member=member), self.experience
        if len(self.tasks) == 1 and task.terminated is None:
            return TaskView(experience, None)
        # Named tasks have a one-hot ρ, so Algorithm 5's regression on ψ shares nothing between them.
        is_shared = not self.setup.values_on_psi or self.setup.rule.pools_steps
        if self.setup.is_one_hot:
            view = table_view(experience, self.tasks, number, task, self._planner_of(number).setup.horizon, is_shared)
        else:
            reward = (
                (experience.paid.get(number),) if task.learns_reward else fitted_reward(experience, self.buffer, task)
            )
            view = TaskView(self._with_own_terminations(number, task, is_shared), *reward)
        if len(view.known):
            self.reward_range(number).add(view.known, view.known)
        if view.reward is not None and view.reward.is_known and not task.explores:
            self._report_lost_steps(view.reward.n_samples)
        return view

    def _with_own_terminations(self, number: int, task: Task, is_shared: bool) -> Experience:
        terminations = Terminations(self.buffer, self.tasks, number, task)
        if terminations.is_as_stored and is_shared:
            return self.experience
        stored = (steps.select((steps.payers == number) | is_shared) for steps in self.buffer.replay())
        return relearned(self.experience, stored, terminations)

    def _report_lost_steps(self, n_labelled: int) -> None:
        if n_labelled < (self.n_samples if self.setup.is_one_hot else min(self.n_samples, self._n_latest)):
            self.problem.reporter.warn(
                "lost transitions",
                f"This model comes from a file that did not keep what a known reward needs of "
                f"{self.n_samples - n_labelled:,} of its {self.n_samples:,} transitions, so the plan avoids "
                "them. Call learn, which tries them again; or give them to a new model, with learn_offline.",
            )

    def _planner_of(self, task: int) -> Planner:
        horizon = self.problem.horizon_of(task)
        return self.planner if horizon == self.setup.horizon else type(self.planner)(self.setup.with_horizon(horizon))

    @property
    def can_forecast(self) -> bool:
        return self.experience.outcomes is not None and self.rewards.is_vector and self.n_samples > 0

    def forecast(
        self, task: int, actor: Actor, member: np.ndarray | None, first_states: np.ndarray, pending: list[Transitions]
    ) -> Forecast:
        edges = table_edges(self.experience, self.tasks, task, replace(self.tasks[task], member=member), horizon=0)[0]
        return table_forecast(self.experience, edges, actor, first_states, member, self.problem.horizon_of(task))

    @property
    def n_samples(self) -> int:
        return sum(self.experience.n_samples.tolist())

    @property
    def ignores_batching(self) -> bool:
        return self.setup.is_one_hot and self.experience.psi_gram is None and not self.choice.is_open(self)

    def information(self, task: int) -> list[float]:
        if self._log_dets is None:
            self._log_dets = [value for gram, _ in self.experience.watched_grams() for value in gram.log_det()]
        paid = self.experience.paid.get(task)
        return self._log_dets if paid is None else self._log_dets + paid.gram.log_det()

    def most_information(self, n_episodes: int) -> float:
        """For features of norm at most 1. Pooled steps are one matrix with ``KH`` terms."""
        n_groups = self.setup.n_groups
        n_terms = n_episodes * self.problem.horizon / n_groups
        grams = self.experience.watched_grams() + [
            (each.gram, self.setup.encoder.dimension) for each in self.experience.paid.values()
        ]
        return n_groups * sum(most_log_det(d, n_terms, gram.ridge) for gram, d in grams)

    def check_tasks(self, weights: np.ndarray) -> None:
        self.planner.check_tasks(weights)

    def learns_from(self, task: np.ndarray) -> bool:
        return self.planner.learns_from(task)

    def actor(self, plan: Plan, task: int) -> Actor:
        if isinstance(plan, FamilyPlan):
            return FamilyActor(plan, [self._actor(anchor, task) for anchor in plan.anchors])
        assert isinstance(plan, LinearPlan)
        return self._actor(plan, task)

    def _actor(self, plan: LinearPlan, task: int) -> LinearActor:
        return LinearActor(plan)

    def expect(self, data: DataSet) -> None:
        super().expect(data)
        self._has_data_set = self._reads_data_set = True

    def recognition(self) -> Recognition | None:
        """For a table of states that can be rounded."""
        encoder = self.setup.encoder
        if self.problem.domain.codec.is_discrete or not isinstance(encoder, OneHotEncoder) or not len(encoder.index):
            return None
        if self._recognition is None or self._recognition[0] != self.n_samples:
            self._recognition = (
                self.n_samples,
                Recognition(self.problem.domain.codec, self.problem.reporter, encoder.index.rows(), self._has_data_set),
            )
        return self._recognition[1]

    def take(self, transitions: Transitions) -> None:
        if self._has_data_set and not self._reads_data_set and (recognition := self.recognition()) is not None:
            recognition.check(transitions.states)
        try:
            batches = self._encode(transitions)
        except BadOutputError:
            self._commit(batches := self._encode_what_is_sound(transitions))
            self._store([batch.transitions for batch in batches])
            raise
        self._commit(batches)
        self._store([transitions])
        self._check_rewards(transitions)
        self._check_features(transitions)
        if self._tests_linearity:
            self._test_linearity(self.n_samples - len(transitions.steps))
        if len(self.buffer) > 4 * self._n_latest * (len(self.experience.paid) + 1):
            self._drop_old_steps()

    def _encode(self, transitions: Transitions) -> list[Encoded]:
        return [self.experience.encode(transitions)]

    def _store(self, batches: list[Transitions]) -> None:
        for transitions in batches:
            self.buffer.add(transitions)

    def _test_linearity(self, n_before: int) -> None:
        """On the first steps, each time that they have doubled."""
        if n_before < MOST_TESTED and min(self.n_samples, MOST_TESTED).bit_length() > max(7, n_before.bit_length()):
            first = self.buffer.played()[:MOST_TESTED]
            if len(first) and is_nonlinear_in_psi(self.setup, self.buffer.transitions(first)):
                self.nonlinear_reward = NONLINEAR_REWARD

    def _encode_what_is_sound(self, transitions: Transitions) -> list[Encoded]:
        """One bad feature must not cost the rest of its episode, nor block all learning after it."""
        sound = []
        for index in range(len(transitions.steps)):
            try:
                sound.append(self.experience.encode(transitions.select(slice(index, index + 1))))
            except BadOutputError:
                continue
        return sound

    @th.inference_mode()
    def _commit(self, batches: list[Encoded]) -> None:
        self._log_dets = None
        for batch in batches:
            self.experience.add(batch)
            self._note_rewards(batch.transitions)
            self._longest_episode = max(self._longest_episode, int(batch.transitions.steps.max()) + 1)
        self.experience.keep_to_budget()

    def prepare(self) -> None:
        """While the feature map adapts, refit it to the states seen, and learn them again."""
        self._reads_data_set = False
        if not self._is_calibrating or not len(self.buffer):
            return
        n_outliers, encoder = self.buffer.leave_out_outliers(self.problem.reporter), self.setup.encoder
        played = self.buffer.played()
        with uninterrupted:
            has_changed = encoder.calibrate(self.buffer.states(played))
            self._is_calibrating = len(played) < encoder.calibration_steps
            if has_changed or n_outliers:
                self._relearn()

    def _relearn(self) -> None:
        """From the stored steps, for a new ``φ``."""
        self._restart()
        for steps in self.buffer.replay():
            self._commit(self._encode(steps))

    def _check_features(self, transitions: Transitions) -> None:
        encoder, warn = self.setup.encoder, self.problem.reporter.warn
        if not self._is_calibrating and not encoder.covers(transitions.states):
            warn(
                "bounds",
                "States lie outside the grid of RadialBasis, which can no longer move, so they cannot be told apart. "
                "Declare bounds that hold them all, or use UCBlvdGPI with features=Learned().",
            )
        if isinstance(encoder, OneHotEncoder) and len(encoder.index) > max(_MOST_UNREPEATED, 0.9 * self.n_samples):
            warn(
                "repeats",
                f"{len(encoder.index):,} states were met and hardly any twice, so a table learns nothing from them. "
                "Use UCBlvdGPI with features=Learned(), or pass features= that generalise, such as RandomFourier().",
            )

    def fit(self, total_steps: int = 1, task: int | None = None, member: np.ndarray | None = None) -> Fit:
        task = self.task if task is None else task
        return self._fit(self._view(task, member), total_steps, task)

    def _fit(self, view: TaskView, total_steps: int, task: int) -> Fit:
        setup, settings = self._planner_of(task).setup, self.settings

        def theorems_radius() -> float:
            d_joint = setup.psi.dimension * sum(
                each.family.n_anchors if each.family else not each.explores for each in self.tasks
            )
            n_steps = settings.lifetime_steps or total_steps
            sizes = Sizes(setup.encoder.dimension, d_joint, setup.horizon, n_steps, setup.ridge, settings.delta)
            return self.planner.theory_radius(sizes, self.rewards.needs_psi)

        rule, bounds = setup.rule.with_theorem(theorems_radius), self.reward_range(task).bounds()
        return Fit(setup, view.experience, self.rewards, bounds, rule, self._longest_episode, view.reward)

    @th.inference_mode()  # it spares each of the many small operations a quarter of its time
    def plan_with_no_check(self, context: PlanningContext) -> tuple[LinearPlan, Report]:
        planner = self._planner_of(context.task)
        parameters, report = planner.plan(self.fit(context.total_steps, context.task, context.member), context)
        if not math.isfinite(parameters.weights.sum()):
            raise BadOutputError("Planning gave NaN or infinity, so no plan was replaced. Look for huge rewards.")
        self.nonlinear_reward = self.nonlinear_reward or planner.nonlinear_reward(parameters, context.starts)
        return make_plan(planner, parameters), report

    def solve(self, context: PlanningContext) -> tuple[Plan, Report]:
        family = self.tasks[context.task].family
        if family is None or context.member is not None:
            return self._solve_one(context)
        return plan_family(
            family, lambda member: self._solve_one(replace(context, member=member)), self.settings.memory_limit
        )

    def _solve_one(self, context: PlanningContext) -> tuple[LinearPlan, Report]:
        plan, report = self.plan_with_no_check(context)
        is_played = context.explores and context.task == self.task and context.member is None
        if is_played and not (self.setup.is_one_hot or self.tasks[None].explores) and self.setup.n_groups == 1:
            report = replace(report, feature_error=self.feature_check(plan, self.n_samples, self.latest(self.task)))
        if self.tasks[context.task].explores and self.setup.is_one_hot and self.n_samples:
            visits = self.experience.visits()
            report = replace(report, bonus=float(np.sqrt(visits).sum() / visits.sum()))
        return plan, report

    def load_plan(self, state: dict[str, Any], task: int) -> Plan:
        if (family := self.tasks[task].family) is None or "anchors" not in state:
            return self._load_one(state, task)
        anchors = state["anchors"]
        return FamilyPlan(family, [self._load_one(anchors[str(number)], task) for number in range(len(anchors))])

    def _load_one(self, state: dict[str, Any], task: int) -> LinearPlan:
        if int(state["horizon"]) != self.problem.horizon_of(task):
            raise ValueError(f"they were learned with horizon={int(state['horizon'])}")
        return make_plan(self._saved_planner(state, task), Parameters.from_state_dict(state))

    def _saved_planner(self, state: dict[str, Any], task: int) -> Planner:
        return self._planner_of(task)

    @th.inference_mode()
    def first_step_loss(self, plan: Plan, starts: np.ndarray) -> float:
        assert isinstance(plan, LinearPlan)
        fit = self.fit()
        planned, constant = (plan.policy_values(fit, starts, is_constant) for is_constant in (False, True))
        scale = max(float(planned.abs().max()), plan.parameters.estimates.bounds.typical)
        return float((planned - constant).mean()) / scale

    def state_dict(self) -> dict[str, Any]:
        self._drop_old_steps()
        return {
            **super().state_dict(),
            "is_nonlinear": self.nonlinear_reward == NONLINEAR_REWARD,
            "has_data_set": self._has_data_set,
            "is_calibrating": self._is_calibrating,
            "longest_episode": self._longest_episode,
            "encoder": self.setup.encoder.state_dict(),
            "experience": self.experience.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.setup.encoder.load_state_dict(state.get("encoder", {}))
        super().load_state_dict(state)
        if "experience" in state:
            self.experience.load_state_dict(state["experience"])
        self.nonlinear_reward = NONLINEAR_REWARD if state["is_nonlinear"] else ""
        self._has_data_set, self._is_calibrating = bool(state["has_data_set"]), bool(state["is_calibrating"])
        self._longest_episode = int(state["longest_episode"])
