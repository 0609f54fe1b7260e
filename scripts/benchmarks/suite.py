"""UCBlvdGPI with default arguments on a suite of third-party environments, beside its baselines.

A score is 0 for random play and 1 for the environment's reference in cases.py. Each run is on one thread, and is timed
by its CPU seconds. Finished runs are kept under --out, so the same command goes on where it stopped. It needs the extra
[benchmark].

    python scripts/benchmark.py suite                                     # the environments that defaults are chosen on
    python scripts/benchmark.py suite --held-out --baselines DQN PPO SAC      # only once the recipe is fixed
"""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from gymnasium import spaces
from scipy import stats

from harness.cases import CASES, HELD_OUT, TUNING
from harness.measuring import argument_parser, number, on_one_thread, print_setup, print_table
from harness.training import RANDOM, sweep_of, train
from sb3_lifelong.cli.folder import Folder
from sb3_lifelong.cli.plots import COLOURS, new_figure
from sb3_lifelong.cli.worker import Outcome, Run

OURS, N_CHECKS = "UCBlvdGPI", 6
BASELINES = ["DQN", "PPO", "SAC", "TD3", "LifelongDyna"]
Results = dict[str, dict[str, list[dict[str, Any]]]]
"""By environment and algorithm, a result for each seed."""


def suits(baseline: str, name: str) -> bool:
    """PPO has no relabelling, so it is left out with goals."""
    is_real = isinstance(sweep_of(CASES[name], baseline, 1).make_env().action_space, spaces.Box)
    return {"DQN": not is_real, "PPO": CASES[name].kind != "goal"}.get(baseline, is_real)


def execute(name: str, run: Run, steps: int, effort: float) -> tuple[str, Outcome]:
    result = train(CASES[name], run, steps, N_CHECKS, effort)
    return name, Outcome(run, {"run.json": json.dumps(result).encode()})


def run_all(names: list[str], options: Any) -> Results:
    steps = {name: max(4, round(CASES[name].steps * options.scale)) for name in names}
    suffix = f"_effort={options.effort:g}" * (options.effort != 1)

    def folder(name: str, run: Run) -> Folder:
        return Folder(options.out / f"{name}_{steps[name]}{suffix if run.algorithm == OURS else ''}")

    wanted = [(name, Run(OURS, seed)) for seed in range(options.seeds) for name in names]
    wanted += [
        (name, Run(baseline, seed))
        for baseline in (RANDOM, *options.baselines)
        for seed in range(1 if baseline == RANDOM else options.baseline_seeds)
        for name in names
        if baseline == RANDOM or suits(baseline, name)
    ]
    for name, run in wanted:
        folder(name, run).claim(sweep_of(CASES[name], run.algorithm, steps[name]), [run])
    calls = [
        (name, run, steps[name], options.effort if run.algorithm == OURS else 1.0)
        for name, run in wanted
        if not (options.report or folder(name, run).has(run))
    ]
    parallel = joblib.Parallel(options.jobs, batch_size=1, return_as="generator_unordered")
    for name, outcome in parallel(joblib.delayed(on_one_thread)(execute, call) for call in calls):
        folder(name, outcome.run).store(outcome)
    results: Results = {name: {} for name in names}
    for name, run in wanted:
        if folder(name, run).has(run):
            results[name].setdefault(run.algorithm, []).append(folder(name, run).details(run))
    return results


def figures(result: dict[str, Any]) -> np.ndarray:
    """The greedy policy's last; and the mean while training, with each episode weighed by its steps."""
    ends, earned = np.array(result["episodes"] or [[1, np.nan]]).T
    return np.array([result["curve"][-1][2], np.average(earned, weights=np.diff(ends, prepend=0).clip(1))])


def scores(name: str, results: Results, algorithm: str) -> np.ndarray:
    """``[seeds, 2]``."""
    random = figures(results[name][RANDOM][0])[0]
    return (np.array([figures(each) for each in results[name][algorithm]]) - random) / (CASES[name].reference - random)


def scores_by_check(name: str, results: Results) -> np.ndarray:
    """Ours, ``[seeds, checkpoints]``."""
    random, curves = figures(results[name][RANDOM][0])[0], np.array([run["curve"] for run in results[name][OURS]])
    return (curves[:, :, 2] - random) / (CASES[name].reference - random)


def aggregate(by_environment: list[np.ndarray]) -> str:
    """The interquartile mean of all runs, with a 95% interval from resampling the environments and their seeds."""
    rng, n = np.random.default_rng(0), len(by_environment)
    draws = [
        stats.trim_mean(
            np.concatenate([rng.choice(by_environment[i], len(by_environment[i])) for i in rng.integers(n, size=n)]),
            0.25,
        )
        for _ in range(1000)
    ]
    low, high = np.quantile(draws, [0.025, 0.975])
    return f"{stats.trim_mean(np.concatenate(by_environment), 0.25):.2f} ({low:.2f} to {high:.2f})"


