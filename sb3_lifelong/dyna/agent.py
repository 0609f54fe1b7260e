"""LifelongDyna's agent: it stores steps, refits the model now and then, and trains the present task inside it."""

import copy
import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.core.agent import NO_HORIZON, Agent, DataSet, Forecast, PlanningEvent, Report, no_forecast
from sb3_lifelong.core.buffer import TransitionBuffer
from sb3_lifelong.core.errors import BadOutputError, Reporter
from sb3_lifelong.core.first_states import FirstStates
from sb3_lifelong.core.goals import GoalFunctions
from sb3_lifelong.core.interrupts import restoring_on_error, uninterrupted
from sb3_lifelong.core.schedule import data_growth, steps_until_refit
from sb3_lifelong.core.states import Domain
from sb3_lifelong.core.tasks import Task, Tasks
from sb3_lifelong.core.torch_state import own_torch_state
from sb3_lifelong.core.transitions import ObservationBatch, Transitions
from sb3_lifelong.dyna.config import CONFIG
from sb3_lifelong.dyna.coordinates import Coordinates
from sb3_lifelong.dyna.experience import Experience
from sb3_lifelong.dyna.forecast import Forecaster
from sb3_lifelong.dyna.imagination import Trainer
from sb3_lifelong.dyna.networks import Actor, Architecture, TaskNetworks
from sb3_lifelong.dyna.objectives import GoalObjective, Objective, WeightsObjective
from sb3_lifelong.dynamics.layers import Descent
from sb3_lifelong.dynamics.model import WEIGHT_DECAY, DynamicsModel, Steps
from sb3_lifelong.storage.tensors import load_module

_MOST_TESTED = 2048  # new steps, on which the model's error is measured
_N_REAL_EPISODES = 5  # that imagined ones are compared with


@dataclass(frozen=True)
class DynaSettings:
    """The constructor's arguments. See :class:`~sb3_lifelong.LifelongDyna`."""

    effort: float
    gamma: float | None
    learning_starts: int
    buffer_size: int
    horizon: int | None


