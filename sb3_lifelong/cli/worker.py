"""One run, of a stream or a sequence of tasks. Its files come back as bytes, so a worker needs no shared disk."""

import io
import json
import tempfile
import threading
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import pandas as pd
import torch as th
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import ConvertCallback, StopTrainingOnMaxEpisodes
from stable_baselines3.common.utils import configure_logger
from stable_baselines3.common.vec_env import DummyVecEnv

from sb3_lifelong.agent.errors import LifelongWarning
from sb3_lifelong.agent.goals import success
from sb3_lifelong.agent.tasks import DEFAULT_TASK
from sb3_lifelong.algorithms.base import BaseLifelongAlgorithm
from sb3_lifelong.callbacks.evaluation import TaskEvalCallback
from sb3_lifelong.callbacks.playing import MOST_STEPS, SEED
from sb3_lifelong.callbacks.regret import RegretCallback
from sb3_lifelong.callbacks.replanning import ReplanningCallback
from sb3_lifelong.cli.fronts import learned_front
from sb3_lifelong.cli.sweep import Sweep
from sb3_lifelong.version import versions

# SB3's own algorithms draw from the global generators, so two runs in one process's threads would change each other.
_ONE_AT_A_TIME = threading.Lock()
_CHECKS_PER_TURN = 5
_MOST_AT_ONCE = 20  # environments, which are evaluated in one batch


class Run(NamedTuple):
    algorithm: str
    seed: int

    def __str__(self) -> str:
        return f"{self.algorithm} seed {self.seed}"


@dataclass(frozen=True)
class Outcome:
    """A run's files by name, or else the traceback of its failure."""

    run: Run
    files: dict[str, bytes] = field(default_factory=dict)
    error: str | None = None


class _TimedRegret(RegretCallback):
    """Also notes whether each episode succeeded, and when it ended, leaving out the time taken to measure regret."""

    def __init__(self) -> None:
        super().__init__()
        self.seconds: list[float] = []
        self.successes: list[float] = []
        self._origin = 0.0

    def _on_training_start(self) -> None:
        super()._on_training_start()
        self._origin = time.perf_counter()

    def _on_step(self) -> bool:
        started = time.perf_counter()
        super()._on_step()
        succeeded = float(success(self.locals["infos"][0], np.nan))
        self.successes += [succeeded] * (len(self._history["timestep"]) - len(self.seconds))
        self.seconds += [started - self._origin] * (len(self._history["timestep"]) - len(self.seconds))
        self._origin += time.perf_counter() - started
        return True


def execute(sweep: Sweep, run: Run) -> Outcome:
    """On one thread, so that the result does not depend on the machine's cores or on how many runs share them."""
    with _ONE_AT_A_TIME:
        n_threads = th.get_num_threads()
        th.set_num_threads(1)
        try:
            with tempfile.TemporaryDirectory() as folder:
                return Outcome(
                    run, train_sequence(sweep, *run, Path(folder)) if sweep.later else _train(sweep, run, Path(folder))
                )
        except Exception:
            return Outcome(run, error=traceback.format_exc())
        finally:
            th.set_num_threads(n_threads)


@contextmanager
def _logging(model: Any) -> Iterator[None]:
    """One writer for all calls of ``learn``. It is closed if one fails too, or its thread would outlive the folder."""
    model.set_logger(configure_logger(model.verbose, model.tensorboard_log))
    try:
        yield
    finally:
        model.logger.close()
        model.tensorboard_log = None


def _train(sweep: Sweep, run: Run, folder: Path) -> dict[str, bytes]:
    regret, planning = _TimedRegret(), ReplanningCallback()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LifelongWarning)
        warnings.filterwarnings("ignore", "RegretCallback has no oracle")  # the report says so
        model: Any = sweep.make_model(run.algorithm, run.seed, str(folder))
        stop = [] if sweep.episodes is None else [StopTrainingOnMaxEpisodes(sweep.episodes)]
        with _logging(model):
            model.learn(sweep.most_timesteps(), [regret, planning, *stop])
        front = learned_front(sweep, run.algorithm, model)
    model.env.close()
    saved = io.BytesIO()
    model.save(saved)
    episodes = _episodes(regret, planning if isinstance(model, BaseLifelongAlgorithm) else None)
    if sweep.timesteps is not None:  # PPO finishes its rollout
        episodes = episodes[episodes["timestep"] <= sweep.timesteps]
    if episodes.empty:
        raise ValueError("No episode ended within the budget: raise --timesteps.")
    notes = [str(warning.message) for warning in caught if issubclass(warning.category, LifelongWarning)]
    return {
        **{path.name: path.read_bytes() for path in folder.rglob("events.out.tfevents*")},
        "model.zip": saved.getvalue(),
        "episodes.csv": episodes.to_csv(index=False).encode(),
        "run.json": json.dumps({"versions": versions(), "warnings": notes, "front": front}).encode(),
    }


