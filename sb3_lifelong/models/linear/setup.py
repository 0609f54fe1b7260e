"""A problem as linear regressions: the feature maps, the rule for exploring, and the defaults that follow from them."""

from dataclasses import replace
from typing import Any

import numpy as np

from sb3_lifelong.exploration import practical
from sb3_lifelong.exploration.paper import Defaults, Rule
from sb3_lifelong.features.encoders import OneHotEncoder
from sb3_lifelong.features.interpolation import TaskWeights
from sb3_lifelong.features.maps import default_features, make_encoder
from sb3_lifelong.models.problem import Problem

GRAM_COPIES = 6  # the two running sums, the matrix, its factor, the whitener, and the last plan's whitener


class LinearSetup:
    """Steps fall into groups that share a regression: one per step, as in the paper, or all in one.

    :param values_on_psi: whether next values are regressed on ``ψ``, and so belong to a state *and* a task
    """

    def __init__(self, problem: Problem, values_on_psi: bool, features: Any) -> None:
        self.problem, self.values_on_psi, settings, domain = problem, values_on_psi, problem.settings, problem.domain
        features = default_features(domain.codec) if features is None else features
        self.encoder = make_encoder(features, domain)
        self.is_one_hot = isinstance(self.encoder, OneHotEncoder)
        self.is_finite = self.is_one_hot or domain.codec.is_discrete
        self.rule = self._rule()
        stationary = self.rule.is_practical if settings.stationary is None else settings.stationary
        self.n_groups, defaults = 1 if stationary else problem.horizon, self.rule.defaults
        self.require_gram(self.encoder.n_blocks, self.encoder.block_size)
        self.psi = problem.task_map.joint_map(self.encoder)
        self.affine_weights = TaskWeights(domain.tensor(np.eye(problem.task_size)))
        self.ridge = settings.ridge or defaults.ridge * self._squared_length()
        is_denser = self.psi.block_size > self.encoder.block_size
        self.psi_ridge = max(self.ridge, defaults.joint_ridge) if is_denser else self.ridge
        self.state_budget = settings.state_budget or defaults.state_budget
        self.settings = replace(
            settings, features=features, stationary=stationary, ridge=self.ridge, state_budget=self.state_budget
        )

    def _rule(self) -> Rule:
        settings = self.problem.settings
        horizon, gamma, beta = self.problem.horizon, settings.gamma, settings.beta
        if beta == "auto":
            other = practical.FINITE_STATES if self.problem.domain.codec.is_discrete else practical.CONTINUOUS_STATES
            defaults = practical.ONE_HOT if self.is_one_hot else other
            return practical.PracticalRule(horizon, gamma, defaults, settings.beta_constant)
        number = settings.beta_constant if isinstance(beta, str) else beta
        return Rule(horizon, gamma, Defaults(), number, isinstance(beta, str), settings.reward_beta)

    def _squared_length(self) -> float:
        """Of a typical feature vector, which the paper takes to be 1."""
        if not self.rule.is_practical:
            return 1.0
        return float(self.encoder(self.problem.domain.codec.probes(64)).length().square().mean()) or 1.0

    def group(self, step: int) -> int:
        return step % self.n_groups

    def require_gram(self, n_blocks: int, block_size: int) -> None:
        description = f"{self.n_groups * n_blocks:,} Gram matrices of size {block_size:,} × {block_size:,}"
        self.problem.require_memory(GRAM_COPIES * self.n_groups * n_blocks * block_size**2, description)
