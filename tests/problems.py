"""Environments that the benchmarks and the tests share."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

MOVES = np.array([(-1, 0), (0, 1), (1, 0), (0, -1)])


class Floor(gym.Env):
    """An ``n × n`` floor with the start at its centre. A tenth of the moves slip to a random direction. Three corners
    each pay one objective, and end the episode."""

    action_space, reward_space, slip = spaces.Discrete(4), spaces.Box(0, 1, (3,)), 0.1

    def __init__(self, n: int) -> None:
        self.observation_space, self._start = spaces.MultiDiscrete([n, n]), n * (n // 2) + n // 2
        self._cells = np.indices((n, n)).reshape(2, -1).T
        self._next = (self._cells[:, None] + MOVES).clip(0, n - 1) @ [n, 1]
        self._rewards = np.zeros((n * n, 3))
        self._rewards[[0, n - 1, n * n - 1], range(3)] = 1

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = self._start
        return self._cells[self._state], {}

    def step(self, action: Any) -> tuple[np.ndarray, Any, bool, bool, dict[str, Any]]:
        move = self.np_random.integers(4) if self.np_random.random() < self.slip else action
        self._state = self._next[self._state, move]
        reward = self._rewards[self._state]
        return self._cells[self._state], reward, bool(reward.any()), False, {}

    def optimum(self, tasks: np.ndarray, horizon: int) -> np.ndarray:
        """The best expected return of each task, by dynamic programming."""
        paid, goes_on = self._rewards @ tasks.T, ~self._rewards.any(1, keepdims=True)
        values = np.zeros_like(paid)
        for _ in range(horizon):
            by_move = (paid + goes_on * values)[self._next]
            values = (1 - self.slip) * by_move.max(1) + self.slip * by_move.mean(1)
        return values[self._start]

    def value(self, model: Any, task: np.ndarray, horizon: int) -> float:
        """The exact expected return of a model's greedy policy, whose observations are the cells alone."""
        values, n_cells = np.zeros(len(self._cells)), len(self._cells)
        for step in reversed(range(horizon)):
            actions = model.predict(self._cells, (np.full(n_cells, step),), deterministic=True)[0]
            by_move = (self._rewards @ task + ~self._rewards.any(1) * values)[self._next]
            values = (1 - self.slip) * by_move[np.arange(n_cells), actions] + self.slip * by_move.mean(1)
        return float(values[self._start])


class Laps(gym.Env):
    """Action 1 moves on round a ring of five states, and pays at the last. Action 0 goes back to the first."""

    observation_space, action_space = spaces.Discrete(5), spaces.Discrete(2)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self._place = self._step = 0
        return 0, {}

    def step(self, action: Any) -> tuple[int, float, bool, bool, dict[str, Any]]:
        self._place, self._step = (self._place + 1) % 5 * int(action), self._step + 1
        return self._place, float(self._place == 4), False, self._step == 40, {}


class Catch(gym.Env):
    """A ball falls down one of six columns, and a paddle moves left or right to catch it, which pays 1. The paddle can
    always get there. Each frame has fresh noise, so none is seen twice."""

    action_space, size = spaces.Discrete(3), 6

    def __init__(self, pixels_per_cell: int = 6) -> None:
        self._zoom = np.ones((pixels_per_cell, pixels_per_cell, 1), np.uint8)
        self.observation_space = spaces.Box(0, 255, (*[self.size * pixels_per_cell] * 2, 1), np.uint8)

    def _frame(self) -> np.ndarray:
        grid = np.zeros((self.size, self.size, 1), np.uint8)
        grid[-1, self._paddle], grid[self._row, self._ball] = 120, 190
        return np.kron(grid, self._zoom) + self.np_random.integers(
            60, size=self.observation_space.shape, dtype=np.uint8
        )

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._row, (self._ball, self._paddle) = 0, self.np_random.integers(self.size, size=2).tolist()
        return self._frame(), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        self._row, self._paddle = self._row + 1, min(max(self._paddle + int(action) - 1, 0), self.size - 1)
        has_landed = self._row == self.size - 1
        return self._frame(), float(has_landed and self._ball == self._paddle), has_landed, False, {}


class Recorder(gym.Wrapper):
    """Keeps every transition, as a log for ``learn_offline``."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._rows: list[tuple[Any, ...]] = []

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self._last, info = self.env.reset(seed=seed, options=options)
        return self._last, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._rows.append((self._last, action, reward, observation, terminated, truncated, info.get("vector_reward")))
        self._last = observation
        return observation, reward, terminated, truncated, info

    def log(self, vectors: bool = False) -> dict[str, Any]:
        def stacked(values: Any) -> Any:
            is_dict = isinstance(values[0], dict)
            return {key: np.array([each[key] for each in values]) for key in values[0]} if is_dict else np.array(values)

        names = ("observations", "actions", "rewards", "next_observations", "terminations", "truncations")
        *columns, reward_vectors = zip(*self._rows, strict=True)
        log = dict(zip(names, map(stacked, columns), strict=True))
        return {**log, "rewards": np.array(reward_vectors)} if vectors else log

    def random_log(self, n_steps: int, vectors: bool = False) -> dict[str, Any]:
        self.reset(seed=0)
        self.action_space.seed(0)
        for _ in range(n_steps):
            if any(self.step(self.action_space.sample())[2:4]):
                self.reset()
        return self.log(vectors)
