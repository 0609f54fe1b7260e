"""The paper's bonus, with a network's last hidden layer as ``φ``."""

import torch as th

from sb3_lifelong.paper import equations

_RIDGE = 1e-3  # of the mean square of a feature


def whitener(features: th.Tensor) -> th.Tensor:
    """``[E, N, d] -> [E, d, d]``: ``‖φW‖`` is ``‖φ‖`` in the ``Λ⁻¹`` norm, over its mean on the data."""
    precise = features.double()
    products = precise.mT @ precise / features.shape[1]
    ridge = _RIDGE * float(products.diagonal(dim1=1, dim2=2).mean().clamp(min=1e-12))
    root = equations.whitener(th.linalg.cholesky_ex(equations.gram_matrix(products, ridge))[0]).float()
    return root / (features @ root).norm(dim=2).mean(1).clamp(min=1e-12)[:, None, None]


def log_novelty(features: th.Tensor, root: th.Tensor) -> th.Tensor:
    """``[E, B, d] -> [E, B]``: the log of that ratio, which is about 0 on the data."""
    return (th.bmm(features, root).square().sum(2) + 1e-12).log() / 2
