"""The check that is always on: it finds a change however that came, and nothing where there is none."""

import contextlib
import warnings
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from environments import SetPoint
from goal_grid import goal_grid, random_play
from helpers import (
    QUICK,
    assert_same_parameters,
    earned,
    lake,
    n_transitions,
    reloaded,
    slow,
)
from sb3_lifelong import LifelongWarning, UCBlvd, UCBlvdGPI
from sb3_lifelong.agent.change import ChangeCheck
from sb3_lifelong.agent.contradiction import Samples, outcomes_differ, ridge_predictions
from sequences import Floor, Hall, Slider, slider_end


class Ends(gym.Env):
    """One end of a corridor pays. ``luck`` is noise that is drawn once for each episode."""

    observation_space, action_space = gym.spaces.Discrete(5), gym.spaces.Discrete(2)

    def __init__(self, prize, luck=0.0):
        self.prize, self.luck, self.stride = prize, luck, 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.offset = 2, self.np_random.normal(0, self.luck)
        return 2, {}

    def step(self, action):
        self.place = min(max(self.place + self.stride * (2 * int(action) - 1), 0), 4)
        return self.place, (self.place == self.prize) + self.offset, False, False, {}


def ends(*arguments):
    return gym.wrappers.TimeLimit(Ends(*arguments), 6)


def first_move(model, task=None):
    return int(model.predict(2, deterministic=True, task=task)[0])


def test_a_change_of_dynamics_in_place_is_reported_once_and_its_remedy_works():
    model = UCBlvd("MlpPolicy", env := ends(4), seed=0).learn(1000)
    env.unwrapped.stride = -1
    with pytest.warns(LifelongWarning, match="keep_experience=False") as caught:
        model.learn(5000)
    assert (len(caught), model.tasks) == (1, ["default"])
    model.set_env(env, keep_experience=False)
    assert first_move(model.learn(300)) == 0


@pytest.mark.parametrize(
    ("kind", "arguments", "n_envs"),
    [(UCBlvd, {"seed": 0}, 1), (UCBlvdGPI, QUICK, 3), slow(UCBlvd, {"seed": 0}, 3), slow(UCBlvdGPI, QUICK, 1)],
)
def test_each_change_of_reward_in_place_moves_its_steps_to_a_task_of_their_own(kind, arguments, n_envs):
    model = kind("MlpPolicy", env := make_vec_env(lambda: ends(4), n_envs), **arguments).learn(1200)
    for prize, message in [(0, "new task, 'task 2'"), (4, "gone back.*'default'"), (0, "gone back.*'task 2'")]:
        for each in env.envs:
            each.unwrapped.prize = prize
        with pytest.warns(LifelongWarning, match=message) as caught:
            model.learn(4200, reset_num_timesteps=False)
        assert len(caught) == 1
    assert [first_move(model, task) for task in model.tasks] == [1, 0]
    steps = model.policy.agent.buffer.sample()[0]
    np.testing.assert_array_equal(steps.rewards, steps.next_states[:, 0] == np.where(steps.payers, 0, 4))


def test_a_change_early_in_a_new_task_is_noticed():
    model = UCBlvd("MlpPolicy", ends(4), seed=0).learn(600).set_task("second", env=(env := ends(0))).learn(420)
    env.unwrapped.prize = 3
    with pytest.warns(LifelongWarning, match="rewards contradict"):
        model.learn(3000, reset_num_timesteps=False)


def test_each_task_with_other_dynamics_is_reported():
    model = UCBlvd("MlpPolicy", ends(4), seed=0).learn(600)
    for stride in (-1, 2):
        (env := ends(4)).unwrapped.stride = stride
        with pytest.warns(LifelongWarning, match="dynamics contradict"):
            model.set_task(str(stride), env=env).learn(600)


