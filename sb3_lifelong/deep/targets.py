"""What successor features are fitted to, as pure functions.

Shapes: ``N`` segments of ``L`` consecutive transitions, ``B`` examples, ``C`` components and ``K`` terms of an action.
"""

import math

import torch as th

from sb3_lifelong.deep.config import CONFIG


def discount(gamma: float, episode_length: int) -> float:
    """The user's ``gamma``; and in place of 1, ``1 − 5 / T`` within fixed bounds (Hansen et al., 2024)."""
    own = 1 - CONFIG.horizons_per_episode / episode_length
    return gamma if gamma < 1 else min(max(own, CONFIG.least_discount), CONFIG.most_discount)


def off_policy_factor(n_dimensions: int) -> float:
    """How much further an action strays from the greedy one for having many dimensions. Their errors add as squares."""
    return math.sqrt(max(1, n_dimensions - 1))


def trace_settings(n_dimensions: int, fading: float) -> tuple[float, float]:
    """``λ`` and ``κ`` for :func:`traces`.

    Actions that stray further get a smaller ``λ``. Each dimension also adds its own error to the estimated gap, so
    ``κ`` starts out larger, and comes down as those errors fade. It must not go on falling: a sparse reward needs long
    traces.
    """
    trace = CONFIG.trace ** (off_policy_factor(n_dimensions) ** CONFIG.trace_power)
    return trace, CONFIG.trace_gap * max(1, (n_dimensions - 1) * fading)


def traces(gaps: th.Tensor, trace: float, trace_gap: float) -> th.Tensor:
    """``λ exp(−gap / κ)``. A return says the less of the greedy policy, the worse the action is that it goes through.
    However bad that is, it takes at most ``λκ / e`` off the target."""
    return trace * (-gaps.clamp(min=0) / trace_gap).exp()


def widened(returns: th.Tensor, taken: th.Tensor, best: th.Tensor, alpha: float) -> th.Tensor:
    """Advantage learning (Bellemare et al., 2016): ``G + α (Q(s, a) − V(s))``. Its fixed point has the same ``V`` and
    the same best actions, and gaps that are ``1 / (1 − α)`` times as wide."""
    return returns + alpha * (taken - best)


def narrowed(taken: th.Tensor, best: th.Tensor, alpha: float) -> th.Tensor:
    """The true ``Q(s, a)``, from the fixed point of :func:`widened`."""
    return best + (1 - alpha) * (taken - best)


def centres_and_scales(returns: th.Tensor, basis: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
    """The units of a network's outputs: ``[B, C]`` and ``[B, K]`` give ``[C]`` and ``[C, 1 + K]``.

    Each term of the action has the root mean square of its own examples, about the median. The state's term, which
    comes first, has the least of those that are often played. So one ruinous action does not drown the others' gaps.
    """
    centres, shares = returns.median(0).values, basis.double().square()
    counts = shares.sum(0)
    scales = ((returns - centres).double().square().T @ shares / counts.clamp(min=1e-30)).sqrt()
    least = scales[:, counts >= counts.max() / 4].amin(1, keepdim=True)
    return centres, th.cat([least, scales.maximum(least)], 1).float()
