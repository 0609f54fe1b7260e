"""The tables and plots of the runs in a folder."""

from typing import Any

import numpy as np
import pandas as pd

from sb3_lifelong.callbacks.metrics import forgetting, forward_transfer
from sb3_lifelong.cli import plots, summary
from sb3_lifelong.cli.folder import Folder
from sb3_lifelong.cli.fronts import true_front
from sb3_lifelong.cli.sweep import Sweep
from sb3_lifelong.cli.worker import Run, task_names


def write_report(sweep: Sweep, folder: Folder) -> str:
    """Write the CSVs, the summary and the plots, and return the summary."""
    if sweep.later:
        return _sequence_report(sweep, folder)
    runs = folder.finished()
    episodes = pd.concat([folder.episodes(run) for run in runs], ignore_index=True)
    figures = summary.summarise(episodes)
    folder.write("results.csv", episodes.to_csv(index=False))
    folder.write("summary.csv", figures.to_csv(index=False))
    plots.plot_curves(episodes, sweep.env, folder.path)

    fronts: dict[str, list[list[float]]] = {}
    notes: dict[tuple[str, str], str] = {}
    for run in runs:
        details = folder.details(run)
        if details["front"] is not None:
            fronts.setdefault(run.algorithm, []).extend(details["front"])
        # The same warning comes with other figures from each seed; its first words tell which it is.
        for warning in details["warnings"]:
            notes.setdefault((run.algorithm, warning[:12]), f"{run}: {warning}")
    if fronts:
        learned = {algorithm: np.array(points) for algorithm, points in fronts.items()}
        plots.plot_fronts(learned, true_front(sweep), sweep.env, folder.path)

    paragraphs = [summary.as_table(figures), summary.CAPTION, *notes.values()]
    if episodes["regret"].isna().all():
        paragraphs.append(f"The optimum of {sweep.env} is not known, so returns stand in for regret.")
    text = "\n\n".join(paragraphs) + "\n"
    folder.write("summary.md", text)
    return text


def _sequence_report(sweep: Sweep, folder: Folder) -> str:
    """A task's score is 0 for random play, and 1 for the best return that any run earned on it."""
    runs, turns = folder.finished(), task_names(sweep)
    names = list(dict.fromkeys(turns))
    details = [folder.details(run) for run in runs]
    returns, fresh = (np.array([each[key] for each in details]) for key in ("returns", "fresh"))  # [run, task, check]
    random = np.array(details[0]["random"])[:, None]
    span = np.concatenate([returns, fresh], 2).max((0, 2))[:, None] - random
    scores, fresh_scores = ((each - random) / np.where(span > 0, span, np.inf) for each in (returns, fresh))
    steps = (1 + np.arange(returns.shape[2])) * max(1, sweep.most_timesteps() // fresh.shape[2])
    successes, fresh_successes = (np.array([each[key] for each in details]) for key in ("successes", "fresh_successes"))
    # A fresh model's curve is set at its task's first turn.
    fresh_steps = [steps.reshape(len(turns), -1)[turns.index(name)] for name in names]
    fresh_runs = [run._replace(algorithm=f"{run.algorithm} (fresh)") for run in runs]
    results = _curves(runs, names, [steps] * len(names), returns, scores, successes)
    fresh_results = _curves(runs, names, fresh_steps, fresh, fresh_scores, fresh_successes)
    results = results.join(fresh_results.add_prefix("fresh_")).dropna(axis=1, how="all").reset_index()
    rows = []
    for index, (run, own, alone) in enumerate(zip(runs, scores, fresh_scores, strict=True)):
        by_turn = own.reshape(len(names), len(turns), -1)
        first_turns = np.array([by_turn[task, turns.index(name)] for task, name in enumerate(names)])
        rested = [task for task, name in enumerate(names) if name != turns[-1]]
        last_turns = [len(turns) - 1 - turns[::-1].index(names[task]) for task in rested]
        rows.append(
            {
                **_final(run, names, returns[index], own, successes[index]),
                "forgetting": forgetting(by_turn[rested, last_turns, -1], own[rested, -1]) if rested else np.nan,
                "forward_transfer": forward_transfer(first_turns, alone),
            }
        )
    rows += map(_final, fresh_runs, [names] * len(runs), fresh, fresh_scores, fresh_successes)
    figures = summary.over_seeds(pd.DataFrame(rows))
    folder.write("results.csv", results.to_csv(index=False))
    folder.write("summary.csv", figures.to_csv(index=False))
    titles = [" ".join([turn.env, *(f"{k}={v}" for k, v in turn.env_kwargs.items())]) for turn in sweep.turns()]
    plots.plot_sequence(results, dict(zip(turns, titles, strict=True)), turns, folder.path)
    notes = {
        (run.algorithm, note[:24]): f"{run}: {note}"
        for run, each in zip(runs, details, strict=True)
        for note in each["warnings"]
    }
    has_no_transfer = figures["forward_transfer"][: len(figures) // 2].isna().any()
    reasons = [summary.NO_FORWARD_TRANSFER] if has_no_transfer else []
    text = "\n\n".join([summary.as_table(figures), summary.SEQUENCE_CAPTION, *reasons, *notes.values()]) + "\n"
    folder.write("summary.md", text)
    return text


def _curves(runs: list[Run], names: list[str], steps: list[np.ndarray], *figures: np.ndarray) -> pd.DataFrame:
    """A row for each evaluation. The returns, the scores and the success rates are each ``[run, task, check]``."""
    return pd.DataFrame(
        {**run._asdict(), "task": name, "timestep": step}
        | {column: values[r, t, c] for column, values in zip(("return", "score", "success"), figures, strict=True)}
        for r, run in enumerate(runs)
        for t, name in enumerate(names)
        for c, step in enumerate(steps[t])
    ).set_index([*Run._fields, "task", "timestep"])


def _final(
    run: Run, names: list[str], returns: np.ndarray, scores: np.ndarray, successes: np.ndarray
) -> dict[str, Any]:
    """At the last evaluation. Each figure is ``[task, check]``."""
    return {
        "algorithm": run.algorithm,
        "final_return": returns[:, -1].mean(),
        "final_success": successes[:, -1].mean(),
        "final_score": scores[:, -1].mean(),
        **{f"return/{name}": value for name, value in zip(names, returns[:, -1], strict=True)},
    }
