"""What the benchmarks share: running seeds in parallel, and printing results."""

import argparse
import os
import platform
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import joblib
import mo_gymnasium
import numpy as np
import torch as th
from stable_baselines3.common.callbacks import StopTrainingOnMaxEpisodes
from stable_baselines3.common.utils import get_system_info

from harness.playing import play
from lifelong_envs import TaskStream
from sb3_lifelong import LifelongWarning
from sb3_lifelong.callbacks import RegretCallback, ReplanningCallback
from sb3_lifelong.cli.summary import markdown, number

PEERS = Path(__file__).parent.parent / "peers"


def argument_parser(description: str, seeds: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the length of every run")
    parser.add_argument("--jobs", type=int, default=-1, help="runs at a time (default: one per core)")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"), help="where plots go")
    return parser


def quieten() -> None:
    """Benchmarks go where assumptions fail, on purpose."""
    warnings.simplefilter("ignore", LifelongWarning)
    warnings.filterwarnings("ignore", ".*precision lowered")


def with_threads(n_threads: int) -> dict[str, str]:
    """The environment variables of a peer's process."""
    return {**os.environ, **{f"{name}_NUM_THREADS": str(n_threads) for name in ("OMP", "OPENBLAS", "MKL")}}


def on_one_thread(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    quieten()
    th.set_num_threads(1)
    return function(*arguments)


def in_parallel(function: Callable[..., Any], calls: Iterable[tuple[Any, ...]], n_jobs: int) -> list[Any]:
    return joblib.Parallel(n_jobs, batch_size=1)(joblib.delayed(on_one_thread)(function, call) for call in calls)


def _reported(run: Callable[..., dict[str, float]], name: str, seed: int, options: Any) -> dict[str, float]:
    figures = run(name, seed, options)
    print(name, f"seed {seed}:", ", ".join(f"{key} {value:.4g}" for key, value in figures.items()), flush=True)
    return figures


def medians_over_seeds(
    parser: argparse.ArgumentParser, names: Iterable[str], run: Callable[..., dict[str, float]]
) -> None:
    """A whole benchmark, where ``run(name, seed, options)`` gives figures by their names."""
    parser.add_argument("--only", nargs="+", choices=list(names), default=list(names))
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    print_setup()
    calls = [(run, name, options.first_seed + seed, options) for name in options.only for seed in range(options.seeds)]
    results, rows = in_parallel(_reported, calls, options.jobs), []
    for name in options.only:
        own = [figures for call, figures in zip(calls, results, strict=True) if call[1] == name]
        rows += [[name, key, float(np.median([figures[key] for figures in own]))] for key in own[0]]
    print_table(["Environment", "Figure", "Median"], rows)


def stream(name: str, horizon: int, tasks: Any = "uniform") -> TaskStream:
    return TaskStream(mo_gymnasium.make(name, max_episode_steps=horizon), tasks)


def train(model: Any, n_episodes: float) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The histories of regret and of planning."""
    regret, planning = RegretCallback(), ReplanningCallback()
    model.learn(10**9, [regret, planning, StopTrainingOnMaxEpisodes(max(2, round(n_episodes)))])
    return regret.history, planning.history


def unseen_tasks(n_objectives: int, n: int = 200, seed: int = 2024) -> np.ndarray:
    return np.random.default_rng(seed).dirichlet(np.ones(n_objectives), n)


def unseen_losses(model: Any, env: TaskStream) -> np.ndarray:
    tasks = unseen_tasks(env.n_objectives)
    return np.array([env.optimal_value(task) - play(model.predict, [env], None, [task])[0].total() for task in tasks])


def count(n: int, scale: float) -> int:
    return max(2, round(n * scale))


def row(name: str, first: float, second: float, unit: str) -> list[Any]:
    return [name, f"{number(first)} / {number(second)} {unit}".strip(), first / second]


def print_table(header: list[str], rows: Iterable[Iterable[Any]]) -> None:
    cells = [[cell if isinstance(cell, str) else number(cell) for cell in row] for row in rows]
    print(markdown(header, cells), end="\n\n", flush=True)


def print_setup() -> None:
    found = get_system_info(print_info=False)[0]
    software = ", ".join(f"{name} {found[name]}" for name in ("Python", "Stable-Baselines3", "PyTorch", "Gymnasium"))
    print(f"{os.cpu_count()} cores, {platform.machine()}; {software}\n", flush=True)
