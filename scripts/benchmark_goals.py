"""Goals that end an episode: ten in turn on a slippery grid, every goal after exploring, and a network's moved goal.

Returns on grids are exact, by dynamic programming. Each figure is the median over seeds.

    python scripts/benchmark_goals.py
"""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text.frozen_lake import MAPS
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from goal_grid import arrives, goal_grid, pays, share_of_optimum
from measuring import argument_parser, in_parallel, print_setup, print_table
from sb3_lifelong import LifelongWarning, UCBlvd, UCBlvdGPI

GOALS = [35, 0, 5, 30, 8, 26, 17, 2, 33, 12]
ENOUGH, TURN, CHECK_EVERY = 0.95, 2000, 100


def steps_needed(model: Any, goal: int, turn: int) -> int:
    """Learn for a whole turn. Returns the steps after which the greedy policy first earned enough."""
    needed = turn
    for steps in range(CHECK_EVERY, turn + 1, CHECK_EVERY):
        model.learn(CHECK_EVERY, reset_num_timesteps=False)
        if steps < needed and share_of_optimum(goal_grid(goal), goal, model) >= ENOUGH:
            needed = steps
    return needed


def ten_goals(kind: Any, seed: int, scale: float) -> dict[str, float]:
    turn, model, needed = max(CHECK_EVERY, round(TURN * scale)), kind("MlpPolicy", goal_grid(GOALS[0]), seed=seed), []
    for goal in GOALS:
        if needed:
            model.set_task(str(goal), env=goal_grid(goal))
        needed.append(steps_needed(model, goal, turn))
    fresh = [steps_needed(kind("MlpPolicy", goal_grid(goal), seed=seed), goal, turn) for goal in GOALS[5:]]
    shares = [
        share_of_optimum(goal_grid(goal), goal, model, task=name) for goal, name in zip(GOALS, model.tasks, strict=True)
    ]
    return {"worst goal / optimum": min(shares), "last five's steps / fresh": sum(needed[5:]) / sum(fresh)}


def worst_goal(model: Any, env: Any) -> float:
    """After one planning call for the family of all cells."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data does not support", LifelongWarning)
        model.set_task("goal", reward=pays, terminated=arrives, parameters=env.observation_space, progress_bar=False)
    return min(
        share_of_optimum(env, goal, model, parameters=goal)
        for goal in range(env.observation_space.n)
        if goal not in env.unwrapped.holes
    )


def random_play(env: gym.Env, n_steps: int, seed: int) -> dict[str, np.ndarray]:
    rows, state = [], env.reset(seed=seed)[0]
    for action in np.random.default_rng(seed).integers(4, size=n_steps):
        following, reward, terminated, truncated, _ = env.step(action)
        rows.append((state, action, reward, following, terminated, truncated))
        state = env.reset()[0] if terminated or truncated else following
    names = "observations", "actions", "rewards", "next_observations", "terminations", "truncations"
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))


def every_goal(kind: Any, seed: int, scale: float) -> dict[str, float]:
    env, steps = goal_grid(None, side=6 if scale else 2), max(10, round(4000 * scale))
    return {"worst of all goals / optimum": worst_goal(kind("MlpPolicy", env, seed=seed).explore(steps), env)}


def lake(kind: Any, seed: int, scale: float) -> dict[str, float]:
    """The steps, doubled from 1,000, until every goal on FrozenLake's 8 x 8 map earns enough. They stop at
    128,000, which thus means at least that many."""
    holes = [cell for cell, letter in enumerate("".join(MAPS["8x8"])) if letter == "H"]
    env, figures = goal_grid(None, 40 if scale else 2, side=8, holes=holes), {}
    for name in ("explore", "random play"):
        for steps in (round(1000 * 2**power * scale) + 10 for power in range(8 if scale else 1)):
            model = kind("MlpPolicy", env, seed=seed)
            model = model.explore(steps) if name == "explore" else model.learn_offline(random_play(env, steps, seed))
            if worst_goal(model, env) >= ENOUGH:
                break
        figures[f"steps on the lake, by {name}"] = steps - 10
    return figures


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


def moved_goal(kind: Any, seed: int, scale: float) -> dict[str, float]:
    def plane(goal: tuple[float, float]) -> Any:
        return make_vec_env(lambda: gym.wrappers.TimeLimit(Plane(goal), 30), seed=seed)

    def earned(model: Any, goal: tuple[float, float]) -> float:
        return evaluate_policy(model, plane(goal), 20)[0]

    steps, old, new = max(10, round(TURN * scale)), (0.6, 0.0), (0.7, 0.7)
    model = kind("MlpPolicy", plane(old), seed=seed).learn(steps)
    figures = {"old goal, before": earned(model, old)}
    figures["moved goal"] = earned(model.set_task("moved", env=plane(new)).learn(steps), new)
    figures["moved goal, fresh"] = earned(kind("MlpPolicy", plane(new), seed=seed).learn(steps), new)
    return figures | {"old goal, after": earned(model.set_task("default"), old)}


def main() -> None:
    parts = {part.__name__: part for part in (ten_goals, every_goal, lake, moved_goal)}
    parser = argument_parser(__doc__, seeds=3)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options, rows = parser.parse_args(), []
    print_setup()
    for name in options.only:
        for kind in (UCBlvd, UCBlvdGPI):
            runs = in_parallel(
                parts[name], [(kind, seed, options.scale) for seed in range(options.seeds)], options.jobs
            )
            rows += [[kind.__name__, key, float(np.median([run[key] for run in runs]))] for key in runs[0]]
    print_table(["Class", "Figure", "Median"], rows)


if __name__ == "__main__":
    main()
