"""Files of every released format keep opening. They were saved under NumPy 2, and are never made again.

A new format version gets a folder of its own: run this file, saved_networks.py and saved_features.py as scripts, with
scripts/ and tests/ in PYTHONPATH.
"""

import json
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
import torch as th

from helpers import ALGORITHMS, ROOT, n_transitions, observations, reloaded, small_mdp, treasure
from saved_features import MODELS
from saved_networks import NETWORKS, SEQUENCES
from sb3_lifelong import LinearPolicy, UCBlvdGPI
from sb3_lifelong.deep.config import CONFIG
from sb3_lifelong.features import Learned, RandomFourier
from sb3_lifelong.storage.files import FORMAT_VERSION

pytestmark = pytest.mark.filterwarnings("ignore:UCBlvd's completeness")

FOLDER = ROOT / "tests" / "saved_models"
SETUPS = {
    "treasure": (lambda: treasure("uniform", 5), {}),
    "cartpole": (
        lambda: gym.make("CartPole-v1", max_episode_steps=8),
        {"features": RandomFourier(6), "state_budget": 20},
    ),
    "scalar": (lambda: small_mdp(feedback="scalar"), {"beta": 0.5}),
}


@pytest.mark.parametrize(
    "numpy",
    [
        pytest.param(2, marks=pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1.x")),
        pytest.param(1, marks=pytest.mark.numpy1),
    ],
)
@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_saved_model_opens_whole_and_goes_on_learning(algorithm, version, setup, numpy):
    assert int(np.__version__[0]) == numpy
    path = FOLDER / f"format_{version}" / f"{algorithm.__name__}_{setup}.zip"
    expected, model = json.loads(path.with_suffix(".json").read_text()), algorithm.load(path)
    assert (model.num_timesteps, model.n_planning_calls) == (100, expected["planning_calls"])
    np.testing.assert_allclose(model.policy.q_values(expected["observations"], True), expected["q"], atol=1e-8)
    model.set_env(SETUPS[setup][0]())
    assert n_transitions(model.learn(50, reset_num_timesteps=False)) == 150


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_saved_policy_opens_whole_and_goes_on_learning(algorithm, version, setup):
    path = FOLDER / f"format_{version}" / f"{algorithm.__name__}_{setup}.pt"
    expected, policy = json.loads(path.with_suffix(".json").read_text()), LinearPolicy.load(path)
    np.testing.assert_allclose(policy.q_values(expected["observations"], True), expected["q"], atol=1e-8)
    make, arguments = SETUPS[setup]
    model = algorithm("MlpPolicy", make(), **arguments)
    model.policy.load_state_dict(policy.state_dict())
    assert n_transitions(model.learn(50)) == 150


@pytest.mark.parametrize(
    "path",
    [path for name in NETWORKS for path in sorted(FOLDER.glob(f"*/UCBlvdGPI_{name}.zip"))],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_a_saved_network_opens_whole_and_goes_on_learning(path, tmp_path):
    expected = json.loads(path.with_suffix(".json").read_text())
    model, batch = UCBlvdGPI.load(path, NETWORKS[path.stem.partition("_")[2]][0]()), expected["observations"]
    model.save(tmp_path / "again")
    for policy in (model.policy, LinearPolicy.load(path.with_suffix(".pt")), UCBlvdGPI.load(tmp_path / "again").policy):
        for name in {"q", "optimistic q"} & set(expected):
            np.testing.assert_allclose(policy.q_values(batch, name == "q"), expected[name], atol=1e-4)
    actions = model.predict(batch, deterministic=True)[0]
    tensors = {key: th.tensor(values) for key, values in batch.items()} if isinstance(batch, dict) else th.tensor(batch)
    np.testing.assert_allclose(model.export()(tensors), actions, atol=1e-5)
    for name, actual in {"actions": actions, "value vectors": model.value_vectors(batch)}.items():
        if name in expected:
            np.testing.assert_allclose(actual, expected[name], atol=1e-4)
    assert {name for name, _ in model.policy.named_parameters()} <= set(model.policy.state_dict())
    assert n_transitions(model.learn(250, reset_num_timesteps=False)) == 510
    assert model.features == Learned()
    assert model.n_planning_calls == expected["planning_calls"] + (
        path.stem != "UCBlvdGPI_data_set" or "2" in path.parent.name
    )


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*_tasks.zip")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_saved_model_keeps_its_named_tasks(path):
    kind, make, _ = SEQUENCES[path.stem.partition("_")[2]]
    expected, model = json.loads(path.with_suffix(".json").read_text()), kind.load(path, make(0))
    batch = expected["observations"]
    for policy in (model.policy, type(model.policy).load(path.with_suffix(".pt"))):
        for task, actions in expected["actions"].items():
            np.testing.assert_allclose(policy.predict(batch, deterministic=True, task=task)[0], actions, atol=1e-4)
        for task, values in expected["values"].items():
            np.testing.assert_allclose(
                policy.action_value(batch, expected["actions"][task], task=task), values, atol=1e-2
            )
    assert n_transitions(model.set_task("known").learn(30)) == 550


@pytest.mark.parametrize(
    "path",
    [path for name in MODELS for path in sorted(FOLDER.glob(f"*/*_{name}.zip"))],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
@pytest.mark.filterwarnings("ignore:The data does not support")
def test_frozen_features_and_families_open_whole_and_go_on_learning(path):
    kind, make, _, member = MODELS[path.stem.partition("_")[2]]
    expected, model = json.loads(path.with_suffix(".json").read_text()), kind.load(path, make())
    batch, n_before = expected["observations"], n_transitions(model)
    for policy in (model.policy, type(model.policy).load(path.with_suffix(".pt")), reloaded(model).policy):
        actions = policy.predict(batch, deterministic=True, parameters=member)[0]
        np.testing.assert_allclose(actions, expected["actions"], atol=1e-4)
        if "q" in expected:
            np.testing.assert_allclose(policy.q_values(batch, True, parameters=member), expected["q"], atol=1e-3)
    assert n_before >= 100
    assert n_transitions(model.learn(260)) == n_before + 260


@pytest.mark.parametrize(
    "path",
    [path for path in sorted(FOLDER.glob("*/*_tasks.zip")) if "table" not in path.stem],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_a_network_keeps_the_count_of_each_tasks_steps(path):
    """It decides when a task is planned again."""
    agent = SEQUENCES[path.stem.partition("_")[2]][0].load(path).policy.agent
    counts = {task: len(agent.buffer.played(task)) for task in range(len(agent.tasks))}
    assert agent.buffer.n_own == Counter(counts)


def test_a_saved_network_predicts_the_same_whatever_the_recipe_becomes(monkeypatch):
    path = FOLDER / f"format_{FORMAT_VERSION}" / "UCBlvdGPI_data_set.zip"
    expected = json.loads(path.with_suffix(".json").read_text())
    for name, value in list(vars(CONFIG).items()):
        monkeypatch.setitem(vars(CONFIG), name, type(value)(value / 2))
    for name in ("q", "optimistic q"):
        q = UCBlvdGPI.load(path).policy.q_values(expected["observations"], name == "q")
        np.testing.assert_allclose(q, expected[name], atol=1e-4)


def test_an_old_models_parameters_keep_their_features_in_a_model_with_new_defaults():
    def cart():
        return gym.make("CartPole-v1", max_episode_steps=8)

    old = UCBlvdGPI("MlpPolicy", cart(), features=RandomFourier(), seed=0).learn(40)
    new, batch = UCBlvdGPI("MlpPolicy", cart()), observations(cart(), 4)
    new.set_parameters(old.get_parameters())
    np.testing.assert_allclose(new.policy.q_values(batch), old.policy.q_values(batch))
    assert new.learn(260).features == RandomFourier()


if __name__ == "__main__":
    folder = FOLDER / f"format_{FORMAT_VERSION}"
    folder.mkdir()
    for algorithm in ALGORITHMS:
        for name, (make, arguments) in SETUPS.items():
            model = algorithm(env=make(), seed=0, **{"policy": "MlpPolicy", **arguments}).learn(100)
            batch = observations(make(), 4)
            model.save(folder / f"{algorithm.__name__}_{name}.zip")
            model.policy.save(folder / f"{algorithm.__name__}_{name}.pt")
            record = {
                "planning_calls": model.n_planning_calls,
                "observations": batch,
                "q": model.policy.q_values(batch, True),
            }
            text = json.dumps(record, default=np.ndarray.tolist)
            (folder / f"{algorithm.__name__}_{name}.json").write_text(text + "\n")
