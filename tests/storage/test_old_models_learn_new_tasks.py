"""Older formats did not keep all that a new task is planned from."""

import contextlib

import pytest

from helpers import ROOT, earned, reloaded
from sb3_lifelong import LifelongWarning, UCBlvd, UCBlvdGPI
from sb3_lifelong.storage.format_3 import restore_raw_steps
from sequences import Hall


@pytest.mark.parametrize("name", ["UCBlvd_cartpole", "UCBlvdGPI_real_actions", "UCBlvdGPI_shaped"])
def test_a_model_of_format_3_takes_new_tasks(name):
    kind = UCBlvdGPI if "GPI" in name else UCBlvd
    model = kind.load(ROOT / "tests" / "saved_models" / "format_3" / f"{name}.zip")
    assert model.set_task("known", reward=lambda s, a, n: n[:, 0]).tasks == ["default", "known"]


def test_a_file_that_kept_no_raw_steps_says_what_a_known_reward_lacks():
    model = UCBlvd.load(ROOT / "tests" / "saved_models" / "format_3" / "UCBlvd_cartpole.zip")
    model.policy.restore({name: each for name, each in model.policy.state_dict().items() if ".buffer." not in name})
    with pytest.warns(LifelongWarning, match="did not keep"):
        model.set_task("known", reward=lambda s, a, n: n[:, 0])


@pytest.mark.parametrize("prize", [6, 0])
def test_a_table_whose_file_kept_no_raw_steps_still_notices_other_rewards(algorithm, prize):
    model = algorithm("MlpPolicy", Hall(6), seed=0).learn(300)
    engine = model.policy.agent.engine
    engine.buffer = engine.buffer.emptied()
    restore_raw_steps(engine)
    model.set_env(Hall(prize))
    with pytest.warns(LifelongWarning, match="set_task") if prize == 0 else contextlib.nullcontext():
        assert earned(model.learn(400), Hall(prize)) == 1


def test_a_network_of_format_2_takes_new_tasks():
    model = UCBlvdGPI.load(ROOT / "tests" / "saved_models" / "format_2" / "UCBlvdGPI_shaped.zip")
    model.set_task("spin", reward=lambda s, a, n: n[:, 2]).set_task("default")
    assert reloaded(model).tasks == ["default", "spin"]
