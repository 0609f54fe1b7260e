"""LifelongDyna, with small networks on a point that an action pushes along a line."""

from unittest import mock

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from environments import Reach
from goal_grid import random_play
from helpers import assert_same_parameters, reloaded, shown_as
from lifelong_envs import TaskStream
from sb3_lifelong import LifelongDyna, LifelongWarning
from sb3_lifelong.callbacks import ReplanningCallback, TaskEvalCallback
from sb3_lifelong.dyna.config import CONFIG
from sb3_lifelong.dyna.imagination import Trainer
from sb3_lifelong.nn.dynamics import DynamicsModel

pytestmark = pytest.mark.filterwarnings("ignore:The data does not support")

SMALL = {"policy_kwargs": {"net_arch": [16], "dynamics_arch": [24, 24]}, "learning_starts": 250, "seed": 0}
TINY = {**SMALL, "effort": 0.03}
PLACES = np.float32([[-0.8], [0.8]])


class Point(gym.Env):
    observation_space, action_space = spaces.Box(-1, 1, (1,)), spaces.Box(0, 4, (1,))

    def __init__(self, target=0.5, noise=0.0):
        self.target, self.noise = target, noise

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.np_random.uniform(-1, 1, 1)
        return np.float32(self.place), {}

    def step(self, action):
        self.place = (self.place + 0.1 * (action - 2) + self.noise * self.np_random.normal()).clip(-1, 1)
        return np.float32(self.place), -abs(self.place - self.target).squeeze(), False, False, {}


def point(*arguments, n_envs=1):
    return make_vec_env(lambda: gym.wrappers.TimeLimit(Point(*arguments), 20), n_envs, seed=0)


def near(target):
    return lambda states, actions, next_states: -abs(next_states[:, 0] - target)


def resting_places(model, **task):
    places = PLACES
    for _ in range(20):
        places = (places + 0.1 * (model.predict(places, deterministic=True, **task)[0] - 2)).clip(-1, 1)
    return places.ravel()


@pytest.fixture(scope="module")
def trained():
    return LifelongDyna("MlpPolicy", point(), **SMALL).learn(520)


@pytest.fixture
def quick(trained):
    return reloaded(trained, point(), effort=0.15)


def test_one_member_predicts_what_it_does_in_the_ensemble(trained):
    model = trained.policy.engine.fit.model
    states, actions, noise = th.rand(3, model.n_members, 5, 1, generator=th.Generator().manual_seed(0))
    together = model.next_states(states, model.features(states, actions), noise)
    for member in range(model.n_members):
        features = model.features(states[member], actions[member], member)
        th.testing.assert_close(model.next_states(states[member], features, noise[member], member), together[member])


def test_it_learns_and_its_forecast_is_true(trained):
    np.testing.assert_allclose(resting_places(trained), 0.5, atol=0.15)
    forecast = trained.forecast()
    assert forecast.is_supported
    assert forecast.episode_return == pytest.approx(-1.5, abs=1.2)


def test_a_known_reward_is_played_with_no_step(quick):
    np.testing.assert_allclose(resting_places(quick.set_task("left", reward=near(-0.4))), -0.4, atol=0.15)


@pytest.mark.parametrize(("target", "is_kept"), [(0.6, True), (-0.8, False)])
def test_a_new_task_starts_from_the_most_played_policy_only_if_that_suits_it(quick, target, is_kept):
    """One update is too few to learn anything."""
    with mock.patch.dict(vars(CONFIG), offline_updates=1):
        quick.set_task("other", reward=near(-0.9)).set_task("new", reward=near(target))
    assert (abs(resting_places(quick) - 0.5).max() < 0.15) == is_kept


