"""Holding back Ctrl-C for the moment that it takes to leave a model consistent."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class _Uninterrupted(threading.local):
    """Inside :func:`deferring_interrupts`, a Ctrl-C in this context is raised when the context ends."""

    depth = 0
    is_held = False

    def __enter__(self) -> None:
        self.depth += 1

    def __exit__(self, *_: object) -> None:
        self.depth -= 1
        if self.is_held and not self.depth:
            self.is_held = False
            raise KeyboardInterrupt


uninterrupted = _Uninterrupted()


def _on_interrupt(number: int, frame: FrameType | None) -> None:
    if not uninterrupted.depth:
        raise KeyboardInterrupt
    uninterrupted.is_held = True


@contextmanager
def deferring_interrupts() -> Iterator[None]:
    """Makes :data:`uninterrupted` take effect, unless the program has a handler of its own."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, _on_interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def restoring_on_error(*owners: object) -> Iterator[None]:
    """If the block fails, put back the attributes of these objects, and the entries of their lists and dicts."""
    saved = [
        {name: value.copy() if isinstance(value, list | dict) else value for name, value in vars(owner).items()}
        for owner in owners
    ]
    try:
        yield
    except BaseException:
        for owner, attributes in zip(owners, saved, strict=True):
            vars(owner).update(attributes)
        raise
