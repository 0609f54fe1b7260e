"""The models with learned features that are kept as files. Run as a script, this saves those that the present format
lacks; a file that exists is never made again."""

import json

import gymnasium as gym
import mo_gymnasium
import numpy as np
from gymnasium import spaces

from environments import CostlyReach
from helpers import ROOT, ScalarOnly, line, observations
from lifelong_envs import TaskStream
from problems import Catch, Recorder
from sb3_lifelong import LifelongDyna, UCBlvd, UCBlvdGPI
from sb3_lifelong.features import Dynamics, Learned
from sb3_lifelong.storage.files import FORMAT_VERSION
from sequences import Hall, Slider, first_coordinate

FOLDER = ROOT / "tests" / "saved_models"
TINY = {"policy_kwargs": {"net_arch": [8]}}
TINY_CNN = {"policy": "CnnPolicy", "policy_kwargs": {"net_arch": [8], "features_extractor_kwargs": {"features_dim": 4}}}


def pendulum(space):
    """Its rewards are shaped. The torque is the mean of an action's entries, less 1."""
    env = gym.make("Pendulum-v1", max_episode_steps=60)
    return gym.wrappers.TransformAction(env, lambda action: np.float32([np.mean(action) - 1]), space)


def walls():
    """Some actions change nothing, and the state has parts of several types."""
    space = spaces.Dict(cell=spaces.Discrete(16), place=spaces.Box(0, 3, (2,), np.int64))
    env = gym.make("FrozenLake-v1", desc=["SFFF", "FFFF", "FFFF", "FFFG"], is_slippery=False, max_episode_steps=60)
    return gym.wrappers.TransformObservation(env, lambda s: {"cell": s, "place": np.array(divmod(s, 4))}, space)


NETWORKS = {
    "network": (line, TINY),
    "cnn": (lambda: gym.wrappers.TimeLimit(Catch(1), 5), TINY_CNN),
    "shaped": (lambda: pendulum(spaces.Discrete(3)), TINY),
    "vector": (line, {**TINY, "gamma": 0.9, "stationary": False}),
    "scalar_network": (lambda: ScalarOnly(line()), TINY),
    "compound": (lambda: pendulum(spaces.MultiDiscrete([3, 2])), TINY),
    "data_set": (lambda: gym.make("CartPole-v1"), TINY),
    "real_actions": (lambda: gym.make("Pendulum-v1", max_episode_steps=60), TINY),
    "goals": (CostlyReach, TINY),
    "loops": (walls, {**TINY, "features": Learned()}),
    "objectives": (lambda: TaskStream(mo_gymnasium.make("mo-mountaincarcontinuous-v0"), horizon=60), TINY),
    "factored": (lambda: pendulum(spaces.MultiDiscrete([3] * 7)), TINY),
}


def save(name, path):
    make, arguments = NETWORKS[name]
    model = UCBlvdGPI(env=make(), seed=0, **{"policy": "MlpPolicy", **arguments})
    if name == "data_set":
        model.learn_offline(Recorder(make()).random_log(260))
    else:
        model.learn(260)
    batch = observations(make(), 12)
    model.save(path.with_suffix(".zip"))
    model.policy.save(path.with_suffix(".pt"))
    record = {"planning_calls": model.n_planning_calls, "observations": batch}
    record["actions"] = model.predict(batch, deterministic=True)[0]
    if not isinstance(model.action_space, spaces.Box) and name != "factored":
        record |= {"q": model.policy.q_values(batch, True), "optimistic q": model.policy.q_values(batch)}
    record["value vectors"] = model.value_vectors(batch)
    path.with_suffix(".json").write_text(json.dumps(record, default=np.ndarray.tolist) + "\n")


SEQUENCES = {
    "table_tasks": (UCBlvd, Hall, {}),
    "network_tasks": (UCBlvdGPI, Slider, TINY),
    "feature_tasks": (UCBlvd, lambda target=0.6: Slider(target, is_discrete=True), TINY),
    "dynamics_tasks": (UCBlvd, lambda target=0.6: Slider(target, is_discrete=True), {"features": Dynamics(8)}),
    "imagined_tasks": (
        LifelongDyna,
        Slider,
        {"policy_kwargs": {"net_arch": [8], "dynamics_arch": [8]}, "effort": 0.02, "learning_starts": 0},
    ),
}


def save_sequence(name, path):
    """An environment's reward, a known reward, and another environment's."""
    kind, make, arguments = SEQUENCES[name]
    model = kind("MlpPolicy", make(), seed=0, **arguments).learn(260)
    model.set_task("known", reward=first_coordinate).set_task("paid", env=make(0)).learn(260)
    model.save(path.with_suffix(".zip"))
    model.policy.save(path.with_suffix(".pt"))
    batch = observations(make(), 12)
    actions = {task: model.predict(batch, deterministic=True, task=task)[0] for task in model.tasks}
    values = {
        task: model.policy.action_value(batch, actions[task], task=task)
        for task in model.tasks
        if kind is not LifelongDyna
    }
    record = {"observations": batch, "actions": actions, "values": values}
    path.with_suffix(".json").write_text(json.dumps(record, default=np.ndarray.tolist) + "\n")


if __name__ == "__main__":
    for name, (kind, _, _) in SEQUENCES.items():
        path = FOLDER / f"format_{FORMAT_VERSION}" / f"{kind.__name__}_{name}.zip"
        if not path.exists():
            save_sequence(name, path)
    for name in NETWORKS:
        path = FOLDER / f"format_{FORMAT_VERSION}" / f"UCBlvdGPI_{name}.zip"
        if not path.exists():
            save(name, path)