def environment_rows(results: Results) -> Iterable[list[Any]]:
    for name, by_algorithm in results.items():
        for algorithm, runs in ((algorithm, runs) for algorithm, runs in by_algorithm.items() if algorithm != RANDOM):
            curves, (greedy, training) = (
                np.array([run["curve"] for run in runs]),
                np.array([figures(run) for run in runs]).T,
            )
            by_sixth = " ".join(map(number, np.median(curves[:, :, 2], 0))) if curves.shape[1] > 1 else ""
            score, calls = np.median(scores(name, results, algorithm)[:, 0]), str(runs[0]["calls"] or "")
            seconds = np.median(curves[:, -1, 1])
            yield [
                name,
                algorithm,
                curves[0, -1, 0],
                " ".join(map(number, greedy)),
                np.median(training),
                score,
                seconds,
                calls,
                by_sixth,
            ]


def summary_rows(results: Results, baselines: list[str]) -> Iterable[list[Any]]:
    """Ours is given again on the environments of each baseline."""
    ours = [name for name in results if OURS in results[name]]
    groups = {"all": (ours, [OURS])}
    groups |= {
        kind: ([name for name in ours if CASES[name].kind == kind], [OURS]) for kind in ("discrete", "box", "goal")
    }
    groups |= {
        f"{baseline}'s": ([name for name in ours if baseline in results[name]], [OURS, baseline])
        for baseline in baselines
    }
    for group, (names, algorithms) in groups.items():
        for algorithm in algorithms if names else ():
            each = [scores(name, results, algorithm) for name in names]
            seconds = sum(np.median([run["curve"][-1][1] for run in results[name][algorithm]]) for name in names)
            intervals = [aggregate([seeds[:, column] for seeds in each]) for column in range(2)]
            yield [
                f"{group} ({len(names)})",
                algorithm,
                *intervals,
                np.mean([seeds[:, 0].mean() for seeds in each]),
                seconds,
            ]


def plot(results: Results, path: Path) -> None:
    figure, (panel,) = new_figure(1)
    figure.set_size_inches(8, 1.2 + 0.5 * len(results))
    algorithms = [each for each in COLOURS if any(each in by_algorithm for by_algorithm in results.values())]
    for algorithm, offset in zip(algorithms, np.linspace(-0.27, 0.27, len(algorithms)), strict=True):
        points = [
            (score, row + offset)
            for row, name in enumerate(results)
            if algorithm in results[name]
            for score in scores(name, results, algorithm)[:, 0]
        ]
        panel.plot(
            *zip(*points, strict=True),
            "o" if algorithm == OURS else "x",
            color=COLOURS[algorithm],
            label=algorithm,
            alpha=0.8,
            mew=2,
        )
    panel.set(
        yticks=range(len(results)),
        yticklabels=list(results),
        xlabel="greedy score at the same steps (0 is random play)",
    )
    panel.grid(False, axis="y")
    for row in range(0, len(results), 2):
        panel.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    panel.invert_yaxis()
    figure.legend(frameon=False, loc="outside upper center", ncols=4)
    figure.savefig(path)


def main() -> None:
    parser = argument_parser(__doc__, seeds=3)
    parser.add_argument("--held-out", action="store_true", help="the environments that no default was chosen on")
    parser.add_argument("--only", nargs="+", choices=list(CASES), metavar="NAME")
    parser.add_argument("--kinds", nargs="+", default=["discrete", "box", "goal"], choices=["discrete", "box", "goal"])
    parser.add_argument("--baselines", "--peers", nargs="*", default=[], choices=BASELINES)
    parser.add_argument("--baseline-seeds", type=int, default=3)
    parser.add_argument("--effort", type=float, default=1.0, help="of our networks")
    parser.add_argument("--report", action="store_true", help="of the finished runs, with no new ones")
    options = parser.parse_args()
    print_setup()
    names = [
        name for name in options.only or (HELD_OUT if options.held_out else TUNING) if CASES[name].kind in options.kinds
    ]
    results = run_all(names, options)
    header = [
        "environment",
        "algorithm",
        "steps",
        "greedy, by seed",
        "training",
        "score",
        "seconds",
        "calls",
        "by sixth",
    ]
    print_table(header, environment_rows(results))
    print_table(
        ["environments", "algorithm", "greedy IQM", "training IQM", "mean", "seconds"],
        summary_rows(results, options.baselines),
    )
    curves = [scores_by_check(name, results) for name in results if OURS in results[name]]
    last, best = (
        np.mean([np.median(pick(each)) for each in curves]) for pick in (lambda c: c[:, -1], lambda c: c.max(1))
    )
    print(f"Mean of the median scores: {last:.2f} at the last checkpoint, and {best:.2f} at each run's best.")
    plot(results, options.out / ("held_out.png" if options.held_out else "suite.png"))
