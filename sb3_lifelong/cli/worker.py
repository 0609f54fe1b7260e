"""One run, wherever it is sent. Its files come back as bytes, so a worker needs no shared disk."""

import io
import json
import tempfile
import threading
import time
import traceback
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch as th
from stable_baselines3.common.callbacks import StopTrainingOnMaxEpisodes

from sb3_lifelong.algorithms.base import LifelongAlgorithm
from sb3_lifelong.callbacks.regret import RegretCallback
from sb3_lifelong.callbacks.replanning import ReplanningCallback
from sb3_lifelong.cli.fronts import learned_front
from sb3_lifelong.cli.sequence import train_sequence
from sb3_lifelong.cli.sweep import Sweep
from sb3_lifelong.cli.versions import versions
from sb3_lifelong.core.errors import LifelongWarning
from sb3_lifelong.core.goals import success

# SB3's own algorithms draw from the global generators, so two runs in one process's threads would change each other.
_ONE_AT_A_TIME = threading.Lock()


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


def _train(sweep: Sweep, run: Run, folder: Path) -> dict[str, bytes]:
    regret, planning = _TimedRegret(), ReplanningCallback()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LifelongWarning)
        warnings.filterwarnings("ignore", "RegretCallback has no oracle")  # the report says so
        model: Any = sweep.make_model(run.algorithm, run.seed, str(folder))
        stop = [] if sweep.episodes is None else [StopTrainingOnMaxEpisodes(sweep.episodes)]
        model.learn(sweep.most_timesteps(), [regret, planning, *stop])
        model.logger.close()
        front = learned_front(sweep, run.algorithm, model)
    model.env.close()
    model.tensorboard_log, saved = None, io.BytesIO()
    model.save(saved)
    episodes = _episodes(regret, planning if isinstance(model, LifelongAlgorithm) else None)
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
        table["planning_calls"], table["planning_seconds"] = calls, planning.history["seconds"].cumsum()[calls - 1]
    if not np.isnan(regret.successes).all():
        table["success"] = regret.successes
    return table.rename(columns={"cumulative": "cumulative_regret"}).assign(seconds=regret.seconds)
