"""The greedy policy is for the mean of the user's own return."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from environments import Cue
from lifelong_envs import TaskStream
from sb3_lifelong import UCBlvdGPI

pytestmark = pytest.mark.slow

CUES = np.linspace(-1, 1, 100, dtype=np.float32)[:, None]


class Shortcut(gym.Env):
    """Hurrying pays 0.5 more, and one time in twenty costs 50."""

    observation_space, action_space, reward_dim = spaces.Box(-np.inf, np.inf, (1,)), spaces.Discrete(2), 2

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.normal(size=1)
        return self.state.astype(np.float32), {}

    def step(self, action):
        self.state = 0.95 * self.state + 0.3 * self.np_random.normal(size=1)
        crashed = bool(action) and self.np_random.random() < 0.05
        reward = np.array([0.5 + 0.5 * action + 0.2 * np.tanh(self.state[0]), -50.0 * crashed])
        return self.state.astype(np.float32), reward, crashed, False, {}


def test_a_rare_crash_among_the_objectives_counts_by_its_weight():
    model = UCBlvdGPI("MlpPolicy", TaskStream(Shortcut(), horizon=60), seed=0).learn(4000)
    batch = {"state": CUES, "task": np.full((100, 2), 0.5), "step": np.zeros(100, int)}
    assert model.predict(batch, deterministic=True)[0].mean() <= 0.1


def test_a_rare_loss_has_its_mean_value():
    rng = np.random.default_rng(0)
    env = Cue(spaces.Discrete(2), lambda cue, action: 0.5 if action == 0 else -20.0 if rng.random() < 0.1 else 1.0)
    log = {"observations": rng.uniform(-1, 1, (4000, 1)), "actions": np.arange(4000) % 2, "terminations": np.ones(4000)}
    log |= {"next_observations": log["observations"], "truncations": np.zeros(4000)}
    log["rewards"] = np.array([env._pay(0, action) for action in log["actions"]])
    q = UCBlvdGPI("MlpPolicy", env, seed=0).learn_offline(log).policy.q_values(CUES, True)
    np.testing.assert_allclose(q.mean(0), [0.5, log["rewards"][1::2].mean()], atol=0.3)


@pytest.mark.parametrize("penalty", [1e2, 1e5])
def test_a_ruinous_action_does_not_drown_the_others(penalty):
    env = Cue(spaces.Discrete(3), lambda cue, action: -penalty if action == 2 else float(action == (cue > 0)))
    model = UCBlvdGPI("MlpPolicy", env, seed=0).learn(1300)
    assert (model.predict(CUES, deterministic=True)[0] == (CUES[:, 0] > 0)).mean() >= 0.9
    assert model.policy.q_values(CUES, True)[:, 2].mean() == pytest.approx(-penalty, rel=0.15)


class Ledge(gym.Env):
    """A walk whose reward drifts around ``offset``. Past 4, action 1 ends the episode, and costs 100."""

    observation_space, action_space = spaces.Box(0, 6, (1,)), spaces.Discrete(2)

    def __init__(self, offset):
        self.offset = offset

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0.1 * self.np_random.random()
        return np.float32([self.place]), {}

    def step(self, action):
        falls, self.place = bool(action and self.place > 4), self.place + 0.1
        return np.float32([self.place]), -100.0 if falls else self.offset + np.cos(self.place), falls, False, {}


@pytest.mark.parametrize("offset", [1.5, -2], ids=["progress pays", "all steps cost"])
def test_a_failure_has_its_full_value(offset):
    model = UCBlvdGPI("MlpPolicy", gym.wrappers.TimeLimit(Ledge(offset), 55), gamma=0.9, seed=0).learn(1600)
    going_on, failing = model.policy.q_values(np.float32([4.5]), True)
    assert going_on > -25
    assert failing == pytest.approx(-100, abs=15)
