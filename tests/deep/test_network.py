"""All that the class promises with any other features, it does with learned ones."""

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from helpers import (
    QUICK,
    EveryStep,
    Line,
    scalars,
    shown_as,
)
from lifelong_envs import TaskStream
from sb3_lifelong import LifelongWarning, LinearPolicy, UCBlvd, UCBlvdGPI
from sb3_lifelong.callbacks import ReplanningCallback
from sb3_lifelong.deep.fitting import Trainer
from sb3_lifelong.features import Learned, RandomFourier


def test_units_change_nothing():
    def actions(state_unit, offset, reward_unit):
        env = gym.wrappers.TransformReward(Line(), lambda reward: reward_unit * reward)
        env.reward_space = spaces.Box(0, reward_unit, (2,), np.float64)
        space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
        env = gym.wrappers.TransformObservation(env, lambda x: state_unit * x.astype(np.float64) + offset, space)
        played = []
        model = UCBlvdGPI("MlpPolicy", TaskStream(env, horizon=12), **QUICK)
        model.learn(500, EveryStep(lambda local: played.append(local["actions"][0])))
        return np.array(played)

    usual = actions(1, 0, 1)
    assert (usual == actions(2.0**20, 2.0**30, 2.0**-20)).all()
    assert (usual == actions(2.0**-20, 0, 2.0**20)).all()


SPACES = {
    "matrix": spaces.Box(-1, 1, (3, 2)),
    "scalar": spaces.Box(-1, 1, ()),
    "integers": spaces.Box(-5, 500, (2,), np.int32),
    "booleans": spaces.Box(0, 1, (5, 5, 2), bool),
    "Discrete": spaces.Discrete(5, start=-2),
    "MultiDiscrete": spaces.MultiDiscrete([3, 4]),
    "MultiBinary": spaces.MultiBinary([2, 3]),
    "Dict": spaces.Dict(
        picture=spaces.Box(0, 255, (8, 8, 3), np.uint8), place=spaces.Box(-1, 1, (2,)), kind=spaces.Discrete(3)
    ),
}


@pytest.mark.parametrize("name", SPACES)
def test_any_observation_is_stored_whole_in_its_own_type(name):
    env, seen = shown_as(SPACES[name]), []
    model = UCBlvdGPI("MultiInputPolicy", env, **QUICK)
    model.learn(260, EveryStep(lambda local: seen.append(model.policy.read(local["new_obs"], 0)[0].rows[0])))
    buffer = model.policy.agent.engine.buffer
    np.testing.assert_array_equal(next(buffer.replay()).states[1:], seen[: buffer.n_transitions - 1])
    assert name != "Dict" or buffer.columns["states"][0].nbytes == 8 * 8 * 3 + 2 * 4 + 8
    assert np.ptp(model.policy.q_values(env.reset()[0], True)) > 0


class Spy(BaseFeaturesExtractor):
    def __init__(self, observation_space, features_dim):
        super().__init__(observation_space, features_dim)
        self.layers = th.nn.Sequential(
            th.nn.Flatten(), th.nn.Linear(192, features_dim), th.nn.BatchNorm1d(features_dim), th.nn.Dropout()
        )

    def forward(self, observations):
        assert observations.shape[1:] == self._observation_space.shape == (3, 8, 8)
        assert 0 <= observations.min() <= observations.max() <= 1
        return self.layers(observations)


