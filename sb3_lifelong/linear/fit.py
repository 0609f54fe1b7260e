"""The experience as one planning call sees it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch as th

from sb3_lifelong.features.blocks import IndexedFeatures, WideFeatures
from sb3_lifelong.linear.experience import Experience
from sb3_lifelong.linear.regression import Backup, TaskReward
from sb3_lifelong.linear.rule import PassLimits, Residuals, Rule
from sb3_lifelong.linear.setup import LinearSetup
from sb3_lifelong.linear.terms import Estimates, QTerms
from sb3_lifelong.paper.backward import Pass, Solver, Step
from sb3_lifelong.values.rewards import RewardBounds, RewardModel

# With pooled steps the noise changes slowly, and is measured again only when the steps left have grown by this factor.
_REMEASURE_AFTER = 1.1


class Fit:
    """Factorised Gram matrices, reward estimates and backups. It reads the experience and never changes it."""

    def __init__(
        self,
        setup: LinearSetup,
        experience: Experience,
        rewards: RewardModel,
        bounds: RewardBounds,
        rule: Rule,
        longest_episode: int,
        task_reward: TaskReward | None = None,
    ) -> None:
        self.setup, self.rule, self._experience = setup, rule, experience
        self.depth = rule.depth(longest_episode, setup.steps_are_alike)
        phi = experience.phi_gram.factor()
        psi = None if experience.psi_gram is None else experience.psi_gram.factor()
        n_samples, weights, noise, reward_radius = int(experience.n_samples.sum()), None, 0.0, 0.0
        paid, n_paid = None, n_samples
        if task_reward is not None:
            (paid, weights, noise), n_paid = task_reward.fit(), task_reward.n_samples
            knows_all = n_paid == n_samples or (task_reward.is_known and not setup.is_one_hot)
            paid = None if knows_all else paid
        elif experience.reward_sums is not None:
            weights, noise = experience.reward_sums.fit(psi if psi and rewards.needs_psi else phi, n_samples)
        is_scalar = (
            not setup.task_space.region.varies and rewards.is_vector and not (task_reward and task_reward.is_known)
        )
        if paid is None and is_scalar and rule.reward_beta is not None:
            paid = phi
        if rewards.needs_psi or paid is not None:  # its noise has a bonus of its own
            papers = math.sqrt(setup.ridge * setup.psi.dimension) * (bounds.high - bounds.low)
            reward_radius, noise = rule.reward_radius(noise, n_paid, papers), 0.0
        self.estimates = Estimates(phi, psi, rewards, weights, reward_radius, bounds, paid)
        self.reward_noise = noise * float(self.setup.task_space.anchors.norm(dim=1).max()) if noise else 0.0
        self.rows, self._phi, self.own_tasks = experience.next_points()
        self._gram, self._factor = experience.value_gram.matrix(), psi if setup.values_on_psi and psi else phi
        self._is_sparse = isinstance(self._phi, IndexedFeatures) and len(self._gram[0]) > 1
        self.is_exact = rule.tries_everything and setup.is_one_hot and psi is None
        """One-hot regression is an average, which cannot run away: it is not clipped unless the paper is asked for."""
        self._backups: dict[int, Backup] = {}
        self._last_radius: tuple[Backup | None, int, float] = None, 0, 0.0
        self._last_terms: tuple[th.Tensor | None, QTerms] | None = None

    def backup(self, step: int) -> Backup:
        """The regression of step ``step``."""
        group = self.setup.group(step)
        if group not in self._backups:
            n_samples, sums = int(self._experience.n_samples[group]), self._experience.next_states
            self._backups = {
                group: Backup(
                    sums,
                    self._gram[group],
                    self._factor,
                    group,
                    n_samples,
                    self._is_sparse,
                    isinstance(self._phi, WideFeatures),
                )
            }
        return self._backups[group]

    def in_modes(self, modes: tuple[bool, ...]) -> "FitInModes":
        return FitInModes(self, modes)

    def is_noiseless(self) -> bool:
        return self.setup.n_groups == 1 and self.backup(0).is_noiseless

    def backward_pass(self, solve: Solver) -> Pass:
        """Solve each step given the next, from the last to the first."""
        setup = self.setup
        limits = PassLimits(
            self.depth, setup.steps_are_alike, setup.is_one_hot, self.is_noiseless, setup.settings, setup.reporter
        )
        return self.rule.backward_pass(limits, solve)

    def radius(self, step: int, regression: Callable[[], tuple[th.Tensor, th.Tensor]]) -> float:
        """``β`` for a step. ``regression`` gives some values and their fit, should the rule need their residual.

        They must be values with no bonus in them: otherwise a bonus would add to the next step's noise, and explode.
        """
        backup, n_steps = self.backup(step), self.setup.horizon - step
        measured_on, measured_at, radius = self._last_radius

        def deviation() -> float | None:
            return None if backup.is_noiseless else backup.deviation(*regression()) if n_steps > 1 else 0.0

        if measured_on is not backup or not measured_at < n_steps < _REMEASURE_AFTER * measured_at:
            shown = Residuals(backup.n_samples, backup.n_parameters, deviation, self.reward_noise)
            radius = self.rule.radius(shown, self.estimates.bounds)
            self._last_radius = backup, n_steps, radius
        return radius

    def terms_after(self, step: int, tasks: th.Tensor | None, modes: tuple[bool, ...]) -> QTerms:
        """The states that ``step`` led to, as seen from the next step, with ``tasks`` ``[T, t]`` or else their own."""
        last = self._last_terms
        if last is not None and self.setup.n_groups == 1 and last[0] is tasks and last[1].modes == modes:
            return last[1]
        ids, rows, phi, own_tasks = self.backup(step).point_ids, self.rows, self._phi, self.own_tasks
        if len(ids) < len(rows):
            index = self.setup.domain.indices(ids)
            rows, phi, own_tasks = rows[ids], phi.select(index), None if own_tasks is None else own_tasks[index]
        chosen = own_tasks if tasks is None else tasks[None]
        assert chosen is not None
        terms = QTerms(self.setup, self.estimates, rows, phi, chosen, self.setup.group(step + 1), modes)
        self._last_terms = tasks, self._with_masks(terms)
        return self._last_terms[1]

    def terms(self, rows: np.ndarray, tasks: th.Tensor, modes: tuple[bool, ...]) -> QTerms:
        """Any states at the first step, with ``tasks`` ``[T, t]``."""
        return self._with_masks(
            QTerms(self.setup, self.estimates, rows, self.setup.encoder(rows), tasks[None], 0, modes)
        )

    def _with_masks(self, terms: QTerms) -> QTerms:
        if (masks := self._experience.masks.of(terms.rows)) is not None:
            terms.valid = th.as_tensor(masks, device=self.setup.domain.device)
        return terms


@dataclass(frozen=True)
class FitInModes:
    """The ``Data`` of the paper's backward pass. Each mode is a column of its ``Q``."""

    fit: Fit
    modes: tuple[bool, ...]

    @property
    def discount(self) -> float:
        return self.fit.rule.discount

    def terms_after(self, step: int, tasks: th.Tensor | None) -> QTerms:
        return self.fit.terms_after(step, tasks, self.modes)

    def no_values(self, step: int, tasks: th.Tensor | None) -> th.Tensor:
        n_columns = len(self.modes) * (1 if tasks is None else len(tasks))
        return self.fit.setup.domain.tensor(np.zeros((len(self.fit.backup(step).point_ids), n_columns)))

    def value_range(self, step: int) -> tuple[float | None, float | None]:
        return (None, None) if self.fit.is_exact else self.fit.rule.value_range(step, self.fit.estimates.bounds)

    def regress(self, step: int, values: th.Tensor) -> Step:
        """The last mode has no bonus, if any has none, so the radius is measured on its values."""
        theta, last = self.fit.backup(step)(values), slice(-values.shape[1] // len(self.modes), None)
        radius = self.fit.radius(step, lambda: (values[:, last], theta[..., last])) if self.modes[0] else 0.0
        return Step(theta, radius, lambda: values[:, last])

    def ellipsoid(self, step: int, beta: float) -> tuple[th.Tensor, float]:
        setup, estimates = self.fit.setup, self.fit.estimates
        bias = self.fit.rule.ridge_bias(step, setup.ridge, estimates.bounds)
        return estimates.phi.whitener[setup.group(step)], beta + bias
