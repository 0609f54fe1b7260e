"""Known rewards with no step: LifelongDyna beside UCBlvdGPI, from the runs that benchmark_dyna.py has kept under --out.

A score is 0 for random play, and 1 for the best run of either class on that reward.

    python scripts/benchmark_dyna.py --known
    python scripts/benchmark_dyna.py --known --algorithm UCBlvdGPI
    python scripts/benchmark_known_rewards.py
"""

import json
from functools import partial
from pathlib import Path

import numpy as np

from measuring import argument_parser, print_table
from plants import PLANTS

CLASSES = ("LifelongDyna", "UCBlvdGPI")


def kept_figures(folder: Path, algorithm: str, run: str, key: str) -> list[float]:
    """One for each seed that was run with the defaults.

    :param run: the plant and its steps, as in ``Hopper_15000``
    """
    paths = sorted(folder.glob(f"{algorithm}_{run}_[0-9]*.json"))
    return [figures[key] for path in paths if key in (figures := json.loads(path.read_text()))]


def main() -> None:
    folder = argument_parser(__doc__, seeds=0).parse_args().out / "dyna"
    runs = sorted({tuple(path.stem.split("_")[1:3]) for path in folder.glob(f"{CLASSES[0]}_*.json")})
    rows, scores = [], []
    for plant, steps in runs:
        kept = partial(kept_figures, folder, run=f"{plant}_{steps}")
        for reward in PLANTS[plant].rewards:
            returns = [kept(algorithm, key=reward) for algorithm in CLASSES]
            if all(returns):
                random = kept(CLASSES[0], key=f"{reward} at random")[0]
                medians, best = np.array([np.median(each) for each in returns]), max(map(max, returns))
                seconds = [np.median(kept(algorithm, key=f"seconds to plan {reward}")) for algorithm in CLASSES]
                scores.append((medians - random) / (best - random))
                rows.append([f"{plant} after {steps} steps: {reward}", *medians, random, *seconds])
    if scores:
        rows.append(["mean score", *np.mean(scores, 0), 0, "", ""])
    print_table(["Reward", *CLASSES, "Random play", *(f"Seconds of {each}" for each in CLASSES)], rows)


if __name__ == "__main__":
    main()
