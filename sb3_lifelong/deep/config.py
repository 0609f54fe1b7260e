"""The constants of learned features. They are the same for every environment, and free of its units."""

import dataclasses
import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Config:
    least_spacing: int = 250  # steps between two planning calls, however little data there is

    # A planning call makes `sweeps` sets of targets, each along `batch_size` segments of consecutive transitions, and
    # takes `updates` gradient steps on each.
    sweeps: int = 6
    segment_length: int = 16
    recent_share: float = 0.125  # of the segments, which are drawn from the latest data
    least_recent: int = 2000  # steps that count as the latest
    updates: int = 32
    batch_size: int = 256
    learning_rate: float = 2e-3
    weight_decay: float = 0.05  # more would erase a sparse reward between the samples that hold it
    averaging: float = 0.026  # how far the averaged network moves to the trained one, at each gradient step
    age_unit: int = 10_000  # steps, past which calls are rare enough to make more sweeps, of smaller gradient steps
    sweeps_power: float = 0.4  # the sweeps grow as this power of the age and of an action's dimensions
    learning_rate_power: float = 0.4  # the learning rate falls as this power of the age
    steps_per_sweep: int = 200  # of a data set, or of any data that a network has not been fitted to
    least_offline_sweeps: int = 80  # for a known reward, since a value travels only a segment in each
    most_sweeps: int = 200
    most_numbers: int = 2**22  # of four bytes, in the states of one sample
    sample_size: int = 4096  # transitions, on which scales, bonuses and rewards are fitted
    convolution_cost: int = 4  # by which the segments and the batch are divided

    # Targets and losses.
    horizons_per_episode: float = 5.0  # the discount is 1 - this / T, as in TD-MPC2
    room_to_last: int = 3  # T is at most this times the longest episode, so that lasting longer is seen to pay
    least_discount: float = 0.98
    most_discount: float = 0.995
    trace: float = 0.9  # lambda
    trace_power: float = 0.4  # lambda shrinks with this power of how far actions stray
    trace_gap: float = 2.0  # the action gap, in spreads of the values, that cuts a trace to 1/e
    gap_increase: float = 0.5  # advantage learning's alpha
    action_ridge: float = 40.0  # in transitions, for each action dimension after the first
    auxiliary_weight: float = 0.2  # of the losses on single components, beside that on the task's own value
    imitation_weight: float = 0.2  # of the loss on the logged actions
    reward_weight: float = 4.0  # of the loss on a scalar reward
    least_scale: float = 0.03  # of a quantity's size, so that one that hardly varies is not blown up
    largest_input: float = 10.0  # deviations

    # Tasks.
    relabelled_share: float = 0.5  # of the segments, which get other weights on the objectives
    borrowed_share: float = 0.75  # which come from another named task
    new_goal_share: float = 0.75  # which get another goal
    least_trust: float = 0.5  # the share of a reward's variance that must be predictable, to judge others' steps by it
    refresh_growth: float = 1.25  # of the data, between two fits of tasks that are not being played
    enough_arrivals: float = 50.0  # at a typical goal, after which hindsight fades

    # Exploring. All of it fades with the steps.
    bonus_features: int = 160
    bonus_discount: float = 0.93
    bonus_share: float = 0.25  # of the bonus in an action's value, and of the steps in which it alone is sought
    stretch: int = 40  # the mean length of those stretches
    longest_hold: int = 40  # steps, of a random action
    most_random_steps: int = 4000  # before the first fit
    random_share: float = 0.07  # the chance that an action dimension is random, for one step
    action_noise: float = 0.15  # on continuous actions, which lie in [-1, 1]
    fading_from: int = 4000  # steps

    # Data sets.
    imitates_until: int = 2000  # own steps, for which a known reward keeps to the stored actions
    prior_weight: float = 0.15  # in spreads of the values, for each unit of an action's log-probability
    least_support: float = 0.05  # the least probability, over the likeliest action's, of one that is played


CONFIG = Config()


@dataclass(frozen=True)
class Readout:
    """The constants that a network's outputs are read with. Each network saves its own, so that it predicts as it did
    whatever becomes of the recipe."""

    longest_timed_horizon: int
    largest_input: float
    gap_increase: float
    prior_weight: float
    least_support: float
    bonus_share: float
    fading_from: int
    n_policies: int = 8
    """How many ``value_vectors`` lists. It has no part in learning."""
    principal_components: int = 16
    """Of the last hidden layer, in the ``φ`` of the paper's algorithms."""

    @staticmethod
    def current() -> "Readout":
        names = [field.name for field in dataclasses.fields(Readout) if hasattr(CONFIG, field.name)]
        # The network is told the step only if the episode is no longer than the discount looks ahead.
        return Readout(round(1 / (1 - CONFIG.least_discount)), **{name: getattr(CONFIG, name) for name in names})

    def fading(self, n_samples: int) -> float:
        """1 at first, and then as one over the root of the data, as a confidence interval does."""
        return math.sqrt(min(1.0, self.fading_from / max(n_samples, 1)))
