"""Other people's algorithms, for compare."""

import gymnasium as gym
import numpy as np
from stable_baselines3 import DQN

from sequences import Hall


class Told(DQN):
    """It learns nothing, and is told where the prize is."""

    def __init__(self, policy, env, **arguments):
        super().__init__(policy, env, learning_starts=10**6, **arguments)
        self.prizes = {"default": env.unwrapped.prize}

    def set_task(self, name, env):
        self.prizes[name] = env.unwrapped.prize
        self.set_env(env)

    def predict(self, observation, state=None, episode_start=None, deterministic=False, task="default"):
        return np.full(len(observation), self.prizes[task] // 6), state


class Judged(Hall):
    def step(self, action):
        place, reward, *ends, _ = super().step(action)
        return place, reward, *ends, {"is_success": reward > 0}


gym.register("JudgedHall-v0", Judged)
