"""Learned features: short versions of the benchmarks."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from environments import Cue
from helpers import QUICK, ScalarOnly, line, play
from lifelong_envs import TaskStream
from problems import Catch
from sb3_lifelong import UCBlvdGPI
from sb3_lifelong.agent.transitions import ObservationBatch
from sb3_lifelong.features import Learned
from sequences import Slider

pytestmark = pytest.mark.slow


def greedy(model, env, n=5):
    return evaluate_policy(model, Monitor(env), n)[0]


@pytest.mark.parametrize(("name", "n_steps", "least"), [("CartPole-v1", 5000, 475), ("Acrobot-v1", 4000, -130)])
def test_classic_control_with_default_arguments(name, n_steps, least):
    model = UCBlvdGPI("MlpPolicy", name, seed=0).learn(n_steps)
    assert model.features == Learned()
    assert model.n_planning_calls <= 1 + n_steps / 250
    assert evaluate_policy(model, make_vec_env(name, 5, seed=1), 5)[0] >= least


def test_noisy_frames_through_a_cnn():
    model = UCBlvdGPI("CnnPolicy", Catch(pixels_per_cell=2), horizon=5, seed=0).learn(2600)
    assert greedy(model, Catch(pixels_per_cell=2), 40) >= 0.9
    assert model.policy.agent.engine.buffer.columns["states"][0].nbytes == 12 * 12


def known(states, tasks, step):
    return th.stack([tasks[:, 0] * (states[:, 0] <= -0.75), tasks[:, 1] * (states[:, 0] >= 0.75)], 1)


@pytest.mark.parametrize(
    ("wrap", "arguments"),
    [
        (lambda env: env, {}),
        (ScalarOnly, {}),
        (lambda env: env, {"reward_fn": known}),
        (lambda env: env, {"stationary": False}),
    ],
    ids=["vector", "scalar", "known", "per step"],
)
def test_each_kind_of_reward_gives_the_front(wrap, arguments):
    model = UCBlvdGPI("MlpPolicy", wrap(line()), gamma=0.9, seed=0, policy_kwargs={"net_arch": [32, 32]}, **arguments)
    model.learn(1300)
    for task in ([0.8, 0.2], [0.1, 0.9]):
        assert play(model, line(), seed=0, options={"task": task}) == pytest.approx(max(task))
    vectors = model.value_vectors({"state": np.float32([0.1]), "task": np.ones(2), "step": 0})
    np.testing.assert_allclose(vectors[:2], [[0.9**4, 0], [0, 0.9**3]], atol=0.15)


def test_one_outlier_does_not_blind_the_network():
    env, cues = Cue(gym.spaces.Discrete(2), lambda cue, action: float(action == (cue > 0))), np.linspace(-1, 1, 40)
    count, space = itertools.count(), gym.spaces.Box(-np.inf, np.inf, (1,))
    env = gym.wrappers.TransformObservation(env, lambda seen: seen + 9999 * (next(count) == 300), space)
    actions = UCBlvdGPI("MlpPolicy", env, seed=0).learn(760).predict(cues[:, None], deterministic=True)[0]
    assert np.mean(actions == (cues > 0)) >= 0.9


def test_an_objective_in_far_smaller_units_is_learned():
    class TwoPlaces(Slider):
        reward_dim = 2

        def move(self, action):
            super().move(action)
            return -np.array([1e4, 1]) * abs(self.place - [0.5, -0.5]), False

    model = UCBlvdGPI("MlpPolicy", TaskStream(TwoPlaces(), "vertices", horizon=10), seed=0).learn(1500)
    states = {"state": np.float32([[-0.9], [0.0]]), "task": np.float32([[0, 1]] * 2), "step": [2, 2]}
    assert (model.predict(states, deterministic=True)[0].ravel() * [1, -1] > 0.5).all()


def test_an_episode_that_goes_round_in_circles_is_broken_out_of():
    """The first action leads round a ring of four states, and only the other changes anything."""
    model = UCBlvdGPI("MlpPolicy", "CartPole-v1", beta_constant=0, **QUICK).learn(260)
    explorer, rows = model.policy.agent.plans.for_env(0).actor, np.eye(4, dtype=np.float32)
    explorer.plan.act = lambda batch, shares: np.zeros(1, np.int64)
    actions = [explorer.act(ObservationBatch(rows[[t % 4]], np.ones((1, 1)), np.array([t])))[0] for t in range(200)]
    assert 0.35 < np.mean(actions) < 0.65
