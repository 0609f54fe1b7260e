"""The constants of learned features. They are the same for every environment, and free of its units."""

import math
from dataclasses import dataclass

from sb3_lifelong.models.base import Options


@dataclass(frozen=True)
class Recipe:
    # When to plan: once the data has grown by this factor, and by this many steps.
    growth: float = 1.05
    least_spacing: int = 250

    # A planning call makes `sweeps` sets of targets, each along `n_runs` runs of consecutive transitions, and takes
    # `updates` gradient steps on each. A share of the runs is recent, and a share is where the fit is worst.
    sweeps: int = 6
    sweep_growth: float = 0.3
    n_runs: int = 128
    run_length: int = 32
    recent_share: float = 0.125
    priority_share: float = 0.3
    updates: int = 40
    batch_size: int = 256
    learning_rate: float = 2e-3
    steady_after: int = 10_000  # steps, from which the sweeps grow as calls get rarer, and the learning rate fades
    weight_decay: float = 0.05
    averaging: float = 0.1  # how far the averaged network moves to the trained one, at every fourth update

    longest_discount: float = 0.99
    shortest_discount: float = 0.96
    trace: float = 0.85
    aliased_trace: float = 0.95
    off_policy_trace: float = 0.2  # what is left of the trace after an action that the policy would not take
    gap_increase: float = 0.6  # advantage learning's alpha (Bellemare et al., 2016)
    loop_weight: float = 0.3  # of the loss for telling which actions change nothing
    n_policies: int = 6
    transfer_penalty: float = 0.2  # in spreads of the values, for each unit of distance from a policy's own task
    longest_timed_horizon: int = 50  # up to which the network is told the step

    bonus: float = 0.02  # over the spread of the values
    explorer_discount: float = 0.93
    explorer_share: float = 0.3
    random_share: float = 0.1
    repeat_penalty: float = 0.3  # over the spread of the values
    least_support: float = 0.05

    def discount(self, share_rewarded: float) -> float:
        """For where ``gamma`` is 1. If most steps pay nothing, only the discount tells progress from waiting, by a
        margin that must exceed the network's error. So it then looks no further ahead than the next few rewards."""
        if share_rewarded > 0.25:
            return self.longest_discount
        return min(max(1 - share_rewarded / 1.5, self.shortest_discount), self.longest_discount)

    def n_sweeps(self, n_samples: int) -> int:
        return round(self.sweeps * min(max(1.0, n_samples / self.steady_after), 10.0) ** self.sweep_growth)

    def step_size(self, n_samples: int) -> float:
        return self.learning_rate * max(_fading(self.steady_after, n_samples), 0.25)

    def bonus_weight(self, n_samples: int) -> float:
        return self.bonus * _fading(3000, n_samples)

    def options(self, n_samples: int, horizon: int, spreads: tuple[float, float]) -> Options:
        """:param spreads: of the values, and of the explorer's"""
        penalties = (self.repeat_penalty * spreads[0], self.repeat_penalty * spreads[1])
        if not n_samples:
            return Options(1.0, 0.0, penalties, horizon)
        random_share = self.random_share / 3 * _fading(5000, n_samples)  # a held action lasts about three steps
        return Options(random_share, self.explorer_share * _fading(20_000, n_samples), penalties, horizon)


def _fading(start: int, n_samples: int) -> float:
    return math.sqrt(min(1.0, start / n_samples))
