"""UCBlvdGPI's choice between a table and learned features."""

import gymnasium as gym
import numpy as np
import pytest
from minigrid.wrappers import ImgObsWrapper
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from helpers import EveryStep, cart_as_whole_numbers, lake_as_floats, n_transitions, play
from sb3_lifelong import UCBlvdGPI
from sb3_lifelong.algorithms.engine_choice import table_serves
from sb3_lifelong.features import Learned, OneHot, RandomFourier

pytestmark = pytest.mark.slow

SMALL = {"policy_kwargs": {"net_arch": [8]}, "seed": 0}


def test_whole_numbers_that_never_repeat_go_to_a_network_with_all_their_experience(capsys):
    model, actions = UCBlvdGPI("MlpPolicy", cart_as_whole_numbers(), verbose=1, **SMALL), []
    assert model.features == OneHot()
    model.learn(700, EveryStep(lambda local: actions.append(local["actions"][0])), log_interval=None)
    held = next(model.policy.agent.engine.buffer.replay()).actions.tolist()
    assert (model.features, n_transitions(model)) == (Learned(), 700)
    assert len(held) >= 200
    assert held == actions[: len(held)]
    assert "Using a table, from step 0\nUsing learned features, from step " in capsys.readouterr().out


@pytest.mark.parametrize("is_slippery", [False, True])
def test_floats_that_repeat_go_to_a_table_and_noise_is_not_taken_for_aliasing(is_slippery):
    model = UCBlvdGPI("MlpPolicy", lake_as_floats(is_slippery=is_slippery, max_episode_steps=40), **SMALL).learn(6000)
    assert (model.features, n_transitions(model)) == (OneHot(), 6000)
    assert is_slippery or play(model, lake_as_floats()) == 1


def test_a_large_grid_keeps_its_table_and_combinations_do_not():
    grid = np.indices((70, 70)).reshape(2, -1).T
    assert table_serves(grid, 30_000)
    assert not table_serves(np.unique(np.random.default_rng(0).integers(2, size=(4900, 20)), axis=0), 30_000)
    assert not table_serves(np.linspace(0, 1, 4900)[:, None], 30_000)


def test_explicit_features_and_the_papers_rule_stay_linear():
    assert UCBlvdGPI("MlpPolicy", cart_as_whole_numbers(), features=OneHot()).learn(300).features == OneHot()
    assert UCBlvdGPI("MlpPolicy", "CartPole-v1", horizon=500, beta=1.0, stationary=True).features == RandomFourier()


def test_door_key_whose_views_are_aliased():
    def make():
        return ImgObsWrapper(gym.make("MiniGrid-DoorKey-5x5-v0", max_episode_steps=250))

    model = UCBlvdGPI("MlpPolicy", make(), seed=0).learn(4000)
    assert model.features == Learned()
    assert evaluate_policy(model, make_vec_env(make, 10, seed=0), 10)[0] > 0.9
