"""The suite: third-party environments, each with a budget of steps and the return that counts as a score of 1."""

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


def in_bins(name: str) -> gym.Env:
    return gym.wrappers.DiscretizeAction(gym.make(name), bins=3, multidiscrete=True)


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


def _paid_by_speed(name: str, direction: float) -> gym.Env:
    return gym.make(name, forward_reward_weight=direction)


def register(name: str, make: Any, limit: int, **arguments: Any) -> str:
    if f"Suite/{name}" not in gym.registry:
        gym.register(f"Suite/{name}", make, max_episode_steps=limit, kwargs=arguments)
    return f"harness.cases:Suite/{name}"


@dataclass(frozen=True)
class Case:
    """:param kind: ``"discrete"`` or ``"box"`` actions, or ``"goal"``, whose figure is the share of successes
    :param reference: the environment's own threshold where it has one; else a round figure for good play
    :param episodes: that measure the greedy policy
    :param gamma: where the problem is itself a discounted one
    :param tasks: of a reward vector, in training and in the trial; by default uniform on the simplex
    """

    env: str
    kind: str
    steps: int
    reference: float
    episodes: int = 30
    horizon: int | None = None
    gamma: float = 1.0
    tasks: str | None = None


def _gridworld(name: str, limit: int, steps: int) -> Case:
    return Case(register(f"{name}-v0", lambda: _minigrid(f"MiniGrid-{name}-v0"), limit), "discrete", steps, 1)


def _robot(name: str, steps: int) -> Case:
    return Case(register(f"{name}-v0", lambda: _dm_control(name), 500), "box", steps, 1000, 5)


def _weighting(name: str, weights: list[float], limit: int, *case: Any) -> Case:
    label = f"{name}_{'_'.join(map(str, weights))}-v0"
    return Case(register(label, lambda: _Weighted(name, weights), limit), *case)


