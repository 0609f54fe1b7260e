"""The paper's classes on features of the dynamics, and the numbers that a researcher can read."""

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from goal_grid import STEP_REWARD, goal_grid
from helpers import QUICK, assert_same_parameters, lake, reloaded, shown_as
from sb3_lifelong import LifelongLSVI, LifelongWarning, SharedLSVI, UCBlvd
from sb3_lifelong.callbacks import RegretCallback, ReplanningCallback
from sb3_lifelong.features import Dynamics, Learned, OneHot
from sb3_lifelong.linear.practical import dynamics

SMALL = {"features": Dynamics(32), "seed": 0}
STATES = np.float32([[-0.6], [0.0], [0.6]])


class Corridor(gym.Env):
    """Leaving at one ``side`` pays 1. The last action does nothing."""

    observation_space, action_space = spaces.Box(-2, 2, (1,)), spaces.Discrete(3)

    def __init__(self, side):
        self.side = side

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.np_random.uniform(-0.2, 0.2, 1).astype(np.float32)
        return self.place, {}

    def step(self, action):
        self.place = self.place + np.float32([-0.25, 0.25, 0][action])
        return self.place, float(self.side * self.place[0] > 1), bool(abs(self.place[0]) > 1), False, {}


def corridor(side=1):
    return make_vec_env(lambda: gym.wrappers.TimeLimit(Corridor(side), 10), seed=0)


def earned(model, side=1):
    return evaluate_policy(model, corridor(side), 5)[0]


@pytest.fixture(scope="module")
def trained():
    return UCBlvd("MlpPolicy", corridor(), **SMALL).learn(590)


@pytest.mark.parametrize(
    ("space", "features"),
    [(spaces.Box(-1, 1, (6,)), Dynamics()), (spaces.Box(-1, 1, (7,)), Learned()), (spaces.Discrete(3), OneHot())],
)
def test_the_default_follows_from_the_spaces(space, features):
    for kind in (UCBlvd, LifelongLSVI, SharedLSVI):
        assert kind("MlpPolicy", shown_as(space)).features == features


def test_a_known_reward_is_played_with_no_step_and_exported(trained):
    model = reloaded(trained).set_task("left", reward=lambda s, a, t: t[:, 0] < -1)
    assert (earned(model, -1), earned(trained)) == (1, 1)
    assert model.export()(th.tensor(STATES)).tolist() == model.predict(STATES, deterministic=True)[0].tolist()


def test_resuming_is_exact_and_an_old_plan_keeps_its_features(trained):
    first = reloaded(trained, corridor()).set_task("left", env=corridor(-1)).learn(100)
    second = reloaded(first)
    for model in (first, second):
        model.set_env(corridor(-1))
        model.learn(300)
    assert_same_parameters(first, second)
    assert (earned(first, -1), earned(first.set_task("default"))) == (1, 1)


@pytest.mark.parametrize(
    ("kind", "arguments"), [(UCBlvd, SMALL), (LifelongLSVI, SMALL), (UCBlvd, {"seed": 0, "features": Learned()})]
)
def test_a_plan_outlives_its_experience(kind, arguments):
    model = kind("MlpPolicy", corridor(), state_budget=600, **arguments).learn(500)
    assert earned(model.set_task("left", env=corridor(-1)).learn(300).set_task("default")) == 1
    model.set_env(corridor(), keep_experience=False)
    assert earned(model) == 1


def test_log_det_decides_when_to_plan():
    calls = []
    for threshold in (0.1, 3):
        UCBlvd("MlpPolicy", corridor(), replan_threshold=threshold, **SMALL).learn(
            590, planning := ReplanningCallback()
        )
        calls.append(len(planning.history["calls"]))
    assert calls[0] > calls[1]
    assert np.isfinite([planning.history[name][-1] for name in ("loss", "bonus", "discount")]).all()


def test_an_action_that_a_log_lacks_is_avoided():
    rng = np.random.default_rng(0)
    states, actions = rng.uniform(-1, 1, (400, 1)), rng.integers(2, size=400)
    following = states + 0.5 * actions[:, None] - 0.25
    data = {"observations": states, "actions": actions, "next_observations": following, "rewards": -np.ones(400)}
    data |= {"terminations": following[:, 0] > 1, "truncations": np.ones(400)}
    assert (
        UCBlvd("MlpPolicy", corridor(), **SMALL).learn_offline(data).predict(STATES, deterministic=True)[0].tolist()
        == [1] * 3
    )


def test_trained_features_can_be_called_and_stay_frozen_in_another_model(trained):
    features = trained.features
    np.testing.assert_allclose(features(th.tensor(STATES)), trained.policy.phi(STATES))
    other = reloaded(UCBlvd("MlpPolicy", corridor(), features=features, seed=1).learn(30))
    np.testing.assert_allclose(other.policy.phi(STATES), features(STATES))


