"""Progress bars, which must not look stuck while a planning call runs."""

import contextlib
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback, ProgressBarCallback
from tqdm import TqdmExperimentalWarning
from tqdm.rich import tqdm

from sb3_lifelong.agent.errors import Reporter

_SECONDS_BETWEEN_UPDATES = 0.25
_SECONDS_BEFORE_A_BAR = 2.0


def all_callbacks(callback: BaseCallback) -> list[BaseCallback]:
    """A callback, and those in it."""
    return [callback, *(inner for each in getattr(callback, "callbacks", ()) for inner in all_callbacks(each))]


def progress_bar_of(callback: BaseCallback) -> Any:
    """SB3's bar, if there is one among the callbacks."""
    return next((each.pbar for each in all_callbacks(callback) if isinstance(each, ProgressBarCallback)), None)


@contextmanager
def data_set_progress(n_transitions: int, is_shown: bool) -> Iterator[Any]:
    if not is_shown:
        yield None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TqdmExperimentalWarning)
        bar = tqdm(total=n_transitions)
    with bar:
        yield bar
        bar.refresh()


@contextmanager
def planning_progress(reporter: Reporter, is_shown: bool | None) -> Iterator[None]:
    """A bar for one planning call. With None, it appears once the call has run for a while."""
    started, bar = time.monotonic(), None

    def show(share_done: float | None) -> None:
        nonlocal bar
        if bar is None and (is_shown or time.monotonic() > started + _SECONDS_BEFORE_A_BAR):
            bar = stack.enter_context(data_set_progress(100, True))
        if bar is not None:
            bar.update((100 if share_done is None else round(100 * share_done)) - bar.n)

    with contextlib.ExitStack() as stack:
        stack.callback(setattr, reporter, "listener", reporter.listener)
        if is_shown is not False and reporter.listener is None:
            reporter.listener = show
        yield


@contextmanager
def showing_planning(reporter: Reporter, bar: Any) -> Iterator[None]:
    """Once a call has run for a moment, the bar says how far it has come."""
    due: float | None = None
    is_shown = False

    def show(share_done: float | None) -> None:
        nonlocal due, is_shown
        if share_done is None:
            if is_shown:
                bar.set_description_str("")
            due, is_shown = None, False
        elif due is None or time.monotonic() > due:
            if due is not None:
                bar.set_description_str(f"planning, {share_done:.0%} done")
            due, is_shown = time.monotonic() + _SECONDS_BETWEEN_UPDATES, due is not None

    reporter.listener = None if bar is None else show
    try:
        yield
    finally:
        reporter.listener = None
