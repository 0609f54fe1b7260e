"""Real actions, and compound ones, are learned."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from environments import Cue, Throttle
from lifelong_envs import TaskStream
from sb3_lifelong import UCBlvdGPI
from sb3_lifelong.features.maps import Learned

pytestmark = pytest.mark.slow

CUES = np.linspace(-0.95, 0.95, 40, dtype=np.float32)[:, None]


@pytest.mark.parametrize(("cost", "tolerance"), [(np.square, 0.03), (np.abs, 0.05)], ids=["square", "absolute"])
def test_actions_of_any_shape_and_scale_are_fine(cost, tolerance):
    """In shares of the range. A parabola can only come near a kink."""
    low, high = np.array([[0.0], [-1e-3]]), np.array([[500.0], [3e-3]])

    def best(cue):
        return low + (high - low) * np.array([[0.5 + 0.4 * cue], [0.2]])

    env = Cue(
        spaces.Box(low, high, dtype=np.float64), lambda cue, action: -cost((action - best(cue)) / (high - low)).sum()
    )
    actions = UCBlvdGPI("MlpPolicy", env, seed=0).learn(1800).predict(CUES, deterministic=True)[0]
    assert (abs(actions - [best(cue) for cue in CUES[:, 0]]) / (high - low)).mean() < tolerance


def test_pendulum():
    model = UCBlvdGPI("MlpPolicy", "Pendulum-v1", seed=0).learn(5000)
    assert evaluate_policy(model, make_vec_env("Pendulum-v1", 10, seed=1), 10)[0] > -260
    assert model.n_planning_calls <= 21


def test_the_task_changes_a_real_action():
    model = UCBlvdGPI("MlpPolicy", TaskStream(Throttle(), horizon=2), seed=0).learn(1500)
    first = np.array([0.2, 0.5, 0.7])
    batch = {"state": np.zeros((3, 1), np.float32), "task": np.c_[first, 1 - first], "step": np.ones(3, int)}
    best = first / (1 - first) / 2
    np.testing.assert_allclose(model.predict(batch, deterministic=True)[0][:, 0], best, atol=0.15)
    np.testing.assert_allclose(model.policy.action_value(batch, np.ones(3)), 2 * first - 1, atol=0.1)


@pytest.mark.parametrize("space", [spaces.MultiBinary(24), spaces.MultiDiscrete([5] * 6, start=[-1] * 6)], ids=str)
def test_far_more_combinations_than_can_be_listed(space):
    secret = np.arange(space.shape[0]) % 2
    env = Cue(space, lambda cue, action: float((action == (secret if cue > 0 else 1 - secret)).mean()))
    model = UCBlvdGPI("MlpPolicy", env, seed=0).learn(1800)
    assert (model.predict(CUES, deterministic=True)[0] == np.where(CUES > 0, secret, 1 - secret)).mean() > 0.9


def test_entries_that_only_pay_together():
    """Each entry alone does best at 0."""
    env = Cue(
        spaces.MultiDiscrete([3, 3]),
        lambda cue, action: 1.0 if (action == 2).all() else 0.3 * (action == 0).sum() - (action == 2).any(),
    )
    model = UCBlvdGPI("MlpPolicy", env, seed=0).learn(800)
    assert (model.predict(CUES, deterministic=True)[0] == 2).all()


def test_no_time_limit_is_needed():
    model = UCBlvdGPI("MlpPolicy", gym.make("CartPole-v1").unwrapped, seed=0).learn(3000)
    assert model.horizon is None
    assert evaluate_policy(model, make_vec_env("CartPole-v1", 5, seed=1), 5)[0] > 150


@pytest.mark.parametrize(("n_entries", "n_steps"), [(1, 250), (4, 750), (30, 4000)])
def test_the_first_fit_waits_longer_for_more_action_dimensions(n_entries, n_steps):
    env = Cue(spaces.Box(-1, 1, (n_entries,)), lambda cue, action: -np.square(action - cue).sum())
    model = UCBlvdGPI("MlpPolicy", env, features=Learned(0.05), seed=0).learn(n_steps - 5)
    n_before = model.n_planning_calls
    assert n_before <= 1
    assert model.learn(10, reset_num_timesteps=False).n_planning_calls == n_before + 1


def test_many_entries_are_explored_a_few_at_a_time():
    """A robot whose joints are all random at once falls over."""
    n_wrong = []

    def reward(cue, action):
        n_wrong.append(np.count_nonzero(action))
        return -float(n_wrong[-1])

    UCBlvdGPI("MlpPolicy", Cue(spaces.MultiBinary(16), reward), seed=0).learn(1200)
    assert 0.2 < np.mean(np.array(n_wrong[-400:]) > 0) < 0.7
    assert max(n_wrong[-400:]) <= 5
