"""A model that is saved and loaded goes on exactly as it would have."""

import os
import signal
import sys

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import problems
from environments import CostlyReach, Gamble, Reach, Throttle
from helpers import (
    ALGORITHMS,
    QUICK,
    TINY_DYNA,
    ScalarOnly,
    assert_same_parameters,
    cart_as_whole_numbers,
    lake,
    lake_as_floats,
    line,
    n_transitions,
    reloaded,
    small_mdp,
    treasure,
)
from lifelong_envs import TaskStream
from sb3_lifelong import LifelongDyna, LifelongLSVI, SharedLSVI, UCBlvd, UCBlvdGPI
from sb3_lifelong.features import RandomFourier
from sb3_lifelong.linear.fit import Fit
from sb3_lifelong.linear.next_states import NextStateSums
from sequences import Hall, Slider

pytestmark = pytest.mark.filterwarnings("ignore:UCBlvd's completeness", "ignore:The data does not support")

SMALL = {"policy_kwargs": {"net_arch": [8]}}
THEORY = {"beta": "theory", "beta_constant": 0.01, "lifetime_steps": 500}
MERGING = {"features": RandomFourier(16), "state_budget": 40}


def envs(make, n_envs=1, is_normalised=False):
    return lambda: VecNormalize(make_vec_env(make, n_envs)) if is_normalised else make_vec_env(make, n_envs)


def case(name, kind, make_env, arguments, saved_at, n_more, *marks):
    return pytest.param(kind, make_env, arguments, saved_at, n_more, id=f"{kind.__name__}, {name}", marks=marks)


CASES = [
    *(
        case(f"{name}, {n_envs}", kind, envs(make, n_envs), arguments, 123, 117, *marks)
        for kind in ALGORITHMS
        for n_envs, marks in [(1, [pytest.mark.slow]), (3, [])]
        for name, make, arguments in [
            ("a table", lambda: treasure("uniform", 8), {}),
            ("noise", lambda: lake(is_slippery=True), {}),
            ("the paper", small_mdp, THEORY),
            ("scalar rewards", lambda: small_mdp(feedback="scalar", tasks="uniform"), {}),
            ("merged states", lambda: gym.make("CartPole-v1", max_episode_steps=12), MERGING),
        ]
    ),
    *(
        case(f"a network's features, {name}", kind, envs(make), QUICK, 280, 260, *marks)
        for kind, marks in [(UCBlvd, []), (LifelongLSVI, [pytest.mark.slow]), (SharedLSVI, [pytest.mark.slow])]
        for name, make in [("one task", lambda: Slider(is_discrete=True)), ("tasks", lambda: ScalarOnly(line()))]
    ),
    *(
        case(f"{make.__name__} changes engine, {n}", UCBlvdGPI, envs(make, 2), SMALL, n, 800 - n, pytest.mark.slow)
        for make in (cart_as_whole_numbers, lake_as_floats)
        for n in (150, 730)
    ),
    case("refined anchors", UCBlvd, envs(lambda: treasure("uniform", 12)), {}, 1000, 500),
    case(
        "in a frontier search",
        UCBlvdGPI,
        envs(lambda: TaskStream(problems.Floor(16), horizon=48), 2),
        {},
        2010,
        990,
        pytest.mark.slow,
    ),
    case("a full buffer", UCBlvdGPI, envs(line, 3), QUICK | {"state_budget": 300}, 603, 297),
    case("real actions and tasks", UCBlvdGPI, envs(lambda: TaskStream(Throttle(), horizon=4), 2), QUICK, 306, 214),
    case("goals with infos", UCBlvdGPI, envs(CostlyReach, 2, is_normalised=True), QUICK, 306, 214),
    case("discrete goals", UCBlvdGPI, envs(Gamble, 2), QUICK, 306, 214),
    case("goals", LifelongDyna, envs(Reach, 2, is_normalised=True), TINY_DYNA, 306, 214),
]


@pytest.mark.parametrize(("kind", "make_env", "arguments", "saved_at", "n_more"), CASES)
def test_a_save_and_a_load_in_mid_episode_change_nothing(kind, make_env, arguments, saved_at, n_more):
    whole, half = (kind("MlpPolicy", make_env(), **{"seed": 0, **arguments}) for _ in range(2))
    whole.learn(saved_at + n_more)
    resumed = reloaded(half.learn(saved_at), half.get_env(), force_reset=False)
    assert_same_parameters(resumed.learn(n_more, reset_num_timesteps=False), whole)
    assert (resumed.num_timesteps, resumed.n_planning_calls) == (whole.num_timesteps, whole.n_planning_calls)


@pytest.mark.parametrize(("make", "arguments"), [(Hall, {"seed": 0}), (Slider, QUICK)])
def test_the_same_with_several_tasks(make, arguments):
    def begun():
        model = UCBlvdGPI("MlpPolicy", make(), **arguments).learn(270)
        return model.set_task("known", reward=lambda s, a, n: a.ravel()).set_task("paid", env=make(0)).learn(130)

    whole, half = begun().learn(300, reset_num_timesteps=False), begun()
    resumed = reloaded(half, half.get_env(), force_reset=False).learn(300, reset_num_timesteps=False)
    assert_same_parameters(whole, resumed)


def test_resuming_between_episodes_in_a_new_environment(algorithm, tmp_path):
    tasks = np.random.default_rng(0).dirichlet([1, 1], 60)

    def play(model, n_episodes):
        goal = model._episode_num + n_episodes
        return model.learn(10**6, lambda local, _: local["self"]._episode_num < goal, reset_num_timesteps=False)

    whole = play(algorithm("MlpPolicy", treasure(tasks, 8), seed=0), 60)
    play(algorithm("MlpPolicy", treasure(tasks, 8), seed=0), 30).save(tmp_path / "half")
    resumed = play(algorithm.load(tmp_path / "half", treasure(tasks[30:], 8)), 30)
    assert_same_parameters(resumed, whole)


@pytest.mark.skipif(sys.platform == "win32", reason="sends itself SIGINT")
@pytest.mark.parametrize(("owner", "method"), [(NextStateSums, "add"), (Fit, "radius"), (gym.Wrapper, "step")])
def test_ctrl_c_leaves_a_model_that_can_be_saved_and_resumed(algorithm, owner, method, tmp_path, monkeypatch):
    model, original, calls = algorithm("MlpPolicy", lake(), seed=0), getattr(owner, method), iter(range(10**6))

    def interrupted(*arguments):
        if next(calls) == 15:
            os.kill(os.getpid(), signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(owner, method, interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            model.learn(5000)
    finally:
        signal.signal(signal.SIGINT, previous)
    model.save(tmp_path / "model")
    for resumed in (algorithm.load(tmp_path / "model", lake()), model):
        agent = resumed.learn(800, reset_num_timesteps=False).policy.agent
        assert n_transitions(resumed) == resumed.num_timesteps
        assert agent.engine.fit().is_noiseless()
        assert resumed.ep_info_buffer[-1]["r"] == 1