TUNING = {
    "CartPole": Case("CartPole-v1", "discrete", 7_500, 475),
    "Acrobot": Case("Acrobot-v1", "discrete", 7_500, -100),
    "MountainCar": Case("MountainCar-v0", "discrete", 7_500, -110),
    "LunarLander": Case("LunarLander-v3", "discrete", 100_000, 200, 20),
    "four-room": Case("four-room-v0", "discrete", 100_000, 5, horizon=200),
    "minecart": Case("minecart-v0", "discrete", 100_000, 0.267, horizon=100, gamma=0.98),  # its front's utility
    "Breakout": Case(register("Breakout-v1", _minatar, 1000, game="breakout"), "discrete", 100_000, 10),
    "DoorKey": Case(register("DoorKey-v0", lambda: _minigrid("MiniGrid-DoorKey-5x5-v0"), 250), "discrete", 20_000, 1),
    "Hopper-3-bins": Case(register("Hopper-v5", lambda: in_bins("Hopper-v5"), 1000), "discrete", 50_000, 3800, 10),
    "Pendulum": Case("Pendulum-v1", "box", 8_000, -150),
    "MountainCarContinuous": Case("MountainCarContinuous-v0", "box", 15_000, 90, 10),
    "LunarLanderContinuous": Case("LunarLanderContinuous-v3", "box", 50_000, 200, 20),
    "Reacher": Case("Reacher-v5", "box", 30_000, -3.75),
    "HalfCheetah": Case("HalfCheetah-v5", "box", 50_000, 4800, 5),
    "Hopper": Case("Hopper-v5", "box", 50_000, 3800, 10),
    "Walker2d": Case("Walker2d-v5", "box", 50_000, 4000, 10),
    "mo-hopper": Case("mo-hopper-v5", "box", 30_000, 1500, 10),
    "mo-halfcheetah": Case("mo-halfcheetah-v5", "box", 30_000, 1500, 10),
    "BitFlipping": Case(register("BitFlipping-v0", BitFlippingEnv, 15, n_bits=15), "goal", 10_000, 1),
    "PointMaze_UMaze": Case("gymnasium_robotics:PointMaze_UMaze-v3", "goal", 20_000, 1),
    "parking": Case("highway_env:parking-v0", "goal", 30_000, 1, 20, horizon=100),
    "Unlock": _gridworld("Unlock", 288, 30_000),
    "Dynamic-Obstacles": _gridworld("Dynamic-Obstacles-6x6", 144, 20_000),
    "Ant": Case("Ant-v5", "box", 36_000, 6000, 5),
    "walker-walk": _robot("walker-walk", 30_000),
    "cheetah-run": _robot("cheetah-run", 30_000),
    "SpaceInvaders": Case(register("SpaceInvaders-v1", _minatar, 1000, game="space_invaders"), "discrete", 20_000, 40),
    "Freeway": Case(register("Freeway-v1", _minatar, 2500, game="freeway"), "discrete", 20_000, 50, 3),
    "LavaGap": Case(register("LavaGap-v0", lambda: _minigrid("MiniGrid-LavaGapS6-v0"), 144), "discrete", 15_000, 1),
    "mo-reacher": Case("mo-reacher-v5", "discrete", 15_000, 30),
    "InvertedPendulum": Case("InvertedPendulum-v5", "box", 6_000, 950, 10),
    "InvertedDoublePendulum": Case("InvertedDoublePendulum-v5", "box", 10_000, 9100, 10),
    "Pusher": Case("Pusher-v5", "box", 10_000, -25),
    "mo-swimmer": Case("mo-swimmer-v5", "box", 10_000, 50, 10),
    "PointMaze_Medium": Case("gymnasium_robotics:PointMaze_Medium-v3", "goal", 20_000, 1),
}
HELD_OUT = {
    "Asterix": Case(register("Asterix-v1", _minatar, 1000, game="asterix"), "discrete", 20_000, 10),
    "Empty-Random": _gridworld("Empty-Random-6x6", 144, 10_000),
    "mo-lunar-lander": Case("mo-lunar-lander-v3", "discrete", 20_000, 50, 20),
    "mo-mountaincarcontinuous": Case("mo-mountaincarcontinuous-v0", "box", 10_000, -50, 10),
    "mo-walker2d": Case("mo-walker2d-v5", "box", 15_000, 1500, 10),
    "water-reservoir": Case(register("water-reservoir-v0", _reservoir, 100), "box", 10_000, -50, 10),
    "finger-spin": _robot("finger-spin", 10_000),
    "PointMaze_Open": Case("gymnasium_robotics:PointMaze_Open-v3", "goal", 5_000, 1),
}
CASES = {**TUNING, **HELD_OUT}

# Tasks in turn, each paid by an ordinary environment of its own.
SEQUENCES = {
    "walker": {task: _robot(f"walker-{task}", 15_000) for task in ("stand", "walk", "run")},
    "HalfCheetah": {
        task: Case(
            register(f"HalfCheetah-{task}-v0", lambda sign=sign: _paid_by_speed("HalfCheetah-v5", sign), 1000),
            *("box", 20_000, 4800, 3),
        )
        for task, sign in (("forwards", 1.0), ("backwards", -1.0))
    },
    "reacher": {
        f"target {index + 1}": _weighting("mo-reacher-v5", weights, 50, "discrete", 4_000, 45, 10)
        for index, weights in enumerate(np.eye(4, dtype=int).tolist())
    },
}
HELD_OUT_SEQUENCES = {
    "resource-gathering": {
        task: _weighting("resource-gathering-v0", weights, 25, "discrete", 2_000, best, 30)
        for task, weights, best in (("gold", [1, 1, 0], 1), ("gem", [1, 0, 1], 1), ("both", [1, 1, 1], 2))
    },
    "hopper": {
        task: _weighting("mo-hopper-v5", weights, 1000, "box", 10_000, 1500, 5)
        for task, weights in (("hop", [1, 0, 0]), ("jump", [0, 1, 0]))
    },
}
