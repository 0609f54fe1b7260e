"""Learned features: short versions of the benchmarks."""

import numpy as np
import pytest
import torch as th
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from helpers import ScalarOnly, line, play
from problems import Catch
from sb3_lifelong import UCBlvdGPI
from sb3_lifelong.features import Learned


def greedy(model, env, n=5):
    return evaluate_policy(model, Monitor(env), n)[0]


@pytest.mark.parametrize(("name", "n_steps", "least"), [("CartPole-v1", 3000, 150), ("Acrobot-v1", 4000, -130)])
def test_classic_control_with_default_arguments(name, n_steps, least):
    model = UCBlvdGPI("MlpPolicy", name, seed=0).learn(n_steps)
    assert model.features == Learned()
    assert model.n_planning_calls <= 1 + n_steps / 250
    assert evaluate_policy(model, make_vec_env(name, 5, seed=1), 5)[0] >= least


def test_noisy_frames_through_a_cnn():
    model = UCBlvdGPI("CnnPolicy", Catch(pixels_per_cell=2), horizon=5, seed=0).learn(2600)
    assert greedy(model, Catch(pixels_per_cell=2), 40) >= 0.9
    assert model.policy.learner.model.buffer.columns["states"][0].nbytes == 12 * 12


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
