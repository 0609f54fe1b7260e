"""A budget, a limit or an ambiguous input gives a refusal or a warning, and never a silent failure."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from environments import Cue
from helpers import QUICK, lake, reloaded
from sb3_lifelong import LifelongWarning, UCBlvdGPI
from sb3_lifelong.callbacks import ReplanningCallback


def test_a_table_past_its_budget_says_so_and_merges_nothing(algorithm):
    with pytest.warns(LifelongWarning, match="state_budget=6"):
        model = algorithm("MlpPolicy", lake(), state_budget=6, seed=0).learn(600)
    assert evaluate_policy(model, model.get_env(), 1)[0] == 1


@pytest.mark.filterwarnings("ignore:This table has met")
def test_planning_goes_on_after_a_table_hands_over_past_the_budget():
    count, space, rng = itertools.count(), spaces.MultiBinary(14), np.random.default_rng(0)
    env = gym.wrappers.TransformObservation(
        gym.make("CartPole-v1"),
        lambda _: rng.integers(2, size=14, dtype=np.int8) * (np.arange(14) < 3 + 11 * (next(count) > 300)),
        space,
    )
    arguments = {"state_budget": 300, "policy_kwargs": {"net_arch": [4]}, "seed": 0}
    UCBlvdGPI("MlpPolicy", env, **arguments).learn(3600, planning := ReplanningCallback())
    fits = planning.history["timestep"][planning.history["learned_features"] == 1]
    assert len(fits) > 2
    assert np.diff([*fits, 3600]).max() <= 250


@pytest.mark.parametrize("n_actions", [10**6, 10**9])
def test_too_many_actions_are_refused_before_they_are_listed(algorithm, n_actions):
    env = gym.wrappers.TransformAction(gym.make("CartPole-v1"), lambda action: action % 2, spaces.Discrete(n_actions))
    with pytest.raises(ValueError, match=r"actions would take.*memory_limit"):
        algorithm("MlpPolicy", env)


def test_a_replay_buffer_whose_actions_may_or_may_not_be_scaled():
    env = Cue(spaces.Box(0, 1, (1,)), None)
    buffer = ReplayBuffer(600, env.observation_space, env.action_space)
    for state, action in np.random.default_rng(0).random((600, 2, 1)):
        buffer.add(state, state, action, -((action - 0.3) ** 2), True, [{}])
    with pytest.raises(ValueError, match="scaled_actions=False"):
        UCBlvdGPI("MlpPolicy", env, **QUICK).learn_offline(buffer)
    for is_scaled, best in ((False, 0.3), (True, 0.65)):
        model = UCBlvdGPI("MlpPolicy", env, seed=0).learn_offline(buffer, scaled_actions=is_scaled)
        assert model.predict([0.5], deterministic=True)[0] == pytest.approx(best, abs=0.1)


def test_statistics_that_one_nan_has_spoiled():
    count = itertools.count()
    env = gym.wrappers.TransformObservation(
        gym.make("Pendulum-v1"), lambda seen: seen * (np.nan if next(count) == 9 else 1), None
    )
    model = UCBlvdGPI("MlpPolicy", VecNormalize(DummyVecEnv([lambda: env])), **QUICK)
    with pytest.raises(ValueError, match="NaN"):
        model.learn(20)
    with pytest.raises(ValueError, match="new VecNormalize"):
        model.learn(20)
    mean, deviation = reloaded(model).policy.normalisation(None).scaling()[None]
    seen = np.vstack([steps.states for steps in model.policy.agent.latest()])
    np.testing.assert_allclose([mean, deviation], [seen.mean(0), seen.std(0)], atol=0.25)
