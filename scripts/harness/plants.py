"""The robots and plants that LifelongDyna is measured on, each with some known rewards."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from harness.playing import play
from harness.processes import LAGGED_TANKS, PID, REACTOR, Process

os.environ.setdefault("MUJOCO_GL", "disable")


class Tanks(gym.Env):
    """A pump fills one tank, which drains into a second. It pays for holding the second's level at 0.3.

    :param sensor_noise: the deviation of the readings
    """

    observation_space, action_space = spaces.Box(0, 2, (2,)), spaces.Box(0, 1, (1,))

    def __init__(self, sensor_noise: float = 0.0) -> None:
        self.sensor_noise = sensor_noise

    def _readings(self) -> np.ndarray:
        noise = self.np_random.normal(0, self.sensor_noise, 2) if self.sensor_noise else 0
        return np.float32(np.clip(self.levels + noise, 0, 2))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.levels = self.np_random.uniform(0.1, 0.5, 2)
        return self._readings(), {}

    def step(self, action: np.ndarray) -> Any:
        upper, lower = 0.08 * np.sqrt(self.levels)
        change = np.array([0.1 * action[0] - upper, upper - lower]) + self.np_random.normal(0, 0.002, 2)
        self.levels = np.clip(self.levels + change, 0, 2)
        return self._readings(), -abs(self.levels[1] - 0.3), False, False, {}


NOISY_TANKS = Process(
    lambda wear: gym.wrappers.TimeLimit(Tanks(0.005), 100),
    PID(Tanks.action_space, [1], 0.55, (2, 0.1, 0)),
    spaces.Box(0.1, 0.9, (1,)),
    (0.4, 0.6),
    [],
)


def noisy_log(n_rows: int, seed: int) -> dict[str, np.ndarray]:
    """Of episodes under the PI controller, with the plant's own rewards."""
    env, rng, episodes = NOISY_TANKS.make(0), np.random.default_rng(seed), []
    for number in range(max(1, n_rows // 100)):
        control = partial(NOISY_TANKS.pid.predict, parameters=rng.uniform(*NOISY_TANKS.logged))
        episodes += play(control, [env], 10_000 * (1 + seed) + number)
    return {
        "observations": np.concatenate([each.observations[:-1] for each in episodes]),
        "next_observations": np.concatenate([each.observations[1:] for each in episodes]),
        "actions": np.concatenate([each.actions for each in episodes]),
        "rewards": np.concatenate([each.rewards for each in episodes]),
        "truncations": np.arange(100 * len(episodes)) % 100 == 99,
    }


class Control(gym.Env):
    """A task of dm_control. Each action is played twice, so 500 steps pay at most 1,000."""

    def __init__(self, domain: str, task: str) -> None:
        from dm_control import suite

        self._inner = suite.load(domain, task)
        self.action_space = spaces.Box(-1, 1, self._inner.action_spec().shape)
        self.observation_space = spaces.Box(-np.inf, np.inf, self.reset()[0].shape)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        if seed is not None:
            self._inner.task.random.seed(seed)
        return self._flat(self._inner.reset()), {}

    def step(self, action: np.ndarray) -> Any:
        steps = [self._inner.step(action) for _ in range(2)]
        return self._flat(steps[1]), steps[0].reward + steps[1].reward, False, False, {}

    @staticmethod
    def _flat(step: Any) -> np.ndarray:
        return np.hstack([np.ravel(part) for part in step.observation.values()], dtype=np.float32)


def control(domain: str, task: str) -> Callable[[], gym.Env]:
    return lambda: gym.wrappers.TimeLimit(Control(domain, task), 500)


def made(name: str, **arguments: Any) -> Callable[[], gym.Env]:
    return lambda: gym.make(name, **arguments)


def cost(actions: np.ndarray) -> np.ndarray:
    return 0.1 * np.square(actions).sum(1)


def upright(walker: np.ndarray) -> np.ndarray:
    """dm_control's reward for standing, from 0 to 1."""
    height = 0.1 ** np.square((1.2 - walker[:, 14]).clip(min=0) / 0.6)
    return 0.75 * height + 0.125 * (1 + walker[:, 0])


def walking(speed: float) -> Callable[..., np.ndarray]:
    return lambda s, a, t: upright(t) * (1 + 5 * (t[:, 16] / speed).clip(0, 1)) / 3


def fingertip(reacher: np.ndarray) -> np.ndarray:
    shoulder, elbow = reacher[:, 0] + 1j * reacher[:, 2], reacher[:, 1] + 1j * reacher[:, 3]
    tip = shoulder / abs(shoulder) * (0.1 + 0.11 * elbow / abs(elbow))
    return np.stack([tip.real, tip.imag], 1)


def level(target: float) -> Callable[..., np.ndarray]:
    return lambda s, a, t: -abs(t[:, -1] - target)


class Family(NamedTuple):
    reward: Callable[..., np.ndarray]
    space: spaces.Box
    tried: list[list[float]]


class Plant(NamedTuple):
    make: Callable[[], gym.Env]
    steps: int
    rewards: dict[str, Callable[..., np.ndarray]] = {}  # noqa: RUF012
    family: Family | None = None
    explored: dict[str, Callable[..., np.ndarray]] | None = None
    """In place of ``rewards``, for a model that has only explored."""
    log: Callable[[int, int], dict[str, np.ndarray]] | None = None
    """Gives so many rows for a seed, which are learned in place of playing."""


PLANTS = {
    "HalfCheetah": Plant(
        made("HalfCheetah-v5"),
        15_000,
        {"backwards": lambda s, a, t: -t[:, 8] - cost(a), "trot": lambda s, a, t: (1 - abs(t[:, 8] / 1.5 - 1)).clip(0)},
        Family(lambda s, a, t, p: -abs(t[:, 8] - p[:, 0]), spaces.Box(-3, 3, (1,)), [[-2.5], [-1], [1], [2.5]]),
    ),
    "walker": Plant(
        control("walker", "stand"),
        15_000,
        {"walk": walking(1), "back": walking(-1), "run": walking(4)},
        explored={"stand": lambda s, a, t: 2 * upright(t), "walk": walking(1)},
    ),
    "cheetah": Plant(
        control("cheetah", "run"),
        15_000,
        {"back": lambda s, a, t: (t[:, 8] / -5).clip(0, 2), "walk": lambda s, a, t: t[:, 8].clip(0, 2)},
    ),
    "Hopper": Plant(
        made("Hopper-v5"),
        6000,
        {"still": lambda s, a, t: (1 - abs(t[:, 5])).clip(0), "back": lambda s, a, t: 1 - t[:, 5]},
    ),
    "Ant": Plant(
        made("Ant-v5", include_cfrc_ext_in_observation=False),
        6000,
        {"north": lambda s, a, t: 1 + t[:, 14] - cost(a), "west": lambda s, a, t: 1 - t[:, 13] - cost(a)},
    ),
    "Pendulum": Plant(
        made("Pendulum-v1"),
        3000,
        {"spin": lambda s, a, t: t[:, 2] / 8, "tilt": lambda s, a, t: -abs(np.arctan2(t[:, 1], t[:, 0]) - 0.3)},
    ),
    "Reacher": Plant(
        made("Reacher-v5"),
        4000,
        {
            "circle": lambda s, a, t: -abs(t[:, 6] - 5) / 10 - cost(a),
            "mirror": lambda s, a, t: -np.linalg.norm(fingertip(t) + t[:, 4:6], axis=1) - cost(a),
        },
        Family(
            lambda s, a, t, p: -np.linalg.norm(fingertip(t) - p, axis=1) - cost(a),
            spaces.Box(-0.14, 0.14, (2,)),
            [[0.1, 0.1], [-0.1, 0.05], [0, -0.13]],
        ),
    ),
    "tanks": Plant(
        lambda: gym.wrappers.TimeLimit(Tanks(), 100),
        3000,
        {"high": lambda s, a, t: -abs(t[:, 1] - 0.7)},
        Family(lambda s, a, t, p: -abs(t[:, 1] - p[:, 0]), spaces.Box(0.1, 0.9, (1,)), [[0.2], [0.5], [0.7]]),
    ),
    "reactor": Plant(
        made("Lifelong/Reactor-v0"),
        6000,
        family=Family(REACTOR.reward, REACTOR.family, REACTOR.tried),
        log=REACTOR.log,
    ),
    "noisy-tanks": Plant(
        lambda: NOISY_TANKS.make(0),
        4000,
        {f"level {target}": level(target) for target in (0.45, 0.55, 0.9)},
        log=noisy_log,
    ),
    "lagged-tanks": Plant(
        made("Lifelong/LaggedTanks-v0"),
        3000,
        family=Family(LAGGED_TANKS.reward, LAGGED_TANKS.family, LAGGED_TANKS.tried),
    ),
    # No default was chosen on these.
    "InvertedPendulum": Plant(made("InvertedPendulum-v5"), 5000),
    "InvertedDoublePendulum": Plant(made("InvertedDoublePendulum-v5"), 5000),
    "Swimmer": Plant(made("Swimmer-v5"), 5000),
    "cartpole-swingup": Plant(control("cartpole", "swingup"), 5000),
}
