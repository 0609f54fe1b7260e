"""A reward function may have the usual slips; and an evaluation scores the task that it names."""

import csv

import numpy as np
import pytest
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import VecNormalize

from harness.plants import PLANTS
from helpers import QUICK, EveryStep, assert_same_parameters, lake, observations, reloaded, treasure
from problems import Catch
from sb3_lifelong import LifelongLSVI, LifelongWarning, UCBlvd, UCBlvdGPI
from sb3_lifelong.callbacks import RegretCallback, TaskEvalCallback
from sb3_lifelong.callbacks.metrics import tasks_figure

LEFT, RIGHT = 0, 2


def row(start="FFSFG"):
    return lake(desc=[start], max_episode_steps=6)


def first_move(model, task):
    return int(model.predict(2, deterministic=True, task=task)[0])


def at(cell):
    return lambda states, actions, next_states: next_states == cell


@pytest.fixture
def model():
    return UCBlvd("MlpPolicy", row(), seed=0).learn(200)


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
    model = algorithm("MlpPolicy", row(), seed=0).learn(200)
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


def test_eval_callback_is_warned_of_and_the_remedy_keeps_the_best_model(model, tmp_path):
    model.set_task("left", reward=at(0))
    with pytest.warns(LifelongWarning, match="EvalCallback.*TaskEvalCallback"):
        model.learn(6, EvalCallback(make_vec_env(row), eval_freq=6, n_eval_episodes=1, verbose=0))
    model.learn(6, evaluation := TaskEvalCallback(row(), 6, n_eval_episodes=1, best_model_save_path=tmp_path))
    assert evaluation.history["expected_utility"].tolist() == [5]
    assert first_move(UCBlvd.load(tmp_path / "best_model"), None) == LEFT


def test_a_known_reward_is_scored_on_the_states_before_normalising():
    def scored(wrap):
        env = VecNormalize(make_vec_env(PLANTS["tanks"].make, seed=0), clip_obs=1.0)
        model = UCBlvdGPI("MlpPolicy", env, **QUICK).learn(5)
        model.set_task("level", reward=lambda s, a, t: s[:, 1], progress_bar=False)
        model.learn(1, evaluation := TaskEvalCallback(wrap(make_vec_env(PLANTS["tanks"].make)), 1, n_eval_episodes=1))
        return evaluation.history["expected_utility"][0]

    assert scored(VecNormalize) == pytest.approx(scored(lambda env: env), rel=0.02)


def test_forgetting_goes_on_after_loading(model):
    def evaluation(first):
        return TaskEvalCallback({"default": row(first), "left": row("GFSFF")}, 100, n_eval_episodes=1)

    model.learn(100, evaluation("FFSFG"))
    model = reloaded(model.set_task("left", env=row("GFSFF")), row("GFSFF"))
    model.learn(100, after := evaluation("FFSFF"))
    assert after.history["forgetting"].tolist() == [1]


def test_forgetting_that_cannot_be_had_is_left_out(model):
    model.set_task("left", env=row("GFSFF"))
    model.learn(6, evaluation := TaskEvalCallback({"default": row(), "left": row("GFSFF")}, 6, n_eval_episodes=1))
    assert np.isnan(evaluation.history["forgetting"]).all()


def test_regret_follows_a_callback_that_switches_before_it(model):
    def switch(local):
        if model.num_timesteps == 12:
            model.set_task("stay", reward=at(2))

    model.set_task("stay", reward=at(0)).learn(48, [EveryStep(switch), regret := RegretCallback()])
    history = regret.history
    assert set((history["return"] + history["regret"])[history["timestep"] > 12]) == {6}


def test_a_name_stays_text_in_a_csv_file_and_in_a_picture(model, tmp_path):
    name = 'to (0, 3), "$x_$"'
    model.set_task(name, reward=at(3)).set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(12, TaskEvalCallback({name: row()}, 6, n_eval_episodes=1)).logger.close()
    with (tmp_path / "progress.csv").open() as file:
        assert len({len(line) for line in csv.reader(file)}) == 1
    figure = tasks_figure([6, 12], {name: [1.0, 1.0]}, [name, name])
    figure.savefig(tmp_path / "tasks.png")
    assert (figure.axes[0].collections[0].get_array() == 1).all()  # a return that never changes is the best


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
