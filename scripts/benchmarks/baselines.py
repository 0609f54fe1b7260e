"""UCBlvdGPI beside MORL-Baselines' tabular GPI-LS and GPI-PD: utility loss on 200 unseen tasks, against steps and time.

The peers need an environment of their own:

    python -m venv .venv-morl && .venv-morl/bin/pip install morl-baselines==1.3.0
    python scripts/benchmark.py baselines --peer-python .venv-morl/bin/python

Unless --setting gives it, each peer's setting is searched, and judged on the very tasks that it is scored on.
"""

import json
import subprocess
import threading
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from harness.measuring import (
    PEERS,
    argument_parser,
    in_parallel,
    print_setup,
    print_table,
    stream,
    unseen_losses,
    unseen_tasks,
    with_threads,
)
from sb3_lifelong import UCBlvdGPI
from sb3_lifelong.cli.plots import COLOURS, draw_median, new_figure

GOAL, PEER_STEPS, OUR_STEPS = 0.01, 400_000, 24_000
ENV, HORIZON = "deep-sea-treasure-v0", 25
STYLES = {"UCBlvdGPI": COLOURS["UCBlvdGPI"], "GPI-LS": "#D55E00", "GPI-PD": "#009E73", "GPI, random tasks": "#CC79A7"}
BASELINES = list(STYLES)[1:]
# The first is that of MORL-Baselines' own deep-sea-treasure example. A rate of 1 is exact in a deterministic world.
EXPLORATION = [
    {"learning_rate": 0.3, "initial_epsilon": 1.0, "final_epsilon": 0.01, "epsilon_decay_steps": 200_000},
    {"learning_rate": 1.0, "initial_epsilon": 1.0, "final_epsilon": 0.1, "epsilon_decay_steps": 50_000},
    {"learning_rate": 1.0, "initial_epsilon": 0.5, "final_epsilon": 0.5},
    {"learning_rate": 1.0, "initial_epsilon": 1.0, "final_epsilon": 1.0},
]
GAMMA = 0.9999  # loss is undiscounted, and the example's 0.99 would leave 0.066 of it on deep-sea-treasure
SETTINGS = [{**each, "per_iteration": n} for each in EXPLORATION for n in (1000, 10_000)]
SETTINGS += [{**each, "per_iteration": n} for n in (250, 60) for each in EXPLORATION[2:]]
SEARCH_SEED = 100


@dataclass(frozen=True)
class Job:
    method: str
    seed: int
    steps: int
    seconds: float = np.inf
    setting: dict[str, Any] | None = None


