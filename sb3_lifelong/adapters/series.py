"""A log with one row for each moment, as transitions."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.adapters.datasets import from_cells
from sb3_lifelong.adapters.observations import ObservationReader
from sb3_lifelong.agent.actions import ActionCodec
from sb3_lifelong.agent.outliers import find_outliers

_GAP = 1.5  # times the usual interval, or that many times shorter
_MOST_OUTSIDE = 0.1  # the share of the actions outside their space, above which the units must be wrong
_EPISODE_ENDS = ("terminations", "truncations")
_NAMES = ("observations", "actions", "rewards", "vector_rewards", "action_masks", *_EPISODE_ENDS)

Path = tuple[Any, ...]
"""The keys that lead to a column."""


def as_transitions(
    log: Any, reader: ObservationReader, actions: ActionCodec, horizon: int | None
) -> tuple[dict[str, Any], str]:
    """The transitions, and a message that counts what was left out, if anything was.

    Row ``t`` holds an observation, the action that was then taken, and that step's reward and termination.

    :param horizon: a log that marks no episode's end is cut at this length, and where it is broken; None for no cut
    """
    if missing := [name for name in _NAMES[:2] if name not in log]:
        raise ValueError(f"The data set has no {' or '.join(missing)}. It needs observations and actions, at least.")
    given = dict(_columns({name: log[name] for name in _NAMES if name in log}))
    given, times = _aligned(given)
    columns = dict(_columns(_nested({path: from_cells(values) for path, values in given.items()})))
    columns = {path: _as_numbers(path, values) for path, values in columns.items()}
    n = _common_length(columns)
    infos = np.array(list(log["infos"]), object) if log.get("infos") is not None else None
    if times is not None:
        order = _time_order(times)
        columns, times = {path: values[order] for path, values in columns.items()}, times[order]
        infos = None if infos is None else infos[order]
    terminated, truncated = (np.nan_to_num(columns.pop((name,), np.zeros(n))).reshape(n) != 0 for name in _EPISODE_ENDS)
    observed = {path: values for path, values in columns.items() if path[0] == "observations"}

    has_no_reading = _are_empty(observed.values(), n) | (False if times is None else np.asarray(times.isna()))
    is_empty = has_no_reading | _are_empty(columns.values(), n) | (_following(has_no_reading) & ~terminated)
    is_gap = np.zeros(n, bool) if times is None else _gaps(times) & ~terminated
    is_step = terminated | (~truncated & (np.arange(n) < n - 1))
    has_outlier = _outlier_rows(observed, reader, is_step & ~(is_empty | is_gap | terminated))
    is_outlier = has_outlier | (_following(has_outlier) & ~terminated)
    is_outlier |= _outside_their_space(columns["actions",], is_step & ~is_empty, actions)
    causes = {
        "at an empty value, or one that is not a number": is_step & is_empty,
        "at a gap in time": is_step & is_gap & ~is_empty,
        "at an outlier, far beyond all the others": is_step & is_outlier & ~is_empty & ~is_gap,
    }
    counts = "; ".join(_counted(cause, rows, times) for cause, rows in causes.items() if rows.any())
    if not len(rows := np.flatnonzero(is_step & ~(is_empty | is_gap | is_outlier))):
        reasons = f"Its steps are left out: {counts}" if counts else "It needs two rows in a row"
        raise ValueError(f"The log holds no whole step. {reasons}. Give columns of numbers that share their times.")

    # The row after a termination is of the next episode. A step that terminates needs no next state.
    fields = _nested({path: values[rows] for path, values in columns.items()})
    following = _nested({path: values[rows + ~terminated[rows]] for path, values in observed.items()})
    is_cut = np.append(np.diff((terminated | truncated).cumsum()[rows] - terminated[rows]) > 0, False)
    if horizon is not None and not (terminated | truncated).any():
        is_cut = np.append(np.diff(rows) > 1, False)
        run_starts = np.maximum.accumulate(rows * np.append(True, is_cut[:-1]))
        is_cut |= (rows - run_starts) % horizon == horizon - 1
    fields |= {"next_observations": following["observations"], "infos": None if infos is None else infos[rows]}
    fields |= {"terminations": terminated[rows], "truncations": is_cut & ~terminated[rows]}
    n_left_out = int(is_step.sum()) - len(rows)
    return fields, f"{n_left_out:,} of the log's {is_step.sum():,} steps are left out: {counts}." * bool(counts)


def _columns(values: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    if isinstance(values, Mapping):
        for key, part in values.items():
            yield from _columns(part, (*path, key))
    elif isinstance(values, tuple) and path[0] == "observations" and all(np.ndim(part) for part in values):
        yield from _columns(dict(enumerate(values)), path)
    else:
        yield path, values


def _nested(columns: Mapping[Path, Any]) -> dict[Any, Any]:
    nested: dict[Any, Any] = {}
    for (*keys, last), values in columns.items():
        functools.reduce(lambda level, key: level.setdefault(key, {}), keys, nested)[last] = values
    return nested


def _aligned(columns: dict[Path, Any]) -> tuple[dict[Path, Any], Any]:
    """With all of pandas' objects on one index; and that index, if it is of times."""
    indexes = {path: values.index for path, values in columns.items() if hasattr(values, "iloc")}
    timed = {path: index for path, index in indexes.items() if index.dtype.kind in "mM"}
    for index in timed.values():
        if len(repeated := index[index.duplicated() & index.notna()]):
            raise ValueError(
                f"The log has the time {repeated[0]} more than once, so the order of its rows is not known. Keep one "
                "row for each time, as with table[~table.index.duplicated()]. If clocks were put back, use UTC."
            )
    first: Any = next(iter((timed or indexes).values()), None)
    if all(index.equals(first) for index in (timed or indexes).values()):
        return columns, first if timed else None
    if not timed:  # labels in another order
        is_shuffled = first.is_unique and all(
            len(index) == len(first) and first.isin(index).all() for index in indexes.values()
        )
        return columns | {path: columns[path].reindex(first) for path in indexes if is_shuffled}, None
    if (
        len(timed) < len(columns)
        or len({(index.dtype.kind, getattr(index, "tz", None) is None) for index in timed.values()}) > 1
    ):
        raise ValueError("The log's columns have different times, and cannot be matched. Take them from one table.")
    times = functools.reduce(lambda joined, index: joined.union(index.dropna()), timed.values(), first.dropna())
    return {path: values[values.index.notna()].reindex(times) for path, values in columns.items()}, times


