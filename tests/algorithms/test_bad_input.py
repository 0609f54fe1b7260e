"""Bad input gets an error that names the cause and the remedy, and leaves the model usable."""

import gymnasium as gym
import mo_gymnasium
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv
from stable_baselines3.dqn.policies import DQNPolicy

from helpers import lake, small_mdp, treasure
from lifelong_envs import TaskStream
from sb3_lifelong import LifelongLSVI, LifelongWarning, UCBlvd, UCBlvdGPI
from sb3_lifelong.features import PerAction, RadialBasis, RandomFourier

pytestmark = pytest.mark.filterwarnings("ignore:UCBlvd's completeness")


def raw_treasure():
    return mo_gymnasium.make("deep-sea-treasure-v0")


def pictures():
    space = spaces.Box(0, 255, (36, 36, 3), np.uint8)
    return gym.wrappers.TransformObservation(lake(), lambda state: np.full(space.shape, state, np.uint8), space)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gym.wrappers.TransformAction(lake(), int, spaces.Text(1)), "Discrete action space.*TransformAction"),
        (lambda: lake().unwrapped, "no time limit.*horizon="),
        (raw_treasure, "reward vector.*TaskStream"),
        (lambda: make_vec_env(raw_treasure), "reward vector.*TaskStream"),
    ],
)
def test_unsupported_environments(algorithm, make, message):
    with pytest.raises(ValueError, match=message):
        algorithm("MlpPolicy", make())


def test_images_need_an_encoder_or_learned_features():
    with pytest.raises(ValueError, match=r"images.*CnnPolicy.*features=PerAction"):
        UCBlvd("MlpPolicy", pictures(), beta=1)


def test_a_raw_vector_reward_in_a_subprocess(algorithm):
    env = SubprocVecEnv([raw_treasure], start_method="fork")
    with pytest.raises(ValueError, match="TaskStream"):
        algorithm("MlpPolicy", env).learn(5)
    env.close()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": 0}, "horizon must be a whole number"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"beta": -1}, "beta must be"),
        ({"beta": "big"}, 'beta must be "auto", "theory"'),
        ({"beta": float("nan")}, "beta must be"),
        ({"ridge": 0}, "ridge must be a positive"),
        ({"gamma": 1.5}, "gamma must be"),
        ({"replan_threshold": 0}, "replan_threshold must be"),
        ({"delta": 1}, "delta must be"),
        ({"span_bound": -1}, "span_bound must be"),
        ({"reward_range": (1, 0)}, "low <= high"),
        ({"reward_range": 1}, r"reward_range must be \(low, high\)"),
        ({"stationary": "yes"}, "stationary must be"),
        ({"anchor_tasks": [[1, 0, 0]]}, "tasks of length 2"),
        ({"anchor_tasks": [[1, np.nan]]}, "finite"),
        ({"features": "one-hot"}, "features must be a map"),
        ({"features": lambda states: th.ones(len(states))}, r"features must return shape.*PerAction"),
        ({"features": lambda states: th.ones(len(states), 2, 4)}, r"features must return shape \[\d+, 3, d\]"),
        ({"features": lambda states: th.full((len(states), 3, 4), th.inf)}, "features returned NaN or infinity"),
        ({"task_features": lambda tasks: tasks[:, 0]}, "task_features must return shape"),
        ({"joint_features": lambda states, tasks: tasks}, "joint_features must return shape"),
        ({"policy_kwargs": {"net_arch": [64]}}, "no network"),
    ],
)
def test_invalid_arguments(algorithm, arguments, message):
    with pytest.raises(ValueError, match=message):
        algorithm("MlpPolicy", small_mdp(), **arguments)


@pytest.mark.parametrize(
    ("name", "message"),
    [("learning_rate", "DQN.*remove learning_rate"), ("buffer_size", "remove buffer_size"), ("ridg", "mean ridge")],
)
def test_arguments_that_are_not_ours(algorithm, name, message):
    with pytest.raises(TypeError, match=message):
        algorithm("MlpPolicy", small_mdp(), **{name: 1})


@pytest.mark.parametrize("policy", ["LstmPolicy", None, DQNPolicy])
def test_policies_that_are_not_ours(algorithm, policy):
    with pytest.raises(ValueError, match='use "LinearPolicy"'):
        algorithm(policy, small_mdp())


def test_numbers_from_yaml_may_be_strings(algorithm):
    assert algorithm("MlpPolicy", small_mdp(), ridge="1e-3").ridge == 0.001


class Glitch(gym.Wrapper):
    """Spoils the seventh step, once."""

    def __init__(self, env, spoil):
        super().__init__(env)
        self.spoil, self.n_steps = spoil, 0

    def step(self, action):
        outcome = list(self.env.step(action))
        self.n_steps += 1
        if self.n_steps == 7:
            self.spoil(outcome)
        return tuple(outcome)


def cart():
    return gym.make("CartPole-v1", max_episode_steps=10)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize(
    ("make", "spoil", "message"),
    [
        (cart, lambda outcome, bad: outcome[0].fill(bad), "state holds NaN or infinity"),
        (cart, lambda outcome, bad: outcome.__setitem__(1, bad), "reward is NaN or infinite"),
        (small_mdp, lambda outcome, bad: outcome[0]["task"].fill(bad), "task holds NaN or infinity"),
        (lambda: small_mdp(feedback="vector"), lambda outcome, bad: outcome[4]["vector_reward"].fill(bad), "finite"),
    ],
)
def test_non_finite_values_from_the_environment(algorithm, make, spoil, message, bad):
    model = algorithm("MlpPolicy", Glitch(make(), lambda outcome: spoil(outcome, bad)), seed=0)
    with pytest.raises(ValueError, match=message):
        model.learn(30)
    assert model.learn(30, reset_num_timesteps=False).num_timesteps == 36
    assert np.isfinite(model.policy.q_values(model._last_obs)).all()


