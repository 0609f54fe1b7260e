"""Data sets as they are really stored, and tables whose states were rounded on the way."""

import gymnasium as gym
import minari
import numpy as np
import pandas as pd
import pytest
import torch as th
from gymnasium import spaces
from minari.data_collector import EpisodeBuffer
from stable_baselines3 import DQN
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

from helpers import assert_same_parameters, lake, n_transitions, play, treasure
from problems import Recorder
from sb3_lifelong import LifelongWarning, UCBlvdGPI
from sb3_lifelong.features import OneHot

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:minari")

COMPACT = {"optimize_memory_usage": True, "replay_buffer_kwargs": {"handle_timeout_termination": False}}


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))


@pytest.mark.parametrize("stationary", [True, False])
@pytest.mark.parametrize("arguments", [{}, COMPACT], ids=["plain", "compact"])
@pytest.mark.parametrize("size", [998, 1001, 1003, 5000])
def test_a_buffer_gives_the_true_values(size, arguments, stationary):
    env = lake(desc=["SFF", "FHG"], max_episode_steps=4)
    buffer = (
        DQN("MlpPolicy", env, buffer_size=size, learning_starts=10**6, seed=0, **arguments).learn(1500).replay_buffer
    )
    model = UCBlvdGPI("MlpPolicy", env, stationary=stationary).learn_offline(buffer)
    np.testing.assert_allclose(model.policy.q_values(0, True), [1, 0, 1, 1], atol=1e-6)
    assert model.policy.q_values(0, True, step=2).max() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    "form", [lambda table: table, dict, lambda table: {name: table[name].to_numpy() for name in table}]
)
def test_pandas_columns(form):
    data = Recorder(treasure(horizon=4)).random_log(60)
    cells = {name: list(values) for name, values in data.items() if not isinstance(values, dict)}
    for name in ("observations", "next_observations"):
        cells[name] = [{key: values[row] for key, values in data[name].items()} for row in range(60)]
    table = pd.DataFrame(cells, index=np.arange(60)[::-1] + 7)
    assert_same_parameters(
        *(UCBlvdGPI("MlpPolicy", treasure(horizon=4), seed=0).learn_offline(each) for each in (form(table), data))
    )


def test_a_task_stream_can_be_recorded():
    Recorder(collector := minari.DataCollector(treasure("uniform", 3), record_infos=True)).random_log(400)
    model = UCBlvdGPI("MlpPolicy", treasure(horizon=3)).learn_offline(collector.create_dataset("stream-v0"))
    assert model.policy.agent.engine.rewards.is_vector
    assert play(model, treasure(horizon=3), options={"task": [1, 0]}) == pytest.approx(8.2)


@pytest.mark.parametrize("recorded", [slice(4), slice(1, 4), slice(3)], ids=["with the reset's", "after", "before"])
def test_minaris_masks_of_either_length_and_in_only_some_episodes(recorded):
    env, masks = lake(desc=["SF", "FG"]), np.eye(4, dtype=bool)[[0, 2, 1, 0]] | np.eye(4, dtype=bool)[[2, 0, 1, 0]]
    steps = {"observations": [0, 0, 1, 3], "actions": [0, 2, 1], "rewards": [-1.0] * 3}
    steps |= {"terminations": [False, False, True], "truncations": [False] * 3}
    episodes = [EpisodeBuffer(0, infos={"action_masks": masks[recorded]}, **steps), EpisodeBuffer(1, **steps)]
    model = UCBlvdGPI("MlpPolicy", env, reward_range=(-1, 1)).learn_offline(
        minari.create_dataset_from_buffers("masks-v0", episodes, env=env)
    )
    assert n_transitions(model) == 6
    assert model.policy.q_values(0)[2] == pytest.approx(-2, abs=0.01)


def grid(scale=1 / 7):
    return gym.wrappers.TransformObservation(
        lake(), lambda s: np.float32(divmod(s, 4)) * np.float32(scale), spaces.Box(0, 3, (2,))
    )


def test_a_table_of_real_states_under_vec_normalize():
    env = VecNormalize(make_vec_env(grid))
    model = UCBlvdGPI("MlpPolicy", env, features=OneHot(), seed=0).learn(900)
    assert len(model.policy.agent.engine.setup.encoder.index) <= 16
    assert evaluate_policy(model, env, 1)[0] == 1
    seen = env.normalize_obs(np.float32([[0, 0], [2, 1], [3, 2]]) * np.float32(1 / 7))
    assert model.export()(th.tensor(seen)).tolist() == model.predict(seen, deterministic=True)[0].tolist()


def test_a_table_from_rounded_states_plays_and_exports_the_nearest():
    UCBlvdGPI("MlpPolicy", env := Recorder(grid()), features=OneHot(), seed=0).learn(700)
    data = {name: values.round(2) if "observations" in name else values for name, values in env.log().items()}
    model, states = UCBlvdGPI("MlpPolicy", grid(), seed=0).learn_offline(data), env.log()["observations"]
    assert model.features == OneHot()
    assert evaluate_policy(model, make_vec_env(grid), 1)[0] == 1
    assert model.export()(th.tensor(states)).tolist() == model.predict(states, deterministic=True)[0].tolist()
    with pytest.warns(LifelongWarning, match="not those that it learned"):
        model.learn(300)


@pytest.mark.parametrize("scale", [0.144, 10])
def test_a_table_says_when_it_is_asked_about_other_states(scale):
    model = UCBlvdGPI("MlpPolicy", grid(), features=OneHot(), seed=0).learn(300)
    with pytest.warns(LifelongWarning, match="not those that it learned"):
        model.predict(np.float32([[0, 1], [1, 0]] * 10) * scale)


def test_an_export_with_a_known_reward_is_predict_in_states_that_were_never_met():
    def reward_fn(states, tasks, step):
        return th.nn.functional.one_hot(states[:, 0], 4).double() * tasks

    env = gym.wrappers.TransformObservation(lake(), lambda s: np.array([s % 4, 0]), spaces.MultiDiscrete([4, 3]))
    model = UCBlvdGPI("MlpPolicy", env, reward_fn=reward_fn, seed=0).learn(100)
    states = np.indices((4, 3)).reshape(2, -1).T
    assert model.export()(th.tensor(states)).tolist() == model.predict(states, deterministic=True)[0].tolist()
    assert model.predict([3, 2], deterministic=True)[0] == 3
