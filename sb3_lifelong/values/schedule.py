"""When to plan."""

import math
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Schedule:
    """The paper's: plan when some step's ``log det Λ`` has grown by more than ``threshold``.

    :param episode_growth: also plan when the number of episodes has grown by this factor, to follow tasks that teach
        nothing new of the dynamics
    """

    threshold: float
    episode_growth: float = math.inf

    def is_due(self, growth: float, episode: int, last_episode: int, task_matters: Callable[[], bool]) -> bool:
        return growth > self.threshold or (episode >= self.episode_growth * last_episode and task_matters())

    def bound(self, most_information: float, episode: int) -> float:
        """The most calls that ``episode`` episodes can trigger."""
        if self == EVERY_EPISODE:
            return episode
        return most_information / self.threshold + math.log(episode, self.episode_growth)


EVERY_EPISODE = Schedule(-math.inf)
