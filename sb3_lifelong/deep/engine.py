"""The engine of a value network, which is fitted to the buffer at each planning call."""

import contextlib
import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.agent.actions import MOST_ACTIONS, Enumerated
from sb3_lifelong.agent.buffer import TransitionBuffer
from sb3_lifelong.agent.errors import BadOutputError
from sb3_lifelong.agent.interrupts import uninterrupted
from sb3_lifelong.agent.plan import Actor, Plan
from sb3_lifelong.agent.results import Report
from sb3_lifelong.agent.schedule import data_growth, steps_until_refit
from sb3_lifelong.agent.tasks import Task
from sb3_lifelong.agent.terminations import Terminations
from sb3_lifelong.agent.transitions import ObservationBatch, Transitions
from sb3_lifelong.deep.config import CONFIG, Readout
from sb3_lifelong.deep.explorer import Explorer
from sb3_lifelong.deep.features import FrozenFeatures, NetworkFeatures, TrainedFeatures
from sb3_lifelong.deep.fitting import Trainer
from sb3_lifelong.deep.hindsight import GoalRelabeller
from sb3_lifelong.deep.inputs import TrunkFactory
from sb3_lifelong.deep.network import SuccessorNetwork
from sb3_lifelong.deep.plan import DeepPlan
from sb3_lifelong.deep.relabelling import (
    KnownRewardRelabeller,
    NamedTaskRelabeller,
    Relabeller,
    RewardRegression,
    ScalarRewardRelabeller,
)
from sb3_lifelong.deep.segments import Replay
from sb3_lifelong.deep.task_network import TaskNetwork
from sb3_lifelong.features.maps import Learned
from sb3_lifelong.nn.optimizer import OptimizerState
from sb3_lifelong.nn.torch_state import own_torch_state
from sb3_lifelong.values.engine import ValueEngine
from sb3_lifelong.values.problem import ValueProblem
from sb3_lifelong.values.stream import PlanningContext


