"""The paper's algorithms on features that a network learns."""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from torch import nn

from sb3_lifelong.agent.actions import require_enumerated
from sb3_lifelong.agent.buffer import TransitionBuffer
from sb3_lifelong.agent.errors import BadOutputError
from sb3_lifelong.agent.plan import Actor, Plan
from sb3_lifelong.agent.results import Report
from sb3_lifelong.agent.schedule import steps_until_refit
from sb3_lifelong.agent.tasks import Task
from sb3_lifelong.agent.terminations import Terminations
from sb3_lifelong.agent.transitions import DataSet, ObservationBatch, Transitions
from sb3_lifelong.deep import targets
from sb3_lifelong.deep.config import CONFIG, Readout
from sb3_lifelong.deep.engine import DeepEngine
from sb3_lifelong.deep.explorer import Explorer
from sb3_lifelong.deep.features import FrozenFeatures, NetworkFeatures, TrainedFeatures
from sb3_lifelong.deep.inputs import TrunkFactory
from sb3_lifelong.deep.network import SuccessorNetwork
from sb3_lifelong.deep.plan import DeepPlan
from sb3_lifelong.features.encoders import Encoder
from sb3_lifelong.features.maps import Learned
from sb3_lifelong.linear.engine import NONLINEAR_REWARD, LinearEngine
from sb3_lifelong.linear.experience import Experience
from sb3_lifelong.linear.export import Best, values_module
from sb3_lifelong.linear.misfit import FeatureCheck, is_nonlinear_in_task
from sb3_lifelong.linear.plan import LinearPlan
from sb3_lifelong.linear.planner import Parameters, Planner
from sb3_lifelong.linear.practical.rule import GeneralisingRule
from sb3_lifelong.linear.rule import Defaults, Rule
from sb3_lifelong.linear.setup import LinearSetup
from sb3_lifelong.nn.modules import load_module
from sb3_lifelong.nn.torch_state import own_torch_state
from sb3_lifelong.values.actions import best_actions
from sb3_lifelong.values.engine import ValueEngine
from sb3_lifelong.values.problem import ValueProblem
from sb3_lifelong.values.stream import PlanningContext

_REFIT_SPACING = 500  # the fewest steps between two fits of φ
_MOST_REGRESSED = 6000  # transitions; past it the regression takes a uniform sample
_DEFAULTS = Defaults(ridge=1e-3, headroom=1.0, noise_factor=0.02)


class _Regression(LinearEngine):
    """The paper's model, on one fit of ``φ``."""

    @staticmethod
    def _rule(problem: ValueProblem, encoder: Encoder) -> Rule:
        return GeneralisingRule(
            problem.horizon,
            problem.settings.gamma,
            _DEFAULTS,
            problem.settings.beta_constant,
        )

    def _store(self, batches: list[Transitions]) -> None:
        """It reads the network's buffer."""

    def _drop_old_steps(self) -> None:
        return None

    def _with_own_terminations(self, number: int, task: Task, is_shared: bool) -> Experience:
        return self.experience  # it was given its steps with them

    def _test_linearity(self, n_before: int) -> None:
        """A reward's misfit to these features says nothing of its shape in the task."""


