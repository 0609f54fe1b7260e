"""Returns along short runs of steps."""

import torch as th


def lambda_returns(
    rewards: th.Tensor, discounts: th.Tensor, next_values: th.Tensor, traces: th.Tensor | float
) -> th.Tensor:
    """``G_t = r_t + γ_t ((1 − λ_t) V_{t+1} + λ_t G_{t+1})``, where the last ``G_{t+1}`` is ``V``. With a trace for each
    step, this is Peng's ``Q(λ)``. All broadcast to ``[H, ...]``, and gradients pass through them."""
    own, returns = rewards + discounts * (1 - traces) * next_values, [next_values[-1]]
    for step_own, carried in zip(own.unbind()[::-1], (discounts * traces).unbind()[::-1], strict=True):
        returns.append(th.addcmul(step_own, carried, returns[-1]))
    return th.stack(returns[:0:-1])
