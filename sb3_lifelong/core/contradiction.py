"""Whether new transitions contradict old ones, in their rewards or in their dynamics.

An outcome is compared only with old outcomes of the same input, or of a very near one. So noise, other start states and
another policy are not taken for a change.
"""

import math

import numpy as np
import torch as th
from gymnasium import spaces

from sb3_lifelong.core.states import Domain
from sb3_lifelong.core.transitions import Transitions

_EVIDENCE = 7.0  # the log of a Bayes factor
_LEAST_CHANGE = 0.3  # in the chance of an outcome
_LATEST = 64  # of an input's old outcomes, since a hidden state makes them depend on the policy
_MOST_NUMBERS = 2**21  # in the inputs that are searched for neighbours
_N_NEIGHBOURS, _N_FITTED = 8, 64
_FIRST_CHECK, _CHECK_GROWTH, _LAST_CHECK = 24, 1.5, 8192  # transitions


def _log_evidence(n_true: int, n: int) -> float:
    """Of ``n`` coin flips, under Jeffreys' prior."""
    return math.lgamma(n_true + 0.5) + math.lgamma(n - n_true + 0.5) - math.lgamma(n + 1) - math.log(math.pi)


def _log_bayes_factor(first: np.ndarray, second: np.ndarray) -> float:
    """For two coins against one, given how many flips are true in all. So if there is one coin, the factor has a mean
    of 1 however the flips were made of the outcomes."""
    n, m, n_true = len(first), len(second), int(first.sum() + second.sum())
    splits = range(max(0, n_true - m), min(n, n_true) + 1)
    weights = [_log_evidence(k, n) + _log_evidence(n_true - k, m) for k in splits]
    chances = [math.log(math.comb(n, k) * math.comb(m, n_true - k)) for k in splits]
    mean = np.logaddexp.reduce(np.add(weights, chances)) - np.logaddexp.reduce(chances)
    return float(weights[int(first.sum()) - splits[0]] - mean)


def _repeats_differ(
    old: dict[bytes, list[int]], new: dict[bytes, list[int]], old_y: np.ndarray, new_y: np.ndarray
) -> bool:
    """For inputs that both have met: whether two coins explain the outcomes far better than one, for some input or for
    all together. A number's coin is whether it is above the mean, and a state's whether it is the commonest."""
    log_factors, strongest = [], -math.inf
    for key in new.keys() & old.keys():
        before, after = old_y[old[key][-_LATEST:]], new_y[new[key][-4 * _LATEST :]]
        both = np.concatenate([before, after])
        if both.ndim == 1:
            flips = both > both.mean() + 1e-5 * abs(both).max()
        else:
            _, which, counts = np.unique(both, axis=0, return_inverse=True, return_counts=True)
            flips = which.ravel() == counts.argmax()
        first, second = flips[: len(before)], flips[len(before) :]
        log_factor = _log_bayes_factor(first, second)
        log_factors.append(log_factor if abs(first.mean() - second.mean()) >= _LEAST_CHANGE else min(log_factor, 0.0))
        strongest = max(strongest, log_factors[-1])
    return bool(log_factors) and max(sum(log_factors), strongest - math.log(len(log_factors))) > _EVIDENCE


def _neighbours_differ(old_x: np.ndarray, old_y: np.ndarray, new_x: np.ndarray, new_y: np.ndarray) -> bool:
    """McNemar's test on matched pairs. A new row is compared with its nearest old one, and that in turn with an old
    row from another time, which is at least as far away. A local linear fit takes out what the distance explains."""
    scale = old_x.std(0)
    scale[scale == 0] = np.inf
    old, new = (th.as_tensor((x - old_x.mean(0)) / scale, device="cpu") for x in (old_x, new_x))
    before, after = (th.as_tensor(y.reshape(len(y), -1), device="cpu") for y in (old_y, new_y))
    distances, nearest = (each.numpy() for each in th.cdist(new, old).min(1))
    rows = distances.argsort(kind="stable")
    rows = rows[np.unique(nearest[rows], return_index=True)[1]]  # each old row is used once
    matched = th.as_tensor(nearest[rows], device="cpu")
    between = th.cdist(old[matched], old)
    between[(matched[:, None] - th.arange(len(old), device="cpu")).abs() <= _N_NEIGHBOURS] = math.inf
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
    for size in (0.03, 0.1, 0.3, 1.0, 3.0):
        wins, losses = (
            int(((a > size) & (a > 3 * b)).sum()) for a, b in ((new_errors, old_errors), (old_errors, new_errors))
        )
        if wins > 6 * losses and _log_evidence(wins, wins + losses) + (wins + losses) * math.log(2) > _EVIDENCE:
            return True
    return False