@dataclass(frozen=True)
class LearnedFeaturesPlan(Plan):
    """The paper's plan with the ``φ`` that it was made on, in the form that an ``Explorer`` plays.

    :param network: the one that goes on learning
    :param n_samples: the task's own transitions when it was made
    :param can_act: whether ``φ`` had been fitted by then
    :param number: of the planning call
    """

    linear: LinearPlan
    network: SuccessorNetwork
    n_samples: int
    can_act: bool
    number: int

    @property
    def parameters(self) -> Parameters:
        return self.linear.parameters

    @property
    def features(self) -> FrozenFeatures:
        return cast(FrozenFeatures, self.linear.setup.settings.features)

    @cached_property
    def _networks_plan(self) -> DeepPlan:
        return DeepPlan(self.linear.setup.task_space, self.features.module.network, self.n_samples, False, True, 0)

    def q_values(self, batch: ObservationBatch, bonus_share: float) -> np.ndarray:
        """With the whole bonus, or none."""
        return self.linear.scores(batch, bonus_share > 0).q

    def act(self, batch: ObservationBatch, bonus_shares: np.ndarray) -> np.ndarray:
        """``φ`` tells actions apart only by their values, so its own bonus cannot lead to new states. The network's
        bonus is mixed in for that, as it is for ``UCBlvdGPI``."""
        q, shares = self.q_values(batch, bonus_shares.max()), bonus_shares[:, None]
        if shares.any():
            q = (1 - shares) * q + shares * self._networks_plan.bonus_values(batch)
        return best_actions(q, batch.masks)

    def choose(self, batch: ObservationBatch) -> np.ndarray:
        return self.linear.choose(batch)

    def export(self) -> nn.Module:
        return Best(values_module(self.linear, self.features.module))

    def value_vectors(self, batch: ObservationBatch) -> np.ndarray:
        return self.linear.value_vectors(batch)

    def state_dict(self) -> dict[str, Any]:
        counts = [self.n_samples, int(self.can_act), self.number]
        return {**self.linear.state_dict(), "features": _features_state(self.linear.setup), "counts": counts}


def _features_state(setup: LinearSetup) -> dict[str, Any]:
    features = cast(FrozenFeatures, setup.settings.features)
    network = features.module.network
    return {
        "module": features.module.state_dict(),
        "readout": vars(network.readout),
        "is_linear": network.is_linear,
        "discount": setup.settings.gamma,
    }


