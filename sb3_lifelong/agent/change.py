"""The check that is always on: whether new steps contradict the task's reward, or the shared dynamics."""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from sb3_lifelong.agent.agent import Agent
from sb3_lifelong.agent.contradiction import Samples, nearest_errors, outcomes_differ
from sb3_lifelong.agent.transitions import Transitions

_FIRST_CHECK, _CHECK_GROWTH = 24, 2  # in steps, after a switch
_FIRST_WINDOW, _SHORTEST_WINDOW, _LONGEST_WINDOW = 256, 768, 8192  # steps
_MOST_NUMBERS = 2**23  # in the states of the steps that are held
_LONGEST_EPISODE = 128  # steps; a longer one counts as several
_MOST_COMPARED = 2048  # new steps
_CLEARLY_BETTER = 3  # times, by which an older task must predict the new rewards better


class Reference(NamedTuple):
    """Steps that later ones are compared with, and what the task had when the last of them was played.

    :param n_seen: the steps that the check had been given by then
    """

    steps: Transitions
    n_seen: int
    plan: Any
    first_states: np.ndarray | None


class Change(NamedTuple):
    """:param kinds: of ``"dynamics"``, ``"rewards"`` and ``"terminations"``
    :param steps: those since the change
    :param older_task: one that they fit
    """

    kinds: set[str]
    before: Reference
    steps: Transitions
    older_task: int | None