def test_a_policy_that_was_never_trained_is_not_taken_for_another_tasks():
    """Winning that trial would keep its rollouts to the stored states."""
    model = LifelongDyna("MlpPolicy", gym.wrappers.TimeLimit(Point(), 20), **TINY)
    with mock.patch.object(Trainer, "_judge_warm_start") as judge:
        model.learn(model.learning_starts + 100)
        assert model.n_planning_calls and not judge.called
        model.set_task("left", reward=near(-0.4))
    assert judge.call_count == 1


def test_the_dynamics_are_fitted_to_all_the_steps_once_before_zero_shot_plans(quick):
    with (
        mock.patch.dict(vars(CONFIG), offline_updates=1),
        mock.patch.object(DynamicsModel, "fit", autospec=True) as fit,
    ):
        quick.set_task("left", reward=near(-0.4)).set_task("right", reward=near(0.4))
    assert [len(call.args[3]) for call in fit.call_args_list] == [round(quick.effort * CONFIG.model_updates * 520)]


def test_a_constant_in_a_reward_changes_nothing(quick):
    quick.effort = 0.02
    first, second = quick, reloaded(quick)
    first.set_task("left", reward=near(-0.4))
    second.set_task("left", reward=lambda *step: np.float64(near(-0.4)(*step)) + 100)
    np.testing.assert_allclose(resting_places(first), resting_places(second), atol=0.01)


def test_a_family_is_played_evaluated_and_exported(quick, tmp_path):
    quick.effort = 0.08
    quick.set_task("to", reward=lambda s, a, t, p: -abs(t - p)[:, 0], parameters=spaces.Box(-0.6, 0.6, (1,)))
    members = np.float32([[0.4], [-0.4]])
    np.testing.assert_allclose(resting_places(quick, parameters=members), members.ravel(), atol=0.2)
    inputs = th.tensor(PLACES), th.tensor(members)
    th.onnx.export(quick.export(), inputs, path := tmp_path / "to.onnx", input_names=["x", "p"], dynamo=False)
    (actions,) = onnxruntime.InferenceSession(path).run(None, {"x": PLACES, "p": members})
    np.testing.assert_allclose(actions, quick.predict(PLACES, deterministic=True, parameters=members)[0], atol=1e-4)
    quick.learn(30, evaluation := TaskEvalCallback(point(), 30, n_eval_episodes=3))
    assert evaluation.history["expected_utility"][0] > -6


def test_a_known_termination_ends_episodes_and_forecasts(quick):
    quick.set_task("out", reward=lambda s, a, t: -np.ones(len(a)), terminated=lambda s, a, t: t[:, 0] < -0.5)
    assert -8 < quick.forecast().episode_return < -1
    assert np.mean([episode["l"] for episode in quick.learn(60).ep_info_buffer]) < 10


def test_a_task_that_was_never_planned_has_no_forecast_until_it_is_learned():
    model = LifelongDyna("MlpPolicy", point(), **TINY).explore(260)
    with pytest.warns(LifelongWarning, match="not been planned yet.*Call learn"):
        assert not model.forecast().is_supported
    assert -40 < model.learn(260).forecast().episode_return < 0


@pytest.mark.parametrize(
    ("arguments", "termination", "discount"),
    [({}, None, 0.98), ({}, lambda s, a, t: t > 0, 0.995), ({"gamma": 0.9}, None, 0.9)],
)
def test_the_discount_looks_further_where_episodes_can_end(arguments, termination, discount):
    model = LifelongDyna("MlpPolicy", gym.wrappers.TimeLimit(Point(), 200), **SMALL, effort=0.003, **arguments).learn(9)
    model.set_task("left", reward=near(-0.4), terminated=termination).learn(260, planning := ReplanningCallback())
    assert planning.history["discount"].tolist() == [discount]


def test_each_call_logs_the_models_error_and_its_return_beside_the_real_one():
    LifelongDyna("MlpPolicy", VecNormalize(point(n_envs=2)), **TINY).learn(600, planning := ReplanningCallback())
    assert np.isfinite([planning.history[name][-1] for name in ("model_error", "imagined_return", "real_return")]).all()