class LearnedFeaturesEngine(ValueEngine):
    """A deep model keeps the transitions, and now and then fits its network. That is frozen as ``φ``, and a linear
    model is built on it from the stored transitions. Until the next fit, all is as with any other features."""

    name, learns_features = "network features", True
    description = "learned features: a value network does most of the work, and a timer the planning"

    def __init__(self, problem: ValueProblem, planner_class: type[Planner], make_trunk: TrunkFactory) -> None:
        require_enumerated(problem.domain.actions)
        problem.settings.require_horizon()
        super().__init__(problem, headroom=1.0)
        self._planner_class, self._seed = planner_class, problem.progress.seed
        self._deep = DeepEngine(problem, make_trunk, least_spacing=_REFIT_SPACING)
        self.settings = self._deep.settings
        self._check = FeatureCheck(problem.reporter, "Use UCBlvdGPI, or a larger net_arch in policy_kwargs.")
        self._regression: _Regression | None = None  # for the present task
        self._stride, self._n_fits, self._fit_report = 1.0, 0, Report(1)
        self._n_logged = 0  # transitions of a data set that the network has not been fitted to

    def _restart(self) -> None:
        self._regression = None
        self._check.restart()

    def settle_rewards(self, vector_size: int | None) -> bool:
        self._deep.settle_rewards(vector_size)
        return super().settle_rewards(vector_size)

    @property  # type: ignore[override]
    def buffer(self) -> TransitionBuffer:
        return self._deep.buffer

    @buffer.setter
    def buffer(self, _: TransitionBuffer) -> None:
        """It is the network's."""

    @property
    def network(self) -> SuccessorNetwork:
        return self._deep.network

    @property
    def planner(self) -> Planner:
        return self._present().planner

    @property
    def features(self) -> Any:
        if not self._deep.task_network(self.task).can_act:
            return self.settings.features
        learned = cast(Learned, self.settings.features)
        return TrainedFeatures(learned.effort, cast(FrozenFeatures, self._present().settings.features))

    def _new_regression(self, features: FrozenFeatures, discount: float) -> _Regression:
        settings = replace(self.settings, gamma=discount, state_budget=math.inf)
        regression = _Regression(replace(self.problem, settings=settings), self._planner_class, features)
        regression.take_rewards_from(self._deep)
        regression.buffer = self.buffer
        return regression

    def _regress(self, task: int) -> tuple[_Regression, float]:
        """On a task's network as it is now; and the stride: one in so many of its stored transitions was taken."""
        buffer, problem = self.buffer, self.problem.with_horizon(self.tasks[task].time_limit)
        played = buffer.played()
        longest = int(buffer.columns["steps"][played].max()) + 1 if len(played) else problem.horizon
        discount = targets.discount(self.settings.gamma, min(problem.horizon, CONFIG.room_to_last * longest))
        regression = self._new_regression(self._deep.frozen_features(task), discount)
        # The task's own transitions are taken at least as densely as all the others together.
        own = buffer.played(task)
        stride, others = max(1.0, len(own) / _MOST_REGRESSED), np.setdiff1d(played, own)
        rng = np.random.default_rng([self._seed, self._n_fits])
        chosen = np.append(
            others[rng.random(len(others)) * len(others) < _MOST_REGRESSED], own[rng.random(len(own)) * stride < 1]
        )
        size = max(1, CONFIG.most_numbers // problem.domain.codec.size)
        terminations = Terminations(buffer, self.tasks, task)
        for start in range(0, len(chosen), size):
            if len((steps := terminations.relabelled(buffer.transitions(chosen[start : start + size]))).steps):
                regression.take(self._with_own_rewards(steps))
        return regression, stride

    def _with_own_rewards(self, steps: Transitions) -> Transitions:
        """The buffer holds the rewards of the basic tasks, and the regression takes the environment's own vectors."""
        task_space, stored = self.problem.task_space, steps.vector_rewards
        if not self.rewards.is_vector:
            return steps._replace(vector_rewards=stored[:, :0])
        if task_space.task_map.is_linear:
            return steps
        basic = task_space.basic_tasks
        weights = task_space.task_map.rho(basic) if self.rewards.weighted_by_rho else basic
        return steps._replace(vector_rewards=stored @ np.linalg.pinv(weights.cpu().numpy().T))

    def _present(self) -> _Regression:
        if self._regression is None:
            self._regression, self._stride = self._regress(self.task)
        return self._regression

    def take(self, transitions: Transitions) -> None:
        regression, n_before = self._present(), self.n_samples
        self._deep.take(transitions)
        self.rewards = self._deep.rewards
        if self._stride > 1:
            draws = np.random.default_rng([self._seed, n_before]).random(len(transitions.steps))
            transitions = transitions.select(draws * self._stride < 1)
        if len(transitions.steps):
            if self.tasks[None].terminated is not None:
                transitions = transitions._replace(
                    terminated=Terminations(self.buffer, self.tasks, self.task)(transitions)
                )
            regression.take(transitions)

    def information(self, task: int) -> list[float]:
        """The paper's; and the growth of the data, so that a fit of ``φ`` that is due gets its planning call."""
        regressed = self._present().information(task) if task == self.task else []
        return [*self._deep.information(task), *regressed]

    def most_information(self, n_episodes: int) -> float:
        return self._deep.most_information(n_episodes) + (self._n_fits + 1) * self._present().most_information(
            n_episodes
        )

    def _fit_features(self, task: int, n_logged: int = 0) -> None:
        nothing = np.zeros((0, 0))
        context = PlanningContext(nothing, nothing, 0, 0, None, (self._seed, self._n_fits), 0, n_logged, task=task)
        self._fit_report, self._n_fits = self._deep.solve(context)[1], self._n_fits + 1

    def expect(self, data: DataSet) -> None:
        super().expect(data)
        self._n_logged = data.size

    def prepare(self) -> None:
        own, is_known = self._deep.task_network(self.task), not self.tasks[None].learns_reward
        n_own = self.buffer.n_own[self.task]
        if own.fitted_on:
            is_due = n_own - own.fitted_on_own >= steps_until_refit(own.fitted_on_own, _REFIT_SPACING)
        else:
            is_due = n_own >= CONFIG.least_spacing or (is_known and self.n_samples > 1)
        self._fit_report = Report(1)
        if is_due or self._n_logged:
            if (
                not own.can_act
                and self.rewards.needs_psi
                and any(is_nonlinear_in_task(self.problem.task_space, steps) for steps in self._deep.latest(self.task))
            ):
                self.nonlinear_reward = NONLINEAR_REWARD
            self._fit_features(self.task, self._n_logged)
            self._regression, self._n_logged = None, 0

    def solve(self, context: PlanningContext) -> tuple[Plan, Report]:
        own, n_own = self._deep.task_network(context.task), self.buffer.n_own[context.task]
        regression = self._present() if context.task == self.task else self._regress(context.task)[0]
        previous = context.previous.linear if isinstance(context.previous, LearnedFeaturesPlan) else None
        linear, report = regression.plan_with_no_check(replace(context, previous=previous))
        if context.explores and context.task == self.task:
            is_checked = own.can_act and not self.tasks[None].explores and regression.setup.n_groups == 1
            error = self._check(linear, n_own, self._deep.latest(self.task)) if is_checked else math.nan
            discount, loss = regression.settings.gamma, self._fit_report.loss
            report = replace(
                report,
                feature_fits=self._n_fits,
                feature_error=error,
                discount=discount,
                loss=loss,
                bonus=self._fit_report.bonus,
            )
        return LearnedFeaturesPlan(linear, own.network, n_own, own.can_act, context.seed[1]), report

    def actor(self, plan: Plan, task: int) -> Actor:
        assert isinstance(plan, LearnedFeaturesPlan)
        return Explorer(
            plan,
            self.problem.domain.actions,
            self.settings,
            self._seed + plan.number,
            self.n_samples,
            self.tasks[task].explores,
        )

    def check_tasks(self, weights: np.ndarray) -> None:
        self.planner.check_tasks(weights)

    def learns_from(self, task: np.ndarray) -> bool:
        return self.planner.learns_from(task)

    def first_step_loss(self, plan: Plan, starts: np.ndarray) -> float:
        return self._deep.first_step_loss(self._deep.load_plan({"is_masked": False}, self.task), starts)

    def stale_task(self, planned_at: dict[int, int]) -> int | None:
        if (task := self._deep.stale_task(planned_at)) is not None:
            self.tasks[task].verify(self.problem.reporter)
            if not self.tasks[task].is_lost:
                with contextlib.suppress(BadOutputError):  # planning the task reports it
                    self._fit_features(task)
        return task

    def put_task(self, task: int, old: Task | None) -> None:
        self._deep.put_task(task, old)
        self._restart()

    def mutable_parts(self) -> list[object]:
        return [*super().mutable_parts(), self._deep]

    def leave_task(self) -> None:
        self._deep.leave_task()
        self._restart()

    def reassign(self, transitions: Transitions, plan: Plan | None) -> None:
        self._deep.reassign(transitions, None)
        self._restart()

    def forget(self) -> None:
        self._deep.forget()
        self._restart()

    def _load_regression(self, state: dict[str, Any], task: int) -> _Regression:
        readout = Readout(**state["readout"])
        network = self._deep.new_network(readout, self.tasks[task].time_limit)
        network.is_linear = bool(state["is_linear"])
        with own_torch_state(0):
            module = NetworkFeatures(network, self.problem.task_space)
        load_module(module, state["module"])
        return self._new_regression(FrozenFeatures(module, self.problem.domain.codec), float(state["discount"]))

    def load_plan(self, state: dict[str, Any], task: int) -> Plan:
        linear = self._load_regression(state["features"], task).load_plan(state, task)
        assert isinstance(linear, LinearPlan)
        n_samples, can_act, number = state["counts"].tolist()
        return LearnedFeaturesPlan(linear, self._deep.task_network(task).network, n_samples, bool(can_act), number)

    def state_dict(self) -> dict[str, Any]:
        regression = self._present()
        saved = {
            "features": _features_state(regression.setup),
            "experience": regression.state_dict() | {"buffer": None, "stream": None},
        }
        return {**self._deep.state_dict(), **saved, "stride": self._stride, "n_fits": self._n_fits}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._deep.load_state_dict(state)
        self.rewards = self._deep.rewards
        self._stride, self._n_fits = float(state["stride"]), int(state["n_fits"])
        self._regression = self._load_regression(state["features"], self.task)
        if "experience" in state:
            self._regression.load_state_dict(state["experience"] | {"stream": state["stream"]})
