"""What a controller knows beyond the observation: the recent past, and a disturbance."""

from dataclasses import dataclass

import torch as th


@dataclass(frozen=True)
class Memory:
    """The layout of a state, which is what the networks take. After the observation come the last ``history`` changes
    of it, newest first, each with the action that caused it. Last, if ``offset_free``, comes a disturbance: a constant
    that is added to each step's change. Before an episode, all of these are 0.

    Tensors may have any leading axes.
    """

    observation_size: int
    action_size: int
    history: int = 0
    offset_free: bool = False

    @property
    def past_size(self) -> int:
        return self.history * (self.observation_size + self.action_size)

    @property
    def size(self) -> int:
        """The numbers that follow the observation."""
        return self.past_size + self.offset_free * self.observation_size

    def observations(self, states: th.Tensor) -> th.Tensor:
        return states[..., : self.observation_size] if self.size else states

    def disturbances(self, states: th.Tensor) -> th.Tensor:
        return states[..., self.observation_size + self.past_size :]

    def with_disturbances(self, states: th.Tensor, disturbances: th.Tensor) -> th.Tensor:
        return th.cat([states[..., : self.observation_size + self.past_size], disturbances], -1)

    def beginning(self, observations: th.Tensor) -> th.Tensor:
        """The states with which episodes begin."""
        return th.nn.functional.pad(observations, (0, self.size))

    def advanced(self, states: th.Tensor, actions: th.Tensor, observations: th.Tensor) -> th.Tensor:
        """The next states, given their observations. The past is shifted exactly, and the disturbance stays."""
        if not self.size:
            return observations
        n = self.observation_size
        past = th.cat([observations - states[..., :n], actions, states[..., n:]], -1)[..., : self.past_size]
        return th.cat([observations, past, self.disturbances(states)], -1)

    def at_rest(self, states: th.Tensor, actions: th.Tensor) -> th.Tensor:
        """The same observations ``[B, ...]``, as if they had stood still under these actions."""
        observations = self.observations(states)
        past = th.cat([th.zeros_like(observations), actions], 1).repeat(1, self.history)
        return th.cat([observations, past, self.disturbances(states)], 1)

    def recalled(
        self, observations: th.Tensor, actions: th.Tensor, next_observations: th.Tensor, previous: th.Tensor
    ) -> th.Tensor:
        """The states of ``N`` stored steps, with no disturbance.

        :param previous: ``[N]``, the row of the step before each, or -1
        """
        entries = th.nn.functional.pad(th.cat([next_observations - observations, actions], 1), (0, 0, 0, 1))
        before, rows, past = th.nn.functional.pad(previous, (0, 1), value=-1), previous, []
        for _ in range(self.history):
            past.append(entries[rows])
            rows = before[rows]
        return th.nn.functional.pad(th.cat([observations, *past], 1), (0, self.size - self.past_size))
