"""The targets that successor features are fitted to, as pure functions.

Shapes: ``N`` runs of ``L`` consecutive transitions, ``A`` actions, ``J`` policies and ``C`` components.
"""

import torch as th


def at_actions(features: th.Tensor, actions: th.Tensor) -> th.Tensor:
    """Each policy's ``Ψ`` at an action of its own: ``[B, A, J, C]`` and ``[B, J or 1]`` give ``[B, J, C]``."""
    return features.gather(1, actions[:, None, :, None].expand(-1, 1, *features.shape[2:]))[:, 0]


def lambda_returns(cumulants: th.Tensor, discounts: th.Tensor, traces: th.Tensor, next_values: th.Tensor) -> th.Tensor:
    """Peng's ``Q(λ)``, with a trace for each step: ``G_t = c_t + γ_t ((1 − λ_t) V_{t+1} + λ_t G_{t+1})``.

    All broadcast to ``[N, L, J, C]``. A run's last step takes ``V`` alone, whatever its trace.
    """
    one_step = cumulants + discounts * next_values
    carried = (discounts * traces).expand_as(one_step)
    returns = one_step - carried * next_values
    returns[:, -1] = one_step[:, -1]
    for step in reversed(range(returns.shape[1] - 1)):
        returns[:, step].addcmul_(carried[:, step], returns[:, step + 1])
    return returns


def complete_cumulants(predicted: th.Tensor, weights: th.Tensor, rewards: th.Tensor) -> th.Tensor:
    """The cumulants nearest ``predicted`` ``[B, m]`` whose mix by ``weights`` is the reward that was paid ``[B]``."""
    error = rewards - (predicted * weights).sum(1)
    return predicted + weights * (error / weights.square().sum(1).clamp(min=1e-30))[:, None]


def clip_failures(cumulants: th.Tensor, terminated: th.Tensor, limit: float) -> th.Tensor:
    """Clip the cumulants ``[B, m]`` of each terminal step that costs more than ``limit`` times a large ordinary one."""
    most = limit * cumulants.abs().quantile(0.95, dim=0).max()
    is_failure = terminated & (cumulants.amin(1) < -most)
    return th.where(is_failure[:, None], cumulants.clamp(-most, most), cumulants)
