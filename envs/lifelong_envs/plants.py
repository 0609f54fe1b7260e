"""Process plants with noisy sensors. They pay no reward: give one with ``set_task``."""

import math
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Reactor(gym.Env):
    """A stirred tank with an exothermic reaction and a cooling jacket, with the constants of Seborg, Edgar, Mellichamp
    and Doyle, *Process Dynamics and Control*. A step is three seconds. Left alone above about 335 K, it runs away.

    An observation is the concentration (mol/L), the temperature (K) and the coolant's last temperature (K). The action
    is the coolant's temperature. The attributes ``concentration`` and ``temperature`` are the values with no noise.

    :param fouling: the share of the cooling that has been lost
    """

    FLOW = 1.0  # volumes a minute
    FEED_CONCENTRATION, FEED_TEMPERATURE = 1.0, 350.0
    RATE_CONSTANT, ACTIVATION = 7.2e10, 8750.0  # a minute, and E / R in K
    HEAT_OF_REACTION = 209.2  # K for each mol/L
    COOLING = 2.092  # UA / (V ρ C), a minute
    MINUTES, N_SUBSTEPS = 0.05, 10

    def __init__(self, fouling: float = 0.0) -> None:
        self.observation_space = spaces.Box(np.array([-0.1, 250, 270], "f"), np.array([1.1, 600, 320], "f"))
        self.action_space = spaces.Box(270, 320, (1,))
        self.fouling = fouling

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.concentration = 0.877 + self.np_random.uniform(-0.02, 0.02)
        self.temperature, self.coolant = 324.5 + self.np_random.uniform(-3, 3), 300.0
        return self._readings(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        self.coolant, minutes = float(np.clip(action[0], 270, 320)), self.MINUTES / self.N_SUBSTEPS
        for _ in range(self.N_SUBSTEPS):
            # The reaction is integrated exactly, since in a runaway it is far quicker than a substep.
            rate = self.RATE_CONSTANT * math.exp(-self.ACTIVATION / self.temperature)
            reacted = -self.concentration * math.expm1(-rate * minutes)
            feeding = self.FLOW * (self.FEED_TEMPERATURE - self.temperature)
            cooling = self.COOLING * (1 - self.fouling) * (self.temperature - self.coolant)
            self.temperature += minutes * (feeding - cooling) + self.HEAT_OF_REACTION * reacted
            self.concentration += minutes * self.FLOW * (self.FEED_CONCENTRATION - self.concentration) - reacted
        return self._readings(), 0.0, False, False, {}

    def _readings(self) -> np.ndarray:
        measured = self.np_random.normal([self.concentration, self.temperature], [0.002, 0.2])
        return np.array([*measured, self.coolant], np.float32)


class LaggedTanks(gym.Env):
    """Two tanks in series, which drain by Torricelli's law. A pump fills the upper one, and acts four steps late. Only
    the lower level is measured, and each episode has a leak of its own there.

    The action is the pump's share of its full flow. The attribute ``level`` is the lower level with no noise.
    """

    PUMP, OUTLET, LARGEST_LEAK, HEIGHT, DELAY = 0.1, 0.08, 0.015, 2.0, 4

    def __init__(self) -> None:
        self.observation_space, self.action_space = spaces.Box(-0.1, self.HEIGHT + 0.1, (1,)), spaces.Box(0, 1, (1,))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.upper_level, self.level = self.np_random.uniform(0.1, 0.5, 2)
        self._leak, self._commands = self.np_random.uniform(0, self.LARGEST_LEAK), deque([0.0] * self.DELAY)
        return self._reading(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        self._commands.append(float(action[0]))
        pumped, between = self.PUMP * self._commands.popleft(), self.OUTLET * math.sqrt(self.upper_level)
        drained = (self.OUTLET + self._leak) * math.sqrt(self.level)
        self.upper_level = min(max(self.upper_level + pumped - between, 0), self.HEIGHT)
        self.level = min(max(self.level + between - drained, 0), self.HEIGHT)
        return self._reading(), 0.0, False, False, {}

    def _reading(self) -> np.ndarray:
        return np.array([self.np_random.normal(self.level, 0.01)], np.float32)
