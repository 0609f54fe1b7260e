"""Shorter versions of the benchmarks, with default arguments."""

import gymnasium as gym
import mo_gymnasium
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env

from helpers import TAXI, EveryStep, ScalarOnly, lake, play, train, treasure
from lifelong_envs import HouseholdRobot, LinearMDP, Shift, TaskStream
from sb3_lifelong import LifelongLSVI, LifelongWarning, UCBlvd, UCBlvdGPI
from sb3_lifelong.callbacks import RegretCallback, ReplanningCallback
from sb3_lifelong.features import GridInterpolation, RadialBasis, RandomFourier

pytestmark = pytest.mark.slow

no_oracle = pytest.mark.filterwarnings("ignore:RegretCallback has no oracle")


def run(algorithm, env, n_episodes, **arguments):
    regret = RegretCallback()
    return train(algorithm("LinearPolicy", env, seed=0, **arguments), n_episodes, regret), regret


def unseen_regret(model, env, n_tasks=50):
    tasks = np.random.default_rng(123).dirichlet(np.ones(env.n_objectives), n_tasks)
    return np.mean([env.optimal_value(task) - play(model, env, options={"task": task}) for task in tasks])


@pytest.mark.parametrize(("algorithm", "tasks"), [(LifelongLSVI, "uniform"), (UCBlvd, "vertices")])
def test_the_papers_algorithms_solve_deep_sea_treasure(algorithm, tasks):
    assert run(algorithm, treasure(tasks), 600)[1].regrets[-200:].mean() <= 0.02


def test_ucblvd_matches_lifelong_lsvi_with_few_calls_where_completeness_holds():
    (_, lsvi), (model, ucblvd) = (run(algorithm, LinearMDP(), 600) for algorithm in (LifelongLSVI, UCBlvd))
    assert ucblvd.regrets.sum() <= 1.5 * lsvi.regrets.sum()
    assert model.n_planning_calls <= 70


@pytest.mark.parametrize(
    ("name", "horizon", "late", "total"), [("deep-sea-treasure-v0", 25, 0.02, 1000), ("fruit-tree-v0", 6, 0.01, 150)]
)
def test_gpi_plays_unseen_tasks_with_no_planning(name, horizon, late, total):
    env = TaskStream(mo_gymnasium.make(name), horizon=horizon)
    model, regret = run(UCBlvdGPI, env, 600)
    n_calls = model.n_planning_calls
    assert regret.regrets[-200:].mean() <= late
    assert regret.regrets.sum() <= total
    assert unseen_regret(model, env) <= late
    assert model.n_planning_calls == n_calls <= 350


def test_gpis_value_vectors_are_the_pareto_front():
    env = treasure("uniform")
    vectors = run(UCBlvdGPI, env, 500)[0].value_vectors(env.reset()[0])
    weights = np.linspace([0, 1], [1, 0], 200)
    assert np.abs(vectors[:, None] - env.true_front).max(2).min(1).max() < 1e-4
    assert ((weights @ env.true_front.T).max(1) - (weights @ vectors.T).max(1)).mean() < 0.005


def test_gpis_library_is_bounded():
    env = TaskStream(mo_gymnasium.make("fruit-tree-v0", depth=5), horizon=5)
    assert 2 <= len(run(UCBlvdGPI, env, 80, library_size=6)[0].value_vectors(env.reset()[0])) <= 6


def test_gpi_on_resource_gathering():
    env = TaskStream(mo_gymnasium.make("resource-gathering-v0"), horizon=25)
    assert run(UCBlvdGPI, env, 600)[1].regrets[-150:].mean() <= 0.05


def test_gpi_after_an_abrupt_shift():
    assert run(UCBlvdGPI, treasure(Shift([[0.1, 0.9]], "uniform", at=400)), 600)[1].regrets[400:].mean() <= 0.05


def test_gpi_on_a_slippery_lake():
    assert run(UCBlvdGPI, gym.make("FrozenLake-v1"), 500)[1].history["return"][-200:].mean() >= 0.6


