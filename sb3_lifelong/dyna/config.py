"""The constants of LifelongDyna. They are the same for every environment, and free of its units."""

from collections.abc import Callable
from dataclasses import dataclass

import torch as th


@dataclass(frozen=True)
class Recipe:
    """How an actor and its critics are trained.

    :param rollout_length: times the root of the discount's horizon, which is 7 at 0.98 and 14 at 0.995
    :param trace: the ``λ`` of the returns
    :param target_entropy: for each action dimension
    :param critic_loss: of each error
    """

    rollout_length: float
    trace: float
    target_entropy: float
    critic_loss: Callable[[th.Tensor], th.Tensor]


USUAL = Recipe(rollout_length=0.6, trace=0.9, target_entropy=-1.0, critic_loss=th.square)
CONTROLLER = Recipe(rollout_length=1.2, trace=1.0, target_entropy=-2.0, critic_loss=th.abs)
"""For a policy with a memory, which has to settle exactly. Near a set-point the values are nearly flat, so any error in
the critics' slope becomes an offset. The returns therefore rest less on the critics, whose small errors count as much
as their large ones. And the policy has less noise, which would blur its estimates."""


@dataclass(frozen=True)
class Config:
    # When to plan, and how long. `effort` multiplies every count of updates.
    least_spacing: int = 250  # steps
    model_updates: float = 0.4  # for each new step
    first_model_updates: int = 500
    offline_model_steps: int = 7500  # stored steps that count as new, before a zero-shot plan
    most_model_updates: int = 15_000
    policy_updates: float = 0.2  # for each new step
    first_reward_updates: int = 300
    first_policy_updates: int = 250  # at least
    offline_updates: int = 900  # of a policy that is planned zero-shot
    family_factor: float = 3.0  # on those, for a task with parameters
    practice_growth: float = 2.0  # of the data, after which a task that is not being played is trained again
    practice_updates: int = 400
    recent_share: float = 0.25  # of a batch, which comes from the latest steps
    least_recent: int = 1000  # steps; or a tenth of them all

    # The networks.
    few_numbers: int = 8  # in a state and an action together, up to which the default networks are narrower
    n_members: int = 4  # of the ensemble
    n_folds: int = 16  # each member is not fitted to one of them
    segment_length: int = 16  # steps, which are in the same fold
    model_learning_rate: float = 6e-3
    reward_width: int = 64  # doubled for a task with parameters
    termination_width: int = 64

    # An update: the actor ascends the λ-return of short rollouts.
    discount: float = 0.98
    discount_with_terminations: float = 0.995
    undiscounted_horizons: tuple[int, int] = (50, 1000)  # the least and the most steps that gamma=1 looks ahead
    imagined_steps: int = 512  # of all the rollouts
    history_share: float = 0.5  # of the history, by which rollouts are longer, so that a delayed effect falls in them
    most_trial_rollouts: int = 25  # in a row, which judge the actor that a new task starts from
    most_rollout_length: int = 16
    noise: float = 0.7  # of the model's own, part of which is its error and leads to states that cannot be
    episode_share: float = 0.5  # of the rollouts, which start early in an episode, as the discount weighs its steps
    actor_learning_rate: float = 3e-3
    critic_learning_rate: float = 5e-3
    reward_learning_rate: float = 3e-3
    reward_batch_size: int = 256
    most_examples: int = 20_000  # of rewards and terminations, in one planning call
    target_rate: float = 0.2
    scale_rate: float = 0.3  # how far a task's units follow the data, at each planning call
    least_unit: float = 0.1  # of the mean reward, where episodes can end
    first_entropy_weight: float = 0.02
    entropy_rate: float = 0.02

    largest_reward: float = 10.0  # deviations beyond the stored ones, past which an imagined reward is clipped

    # Caution, in a plan that is made zero-shot or from a data set.
    harmless_disagreement: float = 0.15  # in deviations of the reward
    caution: float = 6.0  # times two members' disagreement on what a step is worth, for each unit of log novelty
    usual_log_novelty: float = 0.4  # up to which a step costs nothing
    updates_between_measures: int = 8  # of that disagreement

    # Limits. An excess is in deviations of a step's change.
    limit_margin: float = 0.1
    novelty_margin: float = 2.0  # is added for each unit of log novelty
    share_near_limit: float = 0.01  # of the imagined steps, which may lack that margin
    limit_softness: float = 5.0  # the excess from which the penalty grows more slowly
    limit_weights: tuple[float, float] = (10.0, 300.0)  # the first and least, and the most, in deviations of the reward
    limit_rate: float = 0.02  # of the weight's logarithm, at each update

    # The observer of offset-free control.
    disturbance_range: float = 0.6  # of the deviation of the changes that holding an action would bring
    drift: float = 0.15  # of a disturbance's range, by which it is taken to move in a step
    most_observer_gain: float = 0.15
    most_disturbance: float = 2.0  # times its range, to which an estimate is clipped

    # The bonus, in deviations of the reward for each unit of log novelty.
    reward_caution: float = 0.5
    curiosity: float = 3.0
    most_log_novelty: float = 3.0

    # Forecasts and warnings.
    forecast_steps: int = 6400  # that each member imagines
    forecast_episodes: tuple[int, int] = (6, 32)  # the fewest and the most that those are
    report_growth: float = 1.5  # of the data, between two imagined returns in the log
    most_novelty: float = 2.0  # of a supported forecast
    most_uncertainty: float = 0.1  # of the forecast's gain on random play
    most_model_error: float = 0.7  # of the variance of familiar new steps, which the model may keep missing unwarned
    model_error_from: int = 2000  # steps


CONFIG = Config()