class ChangeCheck:
    """It lives while one task is played in one environment, reads the agent, and changes nothing.

    Its first steps are compared with those before it, soon and then ever more seldom. Beside that, each window of steps
    is compared with the steps before the last window, so that a change cannot straddle them both.

    Where nobody has switched anything, a hidden state and a new policy can look like a change. So the test is then
    stricter, and has to fail twice in a row.

    :param checks_task: whether rewards and terminations are the named task's, and not those of an observed task
    :param is_switch: whether the environment may be another one from now on
    """

    def __init__(self, agent: Agent, checks_task: bool, is_switch: bool) -> None:
        own = agent.latest()
        self._checks_task = checks_task and agent.tasks[None].learns_reward
        self._n_seen, self._n_before = 0, sum(len(steps.steps) for steps in own)
        self._held: deque[Transitions] = deque()
        self._n_held, self._most_held = 0, min(3 * _LONGEST_WINDOW, _MOST_NUMBERS // agent.domain.codec.size)
        self._start = self._reference(agent, own or agent.buffer.sample())
        self._start_is_own, self._start_due = bool(own), _FIRST_CHECK if self._start else math.inf
        self.is_switch = is_switch and self._start is not None
        self._old = self._next_old = self._start if own else None
        self._window_start, self._window_due = 0, _SHORTEST_WINDOW if own else _FIRST_WINDOW
        self._suspected: dict[bool, set[str]] = {}

    def _reference(self, agent: Agent, batches: list[Transitions]) -> Reference | None:
        if (steps := _joined(batches)) is None:
            return None
        first_states = agent.first_states.of(agent.tasks.present)
        return Reference(steps, self._n_seen, agent.snapshot() if self._checks_task else None, first_states)

    def add(self, agent: Agent, transitions: Transitions) -> Change | None:
        """The agent already has these steps."""
        self._held.append(transitions)
        self._n_seen += len(transitions.steps)
        self._n_held += len(transitions.steps)
        if self._n_held > self._most_held and len(self._held) > 1:
            self._n_held -= len(self._held.popleft().steps)
        if self._n_seen >= self._start_due:
            return self._check_start(agent)
        return self._check_window(agent) if self._n_seen >= self._window_due else None

    def _check_start(self, agent: Agent) -> Change | None:
        assert self._start is not None
        start, new = self._start, Transitions.join(self._held)
        if kinds := self._differences(agent, start, new, self._start_is_own, self.is_switch):
            return self._change(agent, kinds, start)
        self._start_due = _CHECK_GROWTH * self._n_seen
        most = min(_LONGEST_WINDOW, max(_MOST_COMPARED, 4 * len(start.steps.steps)), self._most_held)
        if self._start_due > (most if self.is_switch or not self._start_is_own else _SHORTEST_WINDOW / 2):
            self._start, self._start_due, self.is_switch = None, math.inf, False
        return None

    def _check_window(self, agent: Agent) -> Change | None:
        if self._old is not None and (latest := _joined(agent.latest())) is not None:
            new = latest.select(slice(-min(self._n_seen - self._window_start, _MOST_COMPARED), None))
            if kinds := self._differences(agent, self._old, new, is_own=True, is_switch=False):
                return self._change(agent, kinds, self._old)
            if self._suspected[True]:
                self._window_start, self._window_due = self._n_seen, self._n_seen + _SHORTEST_WINDOW
                return None
        self._next_window(agent)
        return None

    def _next_window(self, agent: Agent) -> None:
        n_own = self._n_before + self._n_seen
        latest = self._reference(agent, [steps.select(slice(-n_own, None)) for steps in _plain(agent.latest())])
        self._old, self._next_old = self._next_old or latest, latest
        length = min(max(min(n_own, _SHORTEST_WINDOW), _FIRST_WINDOW, n_own // 2), _LONGEST_WINDOW)
        self._window_start, self._window_due = self._n_seen, self._n_seen + length

    def _differences(self, agent: Agent, old: Reference, new: Transitions, is_own: bool, is_switch: bool) -> set[str]:
        kinds = ["dynamics"]
        if self._checks_task and is_own:
            kinds += ["rewards", "terminations"] if is_switch else ["rewards"]
        found = {kind for kind in kinds if self._differ(agent, old.steps, new, kind, is_switch)}
        if is_switch:
            return found
        confirmed, self._suspected[is_own] = found & self._suspected.get(is_own, set()), found
        return confirmed

    def _change(self, agent: Agent, kinds: set[str], before: Reference) -> Change:
        """From here on, only the steps after it are compared, so that it is found once and the next is found too."""
        steps, older_task = Transitions.join(self._held), None
        steps = steps.select(slice(max(0, self._n_held - self._n_seen + before.n_seen), None))
        if kinds != {"dynamics"}:
            kind = "rewards" if "rewards" in kinds else "terminations"
            if not self.is_switch or len(steps.steps) > 2 * _SHORTEST_WINDOW:
                steps = steps.select(slice(self._first_changed(agent, before.steps, steps, kind), None))
            older_task = self._older_task(agent, before.steps, steps.select(slice(-_MOST_COMPARED, None)), kind)
        self._start = self._old = self._next_old = None
        self._n_before, self._start_due, self._window_due = -self._n_seen, math.inf, self._n_seen + _SHORTEST_WINDOW
        self._suspected, self.is_switch = {}, False
        return Change(kinds, before, steps, older_task)

    def _first_changed(self, agent: Agent, old: Transitions, steps: Transitions, kind: str) -> int:
        """The split after which the latest steps predict the others better than the old ones do, by the most."""
        n_earlier = len(steps.steps) - min(_SHORTEST_WINDOW, len(steps.steps) // 3)
        if not 0 < n_earlier < len(steps.steps):
            return 0
        earlier, latest = steps.select(slice(n_earlier)), steps.select(slice(n_earlier, None))
        asked = self._samples(agent, earlier, kind, True)
        before, after = (nearest_errors(self._samples(agent, each, kind, True), asked) for each in (old, latest))
        gains = np.empty(n_earlier)
        gains[np.argsort(earlier.envs, kind="stable")] = before - after
        return int(np.append(0, gains.cumsum()).argmin())

    def _differ(self, agent: Agent, old: Transitions, new: Transitions, kind: str, is_switch: bool) -> bool:
        is_smooth = not isinstance(agent.domain.codec.space, spaces.Discrete)
        if kind == "rewards" and old.terminated.any() and (old.next_states == old.states)[old.terminated].all():
            # The old steps do not say where an episode ended, so the new ones must not either.
            new = new._replace(next_states=np.where(new.terminated[:, None], new.states, new.next_states))
        before, after = (self._samples(agent, each, kind, is_switch) for each in (old, new))
        return outcomes_differ(before, after, is_smooth)

    @staticmethod
    def _samples(agent: Agent, steps: Transitions, kind: str, is_switch: bool) -> Samples:
        steps = steps.select(np.argsort(steps.envs, kind="stable"))
        is_first = np.append(True, (np.diff(steps.steps) != 1) | (np.diff(steps.envs) != 0))
        episodes = (is_first | (steps.steps % _LONGEST_EPISODE == 0)).cumsum()
        dtype = np.result_type(steps.states, np.float32)
        # A VecEnv need not give the state after a termination, which then reads as no change.
        changes = steps.next_states.astype(dtype) - steps.states
        inputs = [steps.states, steps.actions.reshape(len(changes), -1)]
        if not agent.engine.is_stationary or (kind == "rewards" and not is_switch):
            inputs.append(steps.steps[:, None])
        if not (is_switch or agent.domain.codec.is_float):
            inputs.append(np.roll(steps.states, 1, 0) * ~is_first[:, None])
        if kind == "dynamics":
            is_known = ~steps.terminated | changes.any(1)
            return Samples(np.hstack(inputs, dtype=dtype)[is_known], changes[is_known], episodes[is_known])
        outcomes = steps.rewards if kind == "rewards" else 1.0 * steps.terminated
        return Samples(np.hstack([*inputs, changes], dtype=dtype), outcomes, episodes)

    def _older_task(self, agent: Agent, own: Transitions, new: Transitions, kind: str) -> int | None:
        """One whose rewards and terminations the new steps fit, if there is any."""

        def error(steps: Transitions) -> float:
            return nearest_errors(self._samples(agent, steps, kind, True), self._samples(agent, new, kind, True)).mean()

        best, least = None, error(own) / _CLEARLY_BETTER
        for number, task in enumerate(agent.tasks):
            old = _joined(agent.latest(number)) if task.learns_reward and number != agent.tasks.present else None
            if old is None or error(old) >= least:
                continue
            if not any(self._differ(agent, old, new, each, True) for each in ("rewards", "terminations")):
                best, least = number, error(old)
        return best


def _plain(batches: list[Transitions]) -> list[Transitions]:
    """For comparing, in one batch or none. A model may store other reward vectors than it was given, so they are left
    out."""
    plain = [batch._replace(vector_rewards=batch.vector_rewards[:, :0]) for batch in batches]
    return [Transitions.join(plain)] if plain else []


def _joined(batches: list[Transitions]) -> Transitions | None:
    return next(iter(_plain(batches)), None)
