"""Declared spaces that are not the truth, and habits that SB3 forgives."""

import io

import gymnasium as gym
import minigrid.wrappers
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

from helpers import lake, play, slow
from sb3_lifelong import LifelongWarning, UCBlvd, UCBlvdGPI
from sb3_lifelong.features import Learned, OneHot, RadialBasis, RandomFourier


class Thermostat(gym.Env):
    """Cool, wait or heat; each of 10 steps pays 1 within a degree and a half of 20. The best return is about 9."""

    action_space = spaces.Discrete(3)

    def __init__(self, low, high):
        self.observation_space = spaces.Box(low, high, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.heat, self.left = 20 + self.np_random.uniform(-4, 4), 10
        return np.float32([self.heat]), {}

    def step(self, action):
        self.heat, self.left = self.heat + action - 1, self.left - 1
        return np.float32([self.heat]), float(abs(self.heat - 20) < 1.5), False, not self.left, {}


def earned(algorithm, bounds, **arguments):
    model = algorithm("MlpPolicy", Thermostat(*bounds), horizon=10, seed=0, **arguments).learn(1600)
    return evaluate_policy(model, make_vec_env(lambda: Thermostat(*bounds), seed=1), 10)[0]


@pytest.mark.parametrize("bounds", [slow((-300, 300)), (-1e5, 1e5), (0, 1)])
def test_bounds_that_are_loose_or_false(algorithm, bounds):
    assert earned(algorithm, bounds, features=RadialBasis(32), state_budget=200) >= 8


def test_loose_bounds_with_fourier_features():
    assert earned(UCBlvdGPI, (-1e4, 1e4), features=RandomFourier(64, 0.3)) >= 8


def test_states_that_leave_a_grid_too_late_are_reported():
    env = Thermostat(10, 30)
    model = UCBlvd("MlpPolicy", env, horizon=10, features=RadialBasis(4), state_budget=20, seed=0).learn(4000)
    model.set_env(wrappers.TransformObservation(env, lambda heat: heat + 100, env.observation_space))
    with pytest.warns(LifelongWarning, match="outside the grid"):
        model.learn(20)


def test_a_table_of_states_that_never_repeat_is_reported():
    states = np.random.default_rng(0).random((6000, 1))
    log = {
        "observations": states,
        "next_observations": states,
        **dict.fromkeys(["actions", "rewards", "truncations"], np.zeros(6000)),
    }
    with pytest.warns(LifelongWarning, match="hardly any twice"):
        UCBlvd("MlpPolicy", Thermostat(0, 1), horizon=2, features=OneHot()).learn_offline(
            {**log, "terminations": np.ones(6000)}
        )


@pytest.mark.parametrize(
    ("space", "features"),
    [
        (spaces.Box(0, 255, (2, 2), np.uint8), None),
        (spaces.Box(0, 255, (40, 40), np.uint8), OneHot()),
        (spaces.Box(0, 20, (3,)), OneHot()),
    ],
)
def test_a_table_explores_alike_on_any_space(algorithm, space, features):
    env = wrappers.TransformObservation(lake(), lambda state: np.full(space.shape, state, space.dtype), space)
    ours, plain = algorithm("MlpPolicy", env, features=features, seed=0), algorithm("MlpPolicy", lake(), seed=0)
    lengths = ([episode["l"] for episode in model.learn(400).ep_info_buffer] for model in (ours, plain))
    assert next(lengths) == next(lengths)


def test_a_state_that_its_type_cannot_hold_is_refused():
    with pytest.raises(ValueError, match=r"holds 0.5.*int64"):
        UCBlvdGPI("MlpPolicy", lake()).predict(np.array([1, 0.5]))


@pytest.mark.skipif(not hasattr(spaces.Discrete(2), "dtype") or gym.__version__ < "1.2.2", reason="an older Gymnasium")
def test_a_discretes_dtype_is_saved():
    space, file = spaces.Discrete(16, dtype=np.int32), io.BytesIO()
    UCBlvdGPI("MlpPolicy", wrappers.TransformObservation(lake(), np.int32, space)).learn(20).save(file)
    file.seek(0)
    assert UCBlvdGPI.load(file).observation_space == space
    file.seek(0)
    assert UCBlvdGPI.load(file, lake()).learn(20).num_timesteps == 20  # as format 1, which had no dtype, needs


class Walk(gym.Env):
    """Keeps one array for its observations. Each of 8 steps that ends on the last of 5 cells pays 1."""

    observation_space, action_space = spaces.Box(0, 4, (1,), np.int64), spaces.Discrete(2)

    def __init__(self, pay=float):
        self.cell, self.pay = np.zeros(1, np.int64), pay

    def reset(self, *, seed=None, options=None):
        self.cell[:], self.left = 0, 8
        return self.cell, {}

    def step(self, action):
        self.cell[:], self.left = np.clip(self.cell + 2 * action - 1, 0, 4), self.left - 1
        return self.cell, self.pay(self.cell[0] == 4), False, not self.left, {}


VECTORISERS = {
    "as it is": lambda make: make(),
    "monitored": lambda make: make_vec_env(make, 2),
    "bare": lambda make: DummyVecEnv([make]),
    "monitored subprocess": lambda make: SubprocVecEnv([lambda: Monitor(make())], "fork"),
    "bare subprocess": lambda make: SubprocVecEnv([make], "fork"),
}


@pytest.mark.parametrize("vectorise", VECTORISERS)
@pytest.mark.parametrize("pay", [float, lambda reward: np.array([reward], float)], ids=["number", "shape (1,)"])
def test_a_reused_array_and_a_reward_of_one_entry(vectorise, pay):
    def learn(wrap):
        return UCBlvdGPI("MlpPolicy", VECTORISERS[vectorise](lambda: wrap(Walk(pay))), horizon=8, seed=0).learn(400)

    if vectorise == "monitored subprocess" and pay is not float:  # SB3's Monitor fails there, out of our reach
        with pytest.raises(EOFError, match="TransformReward"):
            learn(lambda env: env)
        model = learn(lambda env: wrappers.TransformReward(env, np.ndarray.item))
    else:
        model = learn(lambda env: env)
    model.get_env().close()
    assert model.policy.q_values([0], True).max() == pytest.approx(5)


class Orchard(gym.Env):
    """Plant a tree, or harvest 1 from each. Early on it pays to plant, and later to harvest."""

    observation_space, action_space = spaces.Discrete(7), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.trees = 0
        return 0, {}

    def step(self, action):
        self.trees += 1 - action
        return self.trees, float(self.trees * action), False, False, {}


def test_a_loop_that_drops_the_step_is_warned_once_where_that_matters(algorithm):
    env = wrappers.TimeLimit(Orchard(), 6)
    model = algorithm("MlpPolicy", env, seed=0).learn(600)
    assert evaluate_policy(model, model.get_env(), 2)[0] == 9
    for _ in range(2):
        state = model.predict(0, deterministic=True)[1]
        model.predict(1, state, deterministic=True)
    with pytest.warns(LifelongWarning, match="depends on the steps left") as caught:
        assert play(model, env) < 9
    assert len(caught) == 1


def test_the_same_with_learned_features():
    env = wrappers.TimeLimit(Orchard(), 6)
    model = UCBlvdGPI("MlpPolicy", env, features=Learned(), seed=0).learn(1300)
    assert evaluate_policy(model, model.get_env(), 1)[0] >= 8
    with pytest.warns(LifelongWarning, match="depends on the steps left"):
        play(model, env)


@pytest.mark.slow
def test_no_warning_where_the_step_hardly_matters():
    env = gym.make("FrozenLake-v1")
    model = UCBlvdGPI("MlpPolicy", env, seed=0).learn(15_000)
    assert np.mean([play(model, env, seed=seed) for seed in range(30)]) > 0.5


def test_errors_name_their_cause():
    with pytest.raises(ValueError, match=r"'mission'.*ImgObsWrapper"):
        UCBlvdGPI("MultiInputPolicy", gym.make("MiniGrid-Empty-5x5-v0"), horizon=100)
    env = minigrid.wrappers.ImgObsWrapper(gym.make("MiniGrid-Empty-5x5-v0"))
    assert (
        evaluate_policy(
            UCBlvdGPI("MlpPolicy", env, horizon=100, features=OneHot(), seed=0).learn(2000), Monitor(env), 1
        )[0]
        > 0.9
    )
    with pytest.raises(ValueError, match="make_vec_env"):
        UCBlvdGPI("MlpPolicy", gym.make_vec("FrozenLake-v1", 2))
