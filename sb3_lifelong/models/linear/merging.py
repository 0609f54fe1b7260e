"""Keeping the next states inside a budget, by merging those whose features are nearly the same.

The Gram matrix and the rewards stay exact, and no transition is dropped: it only leads to a nearby state. Values are
functions of the features, so the distance between features bounds the error in a merged state's value.
"""

import numpy as np
import torch as th

_CHUNK = 512


def _cheapest_partners(embedding: th.Tensor, weights: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
    """For each point, the least growth of the weighted squared error from a merge (Ward's cost), and with whom."""
    costs, partners = [], []
    squares, inverse_weights = embedding.square().sum(1), 1 / weights
    for start in range(0, len(embedding), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        cost = th.addmm(squares[chunk, None] + squares, embedding[chunk], embedding.T, alpha=-2)
        cost /= inverse_weights[chunk, None] + inverse_weights
        cost.diagonal(start).fill_(th.inf)
        best = cost.min(1)
        costs.append(best.values)
        partners.append(best.indices)
    return th.cat(costs), th.cat(partners)


def merge_pairs(
    points: np.ndarray, weights: np.ndarray, embedding: th.Tensor, n_merges: int, average: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Merge up to ``n_merges`` disjoint pairs of points, the cheapest first.

    :param average: whether a pair becomes its weighted mean, or else its heavier member
    :return: the remaining points, and for each old point the number of its new one
    """
    costs, partners = _cheapest_partners(embedding, embedding.new_tensor(weights))
    partner_of, free = partners.tolist(), np.ones(len(points), dtype=bool)
    points, target = points.copy(), np.arange(len(points))
    # Only the cheaper half is on offer, so that an isolated state is not merged just because its partner is free.
    for first in costs.argsort(stable=True)[: max(1, len(points) // 2)].tolist():
        second = partner_of[first]
        if n_merges and free[first] and free[second]:
            kept, dropped = (first, second) if weights[first] >= weights[second] else (second, first)
            if average:
                points[kept] += (points[dropped] - points[kept]) * (
                    weights[dropped] / (weights[first] + weights[second])
                )
            target[dropped] = kept
            free[[first, second]] = False
            n_merges -= 1
    remaining, assignment = np.unique(target, return_inverse=True)
    return points[remaining], assignment
