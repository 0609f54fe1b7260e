"""Sending runs to this machine's cores through joblib, or to a Dask cluster."""

import contextlib
import signal
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import joblib

from sb3_lifelong.cli.sweep import Sweep
from sb3_lifelong.cli.usage import UsageError
from sb3_lifelong.cli.worker import Outcome, Run, execute

_SECONDS_TO_CONNECT = 10

Executor = Callable[[Sweep, list[Run]], Iterator[Outcome]]
"""Gives each run's outcome, as it finishes."""


@contextlib.contextmanager
def executor(scheduler: str | None, n_jobs: int) -> Iterator[Executor]:
    if scheduler is None:
        # Ctrl-C reaches the workers too, and each would print a traceback. This process ends them.
        with joblib.parallel_config("loky", initializer=signal.signal, initargs=(signal.SIGINT, signal.SIG_IGN)):
            yield partial(_on_this_machine, n_jobs)
        return
    from distributed import Client

    try:
        client = Client(scheduler, timeout=_SECONDS_TO_CONNECT)
    except (OSError, ValueError) as error:
        raise UsageError(
            f"No Dask scheduler answers at {scheduler} ({error}). Start one with `dask scheduler`, and give the "
            "address that it prints."
        ) from error
    with client:
        yield partial(_on_cluster, client)


def _on_cluster(client: Any, sweep: Sweep, runs: list[Run]) -> Iterator[Outcome]:
    """The scheduler holds the runs until a worker is free, however late it joins, and resends those of a lost one."""
    from distributed import as_completed

    if not client.nthreads():
        print("The scheduler has no workers yet. The runs start when one joins.", flush=True)
    futures = {client.submit(execute, sweep, run, pure=False): run for run in runs}
    for future in as_completed(futures):
        try:
            outcome = future.result()
        except Exception as error:
            outcome = _lost(futures[future], error)
        future.release()
        yield outcome


def _lost(run: Run, error: Exception) -> Outcome:
    return Outcome(run, error=f"Its worker was lost: {type(error).__name__}: {error}")


def _on_this_machine(n_jobs: int, sweep: Sweep, runs: list[Run]) -> Iterator[Outcome]:
    """A run that kills its process breaks the whole pool, and joblib cannot say which run it was. So the runs that are
    left go one at a time until the culprit is found."""
    left, is_searching = list(runs), False
    while left:
        batch = left[:1] if is_searching else list(left)
        try:
            for outcome in _in_parallel(sweep, batch, n_jobs):
                left.remove(outcome.run)
                yield outcome
        except Exception as error:
            is_searching = len(batch) > 1
            if not is_searching:
                yield _lost(left.pop(0), error)


def _in_parallel(sweep: Sweep, runs: list[Run], n_jobs: int) -> Iterator[Outcome]:
    parallel = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1, pre_dispatch="all")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="joblib")  # that Ctrl-C cancels runs, or a worker was restarted
        yield from parallel(joblib.delayed(execute)(sweep, run) for run in runs)
