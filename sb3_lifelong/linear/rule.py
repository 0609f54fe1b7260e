"""The paper's rule, to the letter: one ``β`` for every step, and values between 0 and ``H`` rewards."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch as th

from sb3_lifelong.agent.errors import Reporter
from sb3_lifelong.features.encoders import Encoder
from sb3_lifelong.paper.backward import Pass, Solver, backward_pass
from sb3_lifelong.values.problem import Settings
from sb3_lifelong.values.rewards import RewardBounds


class Defaults(NamedTuple):
    """:param ridge: ``λ``, for features of norm 1
    :param joint_ridge: the least ``λ`` for blocks of ``ψ`` that are larger than those of ``φ``
    :param headroom: how many times the largest reward seen an unseen one may be; None assumes the range ``[0, 1]``
    :param noise_factor: ``c`` in the practical rule's radius
    """

    ridge: float = 1.0
    joint_ridge: float = 0.0
    headroom: float | None = None
    state_budget: float = math.inf
    noise_factor: float = 0.0


class Residuals(NamedTuple):
    """What one step's regression shows. ``deviation`` gives that of the next values, or None if there can be none."""

    n_samples: int
    n_parameters: float
    deviation: Callable[[], float | None]
    reward_deviation: float


class PassLimits(NamedTuple):
    """What decides how many steps a backward pass solves and keeps.

    :param depth: the fewest that it solves
    """

    depth: int
    steps_are_alike: bool
    is_one_hot: bool
    is_noiseless: Callable[[], bool]
    settings: Settings
    reporter: Reporter


@dataclass(frozen=True)
class Rule:
    """The practical rule overrides these methods, which are thus all the ways in which it differs.

    :param beta: ``β``; or with ``from_theorem``, the constant that multiplies the theorem's
    """

    horizon: int
    gamma: float
    defaults: Defaults
    beta: float
    from_theorem: bool = False
    reward_beta: float | None = None

    pools_steps: ClassVar[bool] = False
    """Whether all steps share one regression, unless ``stationary`` says otherwise."""
    measures_noise: ClassVar[bool] = False
    """Whether :meth:`radius` needs the residuals of values that have no bonus in them."""
    tries_everything: ClassVar[bool] = False
    """Whether an untried action is credited with the best reward. A table's values are then not clipped."""
    always_has_floor: ClassVar[bool] = False
    """Whether values have a floor even in an algorithm whose ``Q`` the paper does not write as ``{·}⁺``."""

    @property
    def discount(self) -> float:
        return self.gamma

    def with_theorem(self, radius: Callable[[], float]) -> "Rule":
        """This rule for one planning call, given the ``β`` of the algorithm's theorem."""
        return replace(self, beta=self.beta * radius(), from_theorem=False) if self.from_theorem else self

    def radius(self, residuals: Residuals, bounds: RewardBounds) -> float:
        """``β`` for one step."""
        return self.beta

    def reward_radius(self, deviation: float, n_samples: int, papers: float) -> float:
        """``β̃``, for a scalar reward learned on ``ψ``."""
        return papers if self.reward_beta is None else self.reward_beta

    def steps_left(self, step: int) -> float:
        """How many steps' rewards bound the value at ``step``."""
        return self.horizon

    def untried_steps(self, step: int, reward_is_untried: bool) -> float:
        """For how many steps an untried action is credited with the best reward, or when not exploring the worst."""
        return 0.0

    def value_range(self, step: int, bounds: RewardBounds) -> tuple[float, float]:
        """What ``V`` is clipped to."""
        n_steps = self.steps_left(step)
        return n_steps * bounds.low, n_steps * bounds.high

    def q_floor(self, bounds: RewardBounds) -> float | None:
        """The floor of ``{Q}⁺`` when acting."""
        return self.horizon * bounds.low

    def ridge(self, encoder: Encoder) -> float:
        """``λ``, unless it is given."""
        return self.defaults.ridge

    def anchor_budget(self, asked: int | None) -> int:
        """The most anchors that UCBlvd may refine its own to."""
        return 0

    def trusted_span(self, span_bound: float) -> float:
        """The largest sum of a task's coefficients for which the bonus is large enough."""
        return span_bound

    def depth(self, longest_episode: int, steps_are_alike: bool) -> int:
        """The fewest steps that a backward pass solves."""
        return self.horizon

    def most_numbers(self, steps_are_alike: bool) -> float:
        """In the weights of a plan, past which it should have fewer columns."""
        return math.inf

    def backward_pass(self, limits: PassLimits, solve: Solver) -> Pass:
        """The paper's, which keeps every step."""
        weights, radii = th.empty(0), [0.0] * self.horizon
        for step, solved in backward_pass(self.horizon, solve):
            if step == self.horizon - 1:  # beside the plan are the last one and its tables
                limits.settings.require_memory(3 * self.horizon * solved.weights.numel(), "The plan")
                weights = solved.weights.new_empty(self.horizon, *solved.weights.shape)
            limits.reporter.progress(1 - step / self.horizon)
            weights[step], radii[step] = solved.weights, solved.radius
        return Pass(weights, radii, list(range(self.horizon)))

    def span(self, span_bound: float) -> float:
        """The ``L`` of UCBlvd's bonus."""
        return span_bound

    def norm_bound(self, d_joint: int, bounds: RewardBounds) -> float:
        """The distillation's bound on ``‖ξ‖``."""
        return self.horizon * max(bounds.high, -bounds.low) * math.sqrt(d_joint) or math.inf

    def ridge_bias(self, step: int, ridge: float, bounds: RewardBounds) -> float:
        """What the distillation's ellipsoids need beyond ``β``."""
        return 0.0
