"""Regret and replanning, in their histories and in TensorBoard's files."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env

from helpers import EveryStep, lake, scalars, small_mdp, train, treasure
from lifelong_envs import NetworkInput
from lifelong_envs.oracles import TabularModel
from lifelong_envs.tabular import TabularTaskEnv, every_observation
from sb3_lifelong import LifelongWarning, UCBlvd, UCBlvdGPI
from sb3_lifelong.callbacks import RegretCallback, ReplanningCallback


def test_every_event_reaches_tensorboard_at_its_own_timestep(algorithm, tmp_path):
    regret, planning = RegretCallback(), ReplanningCallback()
    model = train(algorithm("MlpPolicy", treasure(horizon=8), tensorboard_log=tmp_path, seed=0), 40, regret, planning)
    logged = scalars(tmp_path / f"{algorithm.__name__}_1")
    for name in ("calls", "bound", "seconds", "tasks_solved", "log_det_growth", "residual"):
        expected = np.c_[planning.history["timestep"], planning.history[name]]
        np.testing.assert_allclose(logged[f"planning/{name}"], expected, rtol=1e-6)
    np.testing.assert_allclose(logged["regret/episode"], np.c_[regret.history["timestep"], regret.regrets], rtol=1e-6)
    np.testing.assert_allclose(logged["regret/cumulative"][:, 1], regret.regrets.cumsum(), rtol=1e-6)
    assert planning.history["calls"].tolist() == list(range(1, model.n_planning_calls + 1))
    assert planning.history["timestep"][0] == 0
    assert {"rollout/ep_rew_mean", "rollout/ep_len_mean", "time/fps"} <= set(logged)


def test_regret_is_exact_where_there_is_a_model():
    env, regret, expected = small_mdp(), RegretCallback(), []
    model = UCBlvd("MlpPolicy", env, beta=1.0, seed=0)

    def measure(local):
        if local["new_obs"]["step"][0] == 1:
            policy = model.predict(every_observation(6, 3, env.task))[0].reshape(3, 6)
            expected.append(env.optimal_value() - env.policy_value(policy))

    train(model, 30, regret, EveryStep(measure))
    np.testing.assert_allclose(regret.regrets, expected)
    assert regret.regrets.min() >= -1e-12 < 0.01 < regret.regrets.max()


def test_regret_against_a_front_with_several_environments():
    tasks, regret = [[0.0, 1.0], [1.0, 0.0]], RegretCallback()
    envs = iter([treasure([task]) for task in tasks])
    UCBlvdGPI("MlpPolicy", make_vec_env(lambda: next(envs), 2), seed=0).learn(300, regret)
    assert set((regret.history["regret"] + regret.history["return"]).round(4)) == {-1.0, 23.7}


def test_regret_against_a_table_and_against_a_function():
    table, function = RegretCallback(), RegretCallback(lambda state: 5 + state)
    train(UCBlvdGPI("MlpPolicy", lake(), seed=0), 60, table, function)
    np.testing.assert_allclose(table.regrets, 1 - table.history["return"])
    np.testing.assert_allclose(function.regrets, table.regrets + 4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make("CartPole-v1", max_episode_steps=5),
        lambda: gym.wrappers.TransformReward(lake(), lambda reward: reward - 0.5),
    ],
)
def test_with_no_oracle_it_says_so_once(make, tmp_path):
    regret = RegretCallback()
    with pytest.warns(LifelongWarning, match="optimal_value=") as caught:
        train(UCBlvdGPI("MlpPolicy", make(), tensorboard_log=tmp_path), 10, regret)
    assert len(caught) == 1
    assert (len(regret.regrets), len(regret.history["return"])) == (0, 10)
    assert "regret/episode" not in scalars(tmp_path / "UCBlvdGPI_1")


def test_histories_go_on_across_calls_of_learn():
    whole, parts = RegretCallback(), RegretCallback()
    UCBlvdGPI("MlpPolicy", treasure(), seed=0).learn(200, whole)
    UCBlvdGPI("MlpPolicy", treasure(), seed=0).learn(93, parts).learn(107, parts, reset_num_timesteps=False)
    np.testing.assert_equal(parts.history, whole.history)


@pytest.mark.parametrize(
    ("baseline", "arguments"), [(DQN, {"buffer_size": 500}), (PPO, {"n_steps": 64, "n_epochs": 1})]
)
@pytest.mark.parametrize(
    ("policy", "make"),
    [("MultiInputPolicy", small_mdp), ("MlpPolicy", lambda: NetworkInput(treasure())), ("MlpPolicy", lake)],
)
def test_sb3s_own_algorithms(baseline, arguments, policy, make, tmp_path):
    regret, planning = RegretCallback(), ReplanningCallback()
    model = baseline(policy, make(), seed=0, tensorboard_log=str(tmp_path), **arguments).learn(192, [regret, planning])
    plain = baseline(policy, make(), seed=0, **arguments).learn(192)
    assert [info["r"] for info in model.ep_info_buffer] == [info["r"] for info in plain.ep_info_buffer]
    assert len(scalars(tmp_path / f"{baseline.__name__}_1")["regret/episode"]) == len(
        model.env.envs[0].get_episode_rewards()
    )
    assert regret.regrets.min() >= -1e-5
    assert len(planning.history["calls"]) == 0


def test_exact_regret_scores_what_was_played():
    """With no noise that is the optimum minus the return, also while untried actions are being marked down."""
    transitions = np.eye(6)[np.random.default_rng(0).integers(6, size=(6, 3))]
    rewards = np.random.default_rng(1).random((6, 3, 2))
    env = TabularTaskEnv(TabularModel(transitions[None], rewards[None], 8), np.eye(6)[0], [[0.3, 0.7]], "vector")
    regret = RegretCallback()
    train(UCBlvdGPI("MlpPolicy", env, seed=0), 10, regret)
    np.testing.assert_allclose(regret.regrets + regret.history["return"], env.optimal_value(), rtol=1e-6)
    assert regret.regrets[0] > 0.1


@pytest.mark.parametrize(("kind", "arguments"), [(UCBlvdGPI, {}), (DQN, {"buffer_size": 50})])
def test_cumulative_regret_goes_on_after_a_resume_and_restarts_with_the_steps(kind, arguments, tmp_path):
    before, after, afresh = RegretCallback(), RegretCallback(), RegretCallback()
    kind("MlpPolicy", lake(), seed=0, **arguments).learn(60, before).save(tmp_path / "model")
    kind.load(tmp_path / "model", lake()).learn(60, after, reset_num_timesteps=False).learn(60, afresh)
    np.testing.assert_allclose(after.history["cumulative"], before.regrets.sum() + after.regrets.cumsum())
    np.testing.assert_allclose(afresh.history["cumulative"], afresh.regrets.cumsum())
    assert before.regrets.sum() > 0
