"""The linear value model: sums of past transitions, and a planner that runs least squares on them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.core.actions import require_enumerated
from sb3_lifelong.core.errors import BadOutputError
from sb3_lifelong.core.interrupts import uninterrupted
from sb3_lifelong.core.model import Plan, PlanningContext, Report, ValueModel
from sb3_lifelong.core.problem import Problem
from sb3_lifelong.core.tasks import NamedTask
from sb3_lifelong.core.transitions import Latest, Transitions
from sb3_lifelong.features.encoders import Encoder, OneHotEncoder
from sb3_lifelong.features.maps import default_features, make_encoder
from sb3_lifelong.linear.backward import Parameters, Planner
from sb3_lifelong.linear.equations import Sizes, most_log_det
from sb3_lifelong.linear.experience import Encoded, Experience
from sb3_lifelong.linear.fit import Fit
from sb3_lifelong.linear.misfit import FeatureCheck, is_nonlinear
from sb3_lifelong.linear.plan import LinearActor, LinearPlan
from sb3_lifelong.linear.recognition import Recognition
from sb3_lifelong.linear.regression import TaskReward
from sb3_lifelong.linear.rule import Defaults, Rule
from sb3_lifelong.linear.setup import LinearSetup
from sb3_lifelong.linear.tables import make_plan

MOST_TESTED = 4096
"""Steps, on which a scalar reward is tested for linearity."""

_RELEARNING_BATCH = 4096
_LATEST, _LATEST_OF_A_TABLE, _NUMBERS_IN_LATEST = 8192, 2048, 2**19  # raw transitions that each named task keeps
_MOST_UNREPEATED = 5000  # states
NONLINEAR_REWARD = (
    "The reward that is paid cannot be linear in these features of the task, so the plans are for another reward. "
    "Pass task_features= or joint_features= in which it is linear, or use UCBlvdGPI with its default features, which "
    "learns any reward."
)


class LinearModel(ValueModel):
    """The paper to the letter.

    :param features: in place of those of the settings
    """

    def __init__(self, problem: Problem, planner_class: type[Planner], features: Any = None) -> None:
        require_enumerated(problem.domain.actions)
        problem.settings.require_horizon()
        features = problem.settings.features if features is None else features
        features = default_features(problem.domain.codec) if features is None else features
        encoder = make_encoder(features, problem.domain)
        rule = self._rule(problem, encoder)
        self.setup = setup = LinearSetup(problem, features, encoder, rule, planner_class.values_on_psi)
        super().__init__(problem, rule.defaults.headroom)
        self.planner, self.settings = planner_class(setup), setup.settings
        self._early: list[Transitions] = []  # kept while the feature map is still calibrating
        self._is_calibrating, self._longest_episode = encoder.calibration_steps > 0, 0
        self._has_data_set = self._reads_data_set = False
        self._recognition: tuple[int, Recognition] | None = None
        self._tested: list[Transitions] = []  # the first steps with scalar rewards
        self._latest = [self._new_latest()]  # for each named task
        self.feature_check = FeatureCheck(
            problem.reporter, 'Pass features=Learned(), with beta="auto", or features of your own that are richer.'
        )
        self.description = "a table" if setup.is_one_hot else "fixed features"
        self._restart()

    @staticmethod
    def _rule(problem: Problem, encoder: Encoder) -> Rule:
        settings, beta = problem.settings, problem.settings.beta
        number = settings.beta_constant if isinstance(beta, str) else beta
        return Rule(problem.horizon, settings.gamma, Defaults(), number, isinstance(beta, str), settings.reward_beta)

    def _restart(self) -> None:
        self._log_dets: list[float] | None = None
        self.experience = Experience(self.setup, self.rewards)
        for index, task in list(enumerate(self.named_tasks))[1:]:
            self.experience.add_task(index, task.reward is None)

    def _new_latest(self, batches: Sequence[Transitions] = ()) -> Latest:
        """Other features than a table's need more of them, to learn a known reward from."""
        most = _LATEST_OF_A_TABLE if self.setup.is_one_hot else _LATEST
        return Latest(max(1, min(most, _NUMBERS_IN_LATEST // self.problem.domain.codec.size)), batches)

    def latest(self, task: int) -> list[Transitions]:
        held, is_plain = self._latest[task].held(), self.rewards.is_vector and not self.problem.task_space.region.varies
        if held or not (self.n_samples and self.setup.is_one_hot and is_plain and len(self.named_tasks) == 1):
            return held
        return self.experience.typical_transitions(most=32)  # it is from a file of format 3 or earlier

    def add_task(self, task: NamedTask) -> None:
        super().add_task(task)
        self._latest.append(self._new_latest())
        self.experience.add_task(len(self.named_tasks) - 1, task.reward is None)
        if self._early:  # another map would make the earlier tasks' plans meaningless
            self._early, self._is_calibrating = [], False

    def select(self, task: int) -> None:
        super().select(task)
        self.feature_check.restart()

    def forget(self) -> None:
        super().forget()
        self.feature_check.restart()
        self._latest, self._early, self._tested = [self._new_latest() for _ in self.named_tasks], [], []
        self._is_calibrating &= len(self.named_tasks) == 1
        self._has_data_set, self._recognition = False, None

    @th.inference_mode()
    def reassign(self, transitions: Transitions, plan: Plan | None) -> None:
        old, n = int(transitions.payers[0]), len(transitions.steps)
        phi = self.experience.encode(transitions).phi
        self.experience.paid[old].add(*phi, transitions.rewards, np.full(n, -1))
        self.experience.paid[self.task].add(*phi, transitions.rewards)
        self._latest[old].drop_last(n)
        self._latest[self.task].add(moved := transitions.paid_by(self.task))
        self._note_rewards(moved)

    def stale_task(self, planned_at: dict[int, int]) -> int | None:
        """The one that was planned first. One whose rewards were forgotten keeps its plan."""
        paid = self.experience.paid
        stale = [
            task for task, n in planned_at.items() if n < self.n_samples and (task not in paid or paid[task].n_samples)
        ]
        return min(stale, key=planned_at.__getitem__, default=None)

    def _task_reward(self, task: int) -> TaskReward | None:
        """A known reward is worked out again for each planning call, from the transitions that there are by then."""
        if (known := self.named_tasks[task].reward) is None:
            return self.experience.paid.get(task)
        if self.setup.is_one_hot:
            labelled, rewards = self.experience.label_table(known)
        else:
            labelled, rewards = TaskReward(self.setup), np.zeros(0)
            for steps in (steps for each in self._latest for steps in each.held()):
                labelled.add(*self.experience.encode(steps).phi, own := known.of(steps))
                rewards = np.append(rewards, own)
        if len(rewards):
            self.reward_ranges[task].add(rewards, rewards)
        if labelled.n_samples < (
            self.n_samples if self.setup.is_one_hot else min(self.n_samples, self._latest[0].capacity)
        ):
            self.problem.reporter.warn(
                "lost transitions",
                f"This model comes from a file that did not keep what a known reward needs of "
                f"{self.n_samples - labelled.n_samples:,} of its {self.n_samples:,} transitions, so the plan avoids "
                "them. Call learn, which tries them again; or give them to a new model, with learn_offline.",
            )
        return labelled

    @property
    def n_samples(self) -> int:
        return sum(self.experience.n_samples.tolist())

    @property
    def ignores_batching(self) -> bool:
        return self.setup.is_one_hot and self.experience.psi_gram is None

    def information(self, task: int | None = None) -> list[float]:
        if self._log_dets is None:
            self._log_dets = [value for gram, _ in self.experience.watched_grams() for value in gram.log_det()]
        paid = self.experience.paid.get(self.task if task is None else task)
        return self._log_dets if paid is None else self._log_dets + paid.gram.log_det()

    def most_information(self, n_episodes: int) -> float:
        """For features of norm at most 1. Pooled steps are one matrix with ``KH`` terms."""
        n_groups = self.setup.n_groups
        n_terms = n_episodes * self.problem.horizon / n_groups
        grams = self.experience.watched_grams() + [
            (each.gram, self.setup.encoder.dimension) for each in self.experience.paid.values()
        ]
        return n_groups * sum(most_log_det(d, n_terms, gram.ridge) for gram, d in grams)

    def check_tasks(self, tasks: np.ndarray) -> None:
        self.planner.check_tasks(tasks)

    def learns_from(self, task: np.ndarray) -> bool:
        return self.planner.learns_from(task)

    def actor(self, plan: Plan) -> LinearActor:
        assert isinstance(plan, LinearPlan)
        return LinearActor(plan)

    def expect(self, n_transitions: int, has_true_endings: bool) -> None:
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

    def recognise(self, rows: np.ndarray) -> np.ndarray:
        return rows if (recognition := self.recognition()) is None else recognition(rows)

    def update(self, transitions: Transitions) -> None:
        if self._has_data_set and not self._reads_data_set and (recognition := self.recognition()) is not None:
            recognition.check(transitions.states)
        try:
            self._commit([self.experience.encode(transitions)])
        except BadOutputError:
            self._commit(self._encode_what_is_sound(transitions))
            raise
        for payer, steps in transitions.by_payer():
            self._latest[payer].add(steps)
        self._check_rewards(transitions)
        self._check_features(transitions)
        if self.rewards.needs_psi and self.problem.task_space.region.varies and not self.nonlinear_reward:
            self._test_linearity(transitions)

    def _test_linearity(self, transitions: Transitions) -> None:
        """On the first steps, each time that they have doubled."""
        before = sum(len(batch.steps) for batch in self._tested)
        if self.n_samples - len(transitions.steps) >= MOST_TESTED or self.setup.psi.block_size > MOST_TESTED / 8:
            self._tested = []
            return
        self._tested.append(transitions.select(slice(MOST_TESTED - before)))
        self._tested = [steps := Transitions.join(self._tested)]
        if len(steps.steps).bit_length() > max(7, before.bit_length()) and self._shows_nonlinear_reward(steps):
            self.nonlinear_reward = NONLINEAR_REWARD

    def _shows_nonlinear_reward(self, steps: Transitions) -> bool:
        setup, domain = self.setup, self.problem.domain
        psi = setup.psi(steps.states, setup.encoder(steps.states), domain.tensor(steps.tasks).unsqueeze(1))
        blocks, x = (each.cpu().numpy() for each in psi.taken(domain.indices(steps.actions)))
        places = steps.tasks if setup.is_one_hot else np.hstack([steps.tasks, steps.states])
        return is_nonlinear(blocks * setup.n_groups + steps.steps % setup.n_groups, x, places, steps.rewards)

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
            if self._is_calibrating:
                self._early.append(batch.transitions)
        self.experience.keep_to_budget()

    def prepare(self) -> None:
        """While the feature map adapts, refit it to the states seen, and learn them again."""
        self._reads_data_set = False
        if not self._is_calibrating or not self._early:
            return
        encoder, transitions = self.setup.encoder, Transitions.join(self._early)
        with uninterrupted:
            has_changed = encoder.calibrate(transitions.states)
            self._is_calibrating = len(transitions.steps) < encoder.calibration_steps
            self._early = [transitions] if self._is_calibrating and not has_changed else []
            if has_changed:
                self._restart()
                starts = range(0, len(transitions.steps), _RELEARNING_BATCH)
                for batch in (transitions.select(slice(start, start + _RELEARNING_BATCH)) for start in starts):
                    self._commit([self.experience.encode(batch)])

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

    def fit(self, total_steps: int = 1, task: int | None = None) -> Fit:
        setup, settings = self.setup, self.settings

        def theorems_radius() -> float:
            d, d_joint, n_steps = setup.encoder.dimension, setup.psi.dimension, settings.lifetime_steps or total_steps
            sizes = Sizes(d, d_joint, self.problem.horizon, n_steps, setup.ridge, settings.delta)
            return self.planner.theory_radius(sizes, self.rewards.needs_psi)

        rule = setup.rule.with_theorem(theorems_radius)
        task = self.task if task is None else task
        reward = self._task_reward(task)
        return Fit(
            self.experience, self.rewards, self.reward_ranges[task].bounds(), rule, self._longest_episode, reward
        )

    @th.inference_mode()  # it spares each of the many small operations a quarter of its time
    def plan_with_no_check(self, context: PlanningContext) -> tuple[LinearPlan, Report]:
        parameters, report = self.planner.plan(self.fit(context.total_steps, context.task), context)
        self.nonlinear_reward = self.nonlinear_reward or self.planner.nonlinear_reward(parameters, context.starts)
        return make_plan(self.planner, parameters), report

    def plan(self, context: PlanningContext) -> tuple[Plan, Report]:
        plan, report = self.plan_with_no_check(context)
        if context.explores and context.task == self.task and not self.setup.is_one_hot and self.setup.n_groups == 1:
            report = replace(report, feature_error=self.feature_check(plan, self.n_samples, self.latest(self.task)))
        return plan, report

    def load_plan(self, state: dict[str, Any], task: int) -> Plan:
        if int(state["horizon"]) != self.problem.horizon:
            raise ValueError(f"they were learned with horizon={int(state['horizon'])}")
        return make_plan(self.planner, Parameters.from_state_dict(state))

    @th.inference_mode()
    def first_step_loss(self, plan: Plan, starts: np.ndarray) -> float:
        assert isinstance(plan, LinearPlan)
        planned, constant = (plan.policy_values(self.fit(), starts, is_constant) for is_constant in (False, True))
        scale = max(float(planned.abs().max()), plan.parameters.estimates.bounds.typical)
        return float((planned - constant).mean()) / scale

    def state_dict(self) -> dict[str, Any]:
        return {
            **super().state_dict(),
            "tested": Transitions.state_dict(self._tested),
            "is_nonlinear": self.nonlinear_reward == NONLINEAR_REWARD,
            "has_data_set": self._has_data_set,
            "is_calibrating": self._is_calibrating,
            "longest_episode": self._longest_episode,
            "encoder": self.setup.encoder.state_dict(),
            "experience": self.experience.state_dict(),
            "latest": {str(task): Transitions.state_dict(each.held()) for task, each in enumerate(self._latest)},
            "early": Transitions.state_dict(self._early),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.setup.encoder.load_state_dict(state.get("encoder", {}))
        super().load_state_dict(state)
        if "experience" in state:
            self.experience.load_state_dict(state["experience"])
        self._tested = Transitions.from_state_dict(state.get("tested"))
        saved = [state.get("latest", {}).get(str(task)) for task in range(len(self.named_tasks))]
        self._latest = [self._new_latest(Transitions.from_state_dict(each)) for each in saved]
        self.nonlinear_reward = NONLINEAR_REWARD if state["is_nonlinear"] else ""
        self._has_data_set, self._is_calibrating = bool(state["has_data_set"]), bool(state["is_calibrating"])
        self._longest_episode = int(state["longest_episode"])
        self._early = Transitions.from_state_dict(state.get("early"))
