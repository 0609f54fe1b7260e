"""set_task: environments' rewards, known rewards and old tasks; and what set_env makes of another environment."""

import io
import threading

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecNormalize

from environments import Reach
from helpers import (
    QUICK,
    EveryStep,
    assert_same_parameters,
    earned,
    lake,
    n_transitions,
    reloaded,
    treasure,
)
from problems import Recorder
from sb3_lifelong import LifelongWarning, UCBlvd, UCBlvdGPI
from sb3_lifelong.callbacks import RegretCallback, ReplanningCallback
from sb3_lifelong.features import RadialBasis
from sequences import Floor, Hall, Slider, slider_end


@pytest.mark.parametrize("beta", ["auto", 0.3])
def test_a_table_learns_a_second_task_and_keeps_the_first(algorithm, beta):
    model = algorithm("MlpPolicy", Hall(6), beta=beta, stationary=True, seed=0).learn(800)
    assert model.set_task("left", env=Hall(0)).learn(800) is model
    assert (model.task, model.tasks, earned(model, Hall(0))) == ("left", ["default", "left"], 1)
    calls = model.n_planning_calls
    assert [model.predict(3, deterministic=True, task=task)[0] for task in model.tasks] == [1, 0]
    assert [model.export(task)(th.tensor([3])).item() for task in model.tasks] == [1, 0]
    assert earned(model.set_task("default"), Hall(6)) == 1
    assert model.n_planning_calls == calls
    assert model.get_env().get_attr("prize") == [6]


def test_a_known_reward_is_planned_once_and_is_near_its_optimum(algorithm):
    model = algorithm("MlpPolicy", Floor(3), seed=0).learn_offline(Recorder(Floor(3)).random_log(6000)).learn(3000)
    calls, other = model.n_planning_calls, Floor(12)
    model.set_task("other", reward=lambda states, actions, next_states: next_states == 12)
    assert (model.n_planning_calls, model.num_timesteps) == (calls + 1, 3000)
    assert other.value(model) > 0.95 * other.optimum()


def test_a_known_reward_does_not_trust_one_lucky_try(algorithm):
    """From state 0, action 0 has reached the prize in 99 tries of 100, and action 1 in its only try."""
    log = {
        "observations": np.zeros(101, int),
        "actions": np.array([0] * 100 + [1]),
        "next_observations": np.array([4] + [1] * 100),
        "rewards": np.zeros(101),
        "terminations": np.ones(101),
        "truncations": np.zeros(101),
    }
    model = algorithm("MlpPolicy", Floor(3), seed=0).learn_offline(log)
    model.set_task("prize", reward=lambda states, actions, next_states: next_states == 1)
    assert model.predict(0, deterministic=True)[0] == 0


def test_a_known_reward_sees_where_terminal_steps_led_and_is_what_is_logged(algorithm):
    model, regret = algorithm("MlpPolicy", lake(), seed=0).learn(1000), RegretCallback()
    model.set_task("hole", reward=lambda states, actions, next_states: 2.0 * (next_states == 12)).learn(300, regret)
    assert model.ep_info_buffer[-1]["r"] == regret.history["return"][-1] == 2
    assert regret.regrets[-1] == 0


def test_an_old_task_gains_from_later_experience(algorithm):
    model, other = algorithm("MlpPolicy", Floor(3), seed=0).learn(3), Floor(15)
    with pytest.warns(LifelongWarning, match="does not support"):
        model.set_task("far", reward=lambda states, actions, next_states: next_states == 15)
    assert other.value(model) < 0.3 * other.optimum()
    assert other.value(model.set_task("default").learn(2500).set_task("far")) > 0.9 * other.optimum()


@pytest.mark.slow
def test_a_network_learns_a_second_task_and_a_known_one_and_keeps_the_first():
    model = UCBlvdGPI("MlpPolicy", Slider(0.6), seed=0).learn(1000)
    model.set_task("left", env=Slider(-0.6)).learn(1600)
    model.set_task("middle", reward=lambda states, actions, next_states: -abs(next_states[:, 0]))
    for each in (model, reloaded(model)):
        np.testing.assert_allclose([slider_end(each, task) for task in each.tasks], [0.6, -0.6, 0], atol=0.2)


def test_fixed_features_take_a_known_reward():
    model = UCBlvd("MlpPolicy", Slider(0.6, is_discrete=True), features=RadialBasis(), seed=0).learn(600)
    model.set_task("left", reward=lambda states, actions, next_states: -abs(next_states[:, 0] + 0.6))
    np.testing.assert_allclose([slider_end(model, task) for task in model.tasks], [0.6, -0.6], atol=0.25)


@pytest.mark.parametrize(
    ("reward", "words"),
    [
        (lambda s, a, n: np.zeros((len(s), 2)), "must return shape"),
        (lambda s, a, n: 1.0, "must return shape"),
        (lambda s, a, n: np.full(len(s), np.nan), "NaN"),
        (lambda s, a, n: s["missing"], "reward raised IndexError"),
    ],
)
@pytest.mark.parametrize(("make", "arguments"), [(Hall, {"seed": 0}), (Slider, QUICK)])
def test_a_bad_reward_leaves_the_model_as_it_was(reward, words, make, arguments):
    model, twin = (UCBlvdGPI("MlpPolicy", make(), **arguments).learn(60) for _ in range(2))
    with pytest.raises(ValueError, match=words):
        model.set_task("bad", reward=reward)
    assert model.tasks == ["default"]
    assert_same_parameters(model, twin)


