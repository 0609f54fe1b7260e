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
    model, first = (
        UCBlvdGPI("MlpPolicy", TaskStream(Throttle(), horizon=2), seed=0).learn(1500),
        np.array([0.2, 0.5, 0.7]),
    )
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
