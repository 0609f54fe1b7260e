"""The paper's elliptical bonus, on random Fourier features of the network's inputs, with a Gram matrix per action."""

import math

import torch as th
from torch import nn

from sb3_lifelong import equations

_N_FEATURES = 96
_RIDGE = 0.01


class EllipticalBonus(nn.Module):
    """``‖φ(s, a)‖`` in the ``Λ⁻¹`` norm, over its mean on the data: inputs ``[B, n] -> [B, A]``."""

    directions: th.Tensor
    phases: th.Tensor
    bandwidth: th.Tensor
    whiteners: th.Tensor

    def __init__(self, n_inputs: int, n_actions: int) -> None:
        super().__init__()
        self.register_buffer("directions", th.randn(n_inputs, _N_FEATURES))
        self.register_buffer("phases", 2 * math.pi * th.rand(_N_FEATURES))
        self.register_buffer("bandwidth", th.ones(()))
        self.register_buffer("whiteners", th.zeros(_N_FEATURES, n_actions * _N_FEATURES))

    def _features(self, projections: th.Tensor) -> th.Tensor:
        return th.addcdiv(self.phases, projections, self.bandwidth).cos_()

    def forward(self, inputs: th.Tensor) -> th.Tensor:
        whitened = self._features(inputs @ self.directions) @ self.whiteners
        return equations.elliptical_norm(whitened.view(len(inputs), -1, _N_FEATURES))

    def fit(self, projections: th.Tensor, actions: th.Tensor, weight: float) -> float:
        """Returns the mean width on the data.

        :param projections: ``inputs @ directions`` for a sample of the transitions
        :param weight: how many transitions each one stands for
        """
        self.bandwidth.copy_(projections.var(0, correction=0).mean().sqrt().clamp(min=1e-3))
        norm = math.sqrt(2 / _N_FEATURES)
        features = self._features(projections).double() * norm
        blocks = [features[actions == action] for action in range(self.whiteners.shape[1] // _N_FEATURES)]
        grams = equations.gram_matrix(weight * th.stack([block.T @ block for block in blocks]), _RIDGE)
        whiteners = equations.whitener(th.linalg.cholesky_ex(grams)[0])
        widths = [equations.elliptical_norm(block[::4] @ each) for block, each in zip(blocks, whiteners, strict=True)]
        mean_width = th.cat(widths).mean()
        self.whiteners.copy_(whiteners.permute(1, 0, 2).flatten(1) * (norm / mean_width))
        return float(mean_width)
