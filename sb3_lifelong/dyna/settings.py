"""What a user chooses of LifelongDyna."""

from dataclasses import dataclass
from typing import Any

from sb3_lifelong.dyna.config import CONFIG


@dataclass(frozen=True)
class DynaSettings:
    """The constructor's arguments. See :class:`~sb3_lifelong.LifelongDyna`."""

    effort: float
    gamma: float | None
    learning_starts: int
    buffer_size: int
    horizon: int | None
    history: int = 0
    offset_free: bool = False
    limits: Any = None

    @property
    def n_random_steps(self) -> int:
        return max(self.learning_starts, CONFIG.least_spacing)

    def scaled(self, n_updates: float) -> int:
        """By the ``effort``."""
        return max(1, round(self.effort * n_updates))
