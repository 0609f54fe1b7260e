"""Means over seeds, with confidence intervals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

_LATE_SHARE = 0.15
_TITLES = {
    "total_regret": "total regret",
    "late_regret": "late regret",
    "late_return": "late return",
    "late_success": "late success",
    "planning_calls": "planning calls",
    "seconds": "seconds",
    "final_return": "final return",
    "final_success": "final success",
    "final_score": "final score",
    "forgetting": "forgetting",
    "forward_transfer": "forward transfer",
}
SEQUENCE_CAPTION = (
    "Means over seeds ± 95% confidence intervals. A score is 0 for random play, and 1 for the best return of any run "
    "here, so it changes when a better run joins the folder. A fresh row has a new model for each task, and forward "
    "transfer is against it."
)
NO_FORWARD_TRANSFER = (
    "Forward transfer is left out where a fresh model solves every later task by its first evaluation, which leaves "
    "nothing to gain. Fewer --timesteps would show a difference."
)
CAPTION = f"Means over seeds ± 95% confidence intervals. Late is per episode, over a run's last {_LATE_SHARE:.0%}."


def half_width(samples: Any) -> Any:
    """Of Student's 95% confidence interval for the mean over the first axis; NaN for a single sample."""
    samples = np.asarray(samples, dtype=np.float64)
    if len(samples) < 2:
        return np.full(samples.shape[1:], np.nan)
    return stats.t.ppf(0.975, len(samples) - 1) * samples.std(0, ddof=1) / np.sqrt(len(samples))


def _figures(run: pd.DataFrame) -> dict[str, float]:
    late, last = run.tail(max(1, round(_LATE_SHARE * len(run)))), run.iloc[-1]
    return {
        "total_regret": run["regret"].sum(min_count=1),
        "late_regret": late["regret"].mean(),
        "late_return": late["return"].mean(),
        **({"late_success": late["success"].mean()} if "success" in late else {}),
        "planning_calls": last["planning_calls"],
        "seconds": last["seconds"],
    }


def summarise(episodes: pd.DataFrame) -> pd.DataFrame:
    runs = episodes.groupby(["algorithm", "seed"], sort=False)
    return over_seeds(pd.DataFrame([{"algorithm": algorithm, **_figures(run)} for (algorithm, _), run in runs]))


def over_seeds(runs: pd.DataFrame) -> pd.DataFrame:
    """From one row per run, one per algorithm, with each figure's mean and its ``_ci95``."""
    rows = []
    for algorithm, per_seed in runs.groupby("algorithm", sort=False):
        row = {"algorithm": algorithm, "seeds": len(per_seed)}
        for name in per_seed.columns.drop("algorithm"):
            row.update({name: per_seed[name].mean(), f"{name}_ci95": float(half_width(per_seed[name]))})
        rows.append(row)
    return pd.DataFrame(rows)


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 4) + 0.0:.3g}"


def _cell(mean: float, interval: float) -> str:
    if np.isnan(mean):
        return "-"
    return number(mean) if np.isnan(interval) else f"{number(mean)} ± {number(interval)}"


def markdown(header: list[str], rows: list[list[str]]) -> str:
    """A table that also reads well in a terminal."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def as_table(summary: pd.DataFrame) -> str:
    always = ("forgetting", "forward_transfer")
    titles = {
        name: title
        for name, title in _TITLES.items()
        if name in summary and (name in always or summary[name].notna().any())
    }
    titles |= {
        name: name.replace("return/", "return, ")
        for name in summary
        if name.startswith("return/") and not name.endswith("_ci95")
    }
    shown = list(titles)
    rows = [
        [row["algorithm"], str(row["seeds"]), *(_cell(row[name], row[f"{name}_ci95"]) for name in shown)]
        for _, row in summary.iterrows()
    ]
    return markdown(["algorithm", "seeds", *titles.values()], rows)
