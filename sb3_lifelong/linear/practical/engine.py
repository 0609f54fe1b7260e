"""The linear engine of ``beta="auto"``."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.agent.plan import Actor
from sb3_lifelong.agent.transitions import DataSet, Transitions
from sb3_lifelong.features.encoders import Encoder, OneHotEncoder
from sb3_lifelong.linear.engine import LinearEngine
from sb3_lifelong.linear.fit import Fit
from sb3_lifelong.linear.outcomes import Edges
from sb3_lifelong.linear.plan import LinearActor, LinearPlan
from sb3_lifelong.linear.planner import Planner
from sb3_lifelong.linear.practical.actor import PracticalActor
from sb3_lifelong.linear.practical.frontier import Frontier
from sb3_lifelong.linear.practical.rule import CONTINUOUS_STATES, FINITE_STATES, ONE_HOT, PracticalRule
from sb3_lifelong.linear.rule import Rule
from sb3_lifelong.linear.task_view import TaskView
from sb3_lifelong.linear.terms import Estimates
from sb3_lifelong.values.problem import ValueProblem

_PENALTY_OF_ONE_TRY = 0.05  # of the rewards' range
_UNTRIED_WIDTH = 1.001  # a pair that was tried n times has a width of at most 1 / √n


class PracticalEngine(LinearEngine):
    """It has the practical rule, an actor that keeps exploring between planning calls, and for a table a frontier."""

    def __init__(self, problem: ValueProblem, planner_class: type[Planner], features: Any = None) -> None:
        super().__init__(problem, planner_class, features)
        self._has_frontiers = self.setup.is_one_hot and self.setup.n_groups == 1
        self._frontiers: dict[int, Frontier] = {}  # each named task tries every pair for itself
        self._searches = False  # whether an actor reads the frontier, which must then be kept up at every step
        self._has_truncated = False

    @staticmethod
    def _rule(problem: ValueProblem, encoder: Encoder) -> Rule:
        defaults = FINITE_STATES if problem.domain.codec.is_discrete else CONTINUOUS_STATES
        defaults = ONE_HOT if isinstance(encoder, OneHotEncoder) else defaults
        return PracticalRule(problem.horizon, problem.settings.gamma, defaults, problem.settings.beta_constant)

    @property
    def _frontier(self) -> Frontier | None:
        return self._frontier_of(self.task)

    def _frontier_of(self, task: int) -> Frontier | None:
        if self._has_frontiers and task not in self._frontiers:
            self._frontiers[task] = Frontier(self.problem.domain)
        return self._frontiers.get(task)

    def forget(self) -> None:
        super().forget()
        self._frontiers = {}

    def _fit(self, view: TaskView, total_steps: int, task: int) -> Fit:
        fit = super()._fit(view, total_steps, task)
        if view.edges is None or self.setup.n_groups > 1:
            return fit
        estimates, rewards = fit.estimates, fit.estimates.reward_weights
        assert rewards is not None
        if self.tasks[task].learns_reward:
            fit.estimates = self._with_shared_dynamics(estimates, view.edges)
            return fit
        inverse_tries = estimates.phi.solve(th.ones_like(rewards))
        if self.tasks[task].explores:  # the bonus is the reward
            fit.estimates = replace(estimates, reward_weights=inverse_tries.sqrt() * (inverse_tries <= 1))
        elif fit.reward_noise or not fit.is_noiseless():
            # A known reward is played with no exploring, and the pairs that look best are often those whose few tries
            # were lucky. So a pair that was tried n times pays a penalty in proportion to 1 / n.
            penalties = _PENALTY_OF_ONE_TRY * (estimates.bounds.high - estimates.bounds.low) * inverse_tries
            fit.estimates = replace(estimates, reward_weights=rewards - penalties * (inverse_tries <= 1))
        return fit

    def _with_shared_dynamics(self, estimates: Estimates, edges: Edges) -> Estimates:
        """A pair's reward is that of each outcome, weighted by the chances that all tasks have measured. So a task
        needs few tries of its own, and can guess what a pair pays that it has not tried."""
        assert estimates.reward_weights is not None
        own_means = estimates.reward_weights.flatten().cpu().numpy()

        def per_pair(values: np.ndarray) -> np.ndarray:
            return np.bincount(edges.slots, edges.counts * values, len(own_means)) / visits.clip(min=1)

        visits, is_known = self.experience.visits(), ~np.isnan(edges.rewards)
        known_share, known_part = per_pair(is_known), per_pair(np.nan_to_num(edges.rewards))
        is_tried = np.ones(len(visits), bool)
        if estimates.paid is not None:
            is_tried = estimates.paid.whitener.flatten().cpu().numpy() < _UNTRIED_WIDTH
        worst = edges.rewards[is_known].min(initial=0.0)
        means = known_part + (1 - known_share) * np.where(is_tried, own_means, worst)
        guesses = (means - estimates.bounds.low) * (~is_tried & (known_share > 0.5))
        rewards, guessed = (self.problem.domain.tensor(each).view(1, -1, 1, 1) for each in (means * is_tried, guesses))
        return replace(estimates, reward_weights=rewards, guesses=guessed if guesses.any() else None)

    def _actor(self, plan: LinearPlan, task: int) -> LinearActor:
        # A known reward has nothing to try again, and so no frontier of its own to search.
        return PracticalActor(plan, None if self.tasks[task].reward else self._frontier_of(task), self.n_samples)

    def adopt(self, actors: Iterable[Actor]) -> None:
        self._searches = any(isinstance(actor, PracticalActor) and actor.is_costly for actor in actors)

    def watch(self, transitions: Transitions) -> None:
        super().watch(transitions)
        if self._searches and self._frontier is not None:
            self._frontier.add(transitions)

    def expect(self, data: DataSet) -> None:
        super().expect(data)
        self._has_truncated |= data.has_true_terminations

    def take(self, transitions: Transitions) -> None:
        if not self._searches and self._frontier is not None:
            self._frontier.add(transitions)
        super().take(self._without_timeouts(transitions))

    def _without_timeouts(self, transitions: Transitions) -> Transitions:
        """Some environments report their time limit as a termination. Pooled with the other steps, that would look
        like a chance of dying anywhere. It shows as episodes that always end at the horizon, in states that go on
        at other steps."""
        horizon = self.tasks[None].time_limit or self.problem.horizon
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