class DynaAgent(Agent):
    """A planning call trains copies of the networks, so one that fails changes nothing.

    :param task_size: the length of the task that observations hold, or 0
    """

    description = "a model of the dynamics, and a policy for each task that is trained inside it"
    predicts_next_states = True
    _COUNTERS = ("seed", "n_calls", "n_episodes", "n_steps", "fitted_at", "vector_size", "longest_episode")

    def __init__(
        self,
        domain: Domain,
        goals: GoalFunctions | None,
        task_size: int,
        settings: DynaSettings,
        architecture: Architecture,
        seed: int,
    ) -> None:
        super().__init__(domain, Tasks(), Reporter(), goals, settings.horizon or NO_HORIZON, seed)
        self.settings, self._architecture, self._task_size = settings, architecture, task_size
        columns = np.arange(domain.codec.size)
        self.goal_columns = columns[:0] if goals is None else columns[goals.desired]
        self.state_columns = np.setdiff1d(columns, self.goal_columns)
        self._coordinates = Coordinates(domain, self.state_columns, np.zeros(domain.codec.size))
        self._start_model()
        self.networks, self._n_own = [self._new_networks(0)], [0]
        self._buffer = TransitionBuffer(domain.codec, math.inf, settings.buffer_size)
        self.fitted_at = self.longest_episode = 0  # the first is the steps when the model was last fitted
        self.vector_size = -1 if task_size else 1
        self._last_error = 0.0
        self._sampler = np.random.default_rng(seed)  # for predict

    @property
    def buffer(self) -> TransitionBuffer:
        return self._buffer

    def _start_model(self) -> None:
        with own_torch_state(self.seed), th.device("cpu"):
            sizes = len(self.state_columns), self.domain.actions.n_dimensions
            self.model = DynamicsModel(*sizes, CONFIG.n_members, self._architecture.dynamics_arch).to(
                self.domain.device
            )
        self._descent = Descent(self.model, WEIGHT_DECAY)

    def _new_networks(self, task: int) -> TaskNetworks:
        family, action_size = self.tasks[task].family, self.domain.actions.n_dimensions
        columns = np.append(self.state_columns, self.goal_columns)
        with own_torch_state(self.seed), th.device("cpu"):
            actor = Actor(columns, family.size if family else self._task_size, action_size, self._architecture)
            networks = TaskNetworks(actor, len(self.state_columns), action_size, self._architecture)
        networks.to(self.domain.device).start_descents()
        return networks

    # Playing.

    def _sample(self, batch: ObservationBatch, task: int, rng: np.random.Generator | None) -> np.ndarray:
        actor = self.networks[task].actor
        parameters = batch.tasks[:, : self._task_size] if batch.members is None else batch.members
        with th.inference_mode(), th.autocast("cpu", enabled=False):
            mean, log_deviation = (each.cpu().numpy() for each in actor.gaussian(actor.inputs(batch.rows, parameters)))
        return np.tanh(
            mean if rng is None else mean + np.exp(log_deviation) * rng.standard_normal(mean.shape, np.float32)
        )

    def act(self, batch: ObservationBatch) -> np.ndarray:
        rng = np.random.default_rng([self.seed, self.n_steps, self.n_episodes])
        if not self.networks[self.tasks.present].actor.is_trained:
            return rng.uniform(-1, 1, (len(batch.rows), self.domain.actions.n_dimensions)).astype(np.float32)
        return self._sample(batch, self.tasks.present, rng)

    def choose(self, batch: ObservationBatch, explore: bool, task: int | None = None) -> np.ndarray:
        return self._sample(batch, self.tasks.present if task is None else task, self._sampler if explore else None)

    def reward_size(self, first_vector: Any) -> int:
        if self.vector_size < 0:
            self.vector_size = self._task_size * (first_vector is not None and np.size(first_vector) == self._task_size)
        return self.vector_size

    def observe(self, transitions: Transitions) -> None:
        super().observe(transitions)
        self._n_own[self.tasks.present] += len(transitions.steps)

    def _store(self) -> None:
        if self.pending:
            with uninterrupted:
                steps, self.pending = Transitions.join(self.pending), []
                self._buffer.add(steps)
                self.longest_episode = max(self.longest_episode, int(steps.steps.max()) + 1)

    def has_plan(self, env: int) -> bool:
        return True

    def begin_episode(self, env: int, first: ObservationBatch) -> PlanningEvent | None:
        event = self.go_on()
        self.n_episodes += 1
        return event

    def go_on(self) -> PlanningEvent | None:
        networks, n_own = self.networks[self.tasks.present], self._n_own[self.tasks.present]
        is_due = n_own - networks.trained_at_own >= steps_until_refit(networks.trained_at_own, CONFIG.least_spacing)
        is_ready = self.n_steps >= self.settings.learning_starts or self.fitted_at
        return self._plan(is_offline=False) if is_due and is_ready else None

    # Planning.

    def _plan(self, is_offline: bool) -> PlanningEvent:
        """One planning call, for the present task."""
        self._store()
        self._buffer.leave_out_wild_steps(self.reporter)
        started, task, rng = time.perf_counter(), self.tasks.present, np.random.default_rng([self.seed, self.n_calls])
        self.tasks[task].verify(self.reporter)
        growth = data_growth(self._n_own[task], self.networks[task].trained_at_own)
        with restoring_on_error(self), own_torch_state(int(rng.integers(2**31))):
            if not self.n_calls:
                self._coordinates = self._coordinates.centred_on(self._buffer.sample()[0].states)
            experience = Experience(self._buffer, self._coordinates, rng)
            last_fit, (error, bonus) = self.fitted_at, self._fit_model(experience, is_offline)
            experience.predict_missing_next_states(self.model)
            trained, loss = self._trained(task, experience, rng, self._n_updates(task, is_offline), is_offline)
            self.networks[task] = trained if math.isfinite(loss) else self._kept(task, is_offline)
            if not is_offline:
                self._practise_an_old_task(experience, rng)
            self.n_calls += 1
        report = Report(
            1, converged=math.isfinite(loss), discount=self._discount(task), loss=loss, bonus=bonus, model_error=error
        )
        before, now = (int(math.log(max(n, 1), CONFIG.report_growth)) for n in (last_fit, self.n_steps))
        if now > before and not (is_offline or self.tasks[task].explores):
            report = replace(report, imagined_return=self._imagined_return(experience), real_return=self._real_return())
        self.reporter.progress(None)
        return PlanningEvent(max(1, self.n_episodes), self.n_calls, time.perf_counter() - started, growth, report, task)

    def _kept(self, task: int, is_offline: bool) -> TaskNetworks:
        """The networks from before a planning call that was not finite. A call with no real step has none to keep."""
        cause = f"Planning the task {self.tasks[task].name!r} gave NaN or infinity"
        if is_offline:
            raise ValueError(f"{cause}, so the model is as it was. Look for huge rewards or states.")
        self.reporter.warn("fit", f"{cause}, so it keeps its last plan. Look for huge rewards or states.")
        kept = copy.deepcopy(self.networks[task])
        kept.trained_at, kept.trained_at_own = self.n_steps, self._n_own[task]
        return kept

    def _scaled(self, n_updates: float) -> int:
        return max(1, round(self.settings.effort * n_updates))

    def _n_updates(self, task: int, is_offline: bool) -> float:
        networks = self.networks[task]
        if is_offline:
            has_parameters = networks.actor.input_size > len(self.state_columns)
            return CONFIG.offline_updates * (CONFIG.family_factor if has_parameters else 1)
        least = 0 if networks.reward_unit else CONFIG.first_policy_updates
        return max(least, CONFIG.policy_updates * (self._n_own[task] - networks.trained_at_own))

    def _discount(self, task: int) -> float:
        """By default it looks further ahead where episodes can end, since a fall costs all the rest of one."""
        can_end = self.tasks[task].terminated is not None or self._buffer.columns["terminated"].any()
        usual = CONFIG.discount_with_endings if can_end else CONFIG.discount
        gamma = self.settings.gamma or usual
        if gamma == 1:
            gamma = 1 - 1 / float(np.clip(self.longest_episode, *CONFIG.undiscounted_horizons))
        return min(gamma, 1 - 1 / self.horizon(task))

    def _fit_model(self, experience: Experience, is_offline: bool) -> tuple[float, float]:
        """Returns the old model's error on the new steps, and their novelty."""
        n_new, error, bonus = self.n_steps - self.fitted_at, math.nan, math.nan
        if not n_new:
            return error, bonus
        if self.fitted_at:
            new = Steps(*(each[-min(n_new, _MOST_TESTED) :] for each in experience.steps))
            features = self.model.features_of_all(new.states, new.actions)
            error, bonus = self.model.error(new), float(self.model.log_novelty(features).mean().exp())
            if bonus <= CONFIG.most_novelty:  # far from the data, any model errs
                self._report_error(error)
        # No real step will correct an offline plan, so its model is first fitted for longer.
        n_counted = max(n_new, min(len(experience), CONFIG.offline_model_steps)) if is_offline else n_new
        n_updates = CONFIG.model_updates * n_counted + (0 if self.fitted_at else CONFIG.first_model_updates)
        n_updates = self._scaled(min(n_updates, CONFIG.most_model_updates))
        draws = experience.draw_for_members(n_updates, 0.0 if is_offline else CONFIG.recent_share)
        self.model, self._descent = copy.deepcopy((self.model, self._descent))
        self.model.fit(
            experience.steps,
            self._descent,
            draws,
            CONFIG.model_learning_rate,
            self._coordinates.space_bounds(),
            lambda share: self.reporter.progress(share / 4),
        )
        self.fitted_at = self.n_steps
        return error, bonus

    def _report_error(self, error: float) -> None:
        is_poor, self._last_error = min(error, self._last_error) > CONFIG.most_model_error, error
        if is_poor and self.n_steps >= CONFIG.model_error_from:
            self.reporter.warn(
                "model error",
                f"The model of the dynamics cannot predict this environment: on new steps it misses {error:.0%} of the "
                "variance, so its plans may be poor. If the observations leave out part of the state, add that part or "
                "stack frames. Otherwise use UCBlvdGPI, which needs no model.",
            )

    def _trained(
        self, task: int, experience: Experience, rng: np.random.Generator, n_updates: float, is_offline: bool
    ) -> tuple[TaskNetworks, float]:
        """A trained copy of a task's networks, and its critics' loss."""
        if self.goals is not None:
            objective: Objective = GoalObjective(self._buffer, self.tasks, self.goals, rng)
        else:
            objective = (WeightsObjective if self._task_size else Objective)(self._buffer, self.tasks, task, rng)
        networks, own = copy.deepcopy(self.networks[task]), np.flatnonzero(experience.payers == task)
        if not networks.actor.is_trained:
            networks.actor.origin.copy_(th.as_tensor(self._origin(task)))
        n_reward_updates = n_updates / 2 + (0 if networks.reward_unit else CONFIG.first_reward_updates)
        trainer = Trainer(networks, self.model, experience, objective, own, self._discount(task), is_offline)
        loss = trainer.run(
            self._scaled(n_reward_updates),
            self._scaled(n_updates),
            lambda share: self.reporter.progress((1 + 3 * share) / 4),
        )
        networks.trained_at, networks.trained_at_own = self.n_steps, self._n_own[task]
        return networks, loss

    def _origin(self, task: int) -> np.ndarray:
        """Of a task's inputs."""
        family, columns = self.tasks[task].family, self.networks[task].actor.columns
        middle = np.zeros(self._task_size) if family is None else (family.low + family.high) / 2
        return np.append(self._coordinates.origin[columns], middle)

    def _practise_an_old_task(self, experience: Experience, rng: np.random.Generator) -> None:
        """The one that has waited longest, once the data has doubled. No real step checks the new policy, so it is kept
        only if a supported forecast says that it is clearly better."""
        due = [
            number
            for number, task in enumerate(self.tasks)
            if number != self.tasks.present and not (task.explores or task.is_lost)
            if self.n_steps >= CONFIG.practice_growth * self.networks[number].trained_at
            if task.reward is not None or (experience.payers == number).any()
        ]
        if not due:
            return
        task = min(due, key=lambda number: self.networks[number].trained_at)
        self.tasks[task].verify(self.reporter)
        kept = copy.deepcopy(self.networks[task])
        try:
            if not self.tasks[task].is_lost:
                updates = CONFIG.practice_updates if kept.reward_unit else self._n_updates(task, True)
                trained, loss = self._trained(task, experience, rng, updates, is_offline=True)
                if math.isfinite(loss) and (not kept.reward_unit or self._is_better(task, trained, kept, experience)):
                    kept = trained
        except BadOutputError as error:
            name = self.tasks[task].name
            self.reporter.warn(f"reward of {name}", f"The task {name!r} keeps its last plan: {error}")
        kept.trained_at, self.networks[task] = self.n_steps, kept

    def _is_better(self, task: int, new: TaskNetworks, old: TaskNetworks, experience: Experience) -> bool:
        if (first_states := self.first_states.of(self.tasks.owner(task))) is None:
            return False
        before, after = (self._forecast_of(task, each, experience, None, first_states) for each in (old, new))
        margin = before.uncertainty + after.uncertainty
        return after.is_supported and after.episode_return > before.episode_return + margin

    # Forecasts.

    def _forecaster(self, task: int, networks: TaskNetworks, experience: Experience) -> Forecaster:
        return Forecaster(self.tasks[task], task, networks, self.model, experience, self.n_steps - self.fitted_at)

    def _first_inputs(
        self, task: int, networks: TaskNetworks, member: np.ndarray | None, rows: np.ndarray
    ) -> th.Tensor:
        """With no ``member``, a family's are from all over."""
        if (family := self.tasks[task].family) is None:
            parameters = self._buffer.columns["tasks"][self._buffer.played()[-1:], : self._task_size].repeat(
                len(rows), 0
            )
        else:
            parameters = family.spread(len(rows)) if member is None else np.tile(member, (len(rows), 1))
        return networks.actor.inputs(rows, parameters)

    def _episode_length(self, task: int) -> int:
        return self.longest_episode if self.horizon(task) == NO_HORIZON else self.horizon(task)

    def _forecast_of(
        self, task: int, networks: TaskNetworks, experience: Experience, member: np.ndarray | None, rows: np.ndarray
    ) -> Forecast:
        n_episodes = int(np.clip(CONFIG.forecast_steps // self._episode_length(task), *CONFIG.forecast_episodes))
        rows = rows[-n_episodes:]
        inputs = self._first_inputs(task, networks, member, np.tile(rows, (n_episodes // len(rows), 1)))
        with own_torch_state(self.seed):
            return self._forecaster(task, networks, experience).forecast(inputs, len(rows), self._episode_length(task))

    def _forecast(self, task: int, member: np.ndarray | None, first_states: np.ndarray) -> Forecast | None:
        if self._task_size:
            return None
        if not (self.networks[task].reward_unit and self.fitted_at):
            return no_forecast("it has not been planned yet")
        buffer = copy.deepcopy(self._buffer) if self.pending else self._buffer
        if self.pending:
            buffer.add(Transitions.join(self.pending))
        buffer.leave_out_wild_steps(self.reporter)
        experience = Experience(buffer, self._coordinates, np.random.default_rng(self.seed))
        if self.tasks[task].is_paid and not (experience.payers == task).any():
            return no_forecast("none of the steps that it was paid for is stored")
        with own_torch_state(self.seed):
            experience.predict_missing_next_states(self.model)
        return self._forecast_of(task, self.networks[task], experience, member, first_states)

    def _imagined_return(self, experience: Experience) -> float:
        task, networks = self.tasks.present, self.networks[self.tasks.present]
        if (rows := self.first_states.of(self.tasks.owner(task))) is None:
            return math.nan
        with own_torch_state(self.seed):
            inputs = self._first_inputs(task, networks, None, rows[-2:])
            return self._forecaster(task, networks, experience).episode_return(inputs, self._episode_length(task))

    def _real_return(self) -> float:
        """Of the present task's last few whole episodes in the first environment."""
        steps = Transitions.join(self.latest())
        steps = steps.select(steps.envs == 0)
        firsts = np.flatnonzero(steps.steps == 0)[-_N_REAL_EPISODES - 1 :]
        return float(steps.rewards[firsts[0] : firsts[-1]].sum() / (len(firsts) - 1)) if len(firsts) > 1 else math.nan

    def call_bound(self, n_episodes: int) -> float:
        return len(self.tasks) + sum(data_growth(n_own, 1) for n_own in self._n_own)

    # Tasks and data.

    def atomically(self) -> AbstractContextManager[None]:
        self._store()
        return restoring_on_error(self, self.tasks)

    def set_task(self, task: Task) -> PlanningEvent | None:
        old = None if (number := self.tasks.find(task.name)) is None else self.tasks[number]
        with self.atomically():
            number = self.tasks.present = self.tasks.put(task)
            if old is None or (old.reward is not task.reward and not old.is_lost) or old.family is not task.family:
                self.networks[number : number + 1] = [self._warm_started(number)]
            self._n_own += [0] * (old is None)
            is_plannable = task.reward is not None or (
                old is not None and old.terminated is not task.terminated and len(self._buffer.played(number))
            )
            return self._plan(is_offline=True) if is_plannable and len(self._buffer) else None

    def _warm_started(self, task: int) -> TaskNetworks:
        """The actor starts as that of the task that has been played most. Real steps have taught that one what the
        model teaches poorly, such as how to get up. The first planning call drops it if it does not suit."""
        networks = self._new_networks(task)
        played = [
            (n_own, number)
            for number, n_own in enumerate(self._n_own)
            if self.networks[number].trained_at_own and not self.tasks[number].explores
            if getattr(self.tasks[number].family, "space", None) == getattr(self.tasks[task].family, "space", None)
        ]
        if played:
            networks.actor.load_state_dict(self.networks[max(played)[1]].actor.state_dict())
        return networks

    def select(self, task: int) -> None:
        self._store()
        self.tasks.present = task

    def snapshot(self) -> TaskNetworks:
        return self.networks[self.tasks.present]

    def reassign(self, transitions: Transitions, snapshot: TaskNetworks | None) -> None:
        old = int(transitions.payers[0])
        self._store()
        self._buffer.reassign(transitions.envs, self.tasks.present)
        self._n_own[old] -= len(transitions.steps)
        self._n_own[self.tasks.present] += len(transitions.steps)
        self.networks[old] = snapshot or self.networks[old]

    def forget(self) -> None:
        self._buffer = TransitionBuffer(self.domain.codec, math.inf, self.settings.buffer_size)
        self.pending, self._n_own, self.has_experience = [], [0] * len(self.tasks), True
        self.first_states, self.n_steps, self.fitted_at = FirstStates(), 0, 0
        self._start_model()
        for networks in self.networks:
            networks.trained_at = networks.trained_at_own = 0

    def learn_from(self, data: DataSet, on_progress: Callable[[int], object]) -> None:
        self._store()
        self._buffer.expect(data.size)
        for batch in data.batches:
            self.observe(batch)
            self._store()
            on_progress(len(batch.steps))
        self._plan(is_offline=True)

    def state_dict(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in self._COUNTERS},
            "has_experience": self.has_experience,
            "named_tasks": self.tasks.state_dict(),
            "networks": {str(task): networks.saved() for task, networks in enumerate(self.networks)},
            "n_own": self._n_own,
            "origin": self._coordinates.origin,
            "experience": {
                "model": self.model.state_dict(),
                "descent": self._descent.state_dict(),
                "last_error": self._last_error,
                "first_states": self.first_states.state_dict(),
                "buffer": self._buffer.state_dict(),
                "pending": Transitions.state_dict(self.pending),
            },
        }

    def state_for_playing(self) -> dict[str, Any]:
        """The tasks and their actors."""
        state: dict[str, Any] = self.state_dict() | {"experience": None, "has_experience": False}
        for saved in state["networks"].values():
            saved["weights"] = {name: value for name, value in saved["weights"].items() if name.startswith("actor.")}
            del saved["descents"]
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self._COUNTERS:
            setattr(self, name, int(state[name]))
        self.has_experience, self._n_own = bool(state["has_experience"]), state["n_own"].tolist()
        self.tasks.load_state_dict(state["named_tasks"], self.domain)
        self._coordinates = replace(self._coordinates, origin=state["origin"].cpu().numpy())
        self.networks = [self._new_networks(task) for task in range(len(self.tasks))]
        for task, networks in enumerate(self.networks):
            weights = (saved := state["networks"][str(task)])["weights"]
            load_module(*((networks, weights) if "critics" in weights else (networks.actor, weights["actor"])))
            networks.load_numbers(saved)
        if experience := state.get("experience"):
            load_module(self.model, experience["model"])
            self._descent.load_state_dict(experience.get("descent", {}))
            self._last_error = float(experience["last_error"])
            self.first_states.load_state_dict(experience.get("first_states", {}))
            self._buffer.load_state_dict(experience["buffer"])
            self.pending = Transitions.from_state_dict(experience.get("pending"))