def _episodes(regret: _TimedRegret, planning: ReplanningCallback | None) -> pd.DataFrame:
    history = regret.history
    table = pd.DataFrame({"episode": np.arange(len(regret.seconds)) + 1, **history})
    table["planning_calls"] = table["planning_seconds"] = np.nan
    if planning is not None:
        calls = np.searchsorted(planning.history["timestep"], history["timestep"])
        table["planning_calls"] = calls
        table["planning_seconds"] = np.append(0, planning.history["seconds"].cumsum())[calls]
    if not np.isnan(regret.successes).all():
        table["success"] = regret.successes
    return table.rename(columns={"cumulative": "cumulative_regret"}).assign(seconds=regret.seconds)


def task_names(sweep: Sweep) -> list[str]:
    """For each turn. An environment that comes again with the same arguments is the same task."""
    turns = [(turn.env, turn.env_kwargs) for turn in sweep.turns()]
    distinct = [turn for number, turn in enumerate(turns) if turns.index(turn) == number]
    return [f"task {distinct.index(turn) + 1}" if distinct.index(turn) else DEFAULT_TASK for turn in turns]


def _evaluation(turns: dict[str, Sweep], algorithm: str, sweep: Sweep) -> TaskEvalCallback:
    """Every method and every seed is evaluated on the same episodes."""
    assert sweep.eval_episodes is not None
    n_envs = min(sweep.eval_episodes, _MOST_AT_ONCE)
    envs = {name: DummyVecEnv([partial(turn.env_for, algorithm)] * n_envs) for name, turn in turns.items()}
    every = max(1, sweep.most_timesteps() // _CHECKS_PER_TURN)
    return TaskEvalCallback(envs, every, n_eval_episodes=sweep.eval_episodes)


def _curves(evaluation: TaskEvalCallback, name: str) -> list[list[float]]:
    """A task's returns, and its success rates."""
    return [evaluation.history[f"{figure}/{name}"].tolist() for figure in ("return", "success_rate")]


def _learn(model: Any, evaluation: TaskEvalCallback, is_first: bool) -> None:
    """To the turn's last evaluation. PPO would finish its rollout, so it is stopped there."""
    last_call = evaluation.n_calls + _CHECKS_PER_TURN * evaluation.eval_freq
    stop = ConvertCallback(lambda *_: evaluation.n_calls < last_call)
    # DQN's exploration follows the share of the steps that is left, so each of its turns starts from 0.
    model.learn(
        last_call - evaluation.n_calls, [evaluation, stop], reset_num_timesteps=is_first or isinstance(model, DQN)
    )


def _random_return(env: gym.Env, n_episodes: int) -> float:
    total = 0.0
    env.action_space.seed(0)
    for seed in range(n_episodes):
        env.reset(seed=SEED + seed)
        for _ in range(MOST_STEPS):
            _, reward, terminated, truncated, _ = env.step(env.action_space.sample())
            total += float(reward)
            if terminated or truncated:
                break
    return total / n_episodes


def train_sequence(sweep: Sweep, algorithm: str, seed: int, folder: Path) -> dict[str, bytes]:
    """One model plays the tasks in turn: by ``set_task`` if it has that, or else ``set_env``. For the forward transfer,
    a fresh one learns each later task. Returns the run's files."""
    names = task_names(sweep)
    turns = dict(zip(names, sweep.turns(), strict=True))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LifelongWarning)
        model: Any = sweep.make_model(algorithm, seed, str(folder))
        evaluation = _evaluation(turns, algorithm, sweep)
        with _logging(model):
            _learn(model, evaluation, is_first=True)
            for name, turn in ((name, turns[name]) for name in names[1:]):
                if hasattr(model, "set_task"):
                    model.set_task(name, env=turn.env_for(algorithm))
                else:
                    model.set_env(turn.env_for(algorithm))
                if not isinstance(model, BaseLifelongAlgorithm):
                    model.env.seed(seed)
                _learn(model, evaluation, is_first=False)
        own = [_curves(evaluation, name) for name in turns]
        fresh = [[curve[:_CHECKS_PER_TURN] for curve in own[0]]]
        for turn in list(turns.values())[1:]:
            alone = _evaluation({DEFAULT_TASK: turn}, algorithm, sweep)
            _learn(turn.make_model(algorithm, seed), alone, is_first=True)
            fresh.append(_curves(alone, DEFAULT_TASK))
    notes = [str(warning.message) for warning in caught if issubclass(warning.category, LifelongWarning)]
    (returns, successes), (fresh_returns, fresh_successes) = zip(*own, strict=True), zip(*fresh, strict=True)
    if any(len(curve) != _CHECKS_PER_TURN * len(names) for curve in returns):
        raise ValueError(" ".join(notes))
    saved = io.BytesIO()
    model.save(saved)
    random = [_random_return(turn.make_env(), max(_MOST_AT_ONCE, sweep.eval_episodes or 0)) for turn in turns.values()]
    details = {"versions": versions(), "warnings": notes, "returns": returns, "fresh": fresh_returns, "random": random}
    details |= {"successes": successes, "fresh_successes": fresh_successes}
    return {
        **{path.name: path.read_bytes() for path in folder.rglob("events.out.tfevents*")},
        "model.zip": saved.getvalue(),
        "run.json": json.dumps(details).encode(),
    }
