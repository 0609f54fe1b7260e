"""Whether new transitions contradict old ones, in their rewards or in their dynamics.

An outcome is compared only with old outcomes of the same input, or of a very near one. So noise, other start states and
another policy are not taken for a change.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch as th

from sb3_lifelong.agent.states import RowIndex

_EVIDENCE = 7.0  # the log of a Bayes factor
_LEAST_CHANGE = 0.3  # in the chance of an outcome
_LATEST = 64  # of an input's old outcomes, since a hidden state makes them depend on the policy
_MOST_NUMBERS = 2**21  # in the inputs that are searched for neighbours
_N_NEIGHBOURS, _N_FITTED = 8, 64
_ALIKE_STEPS = 8
_ROWS_AT_ONCE = 2048
_SIZES = (0.03, 0.1, 0.3, 1.0, 3.0)  # of an error, in deviations of the outcomes
_NOISE_MARGIN = 3  # times the upper quartile of the old rewards' own errors


class Samples(NamedTuple):
    """Inputs ``[N, D]``, their outcomes ``[N]`` or ``[N, D']``, and the number of each one's episode."""

    inputs: np.ndarray
    outcomes: np.ndarray
    episodes: np.ndarray


def _log_evidence(n_true: int, n: int) -> float:
    """Of ``n`` coin flips, under Jeffreys' prior."""
    return math.lgamma(n_true + 0.5) + math.lgamma(n - n_true + 0.5) - math.lgamma(n + 1) - math.log(math.pi)


@functools.cache
def _log_terms(n: int) -> np.ndarray:
    """``[2, n + 1]``: for each count of true flips, the evidence and the number of their orders."""
    return np.array([(_log_evidence(k, n), math.log(math.comb(n, k))) for k in range(n + 1)]).T


def _log_bayes_factor(first_true: int, n: int, second_true: int, m: int) -> float:
    """For two coins against one, given how many flips are true in all. So if there is one coin, the factor has a mean
    of 1 however the flips were made of the outcomes."""
    n_true = first_true + second_true
    splits = np.arange(max(0, n_true - m), min(n, n_true) + 1)
    weights, chances = _log_terms(n)[:, splits] + _log_terms(m)[:, n_true - splits]
    mean = np.logaddexp.reduce(weights + chances) - np.logaddexp.reduce(chances)
    return float(weights[first_true - splits[0]] - mean)


def _numbered(rows: np.ndarray) -> np.ndarray:
    rows = rows.reshape(len(rows), -1)
    return np.array(RowIndex(rows.shape[1], rows.dtype).add(rows))


def _repeats_differ(both: Samples, keys: np.ndarray, n_old: int) -> bool:
    """For inputs that both have met: whether two coins explain the outcomes far better than one, for some input or for
    all together. A number's coin is whether it is above the mean, and a state's whether it is the commonest.

    Noise, or a hidden state, may be drawn once for a whole episode. So an input counts once in each, and one whose old
    rewards vary adds nothing to the others' evidence.
    """
    is_number, is_new, kinds = both.outcomes.ndim == 1, np.arange(len(keys)) >= n_old, _numbered(both.outcomes)
    n_shared = len(shared := np.intersect1d(keys[:n_old], keys[n_old:]))
    n_kinds = np.bincount(np.unique(keys * len(keys) + kinds) // len(keys))
    order = np.argsort(keys, kind="stable")
    order = order[np.append(True, np.diff(np.stack([keys, both.episodes, is_new])[:, order]).any(0))]
    bounds = np.searchsorted(keys[order], np.arange(keys.max() + 2))
    total, strongest = 0.0, -math.inf
    for key in shared[n_kinds[shared] > 1].tolist():
        rows = order[bounds[key] : bounds[key + 1]]
        before, after = rows[: (split := rows.searchsorted(n_old))], rows[split:]
        is_noisy = is_number and (kinds[before] != kinds[before[0]]).any()
        n, rows = len(before[-_LATEST:]), np.append(before[-_LATEST:], after[-4 * _LATEST :])
        if is_number:
            flips = both.outcomes[rows] > both.outcomes[rows].mean() + 1e-5 * abs(both.outcomes[rows]).max()
        else:
            flips = kinds[rows] == np.bincount(kinds[rows]).argmax()
        first, second, m = np.count_nonzero(flips[:n]), np.count_nonzero(flips[n:]), len(rows) - n
        log_factor = _log_bayes_factor(int(first), n, int(second), m)
        log_factor = log_factor if abs(first / n - second / m) >= _LEAST_CHANGE else min(log_factor, 0.0)
        total += min(log_factor, 0.0) if is_noisy else log_factor
        strongest = max(strongest, log_factor - math.log(n_shared))
    return max(total, strongest) > _EVIDENCE


def ridge_predictions(inputs: th.Tensor, targets: th.Tensor, ridge: float) -> th.Tensor:
    """``X (XᵀX + λI)⁻¹ Xᵀ y``. That is also ``XXᵀ (XXᵀ + λI)⁻¹ y``, which is a far smaller system for a few images."""
    is_wide = inputs.shape[1] > len(inputs)
    gram = inputs @ inputs.T if is_wide else inputs.T @ inputs
    system = gram + ridge * th.eye(len(gram), device="cpu")
    return gram @ th.linalg.solve(system, targets) if is_wide else inputs @ th.linalg.solve(system, inputs.T @ targets)


def _places(old: th.Tensor, new: th.Tensor, old_rewards: th.Tensor, new_rewards: th.Tensor) -> tuple[th.Tensor, ...]:
    """The inputs, and one more coordinate that weighs as much as they all do: the direction in which the rewards rise.

    A better policy earns more by going that way. Among many numbers, its steps would still seem near the old ones.
    """
    inputs, rewards = th.cat([old, new]), th.cat([old_rewards, new_rewards])
    inputs, rewards = inputs - inputs.mean(0), (rewards - rewards.mean()) / rewards.std().clamp(min=1e-30)
    predicted = ridge_predictions(inputs, rewards, 1e-3 * len(inputs))
    return th.cat([inputs, math.sqrt(inputs.shape[1]) * predicted], 1).float().split([len(old), len(new)])


def _neighbours_differ(old_x: np.ndarray, old_y: np.ndarray, new_x: np.ndarray, new_y: np.ndarray) -> bool:
    """McNemar's test on matched pairs. A new row is compared with its nearest old one, and that in turn with an old
    row from another time, which is at least as far away. A local linear fit takes out what the distance explains.

    A trajectory along the edge of the data is mispredicted for many steps in a row. So each stretch of steps counts
    once.
    """
    scale = old_x.std(0)
    scale[scale == 0] = np.inf
    old, new = (th.as_tensor((x - old_x.mean(0)) / scale, device="cpu") for x in (old_x, new_x))
    before, after = (th.as_tensor(y.reshape(len(y), -1), device="cpu") for y in (old_y, new_y))
    old_places, new_places = _places(old, new, before, after) if old_y.ndim == 1 else (old.float(), new.float())
    distances, nearest = (each.numpy() for each in th.cdist(new_places, old_places).min(1))
    rows = distances.argsort(kind="stable")
    rows = rows[np.unique(nearest[rows], return_index=True)[1]]  # each old row is used once
    matched = th.as_tensor(nearest[rows], device="cpu")
    between = th.cdist(old_places[matched], old_places)
    same_time = matched[:, None] + th.arange(-_N_NEIGHBOURS, _N_NEIGHBOURS + 1, device="cpu")
    between.scatter_(1, same_time.clamp(0, len(old) - 1), math.inf)
    near, candidates = between.topk(min(_N_FITTED, len(old) // 2), largest=False)
    rank = (near[:, :_N_NEIGHBOURS] < th.as_tensor(distances[rows], device="cpu")[:, None]).sum(1)
    controls = candidates.gather(1, rank[:, None])[:, 0]
    changes = [
        (new[rows] - old[matched], after[rows] - before[matched]),
        (old[controls] - old[matched], before[controls] - before[matched]),
    ]
    slopes = None
    if 2 * old.shape[1] <= _N_FITTED:
        is_fitted = (candidates != controls[:, None])[..., None]
        x, y = ((each[candidates] - each[candidates].mean(1, keepdim=True)) * is_fitted for each in (old, before))
        gram = x.mT @ x
        ridge = 1e-3 * gram.diagonal(dim1=1, dim2=2).mean(1) + 1e-12
        slopes = th.linalg.solve(gram + ridge[:, None, None] * th.eye(old.shape[1], device="cpu"), x.mT @ y)
    unit = before.std(0).maximum(1e-4 * before.abs().amax(0)).clamp(min=1e-30)
    is_inside = rank < _N_NEIGHBOURS
    new_errors, old_errors = (
        ((dy if slopes is None else dy - (dx[:, None] @ slopes)[:, 0]) / unit)[is_inside].norm(dim=1)
        for dx, dy in changes
    )
    noise = _NOISE_MARGIN * float(old_errors.quantile(0.75)) if old_y.ndim == 1 and len(old_errors) else 0.0
    stretches = rows[is_inside.numpy()] // _ALIKE_STEPS
    for size in {max(noise, size) for size in _SIZES}:
        wins, losses = (
            len(np.unique(stretches[((a > size) & (a > 3 * b)).numpy()]))
            for a, b in ((new_errors, old_errors), (old_errors, new_errors))
        )
        if wins > 6 * losses and _log_evidence(wins, wins + losses) + (wins + losses) * math.log(2) > _EVIDENCE:
            return True
    return False


def outcomes_differ(old: Samples, new: Samples, is_smooth: bool) -> bool:
    """:param is_smooth: whether near inputs have near outcomes"""
    if not (len(old.inputs) and len(new.inputs)):
        return False
    both, n_old = Samples(*map(np.concatenate, zip(old, new, strict=True))), len(old.inputs)
    if _repeats_differ(both, keys := _numbered(both.inputs), n_old):
        return True
    if not is_smooth:
        return False
    firsts, most = np.unique(keys, return_index=True)[1], min(2048, _MOST_NUMBERS // old.inputs.shape[1])
    known, unmet = firsts[firsts < n_old][-most:], firsts[firsts >= n_old][-most // 4 :]
    # A number that never varied, and now has another value, is a context that the old steps say nothing about.
    is_constant = (old.inputs == old.inputs[0]).all(0)
    unmet = unmet[(both.inputs[unmet] == old.inputs[0])[:, is_constant].all(1)]
    if not len(unmet) or len(known) < _N_FITTED:
        return False
    return _neighbours_differ(*(field[rows].astype(np.float64) for rows in (known, unmet) for field in both[:2]))


def nearest_errors(old: Samples, new: Samples) -> np.ndarray:
    """``[N]``: the error of predicting each new outcome by that of the nearest old input."""
    mean, deviation = old.inputs.mean(0, dtype=np.float64), old.inputs.std(0, dtype=np.float64)
    scale = np.where(deviation > 0, deviation, 1.0)
    known, asked = (th.as_tensor((each.inputs - mean) / scale, device="cpu").float() for each in (old, new))
    nearest = th.cat([th.cdist(part, known).argmin(1) for part in asked.split(_ROWS_AT_ONCE)])
    return abs(old.outcomes[nearest.numpy()] - new.outcomes)
