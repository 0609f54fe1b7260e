"""How good LifelongDyna's forecasts are, over all the plans that the benchmark dyna has kept under --out.

A forecast is close if its distance from the real return is at most 15% of what the plan really gains on random actions.
Writes forecast.png there.

    python scripts/benchmark.py forecasts
"""

import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from harness.measuring import argument_parser, print_table

CLOSE, FAR_OFF = 0.15, 0.5
LEGGED = ("HalfCheetah", "walker", "cheetah", "Hopper", "Ant")


def plans(folder: Path) -> np.ndarray:
    """For each plan: its real gain on random play, the forecast's, its uncertainty, whether it was supported, and
    whether the robot has legs."""
    rows = []
    for path in sorted(folder.glob("LifelongDyna_*.json")):
        figures = json.loads(path.read_text())
        for name in (key.removesuffix(" forecast") for key in figures if key.endswith(" forecast")):
            gains = np.array([figures[name], figures[f"{name} forecast"]]) - figures[f"{name} at random"]
            is_legged = path.stem.split("_")[1] in LEGGED
            rows.append([*gains, figures[f"{name} uncertainty"], figures[f"{name} supported"], is_legged])
    return np.array(rows, float).reshape(-1, 5)


def plot(real: np.ndarray, forecast: np.ndarray, is_supported: np.ndarray, path: Path) -> None:
    figure = Figure((5, 4), layout="constrained")
    panel = figure.subplots()
    panel.plot(real[is_supported], forecast[is_supported], "o", label="supported")
    panel.plot(real[~is_supported], forecast[~is_supported], "x", label="flagged")
    ends = [min(real, default=0), max(real, default=1)]
    panel.plot(ends, ends, color="0.7", zorder=0)
    panel.set(xlabel="real return, over random play's", ylabel="forecast, over random play's return")
    panel.set(xscale="symlog", yscale="symlog")
    panel.legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    folder = argument_parser(__doc__, seeds=0).parse_args().out / "dyna"
    real, forecast, uncertainty, supported, legged = plans(folder).T
    errors, is_supported = abs(forecast - real), supported > 0
    is_close, is_far_off = errors <= CLOSE * abs(real), ~(errors <= FAR_OFF * abs(real))
    questions = {
        "all: supported": (np.ones(len(real), bool), is_supported),
        "supported: within two uncertainties": (is_supported, errors <= 2 * uncertainty),
        "supported: close": (is_supported, is_close),
        "close, on plants and arms: supported": (is_close & (legged == 0), is_supported),
        f"over {FAR_OFF:.0%} off: flagged": (is_far_off, ~is_supported),
    }
    rows = [[name, holds[among].sum(), among.sum()] for name, (among, holds) in questions.items()]
    print_table(["Forecasts", "Count", "Out of"], rows)
    folder.mkdir(parents=True, exist_ok=True)
    plot(real, forecast, is_supported, folder / "forecast.png")
