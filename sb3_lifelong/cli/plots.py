"""A comparison's plots. They are drawn without pyplot, so they need no screen."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sb3_lifelong.cli.summary import half_width

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = {
    "LifelongLSVI": "#009E73",
    "SharedLSVI": "#CC79A7",
    "UCBlvd": "#E69F00",
    "UCBlvdGPI": "#0072B2",
    "LifelongDyna": "#8C564B",
    "DQN": "#D55E00",
    "PPO": "#56B4E9",
    "SAC": "#000000",
    "TD3": "#999999",
}
# Its regret often equals LifelongLSVI's and its calls UCBlvd's, which a solid line would hide.
_ON_TOP = {"UCBlvdGPI": {"linewidth": 2.5, "linestyle": (0, (2, 1.5)), "zorder": 3}}
_LABELS = {
    "cumulative_regret": "cumulative regret",
    "return": "return (running mean)",
    "planning_calls": "planning calls",
    "seconds": "wall time (s)",
}


def new_figure(n_panels: int, n_rows: int = 1) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(max(6.0, 4.4 * n_panels / n_rows), 3.7 * n_rows), dpi=120, layout="constrained")
    panels = list(figure.subplots(n_rows, n_panels // n_rows, squeeze=False).flat)
    for panel in panels:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def draw_band(panel: Any, x: Any, curves: Any, floor: float = -np.inf, **style: Any) -> None:
    """The mean of ``curves`` ``[seed, x]`` and its 95% confidence band, cut off at ``floor``."""
    mean, spread = np.mean(curves, 0), half_width(curves)
    (line,) = panel.plot(x, mean, **style)
    panel.fill_between(x, np.maximum(mean - spread, floor), mean + spread, color=line.get_color(), alpha=0.15, lw=0)


def draw_median(panel: Any, x: Any, curves: Any, **style: Any) -> None:
    """The median of ``curves`` ``[seed, x]``, in a band from the worst seed to the best."""
    low, median, high = np.quantile(curves, [0, 0.5, 1], axis=0)
    (line,) = panel.plot(x, median, **style)
    panel.fill_between(x, low, high, color=line.get_color(), alpha=0.15, lw=0)


def _draw(panel: Any, episodes: pd.DataFrame, column: str) -> None:
    for algorithm, runs in episodes.groupby("algorithm", sort=False):
        curves = runs.pivot(index="episode", columns="seed", values=column).dropna()
        if column == "return":
            curves = curves.rolling(max(1, len(curves) // 20), min_periods=1).mean()
        if len(curves):
            floor = -np.inf if column == "return" else min(0, curves.min().min())
            style = {"label": algorithm, "color": COLOURS.get(algorithm), **_ON_TOP.get(algorithm, {"linewidth": 2.5})}
            draw_band(panel, curves.index, curves.T, floor, **style)
    panel.set(xlabel="episode", ylabel=_LABELS[column])


def plot_curves(episodes: pd.DataFrame, title: str, folder: Path) -> None:
    """One file per quantity, and all side by side. Where regret is not known, the return stands in."""
    main = ("regret", "cumulative_regret") if episodes["regret"].notna().any() else ("return", "return")
    named = dict([main, ("planning_calls", "planning_calls"), ("time", "seconds")])
    named = {name: column for name, column in named.items() if episodes[column].notna().any()}
    for name, columns in {**{name: [column] for name, column in named.items()}, "overview": [*named.values()]}.items():
        figure, panels = new_figure(len(columns))
        for panel, column in zip(panels, columns, strict=True):
            _draw(panel, episodes, column)
        panels[0].legend(frameon=False)
        figure.suptitle(title)
        figure.savefig(folder / f"{name}.png")


def plot_sequence(results: pd.DataFrame, titles: dict[str, str], turns: list[str], folder: Path) -> None:
    """A panel per task, with its own turns shaded."""
    figure, panels = new_figure(len(titles), len(titles))
    figure.set_size_inches(8, 0.8 + 1.9 * len(titles))
    turn = results["timestep"].max() / len(turns)
    for panel, (task, title) in zip(panels, titles.items(), strict=True):
        for index in (index for index, name in enumerate(turns) if name == task):
            panel.axvspan(index * turn, (index + 1) * turn, color="0.92", zorder=0)
        for algorithm, runs in results[results["task"] == task].groupby("algorithm", sort=False):
            curves = runs.pivot(index="timestep", columns="seed", values="return")
            style = {"color": COLOURS.get(algorithm), **_ON_TOP.get(algorithm, {"linewidth": 2.5})}
            draw_median(panel, curves.index, curves.T, label=algorithm, **style)
        panel.set(title=title[:90], ylabel="greedy return", xlim=(0, len(turns) * turn))
    panels[-1].set(xlabel="steps (a task's own turn is shaded)")
    figure.legend(*panels[0].get_legend_handles_labels(), frameon=False, loc="outside upper center", ncols=4)
    figure.savefig(folder / "sequence.png")


def plot_fronts(learned: dict[str, np.ndarray], true: np.ndarray | None, title: str, folder: Path) -> None:
    """A panel per algorithm, with the points of all its seeds."""
    figure, panels = new_figure(len(learned))
    for panel in panels[1:]:
        panel.sharex(panels[0])
        panel.sharey(panels[0])
    for panel, (algorithm, points) in zip(panels, learned.items(), strict=True):
        if true is not None:
            panel.plot(*true[true[:, 0].argsort()].T, "o-", color="0.45", mfc="white", ms=10, lw=1, label="true front")
        panel.plot(*points.T, "o", color="#0072B2", ms=5, label="earned, as the task varies")
        panel.set(title=algorithm, xlabel="return of objective 1", ylabel="return of objective 2")
    figure.legend(*panels[0].get_legend_handles_labels(), frameon=False, loc="outside lower center", ncols=2)
    figure.suptitle(title)
    figure.savefig(folder / "pareto_front.png")