def _as_numbers(path: Path, values: Any) -> np.ndarray:
    """A cell that is not a number, such as a historian's "Bad Input", is NaN."""
    values = values.detach().cpu().numpy() if isinstance(values, th.Tensor) else values
    values = np.ma.filled(values.astype(np.float64), np.nan) if isinstance(values, np.ma.MaskedArray) else values
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{_name(path)}: every row must be an array of numbers, and all of one shape.") from None
    if not array.ndim or not len(array):
        raise ValueError(f"{_name(path)} has no rows: the log must hold at least two.")
    return array if array.dtype.kind in "biuf" else np.vectorize(_number, [np.float64])(array.astype(object))


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan


def _name(path: Path) -> str:
    return path[0] + "".join(f"[{key!r}]" for key in path[1:])


def _common_length(columns: dict[Path, np.ndarray]) -> int:
    """All but the observations may lack the last row, after which nothing was observed."""
    n = len(next(iter(columns.values())))
    for path, values in columns.items():
        if len(values) == n - 1 and path[0] != "observations":
            columns[path] = np.concatenate([values, np.zeros_like(values[:1])])
        elif len(values) != n:
            raise ValueError(
                f"{_name(path)} has {len(values)} rows and observations has {n}: give one for each moment."
            )
    return n


def _time_order(times: Any) -> np.ndarray:
    return np.lexsort([times.asi8, times.isna()])


def _gaps(times: Any) -> np.ndarray:
    """Whether the next row is not one interval later."""
    intervals = np.diff(times.dropna().asi8)
    is_gap = np.zeros(len(times), bool)
    if len(intervals):
        usual = np.quantile(intervals, 0.5, method="lower")
        is_gap[: len(intervals)] = (intervals > _GAP * usual) | (_GAP * intervals < usual)
    return is_gap


def _following(flags: np.ndarray) -> np.ndarray:
    return np.append(flags[1:], False)


def _are_empty(columns: Any, n: int) -> np.ndarray:
    is_empty = np.zeros(n, bool)
    for values in (values for values in columns if values.dtype.kind == "f"):
        is_empty |= ~np.isfinite(values).reshape(n, -1).all(1)
    return is_empty


def _outlier_rows(observed: Mapping[Path, np.ndarray], reader: ObservationReader, is_step: np.ndarray) -> np.ndarray:
    """Those that hold a reading far beyond all the others, or a discrete one that their space lacks."""
    rows, is_outlier = np.flatnonzero(is_step), np.zeros(len(is_step), bool)
    for part in () if reader.codec.is_image else reader.codec.parts:
        key = () if part.key is None else (part.key,)
        values = observed.get(("observations", *key), observed.get(("observations", "state", *key)))
        if values is None or values[0].size != len(part.low):  # reading the transitions names that fault
            continue
        values = values.reshape(len(values), -1)
        if part.dtype.kind != "f":
            is_outlier |= ((values < part.low) | (values > part.high)).any(1)
            continue
        before, after = find_outliers(values[rows], values[rows + 1], part.low, part.high)
        is_outlier[rows[before.any(1)]] = is_outlier[rows[after.any(1)] + 1] = True
    return is_outlier


def _outside_their_space(played: np.ndarray, is_step: np.ndarray, actions: ActionCodec) -> np.ndarray:
    is_outside = np.zeros(len(played), bool)
    if is_step.any() and played[0].size == np.prod(actions.shape):
        is_outside[is_step] = ~actions.encode(played[is_step].reshape(-1, *actions.shape))[1]
    if is_outside.sum() > max(1, _MOST_OUTSIDE * is_step.sum()):
        raise ValueError(
            f"{is_outside.sum():,} of the log's actions, such as {played[is_outside.argmax()]} in row "
            f"{is_outside.argmax()}, are not in the action space, {actions.space}. Give them in its units."
        )
    return is_outside


def _counted(cause: str, is_left_out: np.ndarray, times: Any) -> str:
    first = int(is_left_out.argmax())
    return f"{is_left_out.sum():,} {cause} (first from {f'row {first}' if times is None else times[first]})"
