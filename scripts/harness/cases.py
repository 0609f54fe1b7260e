"""The third-party environments that UCBlvdGPI is measured on, alone and in sequence."""

import os
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.envs import BitFlippingEnv


def _minatar(game: str) -> gym.Env:
    from minatar.gym import BaseEnv

    return BaseEnv(game, use_minimal_action_set=True)


def _minigrid(name: str) -> gym.Env:
    from minigrid.wrappers import ImgObsWrapper

    return ImgObsWrapper(gym.make(name))


class _PlayTwice(gym.Wrapper):
    """Each action is played twice, as is usual on dm_control."""

    def step(self, action: Any) -> Any:
        first = self.env.step(action)
        if first[2] or first[3]:
            return first
        observation, reward, *rest = self.env.step(action)
        return observation, float(first[1]) + float(reward), *rest


def _dm_control(name: str) -> gym.Env:
    os.environ.setdefault("MUJOCO_GL", "disable")
    return _PlayTwice(gym.wrappers.FlattenObservation(gym.make(f"shimmy:dm_control/{name}-v0")))


def _reservoir() -> gym.Env:
    """Its usual actions have no upper bound."""
    import mo_gymnasium

    return mo_gymnasium.make("water-reservoir-v0", normalized_action=True).unwrapped


class _Weighted(gym.Env):
    """An ordinary environment, which pays one weighting of an MO-Gymnasium one's objectives."""

    def __init__(self, name: str, weights: list[float]) -> None:
        import mo_gymnasium

        self._env, self._weights = mo_gymnasium.make(name), np.array(weights)
        self.observation_space, self.action_space = self._env.observation_space, self._env.action_space

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        return self._env.reset(seed=seed)

    def step(self, action: Any) -> Any:
        observation, rewards, terminated, truncated, _ = self._env.step(action)
        return observation, float(self._weights @ rewards), terminated, truncated, {}


def register(name: str, make: Any, limit: int, **arguments: Any) -> str:
    if f"Suite/{name}" not in gym.registry:
        gym.register(f"Suite/{name}", make, max_episode_steps=limit, kwargs=arguments)
    return f"harness.cases:Suite/{name}"


@dataclass(frozen=True)
class Case:
    """:param episodes: that measure the greedy policy
    :param gamma: where the problem is itself a discounted one
    :param reference: in a sequence, the return that scores 1: the optimum if known, or a round figure for good play
    """

    env: str
    steps: int
    episodes: int = 30
    horizon: int | None = None
    gamma: float = 1.0
    reference: float = 1.0


def _gridworld(name: str, limit: int, steps: int) -> Case:
    return Case(register(f"{name}-v0", lambda: _minigrid(f"MiniGrid-{name}-v0"), limit), steps)


def _robot(name: str, steps: int) -> Case:
    return Case(register(f"{name}-v0", lambda: _dm_control(name), 500), steps, 5, reference=1000)


def _weighting(name: str, weights: list[float], limit: int) -> str:
    return register(f"{name}_{'_'.join(map(str, weights))}-v0", lambda: _Weighted(name, weights), limit)


CASES = {
    "LunarLander": Case("LunarLander-v3", 100_000, 20),
    "Breakout": Case(register("Breakout-v1", _minatar, 1000, game="breakout"), 100_000),
    "DoorKey": _gridworld("DoorKey-5x5", 250, 20_000),
    "minecart": Case("minecart-v0", 100_000, horizon=100, gamma=0.98),
    "BitFlipping": Case(register("BitFlipping-v0", BitFlippingEnv, 15, n_bits=15), 10_000),
    # No default was chosen on these.
    "Asterix": Case(register("Asterix-v1", _minatar, 1000, game="asterix"), 20_000),
    "Empty-Random": _gridworld("Empty-Random-6x6", 144, 10_000),
    "mo-lunar-lander": Case("mo-lunar-lander-v3", 20_000, 20),
    "mo-mountaincarcontinuous": Case("mo-mountaincarcontinuous-v0", 10_000, 10),
    "mo-walker2d": Case("mo-walker2d-v5", 15_000, 10),
    "water-reservoir": Case(register("water-reservoir-v0", _reservoir, 100), 10_000, 10),
    "finger-spin": _robot("finger-spin", 10_000),
    "PointMaze_Open": Case("gymnasium_robotics:PointMaze_Open-v3", 5_000),
}

# Tasks in turn, each paid by an ordinary environment of its own.
SEQUENCES = {
    "walker": {task: _robot(f"walker-{task}", 15_000) for task in ("stand", "walk", "run")},
    "reacher": {
        f"target {index + 1}": Case(_weighting("mo-reacher-v5", weights, 50), 4_000, 10, reference=45)
        for index, weights in enumerate(np.eye(4, dtype=int).tolist())
    },
    # No default was chosen on these.
    "resource-gathering": {
        task: Case(_weighting("resource-gathering-v0", weights, 25), 2_000, reference=best)
        for task, weights, best in (("gold", [1, 1, 0], 1), ("gem", [1, 0, 1], 1), ("both", [1, 1, 1], 2))
    },
    "hopper": {
        task: Case(_weighting("mo-hopper-v5", weights, 1000), 10_000, 5, reference=1500)
        for task, weights in (("hop", [1, 0, 0]), ("jump", [0, 1, 0]))
    },
}
