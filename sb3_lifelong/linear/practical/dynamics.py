"""The linear model on features of the dynamics. Between two fits of them, it is the model on fixed features."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch as th

from sb3_lifelong.agent.buffer import TransitionBuffer
from sb3_lifelong.agent.interrupts import restoring_on_error
from sb3_lifelong.agent.plan import Plan
from sb3_lifelong.agent.results import Report
from sb3_lifelong.agent.tasks import Task
from sb3_lifelong.agent.terminations import Terminations
from sb3_lifelong.agent.transitions import ObservationBatch, Transitions
from sb3_lifelong.features.dynamics import Dynamics, DynamicsEncoder, FrozenDynamics
from sb3_lifelong.features.encoders import Encoder
from sb3_lifelong.linear.engine import NONLINEAR_REWARD, LinearEngine
from sb3_lifelong.linear.experience import Encoded, Experience
from sb3_lifelong.linear.fit import Fit
from sb3_lifelong.linear.misfit import is_nonlinear_in_task
from sb3_lifelong.linear.plan import LinearActor, LinearPlan
from sb3_lifelong.linear.planner import Planner
from sb3_lifelong.linear.practical.rule import GeneralisingRule
from sb3_lifelong.linear.rule import Defaults, Residuals, Rule
from sb3_lifelong.linear.setup import LinearSetup
from sb3_lifelong.linear.task_view import TaskView, relearned
from sb3_lifelong.values.problem import ValueProblem
from sb3_lifelong.values.rewards import RewardBounds
from sb3_lifelong.values.stream import PlanningContext

_FIRST_FIT, _FIT_GROWTH = 400, 1.5  # in steps, and of the data
_LOG_DET_GROWTH = 1.04  # the factor that replan_threshold=1 stands for
_DISCOUNT = 0.99  # in place of 1
_EPSILON = 0.02  # of the actions
# The regression needs a step's next state to be among its own states, or it extrapolates at every backup. So it takes
# all the steps that it can, and past that whole runs of them.
_MOST_REGRESSED, _RUN_LENGTH = 16_000, 256  # transitions of the present task, and of all others together
_MOST_FITTED = 50_000  # transitions, to which the network is fitted
# The maximum over actions picks the regression's errors. So the greedy policy takes each step to risk the worst return,
# in proportion to the width that exploring adds. A pair that the data supports costs nothing, unless the task is to
# keep an episode going: there a slow drift ends it, and the policy keeps to where the regression is best.
_CAUTION = 12.0  # typical rewards, for each unit of width, that this costs a step with the best return at stake
_FREE_WIDTH = 0.5  # a pair in the data has a width under 1, and one that others support far less
_DEFAULTS = Defaults(ridge=0.01, headroom=1.0)


@dataclass(frozen=True)
class DynamicsRule(GeneralisingRule):
    """``β`` is fixed, as in the paper."""

    def radius(self, residuals: Residuals, bounds: RewardBounds) -> float:
        return self.beta

    def reward_radius(self, deviation: float, n_samples: int, papers: float) -> float:
        return self.beta if self.reward_beta is None else self.reward_beta


class DynamicsActor(LinearActor):
    """It plays at random until the features have been fitted to its task's steps, and seldom after that."""

    longest_wait = 50

    def __init__(self, plan: LinearPlan, seed: int, n_samples: int, is_fitted: bool) -> None:
        super().__init__(plan)
        self._seed, self._n_samples, self._epsilon = seed, n_samples, _EPSILON if is_fitted else 1.0

    def spacing(self, n_steps: int) -> float:
        return _FIRST_FIT * (self._epsilon == 1)

    def act(self, batch: ObservationBatch, others: Iterable[Any] = ()) -> np.ndarray:
        rng, n = np.random.default_rng([self._seed, self._n_samples]), len(batch.rows)
        self._n_samples += n
        scores = rng.random((n, self.plan.setup.domain.n_actions)) * (True if batch.masks is None else batch.masks)
        is_random = rng.random(n) < self._epsilon
        return scores.argmax(1) if is_random.all() else np.where(is_random, scores.argmax(1), self.choose(batch, True))

    def state_dict(self) -> dict[str, Any]:
        return {"n_samples": self._n_samples, "epsilon": self._epsilon}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._n_samples, self._epsilon = int(state["n_samples"]), float(state["epsilon"])


