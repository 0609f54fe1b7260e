"""LifelongDyna's engine: it refits a model of the dynamics now and then, and trains each task's policy inside it."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch as th

from sb3_lifelong.agent.buffer import TransitionBuffer
from sb3_lifelong.agent.engine import Engine, Forecasting, Occasion, Request
from sb3_lifelong.agent.errors import BadOutputError
from sb3_lifelong.agent.forecast import Forecast, no_forecast
from sb3_lifelong.agent.interrupts import restoring_on_error
from sb3_lifelong.agent.plan import Actor, Plan
from sb3_lifelong.agent.problem import NO_HORIZON, Problem
from sb3_lifelong.agent.results import Report
from sb3_lifelong.agent.schedule import data_growth, steps_until_refit
from sb3_lifelong.agent.tasks import Task
from sb3_lifelong.agent.transitions import DataSet, ObservationBatch, Transitions
from sb3_lifelong.dyna.config import CONFIG
from sb3_lifelong.dyna.coordinates import Coordinates
from sb3_lifelong.dyna.experience import Experience
from sb3_lifelong.dyna.forecast import Forecaster
from sb3_lifelong.dyna.imagination import Trainer
from sb3_lifelong.dyna.limits import limit_rows, require_a_state_within
from sb3_lifelong.dyna.memory import Memory
from sb3_lifelong.dyna.model import PlantModel
from sb3_lifelong.dyna.model_fit import ModelFit
from sb3_lifelong.dyna.networks import Architecture, PolicyNetwork, TaskNetworks
from sb3_lifelong.dyna.objectives import GoalObjective, Objective, WeightsObjective
from sb3_lifelong.dyna.plan import DynaActor, DynaPlan, Playing
from sb3_lifelong.dyna.settings import DynaSettings
from sb3_lifelong.nn.modules import load_module
from sb3_lifelong.nn.torch_state import own_torch_state

_N_REAL_EPISODES = 5  # that imagined ones are compared with


class DynaEngine(Engine, Forecasting):
    """A planning call trains copies of the networks, so one that fails changes nothing."""

    name, description = "dyna", "a model of the dynamics, and a policy for each task that is trained inside it"
    predicts_next_states = True

    def __init__(self, problem: Problem, settings: DynaSettings, architecture: Architecture) -> None:
        super().__init__(problem)
        domain, goals = problem.domain, problem.goals
        self.settings, self.architecture, self._progress = settings, architecture, problem.progress
        self.buffer = TransitionBuffer(domain.codec, math.inf, settings.buffer_size)
        columns = np.arange(domain.codec.size)
        self._goal_columns = columns[:0] if goals is None else columns[goals.desired]
        observed = np.setdiff1d(columns, self._goal_columns)
        self.memory = Memory(len(observed), domain.actions.n_dimensions, settings.history, settings.offset_free)
        limits = None if settings.limits is None else limit_rows(settings.limits, domain.codec)
        self._coordinates = Coordinates(domain, observed, np.zeros(len(columns)), self.memory, limits)
        self._vector_size = -1 if problem.task_size else 1  # of the rewards; -1 until the first step has shown it
        self._longest_episode = 0
        self._playing = Playing(self._progress, np.random.default_rng(self._progress.seed))
        self._start_model()

    def _new_model(self) -> PlantModel:
        with own_torch_state(self._progress.seed), th.device("cpu"):
            model = PlantModel(self.memory, self.architecture.dynamics_arch)
        return model.to(self.problem.domain.device).requires_grad_(False)

    def _start_model(self) -> None:
        self.fit = ModelFit(self._new_model())
        self._has_log = False

    def _new_networks(self, task: int) -> TaskNetworks:
        family, domain, state_columns = self.tasks[task].family, self.problem.domain, self._coordinates.columns
        n_parameters = family.size if family else self.problem.task_size
        columns = np.append(state_columns, self._goal_columns)
        with own_torch_state(self._progress.seed), th.device("cpu"):
            networks = TaskNetworks(
                PolicyNetwork(columns, n_parameters, self.memory, self.architecture), self.architecture
            )
        networks.to(domain.device).start_optimizers()
        return networks

    # Experience.

    @property
    def reward_size(self) -> int:
        return max(0, self._vector_size)

    def settle_rewards(self, vector_size: int | None) -> bool:
        if self._vector_size < 0:
            self._vector_size = self.problem.task_size * (vector_size == self.problem.task_size)
        return False

    def expect(self, data: DataSet) -> None:
        if data.longest_run <= self.memory.history:
            raise ValueError(
                f"The log's longest unbroken run has {data.longest_run} steps, and history={self.memory.history} needs "
                "more. Give a longer log, or a shorter history."
            )
        super().expect(data)
        self._has_log = True

    def begin_episode(self, first: ObservationBatch) -> None:
        if self.settings.limits is not None and not self._is_ready:
            self.problem.reporter.warn(
                "random steps",
                f"The first {self.settings.n_random_steps:,} steps are random, and cannot "
                "know the limits. To play none, first give a log to learn_offline.",
            )

    def update(self, transitions: Transitions) -> None:
        super().update(transitions)
        self._longest_episode = max(self._longest_episode, int(transitions.steps.max()) + 1)

    def forget(self) -> None:
        super().forget()
        self._start_model()

    def call_bound(self, n_episodes: int) -> float:
        return len(self.tasks) + sum(data_growth(n_own, 1) for n_own in self.buffer.n_own.values())

    # When to plan.

    @property
    def _is_ready(self) -> bool:
        """Whether the first random steps are over."""
        return self._progress.n_steps >= self.settings.n_random_steps or self.fit.n_steps > 0 or self._has_log

    def is_due(self, request: Request) -> bool:
        task, old, n_own = self.tasks[request.task], request.replaced, self.buffer.n_own[request.task]
        if request.occasion is Occasion.DATA_SET:
            return not task.explores
        if request.occasion is Occasion.TASK:
            ends_otherwise = old is not None and old.terminated is not task.terminated and n_own > 0
            return (task.reward is not None or ends_otherwise) and len(self.buffer) > 0
        if not self._is_ready:
            return False
        if self.settings.limits is not None and not _last_plan(request).networks.actor.is_trained:
            return True  # it would play at random
        n_then, n_now = _own_steps_then(request), n_own + request.n_pending
        return n_now - n_then >= steps_until_refit(n_then, CONFIG.least_spacing)

    def prepare(self) -> None:
        if self._coordinates.limits is not None:
            require_a_state_within(self.buffer.states(self.buffer.played()), self._coordinates.limits)

    def stale_task(self, planned_at: dict[int, int]) -> int | None:
        """The one that has waited longest, once the data has doubled."""
        due = [
            task
            for task, n_steps in planned_at.items()
            if self._progress.n_steps >= CONFIG.practice_growth * n_steps
            if self.tasks[task].reward is not None or len(self.buffer.played(task))
        ]
        return min(due, key=planned_at.__getitem__, default=None)

    def first_plan(self, task: int, replaced: Task | None, others: Mapping[int, Plan]) -> Plan | None:
        """The actor starts as that of the task that has been played most. Real steps have taught that one what the
        model teaches poorly, such as how to get up. The first planning call drops it if it does not suit."""
        new, plans = self.tasks[task], cast(Mapping[int, DynaPlan], others)
        if (
            replaced is not None
            and replaced.family is new.family
            and (replaced.reward is new.reward or replaced.is_lost)
        ):
            return None
        played = [
            (self.buffer.n_own[number], number)
            for number, plan in plans.items()
            if plan.n_own and not self.tasks[number].explores
            if _space_of(replaced if number == task else self.tasks[number]) == _space_of(new)
        ]
        networks = self._new_networks(task)
        if played:
            networks.actor.load_state_dict(plans[max(played)[1]].networks.actor.state_dict())
        return DynaPlan(networks, self.problem.task_size, self.fit.model)

    def actor(self, plan: Plan, task: int) -> Actor:
        return DynaActor(cast(DynaPlan, plan), self._playing)

    # Planning.

    def plan(self, request: Request) -> tuple[Plan, Report]:
        task, progress, reporter = request.task, self._progress, self.problem.reporter
        self.buffer.leave_out_outliers(reporter)
        is_resting, is_offline = request.occasion is Occasion.RESTING, not request.follows_real_steps
        rng = np.random.default_rng([progress.seed, progress.n_calls, *[task + 1] * is_resting])
        fitted_before = self.fit.n_steps
        with restoring_on_error(self), own_torch_state(int(rng.integers(2**31))):
            if not progress.n_calls:
                self._coordinates = self._coordinates.centred_on(self.buffer.sample()[0].states)
            experience = Experience(self.buffer, self._coordinates, rng)
            self.fit, error, novelty = self.fit.tested(experience, progress.n_steps, reporter)
            self.fit = self.fit.refitted(experience, progress.n_steps, self.settings, is_offline, reporter)
            experience.predict_missing_next_states(self.fit.model)
            trained, loss = self._trained(request, experience, rng)
            networks = self._chosen(request, trained if math.isfinite(loss) else None, experience)
        report = Report(
            1, converged=math.isfinite(loss), discount=self._discount(task), loss=loss, bonus=novelty, model_error=error
        )
        if _has_grown(fitted_before, progress.n_steps, 2):
            self.fit.report_hidden_state(experience, reporter)
        has_return = not is_offline and networks.reward_unit and not self.tasks[task].explores
        if has_return and _has_grown(fitted_before, progress.n_steps, CONFIG.report_growth):
            imagined = self._forecaster(task, networks, experience).imagined_return(self._first_states(task))
            report = replace(report, imagined_return=imagined, real_return=self._real_return(task))
        return DynaPlan(networks, self.problem.task_size, self.fit.model, self.buffer.n_own[task]), report

    def _chosen(self, request: Request, trained: TaskNetworks | None, experience: Experience) -> TaskNetworks:
        """No real step checks a resting task's new policy, so it is kept only if a supported forecast is clearly
        better.

        :param trained: None if training gave NaN or infinity
        """
        old, task = _last_plan(request).networks, request.task
        if trained is None:
            cause = f"Planning the task {self.tasks[task].name!r} gave NaN or infinity"
            if not request.follows_real_steps:
                raise BadOutputError(f"{cause}, so no plan was replaced. Look for huge rewards or states.")
            self.problem.reporter.warn("fit", f"{cause}, so it keeps its last plan. Look for huge rewards or states.")
            return old
        if request.occasion is not Occasion.RESTING or not old.reward_unit:
            return trained
        if (first_states := self._first_states(task)) is None:
            return old
        before, after = (
            self._forecaster(task, each, experience).forecast(first_states, None) for each in (old, trained)
        )
        margin = before.uncertainty + after.uncertainty
        return trained if after.is_supported and after.episode_return > before.episode_return + margin else old

    def _n_updates(self, request: Request) -> float:
        networks = _last_plan(request).networks
        if request.follows_real_steps:
            first = CONFIG.first_policy_updates if self.settings.limits is None else CONFIG.offline_updates
            least = 0 if networks.reward_unit else first
            rate = CONFIG.policy_updates * (CONFIG.family_factor if self.tasks[request.task].family else 1)
            return max(least, rate * (self.buffer.n_own[request.task] - _own_steps_then(request)))
        if request.occasion is Occasion.RESTING and networks.reward_unit:
            return CONFIG.practice_updates
        has_parameters = networks.actor.input_size > self.memory.observation_size + self.memory.past_size
        return CONFIG.offline_updates * (CONFIG.family_factor if has_parameters else 1)

    def _discount(self, task: int) -> float:
        """By default it looks further ahead where episodes can end, since a fall costs all the rest of one."""
        can_end = self.tasks[task].terminated is not None or self.buffer.has_terminations
        gamma = self.settings.gamma or (CONFIG.discount_with_terminations if can_end else CONFIG.discount)
        if gamma == 1:
            gamma = 1 - 1 / float(np.clip(self._longest_episode, *CONFIG.undiscounted_horizons))
        return min(gamma, 1 - 1 / self.problem.horizon_of(task))

    def _trained(
        self, request: Request, experience: Experience, rng: np.random.Generator
    ) -> tuple[TaskNetworks, float]:
        """A trained copy of a task's networks, and its critics' loss."""
        task, problem, n_updates = request.task, self.problem, self._n_updates(request)
        if self.relabelling is not None:
            objective: Objective = GoalObjective(self.buffer, self.tasks, self.relabelling, rng)
        else:
            objective = (WeightsObjective if problem.task_size else Objective)(self.buffer, self.tasks, task, rng)
        networks = copy.deepcopy(_last_plan(request).networks)
        if not networks.actor.is_trained:
            family = self.tasks[task].family
            middle = np.zeros(problem.task_size) if family is None else (family.low + family.high) / 2
            networks.actor.origin.copy_(
                th.as_tensor(np.append(self._coordinates.origin[networks.actor.columns], middle))
            )
        n_reward_updates = n_updates / 2 + (0 if networks.reward_unit else CONFIG.first_reward_updates)
        is_offline = not request.follows_real_steps
        trainer = Trainer(networks, self.fit.model, experience, objective, self._discount(task), is_offline)
        loss = trainer.run(
            self.settings.scaled(n_reward_updates),
            self.settings.scaled(n_updates),
            lambda share: problem.reporter.progress((1 + 3 * share) / 4),
        )
        if objective.is_unplayed:  # the values of exploring would mislead its own training
            actor, networks = networks.actor, copy.deepcopy(_last_plan(request).networks)
            networks.actor.load_state_dict(actor.state_dict())
        return networks, loss

    # Forecasts.

    @property
    def can_forecast(self) -> bool:
        return not self.problem.task_size

    def forecast(
        self, task: int, actor: Actor, member: np.ndarray | None, first_states: np.ndarray, pending: list[Transitions]
    ) -> Forecast:
        networks = cast(DynaPlan, actor.plan).networks
        if not (networks.reward_unit and self.fit.n_steps):
            return no_forecast("it has not been planned yet")
        buffer = self.buffer
        if pending:
            (buffer := copy.deepcopy(buffer)).add(Transitions.join(pending))
        buffer.leave_out_outliers(self.problem.reporter)
        experience = Experience(buffer, self._coordinates, np.random.default_rng(self._progress.seed))
        if self.tasks[task].learns_reward and not (experience.payers == task).any():
            return no_forecast("none of the steps that it was paid for is stored")
        with own_torch_state(self._progress.seed):
            experience.predict_missing_next_states(self.fit.model)
        return self._forecaster(task, networks, experience).forecast(first_states, member)

    def _first_states(self, task: int) -> np.ndarray | None:
        return self.problem.first_states.of(self.tasks.owner(task))

    def _forecaster(self, task: int, networks: TaskNetworks, experience: Experience) -> Forecaster:
        horizon = self._longest_episode if (limit := self.problem.horizon_of(task)) == NO_HORIZON else limit
        n_unseen = self._progress.n_steps - self.fit.n_steps
        return Forecaster(self.problem, task, horizon, networks, self.fit.model, experience, n_unseen)

    def _real_return(self, task: int) -> float:
        """Of the task's last few whole episodes in the first environment."""
        steps = Transitions.join(self.latest(task))
        steps = steps.select(steps.envs == 0)
        firsts = np.flatnonzero(steps.steps == 0)[-_N_REAL_EPISODES - 1 :]
        return float(steps.rewards[firsts[0] : firsts[-1]].sum() / (len(firsts) - 1)) if len(firsts) > 1 else math.nan

    # Saving.

    def state_for_playing(self) -> dict[str, Any]:
        memory: dict[str, Any] = {"history": self.memory.history, "offset_free": self.memory.offset_free}
        memory["limits"] = self._coordinates.limits
        return memory | {"origin": self._coordinates.origin, "vector_size": self._vector_size}

    def state_dict(self) -> dict[str, Any]:
        learned = {
            **self.fit.state_dict(),
            "has_log": self._has_log,
            "carried": self._playing.carried,
            "longest_episode": self._longest_episode,
        }
        return super().state_dict() | self.state_for_playing() | learned

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if (state["history"], state["offset_free"]) != (self.memory.history, self.memory.offset_free):
            raise ValueError(
                f"they were learned with history={state['history']} and offset_free={state['offset_free']}"
            )
        super().load_state_dict(state)
        saved, own = (
            None if each is None else each.tolist() for each in (state.get("limits"), self._coordinates.limits)
        )
        if saved != own:
            raise ValueError("they were learned with other limits")
        self._coordinates = replace(self._coordinates, origin=state["origin"].cpu().numpy())
        self._vector_size = state["vector_size"]
        if "model" in state:
            self.fit, self._has_log = ModelFit.from_state_dict(state, self._new_model()), state["has_log"]
            self._playing.carried = state["carried"].cpu().numpy() if "carried" in state else None
            self._longest_episode = state["longest_episode"]

    def load_plan(self, state: dict[str, Any], task: int) -> Plan:
        networks, weights = self._new_networks(task), state["weights"]
        load_module(*((networks, weights) if "critics" in weights else (networks.actor, weights["actor"])))
        networks.load_numbers(state)
        model = self.fit.model
        if self.memory.offset_free:
            load_module(model := self._new_model(), state["observer"])
        return DynaPlan(networks, self.problem.task_size, model, state["n_own"])


def _last_plan(request: Request) -> DynaPlan:
    """Every task has one, from :meth:`DynaEngine.first_plan` on."""
    assert request.last is not None
    return cast(DynaPlan, request.last.plan)


def _has_grown(n_before: int, n_now: int, factor: float) -> bool:
    """Whether the steps have passed another power of ``factor``."""
    before, now = (int(math.log(max(n, 1), factor) + 1e-9) for n in (n_before, n_now))
    return now > before


def _own_steps_then(request: Request) -> int:
    return 0 if request.last is None or request.last.is_stale else _last_plan(request).n_own


def _space_of(task: Task | None) -> Any:
    return None if task is None or task.family is None else task.family.space
