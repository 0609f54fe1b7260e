"""The paper's elliptical bonus, on random Fourier features of the state and the action."""

import math
from typing import Any

import torch as th

from sb3_lifelong.deep.config import CONFIG
from sb3_lifelong.linear import equations


class EllipticalBonus:
    """``‖φ(s, a)‖`` in the ``Λ⁻¹`` norm, over its mean on the data: ``[B, n]`` and ``[B, K]`` give ``[B]``.

    :param states: a sample of the data, standardised
    :param actions: their basis
    :param weight: how many transitions each one stands for
    :param seed: draws the features, which are thus the same at every planning call
    """

    def __init__(self, states: th.Tensor, actions: th.Tensor, weight: float, seed: int) -> None:
        draw: Any = {"generator": th.Generator().manual_seed(seed), "device": "cpu"}
        self._phases = 2 * math.pi * th.rand(CONFIG.bonus_features, **draw).to(states.device)
        lengths = states.var(0, correction=0).sum().sqrt().clamp(min=1e-3), actions.norm(dim=1).mean()
        self._directions = [
            th.randn(each.shape[1], CONFIG.bonus_features, **draw).to(states.device) / length
            for each, length in zip((states, actions), lengths, strict=True)
        ]
        features = self.features(states, actions).double()
        gram = equations.gram_matrix(weight * features.T @ features, 1 / CONFIG.bonus_features)
        whitener = equations.whitener(th.linalg.cholesky_ex(gram)[0])
        self.mean_width = float(equations.elliptical_norm(features[::4] @ whitener).mean())
        self._whitener = (whitener / self.mean_width).float()

    def features(self, states: th.Tensor, actions: th.Tensor) -> th.Tensor:
        angles = th.addmm(self._phases, states, self._directions[0]).addmm_(actions, self._directions[1])
        return angles.cos_().mul_(math.sqrt(2 / CONFIG.bonus_features))

    def __call__(self, states: th.Tensor, actions: th.Tensor) -> th.Tensor:
        return equations.elliptical_norm(self.features(states, actions) @ self._whitener)
