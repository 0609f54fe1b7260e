"""An agent with no environment: it is told of episodes and transitions, plans when its schedule says so, and acts."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.experience.recent import Recent
from sb3_lifelong.interrupts import uninterrupted
from sb3_lifelong.planning.actor import Actor
from sb3_lifelong.planning.confidence import AdaptiveConfidence, Confidence, FixedConfidence, Sizes
from sb3_lifelong.planning.fit import Fit
from sb3_lifelong.planning.memory import Memory
from sb3_lifelong.planning.plan import Plan, Report
from sb3_lifelong.planning.planner import Occasion, Planner
from sb3_lifelong.planning.schedule import Schedule
from sb3_lifelong.planning.tables import make_actor

_MOST_PENDING = 512  # steps


@dataclass(frozen=True)
class PlanningEvent:
    """One planning call. ``seconds`` leaves out the completeness check, which ``report`` times apart."""

    episode: int
    calls: int
    seconds: float
    log_det_growth: float
    report: Report


class Learner:
    """Plays all environments and tasks with one plan."""

    _COUNTERS = ("n_calls", "n_episodes", "last_episode", "total_steps", "seed")

    def __init__(self, planner: Planner, schedule: Schedule, seed: int) -> None:
        self.planner, self.problem, self._schedule, self.seed = planner, planner.problem, schedule, seed
        codec = self.problem.domain.codec
        self.memory = Memory(self.problem)
        self._tasks, self._starts = Recent(self.problem.task_size, np.float64), Recent(codec.size, codec.dtype)
        self._actors: dict[int, Actor] = {}
        self._log_dets: list[float] = []  # at the last planning call
        self._growth = 0.0  # since then, leaving out the pending transitions
        self.n_calls = self.n_episodes = self.last_episode = 0
        self.total_steps = 1
        """``T``, for ``beta="theory"``."""

    def confidence(self) -> Confidence:
        problem, settings = self.problem, self.problem.settings
        if settings.is_auto:
            factor = settings.beta_constant * problem.temperament.noise_factor
            return AdaptiveConfidence(problem.horizon, settings.gamma, factor)
        beta = settings.beta
        if isinstance(beta, str):
            total_steps = settings.lifetime_steps or self.total_steps
            d, d_joint = problem.encoder.dimension, problem.psi.dimension
            sizes = Sizes(d, d_joint, problem.horizon, total_steps, problem.ridge, settings.delta)
            beta = settings.beta_constant * self.planner.theory_radius(sizes, self.memory.feedback)
        return FixedConfidence(problem.horizon, settings.gamma, beta, settings.reward_beta)

    def fit(self) -> Fit:
        memory = self.memory
        return Fit(self.problem, memory.experience, memory.feedback, memory.watch.bounds(), self.confidence())

    def _slot(self, env: int) -> int:
        """Which of ``_actors`` plays in an environment."""
        return 0

    def has_plan(self, env: int) -> bool:
        return self._slot(env) in self._actors

    def _is_due(self, env: int, growth: float) -> bool:
        return not self.has_plan(env) or self._schedule.is_due(growth, self.n_episodes + 1, self.last_episode)

    def _absorb(self) -> None:
        self.memory.absorb()
        log_dets = self.memory.log_dets()
        self._growth = max((new - old for new, old in zip(log_dets, self._log_dets, strict=False)), default=0.0)
        for actor in self._actors.values():
            actor.growth_bound = 0.0

    def _can_wait(self, env: int) -> bool:
        """Whether it is certain, without learning from the pending transitions, that they trigger no planning."""
        if not self.has_plan(env) or len(self.memory.pending) >= _MOST_PENDING:
            return False
        return not self._is_due(env, self._growth + self._actors[self._slot(env)].growth_bound)

    def end_episodes(self, envs: list[int]) -> None:
        if not self._can_wait(envs[0]):
            self._absorb()

    def pause(self) -> None:
        """Learning stops for now. Counts do not depend on how they are batched, so those need wait no longer."""
        if self.problem.is_one_hot and not self.memory.experience.layout.uses_psi:
            self._absorb()

    def begin_episode(self, env: int, state: np.ndarray, task: np.ndarray) -> PlanningEvent | None:
        """Plan if the schedule says so. If planning fails, the episode has not begun."""
        self._tasks.add(task)
        self._starts.add(state)
        self.planner.check_tasks(task[None])
        if not self._can_wait(env):
            self._absorb()
        episode, growth = self.n_episodes + 1, self._growth
        if not self._is_due(env, growth):
            self.n_episodes = episode
            return None
        started = time.perf_counter()
        self.memory.calibrate()
        log_dets = self.memory.log_dets()
        actor, report = self._plan(episode)
        with uninterrupted:
            self._actors[self._slot(env)], self._log_dets, self._growth = actor, log_dets, 0.0
            self.n_calls, self.n_episodes, self.last_episode = self.n_calls + 1, episode, episode
        seconds = time.perf_counter() - started - report.check_seconds
        return PlanningEvent(episode, self.n_calls, seconds, growth, report)

    def call_bound(self, n_episodes: int) -> float:
        """The most planning calls that so many episodes can trigger. The first step shows which matrices count."""
        return self._schedule.bound(self.memory.experience, n_episodes, self.problem.horizon)

    @th.inference_mode()  # it spares each of the many small operations a quarter of its time
    def _plan(self, episode: int, stand_in: tuple[np.ndarray, np.ndarray] | None = None) -> tuple[Actor, Report]:
        starts, tasks = stand_in or (self._starts.rows(), self._tasks.rows())
        previous = self._actors[0].plan if 0 in self._actors else None
        seed = (self.seed, self.n_calls)
        occasion = Occasion(self.problem.domain.tensor(tasks), starts, episode, self.last_episode, previous, seed)
        fit = self.fit()
        plan, report = self.planner.plan(fit, occasion)
        return make_actor(self.planner, plan, fit.confidence), report

    def settle_feedback(self, vector_size: int | None) -> None:
        """At the very first step. If rewards come otherwise than assumed, the plan made with no data is restated."""
        if self.memory.settle_feedback(vector_size):
            self._log_dets = self.memory.log_dets()
            self._actors = {slot: self._restated(actor) for slot, actor in self._actors.items()}

    def _restated(self, actor: Actor) -> Actor:
        return self._plan(1)[0]

    def act(self, rows: np.ndarray, tasks: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """One action per environment."""
        return self._actors[0].act(rows, tasks, steps)

    def actor(self, rows: np.ndarray, tasks: np.ndarray) -> Actor:
        """The current plan; before any learning, what the first call would give."""
        return self._actors.get(0) or self._plan(1, (rows[:1], tasks[:1]))[0]

    def q_values(self, rows: np.ndarray, tasks: np.ndarray, steps: np.ndarray, explore: bool) -> np.ndarray:
        """``[B, A]``. This leaves learning exactly as it would have been."""
        self.planner.check_tasks(tasks)
        return self.actor(rows, tasks).q_values(rows, tasks, steps, explore)

    def state_dict(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in self._COUNTERS},
            "memory": self.memory.state_dict(),
            "tasks": self._tasks.rows(),
            "starts": self._starts.rows(),
            "log_dets": self._log_dets,
            "actors": {str(slot): actor.state_dict() for slot, actor in self._actors.items()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self._COUNTERS:
            setattr(self, name, int(state[name]))
        self.memory.load_state_dict(state["memory"])
        self._tasks.reset(state["tasks"].cpu().numpy())
        self._starts.reset(state["starts"].cpu().numpy())
        self._log_dets, self._actors = state["log_dets"].tolist(), {}
        for slot, saved in state.get("actors", {}).items():
            plan = Plan.from_state_dict(saved["plan"])
            if len(plan.radii) != self.problem.horizon:
                raise ValueError(f"they were learned with horizon={len(plan.radii)}")
            self._actors[int(slot)] = actor = make_actor(self.planner, plan, self.confidence())
            actor.load_marks(saved)
