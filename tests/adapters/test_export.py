"""The greedy policy as a module of its own."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from helpers import EveryStep, lake, line, slow, small_mdp, treasure
from problems import Catch
from sb3_lifelong import LifelongLSVI, SharedLSVI, UCBlvd, UCBlvdGPI
from sb3_lifelong.features import Learned, RandomFourier

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

QUICK = {"features": Learned(0.3)}
SETUPS = {
    "table": (UCBlvdGPI, lake, {}),
    "MLP": (UCBlvdGPI, lambda: "CartPole-v1", QUICK),
    "dynamics": (UCBlvd, lambda: "CartPole-v1", {}),
    "tasks": (UCBlvdGPI, lambda: treasure("uniform", 10), {}),
    "tasks, MLP": (UCBlvdGPI, line, QUICK),
    "CNN": (UCBlvdGPI, lambda: gym.wrappers.TimeLimit(Catch(2), 5), {**QUICK, "policy": "CnnPolicy"}),
    "refined anchors": (UCBlvd, lambda: treasure("uniform", 10), {}),
    "one task": (LifelongLSVI, lake, {}),
    "the paper": (UCBlvd, small_mdp, {"beta": 0.3}),
    "shared": (SharedLSVI, small_mdp, {}),
    "scalar rewards": (UCBlvdGPI, lambda: small_mdp(feedback="scalar", tasks="uniform"), {}),
    "normalised": (UCBlvdGPI, lambda: VecNormalize(make_vec_env("CartPole-v1")), QUICK),
}
RUN_ONNX = """
import sys, numpy as np, onnxruntime
session, inputs = onnxruntime.InferenceSession("policy.onnx"), np.load("inputs.npz")
np.save("actions", session.run(None, {each.name: inputs[each.name] for each in session.get_inputs()})[0])
assert not {"sb3_lifelong", "torch"} & set(sys.modules)
"""


def trained(name):
    """The model, the module's arguments for a batch of the observations that it met, and what it predicts for them."""
    (algorithm, make, arguments), seen = SETUPS[name], []
    model = algorithm(env=make(), seed=0, **{"policy": "MlpPolicy", **arguments})
    model.learn(600, EveryStep(lambda local: seen.append(local["new_obs"])))
    if isinstance(seen[0], dict):
        batch = {key: np.concatenate([each[key] for each in seen[::3]]) for key in ("state", "task", "step")}
        return (
            model,
            ({key: th.tensor(values) for key, values in batch.items()},),
            model.predict(batch, deterministic=True)[0],
        )
    batch, steps = np.concatenate(seen[::3]), np.arange(200)
    return model, (th.tensor(batch), th.tensor(steps)), model.predict(batch, (steps,), deterministic=True)[0]


def first(arguments, n):
    return th.utils._pytree.tree_map(lambda values: values[:n], arguments)


# test_own_things.py converts each engine to ONNX, and test_contract.py exports each.
@pytest.mark.parametrize("name", [slow(name) if name in ("MLP", "dynamics") else name for name in SETUPS])
def test_a_module_and_its_conversions_pick_predicts_actions(name, tmp_path):
    model, arguments, expected = trained(name)
    module = model.export()
    model.learn(260)
    assert len(set(expected.tolist())) > 1
    for candidate in (module, th.jit.trace(module, first(arguments, 2))):
        assert candidate(*arguments).tolist() == expected.tolist()
    if name in ("table", "MLP", "dynamics", "tasks", "tasks, MLP", "refined anchors"):
        check_torch_export_and_onnxruntime(module, arguments, expected, tmp_path)


def check_torch_export_and_onnxruntime(module, arguments, expected, tmp_path):
    shapes = th.utils._pytree.tree_map(lambda _: {0: th.export.Dim("batch")}, arguments)
    program = th.export.export(module, first(arguments, 3), dynamic_shapes=shapes)
    assert program.module()(*arguments).tolist() == expected.tolist()
    inputs = arguments[0] if len(arguments) == 1 else dict(zip(("observations", "steps"), arguments, strict=True))
    if th.__version__ < "2.6":
        pytest.skip("an older torch has no exporter for a program")
    th.onnx.export(program, (), tmp_path / "policy.onnx", input_names=list(inputs), dynamo=True)
    np.savez(tmp_path / "inputs", **inputs)
    subprocess.run([sys.executable, "-c", RUN_ONNX], cwd=tmp_path, check=True)
    assert np.load(tmp_path / "actions.npy").tolist() == expected.tolist()


def test_an_unmet_state_no_step_and_masks():
    model, states = UCBlvdGPI("MlpPolicy", lake(), seed=0).learn(700), np.arange(20)
    masks = np.random.default_rng(0).random((20, 4)) < [1, 0.5, 0.5, 0.5]
    assert model.export()(th.tensor(states)).tolist() == model.predict(states, deterministic=True)[0].tolist()
    masked = model.predict(states, deterministic=True, action_masks=masks)[0]
    assert model.export()(th.tensor(states), 0, th.tensor(masks)).tolist() == masked.tolist()


def test_what_cannot_be_exported_says_so():
    with pytest.raises(ValueError, match="plans each task"):
        LifelongLSVI("MlpPolicy", treasure()).export()
    with pytest.raises(ValueError, match="needs a table or learned features"):
        UCBlvdGPI("MlpPolicy", "CartPole-v1", features=RandomFourier(4)).export()
    with pytest.raises(RuntimeError, match=r"model.export\(\)"):
        th.jit.trace(UCBlvdGPI("MlpPolicy", lake()).policy, th.tensor([0]))
