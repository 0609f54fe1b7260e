"""What each constant of deep/config.py is worth: one at a time, it is switched off or moved far from its value.

Each is tried on environments of the suite where it is in play. A figure is the greedy score, as a mean over the six
checkpoints of a run, since most of these environments are solved by the last. It shares --out with benchmark_suite.py,
and needs the extra [benchmark].
"""

import argparse
from typing import Any

import numpy as np

from benchmark_suite import run_all, scores_by_check
from measuring import argument_parser, print_setup, print_table
from sb3_lifelong.deep.config import CONFIG

NEVER = 10**9
LEAST_LOSS = 0.05
CLASSIC = ["CartPole", "MountainCar", "Pendulum"]
SPARSE = ["MountainCar", "MountainCarContinuous", "LavaGap"]
REAL_ACTIONS = ["Pendulum", "InvertedDoublePendulum", "MountainCarContinuous"]
ROBOTS = ["Reacher", "Pusher", "mo-swimmer"]
LONG_RUNS = ["Reacher", "SpaceInvaders"]
LONG_EPISODES = ["CartPole", "InvertedDoublePendulum", "MountainCarContinuous"]
GOALS = ["BitFlipping", "PointMaze_UMaze"]

ABLATIONS: dict[str, tuple[float, list[str]]] = {
    "least_spacing": (1000, CLASSIC),
    "sweeps": (2, CLASSIC),
    "segment_length": (2, CLASSIC),
    "recent_share": (0, CLASSIC),
    "updates": (8, CLASSIC),
    "batch_size": (64, CLASSIC),
    "learning_rate": (3e-4, CLASSIC),
    "weight_decay": (0, CLASSIC),
    "averaging": (1, CLASSIC),
    "age_unit": (NEVER, LONG_RUNS),
    "sweeps_power": (0, ROBOTS),
    "trace_power": (0, ROBOTS),
    "horizons_per_episode": (100, LONG_EPISODES),
    "room_to_last": (1, LONG_EPISODES),
    "least_discount": (0.5, ["CartPole", "InvertedPendulum", "InvertedDoublePendulum"]),
    "most_discount": (0.98, LONG_EPISODES),
    "trace": (0, CLASSIC),
    "trace_gap": (NEVER, CLASSIC),
    "gap_increase": (0, CLASSIC),
    "action_ridge": (0, ROBOTS),
    "auxiliary_weight": (0, SPARSE),
    "least_scale": (0, SPARSE),
    "relabelled_share": (0, ["mo-reacher", "mo-swimmer"]),
    "new_goal_share": (0, GOALS),
    "enough_arrivals": (0, GOALS),
    "bonus_features": (8, SPARSE),
    "bonus_discount": (0, SPARSE),
    "bonus_share": (0, SPARSE),
    "stretch": (1, SPARSE),
    "random_share": (0, CLASSIC),
    "action_noise": (0, REAL_ACTIONS),
    "fading_from": (250, SPARSE),
}


def mean_scores(names: list[str], options: argparse.Namespace, changes: dict[str, float]) -> dict[str, np.ndarray]:
    """For each environment, a figure for each seed."""
    results = run_all(names, options, changes)
    return {name: scores_by_check(name, results).mean(1) for name in names}


def row(constant: str, options: argparse.Namespace) -> list[Any]:
    value, names = ABLATIONS[constant]
    usual = mean_scores(names, argparse.Namespace(**vars(options) | {"seeds": options.usual_seeds}), {})
    changed = mean_scores(names, options, {constant: value})
    cells = []
    for name in names:
        change = round(changed[name].mean() - usual[name].mean(), 2) + 0.0  # which is never -0.0
        is_loss = change <= -LEAST_LOSS and changed[name].max() < usual[name].min()
        cells.append(f"**{name} {change:+.2f}**" if is_loss else f"{name} {change:+.2f}")
    return [
        f"`{constant}`",
        f"{getattr(CONFIG, constant):g}",
        "∞" if value == NEVER else f"{value:g}",
        ", ".join(cells),
    ]


def main() -> None:
    parser = argument_parser(__doc__, seeds=1)
    parser.add_argument("--usual-seeds", type=int, default=3, help="of the runs with no change")
    parser.add_argument("--only", nargs="+", choices=list(ABLATIONS), default=list(ABLATIONS), metavar="CONSTANT")
    parser.set_defaults(baselines=[], report=False)
    options = parser.parse_args()
    print_setup()
    print(f"Bold: a loss of {LEAST_LOSS} or more, with every seed below every seed of the usual value.")
    print_table(
        ["constant", "usual", "tried", "change in score"], [row(constant, options) for constant in options.only]
    )


if __name__ == "__main__":
    main()
