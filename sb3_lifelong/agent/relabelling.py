"""Giving a stored step another goal, with the reward and the termination that it would then have had."""

import math
from typing import Any

import numpy as np

from sb3_lifelong.agent.errors import Reporter
from sb3_lifelong.agent.goals import GoalFunctions, success
from sb3_lifelong.agent.transitions import Transitions

_BATCH = 32  # steps, which are compared with compute_reward together
_FORGETTING = 0.026  # of the evidence, with each batch


class GoalRelabelling:
    """It compares the steps that are played with ``compute_reward``, to learn whether that can be trusted and how
    episodes end. It does so soon after they are played, since a curriculum may change it, and old evidence fades."""

    def __init__(self, goals: GoalFunctions, reporter: Reporter) -> None:
        self.goals, self._reporter = goals, reporter
        self.is_faithful = True
        """Whether ``compute_reward`` gives the reward that is paid, but for noise and a few odd steps."""
        # Its highest value on a step that did not end an episode, and on one that did.
        self._most_going_on = self._most_terminal = -math.inf
        self._waiting: list[Transitions] = []
        self._sums = np.zeros(8)

    def any_goals(self, rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """From each state, the goal that was set or the one that was achieved, by uniform ``draws`` ``[B, 1]``."""
        return np.where(draws < 0.5, rows[:, self.goals.desired], rows[:, self.goals.achieved])

    def outcomes(self, steps: Transitions, desired: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rewards and the terminations of these steps, had their goals been ``desired``."""
        rewards, terminated = self._computed(steps, desired)
        # An episode that ended for another cause than its goal would have ended anyway, and at the same cost.
        last = steps.select(steps.terminated)
        own, was_reached = self._computed(last, last.states[:, self.goals.desired])
        rewards[steps.terminated] += last.rewards - own
        terminated[steps.terminated] |= ~was_reached | (last.rewards < own - 1e-4 * abs(own))
        return rewards, terminated

    def _computed(self, steps: Transitions, desired: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With no ``compute_terminated``, reaching a goal ends an episode if some have ended on a higher reward than
        any has gone on from."""
        assert steps.infos is not None
        rewards = self.goals.rewards(steps.next_states, desired, steps.infos)
        has_ended = self._most_terminal > -math.inf  # until then it is not needed, and some have side effects
        terminated = self.goals.terminations(steps.next_states, desired, steps.infos) if has_ended else None
        if terminated is None:
            terminated = (rewards > self._most_going_on) & (self._most_terminal > self._most_going_on)
        return rewards, terminated

    def watch(self, transitions: Transitions) -> None:
        self._waiting.append(transitions)
        if sum(len(batch.steps) for batch in self._waiting) < _BATCH:
            return
        steps, self._waiting = Transitions.join(self._waiting), []
        paid, computed = self._compare(steps)
        errors = (paid - computed) * ~np.isclose(paid, computed, rtol=1e-4, atol=1e-4 * abs(computed).max())
        means = [each.mean() for each in (errors, errors**2, paid, paid**2, computed, computed**2)]
        self._sums = self._sums * (1 - _FORGETTING) + [1, errors.any(), *means]
        error, squared_error, *moments = self._sums[2:] / self._sums[0]
        variance = min(moments[1] - moments[0] ** 2, moments[3] - moments[2] ** 2)
        # Noise has no sign and is smaller than the signal. One odd batch, or two, is no evidence.
        is_noise = 2 * error**2 <= squared_error < 0.9 * variance
        self.is_faithful = bool(self._sums[1] <= 2 or is_noise)
        if not self.is_faithful:
            self._reporter.warn(
                "compute_reward",
                f"The rewards that are paid keep differing from what compute_reward gives for the observations, by "
                f"{math.sqrt(squared_error):.2g} (root mean square). While they do, each step teaches only its own "
                "goal, which is far slower. Make the two agree; a wrapper that changes the reward or the goals needs a "
                "compute_reward of its own.",
            )

    def _compare(self, steps: Transitions) -> tuple[np.ndarray, np.ndarray]:
        """What was paid, and what is computed. Where the goal changed, the step may have been paid for either."""
        assert steps.infos is not None
        goals, paid, ended = self.goals, steps.rewards.copy(), steps.terminated
        before, after = (rows[:, goals.desired] for rows in (steps.states, steps.next_states))
        computed = goals.rewards(steps.next_states, after, steps.infos)
        if len(moved := np.flatnonzero((before != after).any(1))):
            other = goals.rewards(steps.next_states[moved], before[moved], steps.infos[moved])
            computed[moved] = np.where(abs(other - paid[moved]) < abs(computed - paid)[moved], other, computed[moved])
        self._most_going_on = max(self._most_going_on, computed[~ended].max(initial=-math.inf))
        self._most_terminal = max(self._most_terminal, computed[ended].max(initial=-math.inf))
        for row in np.flatnonzero(ended & (paid < computed)).tolist():
            if not success(steps.infos[row], computed[row] > self._most_going_on):
                paid[row] = computed[row]  # a failure has a cost of its own
        return paid, computed

    def state_dict(self) -> dict[str, Any]:
        return {
            "is_faithful": self.is_faithful,
            "most_going_on": self._most_going_on,
            "most_terminal": self._most_terminal,
            "sums": self._sums,
            "waiting": Transitions.state_dict(self._waiting),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.is_faithful, self._sums = state["is_faithful"], state["sums"].cpu().numpy()
        self._most_going_on, self._most_terminal = state["most_going_on"], state["most_terminal"]
        self._waiting = Transitions.from_state_dict(state.get("waiting"))
