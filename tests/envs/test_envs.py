"""Environments, task streams and oracles."""

import itertools
import subprocess
import sys

import gymnasium as gym
import mo_gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env as check_gymnasium
from stable_baselines3.common.env_checker import check_env as check_sb3

from helpers import TAXI, small_mdp, train, treasure
from lifelong_envs import Adversary, Drift, HouseholdRobot, NetworkInput, Shift, TaskStream, household
from lifelong_envs.oracles import table_optimum
from sb3_lifelong import UCBlvd
from sb3_lifelong.callbacks import RegretCallback

ENVS = {
    "LinearMDP": lambda: gym.make("Lifelong/LinearMDP-v0").unwrapped,
    "LinearMDP, scalar": lambda: gym.make("Lifelong/LinearMDP-v0", tasks="uniform", feedback="scalar").unwrapped,
    "HouseholdRobot": lambda: gym.make("Lifelong/HouseholdRobot-v0", render_mode="rgb_array").unwrapped,
    "TaskStream": lambda: treasure("uniform"),
    "TaskStream of a Dict": lambda: TaskStream(mo_gymnasium.make("breakable-bottles-v0"), "drift", 30),
    "NetworkInput": lambda: NetworkInput(treasure()),
}


@pytest.mark.filterwarnings("ignore:.*(unwrapped version|infinity|np.float32)")
@pytest.mark.parametrize("name", ENVS)
def test_checkers(name, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monkeypatch.setenv("SDL_AUDIODRIVER", "dummy")
    env = ENVS[name]()
    check_gymnasium(env)
    check_sb3(env)
    assert env.reset(seed=0)[0] in env.observation_space


def test_the_package_needs_only_gymnasium_and_numpy():
    program = "import sys, lifelong_envs; print({'torch', 'stable_baselines3', 'sb3_lifelong'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"


def test_task_stream_pays_the_weighted_vector_and_counts_steps():
    env = treasure(horizon=2)
    assert env.reset(options={"task": [0.3, 0.7]})[0]["step"] == 0
    observation, reward, terminated, truncated, info = env.step(1)
    np.testing.assert_allclose(info["vector_reward"], [0.7, -1])
    assert (reward, terminated, truncated, observation["step"]) == (pytest.approx(-0.49), True, False, 1)
    env.reset()
    assert [env.step(0)[3] for _ in range(2)] == [False, True]


def tasks_of(env, n):
    return np.array([env.reset(seed=0 if index == 0 else None)[0]["task"] for index in range(n)])


def test_streams():
    uniform = tasks_of(treasure("uniform"), 400)
    np.testing.assert_allclose(uniform.sum(1), 1)
    np.testing.assert_allclose(np.quantile(uniform[:, 0], [0.25, 0.75]), [0.25, 0.75], atol=0.06)
    assert np.unique(tasks_of(treasure("vertices"), 20), axis=0).tolist() == [[0, 1], [1, 0]]
    assert tasks_of(treasure([[1, 0], [0.5, 0.5]]), 3)[:, 0].tolist() == [1, 0.5, 1]
    assert tasks_of(treasure(Drift(period=4)), 6)[:, 0].tolist() == [1, 0.75, 0.5, 0.25, 0, 0.25]
    assert tasks_of(treasure(Shift([[1, 0]], [[0, 1]], at=2)), 4)[:, 0].tolist() == [1, 1, 0, 0]


def test_a_callable_sees_the_past_episodes():
    env = treasure(lambda past: [len(past), sum(episode.total_reward for episode in past) + 1])
    env.reset()
    env.step(1)
    assert env.reset()[0]["task"].tolist() == [1, 0]


def test_optimal_value_is_the_best_of_all_policies():
    env, task = small_mdp(n_states=3, n_actions=2, H=3), [0.3, 0.7]
    policies = [np.reshape(actions, (3, 3)) for actions in itertools.product(range(2), repeat=9)]
    assert env.optimal_value(task, 1) == pytest.approx(max(env.policy_value(policy, task, 1) for policy in policies))


@pytest.mark.parametrize("make", [small_mdp, lambda: HouseholdRobot(horizon=12)])
def test_policy_value_is_the_mean_return(make):
    env = make()
    task, returns = np.eye(env.n_objectives)[0], []
    policy = env.exact_model.optimal_q(task).argmax(2)
    for seed in range(600):
        env.reset(seed=seed, options={"task": task, "state": 1})
        returns.append(sum(env.step(policy[step, env.state])[1] for step in range(env.horizon)))
    assert np.std(returns) > 0
    assert env.policy_value(policy) == pytest.approx(np.mean(returns), abs=4 * np.std(returns) / 600**0.5)


@pytest.mark.parametrize(("name", "horizon"), [("deep-sea-treasure-v0", 25), ("deep-sea-treasure-v0", 7)])
def test_the_trusted_front_is_what_a_search_finds(name, horizon):
    env, paths, seen, found = TaskStream(mo_gymnasium.make(name), horizon=horizon), [[]], set(), []
    for path in paths:
        for action in range(4):
            env.reset()
            steps = [env.step(each) for each in [*path, action]]
            observation, _, terminated, truncated, _ = steps[-1]
            if terminated:
                found.append(sum(step[4]["vector_reward"] for step in steps))
            elif not truncated and tuple(observation["state"]) not in seen:
                seen.add(tuple(observation["state"]))
                paths.append([*path, action])
    for task in np.linspace([0, 1], [1, 0], 21):
        assert env.optimal_value(task) == pytest.approx(max(task @ vector for vector in found), abs=1e-5)


def test_fronts_that_are_not_the_truth_are_not_used():
    assert TaskStream(mo_gymnasium.make("minecart-v0")).true_front is None
    assert TaskStream(mo_gymnasium.make("resource-gathering-v0"), horizon=25).optimal_value([0.2, 0.3, 0.5]) == 0.8


def test_toy_text_optima():
    taxi = gym.make(TAXI).unwrapped
    assert table_optimum(gym.make("FrozenLake-v1").unwrapped.P, 100)[0] == pytest.approx(0.744, abs=1e-3)
    assert table_optimum(taxi.P, 50) @ taxi.initial_state_distrib == pytest.approx(7.93)


def test_a_dropped_glass_brings_a_clean_up():
    env, followed = HouseholdRobot(), []
    policy = env.exact_model.optimal_q(np.array([1.0, 0.0, 0.0])).argmax(2)
    env.reset(seed=0)
    for _ in range(40):
        env.reset(options={"task": [1, 0, 0], "state": 0})
        for step in range(env.horizon):
            env.step(policy[step, env.state])
        followed.append((household.HOMES[env.state].shards, bool(env.reset()[0]["task"].argmax() == 2)))
    assert set(followed) == {(True, True), (False, False)}


def test_the_robot_is_drawn_where_it_is():
    env = HouseholdRobot(render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step(0)
    assert (before.dtype, before.shape[2]) == (np.uint8, 3)
    assert (env.render() != before).any()


def test_the_adversary_picks_the_highest_regret():
    env = small_mdp(m=3)
    model = UCBlvd("MlpPolicy", env, beta=1.0, seed=0).learn(30)

    def regret(task, state):
        observations = [[{"state": s, "task": task, "step": h} for s in range(6)] for h in range(3)]
        policy = [[model.predict(each)[0] for each in row] for row in observations]
        return env.optimal_value(task, state) - env.policy_value(policy, task, state)

    env.set_tasks(Adversary(env, model))
    chosen = env.reset()[0]
    worst = max(regret(task, state) for task in np.eye(3) for state in range(6))
    assert regret(chosen["task"], chosen["state"]) == pytest.approx(worst)
    assert worst > 0


def test_the_adversary_causes_more_regret_than_chance():
    totals = []
    for is_adversarial in (False, True):
        env, regret = small_mdp(m=3), RegretCallback()
        model = UCBlvd("MlpPolicy", env, beta=1.0, seed=0)
        if is_adversarial:
            env.set_tasks(Adversary(env, model))
        train(model, 100, regret)
        totals.append(regret.regrets.sum())
    assert totals[1] > 1.3 * totals[0]


@pytest.mark.parametrize(
    ("state", "space", "expected"),
    [
        ([2, 0], gym.spaces.Box(0, 2, (2,), int), [0, 0, 1, 1, 0, 0]),
        (np.full((7, 7, 3), 255), gym.spaces.Box(0, 255, (7, 7, 3), np.uint8), [1] * 147),
    ],
    ids=["a few integers are one-hot", "an image is scaled"],
)
def test_what_a_baseline_is_shown(state, space, expected):
    env = NetworkInput(gym.wrappers.TransformObservation(gym.make("FrozenLake-v1"), lambda _: state, space))
    assert env.reset()[0].tolist() == expected
