"""Small environments whose reward can be moved, for sequences of tasks."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class _Timed(gym.Env):
    """Counts its own steps, under the name that the algorithms read."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.n_steps, self.place = 0, self.first_place()
        return self.place, {}

    def step(self, action):
        self.n_steps += 1
        reward, terminated = self.move(action)
        return self.place, reward, terminated, self.n_steps == self._max_episode_steps, {}


class Hall(_Timed):
    """Either end finishes the episode, and one of them pays."""

    observation_space, action_space, _max_episode_steps = spaces.Discrete(7), spaces.Discrete(2), 10

    def __init__(self, prize=6):
        self.prize = prize

    def first_place(self):
        return 3

    def move(self, action):
        self.place += 2 * int(action) - 1
        return float(self.place == self.prize), self.place in (0, 6)


class Floor(_Timed):
    """Four by four. A move that slips goes in a random direction, and each step onto the prize pays."""

    observation_space, action_space, _max_episode_steps = spaces.Discrete(16), spaces.Discrete(4), 12

    def __init__(self, prize, slip=0.2, noise=0.0, start=0):
        self.prize, self.noise, self.start, moves = prize, noise, start, np.zeros((16, 4, 16))
        for cell in range(16):
            for action, step in enumerate([(0, 1), (1, 0), (0, -1), (-1, 0)]):
                moves[cell, action, np.add(divmod(cell, 4), step).clip(0, 3) @ [4, 1]] = 1
        self.chances = (1 - slip) * moves + slip * moves.mean(1, keepdims=True)

    def first_place(self):
        return self.start

    def move(self, action):
        self.place = int(self.np_random.choice(16, p=self.chances[self.place, action]))
        return (self.place == self.prize) + self.noise * self.np_random.normal(), False

    def _exact(self, choose):
        values = np.zeros(16)
        for step in reversed(range(12)):
            q = self.chances @ (values + (np.arange(16) == self.prize))
            values = q[np.arange(16), choose(q, step)]
        return values[self.start]

    def optimum(self):
        return self._exact(lambda q, step: q.argmax(1))

    def value(self, model):
        return self._exact(lambda q, step: model.predict(np.arange(16), (np.full(16, step),), deterministic=True)[0])


class Slider(_Timed):
    """It is paid for being near ``target``."""

    observation_space, _max_episode_steps = spaces.Box(-1, 1, (1,)), 15

    def __init__(self, target=0.6, speed=0.3, noise=0.0, starts=(-1, 1), is_discrete=False):
        self.target, self.speed, self.noise, self.starts = target, speed, noise, starts
        self.action_space = spaces.Discrete(3) if is_discrete else spaces.Box(-1, 1, (1,))

    def first_place(self):
        return self.np_random.uniform(*self.starts, 1).astype(np.float32)

    def move(self, action):
        push = action if self.action_space.shape else (action - 1) / 2
        drift, error = self.noise * self.np_random.normal(size=2)
        self.place = np.clip(self.place + self.speed * push + drift, -1, 1).astype(np.float32)
        return error - float(self.place[0] - self.target) ** 2, False


def first_coordinate(states, actions, next_states):
    """Saved files refer to it by this name."""
    return next_states.reshape(len(actions), -1)[:, 0]


def slider_end(model, task=None):
    """Where the greedy policy takes a slider, as a mean over some starts."""
    places, state = np.float32([[-0.8], [0.1], [0.9]]), None
    for _ in range(12):
        actions, state = model.predict(places, state, deterministic=True, task=task)
        places = np.clip(places + 0.3 * (actions if actions.ndim == 2 else (actions[:, None] - 1) / 2), -1, 1)
    return places.mean()


gym.register("Hall-v0", Hall)
