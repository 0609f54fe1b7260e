"""Evaluating named tasks, each by its own reward."""

import csv

import numpy as np
import pytest
import torch as th
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from harness.plants import PLANTS
from helpers import (
    QUICK,
    EveryStep,
    at,
    reloaded,
    row_of_cells,
    scalars,
)
from sb3_lifelong import LifelongWarning, UCBlvd, UCBlvdGPI
from sb3_lifelong.callbacks import RegretCallback, TaskEvalCallback
from sb3_lifelong.callbacks.metrics import forgetting, forward_transfer, tasks_figure
from sequences import Hall


@pytest.fixture
def model():
    return UCBlvd("MlpPolicy", row_of_cells(), seed=0).learn(200)


def test_a_known_reward_is_what_is_evaluated():
    model = UCBlvd("MlpPolicy", Hall(6), seed=0).learn(200).set_task("left", reward=lambda s, a, n: 3.0 * (n == 0))
    model.learn(1, callback := TaskEvalCallback({"default": Hall(6), "left": Hall(6)}, 1, n_eval_episodes=1))
    assert (callback.history["return/default"], callback.history["return/left"]) == (1, 3)


def test_each_tasks_return_and_the_forgetting_are_logged(tmp_path):
    callback = TaskEvalCallback({"default": Hall(6), "left": Hall(0)}, eval_freq=200, n_eval_episodes=1)
    model = UCBlvd("MlpPolicy", Hall(6), tensorboard_log=tmp_path, seed=0).learn(200, callback)
    model.set_task("left", env=Hall(0)).learn(200, callback, reset_num_timesteps=False)
    logged = {tag: rows[:, 1].tolist() for tag, rows in scalars(tmp_path / "UCBlvd_1").items()}
    assert (logged["eval/return/default"], logged["eval/return/left"]) == ([1, 1], [0, 1])
    assert (logged["eval/expected_utility"], logged["eval/forgetting"]) == ([0.5, 1], [0, 0])
    assert EventAccumulator(str(tmp_path / "UCBlvd_1")).Reload().Tags()["images"] == ["eval/tasks"]


def test_the_forgetting_of_sb3s_own_algorithms():
    callback = TaskEvalCallback({"right": Hall(6), "left": Hall(0)}, eval_freq=4, n_eval_episodes=1)
    model = DQN("MlpPolicy", Hall(6), buffer_size=100)
    for action, env in ((1, Hall(6)), (0, Hall(0))):
        model.policy.q_net.q_net[-1].bias.data = 100 * th.eye(2)[action]
        model.set_env(env)
        model.learn(4, callback)
    assert callback.history["forgetting"].tolist() == [0, 1]


def test_continual_worlds_measures():
    assert forgetting([0.9, 0.5], [0.3, 0.7]) == pytest.approx(0.2)
    assert forward_transfer([[0, 0], [0.6, 1], [0.1, 0.1]], [[0, 0], [0.4, 0.8], [0.2, 0.6]]) == pytest.approx(0)


def test_eval_callback_is_warned_of_and_the_remedy_keeps_the_best_model(model, tmp_path):
    model.set_task("left", reward=at(0))
    with pytest.warns(LifelongWarning, match="EvalCallback.*TaskEvalCallback"):
        model.learn(6, EvalCallback(make_vec_env(row_of_cells), eval_freq=6, n_eval_episodes=1, verbose=0))
    model.learn(6, evaluation := TaskEvalCallback(row_of_cells(), 6, n_eval_episodes=1, best_model_save_path=tmp_path))
    assert evaluation.history["expected_utility"].tolist() == [5]
    assert UCBlvd.load(tmp_path / "best_model").predict(2, deterministic=True)[0] == 0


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
        return TaskEvalCallback({"default": row_of_cells(first), "left": row_of_cells("GFSFF")}, 100, n_eval_episodes=1)

    model.learn(100, evaluation("FFSFG"))
    model = reloaded(model.set_task("left", env=row_of_cells("GFSFF")), row_of_cells("GFSFF"))
    model.learn(100, after := evaluation("FFSFF"))
    assert after.history["forgetting"].tolist() == [1]


def test_forgetting_that_cannot_be_had_is_left_out(model):
    model.set_task("left", env=row_of_cells("GFSFF"))
    model.learn(
        6,
        evaluation := TaskEvalCallback(
            {"default": row_of_cells(), "left": row_of_cells("GFSFF")}, 6, n_eval_episodes=1
        ),
    )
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
    model.learn(12, TaskEvalCallback({name: row_of_cells()}, 6, n_eval_episodes=1)).logger.close()
    with (tmp_path / "progress.csv").open() as file:
        assert len({len(line) for line in csv.reader(file)}) == 1
    figure = tasks_figure([6, 12], {name: [1.0, 1.0]}, [name, name])
    figure.savefig(tmp_path / "tasks.png")
    assert (figure.axes[0].collections[0].get_array() == 1).all()  # a return that never changes is the best
