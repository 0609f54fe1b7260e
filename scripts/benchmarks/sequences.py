"""Tasks in turn: one model of ours, a fresh one for each task, and SAC or DQN that is simply trained on.

A score is 0 for random play and 1 for the task's reference in cases.py. Finished runs are kept under --out, so the same
command goes on where it stopped.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from harness.cases import SEQUENCES, Case
from harness.measuring import argument_parser, count, in_parallel, number, print_setup, print_table
from harness.training import Record, baseline_of, greedy_figure, sweep_of
from sb3_lifelong.callbacks.metrics import forgetting, forward_transfer

OURS, FRESH, BASELINE = "one model", "fresh", "baseline"
CHECKS_PER_TURN = 3


def algorithm_of(method: str, case: Case, ours: str) -> str:
    return baseline_of(case) if method == BASELINE else ours


def play_sequence(name: str, method: str, seed: int, ours: str, scale: float, path: Path) -> None:
    """Writes each task's greedy returns during its own turn, and its return at the very end."""
    cases = SEQUENCES[name]
    if method == FRESH:  # on the first task, ours is a fresh model
        cases = dict(list(cases.items())[1:])
    algorithm = algorithm_of(method, next(iter(cases.values())), ours)
    sweeps = {task: sweep_of(case, algorithm, case.steps) for task, case in cases.items()}
    model: Any = None
    curves = []

    envs = {task: [sweeps[task].env_for(algorithm) for _ in range(case.episodes)] for task, case in cases.items()}
    for task, case in cases.items():
        if model is None or method == FRESH:
            model = sweeps[task].make_model(algorithm, seed)
        else:
            env = sweeps[task].env_for(algorithm)
            env.reset(seed=seed)
            if method == OURS:
                model.set_task(task, env=env)
            else:
                model.set_env(env)
        steps = CHECKS_PER_TURN * count(case.steps / CHECKS_PER_TURN, scale)
        record = Record(case, envs[task], [steps * (check + 1) // CHECKS_PER_TURN for check in range(CHECKS_PER_TURN)])
        model.learn(steps, record)
        curves.append(record.figures)
    final = []
    for index, task in enumerate(cases):
        if method == OURS:
            model.set_task(model.tasks[index])
        final.append(curves[index][-1] if method == FRESH else greedy_figure(model, envs[task], cases[task]))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({"curves": curves, "final": final}))


def rows(name: str, ours: str, results: dict[str, list[dict[str, Any]]]) -> Iterator[list[Any]]:
    cases = list(SEQUENCES[name].values())
    envs = [[sweep_of(case, ours, 1).make_env() for _ in range(case.episodes)] for case in cases]
    random = np.array([greedy_figure(None, each, case) for each, case in zip(envs, cases, strict=True)])
    span = np.array([case.reference for case in cases]) - random
    curves = {method: np.array([run["curves"] for run in runs]) for method, runs in results.items()}
    scores = {method: (returns - random[:, None]) / span[:, None] for method, returns in curves.items()}
    for method, runs in results.items():
        final = np.array([run["final"] for run in runs])
        final_scores, transfer = (final - random) / span, ""
        if method == OURS and FRESH in scores:
            transfer = number(np.nanmedian(list(map(forward_transfer, scores[OURS], scores[FRESH]))))
        yield [
            name,
            algorithm_of(method, cases[0], ours) if method == BASELINE else method,
            "; ".join(map(number, np.median(final, 0))),
            np.median(final_scores.mean(1)),
            np.median(list(map(forgetting, scores[method][:, :-1, -1], final_scores[:, :-1]))),
            transfer,
        ]


def main() -> None:
    parser = argument_parser(__doc__, seeds=3)
    parser.add_argument("--only", nargs="+", choices=list(SEQUENCES), default=list(SEQUENCES))
    parser.add_argument("--algorithm", default="UCBlvdGPI", choices=["UCBlvdGPI", "LifelongDyna"])
    parser.add_argument("--methods", nargs="+", default=[OURS, FRESH, BASELINE], choices=[OURS, FRESH, BASELINE])
    options = parser.parse_args()
    if FRESH in options.methods and OURS not in options.methods:
        parser.error(f"{FRESH} takes its first task from {OURS}: run both")
    print_setup()
    names = options.only
    ours = options.algorithm
    paths = {
        (name, method, seed): options.out / f"sequences_{ours}_{options.scale:g}" / f"{name}_{method}_{seed}.json"
        for seed in range(options.seeds)
        for name in names
        for method in options.methods
    }
    to_do = [(*run, ours, options.scale, path) for run, path in paths.items() if not path.exists()]
    in_parallel(play_sequence, to_do, options.jobs)
    table = []
    for name in names:
        results = {
            method: [json.loads(path.read_text()) for run, path in paths.items() if run[:2] == (name, method)]
            for method in options.methods
        }
        for fresh, lifelong in zip(results.get(FRESH, []), results.get(OURS, []), strict=False):
            fresh["curves"] = lifelong["curves"][:1] + fresh["curves"][1 - len(lifelong["curves"]) :]
            fresh["final"] = [curve[-1] for curve in fresh["curves"]]
        table += rows(name, ours, results)
    header = ["sequence", "method", "returns at the end", "final score", "forgetting", "forward transfer"]
    print_table(header, table)
