"""The constants of learned features. They are the same for every environment, and free of its units."""

import math
from dataclasses import dataclass, replace

from sb3_lifelong.models.base import Options


@dataclass(frozen=True)
class Recipe:
    # When to plan: once the data has grown by this factor, and by this many steps.
    growth: float = 1.05
    least_spacing: int = 250

    # A planning call makes `sweeps` sets of targets, each along `n_runs` runs of consecutive transitions, and takes
    # `updates` gradient steps on each. Some of the runs are recent, and some are those that beat their prediction.
    sweeps: int = 6
    n_runs: int = 256
    run_length: int = 16
    recent_share: float = 0.125
    priority_share: float = 0.3
    updates: int = 40
    batch_size: int = 256
    most_averaged: int = 1  # of the last sweeps, whose mean network is the plan
    learning_rate: float = 2e-3
    steady_after: int = 10_000  # steps
    weight_decay: float = 0.05
    averaging: float = 0.1  # how far the averaged network moves to the trained one, at every fourth update

    longest_discount: float = 0.99
    shortest_discount: float = 0.96
    trace: float = 0.85
    off_policy_trace: float = 0.5  # what is left of the trace after an action that the policy would not take
    gap_increase: float = 0.6  # advantage learning's alpha (Bellemare et al., 2016)
    component_weight: float = 0.2  # of the loss on every component, beside that on each policy's own value
    explorer_weight: float = 0.3
    loop_weight: float = 0.3  # of the loss for telling which actions change nothing
    huber: float = math.inf  # the error, in spreads of the values, past which the loss is linear
    n_policies: int = 8
    transfer_penalty: float = 1.2  # in spreads of the values, for each unit of distance from a policy's own task
    longest_timed_horizon: int = 50  # up to which the network is told the step

    bonus: float = 0.02  # over the spread of the values
    explorer_discount: float = 0.93
    explorer_share: float = 0.35
    shaped_explorer_share: float = 0.02
    random_share: float = 0.1
    repeat_penalty: float = 0.3  # over the spread of the values
    least_support: float = 0.05
    failures_clipped_until: int = 0  # steps

    def for_aliased_states(self) -> "Recipe":
        """Where different states look alike, real returns are trusted over predicted values."""
        return replace(
            self, trace=0.95, off_policy_trace=1.0, run_length=2 * self.run_length, n_runs=1 + self.n_runs // 2
        )

    def for_shaped_rewards(self) -> "Recipe":
        """Where rewards give a signal at most steps, no discount is needed to tell progress from waiting, and a short
        one would pay for putting off a failure. The explorer seldom plays, so the bonus has to do more. Actions differ
        by little, which the squares of a few large errors would drown."""
        return replace(self, longest_discount=0.995, bonus=5 * self.bonus, failures_clipped_until=60_000, huber=0.2)

    def huber_threshold(self, n_samples: int) -> float:
        """Huber's loss gives rare outcomes too little weight, so with much data it turns into the square."""
        return self.huber * max(1.0, n_samples / 100_000)

    def caution(self, n_samples: int, share_positive: float) -> tuple[float, float]:
        """The most that an episode's last step may cost, in large ordinary rewards; and the share of the discount's
        horizon to use.

        A network spreads a large penalty over all the states near it. Where the goal lies among those, the policy then
        keeps away, and never finds it. So the penalty is phased in. Meanwhile there is no failure to put off, and a
        short horizon makes the policy follow the shaping. That is safe only where going on can pay: if every step
        costs, a cheap failure would be the best policy.

        :param share_positive: of the rewards so far
        """
        if n_samples >= self.failures_clipped_until or share_positive < 0.1:
            return math.inf, 1.0
        progress = max(0.25, n_samples / self.failures_clipped_until)
        return (4 * progress) ** 3, progress

    def discount(self, share_rewarded: float) -> float:
        """For where ``gamma`` is 1. If most steps pay nothing, only the discount tells progress from waiting, by a
        margin that must exceed the network's error. So it then looks no further ahead than the next few rewards."""
        if share_rewarded > 0.25:
            return self.longest_discount
        return min(max(1 - share_rewarded / 1.5, self.shortest_discount), self.longest_discount)

    def at(self, n_samples: int) -> "Recipe":
        """For one planning call. As calls get rarer, each may cost more, and takes smaller steps."""
        age = min(max(1.0, n_samples / self.steady_after), 10.0)
        return replace(
            self,
            sweeps=round(self.sweeps * age**0.2),
            most_averaged=1 + round(self.sweeps * (age**0.2 - 1)),
            n_runs=min(round(self.n_runs * age**0.45), 1 + 2 * n_samples // self.run_length),
            updates=4 * round(self.updates / 4 * age**0.15),
            batch_size=self.batch_size if n_samples > self.steady_after / 4 else max(64, self.batch_size // 2),
            learning_rate=self.learning_rate / age**0.5,
        )

    def bonus_weight(self, n_samples: int) -> float:
        return self.bonus * _fading(3000, n_samples)

    def options(self, n_samples: int, horizon: int, spreads: tuple[float, float], is_shaped: bool) -> Options:
        """:param spreads: of the values, and of the explorer's
        :param is_shaped: whether rewards give a signal at most steps. Little then needs finding, and what an explorer
            finds is mostly far-off failure, whose size drowns the differences that matter.
        """
        penalties = (self.repeat_penalty * spreads[0], self.repeat_penalty * spreads[1])
        if not n_samples:
            return Options(1.0, 0.0, penalties, horizon)
        random_share = self.random_share / 3 * _fading(5000, n_samples)  # a held action lasts about three steps
        explorer_share = (self.shaped_explorer_share if is_shaped else self.explorer_share) * _fading(20_000, n_samples)
        return Options(random_share, explorer_share, penalties, horizon)


def _fading(start: int, n_samples: int) -> float:
    return math.sqrt(min(1.0, start / n_samples))
