"""Saving and loading."""

import errno
import io
import json
import re
import subprocess
import sys
import threading
import zipfile

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3 import DQN

from helpers import ALGORITHMS, assert_same_parameters, lake, observations, small_mdp, treasure
from sb3_lifelong import LifelongLSVI, UCBlvd
from sb3_lifelong.features import PerAction, RandomFourier

pytestmark = pytest.mark.filterwarnings("ignore:UCBlvd's completeness")


def test_the_seed_decides_the_run(algorithm):
    first, same, other = (algorithm("MlpPolicy", small_mdp(tasks="uniform"), seed=seed).learn(60) for seed in (1, 1, 2))
    assert_same_parameters(first, same)
    assert list(first.ep_info_buffer)[-1]["r"] != list(other.ep_info_buffer)[-1]["r"]


def test_loading_does_not_replay_the_same_tasks(algorithm, tmp_path):
    env = treasure("uniform", 4)
    algorithm("MlpPolicy", env, seed=0).save(tmp_path / "model")
    tasks = [algorithm.load(tmp_path / "model", env).learn(1)._last_obs["task"].tolist() for _ in range(2)]
    assert tasks[0] != tasks[1]


def test_a_new_process_with_no_environment_predicts_the_same(tmp_path):
    def features(states):
        return th.stack([states[:, 0] / 10, states[:, 1] / 10, th.ones(len(states))], 1)

    batch, expected = observations(treasure("uniform", 8)), {}
    np.savez(tmp_path / "batch", **batch)
    for algorithm in ALGORITHMS:
        model = algorithm("MlpPolicy", treasure("uniform", 8), features=PerAction(features), seed=0).learn(100)
        model.save(tmp_path / algorithm.__name__)
        expected[algorithm.__name__] = model.policy.q_values(batch, True)
    program = """
import sys, numpy as np, sb3_lifelong
for name in sys.argv[1:]:
    model = getattr(sb3_lifelong, name).load(name)
    np.save(name, model.policy.q_values(dict(np.load("batch.npz")), deterministic=True))
"""
    subprocess.run([sys.executable, "-c", program, *expected], cwd=tmp_path, check=True)
    for name, q in expected.items():
        np.testing.assert_allclose(np.load(tmp_path / f"{name}.npy"), q, rtol=1e-10)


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


@pytest.mark.parametrize(
    ("make", "arguments"),
    [
        (lambda: treasure("uniform", 8), {}),
        (lambda: gym.make("CartPole-v1", max_episode_steps=12), {"features": RandomFourier(16), "state_budget": 40}),
    ],
    ids=["one-hot", "merging"],
)
def test_with_built_in_features_only_the_policys_class_is_pickled(algorithm, make, arguments, tmp_path):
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
