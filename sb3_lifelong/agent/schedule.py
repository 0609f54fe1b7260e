"""When to plan."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Schedule:
    """The paper's: plan when some step's ``log det Λ`` has grown by more than ``threshold``.

    :param on_doubling: also plan when the number of episodes has doubled, to follow tasks that teach nothing new
    """

    threshold: float
    on_doubling: bool = False

    def is_due(self, growth: float, episode: int, last_episode: int) -> bool:
        return growth > self.threshold or (self.on_doubling and episode >= 2 * last_episode)

    def bound(self, most_information: float, episode: int) -> float:
        """The most calls that ``episode`` episodes can trigger."""
        if self == EVERY_EPISODE:
            return episode
        return most_information / self.threshold + self.on_doubling * math.log2(episode)


EVERY_EPISODE = Schedule(-math.inf)