def test_policy_kwargs_are_honoured_and_saved(tmp_path):
    arguments = {"net_arch": [7, 9], "activation_fn": th.nn.Tanh, "features_extractor_class": Spy}
    arguments["features_extractor_kwargs"] = {"features_dim": 11}
    env = shown_as(spaces.Box(0, 255, (8, 8, 3), np.uint8))
    model = UCBlvdGPI("CnnPolicy", env, features=Learned(0.2), policy_kwargs=arguments, seed=0).learn(260)
    model.save(tmp_path / "model")
    model.policy.save(tmp_path / "policy")
    observation = env.reset()[0]
    for policy in (model.policy, UCBlvdGPI.load(tmp_path / "model").policy, LinearPolicy.load(tmp_path / "policy")):
        layers = list(policy.modules())
        assert [layer.out_features for layer in layers if isinstance(layer, th.nn.Linear)][:3] == [11, 7, 9]
        assert sum(isinstance(layer, th.nn.Tanh) for layer in layers) == 2
        np.testing.assert_array_equal(policy.q_values(observation), model.policy.q_values(observation))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: UCBlvd("MlpPolicy", "CartPole-v1", features=Learned(), beta=1), "a trained model's features"),
        (lambda: UCBlvdGPI("MlpPolicy", "CartPole-v1", features=Learned(), beta=1), 'beta="auto"'),
        (lambda: UCBlvdGPI("CnnPolicy", "CartPole-v1"), 'needs images.*"MlpPolicy"'),
        (lambda: UCBlvdGPI("MlpPolicy", "CartPole-v1", policy_kwargs={"net_arch": {"pi": [8]}}), "net_arch must be"),
        (lambda: UCBlvdGPI("MlpPolicy", "CartPole-v1", policy_kwargs={"ortho_init": True}), "remove ortho_init"),
        (
            lambda: UCBlvdGPI("MlpPolicy", "CartPole-v1", features=RandomFourier(), policy_kwargs={"net_arch": [8]}),
            "no network",
        ),
        (lambda: Learned(effort=0), "positive effort"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("arguments", [{"state_budget": 200}, {"memory_limit": 60_000}])
def test_experience_stays_within_its_budget_and_keeps_the_latest(arguments):
    seen = []
    model = UCBlvdGPI("MlpPolicy", "CartPole-v1", **QUICK, **arguments)
    model.learn(751, EveryStep(lambda local: seen.append(local["actions"][0])))
    buffer = model.policy.agent.engine.buffer
    assert len(buffer) <= 250
    assert sum(column.nbytes for column in buffer.columns.values()) <= 15_000
    actions = next(buffer.replay()).actions.tolist()
    assert actions == seen[750 - len(actions) : 750]


def test_a_fit_that_turns_non_finite_keeps_the_last_plan(monkeypatch):
    model, observation = UCBlvdGPI("MlpPolicy", "CartPole-v1", **QUICK).learn(260), np.ones(4, np.float32)
    before, normalised = model.policy.q_values(observation), Trainer._normalised
    with monkeypatch.context() as patch, pytest.warns(LifelongWarning, match="last good plan"):
        patch.setattr(Trainer, "_normalised", lambda *arguments: [each * np.nan for each in normalised(*arguments)])
        model.learn(250)
    np.testing.assert_array_equal(model.policy.q_values(observation), before)
    after = model.learn(250).policy.q_values(observation)
    assert np.isfinite(after).all()
    assert (after != before).all()


def test_more_effort_grows_the_batch_and_the_weight_decay_alike(monkeypatch):
    def sweeps(effort):
        seen = []

        def descend(trainer, examples, optimizer, batch_size, learning_rate):
            seen.append([batch_size, learning_rate, optimizer._weight_decay])
            return 0.0

        monkeypatch.setattr(Trainer, "_descend", descend)
        UCBlvdGPI("MlpPolicy", "CartPole-v1", **QUICK | {"features": Learned(effort)}).learn(260)
        return np.array(seen)

    usual = sweeps(1)
    assert len(usual) > 1
    np.testing.assert_allclose(sweeps(4), usual * [4, 1, 4])
    np.testing.assert_allclose(sweeps(0.5), usual[: len(usual) // 2])


def test_the_fit_is_logged(tmp_path, capsys):
    UCBlvdGPI("MlpPolicy", "CartPole-v1", tensorboard_log=tmp_path, verbose=1, **QUICK).learn(510, ReplanningCallback())
    logged = scalars(tmp_path / "UCBlvdGPI_1")
    assert logged["planning/loss"][:, 0].tolist() == logged["planning/bonus"][:, 0].tolist() == [250, 500]
    assert set(logged["model/learned_features"][:, 1]) == {1}
    assert "Using learned features" in capsys.readouterr().out