def outcomes_differ(
    old_x: np.ndarray, old_y: np.ndarray, new_x: np.ndarray, new_y: np.ndarray, is_smooth: bool
) -> bool:
    """:param is_smooth: whether near inputs ``[N, D]`` have near outcomes, which are ``[N]`` or ``[N, D']``"""
    old: dict[bytes, list[int]] = {}
    new: dict[bytes, list[int]] = {}
    for groups, inputs in ((old, old_x), (new, new_x)):
        for row, x in enumerate(inputs):
            groups.setdefault(x.tobytes(), []).append(row)
    if _repeats_differ(old, new, old_y, new_y):
        return True
    most = min(2048, _MOST_NUMBERS // old_x.shape[1])
    known = [rows[-1] for rows in old.values()][-2 * most :]
    unmet = [rows[0] for key, rows in new.items() if key not in old][-most // 2 :]
    if not (is_smooth and unmet and len(known) >= _N_FITTED):
        return False
    return _neighbours_differ(
        *(each.astype(np.float64) for each in (old_x[known], old_y[known], new_x[unmet], new_y[unmet]))
    )


class Comparison:
    """Holds the first transitions of another environment, and now and then compares them with ``old`` ones.

    :param is_stationary: False if outcomes may depend on the step
    """

    def __init__(self, old: Transitions, domain: Domain, checks_rewards: bool, is_stationary: bool) -> None:
        self._is_stationary = is_stationary
        self._old, self._domain, self._checks_rewards, self._checks_dynamics = old, domain, checks_rewards, True
        self._batches: list[Transitions] = []
        self._n_new, self._next_check = 0, float(_FIRST_CHECK)
        # Once the new steps far outnumber the old, the policy is another, and a hidden state may look like a change.
        self._last_check = min(
            _LAST_CHECK, max(_LAST_CHECK // 4, 4 * len(old.steps)), 4 * _MOST_NUMBERS // domain.codec.size
        )

    @property
    def is_over(self) -> bool:
        return self._next_check > self._last_check

    @property
    def new(self) -> Transitions:
        return Transitions.join(self._batches)

    def add(self, transitions: Transitions) -> set[str]:
        """What has now shown to differ, of ``"rewards"`` and ``"dynamics"``. Each is found only once."""
        self._batches.append(transitions)
        self._n_new += len(transitions.steps)
        if self._n_new < self._next_check:
            return set()
        self._next_check = _CHECK_GROWTH * self._n_new
        self._batches, found, is_smooth = (
            [new := self.new],
            set(),
            not isinstance(self._domain.codec.space, spaces.Discrete),
        )
        if self._checks_dynamics and outcomes_differ(*self._dynamics(self._old), *self._dynamics(new), is_smooth):
            found.add("dynamics")
            self._checks_dynamics = False
        if self._checks_rewards and outcomes_differ(*self._rewards(self._old), *self._rewards(new), is_smooth):
            found.add("rewards")
            self._checks_rewards = False
        return found

    def _inputs(self, steps: Transitions) -> np.ndarray:
        actions = steps.actions.reshape(len(steps.actions), -1)
        clock = steps.steps[:, None][:, : not self._is_stationary]
        return np.hstack([steps.states, actions, clock], dtype=np.result_type(steps.states, np.float32))

    def _dynamics(self, steps: Transitions) -> tuple[np.ndarray, np.ndarray]:
        inputs = self._inputs(steps)
        changes = steps.next_states.astype(inputs.dtype) - steps.states
        # A VecEnv need not give the state after a termination, so it reads as no change.
        return inputs, np.hstack([changes * ~steps.terminated[:, None], steps.terminated[:, None]])

    def _rewards(self, steps: Transitions) -> tuple[np.ndarray, np.ndarray]:
        return np.hstack(self._dynamics(steps)), steps.rewards
