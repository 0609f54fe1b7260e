"""How good LifelongDyna's forecasts are, over all the plans that benchmark_dyna.py has kept under --out.

An error is measured from random play: it is the forecast's distance from the real return, over what the plan really
gains on random actions. Writes forecast.png there.

    python scripts/benchmark_forecast.py
"""

import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from measuring import argument_parser, print_table

GOOD, FAR_OFF = 0.15, 0.5


def plans(folder: Path) -> np.ndarray:
    """For each plan, its real gain on random play, the forecast's, and whether that was supported."""
    rows = []
    for path in sorted(folder.glob("LifelongDyna_*.json")):
        figures = json.loads(path.read_text())
        for name in (key.removesuffix(" forecast") for key in figures if key.endswith(" forecast")):
            random = figures[f"{name} at random"]
            rows.append([figures[name] - random, figures[f"{name} forecast"] - random, figures[f"{name} supported"]])
    return np.array(rows, float).reshape(-1, 3)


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
    real, forecast, supported = plans(folder).T
    errors, is_supported = abs(forecast - real) / abs(real), supported > 0
    is_far_off = ~(errors <= FAR_OFF)
    rows = [
        [f"supported, and within {GOOD:.0%}", (errors[is_supported] <= GOOD).sum(), is_supported.sum()],
        [f"over {FAR_OFF:.0%} off, and flagged", (is_far_off & ~is_supported).sum(), is_far_off.sum()],
        ["supported", is_supported.sum(), len(errors)],
    ]
    print_table(["Forecasts", "Count", "Out of"], rows)
    folder.mkdir(parents=True, exist_ok=True)
    plot(real, forecast, is_supported, folder / "forecast.png")


if __name__ == "__main__":
    main()
