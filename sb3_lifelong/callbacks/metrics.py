"""The measures and pictures of an evaluation.

The measures of a sequence of tasks are Continual World's (Wołczyk et al., 2021). The pictures are drawn without pyplot,
so they need no screen.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def forgetting(after_own_turn: ArrayLike, at_the_end: ArrayLike) -> float:
    """The mean, over the tasks whose turn is over, of the score at the end of that turn minus the score at the end."""
    return float(np.mean(np.subtract(after_own_turn, at_the_end)))


def forward_transfer(curves: ArrayLike, fresh_curves: ArrayLike) -> float:
    """``(AUC − AUC_fresh) / (1 − AUC_fresh)``, as a mean over the tasks after the first.

    Both are scores ``[task, checkpoint]`` over each task's own turn, on a scale where 1 is the best. A task that a
    fresh model solves at once leaves nothing to gain, and is left out; with no other, the result is NaN.
    """
    area, fresh_area = (np.mean(np.asarray(each, np.float64)[1:], 1) for each in (curves, fresh_curves))
    has_room = fresh_area < 0.99
    return float(np.mean((area - fresh_area)[has_room] / (1 - fresh_area[has_room]))) if has_room.any() else np.nan


def as_tag(name: str) -> str:
    """A task's name as part of a logger's key. SB3's CSV file does not quote its header."""
    return name.translate({ord(mark): f"%{ord(mark):02X}" for mark in '%,"\n\r'})


def as_text(name: str) -> str:
    """A task's name for Matplotlib, which would read dollar signs as mathematics."""
    return name.replace("$", r"\$")


def _new_figure(height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(6, height), layout="constrained")


def front_figure(front: np.ndarray, tasks: np.ndarray | None) -> Any:
    """Two objectives against each other; more as a line for each task."""
    figure = _new_figure(4)
    panel = figure.subplots()
    if front.shape[1] == 2:
        colours = np.arange(len(front)) if tasks is None else tasks[:, 0]
        points = panel.scatter(front[:, 0], front[:, 1], c=colours)
        figure.colorbar(points, label="episode" if tasks is None else "weight of objective 1")
        panel.set(xlabel="return of objective 1", ylabel="return of objective 2")
    else:
        objectives = np.arange(front.shape[1]) + 1
        panel.plot(objectives, front.T, "o-", alpha=0.6)
        panel.set(xlabel="objective", ylabel="return, a line for each task", xticks=objectives)
    return figure


def tasks_figure(steps: Sequence[int], returns: Mapping[str, Sequence[float]], turns: Sequence[str | None]) -> Any:
    """A row for each task, coloured by its return from its own worst to its own best. Dots mark its turns."""
    figure, table = _new_figure(min(1.5 + 0.3 * len(returns), 12)), np.array(list(returns.values()))
    panel, edges = figure.subplots(), np.append(0, steps)
    highest = np.fmax.reduce(table, 1, keepdims=True)
    spans = highest - np.fmin.reduce(table, 1, keepdims=True)
    shares = 1 - (highest - table) / np.where(spans > 0, spans, 1)
    cells = panel.pcolormesh(edges, np.arange(len(table) + 1) - 0.5, shares, vmin=0, vmax=1)
    for row, name in enumerate(returns):
        middles = ((edges[:-1] + edges[1:]) / 2)[[turn == name for turn in turns]]
        panel.plot(middles, np.full(len(middles), row), "o", color="white", mec="black", ms=4)
    labels = [f"{as_text(name)}: {values[-1]:.3g}" for name, values in returns.items()]
    panel.set(xlabel="steps (dots: the task being trained)", yticks=range(len(table)), yticklabels=labels)
    panel.invert_yaxis()
    figure.colorbar(cells, ticks=[0, 1], format=lambda share, _: "best" if share else "worst")
    return figure


def family_figure(name: str, members: np.ndarray, real: np.ndarray, forecast: np.ndarray) -> Any:
    """Return against each parameter, real beside forecast."""
    figure = _new_figure(1 + 2.5 * members.shape[1])
    for column, panel in enumerate(figure.subplots(members.shape[1], squeeze=False)[:, 0]):
        panel.plot(members[:, column], real, "o", label="real")
        if np.isfinite(forecast).any():
            panel.plot(members[:, column], forecast, "x", label="forecast")
        panel.set(xlabel=f"parameter {column} of {as_text(name)}", ylabel="return")
    panel.legend()
    return figure