def test_a_feature_that_turns_bad_for_a_while(algorithm):
    scale = [1.0]
    model = algorithm("MlpPolicy", cart(), features=PerAction(lambda states: states * scale[0]), seed=0).learn(25)
    scale[0] = np.nan
    with pytest.raises(ValueError, match="NaN or infinity"):
        model.learn(25)
    scale[0] = 1.0
    assert np.isfinite(model.learn(25).policy.q_values(np.zeros(4, np.float32))).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"task": [1.0, 0.0, 0.0]}, "task of length 2"),
        ({"task": [np.nan, 1.0]}, "NaN"),
        ({"state": np.zeros(3, int)}, r"shape \(2,\)"),
    ],
)
def test_bad_observations_in_predict(algorithm, change, message):
    env = treasure()
    model, observation = algorithm("MlpPolicy", env), env.reset()[0]
    with pytest.raises(ValueError, match=message):
        model.predict({**observation, **change})
    with pytest.raises(ValueError, match="pass the first"):
        model.predict(env.reset())
    assert model.predict(observation)[0] in env.action_space


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: treasure([[1, 0, 0]]), "length 2"),
        (lambda: treasure("random"), "Unknown tasks"),
        (lambda: treasure().reset(options={"task": [1]}), "length 2"),
        (lambda: treasure(lambda past: [np.nan, 0]).reset(), "finite"),
        (lambda: treasure(horizon=0), "horizon must be"),
        (lambda: TaskStream(mo_gymnasium.make("fruit-tree-v0")), "pass horizon="),
        (lambda: TaskStream(lake()), "vector-reward environment"),
    ],
)
def test_bad_task_streams(act, message):
    with pytest.raises(ValueError, match=message):
        act()


def test_a_task_outside_the_anchors_span_is_reported():
    with pytest.warns(LifelongWarning, match="outside the span"):
        UCBlvd("MlpPolicy", small_mdp(), anchor_tasks=[[1, 0]], seed=0).learn(30)


def test_a_task_beyond_the_span_bound_is_reported():
    with pytest.warns(LifelongWarning, match="span_bound"):
        UCBlvd("MlpPolicy", small_mdp(tasks=[[0.5, 0.5]]), span_bound=0.5, beta=1).learn(3)


@pytest.mark.parametrize("algorithm", [LifelongLSVI, UCBlvdGPI])
def test_algorithms_with_no_need_of_anchors_play_any_task(algorithm):
    env = treasure(horizon=6)
    model = algorithm("MlpPolicy", env, seed=0).learn(1500)
    observation = env.reset(options={"task": [3.0, 2.0]})[0]
    assert model.policy.q_values(observation, True).max() == pytest.approx(env.optimal_value(), rel=1e-5)


def test_a_reward_outside_the_range_is_reported_and_still_learned(algorithm):
    env = gym.wrappers.TransformReward(lake(), lambda reward: 50 * reward)
    with pytest.warns(LifelongWarning, match="outside reward_range"):
        model = algorithm("MlpPolicy", env, reward_range=(0, 1), seed=0).learn(1500)
    assert model.policy.q_values(0, deterministic=True).max() == pytest.approx(50, rel=1e-4)


def test_an_episode_longer_than_the_horizon_is_reported(algorithm):
    with pytest.warns(LifelongWarning, match="ran past horizon=8"):
        model = algorithm("MlpPolicy", lake(max_episode_steps=40), horizon=8, seed=0).learn(1500)
    assert model.ep_info_buffer[-1]["r"] == 1


def test_a_wrapper_that_changes_the_scalar_reward_alone_is_refused(algorithm):
    with pytest.raises(ValueError, match="inside TaskStream"):
        algorithm("MlpPolicy", gym.wrappers.TransformReward(treasure(), lambda reward: reward / 2), seed=0).learn(100)


@pytest.mark.parametrize(
    "arguments",
    [
        {"features": RadialBasis(1000)},
        {"features": RandomFourier(10**5)},
        {"features": RadialBasis(40), "stationary": False},
        {"features": RadialBasis(), "memory_limit": 1e5},
    ],
)
def test_matrices_over_the_memory_limit_are_refused(algorithm, arguments):
    with pytest.raises(ValueError, match=r"over memory_limit.*raise memory_limit"):
        algorithm("MlpPolicy", "MountainCar-v0", **arguments)


def test_a_bad_change_of_attribute_is_undone(algorithm):
    model = algorithm("MlpPolicy", small_mdp()).learn(6)
    model.gamma = 2
    with pytest.raises(ValueError, match="gamma must be"):
        model.learn(6)
    assert model.learn(6).gamma == 1


def test_learning_with_no_environment(algorithm, tmp_path):
    algorithm("MlpPolicy", small_mdp()).save(tmp_path / "model")
    with pytest.raises(ValueError, match="set_env"):
        algorithm.load(tmp_path / "model").learn(3)
