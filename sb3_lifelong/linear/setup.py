"""A problem as linear regressions: the feature maps, the rule for exploring, and the defaults that follow from them."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from sb3_lifelong.features.encoders import Encoder, OneHotEncoder
from sb3_lifelong.features.interpolation import TaskWeights
from sb3_lifelong.linear.rule import Rule
from sb3_lifelong.values.problem import ValueProblem

GRAM_COPIES = 6  # the two running sums, the matrix, its factor, the whitener, and the last plan's whitener


class LinearSetup:
    """Steps fall into groups that share a regression: one per step, as in the paper, or all in one.

    :param values_on_psi: whether next values are regressed on ``ψ``, and so belong to a state *and* a task
    """

    def __init__(self, problem: ValueProblem, features: Any, encoder: Encoder, rule: Rule, values_on_psi: bool) -> None:
        self.domain, self.task_space, self.horizon = problem.domain, problem.task_space, problem.horizon
        self.reporter, self.encoder, self.rule, self.values_on_psi = problem.reporter, encoder, rule, values_on_psi
        given, defaults = problem.settings, rule.defaults
        stationary = rule.pools_steps if given.stationary is None else given.stationary
        self.n_groups = 1 if stationary else problem.horizon
        self.steps_are_alike = self.n_groups == 1 and self.task_space.reward_fn is None
        self.is_one_hot = isinstance(encoder, OneHotEncoder)
        is_finite = self.is_one_hot or self.domain.codec.is_discrete
        self.counts_tries = rule.tries_everything and is_finite and self.n_groups == 1
        """Whether a plan says which pairs it has no data on."""
        self.settings = given
        self.require_gram(encoder.n_blocks, encoder.block_size)
        self.psi = self.task_space.task_map.joint_map(encoder)
        self.joint_maps = {self.psi.block_size: self.psi}
        """``ψ``, and any on a finer grid of anchors, by the size of their blocks."""
        self.affine_weights = TaskWeights(self.domain.tensor(np.eye(self.task_space.size)))
        self.ridge = given.ridge or rule.ridge(encoder)
        is_denser = self.psi.block_size > encoder.block_size
        self.psi_ridge = max(self.ridge, defaults.joint_ridge) if is_denser else self.ridge
        self.state_budget = given.state_budget or defaults.state_budget
        self.settings = replace(
            given, features=features, stationary=stationary, ridge=self.ridge, state_budget=self.state_budget
        )

    def with_horizon(self, horizon: int) -> "LinearSetup":
        """For a task with a time limit of its own. The groups stay as they are."""
        setup = copy.copy(self)
        setup.horizon, setup.rule = horizon, replace(self.rule, horizon=horizon)
        return setup

    def group(self, step: int) -> int:
        return step % self.n_groups

    def require_gram(self, n_blocks: int, block_size: int) -> None:
        description = f"{self.n_groups * n_blocks:,} Gram matrices of size {block_size:,} × {block_size:,}"
        self.settings.require_memory(GRAM_COPIES * self.n_groups * n_blocks * block_size**2, description)
