"""Checks that the problem is linear: the rewards in the task's features, and the values in ``φ``."""

import math
from typing import NamedTuple

import numpy as np
import torch as th

from sb3_lifelong.agent.errors import Reporter
from sb3_lifelong.agent.transitions import ObservationBatch, Transitions
from sb3_lifelong.features.task_space import TaskSpace
from sb3_lifelong.linear.plan import LinearPlan
from sb3_lifelong.linear.setup import LinearSetup

_FEWEST_PAIRS, _LEAST_EVIDENCE = 30, 5.0  # the second in standard errors
_SHARE_THAT_MATTERS = 0.01  # of the rewards' variance
_MOST_IN_A_GROUP = 600
_FEWEST_STEPS, _MOST_STEPS = 200, 512  # of one measurement
_FIRST_VERDICT, _N_MEASUREMENTS = 2000, 3  # the steps and the measurements before a warning
_BIAS_THAT_MATTERS = 0.1  # of the values' variance, beyond what noise and a lack of data explain


def is_nonlinear(groups: np.ndarray, features: np.ndarray, places: np.ndarray, rewards: np.ndarray) -> bool:
    """Regress each group's rewards on their features. Noise leaves residuals that are independent; a reward of another
    shape leaves the same residual at neighbouring places.

    :param groups: ``[B]``, the transitions that share weights, such as those of one state and action
    :param places: ``[B, n]``, the tasks, and the states if those differ within a group
    """
    places, products = places / np.where(places.std(0) > 0, places.std(0), 1), [np.zeros(0)]
    order = np.argsort(groups, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        rows = rows[-max(_MOST_IN_A_GROUP, 3 * features.shape[1]) :]
        if len(rows) < features.shape[1] + 3:
            continue
        residuals = rewards[rows] - features[rows] @ np.linalg.lstsq(features[rows], rewards[rows], rcond=1e-9)[0]
        squares = np.square(places[rows]).sum(1)
        distances = squares[:, None] + squares - 2 * places[rows] @ places[rows].T
        # The rows of one place, most often of one episode, may share its noise. They are neighbours as a last resort.
        distances[distances < 1e-9] = 1e-3 if len(np.unique(places[rows], axis=0)) < len(rows) / 20 else np.inf
        np.fill_diagonal(distances, np.inf)
        pairs = np.unique(np.sort([np.arange(len(rows)), distances.argmin(1)], 0), axis=1)
        products.append(residuals[pairs[0]] * residuals[pairs[1]] * np.isfinite(distances[pairs[0], pairs[1]]))
    shared = np.concatenate(products)
    matters = len(shared) >= _FEWEST_PAIRS and shared.mean() > _SHARE_THAT_MATTERS * max(
        rewards.var(), 1e-8 * np.square(rewards).mean()
    )
    return bool(matters and shared.sum() > _LEAST_EVIDENCE * np.sqrt(np.square(shared).sum()))


def is_nonlinear_in_psi(setup: LinearSetup, steps: Transitions) -> bool:
    """For scalar rewards, on fixed features."""
    domain = setup.domain
    psi = setup.psi(steps.states, setup.encoder(steps.states), domain.tensor(steps.tasks).unsqueeze(1))
    blocks, x = (each.cpu().numpy() for each in psi.taken(domain.indices(steps.actions)))
    places = steps.tasks if setup.is_one_hot else np.hstack([steps.tasks, steps.states])
    return is_nonlinear(blocks * setup.n_groups + steps.steps % setup.n_groups, x, places, steps.rewards)


def is_nonlinear_in_task(task_space: TaskSpace, steps: Transitions) -> bool:
    """For scalar rewards, on steps whose actions were random, so that their states say nothing of their tasks."""
    if not task_space.region.varies:
        return False
    rho = task_space.task_map.rho(task_space.domain.tensor(steps.tasks)).cpu().numpy()
    return is_nonlinear(steps.actions, rho, steps.tasks, steps.rewards)


class Misfit(NamedTuple):
    """:param error: the mean square of the Bellman errors, over the variance of their targets
    :param bias: the part of that which neither noise nor a lack of data explains. Neighbouring states do not share
        their noise.
    """

    error: float
    bias: float


def _values_and_targets(plan: LinearPlan, steps: Transitions, explore: bool) -> tuple[np.ndarray, np.ndarray]:
    """``Q(s, a)`` and ``r + V(s')`` at the first step, which needs the steps to be pooled."""
    first, targets = np.zeros(len(steps.steps), np.int64), steps.rewards.copy()
    q = plan.scores(ObservationBatch(steps.states, steps.tasks, first), explore).q
    if plan.setup.horizon > 1:
        next_q = plan.scores(ObservationBatch(steps.next_states, steps.tasks, first + 1), explore).q
        is_valid = steps.next_masks | ~steps.next_masks.any(1, keepdims=True)
        targets += plan.setup.rule.discount * np.where(is_valid, next_q, -np.inf).max(1) * ~steps.terminated
    return q[np.arange(len(q)), steps.actions], targets


@th.inference_mode()
def measure_misfit(plan: LinearPlan, steps: Transitions) -> Misfit:
    (q, targets), (optimistic_q, optimistic_targets) = (_values_and_targets(plan, steps, on) for on in (False, True))
    errors = targets - q
    # Where the plan was unsure, an error may come from a lack of data. So the features are judged on the other half.
    uncertainty = abs(optimistic_q - q) + abs(optimistic_targets - targets)
    is_sure = uncertainty <= np.median(uncertainty)

    places = np.hstack([steps.states[:, :: 1 + steps.states.shape[1] // 1024], steps.tasks]).astype(np.float64)
    scaled = th.as_tensor(places / np.where(places.std(0) > 0, places.std(0), np.inf), device="cpu")
    distances = th.cdist(scaled, scaled).numpy()
    distances[steps.actions[:, None] != steps.actions] = np.inf
    np.fill_diagonal(distances, np.inf)
    # By signs, since a few errors are far larger than the rest. Two standard errors are allowed for chance.
    signs = np.sign(errors - np.median(errors))
    agreement = (signs * signs[distances.argmin(1)] * np.isfinite(distances.min(1))).mean() - 2 / math.sqrt(len(signs))
    variance = max(targets.var(), (0.1 * plan.parameters.estimates.bounds.typical) ** 2)
    error, where_sure = (float(np.square(each).mean() / variance) for each in (errors, errors[is_sure]))
    return Misfit(error, where_sure * max(0.0, agreement))


class FeatureCheck:
    """Measures each plan on the steps that came after it, and warns if the features keep failing. It changes nothing
    that is learned, and is not saved."""

    def __init__(self, reporter: Reporter, remedy: str) -> None:
        self._reporter, self._remedy = reporter, remedy
        self.restart()

    def restart(self) -> None:
        self._last: tuple[LinearPlan, int] | None = None
        self._misfits: list[Misfit] = []

    def __call__(self, plan: LinearPlan, n_samples: int, latest: list[Transitions]) -> float:
        """Given a new plan, the ``error`` of an earlier one; or NaN, if too few steps have come since."""
        if self._last is None or not latest:
            self._last = plan, n_samples
            return math.nan
        last, n_new = self._last[0], n_samples - self._last[1]
        if n_new < _FEWEST_STEPS:
            return math.nan
        self._last, steps = (plan, n_samples), latest[0].select(slice(-min(n_new, _MOST_STEPS), None))
        if plan.planner.plans_one_task:
            steps = steps.select((steps.tasks == last.parameters.tasks.cpu().numpy()).all(1))
        if len(steps.steps) < 8:
            return math.nan
        misfit = measure_misfit(last, steps)
        if not (steps.terminated.any() or np.ptp(steps.rewards)):  # there may be no values to carry yet
            return misfit.error
        self._misfits = [*self._misfits[1 - _N_MEASUREMENTS :], misfit]
        bias = min(each.bias for each in self._misfits)
        if n_samples >= _FIRST_VERDICT and len(self._misfits) == _N_MEASUREMENTS and bias > _BIAS_THAT_MATTERS:
            self._reporter.warn(
                "features",
                f"These features cannot carry the values so far: on new steps the regression keeps missing {bias:.0%} "
                f"of their variance, beyond what noise and a lack of data explain. So the policy may stay poor. "
                f"{self._remedy}",
            )
        return misfit.error