def test_what_set_task_refuses():
    with pytest.raises(ValueError, match="already hold a task"):
        UCBlvd("MlpPolicy", treasure()).set_task("other", env=treasure())
    with pytest.raises(ValueError, match="already hold a goal"):
        UCBlvdGPI("MultiInputPolicy", Reach()).set_task("other", env=Reach())
    model = UCBlvd("MlpPolicy", Hall()).learn(20)
    with pytest.raises(ValueError, match=r"no task 'lfet'; the tasks are \['default'\]"):
        model.set_task("lfet")
    with pytest.raises(ValueError, match="spaces do not match"):
        model.set_task("lake", env=lake())
    model.save(file := io.BytesIO(), exclude=["experience"])
    with pytest.raises(ValueError, match="saved whole"):
        UCBlvd.load(io.BytesIO(file.getvalue())).set_task("known", reward=lambda s, a, n: s)
    assert model.tasks == ["default"]


def test_a_reward_that_cannot_be_pickled_still_plays_and_can_be_given_again():
    model, lock = UCBlvd("MlpPolicy", Hall(6), seed=0).learn(200), threading.Lock()
    model.set_task("left", reward=lambda s, a, n: (n == 0) * bool(lock))
    with pytest.warns(LifelongWarning, match="cannot be pickled"):
        loaded = reloaded(model, Hall(6))
    assert earned(loaded, Hall(0)) == 1
    with pytest.raises(ValueError, match="Give it again"):
        loaded.learn(10)
    assert loaded.set_task("left", reward=lambda s, a, n: n == 0).learn(30).ep_info_buffer[-1]["r"] == 1


def test_past_the_budget_each_task_keeps_a_fair_share():
    model = UCBlvdGPI("MlpPolicy", Slider(), state_budget=600, **QUICK).learn(700)
    model.set_task("few", env=Slider(0)).learn(60).set_task("many", env=Slider(-0.5)).learn(1300)
    buffer = model.policy.agent.engine.buffer
    first, few, many = (len(buffer.played(task)) for task in range(3))
    assert few == 60
    assert first > 100
    assert 100 < many < 500
    for steps in buffer.replay():
        np.testing.assert_allclose(steps.next_states, (steps.states + 0.3 * steps.actions).clip(-1, 1), atol=1e-6)


def test_named_tasks_with_several_normalised_environments_and_compound_actions():
    def make(target):
        space = gym.spaces.MultiDiscrete([3, 2])
        return gym.wrappers.TransformAction(Slider(target, is_discrete=True), lambda action: action[0], space)

    def reward(states, actions, next_states):
        assert actions.shape == (len(states), 2)
        np.testing.assert_allclose(next_states, (states + 0.15 * (actions[:, :1] - 1)).clip(-1, 1), atol=1e-6)
        return next_states[:, 0]

    first, second = (VecNormalize(make_vec_env(lambda t=t: make(t), n)) for t, n in ((0.6, 2), (-0.6, 3)))
    model = UCBlvdGPI("MlpPolicy", first, **QUICK).learn(300).set_task("left", env=second).learn(300)
    assert model.set_task("right", reward=reward).learn(45).ep_info_buffer[-1]["l"] == 15
    assert (model.set_task("default").n_envs, n_transitions(model)) == (2, 645)


def test_a_callback_may_change_the_environment_or_the_task():
    left, right, regret = Monitor(Hall(0)), Monitor(Hall(6)), RegretCallback(lambda _: 1)
    switch = EveryStep(
        lambda local: (local["self"].num_timesteps == 200 and local["self"].set_task("left", env=left)) or None
    )
    model = UCBlvd("MlpPolicy", right, seed=0).learn(500, [switch, regret, planning := ReplanningCallback()])
    assert (right.total_steps, left.total_steps, earned(model, Hall(0))) == (200, 300, 1)
    assert regret.regrets[-10:].tolist() == [0] * 10
    assert planning.history["task"].tolist() == (planning.history["timestep"] >= 200).tolist()

    class Lesson(BaseCallback):
        def _on_step(self):
            if self.n_calls == 5:
                self.model.set_env(make_vec_env(lambda: Hall(0), 2))
            return True

    assert model.learn(45, Lesson()).get_env().envs[1].total_steps == 20


def test_a_data_set_is_the_present_tasks():
    log = DQN("MlpPolicy", Hall(0), learning_starts=400, buffer_size=400, seed=0).learn(400).replay_buffer
    model = UCBlvd("MlpPolicy", Hall(6), seed=0).learn(200).set_task("left", env=Hall(0)).learn_offline(log)
    assert [model.predict(3, deterministic=True, task=task)[0] for task in model.tasks] == [1, 0]
