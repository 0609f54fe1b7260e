"""Process plants, the PID controllers to beat, and their logs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

import lifelong_envs  # noqa: F401  (registers the reactor and the lagged tanks)


@dataclass(frozen=True)
class PID:
    """One loop for each action, with a filtered derivative. Its integral stops while the action is at a bound.

    :param columns: of the observations, one for each loop
    :param gains: proportional, integral and derivative, for each step
    """

    space: spaces.Box
    columns: list[int]
    bias: Any
    gains: tuple[Any, Any, Any]

    def predict(self, observations: np.ndarray, state: Any, deterministic: bool, parameters: Any) -> Any:
        errors, (proportional, integral, derivative) = parameters - observations[..., self.columns], self.gains
        total, last_errors, slopes = state or (self.bias, errors, 0.0)
        slopes = slopes + 0.4 * (errors - last_errors - slopes)
        wanted = total + proportional * errors + derivative * slopes
        actions = wanted.clip(self.space.low, self.space.high)
        return np.float32(actions), (total + integral * errors * (actions == wanted), errors, slopes)


class QuadrupleTank(gym.Env):
    """Johansson's (2000), at his minimum-phase setting. All four levels (cm) are read, two pumps (V) are set, and a
    step is five seconds.

    :param wear: the share of the pumps' flow that has been lost
    """

    observation_space, action_space = spaces.Box(-1, 25, (4,)), spaces.Box(0, 6, (2,))
    AREAS, OUTLETS = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
    PUMPED = np.array([[0.7, 0], [0, 0.6], [0, 0.4], [0.3, 0]]) * [3.33, 3.35]

    def __init__(self, wear: float = 0.0) -> None:
        self.wear = wear

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.levels = np.array([12.4, 12.7, 1.8, 1.4]) * self.np_random.uniform(0.9, 1.1, 4)
        return np.float32(self.np_random.normal(self.levels, 0.05)), {}

    def step(self, action: np.ndarray) -> Any:
        for _ in range(5):
            drained = self.OUTLETS * np.sqrt(2 * 981 * self.levels)
            filled = (1 - self.wear) * self.PUMPED @ action + np.append(drained[2:], [0, 0])
            self.levels = (self.levels + (filled - drained) / self.AREAS).clip(0, 20)
        return np.float32(self.np_random.normal(self.levels, 0.05)), 0.0, False, False, {}


class Heater(gym.Env):
    """One heater of the Temperature Control Lab (Park, Martin, Kelly and Hedengren, 2020), by its energy balance. A
    sensor that lags by 20 seconds is read (°C), the power (%) is set, and a step is five seconds.

    :param wear: the share of the heater's power that has been lost
    """

    observation_space, action_space = spaces.Box(0, 120, (1,)), spaces.Box(0, 100, (1,))

    def __init__(self, wear: float = 0.0) -> None:
        self.wear = wear

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.heater = self.sensor = self.np_random.uniform(40, 50)
        return np.float32([self.np_random.normal(self.sensor, 0.1)]), {}

    def step(self, action: np.ndarray) -> Any:
        for _ in range(5):
            lost = 0.0012 * (10 * (self.heater - 23) + 0.9 * 5.67e-8 * ((self.heater + 273.15) ** 4 - 296.15**4))
            self.heater += (0.01 * (1 - self.wear) * float(action[0]) - lost) / (0.004 * 500)
            self.sensor += (self.heater - self.sensor) / 20
        return np.float32([self.np_random.normal(self.sensor, 0.1)]), 0.0, False, False, {}


@dataclass(frozen=True)
class Process:
    """:param make: given the wear
    :param family: the set-points that are planned; ``logged`` those of the log, and ``tried`` those that are scored
    :param move_cost: of each unit by which the action differs from the observation's last number, its last value
    """

    make: Callable[[float], gym.Env]
    pid: PID
    family: spaces.Box
    logged: tuple[float, float]
    tried: list[list[float]]
    move_cost: float = 0.0

    def reward(self, states: np.ndarray, actions: np.ndarray, next_states: np.ndarray, targets: Any) -> np.ndarray:
        errors = abs(next_states[:, self.pid.columns] - targets).sum(1)
        return -errors - self.move_cost * abs(actions[:, 0] - states[:, -1])

    def log(self, n_rows: int, seed: int) -> dict[str, np.ndarray]:
        """One long run under the PID, whose set-point jumps every 100 rows."""
        rng, plant, state, actions = np.random.default_rng(seed), self.make(0).unwrapped, None, []
        observations = [plant.reset(seed=seed)[0]]
        for row in range(n_rows):
            if row % 100 == 0:
                targets = rng.uniform(*self.logged, len(self.pid.columns))
            action, state = self.pid.predict(observations[-1], state, True, targets)
            actions.append(action)
            observations.append(plant.step(action)[0])
        return {"observations": np.array(observations[:-1]), "actions": np.array(actions)}


REACTOR = Process(
    lambda wear: gym.make("Lifelong/Reactor-v0", fouling=wear),
    PID(spaces.Box(270, 320), [1], 300, (5, 5 / 12, 0)),
    spaces.Box(315, 338, (1,)),
    (318, 334),
    [[320], [326], [332]],
    move_cost=0.1,
)
# The best of a grid of gains, tried on the plant itself.
LAGGED_TANKS = Process(
    lambda wear: gym.make("Lifelong/LaggedTanks-v0"),
    PID(spaces.Box(0, 1), [0], 0.4, (2.5, 0.04, 20)),
    spaces.Box(0.1, 0.9, (1,)),
    (0.1, 0.9),
    [[0.2], [0.45], [0.7]],
)
# Johansson's own tuning: gains of 3 and 2.7 on sensors of 0.5 V/cm, and integral times of 30 and 40 seconds.
QUADRUPLE_TANK = Process(
    lambda wear: gym.wrappers.TimeLimit(QuadrupleTank(wear), 100),
    PID(QuadrupleTank.action_space, [0, 1], 3, (np.array([1.5, 1.35]), np.array([1.5 / 6, 1.35 / 8]), 0)),
    spaces.Box(10, 15, (2,)),
    (10, 15),
    [[11, 11], [14, 12], [12, 14]],
)
# Skogestad's SIMC rule, for a gain of 0.5 °C/%, a time constant of 110 seconds and a delay of 12.5.
HEATER = Process(
    lambda wear: gym.wrappers.TimeLimit(Heater(wear), 100),
    PID(Heater.action_space, [0], 45, (8.8, 8.8 / 20, 0)),
    spaces.Box(35, 55, (1,)),
    (35, 55),
    [[38], [45], [52]],
)