class DynamicsFeaturesEngine(LinearEngine):
    """It keeps its raw steps, since each fit of ``φ`` starts the regression again. All tasks share that ``φ``."""

    may_forget = learns_features = True

    def __init__(self, problem: ValueProblem, planner_class: type[Planner], features: Dynamics) -> None:
        super().__init__(problem, planner_class, features)
        self.description = "features of the dynamics, planned by the paper's regression, bonus and log det rule"
        self.name, self.setup.state_budget = "dynamics features", math.inf
        self._n_fits = 0
        self._fitted_at = Counter[int]()  # each task's own steps, at its last fit
        self._shares: dict[int, float] = {}  # of each task's steps, which the regression takes

    @staticmethod
    def _rule(problem: ValueProblem, encoder: Encoder) -> Rule:
        settings = problem.settings
        beta = settings.beta_constant if isinstance(settings.beta, str) else settings.beta
        discount = settings.gamma if settings.gamma < 1 else _DISCOUNT
        return DynamicsRule(problem.horizon, discount, _DEFAULTS, beta, settings.beta == "theory", settings.reward_beta)

    def _new_buffer(self) -> TransitionBuffer:
        return TransitionBuffer(self.problem.domain.codec, self.settings.memory_limit, self.settings.state_budget)

    @property
    def _encoder(self) -> DynamicsEncoder:
        return cast(DynamicsEncoder, self.setup.encoder)

    @property
    def features(self) -> Any:
        return FrozenDynamics(self.settings.features, self._encoder) if self._n_fits else self.settings.features

    @property
    def n_samples(self) -> int:
        return self.buffer.n_transitions

    @property
    def _tests_linearity(self) -> bool:
        return False  # a reward's misfit to these features says nothing of its shape in the task

    def information(self, task: int) -> list[float]:
        """With hundreds of features ``log det Λ`` grows by 1 in a step or two, so it is counted in shares of itself."""
        return [math.log(1 + each, _LOG_DET_GROWTH) for each in super().information(task)]

    def most_information(self, n_episodes: int) -> float:
        n_matrices = len(self.information(self.task))
        return (self._n_fits + 1) * (
            1 + n_matrices * math.log(1 + super().most_information(n_episodes), _LOG_DET_GROWTH)
        )

    @property
    def needs_planning(self) -> bool:
        """By the present task's own steps, since it may lead where no other has been."""
        return self.buffer.n_own[self.task] >= max(_FIRST_FIT, _FIT_GROWTH * self._fitted_at[self.task])

    def reassign(self, transitions: Transitions, plan: Plan | None) -> None:
        self.buffer.reassign(transitions, self.task)
        self._relearn()

    def stale_task(self, planned_at: dict[int, int]) -> int | None:
        """A new plan may be worse, and no real step would show it. So only a task that was never played gets one."""
        unplayed = {task: n for task, n in planned_at.items() if not self.buffer.n_own[task]}
        return super().stale_task({task: n for task, n in unplayed.items() if _FIT_GROWTH * n < self.n_samples})

    def _sampled(self, steps: Transitions, n_before: int) -> Transitions:
        """:param n_before: the steps that have been offered to the same regression"""
        shares = np.array([self._shares.get(payer, 1.0) for payer in steps.payers.tolist()])
        runs = (n_before + np.arange(len(shares))) // _RUN_LENGTH
        return steps.select(runs * (math.sqrt(5) - 1) / 2 % 1 < shares)

    def _stored_sample(self) -> Iterator[Transitions]:
        n_before = 0
        for steps in self.buffer.replay():
            yield self._sampled(steps, n_before)
            n_before += len(steps.steps)

    def _encode(self, transitions: Transitions) -> list[Encoded]:
        steps = self._sampled(transitions, self.n_samples)
        return super()._encode(steps) if len(steps.steps) else []

    def _relearn(self) -> None:
        self._restart()
        self._commit([self.experience.encode(steps) for steps in self._stored_sample() if len(steps.steps)])

    def prepare(self) -> None:
        is_asked = self._reads_data_set or (self.tasks[None].reward is not None and not self._fitted_at)
        self._reads_data_set = False
        if not ((self.needs_planning or is_asked) and len(self.buffer)):
            return
        self.buffer.leave_out_outliers(self.problem.reporter)
        stored = self.buffer.sample(_MOST_FITTED)
        if not self._n_fits and self.rewards.needs_psi and is_nonlinear_in_task(self.problem.task_space, stored[0]):
            self.nonlinear_reward = NONLINEAR_REWARD
        with restoring_on_error(self):
            self._use(self._encoder.fitted(stored[0], self.problem.progress.seed + self._n_fits))
            self._n_fits += 1
            self._fitted_at[self.task] = max(1, self.buffer.n_own[self.task])
            counts = np.bincount(self.buffer.columns["payers"][self.buffer.played()], minlength=len(self.tasks))
            most = (
                np.where(np.arange(len(counts)) == self.task, 1, 1 / max(1, int((counts > 0).sum()) - 1))
                * _MOST_REGRESSED
            )
            self._shares = {
                task: most[task] / count / _FIT_GROWTH for task, count in enumerate(counts.tolist()) if count
            }
            self._relearn()

    def _use(self, encoder: DynamicsEncoder) -> None:
        self.planner = self._planner_on(encoder, self.problem.horizon)
        self.setup = self.planner.setup

    def _planner_on(self, encoder: DynamicsEncoder, horizon: int) -> Planner:
        setup = LinearSetup(self.problem, self.settings.features, encoder, self.setup.rule, self.setup.values_on_psi)
        setup.state_budget = math.inf
        return type(self.planner)(setup.with_horizon(horizon))

    def forget(self) -> None:
        super().forget()
        self._fitted_at, self._shares = Counter(), {}

    def _with_own_terminations(self, number: int, task: Task, is_shared: bool) -> Experience:
        terminations = Terminations(self.buffer, self.tasks, number, task)
        if terminations.is_as_stored:
            return self.experience
        return relearned(self.experience, self._stored_sample(), terminations)

    def _report_lost_steps(self, n_labelled: int) -> None:
        return None

    def _fit(self, view: TaskView, total_steps: int, task: int) -> Fit:
        fit, own = super()._fit(view, total_steps, task), self.buffer.played(task)
        rewards = self.buffer.columns["rewards"][own] if self.tasks[task].learns_reward and len(own) else view.known
        can_end = self.buffer.has_terminations
        size = _reward_size(rewards, can_end)
        if rewards.any() and self.settings.reward_range is None and not self.problem.task_space.region.varies:
            # A regression's errors compound over a pass, unless the values keep to what the rewards allow.
            bounds = replace(
                fit.estimates.bounds, low=min(0.0, float(rewards.min())), high=max(0.0, float(rewards.max()))
            )
            fit.estimates = replace(fit.estimates, bounds=bounds)
        if self.settings.beta == "auto":
            fit.rule = replace(fit.rule, beta=fit.rule.beta * size)
            fit.estimates = replace(fit.estimates, reward_radius=fit.estimates.reward_radius * size)
        bounds, n_steps, must_survive = fit.estimates.bounds, 1 / (1 - fit.rule.discount), can_end and rewards.sum() > 0
        fit.estimates = replace(
            fit.estimates,
            caution=_CAUTION * size / (n_steps * (bounds.high - bounds.low or 1.0)),
            free_width=0.0 if must_survive else _FREE_WIDTH,
            worst_return=n_steps * bounds.low,
        )
        return fit

    def _solve_one(self, context: PlanningContext) -> tuple[LinearPlan, Report]:
        plan, report = super()._solve_one(context)
        if latest := self.buffer.latest_of(context.task, _FIRST_FIT):
            with th.inference_mode():
                steps, phi = latest[0], self._encoder(latest[0].states)
                widths = plan.parameters.estimates.phi.width(phi, 0).cpu().numpy()
                bonus = float(widths[np.arange(len(widths)), steps.actions].mean())
                report = replace(report, bonus=bonus, loss=self._encoder.error(steps) if self._n_fits else math.nan)
        return plan, replace(report, feature_fits=self._n_fits, discount=self.setup.rule.discount)

    def _actor(self, plan: LinearPlan, task: int) -> LinearActor:
        is_fitted = self._fitted_at[task] > 0 if self.tasks[task].learns_reward else bool(self._fitted_at)
        return DynamicsActor(plan, self.problem.progress.seed, self.n_samples, is_fitted)

    def _saved_planner(self, state: dict[str, Any], task: int) -> Planner:
        return self._planner_on(self._encoder.loaded(state["encoder"]), self.problem.horizon_of(task))

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "n_fits": self._n_fits,
            "fitted_at": [self._fitted_at[task] for task in range(len(self.tasks))],
            "shares": {str(task): share for task, share in self._shares.items()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._n_fits = state["n_fits"]
        self._fitted_at = +Counter(dict(enumerate(state["fitted_at"].tolist())))
        self._shares = {int(task): float(share) for task, share in state.get("shares", {}).items()}
        self._use(self._encoder.loaded(state["encoder"]))
        super().load_state_dict(state)


def _reward_size(rewards: np.ndarray, can_end: bool) -> float:
    """Where no episode ends, a constant in the reward changes nothing, and is left out."""
    if not len(rewards):
        return 1.0
    return float(abs(rewards).mean() if can_end else rewards.std() or abs(rewards).mean()) or 1.0
