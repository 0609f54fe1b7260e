"""The linear model of ``beta="auto"``."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.core.model import Actor, Plan
from sb3_lifelong.core.problem import Problem
from sb3_lifelong.core.transitions import Transitions
from sb3_lifelong.features.encoders import Encoder, OneHotEncoder
from sb3_lifelong.linear.backward import Planner
from sb3_lifelong.linear.fit import Fit
from sb3_lifelong.linear.model import LinearModel
from sb3_lifelong.linear.plan import LinearActor, LinearPlan
from sb3_lifelong.linear.practical.actor import PracticalActor
from sb3_lifelong.linear.practical.frontier import Frontier
from sb3_lifelong.linear.practical.rule import CONTINUOUS_STATES, FINITE_STATES, ONE_HOT, PracticalRule
from sb3_lifelong.linear.rule import Rule

_PENALTY_OF_ONE_TRY = 0.05  # of the rewards' range


class PracticalModel(LinearModel):
    """It has the practical rule, an actor that keeps exploring between planning calls, and for a table a frontier."""

    def __init__(self, problem: Problem, planner_class: type[Planner], features: Any = None) -> None:
        super().__init__(problem, planner_class, features)
        self._has_frontiers = self.setup.is_one_hot and self.setup.n_groups == 1
        self._frontiers: dict[int, Frontier] = {}  # each named task tries every pair for itself
        self._searches = False  # whether an actor reads the frontier, which must then be kept up at every step
        self._has_truncated = False

    @staticmethod
    def _rule(problem: Problem, encoder: Encoder) -> Rule:
        defaults = FINITE_STATES if problem.domain.codec.is_discrete else CONTINUOUS_STATES
        defaults = ONE_HOT if isinstance(encoder, OneHotEncoder) else defaults
        return PracticalRule(problem.horizon, problem.settings.gamma, defaults, problem.settings.beta_constant)

    @property
    def _frontier(self) -> Frontier | None:
        if self._has_frontiers and self.task not in self._frontiers:
            self._frontiers[self.task] = Frontier(self.problem.domain)
        return self._frontiers.get(self.task)

    def forget(self) -> None:
        super().forget()
        self._frontiers = {}

    def fit(self, total_steps: int = 1, task: int | None = None) -> Fit:
        """A known reward is played with no exploring. In a noisy table, the pairs that look best are often those whose
        few tries were lucky. So a pair that was tried ``n`` times pays a penalty in proportion to ``1 / n``."""
        fit, is_known = super().fit(total_steps, task), self.named_tasks[self.task if task is None else task].reward
        estimates, rewards = fit.estimates, fit.estimates.reward_weights
        if (
            is_known
            and self.setup.is_one_hot
            and self.setup.n_groups == 1
            and (fit.reward_noise or not fit.is_noiseless())
        ):
            assert rewards is not None
            inverse_tries = estimates.phi.solve(th.ones_like(rewards))
            penalties = _PENALTY_OF_ONE_TRY * (estimates.bounds.high - estimates.bounds.low) * inverse_tries
            fit.estimates = replace(estimates, reward_weights=rewards - penalties * (inverse_tries <= 1))
        return fit

    def actor(self, plan: Plan) -> LinearActor:
        assert isinstance(plan, LinearPlan)
        # A known reward has nothing to try again, and so no frontier of its own to search.
        is_known = self.named_tasks[self.task].reward is not None
        return PracticalActor(plan, None if is_known else self._frontier, self.n_samples)

    def adopt(self, actors: Iterable[Actor]) -> None:
        self._searches = any(isinstance(actor, PracticalActor) and actor.is_costly for actor in actors)

    def watch(self, transitions: Transitions) -> None:
        if self._searches and self._frontier is not None:
            self._frontier.add(transitions)

    def expect(self, n_transitions: int, has_true_endings: bool) -> None:
        super().expect(n_transitions, has_true_endings)
        self._has_truncated |= has_true_endings

    def update(self, transitions: Transitions) -> None:
        if not self._searches and self._frontier is not None:
            self._frontier.add(transitions)
        super().update(self._without_clock_endings(transitions))

    def _without_clock_endings(self, transitions: Transitions) -> Transitions:
        """Some environments report their time limit as a termination. Pooled with the other steps, that would look
        like a chance of dying anywhere. It shows as episodes that always end at the horizon, in states that go on
        at other steps."""
        horizon = self.problem.horizon
        if self._has_truncated or self.setup.n_groups > 1 or horizon == 1:
            return transitions
        states, terminated = transitions.next_states, transitions.terminated.copy()
        for last in np.flatnonzero(transitions.steps == horizon - 1).tolist():
            if not terminated[last]:
                self._has_truncated = True
                break
            in_this_batch = ((states[:last] == states[last]).all(1) & ~terminated[:last]).any()
            terminated[last] = not (in_this_batch or self.experience.leads_to(states[last]))
        return transitions._replace(terminated=terminated)

    def state_dict(self) -> dict[str, Any]:
        return {
            **super().state_dict(),
            "frontiers": {
                str(task): frontier.state_dict() for task, frontier in self._frontiers.items() if frontier.has_states
            },
            "has_frontiers": self._has_frontiers,
            "searches": self._searches,
            "has_truncated": self._has_truncated,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """A state of the paper's model lacks what this one adds."""
        super().load_state_dict(state)
        self._has_frontiers &= bool(state.get("has_frontiers"))
        for task, saved in state.get("frontiers", {}).items():
            self._frontiers.setdefault(int(task), Frontier(self.problem.domain)).load_state_dict(saved)
        self._searches, self._has_truncated = bool(state.get("searches")), bool(state.get("has_truncated"))
