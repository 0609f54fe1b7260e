"""One run of a sequence of tasks."""

import io
import json
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import ConvertCallback

from sb3_lifelong.algorithms.base import LifelongAlgorithm
from sb3_lifelong.callbacks.evaluation import TaskEvalCallback
from sb3_lifelong.callbacks.playing import MOST_STEPS
from sb3_lifelong.cli.sweep import Sweep
from sb3_lifelong.cli.versions import versions
from sb3_lifelong.core.errors import LifelongWarning
from sb3_lifelong.core.tasks import DEFAULT_TASK

_CHECKS_PER_TURN, _N_EPISODES = 5, 5


def task_names(sweep: Sweep) -> list[str]:
    return [DEFAULT_TASK, *(f"task {number + 2}" for number in range(len(sweep.later)))]


def _evaluation(turns: dict[str, Sweep], algorithm: str, steps: int) -> TaskEvalCallback:
    envs = {name: turn.env_for(algorithm) for name, turn in turns.items()}
    return TaskEvalCallback(envs, max(1, steps // _CHECKS_PER_TURN), n_eval_episodes=_N_EPISODES)


def _learn(model: Any, evaluation: TaskEvalCallback, is_first: bool) -> None:
    """To the turn's last evaluation. PPO would finish its rollout, so it is stopped there."""
    last_call = evaluation.n_calls + _CHECKS_PER_TURN * evaluation.eval_freq
    stop = ConvertCallback(lambda *_: evaluation.n_calls < last_call)
    # DQN's exploration follows the share of the steps that is left, so each of its turns starts from 0.
    model.learn(
        last_call - evaluation.n_calls, [evaluation, stop], reset_num_timesteps=is_first or isinstance(model, DQN)
    )


def _random_return(env: gym.Env) -> float:
    total = 0.0
    env.action_space.seed(0)
    for seed in range(4 * _N_EPISODES):
        env.reset(seed=seed)
        for _ in range(MOST_STEPS):
            _, reward, terminated, truncated, _ = env.step(env.action_space.sample())
            total += float(reward)
            if terminated or truncated:
                break
    return total / (4 * _N_EPISODES)


def train_sequence(sweep: Sweep, algorithm: str, seed: int, folder: Path) -> dict[str, bytes]:
    """One model plays the tasks in turn: ours by ``set_task``, and a baseline by ``set_env``. For the forward transfer,
    a fresh one learns each later task. Returns the run's files."""
    turns, steps = dict(zip(task_names(sweep), sweep.turns(), strict=True)), sweep.most_timesteps()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LifelongWarning)
        model: Any = sweep.make_model(algorithm, seed, str(folder))
        evaluation = _evaluation(turns, algorithm, steps)
        _learn(model, evaluation, is_first=True)
        for name, turn in list(turns.items())[1:]:
            if isinstance(model, LifelongAlgorithm):
                model.set_task(name, env=turn.env_for(algorithm))
            else:
                model.set_env(turn.env_for(algorithm))
                model.env.seed(seed)
            _learn(model, evaluation, is_first=False)
        model.logger.close()
        returns = [evaluation.history[f"return/{name}"].tolist() for name in turns]
        fresh = [returns[0][:_CHECKS_PER_TURN]]
        for turn in list(turns.values())[1:]:
            alone = _evaluation({DEFAULT_TASK: turn}, algorithm, steps)
            _learn(turn.make_model(algorithm, seed), alone, is_first=True)
            fresh.append(alone.history[f"return/{DEFAULT_TASK}"].tolist())
    notes = [str(warning.message) for warning in caught if issubclass(warning.category, LifelongWarning)]
    if any(len(curve) != _CHECKS_PER_TURN * len(turns) for curve in returns):
        raise ValueError(" ".join(notes))
    model.tensorboard_log, saved = None, io.BytesIO()
    model.save(saved)
    random = [_random_return(turn.make_env()) for turn in turns.values()]
    details = {"versions": versions(), "warnings": notes, "returns": returns, "fresh": fresh, "random": random}
    return {
        **{path.name: path.read_bytes() for path in folder.rglob("events.out.tfevents*")},
        "model.zip": saved.getvalue(),
        "run.json": json.dumps(details).encode(),
    }