class DeepEngine(ValueEngine):
    """:param least_spacing: the fewest steps between its fits, if more than usual. Each then makes more sweeps."""

    name, description, learns_features = "network", "learned features", True

    def __init__(self, problem: ValueProblem, make_trunk: TrunkFactory, least_spacing: int = 0) -> None:
        super().__init__(problem, headroom=1.0)
        settings, self._make_trunk, self._seed = problem.settings, make_trunk, problem.progress.seed
        self._features = settings.features if isinstance(settings.features, Learned) else Learned()
        self.settings = replace(settings, features=self._features, stationary=settings.stationary is not False)
        if (n_actions := problem.domain.n_actions) > MOST_ACTIONS:
            n_outputs = n_actions * (len(problem.task_space.basic_tasks) + 2)
            settings.require_memory(8 * n_outputs * CONFIG.batch_size, f"A network for {n_actions:,} actions")
        if settings.stationary is False:
            problem.settings.require_horizon()
        self._networks = [TaskNetwork(self.new_network(Readout.current(), task.time_limit)) for task in self.tasks]
        self._least_spacing = least_spacing
        self._largest_task = 0.0  # the sum of its weights
        self._refreshed_at = 0  # the transitions when a task that was not being played was last fitted
        self._restart()

    def new_network(self, readout: Readout, time_limit: int | None) -> SuccessorNetwork:
        problem = self.problem.with_horizon(time_limit)
        with own_torch_state(self._seed), th.device("cpu"):
            return SuccessorNetwork(problem, self._make_trunk, readout).to(self.problem.domain.device).eval()

    def _restart(self) -> None:
        self.buffer = TransitionBuffer(
            self.problem.domain.codec, self.settings.memory_limit, self.settings.state_budget
        )

    @property
    def network(self) -> SuccessorNetwork:
        return self._networks[self.task].network

    def task_network(self, task: int) -> TaskNetwork:
        return self._networks[task]

    def frozen_features(self, task: int) -> FrozenFeatures:
        """A named task's network as it is now, as a feature map."""
        own = self._networks[task]
        with own_torch_state(self._seed):
            module = NetworkFeatures(own.network, self.problem.task_space)
            if len(played := self.buffer.played()):
                module.standardise(self.buffer.states(played[:: 1 + len(played) // self._sample_size]))
        return FrozenFeatures(module, self.problem.domain.codec)

    @property
    def features(self) -> Any:
        can_freeze = (
            isinstance(self.problem.domain.actions, Enumerated)
            and self._networks[self.task].can_act
            and len(self.buffer)
        )
        if not can_freeze:
            return self._features
        return TrainedFeatures(self._features.effort, self.frozen_features(self.task))

    def most_information(self, n_episodes: int) -> float:
        return len(self._networks) * data_growth(max(self.n_samples, n_episodes * (self.settings.horizon or 1)), 1)

    def put_task(self, task: int, old: Task | None) -> None:
        """A new task starts from the present one's features. Its first actions are random all the same, since the
        present policy would show its reward only on the way to another goal."""
        if (new := self.tasks[task]).family is not None:
            raise ValueError(
                "A value network plays one reward, and cannot serve a family of tasks. Use LifelongDyna for Box "
                "actions, or UCBlvd with its default features for listed ones; or give each value a task of its own."
            )
        for transitions in self.buffer.replay() if new.reward is not None else ():
            new.rewards_of(transitions)  # a fit sees only a sample, and a known reward must be sound on them all
        source = self._networks[self.task if old is None else task]
        own = replace(source, network=copy.deepcopy(source.network))
        if old is None:
            own = TaskNetwork(own.network)
        elif not old.learns_reward:
            own.fitted_on = own.fitted_on_own = 0
            self._reward_ranges.pop(task, None)
        if new.time_limit != (old or self.tasks[None]).time_limit:
            fresh = self.new_network(Readout.current(), new.time_limit)
            if bool(fresh.horizon) != bool(own.network.horizon):  # only one of them is told the step
                own = TaskNetwork(fresh, n_logged=own.n_logged)
            own.network.horizon, own.fitted_on, own.fitted_on_own = fresh.horizon, 0, 0
        self._networks[task : task + 1] = [own]

    def leave_task(self) -> None:
        self._networks[self.task] = replace(self._networks[self.task], optimizer={})

    def forget(self) -> None:
        super().forget()
        self._refreshed_at = 0
        self._networks = [
            TaskNetwork(each.network, fitted_on=int(each.can_act), can_act=each.can_act) for each in self._networks
        ]

    @property
    def _sample_size(self) -> int:
        most = CONFIG.most_numbers // self.problem.domain.codec.size
        return max(CONFIG.batch_size, min(CONFIG.sample_size, most))

    def reassign(self, transitions: Transitions, plan: Plan | None) -> None:
        super().reassign(transitions, plan)
        if isinstance(plan, DeepPlan):
            old = self._networks[int(transitions.payers[0])]
            old.network, old.fitted_on_own, old.can_act = plan.network, plan.n_samples, plan.can_act

    def stale_task(self, planned_at: dict[int, int]) -> int | None:
        """Fitting a task that is not being played can only be checked against the data, and may make it worse. So it is
        done seldom, and only with a reason: see :meth:`_may_gain`."""
        if self.n_samples < CONFIG.refresh_growth * self._refreshed_at:
            return None
        stale = (
            task for task in sorted(planned_at, key=planned_at.__getitem__) if self._may_gain(task, planned_at[task])
        )
        if (task := next(stale, None)) is not None:
            self._refreshed_at = self.n_samples
        return task

    def _may_gain(self, task: int, planned_at: int) -> bool:
        """Whether a task was never played, or the episodes of the present one would pay it more than its own did."""
        own, present = self.latest(task), self.latest(self.task)
        known = self.tasks[task].reward and self.tasks[task].rewards
        if self.n_samples < CONFIG.refresh_growth * planned_at or not present:
            return False
        if not (own and self._networks[task].fitted_on_own):
            return known is not None or bool(own)
        if self.buffer.has_forgotten:  # its plan knows more than the steps that are left
            return False
        reward = known or RewardRegression(self._networks[task].network, own[0])
        if isinstance(reward, RewardRegression) and reward.trust < CONFIG.least_trust:
            return False
        with contextlib.suppress(BadOutputError):  # the fit reports it
            totals = [reward(steps.states, steps.actions, steps.next_states).sum() for steps in own + present]
            old, new = np.divide(totals, [int((steps.steps == 0).sum()) or 1 for steps in own + present])
            return bool(new > old)
        return True

    def take(self, transitions: Transitions) -> None:
        self._note_rewards(transitions)
        try:
            self._check_rewards(transitions)
        finally:
            self.buffer.add(transitions._replace(vector_rewards=self._cumulants(transitions)))
        if self.rewards.needs_psi:
            weights = self.problem.task_space.task_weights(self.problem.domain.tensor(transitions.tasks))
            self._largest_task = max(self._largest_task, float(weights.abs().sum(1).max()))

    def _cumulants(self, steps: Transitions) -> np.ndarray:
        """The rewards for the basic tasks, ``[B, m]``; or ``[B, 0]`` where they have to be learned."""
        problem, basic_tasks = self.problem, self.problem.task_space.basic_tasks
        if self.rewards.is_vector:
            weights = problem.task_space.task_map.rho(basic_tasks) if self.rewards.weighted_by_rho else basic_tasks
            return steps.vector_rewards @ weights.cpu().numpy().T
        if problem.task_space.reward_fn is None:
            return np.empty((len(steps.steps), 0))
        tasks = basic_tasks.cpu().numpy()[None].repeat(len(steps.steps), 0)
        return problem.task_space.rewards_at(steps.states, tasks, steps.steps, steps.actions)

    def solve(self, context: PlanningContext) -> tuple[Plan, Report]:
        own, task = self._networks[context.task], self.tasks[context.task]
        if len(self.buffer) < 2 or (task.learns_reward and not len(self.buffer.played(context.task))):
            return self._plan(own), Report(1)
        own.n_logged += context.n_logged
        self.buffer.leave_out_outliers(self.problem.reporter)
        if context.n_logged and self.buffer.has_forgotten:
            self.problem.reporter.warn(
                "budget",
                f"Only the latest {self.buffer.capacity:,} states fit in the budget, and the rest of the experience is "
                "forgotten. Raise memory_limit= or state_budget= to keep it all.",
            )
        # A known reward that was never played has only a data set, and each fit to it starts afresh.
        is_offline = task.reward is not None and not self.buffer.n_own[context.task]
        rng = np.random.default_rng((self._seed, 0) if is_offline else context.seed)
        with own_torch_state(int(rng.integers(2**31))):
            optimizer = {} if is_offline else copy.deepcopy(own.optimizer)
            fitted, report = self._fit(context.task, optimizer, is_offline, rng)
        if not (math.isfinite(report.loss) and all(tensor.isfinite().all() for tensor in fitted.state_dict().values())):
            if is_offline:
                raise BadOutputError("Planning gave NaN or infinity, so no plan was replaced. Look for huge rewards.")
            own.optimizer = {}
            self.problem.reporter.warn(
                "fit",
                "Fitting the network gave NaN or infinity, so the last good plan is kept, and the next call tries "
                "again. Look for huge rewards or states, or for an unstable layer in policy_kwargs.",
            )
            return self._plan(own), Report(1, converged=False)
        with uninterrupted:
            if is_offline:
                own.network = fitted
            own.take_over(fitted, self.n_samples, self.buffer.n_own[context.task])
            own.optimizer = optimizer if context.task == self.task else {}
        return self._plan(own), report

    def _fit(
        self, number: int, optimizer: OptimizerState, is_offline: bool, rng: np.random.Generator
    ) -> tuple[SuccessorNetwork, Report]:
        """A fitted copy of a task's network."""
        own, task, n_own = self._networks[number], self.tasks[number], self.buffer.n_own[number]
        network = self.new_network(Readout.current(), task.time_limit) if is_offline else copy.deepcopy(own.network)
        replay, relabeller = self._data(number, network, rng)
        is_barely_played = task.reward is not None and n_own < min(self.n_samples / 2, CONFIG.imitates_until)
        network.imitates = 2 * own.n_logged > n_own or is_barely_played
        n_samples, n_new = n_own, n_own - own.fitted_on_own
        if is_offline or not own.fitted_on:
            n_samples = n_new = self.n_samples
            if number:
                network.clear_values()
            network.reward_offset = self._reward_offset(task)
        elif network.reward_offset and self._can_end(task):
            network.reward_offset = 0.0
        trainer = Trainer(self.problem.with_horizon(task.time_limit), network, optimizer, replay, relabeller, rng)
        pace = max(1.0, self._least_spacing / steps_until_refit(n_samples, CONFIG.least_spacing))
        pace = max(pace, CONFIG.least_offline_sweeps / CONFIG.sweeps * is_offline)
        report = trainer.run(max(n_samples, 1), n_new, self._features.effort, pace, self._seed)
        return trainer.averaged, report

    def _can_end(self, task: Task) -> bool:
        return task.terminated is not None or self.buffer.has_terminations

    def _reward_offset(self, task: Task) -> float:
        """Where no episode ends, a constant in a known reward changes no policy. It would only slow the fit down."""
        if task.reward is None or self._can_end(task):
            return 0.0
        return float(task.rewards_of(self.buffer.sample()[0]).mean())

    def _data(self, task: int, network: SuccessorNetwork, rng: np.random.Generator) -> tuple[Replay, Relabeller]:
        """A task learns from the transitions of others as far as its reward is known or can be predicted for them."""
        terminations = Terminations(self.buffer, self.tasks, task)
        if not self.tasks[task].learns_reward:
            replay = Replay(self.buffer, None if self.tasks[task].explores else task, CONFIG.borrowed_share)
            return replay, NamedTaskRelabeller(self.problem, replay, rng, self.tasks[task].rewards, terminations, False)
        if len(own := self.buffer.played(task)) == len(self.buffer.played()):
            replay = Replay(self.buffer, task)
            if terminations.is_as_stored:
                return replay, self._relabeller(replay, network, rng)
        reward = RewardRegression(network, self.buffer.transitions(own[:: 1 + len(own) // self._sample_size]))
        replay = Replay(self.buffer, task, CONFIG.borrowed_share * reward.trust)
        return replay, NamedTaskRelabeller(self.problem, replay, rng, reward, terminations, keeps_own=True)

    def _relabeller(self, replay: Replay, network: SuccessorNetwork, rng: np.random.Generator) -> Relabeller:
        """For the kind of task that the observations hold."""
        problem = self.problem
        if self.relabelling is not None:
            return GoalRelabeller(problem, replay, rng, self.relabelling)
        if self.rewards.needs_psi:
            network.is_linear = False
            return ScalarRewardRelabeller(problem, replay, rng, (self.reward_range(0).largest_paid, self._largest_task))
        if problem.task_space.reward_fn is not None and problem.task_space.region.varies and network.is_linear:
            network.is_linear = problem.task_space.fits_known_reward(self.buffer)
        return (Relabeller if network.is_linear else KnownRewardRelabeller)(problem, replay, rng)

    def _plan(self, own: TaskNetwork, is_masked: bool | None = None) -> DeepPlan:
        if is_masked is None:
            is_masked = bool(own.can_act and len(self.buffer) and self.buffer.columns["masks"].any())
        task_space, library_size = self.problem.task_space, self.settings.library_size
        return DeepPlan(task_space, own.network, own.fitted_on_own, is_masked, own.can_act, library_size)

    def actor(self, plan: Plan, task: int) -> Actor:
        assert isinstance(plan, DeepPlan)
        return Explorer(
            plan, self.problem.domain.actions, self.settings, self._seed, self.n_samples, self.tasks[task].explores
        )

    def first_step_loss(self, plan: Plan, starts: np.ndarray) -> float:
        """By the performance difference lemma, summed along the latest episodes."""
        if not (isinstance(plan, DeepPlan) and self.network.horizon and self.n_samples):
            return 0.0
        positions = self.buffer.latest(1000)
        positions = positions[self.buffer.columns["is_played"][positions]]
        tasks, steps = (self.buffer.columns[name][positions] for name in ("tasks", "steps"))
        batch = ObservationBatch(self.buffer.states(positions), tasks, steps)
        best, first = (
            plan.value(batch, plan.act(each, np.zeros(len(steps)))) for each in (batch, batch._replace(steps=0 * steps))
        )
        lost = (best - first).sum() / max(1, (steps == 0).sum())
        return float(lost / (abs(best).max() or 1.0)) / 2  # half is allowed for the network's own noise

    def load_plan(self, state: dict[str, Any], task: int) -> Plan:
        return self._plan(self._networks[task], bool(state["is_masked"]))

    def state_dict(self) -> dict[str, Any]:
        """The network that acts is at the top."""
        networks = {str(task): each.state_dict() for task, each in enumerate(self._networks)}
        return {
            **super().state_dict(),
            **networks.pop(str(self.task)),
            "other_networks": networks,
            "largest_task": self._largest_task,
            "refreshed_at": self._refreshed_at,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        saved = [state if task == self.task else state["other_networks"][str(task)] for task in range(len(self.tasks))]
        self._networks = [
            TaskNetwork.from_state_dict(each, partial(self.new_network, time_limit=task.time_limit))
            for each, task in zip(saved, self.tasks, strict=True)
        ]
        self._largest_task, self._refreshed_at = float(state["largest_task"]), int(state["refreshed_at"])
