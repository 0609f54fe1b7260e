"""The tables and plots of the runs in a folder."""

import numpy as np
import pandas as pd

from sb3_lifelong.callbacks.metrics import forgetting, forward_transfer
from sb3_lifelong.cli import plots, summary
from sb3_lifelong.cli.folder import Folder
from sb3_lifelong.cli.fronts import true_front
from sb3_lifelong.cli.sweep import Sweep
from sb3_lifelong.cli.worker import task_names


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
    results = pd.DataFrame(
        {**run._asdict(), "task": name, "timestep": step, "return": returns[r, t, c], "score": scores[r, t, c]}
        for r, run in enumerate(runs)
        for t, name in enumerate(names)
        for c, step in enumerate(steps)
    )
    rows = []
    for run, own, alone in zip(runs, scores, fresh_scores, strict=True):
        by_turn = own.reshape(len(names), len(turns), -1)
        first_turns = np.array([by_turn[task, turns.index(name)] for task, name in enumerate(names)])
        rested = [task for task, name in enumerate(names) if name != turns[-1]]
        last_turns = [len(turns) - 1 - turns[::-1].index(names[task]) for task in rested]
        rows.append(
            {
                "algorithm": run.algorithm,
                "final_score": own[:, -1].mean(),
                "forgetting": forgetting(by_turn[rested, last_turns, -1], own[rested, -1]) if rested else np.nan,
                "forward_transfer": forward_transfer(first_turns, alone),
            }
        )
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
    reasons = [summary.NO_FORWARD_TRANSFER] if figures["forward_transfer"].isna().any() else []
    text = "\n\n".join([summary.as_table(figures), summary.SEQUENCE_CAPTION, *reasons, *notes.values()]) + "\n"
    folder.write("summary.md", text)
    return text
