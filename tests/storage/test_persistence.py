"""Saving, loading, resuming and interrupting."""

import errno
import io
import json
import os
import re
import signal
import subprocess
import sys
import threading
import zipfile

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3 import DQN
from stable_baselines3.common.env_util import make_vec_env

from helpers import assert_same_parameters, lake, n_transitions, observations, small_mdp, treasure
from sb3_lifelong import LifelongLSVI, UCBlvd
from sb3_lifelong.features import PerAction, RandomFourier
from sb3_lifelong.linear.fit import Fit
from sb3_lifelong.linear.next_states import NextStateSums

pytestmark = pytest.mark.filterwarnings("ignore:UCBlvd's completeness")

SETUPS = {
    "one-hot": (lambda: treasure("uniform", 8), {}),
    "stochastic": (lambda: lake(is_slippery=True), {}),
    "paper": (small_mdp, {"beta": "theory", "beta_constant": 0.01, "lifetime_steps": 500}),
    "scalar": (lambda: small_mdp(feedback="scalar", tasks="uniform"), {}),
    "merging": (
        lambda: gym.make("CartPole-v1", max_episode_steps=12),
        {"features": RandomFourier(16), "state_budget": 40},
    ),
}


@pytest.mark.parametrize("n_envs", [1, 3])
@pytest.mark.parametrize("setup", SETUPS)
def test_a_save_and_a_load_change_nothing(algorithm, setup, n_envs, tmp_path):
    make, arguments = SETUPS[setup]
    whole = algorithm("MlpPolicy", make_vec_env(make, n_envs), seed=3, **arguments).learn(240)
    env = make_vec_env(make, n_envs)
    algorithm("MlpPolicy", env, seed=3, **arguments).learn(123).save(tmp_path / "half")
    resumed = algorithm.load(tmp_path / "half", env, force_reset=False).learn(117, reset_num_timesteps=False)
    assert_same_parameters(resumed, whole)
    assert (resumed.num_timesteps, resumed.n_planning_calls) == (240, whole.n_planning_calls)


def test_resuming_between_episodes_in_a_new_environment(algorithm, tmp_path):
    tasks = np.random.default_rng(0).dirichlet([1, 1], 60)

    def play(model, n_episodes):
        goal = model._episode_num + n_episodes
        return model.learn(10**6, lambda local, _: local["self"]._episode_num < goal, reset_num_timesteps=False)

    whole = play(algorithm("MlpPolicy", treasure(tasks, 8), seed=0), 60)
    play(algorithm("MlpPolicy", treasure(tasks, 8), seed=0), 30).save(tmp_path / "half")
    resumed = play(algorithm.load(tmp_path / "half", treasure(tasks[30:], 8)), 30)
    assert_same_parameters(resumed, whole)


def test_the_seed_decides_the_run(algorithm):
    first, same, other = (algorithm("MlpPolicy", small_mdp(tasks="uniform"), seed=seed).learn(60) for seed in (1, 1, 2))
    assert_same_parameters(first, same)
    assert list(first.ep_info_buffer)[-1]["r"] != list(other.ep_info_buffer)[-1]["r"]


def test_loading_does_not_replay_the_same_tasks(algorithm, tmp_path):
    env = treasure("uniform", 4)
    algorithm("MlpPolicy", env, seed=0).save(tmp_path / "model")
    tasks = [algorithm.load(tmp_path / "model", env).learn(1)._last_obs["task"].tolist() for _ in range(2)]
    assert tasks[0] != tasks[1]


def test_a_new_process_with_no_environment_predicts_the_same(algorithm, tmp_path):
    def features(states):
        return th.stack([states[:, 0] / 10, states[:, 1] / 10, th.ones(len(states))], 1)

    env = treasure("uniform", 8)
    model, batch = algorithm("MlpPolicy", env, features=PerAction(features), seed=0).learn(100), observations(env)
    model.save(tmp_path / "model")
    np.savez(tmp_path / "batch", **batch)
    program = f"""
import numpy as np, sb3_lifelong
model = sb3_lifelong.{algorithm.__name__}.load("model")
np.save("q", model.policy.q_values(dict(np.load("batch.npz")), deterministic=True))
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "q.npy"), model.policy.q_values(batch, True), rtol=1e-10)


def test_file_objects(algorithm):
    model, file = algorithm("MlpPolicy", small_mdp()).learn(20), io.BytesIO()
    model.save(file)
    file.seek(0)
    assert_same_parameters(algorithm.load(file), model)


class Unpicklable:
    def __init__(self):
        self.lock = threading.Lock()

    def __call__(self, states):
        return th.eye(16)[states]


def test_a_failed_save_leaves_the_previous_file_whole(algorithm, tmp_path, monkeypatch):
    path, model = tmp_path / "model.zip", algorithm("MlpPolicy", lake()).learn(20)
    model.save(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="features cannot be pickled"):
        algorithm("MlpPolicy", lake(), features=PerAction(Unpicklable())).save(path)

    def full_disk(contents, file):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(th, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        model.learn(20).save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_a_feature_map_is_never_swapped_silently(algorithm, tmp_path):
    features = PerAction(Unpicklable())
    model = algorithm("MlpPolicy", lake(), features=features).learn(20)
    model.save(tmp_path / "model", exclude=["features"])
    with pytest.raises(ValueError, match="saved without its features"):
        algorithm.load(tmp_path / "model")
    assert_same_parameters(algorithm.load(tmp_path / "model", custom_objects={"features": features}), model)


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    data = json.loads(members["data"])
    change(data)
    with zipfile.ZipFile(path, "w") as archive:
        for name, contents in {**members, "data": json.dumps(data)}.items():
            archive.writestr(name, contents)


@pytest.mark.parametrize("setup", ["one-hot", "merging"])
def test_with_built_in_features_only_the_policys_class_is_pickled(algorithm, setup, tmp_path):
    make, arguments = SETUPS[setup]
    algorithm("MlpPolicy", make(), **arguments).learn(30).save(tmp_path / "model.zip")
    data = json.loads(zipfile.Path(tmp_path / "model.zip", "data").read_text())
    assert [name for name, value in data.items() if re.search("pickle|serialized", str(value))] == ["policy_class"]


def test_bad_files_are_named_as_such(algorithm, tmp_path):
    path = tmp_path / "model.zip"
    algorithm("MlpPolicy", small_mdp()).learn(9).save(path)
    good = path.read_bytes()
    with pytest.raises(ValueError, match=f"load it with {algorithm.__name__}.load"):
        (UCBlvd if algorithm is LifelongLSVI else LifelongLSVI).load(path)
    rewrite(path, lambda data: data["reward_fn"].update(bytes="AAAA"))
    with pytest.raises(ValueError, match="reward_fn cannot be restored"):
        algorithm.load(path)
    rewrite(path, lambda data: data.update(format_version=99))
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        algorithm.load(path)
    for broken in (good[: len(good) // 2], b"", b"not a zip"):
        path.write_bytes(broken)
        with pytest.raises(ValueError, match="truncated, damaged or not a saved model"):
            algorithm.load(path)
    DQN("MlpPolicy", lake(), buffer_size=1).save(path)
    with pytest.raises(ValueError, match="not saved by sb3-lifelong"):
        algorithm.load(path)
    with pytest.raises(FileNotFoundError):
        algorithm.load(tmp_path / "missing")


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
