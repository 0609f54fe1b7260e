"""The constants of learned features. They are the same for every environment, and free of its units."""

import dataclasses
from dataclasses import dataclass


@dataclass(frozen=True)
class Config:
    # When to plan: once the data has grown by this factor, and by this many steps.
    growth: float = 1.05
    least_spacing: int = 250
    first_spacing: int = 27  # times the square of a real action's entries; many need more data for a first fit
    most_first_spacing: int = 1000

    # A planning call makes `sweeps` sets of targets, each along `n_segments` segments of transitions, and takes
    # `updates` gradient steps on each. Calls get rarer with age, so each makes more sweeps, of smaller steps.
    sweeps: int = 6
    n_segments: int = 256
    segment_length: int = 16
    recent_share: float = 0.125
    updates: int = 32
    batch_size: int = 256
    half_batch_age: float = 0.25  # under which batches are half as large
    learning_rate: float = 2e-3
    weight_decay: float = 0.05
    action_ridge: float = 40.0  # in transitions, for each entry of an action after the first
    averaging: float = 0.1  # how far the averaged network moves to the trained one, each time
    updates_per_averaging: int = 4
    age_unit: int = 10_000  # steps
    most_age: float = 20.0
    sweeps_power: float = 0.4  # of the age
    entries_power: float = 1.5  # of an action's entries, by which the age is multiplied for that
    rate_power: float = 0.3
    steps_per_sweep: int = 200  # of data that no earlier call has seen
    most_sweeps: int = 200
    most_numbers: int = 2**22  # of four bytes, in the states of one sample
    n_for_statistics: int = 2**13  # states, to which the inputs' scales and the bonus are fitted
    convolution_cost: int = 4  # by which the segments and the batch are divided

    # Targets.
    horizons_per_episode: float = 5.0
    room_to_last: int = 3  # times the longest episode played, so that lasting longer is seen to pay
    least_discount: float = 0.98
    most_discount: float = 0.995
    longest_timed_horizon: int = 50  # up to which the network is told the step
    trace: float = 0.9
    trace_power: float = 0.2  # of the entries of an action, each of which may stray from the greedy policy
    trace_gap: float = 2.0  # the gap, in spreads of the values, that cuts a trace to 1/e, per entry after the first
    gap_increase: float = 0.5  # advantage learning's alpha
    component_weight: float = 0.2  # of the loss on every component, beside that on the task's own value
    least_scale_of_centre: float = 0.02  # so that a component that hardly varies is not blown up
    least_scale_of_largest: float = 0.1  # nor is a minor one

    # Relabeller.
    n_policies: int = 8  # in value_vectors
    relabelled_share: float = 0.5
    relabelled_goal_share: float = 0.8
    enough_arrivals: float = 50.0  # at a typical goal, after which hindsight fades

    # Inputs.
    largest_input: float = 10.0  # deviations
    least_deviation: float = 0.05  # of a coordinate's range, so that one that seldom moves is not huge when it does

    # Exploring. The shares and the noise fade with the steps.
    bonus_features: int = 160
    bonus_ridge: float = 0.01
    bonus_discount: float = 0.93
    bonus_weight: float = 0.2  # beside the task's value, each in its own spread
    bonus_loss_weight: float = 0.3
    bonus_share: float = 0.3  # of the steps, in which the bonus alone is sought
    stretch: int = 40  # the mean length of those stretches, and the longest hold of a random action
    random_share: float = 0.1
    mean_hold: float = 3.0  # steps
    first_hold_rate: float = 0.4  # of new random actions, before the first fit
    lasting_power: float = 2.0  # of an action's entries, by which the bonus and the holds are divided
    epsilon: float = 0.07  # the chance that one of many entries is random, for one step
    action_noise: float = 0.15  # on continuous actions, which lie in [-1, 1]
    escape_rate: float = 1.0  # of a random action after one that changed nothing
    block: int = 512  # steps
    greedy_share: float = 0.7  # of the blocks, in the end, in which only the noise and the escapes are left
    fading_from: int = 4000  # steps
    randomness_power: float = 0.25  # of the fading, for random actions and noise
    optimism_power: float = 0.5  # the same for `bonus_weight` and `trace_gap`

    # Data sets.
    imitation_weight: float = 0.1  # of the loss for telling which actions were played
    prior_weight: float = 0.15  # in spreads of the values, for each unit of an action's log-probability
    least_support: float = 0.05  # the least probability, over the likeliest action's, of one that is played


CONFIG = Config()


def fading(n_samples: int) -> float:
    """1 at first, and then in inverse proportion to the data."""
    return min(1.0, CONFIG.fading_from / max(n_samples, 1))


@dataclass(frozen=True)
class Readout:
    """The constants that a network's outputs are read with. Each network saves its own, so that it predicts as it did
    whatever becomes of the recipe."""

    longest_timed_horizon: int
    largest_input: float
    gap_increase: float
    prior_weight: float
    least_support: float
    n_policies: int

    @staticmethod
    def current() -> "Readout":
        return Readout(**{field.name: getattr(CONFIG, field.name) for field in dataclasses.fields(Readout)})
