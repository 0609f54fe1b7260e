"""Exploring between planning calls, while the bonus is frozen."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from sb3_lifelong.agent.transitions import ObservationBatch
from sb3_lifelong.linear.plan import LinearActor, LinearPlan, Scores
from sb3_lifelong.linear.practical.backward import SHALLOWEST_CUT
from sb3_lifelong.linear.practical.frontier import Frontier, FrontierSearch
from sb3_lifelong.values.actions import best_actions

_FIRST_STEPS = 400
"""In these, even more samples of the same pairs are news, and the bonus alone decides what to try."""

_BACKUPS_PER_STEP = 2500  # of one pair at one step, that a step in the environment pays for
_CHEAP, _SHORT = 8, 128  # steps: that pay for a call, and that an episode may have to wait for one
_SEARCH_GAIN = 3  # how much longer a costly plan lasts, since the actor searches on from its frontier
_GROWTH_EXPLORED = 10  # of log det Λ, after which a plan is played greedily, since its bonus does not shrink
_NOISE_GROWTH = 0.05  # of the steps, for which a call waits when the only news is more samples of noise
_FACTOR, _BASE = 4, 6  # a second try is due after 24 visits to the state, a third after 144, a fourth after 5,184
_SPENT = math.inf  # stands for the growth explored, once a plan's budget for that is spent
_PERIOD = 4  # steps, between two looks for an action that is due another try


class Retries:
    """A bonus that is sized for the usual noise cannot make up for a first try that went as badly as it could, and the
    pair would never be played again. So it is tried again as its state is visited, ever more seldom.

    A state gets one retry per plan, and only at some steps, so that what is played is still a function of the state and
    the step that does not repeat the retry. Exact regret relies on that.
    """

    def __init__(self, is_on: bool) -> None:
        self.is_on = is_on
        self.done: set[bytes] = set()

    def due(self, batch: ObservationBatch, squared_widths: np.ndarray) -> list[tuple[int, int]]:
        """Pairs of an index into the batch and an action.

        :param squared_widths: ``[B, A]``; with one-hot features, 1 over the tries
        """
        found = []
        for index, (widths, step) in enumerate(zip(squared_widths.tolist(), batch.steps.tolist(), strict=True)):
            tries = [1 / (width or np.inf) for width in widths]
            if (step + round(visits := sum(tries))) % _PERIOD:
                continue
            valid = range(len(tries)) if batch.masks is None else np.flatnonzero(batch.masks[index]).tolist()
            action = min(valid, key=tries.__getitem__)
            is_neglected = visits > _FACTOR * _BASE ** (2 ** min(tries[action] - 1, 6))
            if is_neglected and batch.rows[index].tobytes() not in self.done:
                found.append((index, action))
        return found


class PracticalActor(LinearActor):
    """Between planning calls the bonus is frozen, and an untried action would look best for a whole episode. So the
    actor counts the visits to such pairs, and takes the plan's penalty off for each. And a bonus for noise would pay
    for the same pairs until the next call, so once the plan's budget for that is spent, it is played greedily."""

    longest_wait = SHALLOWEST_CUT

    def __init__(self, plan: LinearPlan, frontier: Frontier | None, n_samples: int) -> None:
        super().__init__(plan)
        setup, parameters = plan.setup, plan.parameters
        depth = setup.horizon - parameters.steps[0]
        if (skipped := int(np.diff(parameters.steps).max(initial=0))) > max(SHALLOWEST_CUT, depth // 2):
            depth -= skipped
        self._cost = parameters.estimates.phi.n_blocks * depth / _BACKUPS_PER_STEP
        tries_suffice = parameters.estimates.psi is None or setup.task_space.size == 1  # one each, whatever the task
        self.is_costly = (self._cost > _CHEAP or setup.horizon > _SHORT) and tries_suffice
        """Whether the plan is too large, or its episodes too long, to be made again after every untried pair."""
        self._budget = math.inf  # the growth of information after which the bonus is out of date
        if setup.counts_tries and plan.is_noisy:
            self._budget = setup.settings.replan_threshold * (_GROWTH_EXPLORED + self._cost * self.is_costly)
        self._codec = setup.domain.codec
        self._search = FrontierSearch(plan, frontier, setup.horizon) if frontier and self.is_costly else None
        self._retries = Retries(is_on=plan.is_noisy and n_samples > _FIRST_STEPS)
        self._explored = 0.0  # the growth of information since the last untried pair
        self.visits: dict[bytes, np.ndarray] = {}

    def spacing(self, n_steps: int) -> float:
        """With one feature per pair, ``log det Λ`` grows by 1 in almost every episode for a long time. An untried pair
        is news, and waits only until the steps have paid for a call. More samples of noise wait to be many."""
        setup = self.plan.setup
        if not setup.counts_tries:
            return 0
        share = _NOISE_GROWTH if self.plan.is_noisy and not self.visits and n_steps > _FIRST_STEPS else 0.0
        cost = self._cost * (_SEARCH_GAIN if self.is_costly else 1)
        return setup.settings.replan_threshold * max(cost, share * n_steps)

    def caught_up(self) -> None:
        self.growth_bound = 0.0

    def _penalised(self, scores: Scores, rows: np.ndarray, env: int) -> np.ndarray:
        visits = self.visits.get(rows[env].tobytes())
        if visits is None or scores.penalties is None:
            return scores.q[env]
        return scores.q[env] - scores.penalties[env] * visits

    def q_values(self, batch: ObservationBatch, explore: bool) -> np.ndarray:
        scores = self.plan.scores(batch, explore)
        if not explore:
            return scores.q
        if self._explored == _SPENT:
            q = self.plan.scores(batch, False).q
        else:
            q = np.array([self._penalised(scores, batch.rows, env) for env in range(len(batch.rows))])
        for env, action in self._due_retries(batch, scores):
            q[env, action] = q[env].max() + self.plan.reward_span
        return q

    def _due_retries(self, batch: ObservationBatch, scores: Scores) -> list[tuple[int, int]]:
        return self._retries.due(batch, scores.growth) if self._retries.is_on and scores.growth is not None else []

    def act(self, batch: ObservationBatch, others: Iterable["PracticalActor"] = ()) -> np.ndarray:
        """Explore.

        :param others: the actors of other environments, which need not try the same untried pairs
        """
        scores = self.plan.scores(batch, True)
        if self._explored > self._budget and not batch.steps.all():  # an episode is not cut short
            self._explored = _SPENT
        is_spent = self._explored == _SPENT
        actions = best_actions(self.plan.scores(batch, False).q if is_spent else scores.q, batch.masks)
        # A state that the plan has not met is explored whatever the budget.
        if scores.penalties is not None and scores.penalties.all(1).any():
            is_spent, actions = False, best_actions(scores.q, batch.masks)
        if not is_spent and (scores.penalties is not None or self._search is not None):
            # One environment after another, so that those in the same state try different actions.
            for env, row in enumerate(batch.rows):
                q, valid = self._penalised(scores, batch.rows, env), None if batch.masks is None else batch.masks[env]
                is_untried = np.zeros(len(q), dtype=bool) if scores.penalties is None else scores.penalties[env] > 0
                if self._search is not None:
                    q, valid = self._search.choices(batch, env, q, is_untried[actions[env]])
                actions[env] = action = best_actions(q[None], None if valid is None else valid[None])[0]
                if self._search is not None:
                    self._search.note(action)
                for actor in (self, *others) if is_untried[action] else ():
                    actor.visits.setdefault(row.tobytes(), np.zeros(len(q)))[action] += 1
        for env, action in self._due_retries(batch, scores):
            actions[env] = action
            self._retries.done.add(batch.rows[env].tobytes())
        played = list(enumerate(actions.tolist()))
        growth = math.inf if scores.growth is None else sum(map(scores.growth.item, played))
        self.growth_bound += growth
        met_untried = scores.penalties is not None and any(map(scores.penalties.item, played))
        self._explored = 0.0 if met_untried or scores.growth is None else self._explored + growth
        return actions

    def state_dict(self) -> dict[str, Any]:
        return {
            "marked": np.frombuffer(bytearray().join(self.visits), self._codec.dtype),
            "tries": np.array(list(self.visits.values())),
            "retried": np.frombuffer(bytearray().join(sorted(self._retries.done)), self._codec.dtype),
            "retries": self._retries.is_on,
            "explored": self._explored,
            "growth_bound": self.growth_bound,
            "detours": self._search and self._search.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if "marked" not in state:  # the paper's actor saved it
            return
        rows, retried = (state[name].cpu().numpy().reshape(-1, self._codec.size) for name in ("marked", "retried"))
        self._retries.is_on, self._retries.done = bool(state["retries"]), {row.tobytes() for row in retried}
        self.visits = {row.tobytes(): tries for row, tries in zip(rows, state["tries"].cpu().numpy(), strict=True)}
        self.growth_bound, self._explored = float(state["growth_bound"]), float(state["explored"])
        if self._search is not None and "detours" in state:
            self._search.load_state_dict(state["detours"])