def test_a_policy_that_climbs_a_reward_among_many_numbers_is_no_change():
    """The old steps seldom leave the foot of the slope, and the new ones are all a little way up it."""
    rng = np.random.default_rng(0)
    old, new = rng.normal(size=(2048, 60)), rng.normal(size=(512, 60))
    old[:, 0], new[:, 0] = 0.1 * old[:, 0] + 3 * (rng.random(2048) < 0.02), 1 + 0.1 * new[:, 0]

    def differ(prize):
        samples = Samples(old, old[:, 0], np.arange(2048) // 50), Samples(new, prize + new[:, 0], np.arange(512) // 50)
        return outcomes_differ(*samples, is_smooth=True)

    assert not differ(0)
    new[:, 0] = old[:512, 0] + 0.01
    assert differ(2)


def test_a_data_set_that_the_environment_contradicts_is_reported():
    data = random_play(goal_grid(0, side=3, slip=0), 600, 0)
    model = UCBlvd("MlpPolicy", goal_grid(0, side=3, slip=0), seed=0).learn_offline(
        data | {"rewards": 3 * data["rewards"]}
    )
    with pytest.warns(LifelongWarning, match="rewards contradict"):
        model.learn(800)


@pytest.mark.parametrize("wrapper", [gym.wrappers.NormalizeReward, gym.wrappers.NormalizeObservation])
def test_a_wrapper_whose_scale_moves_is_refused(wrapper):
    with pytest.raises(ValueError, match=f"{wrapper.__name__}.*update_running_mean"):
        UCBlvd("MlpPolicy", env := wrapper(gym.make("CartPole-v1")))
    env.update_running_mean = False
    assert UCBlvd("MlpPolicy", env).learn(5).num_timesteps == 5


def test_an_environment_that_fits_an_older_task_brings_it_back(algorithm):
    model = algorithm("MlpPolicy", ends(4), seed=0).learn(200).set_task("left", env=ends(0)).learn(200)
    with pytest.warns(LifelongWarning, match="gone back.*'default'"):
        model = reloaded(model, ends(4)).learn(300)
    assert (model.task, model.tasks) == ("default", ["default", "left"])
    assert [first_move(model, task) for task in model.tasks] == [1, 0]


def test_an_old_task_is_not_overwritten_in_another_tasks_environment():
    model = UCBlvd("MlpPolicy", ends(4), seed=0).learn(200).set_task("left", env=ends(0)).learn(200)
    model = reloaded(model, ends(0)).set_task("default").set_task("left").set_task("default")
    with pytest.warns(LifelongWarning, match="gone back.*'left'"):
        model.learn(600)
    assert first_move(model, "default") == 1


def test_exactly_the_steps_since_a_switch_move_with_several_environments():
    model = UCBlvdGPI("MlpPolicy", make_vec_env(lambda: ends(4), 4), **QUICK).learn(400)
    model.set_env(make_vec_env(lambda: gym.wrappers.TransformReward(ends(4), lambda reward: reward - 5), 4))
    with pytest.warns(LifelongWarning, match="new task"):
        steps = model.learn(200).set_task("default").policy.agent.buffer.sample()[0]
    np.testing.assert_array_equal(steps.payers, steps.rewards < 0)


@pytest.mark.parametrize("seed", range(3))
def test_noise_that_lasts_an_episode_is_no_change(seed):
    model = UCBlvd("MlpPolicy", ends(4, 0.1), seed=seed).learn(500)
    model.set_env(make_vec_env(lambda: ends(4, 0.1), seed=seed + 50))
    assert model.learn(800).tasks == ["default"]


class Geared(gym.Env):
    observation_space, action_space = gym.spaces.Box(-1, 1, (2,)), gym.spaces.Box(-1, 1, (1,))

    def __init__(self, gear, is_shown):
        self.gear, self.shown = gear, gear * is_shown

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.np_random.uniform(-1, 1)
        return np.float32([self.place, self.shown]), {}

    def step(self, action):
        self.place = np.clip(self.place + self.gear * action[0], -1, 1)
        return np.float32([self.place, self.shown]), -abs(self.place), False, False, {}


@pytest.mark.parametrize("is_shown", [True, False])
def test_a_context_is_a_change_only_if_it_is_hidden(is_shown):
    model = UCBlvdGPI("MlpPolicy", gym.wrappers.TimeLimit(Geared(0.2, is_shown), 15), **QUICK).learn(400)
    model.set_env(gym.wrappers.TimeLimit(Geared(0.5, is_shown), 15))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.learn(200)
    assert any("dynamics contradict" in str(each.message) for each in caught) != is_shown


@pytest.mark.parametrize(("n_places", "is_change"), [(1, False), (20, True)])
def test_one_stretch_of_odd_steps_is_no_change_of_dynamics(n_places, is_change):
    """Twenty steps are mispredicted: all in a row, or each in a place of its own."""
    old, new = (np.random.default_rng(seed).uniform(-1, 1, (n, 2)) for seed, n in ((0, 2000), (1, 400)))
    outcomes = new.copy()
    outcomes[np.arange(20) * n_places] += 0.5
    samples = Samples(old, old, np.arange(2000) // 50), Samples(new, outcomes, 40 + np.arange(400) // 50)
    assert outcomes_differ(*samples, is_smooth=True) == is_change


def test_nothing_of_the_users_environment_is_replaced():
    env = gym.wrappers.TimeLimit(Geared(0.2, True), 15)
    normalizer = VecNormalize(inner := DummyVecEnv([lambda: env]))
    inner.step_wait = lambda step=inner.step_wait: seen.append(normalizer.venv) or step()
    seen = []
    UCBlvdGPI("MlpPolicy", normalizer, **QUICK).learn(40)
    assert set(seen) == {inner}
    assert inner.envs == [env]
    assert not any(map(callable, [*vars(env).values(), *vars(env.unwrapped).values()]))


def test_a_stream_with_a_known_reward_runs_past_the_first_window():
    env = SetPoint(False)
    model = UCBlvdGPI("MultiInputPolicy", env, reward_fn=env.reward_fn, **QUICK).learn(800)
    assert model.num_timesteps == 800


def test_other_rewards_start_a_new_task(algorithm):
    model = reloaded(algorithm("MlpPolicy", Hall(6), seed=0).learn(500), Hall(0))
    with pytest.warns(LifelongWarning, match="set_task") as caught:
        model.learn(400)
    assert (len(caught), model.tasks, earned(model, Hall(0))) == (1, ["default", "task 2"], 1)
    assert earned(model.set_task("default"), Hall(6)) == 1


def test_a_network_that_meets_other_rewards_keeps_its_old_task():
    model = UCBlvdGPI("MlpPolicy", Slider(0.6), seed=0).learn(1000)
    model.set_env(Slider(-0.6))
    with pytest.warns(LifelongWarning, match="set_task"):
        model.learn(1600)
    np.testing.assert_allclose([slider_end(model, task) for task in model.tasks], [0.6, -0.6], atol=0.2)


@pytest.mark.parametrize(
    ("first", "second", "arguments"),
    [
        (lambda: Floor(3), lambda: Floor(3, slip=0.9), {"seed": 0}),
        (Slider, lambda: Slider(speed=-0.3), QUICK),
        (lambda: gym.make("Pendulum-v1"), lambda: gym.make("Pendulum-v1", g=2.0), QUICK),
    ],
)
def test_other_dynamics_draw_a_warning_unless_the_experience_is_dropped(first, second, arguments):
    model = UCBlvdGPI("MlpPolicy", first(), **arguments).learn(1000)
    other = reloaded(model)
    model.set_env(second())
    with pytest.warns(LifelongWarning, match="keep_experience=False"):
        model.learn(900)
    other.set_env(second(), keep_experience=False)
    assert n_transitions(other.learn(300)) == 300


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
@pytest.mark.parametrize(
    ("first", "second", "arguments"),
    [
        (lambda: Floor(3, noise=0.5), lambda: Floor(3, noise=0.5, start=10), {}),
        (lambda: lake(is_slippery=True), lambda: lake(is_slippery=True), {}),
        (lambda: Slider(noise=0.1, starts=(0, 1)), lambda: Slider(noise=0.1, starts=(-1, -0.5)), QUICK),
        (lambda: gym.make("CartPole-v1"), lambda: gym.make("CartPole-v1"), QUICK),
    ],
)
def test_an_environment_that_agrees_changes_nothing(first, second, arguments, seed):
    begun = UCBlvdGPI("MlpPolicy", first(), **arguments | {"seed": seed}).learn(500)

    def run(compares):
        model = reloaded(begun)
        model.set_env(make_vec_env(second, seed=seed + 7))
        with contextlib.nullcontext() if compares else mock.patch.object(ChangeCheck, "add", return_value=set()):
            return model.learn(700)

    assert_same_parameters(run(True), run(False))


@pytest.mark.parametrize("shape", [(20, 5), (20, 300_000)], ids=["vectors", "images, whose XᵀX would take 720 GB"])
def test_rewards_are_regressed_on_inputs_of_any_width(shape):
    rng = np.random.default_rng(0)
    inputs, rewards = rng.normal(size=shape), rng.normal(size=(shape[0], 1))
    directions, lengths, _ = np.linalg.svd(inputs, full_matrices=False)
    expected = directions * lengths**2 / (lengths**2 + shape[1]) @ directions.T @ rewards
    np.testing.assert_allclose(ridge_predictions(th.tensor(inputs), th.tensor(rewards), shape[1]), expected)
