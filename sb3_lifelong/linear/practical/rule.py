"""The rule of ``beta="auto"``: ``β_h = c σ̂_h √log n``, which pays for the noise that the regression really shows.

What has not been tried is handled apart: the share of a prediction that rests on no data (its novelty) is valued at
the best possible return when exploring, and at the worst when not. So a deterministic environment pays for one try of
each pair, and nothing else.
"""

import math

from sb3_lifelong.features.encoders import Encoder
from sb3_lifelong.linear.practical.backward import NUMBERS_KEPT, SHALLOWEST_CUT, shortened_pass
from sb3_lifelong.linear.rule import Defaults, PassLimits, Residuals, Rule
from sb3_lifelong.paper.backward import Pass, Solver
from sb3_lifelong.values.rewards import RewardBounds

# Exact features need no smoothing, and can afford to try everything. Approximate ones never fit exactly, so their
# residual is not all noise, and their novelty never quite reaches zero. Blocks of ψ are dense even where φ is one-hot,
# and a repeated task would make them singular.
ONE_HOT = Defaults(ridge=1e-12, joint_ridge=1e-6, headroom=10.0, noise_factor=0.15)
FINITE_STATES = Defaults(ridge=1e-6, headroom=10.0, noise_factor=0.15)
CONTINUOUS_STATES = Defaults(ridge=1e-2, headroom=1.0, state_budget=1024, noise_factor=0.02)
_MOST_ANCHORS = 16  # on learned features
_HORIZONS_SOLVED = 2  # of the discount, by a backward pass on them


class PracticalRule(Rule):
    """``beta`` multiplies ``c``."""

    pools_steps = measures_noise = tries_everything = always_has_floor = True

    @property
    def discount(self) -> float:
        # With gamma = 1, waiting ties with progress. This breaks the tie, and changes values by under 1e-8 per step.
        return min(self.gamma, 1 - 1e-8)

    def radius(self, residuals: Residuals, bounds: RewardBounds) -> float:
        variance = residuals.reward_deviation**2
        if (deviation := residuals.deviation()) is not None:
            # Before any reward is found all values are equal, and show no noise; so assume some, fading with data.
            assumed = bounds.typical**2 * residuals.n_parameters / max(residuals.n_samples, 1)
            variance += deviation**2 + assumed
        return self.reward_radius(math.sqrt(variance), residuals.n_samples, 0.0)

    def reward_radius(self, deviation: float, n_samples: int, papers: float) -> float:
        return self.beta * self.defaults.noise_factor * deviation * math.sqrt(math.log(1 + n_samples))

    def steps_left(self, step: int) -> float:
        n_steps = self.horizon - step
        return n_steps if self.gamma == 1 else (1 - self.gamma**n_steps) / (1 - self.gamma)

    def untried_steps(self, step: int, reward_is_untried: bool) -> float:
        return self.steps_left(step) - (not reward_is_untried)

    def ridge(self, encoder: Encoder) -> float:
        """In proportion to the squared length of a typical feature vector, which the paper takes to be 1."""
        squared_length = float(encoder(encoder.domain.codec.probes(64)).length().square().mean())
        return self.defaults.ridge * (squared_length or 1.0)

    def anchor_budget(self, asked: int | None) -> int:
        return asked or 0

    def trusted_span(self, span_bound: float) -> float:
        return math.inf

    def depth(self, longest_episode: int, steps_are_alike: bool) -> int:
        return min(self.horizon, max(SHALLOWEST_CUT, 2 * longest_episode)) if steps_are_alike else self.horizon

    def most_numbers(self, steps_are_alike: bool) -> float:
        return NUMBERS_KEPT if steps_are_alike else math.inf

    def backward_pass(self, limits: PassLimits, solve: Solver) -> Pass:
        return (
            shortened_pass(self.horizon, limits, solve)
            if limits.steps_are_alike
            else super().backward_pass(limits, solve)
        )

    def q_floor(self, bounds: RewardBounds) -> float | None:
        return None  # it would only turn a ranking into ties

    def span(self, span_bound: float) -> float:
        return 0.5  # which drops the factor 2L

    def norm_bound(self, d_joint: int, bounds: RewardBounds) -> float:
        return math.inf  # the paper's assumes features of norm at most 1

    def ridge_bias(self, step: int, ridge: float, bounds: RewardBounds) -> float:
        return math.sqrt(ridge) * self.steps_left(step) * (bounds.high - bounds.low)


class GeneralisingRule(PracticalRule):
    """Learned features generalise, so no action counts as untried. A discount keeps the errors of many backups from
    adding up, and so a pass may stop once the later steps count for little."""

    tries_everything = False

    def ridge(self, encoder: Encoder) -> float:
        return self.defaults.ridge

    def untried_steps(self, step: int, reward_is_untried: bool) -> float:
        return 0.0

    def anchor_budget(self, asked: int | None) -> int:
        return min(asked or 0, _MOST_ANCHORS)

    def depth(self, longest_episode: int, steps_are_alike: bool) -> int:
        return min(self.horizon, round(_HORIZONS_SOLVED / (1 - self.discount))) if steps_are_alike else self.horizon
