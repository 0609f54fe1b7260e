"""A slippery grid whose episodes end at a goal, with its exact values; and a plane whose episodes do."""

from typing import Any

import gymnasium as gym
import numpy as np

MOVES = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])
STEP_REWARD = -0.01


class GoalGrid(gym.Env):
    """It starts in the middle; or if it has holes, which end an episode, in a corner.

    A move goes to either side with the chance ``slip``. Arriving pays 1, and each other
    step costs a little.
    """

    def __init__(self, goal: int | None, side: int = 6, slip: float = 0.2, holes: Any = ()) -> None:
        self.goal, self.holes, self.start = goal, list(holes), 0 if len(holes) else side * (side // 2) + side // 2
        self.observation_space, self.action_space = gym.spaces.Discrete(side**2), gym.spaces.Discrete(4)
        places = np.stack(np.divmod(np.arange(side**2), side), 1)
        reached = np.eye(side**2)[(places[:, None] + MOVES).clip(0, side - 1) @ [side, 1]]
        self.chances = (1 - slip) * reached + slip / 2 * (np.roll(reached, 1, 1) + np.roll(reached, -1, 1))
        self._cumulative = self.chances.cumsum(2)[..., :-1]

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.cell = self.start
        return self.cell, {}

    def step(self, action: int) -> Any:
        self.cell = int(self._cumulative[self.cell, action].searchsorted(self.np_random.random(), "right"))
        return (
            self.cell,
            1.0 if self.cell == self.goal else STEP_REWARD,
            self.cell in (self.goal, *self.holes),
            False,
            {},
        )


def goal_grid(goal: int | None, horizon: int = 20, **arguments: Any) -> gym.Env:
    return gym.wrappers.TimeLimit(GoalGrid(goal, **arguments), horizon)


def arrives(states: np.ndarray, actions: np.ndarray, next_states: np.ndarray, goals: Any) -> np.ndarray:
    return next_states == goals


def pays(states: np.ndarray, actions: np.ndarray, next_states: np.ndarray, goals: Any) -> np.ndarray:
    return np.where(next_states == goals, 1.0, STEP_REWARD)


def value(grid: GoalGrid, goal: int, horizon: int, model: Any = None, **task: Any) -> float:
    """The exact return of a model's greedy policy; with no model, the optimum."""
    cells, values = np.arange(len(grid.chances)), np.zeros(len(grid.chances))
    for step in reversed(range(horizon)):
        values[grid.holes] = 0
        q = grid.chances @ np.where(cells == goal, 1.0, STEP_REWARD + values)
        steps = (np.full(len(cells), step),)
        values = q.max(1) if model is None else q[cells, model.predict(cells, steps, deterministic=True, **task)[0]]
    return float(values[grid.start])


def share_of_optimum(env: Any, goal: int, model: Any, **task: Any) -> float:
    problem = env.unwrapped, goal, env.get_wrapper_attr("_max_episode_steps")
    return value(*problem, model, **task) / value(*problem)


def random_play(env: gym.Env, n_steps: int, seed: int) -> dict[str, np.ndarray]:
    rows, state = [], env.reset(seed=seed)[0]
    for action in np.random.default_rng(seed).integers(4, size=n_steps):
        following, reward, terminated, truncated, _ = env.step(action)
        rows.append((state, action, reward, following, terminated, truncated))
        state = env.reset()[0] if terminated or truncated else following
    names = "observations", "actions", "rewards", "next_observations", "terminations", "truncations"
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))


class Plane(gym.Env):
    """Each step costs 0.05, until the point is near the goal."""

    observation_space, action_space = gym.spaces.Box(-1, 1, (2,)), gym.spaces.Discrete(4)

    def __init__(self, goal: tuple[float, float]) -> None:
        self.goal = goal

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.place = self.np_random.uniform(-0.2, 0.2, 2)
        return np.float32(self.place), {}

    def step(self, action: int) -> Any:
        move = 0.2 * np.array([(0, 1), (1, 0), (0, -1), (-1, 0)][action]) + self.np_random.normal(0, 0.02, 2)
        self.place = (self.place + move).clip(-1, 1)
        has_arrived = bool(np.linalg.norm(self.place - self.goal) < 0.3)
        return np.float32(self.place), 1.0 if has_arrived else -0.05, has_arrived, False, {}
