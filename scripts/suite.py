"""The suite: third-party environments, each with a budget of steps and the return that counts as a score of 1."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
from stable_baselines3.common.envs import BitFlippingEnv


def _minatar(game: str) -> gym.Env:
    from minatar.gym import BaseEnv

    return BaseEnv(game, use_minimal_action_set=True)


def _minigrid(name: str) -> gym.Env:
    from minigrid.wrappers import ImgObsWrapper

    return ImgObsWrapper(gym.make(name))


def _in_bins(name: str) -> gym.Env:
    return gym.wrappers.DiscretizeAction(gym.make(name), bins=3, multidiscrete=True)


def _register(name: str, make: Any, limit: int, **arguments: Any) -> str:
    if f"Suite/{name}" not in gym.registry:
        gym.register(f"Suite/{name}", make, max_episode_steps=limit, kwargs=arguments)
    return f"suite:Suite/{name}"


@dataclass(frozen=True)
class Case:
    """:param kind: ``"discrete"`` or ``"box"`` actions, or ``"goal"``, whose figure is the share of successes
    :param reference: the environment's own threshold where it has one; else a round figure for good play
    :param episodes: that measure the greedy policy
    :param gamma: where the problem is itself a discounted one
    """

    env: str
    kind: str
    steps: int
    reference: float
    episodes: int = 30
    horizon: int | None = None
    gamma: float = 1.0


TUNING = {
    "CartPole": Case("CartPole-v1", "discrete", 7_500, 475),
    "Acrobot": Case("Acrobot-v1", "discrete", 7_500, -100),
    "MountainCar": Case("MountainCar-v0", "discrete", 7_500, -110),
    "LunarLander": Case("LunarLander-v3", "discrete", 100_000, 200, 20),
    "four-room": Case("four-room-v0", "discrete", 100_000, 5, horizon=200),
    "minecart": Case("minecart-v0", "discrete", 100_000, 0.267, horizon=100, gamma=0.98),  # its front's utility
    "Breakout": Case(_register("Breakout-v1", _minatar, 1000, game="breakout"), "discrete", 100_000, 10),
    "DoorKey": Case(_register("DoorKey-v0", lambda: _minigrid("MiniGrid-DoorKey-5x5-v0"), 250), "discrete", 20_000, 1),
    "Hopper-3-bins": Case(_register("Hopper-v5", lambda: _in_bins("Hopper-v5"), 1000), "discrete", 50_000, 3800, 10),
    "Pendulum": Case("Pendulum-v1", "box", 8_000, -150),
    "MountainCarContinuous": Case("MountainCarContinuous-v0", "box", 15_000, 90, 10),
    "LunarLanderContinuous": Case("LunarLanderContinuous-v3", "box", 50_000, 200, 20),
    "Reacher": Case("Reacher-v5", "box", 30_000, -3.75),
    "HalfCheetah": Case("HalfCheetah-v5", "box", 50_000, 4800, 5),
    "Hopper": Case("Hopper-v5", "box", 50_000, 3800, 10),
    "Walker2d": Case("Walker2d-v5", "box", 50_000, 4000, 10),
    "mo-hopper": Case("mo-hopper-v5", "box", 30_000, 1500, 10),
    "mo-halfcheetah": Case("mo-halfcheetah-v5", "box", 30_000, 1500, 10),
    "BitFlipping": Case(_register("BitFlipping-v0", BitFlippingEnv, 15, n_bits=15), "goal", 10_000, 1),
    "PointMaze_UMaze": Case("gymnasium_robotics:PointMaze_UMaze-v3", "goal", 20_000, 1),
    "parking": Case("highway_env:parking-v0", "goal", 30_000, 1, 20, horizon=100),
}
HELD_OUT = {
    "SpaceInvaders": Case(_register("SpaceInvaders-v1", _minatar, 1000, game="space_invaders"), "discrete", 20_000, 40),
    "Freeway": Case(_register("Freeway-v1", _minatar, 2500, game="freeway"), "discrete", 20_000, 50, 3),
    "LavaGap": Case(_register("LavaGap-v0", lambda: _minigrid("MiniGrid-LavaGapS6-v0"), 144), "discrete", 15_000, 1),
    "mo-reacher": Case("mo-reacher-v5", "discrete", 15_000, 30),
    "InvertedPendulum": Case("InvertedPendulum-v5", "box", 6_000, 950, 10),
    "InvertedDoublePendulum": Case("InvertedDoublePendulum-v5", "box", 10_000, 9100, 10),
    "Pusher": Case("Pusher-v5", "box", 10_000, -25),
    "mo-swimmer": Case("mo-swimmer-v5", "box", 10_000, 50, 10),
    "PointMaze_Medium": Case("gymnasium_robotics:PointMaze_Medium-v3", "goal", 20_000, 1),
}
CASES = {**TUNING, **HELD_OUT}
