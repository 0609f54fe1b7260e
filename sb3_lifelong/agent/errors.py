"""The warning and the error that this package raises beyond the built-in ones."""

import warnings
from collections.abc import Callable


class LifelongWarning(UserWarning):
    """Learning goes on, but an assumption of the algorithm does not hold."""


class BadOutputError(ValueError):
    """A user's callable returned the wrong shape, NaN or infinity."""


class Reporter:
    """Gives each kind of warning once per model, and tells whoever listens how far a planning call has come."""

    def __init__(self) -> None:
        self._given: set[str] = set()
        self.listener: Callable[[float | None], None] | None = None

    def __contains__(self, kind: str) -> bool:
        return kind in self._given

    def warn(self, kind: str, message: str) -> None:
        if kind not in self._given:
            self._given.add(kind)
            warnings.warn(message, LifelongWarning, stacklevel=2)

    def progress(self, share_done: float | None) -> None:
        """None when the call is over."""
        if self.listener is not None:
            self.listener(share_done)
