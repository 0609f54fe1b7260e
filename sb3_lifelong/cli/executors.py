"""Sending runs through joblib, to this machine's cores or to a Dask cluster."""

import contextlib
import signal
import warnings
from collections.abc import Iterator

import joblib

from sb3_lifelong.cli.sweep import Sweep
from sb3_lifelong.cli.usage import UsageError
from sb3_lifelong.cli.worker import Outcome, Run, execute

_SECONDS_TO_CONNECT = 10


@contextlib.contextmanager
def backend(scheduler: str | None) -> Iterator[None]:
    if scheduler is None:
        # Ctrl-C reaches the workers too, and each would print a traceback. This process ends them.
        with joblib.parallel_config("loky", initializer=signal.signal, initargs=(signal.SIGINT, signal.SIG_IGN)):
            yield
        return
    from distributed import Client

    try:
        client = Client(scheduler, timeout=_SECONDS_TO_CONNECT)
    except (OSError, ValueError) as error:
        raise UsageError(
            f"No Dask scheduler answers at {scheduler} ({error}). Start one with `dask scheduler`, and give the "
            "address that it prints."
        ) from error
    with client, joblib.parallel_config(backend="dask", wait_for_workers_timeout=600):
        yield


def outcomes(sweep: Sweep, runs: list[Run], n_jobs: int) -> Iterator[Outcome]:
    """Each run's outcome, as it finishes.

    A run that kills its process breaks the whole pool, and joblib cannot say which run it was. So the runs that are
    left go one at a time until the culprit is found.
    """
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
                yield Outcome(left.pop(0), error=f"Its worker was lost: {type(error).__name__}: {error}")


def _in_parallel(sweep: Sweep, runs: list[Run], n_jobs: int) -> Iterator[Outcome]:
    parallel = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1, pre_dispatch="all")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="joblib")  # that Ctrl-C cancels runs, or a worker was restarted
        yield from parallel(joblib.delayed(execute)(sweep, run) for run in runs)