def test_gpi_on_taxi():
    assert run(UCBlvdGPI, gym.make(TAXI, max_episode_steps=50), 400)[1].regrets[-100:].mean() <= 0.5


def test_gpi_on_the_household_robot():
    assert run(UCBlvdGPI, HouseholdRobot(), 500)[1].regrets[-100:].mean() <= 0.15


@no_oracle
def test_gpi_on_mountain_car_with_fixed_features():
    assert (
        run(UCBlvdGPI, gym.make("MountainCar-v0"), 40, features=RadialBasis())[1].history["return"][-10:].mean() >= -170
    )


@no_oracle
def test_gpi_on_cart_pole_with_fixed_features():
    assert (
        run(UCBlvdGPI, gym.make("CartPole-v1", max_episode_steps=150), 40, features=RandomFourier())[1]
        .history["return"][-10:]
        .mean()
        >= 110
    )


def test_a_bare_predict_loop_reaches_the_goal(algorithm):
    env = lake(max_episode_steps=100)
    assert play(algorithm("MlpPolicy", env, seed=0).learn(2000), env) == 1


def scaled_treasure(scale):
    env = mo_gymnasium.make("deep-sea-treasure-v0")
    space = env.unwrapped.reward_space
    scaled = gym.wrappers.TransformReward(env, lambda reward: reward.astype(np.float64) * scale)
    scaled.reward_space = gym.spaces.Box(space.low * scale, space.high * scale)
    return TaskStream(scaled, horizon=10)


def scaled_lake(scale):
    return gym.wrappers.TransformReward(lake(is_slippery=True, max_episode_steps=30), lambda reward: reward * scale)


@pytest.mark.parametrize("make", [scaled_treasure, scaled_lake])
@pytest.mark.parametrize("algorithm", [LifelongLSVI, UCBlvdGPI])
def test_the_scale_of_rewards_changes_nothing(algorithm, make):
    def actions(scale):
        played = []
        algorithm("MlpPolicy", make(scale), seed=0).learn(
            900, EveryStep(lambda local: played.append(local["actions"][0]))
        )
        return played

    assert actions(1000) == actions(1) == actions(0.001)


@pytest.mark.parametrize(
    ("algorithm", "tasks"), [(LifelongLSVI, "uniform"), (UCBlvdGPI, "uniform"), (UCBlvd, "vertices")]
)
def test_scalar_rewards_are_enough(algorithm, tasks):
    env = treasure(tasks, 10)
    regret = RegretCallback(optimal_value=lambda observation: env.optimal_value(observation["task"]))
    train(algorithm("LinearPolicy", ScalarOnly(env), seed=0), 400, regret)
    assert regret.regrets[-100:].mean() <= 0.02


def test_many_environments_learn_as_well_as_one():
    regret = RegretCallback()
    UCBlvdGPI("MlpPolicy", make_vec_env(lambda: treasure("uniform"), 16), seed=0).learn(12_000, regret)
    assert regret.regrets[-200:].mean() <= 0.02


def test_ucblvd_warns_once_when_completeness_fails():
    planning = ReplanningCallback()
    with pytest.warns(LifelongWarning, match="UCBlvdGPI") as caught:
        train(UCBlvd("MlpPolicy", treasure("uniform"), anchor_budget=0, seed=0), 600, planning)
    checked = ~np.isnan(planning.history["completeness_gap"])
    assert sum(issubclass(warning.category, LifelongWarning) for warning in caught) == 1
    assert 4 <= checked.sum() <= np.log2(600)
    assert planning.history["completeness_gap"][checked][-1] > 1
    assert (planning.history["check_seconds"][checked] > 0).all()


@pytest.mark.filterwarnings("ignore:UCBlvd's completeness")
def test_more_anchors_leave_a_smaller_gap():
    late = [
        run(UCBlvd, treasure("uniform", 12), 250, task_features=GridInterpolation(2, resolution))[1]
        .regrets[-100:]
        .mean()
        for resolution in (1, 32)
    ]
    assert late[1] < late[0] / 10
