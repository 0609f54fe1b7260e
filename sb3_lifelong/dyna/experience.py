"""The stored steps as tensors, for one planning call or one forecast."""

import zlib

import numpy as np
import torch as th

from sb3_lifelong.agent.buffer import TransitionBuffer
from sb3_lifelong.dyna.config import CONFIG
from sb3_lifelong.dyna.coordinates import Coordinates
from sb3_lifelong.nn.dynamics import DynamicsModel, Steps, batch_shape


class Experience:
    """Episodes are cut into segments, and each segment is in a fold. Member ``m`` of the model of the dynamics is never
    fitted to fold ``m``. So each member can be checked on steps that it has not seen, and no step goes unused."""

    def __init__(self, buffer: TransitionBuffer, coordinates: Coordinates, rng: np.random.Generator) -> None:
        self.positions, self.coordinates, self._rng = buffer.played(), coordinates, rng
        self.stored = stored = buffer.transitions(self.positions)
        before, after = coordinates.observations(stored.states), coordinates.observations(stored.next_states)
        actions, memory = self.tensor(stored.actions), coordinates.memory
        if memory.size:
            before = memory.recalled(before, actions, after, th.as_tensor(self.previous(), device=coordinates.device))
        self.steps = Steps(before, actions, memory.advanced(before, actions, after))
        self.payers, self.firsts = stored.payers, np.flatnonzero(stored.steps == 0)
        self.has_next_state = ~stored.lack_next_states()
        self.follows = np.append(False, np.diff(self.positions) == 1)
        """Whether each step is stored right after the one that it goes on from."""

    def __len__(self) -> int:
        return len(self.positions)

    def previous(self) -> np.ndarray:
        """``[N]``: the row of the step before each in its episode, or -1 if none is stored."""
        stored, previous = self.stored, np.full(len(self), -1)
        order = np.argsort(stored.envs, kind="stable")
        before, after = order[:-1], order[1:]
        goes_on = (stored.envs[before] == stored.envs[after]) & (stored.steps[before] + 1 == stored.steps[after])
        goes_on &= (stored.next_states[before] == stored.states[after]).all(1)
        previous[after[goes_on]] = before[goes_on]
        return previous

    def tensor(self, values: np.ndarray) -> th.Tensor:
        return th.as_tensor(values, dtype=th.float32, device=self.coordinates.device)

    def normal(self, *shape: int) -> th.Tensor:
        return th.randn(shape, device="cpu").to(self.coordinates.device)

    def folds(self) -> np.ndarray:
        """``[N]``. A segment's follows from its first step, so it stays the same however the buffer changes."""
        stored = self.stored
        begins = ~self.follows | (stored.steps % CONFIG.segment_length == 0)
        keys = [zlib.crc32(row.tobytes()) for row in np.hstack([stored.states[begins], stored.actions[begins]])]
        return np.array(keys)[begins.cumsum() - 1] % CONFIG.n_folds

    def predict_missing_next_states(self, model: DynamicsModel) -> None:
        """For the terminal steps of a ``VecEnv`` that gives no ``terminal_observation``."""
        if len(rows := np.flatnonzero(~self.has_next_state)):
            states, actions = self.steps.states[rows], self.steps.actions[rows]
            reached = model.predictions(states, actions).mean(0)
            self.steps.next_states[rows] = self.coordinates.memory.advanced(states, actions, reached)
            self.stored.next_states[rows] = self.coordinates.rows(
                self.steps.next_states[rows], self.stored.states[rows]
            )

    def draw(self, shape: tuple[int, ...], recent_share: float = 0.0, among: np.ndarray | None = None) -> np.ndarray:
        """Row numbers, uniformly but for a share from the latest."""
        n = len(self) if among is None else len(among)
        first_recent = max(0, n - max(CONFIG.least_recent, n // 10))
        rows = self._rng.integers(first_recent * (self._rng.random(shape) < recent_share), n)
        return rows if among is None else among[rows]

    def draw_for_members(self, n_updates: int, recent_share: float) -> th.Tensor:
        """The row numbers of a fit of the dynamics."""
        n_updates, n_members, batch_size = batch_shape(n_updates, CONFIG.n_members)
        folds, draws = self.folds(), []
        for member in range(n_members):
            rows = np.flatnonzero(self.has_next_state & (folds != member))
            draws.append(self.draw((n_updates, batch_size), recent_share, rows if len(rows) else None))
        return th.as_tensor(np.stack(draws, 1), device=self.coordinates.device)

    def draw_early(self, n: int, discount: float, among: np.ndarray | None = None) -> np.ndarray:
        """Row numbers, where step ``t`` of an episode has the weight ``discount ** t``."""
        rows = np.arange(len(self)) if among is None else among
        times = self.stored.steps[rows]
        weights = discount ** (times - times.min()).astype(float)
        return self._rng.choice(rows, n, p=weights / weights.sum())
