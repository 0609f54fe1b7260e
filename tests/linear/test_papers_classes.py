"""The paper's classes on features that they learn."""

import io

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from helpers import QUICK, line, observations, play
from problems import Catch, Recorder
from sb3_lifelong import LifelongLSVI, LifelongWarning, SharedLSVI, UCBlvd
from sb3_lifelong.callbacks import ReplanningCallback
from sb3_lifelong.features import Dynamics, Learned, PerAction, RandomFourier
from sequences import Slider, slider_end

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:UCBlvd's completeness")]
CLASSES = [UCBlvd, LifelongLSVI, SharedLSVI]


def slider(target=0.6):
    return Slider(target, is_discrete=True)


def test_acrobot_with_default_arguments():
    model = UCBlvd("MlpPolicy", "Acrobot-v1", seed=0).learn(5000)
    assert evaluate_policy(model, make_vec_env("Acrobot-v1", 5, seed=1), 5)[0] >= -130
    assert model.features == Dynamics()


def test_acrobot_with_a_value_network():
    model = UCBlvd("MlpPolicy", "Acrobot-v1", features=Learned(), seed=0).learn(5000, planning := ReplanningCallback())
    assert evaluate_policy(model, make_vec_env("Acrobot-v1", 5, seed=1), 5)[0] >= -130
    assert model.features == Learned()
    assert 5 < planning.history["feature_fits"][-1] <= model.n_planning_calls <= 21
    assert np.nanmedian(planning.history["feature_error"]) < 0.5


@pytest.mark.parametrize("kind", CLASSES)
def test_a_stream_of_reward_vectors_and_its_export(kind):
    model = kind("MlpPolicy", line(), gamma=0.9, seed=0, policy_kwargs={"net_arch": [32, 32]}).learn(800)
    for task in ([0.8, 0.2], [0.1, 0.9]):
        assert play(model, line(), seed=0, options={"task": task}) == pytest.approx(max(task))
    if kind is not LifelongLSVI:
        batch = observations(line())
        tensors = {key: th.tensor(values) for key, values in batch.items()}
        module = th.jit.trace(model.export(), (tensors,))
        np.testing.assert_array_equal(module(tensors), model.predict(batch, deterministic=True)[0])


@pytest.mark.parametrize("kind", CLASSES)
def test_named_tasks(kind):
    model = kind("MlpPolicy", slider(), seed=0).learn(780).set_task("left", env=slider(-0.6)).learn(780)
    model.set_task("middle", reward=lambda states, actions, next_states: -abs(next_states[:, 0]))
    model.save(file := io.BytesIO())
    loaded = kind.load(io.BytesIO(file.getvalue()))
    np.testing.assert_allclose([slider_end(loaded, task) for task in loaded.tasks], [0.6, -0.6, 0], atol=0.25)


def test_what_acts_is_the_papers_q_on_the_frozen_features():
    model = UCBlvd("MlpPolicy", slider(), **QUICK).learn(260)
    states = np.linspace(-1, 1, 60, dtype=np.float32)[:, None]
    q, phi = model.policy.q_values(states, True), model.features(th.tensor(states)).numpy()
    for parameter in model.policy.parameters():
        parameter.data.zero_()
    np.testing.assert_array_equal(model.policy.q_values(states, True), q)
    rows = phi.reshape(q.size, -1)
    np.testing.assert_allclose(rows @ np.linalg.lstsq(rows, q.ravel())[0], q.ravel(), atol=1e-3)


def test_given_features_stay_frozen_and_are_saved():
    features, states = UCBlvd("MlpPolicy", slider(), **QUICK).learn(260).features, th.tensor([[0.3], [-0.7]])
    model = LifelongLSVI("MlpPolicy", slider(), features=features, beta=0.1).learn(90)
    model.save(file := io.BytesIO())
    assert th.equal(LifelongLSVI.load(io.BytesIO(file.getvalue())).features(states), features(states))
    with pytest.raises(ValueError, match="learned on the states"):
        UCBlvd("MlpPolicy", "CartPole-v1", features=features)


def test_a_data_set_masks_and_a_file_for_playing():
    model = UCBlvd("MlpPolicy", slider(), seed=0).learn_offline(Recorder(slider()).random_log(1500))
    model.save(file := io.BytesIO(), exclude=["experience"])
    assert slider_end(UCBlvd.load(io.BytesIO(file.getvalue()))) == pytest.approx(0.6, abs=0.2)
    masked = slider()
    masked.action_masks = lambda: [True, True, False]
    model.set_env(masked)
    assert model.learn(300).policy.agent.latest()[-1].actions[-10:].max() < 2


def test_images():
    model = UCBlvd("CnnPolicy", Catch(pixels_per_cell=1), horizon=5, seed=0).learn(2600)
    assert evaluate_policy(model, make_vec_env(lambda: Catch(pixels_per_cell=1), seed=1), 40)[0] >= 0.7


def test_features_that_cannot_carry_the_values_draw_a_warning():
    constant = PerAction(lambda states: th.ones(len(states), 1))
    with pytest.warns(LifelongWarning, match=r"cannot carry the values.*Learned\(\)"):
        UCBlvd("MlpPolicy", slider(), features=constant, seed=0).learn(4000)


def test_the_parameters_of_a_model_whose_default_was_fixed_features():
    def cart():
        return gym.make("CartPole-v1", max_episode_steps=8)

    old, new = UCBlvd("MlpPolicy", cart(), features=RandomFourier(), seed=0).learn(40), UCBlvd("MlpPolicy", cart())
    new.set_parameters(old.get_parameters())
    assert new.learn(10).features == RandomFourier()
