"""When to plan."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

REFIT_GROWTH = 1.05
"""A network has no ``log det Λ`` to watch. It is fitted again when its data has grown by this factor."""


def data_growth(n_now: int, n_at_last_fit: int) -> float:
    """How many times the data has grown by ``REFIT_GROWTH``."""
    return math.log(max(n_now, 1) / max(n_at_last_fit, 1), REFIT_GROWTH)


def steps_until_refit(n_at_last_fit: int, least: float, threshold: float = 1.0) -> float:
    """Until :func:`data_growth` reaches ``threshold``, and at least ``least``."""
    return max(least, (REFIT_GROWTH**threshold - 1) * n_at_last_fit)


@dataclass(frozen=True)
class Schedule:
    """The paper's: plan when some step's ``log det Λ`` has grown by more than ``threshold``.

    :param episode_growth: also plan when the number of episodes has grown by this factor, to follow tasks that teach
        nothing new of the dynamics
    """

    threshold: float
    episode_growth: float = math.inf

    @staticmethod
    def growth(now: Sequence[float], at_last_call: Sequence[float]) -> float:
        """The test of Algorithm 2: ``max_h (log det Λ_h^k − log det Λ_h^k̃)``."""
        return max((new - old for new, old in zip(now, at_last_call, strict=False)), default=0.0)

    def is_due(self, growth: float, episode: int, last_episode: int, task_matters: Callable[[], bool]) -> bool:
        return growth > self.threshold or (episode >= self.episode_growth * last_episode and task_matters())

    def bound(self, most_information: float, episode: int) -> float:
        """The most calls that ``episode`` episodes can trigger."""
        if self == EVERY_EPISODE:
            return episode
        return most_information / self.threshold + math.log(episode, self.episode_growth)


EVERY_EPISODE = Schedule(-math.inf)
