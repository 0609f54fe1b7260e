"""A reward function may have the usual slips; and an evaluation scores the task that it names."""

import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from harness.plants import PLANTS
from helpers import QUICK, assert_same_parameters, at, observations, reloaded, row_of_cells, treasure
from problems import Catch
from sb3_lifelong import LifelongLSVI, LifelongWarning, UCBlvd, UCBlvdGPI

LEFT, RIGHT = 0, 2


def first_move(model, task):
    return int(model.predict(2, deterministic=True, task=task)[0])


@pytest.fixture
def model():
    return UCBlvd("MlpPolicy", row_of_cells(), seed=0).learn(200)


def test_a_reward_for_one_row_is_refused_and_nothing_changes(model):
    before = reloaded(model)
    with pytest.raises(ValueError, match=r"in a batch than alone.*axis=1"):
        model.set_task("far", reward=lambda s, a, t: np.linalg.norm(t[:, None] - 4) + 0 * a)
    assert_same_parameters(model, before)
    assert (
        first_move(model.set_task("far", reward=lambda s, a, t: np.linalg.norm(t[:, None] - 4, axis=1)), "far") == LEFT
    )


def test_a_random_reward_is_planned_by_its_mean(model):
    rng = np.random.default_rng(0)
    for name in "abcdef":
        with pytest.warns(LifelongWarning, match="is random"):
            model.set_task(name, reward=lambda s, a, t: 0.1 * (t == 0) + (rng.random(len(t)) < 0.2) * (t == 4))
        assert first_move(model, name) == LEFT


def test_rewards_made_in_a_loop_keep_their_own_goals(algorithm):
    model = algorithm("MlpPolicy", row_of_cells(), seed=0).learn(200)
    for cell in (0, 4):
        model.set_task(str(cell), reward=lambda s, a, t: t == cell)  # noqa: B023
    with pytest.warns(LifelongWarning, match="task '0' has changed"):
        model.set_task("0").learn(30)
    assert [first_move(reloaded(model), task) for task in "04"] == [LEFT, RIGHT]


def test_a_resting_reward_that_fails_stops_no_other_task():
    model, target = UCBlvd("MlpPolicy", "CartPole-v1", seed=0).learn(100), {"place": 0.5}
    model.set_task("park", reward=lambda s, a, t: -abs(t[:, 0] - target["place"]), progress_bar=False)
    target.clear()
    with pytest.warns(LifelongWarning, match="'park' now fails"):
        assert model.set_task("default").learn(400).num_timesteps == 400


def test_a_constant_in_a_reward_changes_no_action_and_shifts_each_value():
    model = UCBlvdGPI("MlpPolicy", PLANTS["tanks"].make(), **QUICK).learn(260)
    states, actions, values = np.float32([[0.2, 0.3], [0.5, 0.1]]), [], []
    for constant in (0, 10):
        model.set_task(str(constant), reward=lambda s, a, t, c=constant: c - np.float64(t[:, 1]), progress_bar=False)
        actions.append(model.predict(states, deterministic=True)[0])
        values.append(reloaded(model).policy.action_value(states, actions[0]))
    np.testing.assert_allclose(*actions, atol=0.05)
    np.testing.assert_allclose(values[1] - values[0], 10 / (1 - 0.98), rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "error", "advice"),
    [
        (lambda model: model.set_task("a", reward_fn=at(0)), TypeError, "as reward="),
        (lambda model: model.set_task("a", at(0)), TypeError, "as reward="),
        (lambda model: model.predict(2, task=[0.4]), ValueError, "parameters="),
        (lambda model: model.set_task("a", reward=at(0), terminated=lambda s, a, t: t), ValueError, "True or False"),
    ],
)
def test_a_slip_in_a_call_is_named(model, call, error, advice):
    with pytest.raises(error, match=advice):
        call(model)
    assert model.set_task("a", reward=at(0), terminated=at(0)).forecast().episode_return == 1


def test_the_advice_on_normalised_images_works():
    def model(**arguments):
        env = VecNormalize(make_vec_env(lambda: Catch(2)), **arguments)
        return UCBlvdGPI("CnnPolicy", env, horizon=5, policy_kwargs={"normalize_images": False}, seed=0)

    with pytest.raises(ValueError, match="norm_obs=False"):
        model()
    assert model(norm_obs=False, norm_reward=False).learn(20).num_timesteps == 20


def test_a_large_batch_of_tasks_is_planned_once(monkeypatch):
    model = LifelongLSVI("MlpPolicy", treasure("uniform", 4), seed=0).learn(40)
    batch = observations(treasure("uniform", 4), 50)
    batch["task"] = np.random.default_rng(0).dirichlet([1, 1], 50).astype(np.float32)
    first = model.predict(batch, deterministic=True)[0]
    monkeypatch.setattr(type(model.policy.agent), "_plan", lambda *_: pytest.fail("planned again"))
    np.testing.assert_array_equal(model.predict(batch, deterministic=True)[0], first)
