"""A supported forecast is true within its uncertainty, and any other says why it is not supported."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3.common.vec_env import DummyVecEnv

from helpers import reloaded
from problems import Recorder
from sb3_lifelong import LifelongDyna, LifelongWarning, UCBlvd
from sb3_lifelong.dyna.forecast import Forecaster
from sequences import Floor

SMALL = {"policy_kwargs": {"net_arch": [16], "dynamics_arch": [24, 24]}, "learning_starts": 250, "seed": 0}


class Lag(gym.Env):
    """It follows its input slowly, and is paid for being near 0.3."""

    observation_space, action_space = spaces.Box(-4, 4, (1,)), spaces.Box(-1, 1, (1,))

    def __init__(self, start=-0.5, gain=0.2, end=np.inf):
        self.start, self.gain, self.end = start, gain, end

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.start + self.np_random.uniform(-0.05, 0.05, 1)
        return np.float32(self.place), {}

    def step(self, action):
        self.place = 0.95 * self.place + self.gain * action
        return np.float32(self.place), -abs(self.place[0] - 0.3), bool(abs(self.place[0]) > self.end), False, {}


def lag(*arguments, limit=25, **named):
    return gym.wrappers.TimeLimit(Lag(*arguments, **named), limit)


def near(target):
    return lambda states, actions, next_states: -abs(next_states[:, 0] - target)


def real_return(model, env, reward=None, task=None):
    total = 0.0
    for seed in range(10):
        state, is_over = env.reset(seed=seed)[0], False
        while not is_over:
            state, paid, *terminations, _ = env.step(model.predict(state, deterministic=True, task=task)[0])
            total, is_over = total + (reward(None, None, state[None])[0] if reward else paid), any(terminations)
    return total / 10


def assert_true(forecast, real):
    assert forecast.is_supported, forecast.reason
    assert abs(forecast.episode_return - real) <= 2 * forecast.uncertainty < abs(real)


@pytest.fixture(scope="module")
def log():
    return Recorder(lag()).random_log(2000)


@pytest.fixture(scope="module")
def logged(log):
    return LifelongDyna("MlpPolicy", lag(), effort=0.4, **SMALL).learn_offline(log)


def test_the_error_of_a_learned_reward_is_taken_out(logged):
    model = reloaded(logged)
    model.policy.agent.plans.of(0).plan.networks.reward.rescale_output(1, -0.5)
    biased, sound = model.forecast(), logged.forecast()
    assert_true(sound, real_return(logged, lag()))
    assert biased.episode_return == pytest.approx(sound.episode_return, abs=0.1)
    assert biased.uncertainty > 3 * sound.uncertainty


def test_a_bias_that_all_members_share_is_in_the_uncertainty(logged):
    model = reloaded(logged, effort=0.2).set_task("known", reward=near(0))
    sound, real = model.forecast(), real_return(model, lag(), near(0))
    model.policy.engine.fit.model.changes.mean += 0.1
    biased = model.forecast()
    assert_true(sound, real)
    assert biased.uncertainty > 3 * sound.uncertainty
    assert abs(biased.episode_return - real) < biased.uncertainty


def test_each_task_is_forecast_from_its_own_first_states(logged):
    model = reloaded(logged, effort=0.05).set_task("other", env=lag(start=0.3)).learn(260)
    assert_true(reloaded(model).forecast("default"), real_return(model, lag(), task="default"))
    table = UCBlvd("MlpPolicy", Floor(15, slip=0), seed=0).learn(800).set_task("near", env=Floor(3, 0, start=15))
    assert table.learn(800).forecast("default").episode_return == pytest.approx(7)


def test_first_states_count_as_often_as_they_come():
    env = gym.make("FrozenLake-v1", desc=["SSFG"], is_slippery=False, max_episode_steps=2)
    env.unwrapped.initial_state_distrib = np.array([0.1, 0.9, 0, 0])
    forecast = UCBlvd("MlpPolicy", env, seed=0).learn(400).forecast()
    assert 0 < forecast.uncertainty < 0.06
    assert forecast.episode_return == pytest.approx(0.9, abs=2 * forecast.uncertainty)


def test_first_states_that_are_not_known_are_named(logged):
    with pytest.warns(LifelongWarning, match="first states are not known"):
        model = reloaded(logged, effort=0.2).set_task("elsewhere", env=lag(start=1), reward=near(0))
    assert not model.forecast().is_supported
    assert model.learn(30).forecast().reason.count("first states") == 0


def test_a_shuffled_log_is_put_back_into_episodes(log, logged):
    order = np.random.default_rng(0).permutation(2000)
    model = LifelongDyna("MlpPolicy", lag(), effort=0.4, **SMALL).learn_offline({k: v[order] for k, v in log.items()})
    assert_true(model.forecast(), real_return(model, lag()))
    model = LifelongDyna("MlpPolicy", lag(), effort=0.05, **SMALL)
    assert not model.learn_offline({k: v[order[:500]] for k, v in log.items()}).forecast().is_supported


def test_dropped_dynamics_are_not_forecast_from(logged):
    model = reloaded(logged, learning_starts=1000)
    model.set_env(lag(gain=-0.2), keep_experience=False)
    with pytest.warns(LifelongWarning, match="no forecast"):
        assert not model.explore(100).forecast().is_supported


@pytest.mark.parametrize("reward", [near(3.5), lambda states, actions, next_states: next_states[:, 0] > 3.5])
def test_a_plan_that_the_data_keeps_from_its_task_is_not_supported(logged, reward):
    with pytest.warns(LifelongWarning, match="does not support"):
        assert not reloaded(logged, effort=0.2).set_task("far", reward=reward).forecast().is_supported


def test_a_function_over_a_loops_variable_is_forecast_as_it_was_given():
    model, first = UCBlvd("MlpPolicy", Floor(15, slip=0), seed=0).explore(1000), None
    for cell in (3, 15):
        model.set_task(str(cell), reward=lambda s, a, t: t == cell)  # noqa: B023
        first = first or model.forecast()
    with pytest.warns(LifelongWarning, match="has changed"):
        assert model.forecast("3").episode_return == first.episode_return == 10


def test_a_year_of_quarter_hours_is_forecast_from_its_first_steps(logged, monkeypatch):
    model, n_steps, step = reloaded(logged, lag(limit=35_040)), [], Forecaster._next_states
    model.set_env(lag(limit=35_040))
    monkeypatch.setattr(Forecaster, "_next_states", lambda *arguments: n_steps.append(1) or step(*arguments))
    forecast, late = model.forecast(), real_return(logged, lag(limit=80)) - real_return(logged, lag(limit=40))
    assert len(n_steps) <= 3000
    assert forecast.episode_return == pytest.approx(late / 40 * 35_040, abs=3 * forecast.uncertainty)


def test_a_table_is_forecast_through_a_long_episode_in_few_steps(monkeypatch):
    env = gym.wrappers.TimeLimit(Floor(15), 35_040)
    env.unwrapped._max_episode_steps = None
    model, n_calls = UCBlvd("MlpPolicy", env, seed=0).explore(3000), []
    model.set_task("corner", reward=lambda s, a, t: t == 15)
    kind = type(model.policy.agent.plans.for_env(0).actor)
    monkeypatch.setattr(kind, "choose", lambda *given, choose=kind.choose: n_calls.append(1) or choose(*given))
    forecast = model.forecast()
    assert len(n_calls) <= 2000
    assert forecast.episode_return == pytest.approx(0.885 * 35_040, abs=3 * forecast.uncertainty)
    assert forecast.uncertainty < 0.1 * forecast.episode_return


class NoLastStates(DummyVecEnv):
    def step_wait(self):
        *results, infos = super().step_wait()
        return *results, [{"TimeLimit.truncated": info["TimeLimit.truncated"]} for info in infos]


@pytest.mark.filterwarnings("ignore:The data does not support")
def test_last_states_that_are_not_given_are_predicted():
    model = LifelongDyna("MlpPolicy", NoLastStates([lambda: lag(0, end=0.5)]), effort=0.3, **SMALL).explore(600)
    model.set_task("right", reward=(arrives := lambda s, a, t: 1.0 * (t[:, 0] > 0.5)))
    assert real_return(model, lag(0, end=0.5), arrives) == 1


@pytest.mark.filterwarnings("ignore:The data does not support")
def test_a_table_says_that_it_lacks_the_last_states():
    env = NoLastStates([lambda: gym.make("FrozenLake-v1", desc=["SFG"], is_slippery=False, max_episode_steps=9)])
    with pytest.warns(LifelongWarning, match="terminal_observation"):
        UCBlvd("MlpPolicy", env, seed=0).explore(200).set_task("goal", reward=lambda s, a, t: t == 2)


def test_no_discount_needs_no_time_limit(log):
    model = LifelongDyna("MlpPolicy", Lag(), gamma=1, effort=0.4, **SMALL).learn_offline(log)
    assert real_return(model, lag()) > -6
