"""Small problems with real actions, goals and set points, whose best play is known."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Cue(gym.Env):
    """One step. ``pay(cue, action)`` is the reward, and the cue is uniform on ``[-1, 1]``."""

    observation_space = spaces.Box(-1, 1, (1,))

    def __init__(self, action_space, pay):
        self.action_space, self._pay, self._max_episode_steps = action_space, pay, 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue = self.np_random.uniform(-1, 1, 1).astype(np.float32)
        return self.cue, {}

    def step(self, action):
        assert action in self.action_space
        return self.cue, self._pay(float(self.cue[0]), action), True, False, {}


class Throttle(gym.Env):
    """Speed is one objective, and its square the cost in the other. So the best action for a task is ``w₁ / 2w₂``."""

    observation_space, action_space, reward_dim = spaces.Box(-1, 1, (1,)), spaces.Box(0, 2, (1,)), 2

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.uniform(-1, 1, 1).astype(np.float32), {}

    def step(self, action):
        return self.reset()[0], np.array([action[0], -(action[0] ** 2)]), False, False, {}


class Reach(gym.Env):
    """A point on a square moves by up to 0.25 a step. Each step that ends over 0.15 from the goal costs 1."""

    action_space, _max_episode_steps = spaces.Box(-1, 1, (2,)), 12
    observation_space = spaces.Dict(dict.fromkeys(("observation", "achieved_goal", "desired_goal"), action_space))

    def compute_reward(self, achieved_goal, desired_goal, info):
        return -1.0 * (np.linalg.norm(achieved_goal - desired_goal, axis=-1) > 0.15)

    def seen(self):
        return {"observation": self.place, "achieved_goal": self.place, "desired_goal": self.goal}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        (self.place, self.goal), self.time = self.np_random.uniform(-1, 1, (2, 2)).astype(np.float32), 0
        return self.seen(), {}

    def info(self, action):
        return {"is_success": bool(np.linalg.norm(self.place - self.goal) <= 0.15)}

    def step(self, action):
        self.place, self.time = (self.place + 0.25 * action).clip(-1, 1), self.time + 1
        info = self.info(action)
        return self.seen(), float(self.compute_reward(self.place, self.goal, info)), False, self.time == 12, info


class CostlyReach(Reach):
    """Its ``compute_reward`` takes one step at a time, and needs its info."""

    def info(self, action):
        return {**super().info(action), "effort": float(np.square(action).sum())}

    def compute_reward(self, achieved_goal, desired_goal, info):
        return float(super().compute_reward(achieved_goal, desired_goal, info)) - 0.1 * info["effort"]


class Gamble(gym.Env):
    """A ring of cells. Walking is sure; the third action throws the agent to any cell, or half the time ends the
    episode. Reaching the goal pays 1 and ends it too. In hindsight, a throw always lands on its goal."""

    n, _max_episode_steps, action_space = 10, 8, spaces.Discrete(3)
    observation_space = spaces.Dict(dict.fromkeys(("observation", "achieved_goal", "desired_goal"), spaces.Discrete(n)))

    def compute_reward(self, achieved_goal, desired_goal, info):
        return 1.0 * (achieved_goal == desired_goal)

    def compute_terminated(self, achieved_goal, desired_goal, info):
        return achieved_goal == desired_goal

    def seen(self):
        return {"observation": self.place, "achieved_goal": self.place, "desired_goal": self.goal}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        (self.place, self.goal), self.time = self.np_random.choice(self.n, 2, replace=False), 0
        return self.seen(), {}

    def step(self, action):
        is_lost, self.time = action == 2 and self.np_random.random() < 0.5, self.time + 1
        if not is_lost:
            self.place = self.np_random.integers(self.n) if action == 2 else (self.place + 2 * action - 1) % self.n
        arrived = bool(self.place == self.goal)
        return self.seen(), float(arrived), bool(arrived or is_lost), self.time == 8, {}

    @classmethod
    def mean_value(cls, policy=None):
        """Over starts and goals, by dynamic programming: of ``policy(observations, step)``, or of the best."""
        places, goals = np.indices((cls.n, cls.n))
        batch = {"observation": places.ravel(), "achieved_goal": places.ravel(), "desired_goal": goals.ravel()}
        values = np.zeros((cls.n, cls.n))
        for step in reversed(range(8)):
            after = np.where(places == goals, 1, values)
            q = np.stack([np.roll(after, 1, 0), np.roll(after, -1, 0), 0 * after + after.mean(0) / 2], -1)
            values = q.max(2) if policy is None else q[places, goals, policy(batch, step).reshape(values.shape)]
        return values[places != goals].mean()


class SetPoint(gym.Env):
    """The task is a place in a corridor, and each step costs the distance from it."""

    action_space = spaces.Discrete(3)

    def __init__(self, is_real=False):
        state = spaces.Box(0, 7, (1,)) if is_real else spaces.Discrete(7)
        self.observation_space = spaces.Dict(state=state, task=spaces.Box(0, 6, (1,)), step=spaces.Discrete(7))
        self._is_real = is_real

    def seen(self):
        state = np.float32([self.place + 0.1 * self.np_random.random()]) if self._is_real else self.place
        return {"state": state, "task": np.float32([self.target]), "step": self.time}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.target, self.time = 3, self.np_random.uniform(0, 6), 0
        return self.seen(), {}

    def step(self, action):
        self.place, self.time = int(np.clip(self.place + action - 1, 0, 6)), self.time + 1
        return self.seen(), -abs(self.place - self.target), False, self.time == 6, {}

    @staticmethod
    def reward_fn(states, tasks, step):
        places = states.reshape(-1, 1).floor() + tasks.new_tensor([-1, 0, 1])
        return -(places.clamp(0, 6) - tasks).abs()


def last_steps(model, env, n=40):
    """The reward and the info of the last step of each of some greedy episodes."""
    outcomes = []
    for seed in range(n):
        observation, state, is_over = env.reset(seed=1000 + seed)[0], None, False
        while not is_over:
            action, state = model.predict(observation, state, np.array([state is None]), deterministic=True)
            observation, reward, terminated, truncated, info = env.step(action[()])
            is_over = terminated or truncated
        outcomes.append((reward, info))
    return outcomes


gym.register("Reach-v0", Reach, max_episode_steps=12)
