"""One run of the suite, with the environments and models of ``sb3-lifelong compare``."""

import time
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from harness.cases import Case
from harness.measuring import unseen_tasks
from harness.playing import play
from sb3_lifelong.agent.goals import success
from sb3_lifelong.cli.sweep import BASELINE_ARGUMENTS, Sweep
from sb3_lifelong.cli.worker import Run
from sb3_lifelong.features import Learned

RANDOM = "random"


def sweep_of(case: Case, algorithm: str, steps: int) -> Sweep:
    arguments = BASELINE_ARGUMENTS.get(algorithm, {}) | ({"gamma": case.gamma} if case.gamma < 1 else {})
    return Sweep(case.env, timesteps=steps, horizon=case.horizon, tasks=case.tasks, arguments={algorithm: arguments})


def trial_tasks(env: gym.Env, n: int) -> np.ndarray:
    return unseen_tasks(env.get_wrapper_attr("n_objectives"), n, seed=5)


def greedy_figure(model: Any, envs: list[gym.Env], case: Case) -> float:
    """The mean return of one episode in each environment, played in one batch; with goals, the share that end in
    success. With no model, actions are random."""
    tasks = None
    if envs[0].has_wrapper_attr("set_tasks"):
        tasks = trial_tasks(envs[0], len(envs))
        tasks = np.eye(tasks.shape[1])[np.arange(len(envs)) % tasks.shape[1]] if case.tasks == "vertices" else tasks
    episodes = play(model and model.predict, envs, 1000, tasks)
    return float(
        np.mean([success(each.infos[-1]) if case.kind == "goal" else each.total(gamma=case.gamma) for each in episodes])
    )


class Record(BaseCallback):
    """Keeps each episode's figure, and at ``checkpoints`` the CPU seconds so far and the greedy policy's figure."""

    def __init__(self, case: Case, envs: list[gym.Env], checkpoints: list[int]) -> None:
        super().__init__()
        self._case, self._envs, self._checkpoints = case, envs, checkpoints
        self.curve: list[list[float]] = []
        self.episodes: list[list[float]] = []
        self._origin, self._total, self._weight = time.process_time(), 0.0, 1.0

    def _on_step(self) -> bool:
        self._total += self._weight * float(self.locals["rewards"][0])
        self._weight *= self._case.gamma
        if self.locals["dones"][0]:
            figure = success(self.locals["infos"][0]) if self._case.kind == "goal" else self._total
            self.episodes.append([self.num_timesteps, figure])
            self._total, self._weight = 0.0, 1.0
        if self.num_timesteps in self._checkpoints:
            paused = time.process_time()
            self.curve.append(
                [self.num_timesteps, paused - self._origin, greedy_figure(self.model, self._envs, self._case)]
            )
            self._origin += time.process_time() - paused
        return self.num_timesteps < self._checkpoints[-1]


def train(case: Case, run: Run, steps: int, checks: int = 1, effort: float = 1.0) -> dict[str, Any]:
    sweep = sweep_of(case, run.algorithm, steps)
    if effort != 1:
        sweep = replace(
            sweep, arguments={run.algorithm: sweep.arguments[run.algorithm] | {"features": Learned(effort)}}
        )
    if run.algorithm == RANDOM:
        figure = greedy_figure(None, [sweep.make_env() for _ in range(case.episodes)], case)
        return {"curve": [[0, 0.0, figure]], "episodes": [[0, figure]]}
    model = sweep.make_model(run.algorithm, run.seed)
    is_ours = run.algorithm not in BASELINE_ARGUMENTS
    envs = [sweep.make_env() if is_ours else sweep.env_for(run.algorithm) for _ in range(case.episodes)]
    record = Record(case, envs, sorted({max(1, round(share * steps)) for share in np.arange(1, checks + 1) / checks}))
    model.learn(steps, record)
    return {"curve": record.curve, "episodes": record.episodes, "calls": getattr(model, "n_planning_calls", None)}
