"""The paper's classes on the features that they learn, beside UCBlvdGPI, with default arguments.

Finished runs are kept under --out, so the same command goes on where it stopped. It needs the extra [benchmark].

    python scripts/benchmark_features.py --only CartPole Acrobot MountainCar
    python scripts/benchmark_features.py --only mo-mountaincar --algorithms UCBlvd LifelongLSVI --scale 10 --seeds 1
"""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from measuring import argument_parser, count, in_parallel, number, print_setup, print_table
from sb3_lifelong.cli.worker import Run
from suite import CASES, Case, in_bins, register
from training import RANDOM, train

PROBLEMS = {
    **{name: replace(CASES[name], steps=10_000) for name in ("CartPole", "Acrobot", "MountainCar")},
    "LunarLander": CASES["LunarLander"],
    "mo-reacher": replace(CASES["mo-reacher"], steps=8_000, tasks="vertices", episodes=20),
    "mo-mountaincar": Case("mo-mountaincar-v0", "discrete", 5_000, 0, 20),
    # Nothing was chosen on these two.
    "InvertedPendulum-3-bins": Case(
        register("InvertedPendulum-v5", lambda: in_bins("InvertedPendulum-v5"), 1000), "discrete", 10_000, 950, 10
    ),
    "Reacher-3-bins": Case(register("Reacher-v5", lambda: in_bins("Reacher-v5"), 50), "discrete", 10_000, -3.75),
}


def run_once(case: Case, run: Run, steps: int, path: Path) -> None:
    result = train(case, run, steps)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(result))


def main() -> None:
    parser = argument_parser(__doc__, seeds=3)
    parser.add_argument("--only", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS), metavar="NAME")
    parser.add_argument("--algorithms", nargs="+", default=["UCBlvd", "LifelongLSVI", "UCBlvdGPI"], metavar="NAME")
    options = parser.parse_args()
    print_setup()
    runs: dict[tuple[str, str], list[Any]] = {}
    for name in options.only:
        steps = count(PROBLEMS[name].steps, options.scale)
        for run in (Run(algorithm, seed) for algorithm in options.algorithms for seed in range(options.seeds)):
            path = options.out / "features" / f"{name}_{steps}_{run.algorithm}_{run.seed}.json"
            runs.setdefault((name, run.algorithm), []).append((PROBLEMS[name], run, steps, path))
    in_parallel(run_once, [call for calls in runs.values() for call in calls if not call[-1].exists()], options.jobs)
    rows = []
    for (name, algorithm), calls in runs.items():
        results = [json.loads(call[-1].read_text()) for call in calls]
        steps, seconds, returns = np.array([result["curve"][-1] for result in results]).T
        random = train(PROBLEMS[name], Run(RANDOM, 0), 1)["curve"][-1][2]
        n_calls = np.median([result["calls"] for result in results])
        rows.append([name, algorithm, steps[0], ", ".join(map(number, returns)), random, n_calls, np.median(seconds)])
    print_table(
        ["environment", "algorithm", "steps", "greedy, by seed", "random play", "planning calls", "seconds"], rows
    )


if __name__ == "__main__":
    main()