def run_ours(job: Job) -> np.ndarray:
    model = UCBlvdGPI("LinearPolicy", stream(ENV, HORIZON), seed=job.seed)
    env, rows, seconds = stream(ENV, HORIZON), [], 0.0
    while model.num_timesteps < job.steps and not (rows and rows[-1][2] <= GOAL):
        started = time.perf_counter()
        model.learn(max(100, model.num_timesteps // 7), reset_num_timesteps=False)
        seconds += time.perf_counter() - started
        losses = unseen_losses(model, env)
        rows.append([model.num_timesteps, seconds, losses.mean(), losses.max()])
    return np.array(rows)


def run_peer(job: Job, python: str) -> np.ndarray:
    env, rows = stream(ENV, HORIZON), []
    tasks = unseen_tasks(env.n_objectives)
    optima = np.array([env.optimal_value(task) for task in tasks])
    command = [python, "-W", "ignore", str(PEERS / "morl.py")]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=with_threads(1)
    ) as peer:
        order = {**vars(job), "env": ENV, "horizon": HORIZON, "tasks": tasks.tolist()}
        print(json.dumps(order), file=peer.stdin, flush=True)
        time_limit = threading.Timer(job.seconds, peer.kill)
        time_limit.start()
        for checkpoint in map(json.loads, peer.stdout):
            losses = optima - checkpoint["returns"]
            rows.append([checkpoint["steps"], checkpoint["seconds"], losses.mean(), losses.max()])
            if losses.mean() <= GOAL:
                peer.kill()
                break
        time_limit.cancel()
    if not rows:
        raise RuntimeError(f"{job} reported nothing: see the errors above, or raise the time limit.")
    return np.array(rows)


def run(job: Job, python: str) -> np.ndarray:
    """Rows of steps, training seconds, mean loss and worst loss, until the goal or a limit is reached."""
    return run_ours(job) if job.method == "UCBlvdGPI" else run_peer(job, python)


def best_setting(job: Job, settings: list[dict[str, Any]], python: str, n_jobs: int) -> dict[str, Any]:
    """The one that reaches the goal in the fewest steps, or else comes nearest."""
    curves = in_parallel(run, [(replace(job, setting=setting), python) for setting in settings], n_jobs)
    results = [(curve[:, 2].min(), curve[-1, 0]) for curve in curves]
    rows = [[index, str(settings[index]), *result] for index, result in enumerate(results)]
    print_table(["row", f"search for {job.method}", "least mean loss", "steps run"], rows)
    return settings[min(range(len(rows)), key=lambda index: (max(results[index][0], GOAL), results[index][1]))]


def report(jobs: list[Job], curves: list[np.ndarray], out: Path) -> None:
    figure, panels = new_figure(3)
    rows = []
    for job, curve in zip(jobs, curves, strict=True):
        steps, seconds, mean, worst = curve[-1]
        rows.append([job.method, job.seed, steps if mean <= GOAL else "not reached", steps, seconds, mean, worst])
    for method in dict.fromkeys(job.method for job in jobs):
        own = [curve for job, curve in zip(jobs, curves, strict=True) if job.method == method]
        for panel, (x, y) in zip(panels, [(0, 2), (0, 3), (1, 2)], strict=True):
            # A run that has stopped keeps its last loss.
            grid = np.unique(np.concatenate([curve[:, x] for curve in own]))
            losses = [np.interp(grid, curve[:, x], curve[:, y].clip(1e-3)) for curve in own]
            draw_median(panel, grid, losses, color=STYLES[method], label=method)
            panel.set(xlabel=["environment steps", "training seconds"][x], title=ENV, xscale="log", yscale="log")
            panel.set_ylabel(f"{['mean', 'worst'][y - 2]} loss (floor 0.001)")
    for panel in (panels[0], panels[2]):
        panel.axhline(GOAL, color="0.5", linestyle=":")
    panels[0].legend(frameon=False, fontsize=8)
    figure.savefig(out / f"peers_{ENV}.png")
    print_table([ENV, "seed", f"steps to {GOAL}", "steps run", "seconds", "mean loss", "worst loss"], rows)


def main() -> None:
    parser = argument_parser(__doc__, seeds=3)
    parser.add_argument("--peer-python", help="a Python that has morl-baselines; without it, only UCBlvdGPI runs")
    parser.add_argument("--limit", type=float, default=3600, help="seconds for each of a peer's runs")
    parser.add_argument("--search-limit", type=float, default=60, help="the same, during the search")
    parser.add_argument(
        "--setting",
        type=int,
        nargs="+",
        choices=range(len(SETTINGS)),
        help=f"a row of the search, from 0: one for all, or one each for {'; '.join(BASELINES)}",
    )
    parser.add_argument("--gamma", type=float, default=GAMMA, help="the peers' discount")
    arguments = parser.parse_args()
    if arguments.setting and len(arguments.setting) not in (1, len(BASELINES)):
        parser.error(f"--setting takes one row, or {len(BASELINES)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    print_setup()
    python, seeds = arguments.peer_python, range(arguments.seeds)
    jobs = [Job("UCBlvdGPI", seed, round(OUR_STEPS * arguments.scale)) for seed in seeds]
    steps, settings = round(PEER_STEPS * arguments.scale), [{**each, "gamma": arguments.gamma} for each in SETTINGS]
    for index, method in enumerate(BASELINES if python is not None else []):
        if arguments.setting is None:
            trial = Job(method, SEARCH_SEED, steps, arguments.search_limit)
            setting = best_setting(trial, settings, python, arguments.jobs)
        else:
            setting = settings[arguments.setting[index % len(arguments.setting)]]
        jobs += [Job(method, seed, steps, arguments.limit, setting) for seed in seeds]
    report(jobs, in_parallel(run, [(job, python) for job in jobs], arguments.jobs), arguments.out)
