"""What every engine must do. A new one gets a line in ENGINES."""

import copy

import numpy as np
import pytest
import torch as th

from helpers import QUICK, TINY_DYNA, assert_same_parameters, n_transitions, observations, reloaded
from sb3_lifelong import LifelongDyna, LifelongLSVI, SharedLSVI, UCBlvd, UCBlvdGPI
from sb3_lifelong.features import Dynamics, RadialBasis
from sequences import Floor, Slider, first_coordinate
from toy_engine import Counting

pytestmark = pytest.mark.filterwarnings("ignore:The data does not support", "ignore:UCBlvd's completeness")


def floor():
    return Floor(15)


def steps():
    return Slider(is_discrete=True)


ENGINES = {
    "the paper": (UCBlvd, floor, {"beta": 0.3}),
    "a table": (UCBlvdGPI, floor, {}),
    "a plan for each episode": (LifelongLSVI, floor, {}),
    "fixed features": (SharedLSVI, floor, {"features": RadialBasis(6)}),
    "features of the dynamics": (UCBlvd, steps, {"features": Dynamics(8)}),
    "a network's features": (UCBlvd, steps, QUICK),
    "a value network": (UCBlvdGPI, Slider, QUICK),
    "a model of the dynamics": (LifelongDyna, Slider, TINY_DYNA),
    "a model of a plant": (LifelongDyna, Slider, TINY_DYNA | {"history": 2, "offset_free": True}),
    "the toy": (Counting, floor, {}),
}
N_STEPS = 425  # in the middle of an episode


@pytest.fixture(scope="module", params=ENGINES)
def trained(request):
    kind, make, arguments = ENGINES[request.param]
    return kind("MlpPolicy", make(), **{"seed": 0, **arguments}).learn(N_STEPS), make


@pytest.fixture
def model(trained):
    return reloaded(trained[0], copy.deepcopy(trained[0].env), force_reset=False)


@pytest.fixture
def batch(trained):
    return observations(trained[1]())


def greedy(model, batch, **task):
    return model.predict(batch, deterministic=True, **task)[0]


def test_it_keeps_every_step_and_plans_seldom(model):
    assert n_transitions(model) == model.num_timesteps == N_STEPS
    assert 1 <= model.n_planning_calls < N_STEPS / 10


def test_a_saved_model_and_a_saved_policy_play_as_it_does(trained, model, batch, tmp_path):
    model.policy.save(tmp_path / "policy")
    for other in (model, type(model.policy).load(tmp_path / "policy")):
        np.testing.assert_array_equal(greedy(other, batch), greedy(trained[0], batch))


def test_a_file_without_the_experience_plays_the_same_and_cannot_learn(trained, model, batch, tmp_path):
    if isinstance(model, LifelongLSVI):
        with pytest.raises(ValueError, match="save it all"):
            model.save(tmp_path / "small", exclude=["experience"])
        return
    model.save(tmp_path / "small", exclude=["experience"])
    small = type(model).load(tmp_path / "small", trained[1]())
    np.testing.assert_array_equal(greedy(small, batch), greedy(model, batch))
    for call in (small.forecast, lambda: small.learn(1), lambda: small.set_task("known", reward=first_coordinate)):
        with pytest.raises(ValueError, match="saved whole"):
            call()


@pytest.mark.skipif(th.__version__ < "2.4", reason="its Adam counts steps on the default device")
def test_it_plans_on_its_own_device_and_leaves_torchs_generator_alone(model):
    """Any tensor made without a device would land on ``meta``, and fail as soon as it met the others."""
    before = th.get_rng_state()
    with th.device("meta"):
        parameters = model.learn(100, reset_num_timesteps=False).policy.state_dict()
    assert th.equal(th.get_rng_state(), before)
    assert {tensor.device for tensor in parameters.values()} == {th.device("cpu")}


def test_it_resumes_exactly_even_in_torchs_inference_mode(model):
    model.learn(20, reset_num_timesteps=False)
    with th.inference_mode():
        resumed = reloaded(model, copy.deepcopy(model.env), force_reset=False).learn(250, reset_num_timesteps=False)
    assert_same_parameters(model.learn(250, reset_num_timesteps=False), resumed)


def test_a_known_reward_takes_one_call_and_no_step_and_the_old_task_is_kept(model, batch):
    before, n_calls = greedy(model, batch), model.n_planning_calls
    model.set_task("known", reward=first_coordinate)
    assert (model.task, model.n_planning_calls, n_transitions(model)) == ("known", n_calls + 1, N_STEPS)
    np.testing.assert_array_equal(greedy(model, batch, task="default"), before)


def test_a_failed_call_changes_nothing(model, monkeypatch):
    def plan_and_fail(engine, request):
        plan(engine, request)
        raise MemoryError

    model.set_task("known", reward=first_coordinate).policy.agent.catch_up()
    before, plan = reloaded(model), type(model.policy.agent.engine).plan
    monkeypatch.setattr(type(model.policy.agent.engine), "plan", plan_and_fail)
    with pytest.raises(MemoryError):
        model.set_task("other", reward=lambda *step: -first_coordinate(*step))
    assert model.task == "known"
    assert_same_parameters(model, before)


def test_the_exported_module_gives_the_greedy_actions(model, batch):
    module, inputs = model.export(), th.tensor(batch)
    if hasattr(module, "state_size"):
        actions = module(inputs, th.zeros(len(batch), module.state_size))[0]
    else:
        actions = module(inputs)
    np.testing.assert_allclose(actions, greedy(model, batch), atol=1e-5)