def test_the_public_numbers_give_the_papers_q():
    """Eq. 10, with ``L`` = 1. The first step's reward is 0 in these states."""
    model = UCBlvd("MlpPolicy", lake(max_episode_steps=7), beta=0.03, seed=0).learn(300)
    numbers, phi = model.policy.plan_numbers(step=1), model.policy.phi([0, 1, 4])
    bonus = 2 * numbers.beta * np.sqrt(np.einsum("bai,ij,baj->ba", phi, np.linalg.inv(numbers.gram), phi))
    np.testing.assert_allclose(model.policy.bonus([0, 1, 4], step=1), bonus)
    np.testing.assert_allclose(model.policy.q_values([0, 1, 4], step=1), phi @ numbers.xi[:, 0] + bonus)


@pytest.mark.filterwarnings("ignore:The data does not support")
def test_named_tasks_follow_the_paper():
    def small(kind, **arguments):
        return kind("MlpPolicy", lake(desc=["SF", "FG"], max_episode_steps=2), seed=0, **arguments).learn(60)

    def known(model, name="one"):
        return model.set_task(name, reward=lambda s, a, t: np.ones(len(a)))

    np.testing.assert_allclose(known(small(UCBlvd, beta=0.5)).policy.q_values(0, True, step=1).max(), 1)
    theory = small(UCBlvd, beta="theory", beta_constant=1e-3)
    radii = [known(theory, name).policy.plan_numbers().beta for name in "abc"]
    assert radii[0] < radii[1] < radii[2]
    none, large = (small(UCBlvd, beta=0.1, reward_beta=radius).policy.q_values(0).max() for radius in (0, 100))
    assert large > none + 1
    # Algorithm 5 has no data on a task that was never played, so it sees no further than the first reward.
    assert known(small(SharedLSVI, beta=0.5)).policy.q_values(0, True).max() == pytest.approx(1)


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (UCBlvd, {"delta": 0.1}),
        (UCBlvd, {"reward_beta": 1}),
        (UCBlvd, {"beta_constant": 2, "beta": 1}),
        (LifelongLSVI, {"replan_threshold": 2}),
        (UCBlvd, {"replan_threshold": 0.1, **QUICK}),
    ],
)
def test_an_argument_with_no_effect_says_so(kind, arguments):
    with pytest.warns(LifelongWarning, match=f"{next(iter(arguments))} has no effect"):
        kind("MlpPolicy", lake(), **arguments)


def test_regret_from_a_users_own_arrays():
    env = goal_grid(0, 6, side=3, slip=0)
    chances = env.unwrapped.chances
    rewards = chances @ np.where(np.arange(9) == 0, 1.0, STEP_REWARD)
    regret = RegretCallback(transitions=chances * (np.arange(9) != 0), rewards=rewards)
    UCBlvd("MlpPolicy", env, seed=0).learn(200, regret)
    np.testing.assert_allclose(regret.regrets + regret.history["return"], 0.99, atol=1e-6)
    assert regret.regrets[0] > 0 == pytest.approx(regret.regrets[-1], abs=1e-6)


def test_a_plain_numpy_function_works_as_features():
    model = UCBlvd("MlpPolicy", lake(), features=lambda states: np.eye(16)[states.astype(int)], seed=0).learn(800)
    assert evaluate_policy(model, make_vec_env(lake), 1)[0] == 1


@pytest.mark.parametrize("kind", [UCBlvd, LifelongLSVI, SharedLSVI])
def test_values_keep_to_what_the_rewards_allow(kind):
    """Every step of CartPole pays the most that any does. The corridor pays only once."""
    model = kind("MlpPolicy", gym.make("CartPole-v1", max_episode_steps=60), **SMALL).learn(500)
    states = np.float32(np.random.default_rng(0).normal(0, 0.05, (50, 4)))
    cap = (1 - 0.99**60) / 0.01
    assert 5 < np.median(model.policy.q_values(states, deterministic=True).max(1)) < 1.05 * cap
    np.testing.assert_array_equal(*(each.predict(states, deterministic=True)[0] for each in (model, reloaded(model))))
    model = kind("MlpPolicy", gym.wrappers.TimeLimit(Corridor(1), 60), **SMALL).learn(500)
    assert model.policy.q_values(STATES, deterministic=True).max(1).min() > 0.85


def test_past_its_limit_the_regression_takes_whole_runs_of_steps(monkeypatch):
    monkeypatch.setattr(dynamics, "_MOST_REGRESSED", 900)
    model = UCBlvd("MlpPolicy", corridor(), **SMALL).learn(2100)
    model.policy.agent.catch_up()
    assert 256 <= model.policy.agent.engine.experience.n_samples.sum() < 1400
    assert earned(model) == 1