def test_a_reward_that_fails_only_on_imagined_steps_changes_nothing(quick):
    n_imagined = CONFIG.imagined_steps // 3 * 3  # a time limit of 20 gives rollouts of 3 steps

    def reward(states, actions, next_states):
        return next_states[:, 0] / (len(actions) != n_imagined)  # only the imagined batches fail

    before = reloaded(quick.set_task("default"))
    with pytest.raises(ValueError, match="NaN or infinity"), np.errstate(all="ignore"):
        quick.set_task("bad", reward=reward)
    assert_same_parameters(quick, before)


def test_a_model_that_gives_nan_never_reaches_the_policy(quick):
    quick.effort = 0.01
    quick.set_task("same", reward=near(0.5)).policy.engine.fit.model.network.biases[-1].fill_(np.nan)
    before = resting_places(quick)
    with pytest.raises(ValueError, match="NaN or infinity"):
        quick.set_task("same", reward=near(-0.4))
    with pytest.warns(LifelongWarning, match="NaN or infinity, so it keeps its last plan"):
        quick.learn(260)
    np.testing.assert_array_equal(resting_places(quick), before)


def test_an_environment_that_cannot_be_predicted_is_reported():
    with pytest.warns(LifelongWarning, match="cannot predict.*UCBlvdGPI"):
        LifelongDyna("MlpPolicy", point(0.5, 10), **TINY).learn(2020)


def test_exploring_comes_first_and_a_second_paid_task_is_learned():
    model = LifelongDyna("MlpPolicy", point(), **SMALL).explore(300).set_task("left", env=point(-0.5))
    np.testing.assert_allclose(resting_places(model.learn(510)), -0.5, atol=0.2)


def test_a_data_set_is_learned_from():
    data = random_play(gym.wrappers.TimeLimit(Point(), 20), 300, 0)
    model = LifelongDyna("MlpPolicy", point(), effort=0.5, **SMALL).learn_offline(data)
    np.testing.assert_allclose(resting_places(model), 0.5, atol=0.2)


def test_weights_are_parameters_that_the_dynamics_do_not_see():
    env = Point(np.array([-0.6, 0.6]))
    env.reward_dim = 2
    model = LifelongDyna("MultiInputPolicy", TaskStream(env, "vertices", 20), effort=0.5, **SMALL).learn(300)
    observations = {"state": np.float32([[0], [0]]), "task": np.eye(2, dtype=np.float32), "step": np.zeros(2, int)}
    actions = model.predict(observations, deterministic=True)[0]
    assert actions[0] < 2 < actions[1]
    np.testing.assert_allclose(
        model.export()({key: th.tensor(each) for key, each in observations.items()}), actions, atol=1e-5
    )


def test_a_goal_is_a_parameter_too():
    model = LifelongDyna("MlpPolicy", Reach(), effort=0.7, **SMALL).learn(520)
    observations = {key: np.zeros((2, *space.shape), np.float32) for key, space in model.observation_space.items()}
    observations["desired_goal"] = np.float32([[0.3, 0], [-0.3, 0]])
    assert (model.predict(observations, deterministic=True)[0][:, 0] * [1, -1] > 0.2).all()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"env": "CartPole-v1"}, ValueError, "Box actions.*UCBlvd"),
        (
            {"env": gym.wrappers.TransformAction(shown_as(spaces.Discrete(3)), round, Point.action_space)},
            ValueError,
            "UCBlvdGPI",
        ),
        ({"policy": "CnnPolicy"}, ValueError, "UCBlvdGPI"),
        ({"tau": 0.1}, TypeError, "SAC's"),
        ({"effort": 0}, ValueError, "effort must be"),
        ({"policy_kwargs": {"net_arch": [0]}}, ValueError, "layer widths"),
    ],
)
def test_what_it_cannot_take_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        LifelongDyna(**{"policy": "MlpPolicy", "env": "Pendulum-v1"} | arguments)
