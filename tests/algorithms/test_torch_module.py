"""The policy is a torch module whose parameters are those that act; and files for playing."""

import contextlib
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces

from helpers import QUICK, observations, shown_as
from sb3_lifelong import LifelongDyna, UCBlvdGPI
from sb3_lifelong.features import Learned
from sequences import Slider

STATES = observations(gym.make("MountainCar-v0"))


def make(seed=0):
    return UCBlvdGPI("MlpPolicy", "MountainCar-v0", **QUICK | {"seed": seed})


def test_parameters_are_the_network_that_acts():
    source, target = make().learn(260), make(1).learn(260)
    state = source.policy.state_dict()
    assert all(th.equal(state[name], value) for name, value in source.policy.named_parameters())
    target.policy.load_from_vector(0 * source.policy.parameters_to_vector())
    assert np.ptp(target.policy.q_values(STATES, True)) == 0

    first = next(target.policy.parameters())
    weights = {name: value for name, value in state.items() if name.startswith("network.")}
    result = target.policy.load_state_dict(weights | {"q_net.0.weight": th.zeros(1)}, strict=False)
    assert (result.unexpected_keys, set(result.missing_keys)) == (["q_net.0.weight"], set(state) - set(weights))
    assert first is next(target.policy.parameters())
    np.testing.assert_array_equal(target.policy.q_values(STATES, True), source.policy.q_values(STATES, True))


def test_frozen_layers_stay_frozen():
    model = make()
    first, second, *_ = model.policy.parameters()
    before = first.requires_grad_(False).clone(), second.clone()
    model.learn(260).gamma = 0.95
    assert [*map(th.equal, model.learn(260).policy.parameters(), before)] == [True, False]


@contextlib.contextmanager
def in_float64():
    th.set_default_dtype(th.float64)
    try:
        yield
    finally:
        th.set_default_dtype(th.float32)


@pytest.mark.parametrize("mode", [in_float64, th.no_grad, th.inference_mode])
def test_it_learns_the_same_in_any_mode(mode, tmp_path):
    with mode():
        make().learn(260).save(tmp_path / "model")
        model = UCBlvdGPI.load(tmp_path / "model", gym.make("MountainCar-v0")).learn(250)
        assert model.export()(th.tensor(STATES)).tolist() == model.predict(STATES, deterministic=True)[0].tolist()
        assert model.n_planning_calls == 3
        q = UCBlvdGPI.load(tmp_path / "model").policy.q_values(STATES)
    np.testing.assert_array_equal(q, make().learn(260).policy.q_values(STATES))


@pytest.mark.parametrize(
    ("kind", "make_env", "arguments"),
    [
        (UCBlvdGPI, lambda: shown_as(spaces.Box(0, 255, (40, 40), np.uint8)), QUICK),
        (LifelongDyna, Slider, {"effort": 0.01, "learning_starts": 0}),
    ],
)
def test_a_file_without_the_experience_is_small(kind, make_env, arguments, tmp_path):
    model = kind("MlpPolicy", make_env(), **arguments).learn(260)
    model.save(tmp_path / "whole")
    model.save(tmp_path / "small", exclude=["experience"])
    assert (tmp_path / "small.zip").stat().st_size < (tmp_path / "whole.zip").stat().st_size / 4


def test_a_data_sets_frames_are_never_widened_whole():
    space, n = spaces.Dict(image=spaces.Box(0, 255, (32, 32, 3), np.uint8), held=spaces.Discrete(3)), 12_000
    frames, zeros = np.random.default_rng(0).integers(0, 256, (n + 1, 32, 32, 3), np.uint8), np.zeros(n, int)
    data = dict.fromkeys(("actions", "rewards", "terminations", "truncations"), zeros)
    data |= {
        "observations": {"image": frames[:-1], "held": zeros},
        "next_observations": {"image": frames[1:], "held": zeros},
    }
    model = UCBlvdGPI("MlpPolicy", shown_as(space), features=Learned(0.01), policy_kwargs={"net_arch": [4]})
    tracemalloc.start()
    model.learn_offline(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5 * frames.nbytes
