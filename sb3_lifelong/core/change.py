"""The check that is always on: whether new steps contradict the task's reward, or the shared dynamics."""

from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_lifelong.core.agent import Agent
from sb3_lifelong.core.contradiction import Samples, nearest_error, outcomes_differ
from sb3_lifelong.core.transitions import Transitions

_FIRST_CHECK, _CHECK_GROWTH = 24, 2  # in steps, after a switch
_SHORTEST_WINDOW, _LONGEST_WINDOW = 768, 8192  # steps
_MOST_NUMBERS = 2**23  # in the states of the steps that are held
_LONGEST_EPISODE = 128  # steps; a longer one counts as several
_MOST_COMPARED = 2048  # new steps
_CLEARLY_BETTER = 3  # times, by which an older task must predict the new rewards better


class ChangeCheck:
    """It lives while one task is played in one environment, reads the agent, and changes nothing.

    After a switch, the steps since are compared with those before it, soon and then ever more seldom. From then on
    each window of steps is compared with the steps before the last window, so that a change cannot straddle them both.

    Where nobody has switched anything, a hidden state and a new policy can look like a change. So the test is then
    stricter, and has to fail twice in a row.

    :param checks_task: whether the rewards and endings are the task's, and do not depend on a task in the observations
    :param is_switch: whether the environment may be another one from now on
    """

    def __init__(self, agent: Agent, checks_task: bool, is_switch: bool) -> None:
        own = agent.latest()
        self._checks_task, self.is_switch = checks_task and agent.tasks[None].is_paid, is_switch
        self._old_is_own, self._old = bool(own), _joined(own or agent.buffer.sample())
        self._next_old, self._suspected, self._n_new = self._old, set[str](), 0
        self._since_switch: list[Transitions] | None = None if self._old is None else []
        self._due = _SHORTEST_WINDOW if self._old is None else _FIRST_CHECK
        self.is_switch &= self._old is not None
        self.snapshot: Any = agent.snapshot() if self.is_switch and self._old_is_own and self._checks_task else None
        """The task's plan from before the switch."""
        self.new: Transitions
        """The steps that were compared last."""

    def add(self, agent: Agent, transitions: Transitions) -> set[str]:
        """What has shown to differ, of ``"dynamics"``, ``"rewards"`` and ``"endings"``. The agent has these steps."""
        self._n_new += len(transitions.steps)
        if self._since_switch is not None:
            self._since_switch.append(transitions)
        if self._n_new < self._due:
            return set()
        return self._check_window(agent) if self._since_switch is None else self._check_switch(agent)

    def _check_switch(self, agent: Agent) -> set[str]:
        assert self._since_switch is not None and self._old is not None
        self._since_switch = [new := Transitions.join(self._since_switch)]
        self.new, self._due = new, _CHECK_GROWTH * self._n_new
        if found := self._differences(agent):
            return found
        most = min(_LONGEST_WINDOW, max(_MOST_COMPARED, 4 * len(self._old.steps)), _MOST_NUMBERS // new.states.shape[1])
        if self._due > most:
            self._since_switch, self.is_switch, self.snapshot, self._next_old = None, False, None, None
            self._next_window(agent)
        return set()

    def _check_window(self, agent: Agent) -> set[str]:
        found: set[str] = set()
        if self._old is not None and (latest := _joined(agent.latest())) is not None:
            self.new = latest.select(slice(-min(self._n_new, _MOST_COMPARED), None))
            found = self._differences(agent)
        if self._suspected and not found:
            self._n_new, self._due = 0, max(_SHORTEST_WINDOW, min(self._due // 2, _MOST_COMPARED))
        else:
            self._next_window(agent)
        return found

    def _next_window(self, agent: Agent) -> None:
        latest = _joined(agent.latest())
        self._old, self._next_old, self._old_is_own = self._next_old or latest, latest, True
        self._n_new, self._due = 0, min(max(_SHORTEST_WINDOW, agent.n_steps // 2), _LONGEST_WINDOW)

    def _differences(self, agent: Agent) -> set[str]:
        assert self._old is not None
        kinds = ["dynamics"]
        if self._checks_task and self._old_is_own:
            kinds += ["rewards", "endings"] if self.is_switch else ["rewards"]
        found = {
            kind for kind in kinds if f"other {kind}" not in agent.reporter and self._differ(agent, self._old, kind)
        }
        if self.is_switch:
            return found
        confirmed, self._suspected = found & self._suspected, found - self._suspected
        return confirmed

    def _differ(self, agent: Agent, old: Transitions, kind: str) -> bool:
        new, is_smooth = self.new, not isinstance(agent.domain.codec.space, spaces.Discrete)
        if kind == "rewards" and old.terminated.any() and (old.next_states == old.states)[old.terminated].all():
            # The old steps do not say where an episode ended, as in files of older formats.
            new = new._replace(next_states=np.where(new.terminated[:, None], new.states, new.next_states))
        return outcomes_differ(self._samples(agent, old, kind), self._samples(agent, new, kind), is_smooth)

    def _samples(self, agent: Agent, steps: Transitions, kind: str) -> Samples:
        steps = steps.select(np.argsort(steps.envs, kind="stable"))
        is_first = np.append(True, (np.diff(steps.steps) != 1) | (np.diff(steps.envs) != 0))
        episodes = (is_first | (steps.steps % _LONGEST_EPISODE == 0)).cumsum()
        dtype = np.result_type(steps.states, np.float32)
        # A VecEnv need not give the state after a termination, which then reads as no change.
        changes = steps.next_states.astype(dtype) - steps.states
        inputs = [steps.states, steps.actions.reshape(len(changes), -1)]
        if not agent.is_stationary or (kind == "rewards" and not self.is_switch):
            inputs.append(steps.steps[:, None])
        if not (self.is_switch or agent.domain.codec.is_float):
            inputs.append(np.roll(steps.states, 1, 0) * ~is_first[:, None])
        if kind == "dynamics":
            is_known = ~steps.terminated | changes.any(1)
            return Samples(np.hstack(inputs, dtype=dtype)[is_known], changes[is_known], episodes[is_known])
        outcomes = steps.rewards if kind == "rewards" else 1.0 * steps.terminated
        return Samples(np.hstack([*inputs, changes], dtype=dtype), outcomes, episodes)

    def older_task(self, agent: Agent, kind: str) -> int | None:
        """One whose rewards and endings the new steps fit, if there is any."""
        assert self._old is not None
        new = self._samples(agent, self.new, kind)
        best, least = None, nearest_error(self._samples(agent, self._old, kind), new) / _CLEARLY_BETTER
        for number, task in enumerate(agent.tasks):
            if task.is_paid and number != agent.tasks.present and (old := _joined(agent.latest(number))) is not None:
                error = nearest_error(self._samples(agent, old, kind), new)
                if error < least and not any(self._differ(agent, old, each) for each in ("rewards", "endings")):
                    best, least = number, error
        return best


def _joined(batches: list[Transitions]) -> Transitions | None:
    """For comparing. A model may store other reward vectors than it was given, so they are left out."""
    plain = [batch._replace(vector_rewards=batch.vector_rewards[:, :0]) for batch in batches]
    return Transitions.join(plain) if plain else None
