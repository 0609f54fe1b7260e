"""The learned value model: a buffer of transitions, and a network that is fitted to them at each planning call."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.core.buffer import TransitionBuffer
from sb3_lifelong.core.interrupts import uninterrupted
from sb3_lifelong.core.model import Actor, Plan, PlanningContext, Report, ValueModel
from sb3_lifelong.core.problem import Problem
from sb3_lifelong.core.transitions import ObservationBatch, Transitions
from sb3_lifelong.deep.config import CONFIG, Readout
from sb3_lifelong.deep.explorer import Explorer
from sb3_lifelong.deep.fitting import Trainer
from sb3_lifelong.deep.goals import GoalRecord, GoalRelabeller
from sb3_lifelong.deep.inputs import TrunkFactory
from sb3_lifelong.deep.network import SuccessorNetwork
from sb3_lifelong.deep.plan import DeepPlan
from sb3_lifelong.deep.relabelling import KnownRewardRelabeller, Relabeller, ScalarRewardRelabeller
from sb3_lifelong.deep.segments import Replay
from sb3_lifelong.features.maps import Learned
from sb3_lifelong.storage.tensors import load_module


class DeepModel(ValueModel):
    """:param seed: draws the network's first weights"""

    description = "learned features"

    def __init__(self, problem: Problem, make_trunk: TrunkFactory, seed: int) -> None:
        super().__init__(problem, headroom=1.0)
        settings, self._make_trunk, self._seed = problem.settings, make_trunk, seed
        self._features = settings.features if isinstance(settings.features, Learned) else Learned()
        self.settings = replace(settings, features=self._features, stationary=settings.stationary is not False)
        if settings.stationary is False:
            problem.settings.require_horizon()
        self.network, self._goal_record = self._new_network(Readout.current()), GoalRecord()
        self._progress: dict[str, Any] = {}  # the optimiser's
        self._n_logged, self._largest_task = 0, 0.0  # transitions that came from a data set; the sum of its weights
        self._restart()

    def _new_network(self, readout: Readout) -> SuccessorNetwork:
        with own_torch_state(self._seed), th.device("cpu"):
            return SuccessorNetwork(self.problem, self._make_trunk, readout).to(self.problem.domain.device).eval()

    def _restart(self) -> None:
        self.buffer = TransitionBuffer(self.problem.domain.codec, self.problem.settings)

    @property
    def n_samples(self) -> int:
        return self.buffer.n_transitions

    def information(self) -> list[float]:
        """A ``log det Λ`` grows as ``log n``. The unit is the growth that triggers a call."""
        return [math.log(max(self.n_samples, 1), CONFIG.growth)]

    def most_information(self, n_episodes: int) -> float:
        return math.log(max(self.n_samples, n_episodes * (self.settings.horizon or 1)), CONFIG.growth)

    def expect(self, n_transitions: int, has_true_endings: bool) -> None:
        self.buffer.expect(n_transitions)

    def update(self, transitions: Transitions) -> None:
        self._note_rewards(transitions)
        try:
            self._check_rewards(transitions)
            if self.problem.goals is not None:
                self._goal_record.add(self.problem, transitions)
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

    def plan(self, context: PlanningContext) -> tuple[Plan, Report]:
        last = context.previous if isinstance(context.previous, DeepPlan) else self._plan(0)
        if len(self.buffer) < 2:
            return last, Report(1)
        self._n_logged += context.n_logged
        if context.n_logged and self.buffer.n_rows > self.buffer.capacity:
            self.problem.reporter.warn(
                "budget",
                f"Only the latest {self.buffer.capacity:,} states fit in the budget, and the rest of the experience is "
                "forgotten. Raise memory_limit= or state_budget= to keep it all.",
            )
        rng, replay = np.random.default_rng(context.seed), Replay(self.buffer)
        with own_torch_state(int(rng.integers(2**31))):
            self.network.imitates = 2 * self._n_logged > self.n_samples
            trainer = Trainer(self.problem, self.network, self._progress, replay, self._tasks(replay, rng), rng)
            report = trainer.run(self.n_samples, self.n_samples - last.n_samples, self._features.effort, self._seed)
        weights = trainer.averaged.state_dict()
        if not (math.isfinite(report.loss) and all(tensor.isfinite().all() for tensor in weights.values())):
            self._progress = {}
            self.problem.reporter.warn(
                "fit",
                "Fitting the network gave NaN or infinity, so the last good plan is kept, and the next call tries "
                "again. Look for huge rewards or states, or for an unstable layer in policy_kwargs.",
            )
            return last, Report(1, converged=False)
        with uninterrupted:
            self.network.load_state_dict(weights)
            self._progress = trainer.progress()
        return self._plan(self.n_samples), report

    def _tasks(self, replay: Replay, rng: np.random.Generator) -> Relabeller:
        """The kind that the environment has."""
        problem = self.problem
        if problem.goals is not None:
            return GoalRelabeller(problem, replay, rng, self._goal_record)
        if self.rewards.needs_psi:
            self.network.is_linear = False
            return ScalarRewardRelabeller(problem, replay, rng, (self.reward_range.largest_paid, self._largest_task))
        if problem.task_space.reward_fn is not None and problem.task_space.region.varies and self.network.is_linear:
            self.network.is_linear = self.buffer.fits_known_reward(self.problem.task_space)
        return (Relabeller if self.network.is_linear else KnownRewardRelabeller)(problem, replay, rng)

    def _plan(self, n_samples: int) -> DeepPlan:
        is_masked = bool(n_samples and self.buffer.columns["masks"].any())
        return DeepPlan(self.problem.task_space, self.network, n_samples, is_masked, self.settings.library_size)

    def actor(self, plan: Plan) -> Actor:
        assert isinstance(plan, DeepPlan)
        return Explorer(plan, self.problem.domain.actions, self.settings, self._seed, self.n_samples)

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

    def load_plan(self, state: dict[str, Any]) -> Plan:
        n_samples, is_masked = int(state["n_samples"]), bool(state["is_masked"])
        return DeepPlan(self.problem.task_space, self.network, n_samples, is_masked, self.settings.library_size)

    def state_dict(self) -> dict[str, Any]:
        return {
            **super().state_dict(),
            "network": self.network.state_dict(),
            "flags": [self.network.is_linear, self.network.imitates],
            "readout": vars(self.network.readout),
            "optimizer": self._progress,
            "goals": self._goal_record.state_dict(),
            "n_logged": self._n_logged,
            "largest_task": self._largest_task,
            "buffer": self.buffer.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """A state of format 2 has only the experience to offer, and a file for playing has only the network."""
        super().load_state_dict(state)
        self._n_logged, self._largest_task = int(state["n_logged"]), float(state["largest_task"])
        self._progress = state.get("optimizer", {})
        self._goal_record.load_state_dict(state.get("goals", {}))
        if "buffer" in state:
            self.buffer.load_state_dict(state["buffer"])
        if "flags" in state:
            if (
                readout := Readout(**{name: value.item() for name, value in state["readout"].items()})
            ) != self.network.readout:
                self.network = self._new_network(readout)
            self.network.is_linear, self.network.imitates = state["flags"].tolist()
            load_module(self.network, state["network"])


@contextmanager
def own_torch_state(seed: int) -> Iterator[None]:
    """Whatever the program has set, and leaving that as it was: the generator, the type and the mode of gradients."""
    dtype = th.get_default_dtype()
    with th.random.fork_rng(devices=[]), th.inference_mode(False), th.enable_grad(), th.autocast("cpu", enabled=False):
        th.default_generator.manual_seed(seed)
        th.set_default_dtype(th.float32)
        try:
            yield
        finally:
            th.set_default_dtype(dtype)
