"""Numbers as plants give them: large offsets, outliers, bounds, whole numbers and constants."""

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces

from sb3_lifelong import LifelongDyna, LifelongWarning, UCBlvd, UCBlvdGPI
from sb3_lifelong.agent.outliers import find_outliers
from sb3_lifelong.features import Dynamics, RadialBasis
from sequences import Slider

SMALL_DYNA = {"policy_kwargs": {"net_arch": [16], "dynamics_arch": [24, 24]}, "learning_starts": 250, "effort": 0.5}
CLASSES = [
    pytest.param(LifelongDyna, SMALL_DYNA, id="dyna"),
    pytest.param(UCBlvdGPI, {}, id="network"),
    pytest.param(UCBlvd, {"features": Dynamics(32)}, id="dynamics"),
    pytest.param(UCBlvd, {"features": RadialBasis(8)}, id="radial"),
]


class Sensor(gym.ObservationWrapper):
    """Adds an offset in float64, and reads ``glitch`` at its 111th reading."""

    def __init__(self, env, offset=0.0, glitch=None):
        super().__init__(env)
        self.observation_space = spaces.Box(offset - 1, offset + 1, (1,), np.float64)
        self.offset, self.glitch, self.n_readings = offset, glitch, 0

    def observation(self, observation):
        self.n_readings += 1
        return np.float64([self.glitch] if self.glitch and self.n_readings == 111 else observation) + self.offset


def slider(kind, **arguments):
    return gym.wrappers.TimeLimit(Sensor(Slider(is_discrete=kind is UCBlvd), **arguments), 15)


def resting_place(model, offset=0.0, **task):
    places = np.float64([[-0.8], [0.1], [0.9]])
    for _ in range(12):
        actions = model.predict(places + offset, deterministic=True, **task)[0]
        places = np.clip(places + 0.3 * (actions if actions.ndim == 2 else (actions[:, None] - 1) / 2), -1, 1)
    return places.ravel()


@pytest.mark.parametrize(("kind", "arguments"), CLASSES)
def test_small_changes_of_a_large_number_are_learned_and_exported(kind, arguments):
    model = kind("MlpPolicy", slider(kind, offset=1e9), seed=0, **arguments).learn(800)
    np.testing.assert_allclose(resting_place(model, 1e9), 0.6, atol=0.25)
    if not isinstance(model.features if kind is UCBlvd else None, RadialBasis):
        states = 1e9 + np.float64([[-0.5], [0.3], [0.95]])
        actions = model.predict(states, deterministic=True)[0]
        np.testing.assert_allclose(model.export()(th.tensor(states)), actions, atol=1e-4)


@pytest.mark.filterwarnings("ignore:The data does not support")
def test_a_family_of_large_set_points_is_learned():
    model = LifelongDyna("MlpPolicy", slider(LifelongDyna, offset=1e9), seed=0, **SMALL_DYNA | {"effort": 0.1})
    set_points = spaces.Box(1e9 - 0.6, 1e9 + 0.6, (1,), np.float64)
    model.explore(300).set_task("hold", reward=lambda s, a, t, p: -abs(t - p)[:, 0], parameters=set_points)
    for target in (-0.4, 0.4):
        np.testing.assert_allclose(resting_place(model, 1e9, parameters=[1e9 + target]), target, atol=0.2)


@pytest.mark.parametrize(("kind", "arguments"), CLASSES)
def test_an_outlier_is_left_out_and_named(kind, arguments):
    model = kind("MlpPolicy", slider(kind, glitch=-9999), seed=0, **arguments)
    with pytest.warns(LifelongWarning, match="2 steps are left out.*-9999 in column 0 after 104 steps") as caught:
        model.learn(800)
    assert len(caught) == 1
    np.testing.assert_allclose(resting_place(model), 0.6, atol=0.25)


def outlier_rows(series, low=-np.inf, high=np.inf):
    series = np.float64(series)[:, None]
    is_outlier = find_outliers(series[:-1], series[1:], np.array([low]), np.array([high]))
    return np.flatnonzero(np.append(is_outlier[0], is_outlier[1, -1])).tolist()


def test_only_readings_that_jump_out_and_back_are_outliers():
    usual = 320 + np.random.default_rng(0).normal(0, 0.3, 500).cumsum()

    def with_values(base, values):
        return [values.get(row, value) for row, value in enumerate(base)]

    glitches = {7: 9999, 8: 9999, 9: -9999, 300: 0, 499: 1e30}
    assert outlier_rows(with_values(usual, glitches)) == list(glitches)
    assert outlier_rows([*usual, *(usual[-1] + 1.6 ** np.arange(15))]) == []  # it runs away
    assert outlier_rows([*usual, 900, 905, 903]) == []  # it is thrown, and goes on from there
    assert outlier_rows(np.random.default_rng(0).standard_t(3, 5000)) == []
    assert outlier_rows(with_values(np.zeros(500), {9: 1}), 0, 1) == []  # a switch
    assert outlier_rows(with_values(np.zeros(500), {9: 9999}), 0, 1) == [9]


@pytest.mark.filterwarnings("ignore:The data does not support")
def test_a_users_functions_see_only_states_of_the_space():
    space, seen = spaces.Dict(level=spaces.Box(-1, 1, (1,)), count=spaces.Box(0, 8, (1,), np.int64)), []
    env = gym.wrappers.TransformObservation(
        Slider(speed=0.6), lambda level: {"level": level, "count": np.int64(np.round(4 * level + 4))}, space
    )

    def reward(states, actions, next_states):
        seen.append(np.hstack([next_states["level"], next_states["count"]]))
        return np.sqrt(1 - next_states["level"][:, 0] ** 2)

    model = LifelongDyna("MlpPolicy", gym.wrappers.TimeLimit(env, 15), seed=0, **SMALL_DYNA | {"effort": 0.2})
    model.explore(300).set_task("middle", reward=reward)
    levels, counts = np.vstack(seen[-5:]).T
    assert abs(np.vstack(seen)[:, 0]).max() == 1
    assert abs(np.mean(counts - (4 * levels + 4))) < 0.25  # cutting the fraction off would make it 0.5


class Dials(gym.Env):
    observation_space, action_space = spaces.Box(-1, 1, (1,)), spaces.Box(-1, 1, (2,))

    def reset(self, *, seed=None, options=None):
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), -float(np.square(action - 0.5).sum()), True, False, {}


@pytest.mark.parametrize(("kind", "arguments"), CLASSES[:2])
def test_a_constant_observation_is_no_obstacle(kind, arguments):
    """Random actions earn -1.17."""
    model = kind("MlpPolicy", Dials(), seed=0, **arguments).learn(800)
    assert np.mean([episode["r"] for episode in model.ep_info_buffer]) > -0.8
    np.testing.assert_allclose(model.predict(np.zeros(1), deterministic=True)[0], 0.5, atol=0.2)
