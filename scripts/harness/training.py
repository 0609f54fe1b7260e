"""Training and judging a case, with the environments and models of ``sb3-lifelong compare``."""

import time
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback

from harness.cases import Case
from harness.measuring import unseen_tasks
from harness.playing import play
from sb3_lifelong.adapters.observations import is_goal_space
from sb3_lifelong.agent.goals import success
from sb3_lifelong.cli.sweep import BASELINE_ARGUMENTS, Sweep


def sweep_of(case: Case, algorithm: str, steps: int) -> Sweep:
    arguments = BASELINE_ARGUMENTS.get(algorithm, {}) | ({"gamma": case.gamma} if case.gamma < 1 else {})
    return Sweep(case.env, timesteps=steps, horizon=case.horizon, arguments={algorithm: arguments})


def baseline_of(case: Case) -> str:
    actions = Sweep(case.env, timesteps=1, horizon=case.horizon).make_env().action_space
    return "SAC" if isinstance(actions, spaces.Box) else "DQN"


def greedy_figure(model: Any, envs: list[gym.Env], case: Case) -> float:
    """The mean return of one episode in each environment, played in one batch; with goals, the share that end in
    success. With no model, actions are random."""
    tasks = None
    if envs[0].has_wrapper_attr("set_tasks"):
        tasks = unseen_tasks(envs[0].get_wrapper_attr("n_objectives"), len(envs), seed=5)
    episodes = play(model and model.predict, envs, 1000, tasks)
    if is_goal_space(envs[0].observation_space):
        return float(np.mean([success(each.infos[-1]) for each in episodes]))
    return float(np.mean([each.total(gamma=case.gamma) for each in episodes]))


class Record(BaseCallback):
    """Keeps the greedy policy's figure at each of ``checkpoints``, and stops at the last. ``seconds`` are the CPU
    seconds of learning alone."""

    def __init__(self, case: Case, envs: list[gym.Env], checkpoints: list[int]) -> None:
        super().__init__()
        self._case, self._envs, self._checkpoints = case, envs, checkpoints
        self.figures: list[float] = []
        self.seconds = 0.0

    def _on_training_start(self) -> None:
        self._resumed = time.process_time()

    def _on_step(self) -> bool:
        if self.num_timesteps in self._checkpoints:
            self.seconds += time.process_time() - self._resumed
            self.figures.append(greedy_figure(self.model, self._envs, self._case))
            self._resumed = time.process_time()
        return self.num_timesteps < self._checkpoints[-1]
