"""Feature maps, and the choice among them."""

import gymnasium as gym
import mo_gymnasium
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from helpers import lake, observations, small_mdp, train
from lifelong_envs import TaskStream
from sb3_lifelong import LifelongLSVI, UCBlvd, UCBlvdGPI
from sb3_lifelong.agent.actions import action_codec
from sb3_lifelong.agent.states import Domain, StateCodec
from sb3_lifelong.features import Dynamics, GridInterpolation, OneHot, PerAction, RadialBasis, RandomFourier
from sb3_lifelong.features.maps import Learned, make_encoder

LAKES = {
    "MultiDiscrete": (spaces.MultiDiscrete([4, 4]), lambda s: np.array(divmod(s, 4)), OneHot),
    "MultiBinary": (spaces.MultiBinary(4), lambda s: (s >> np.arange(4) & 1).astype(np.int8), OneHot),
    "integer Box": (spaces.Box(0, 10**9, (2,), np.int64), lambda s: np.array([s, 10**9 - s]), OneHot),
    "Dict": (
        spaces.Dict(row=spaces.Discrete(4), column=spaces.Box(0, 3, (1,), np.int32)),
        lambda s: {"row": s // 4, "column": np.array([s % 4], np.int32)},
        OneHot,
    ),
    "small Box": (spaces.Box(0, 3, (2,)), lambda s: np.array(divmod(s, 4), np.float32), RadialBasis),
    "unbounded Box": (
        spaces.Box(-np.inf, np.inf, (16,)),
        lambda s: 50 * np.eye(16, dtype=np.float32)[s],
        RandomFourier,
    ),
}


def solves(env, algorithm=UCBlvdGPI, **arguments):
    model = train(algorithm("MlpPolicy", env, seed=0, **arguments), 150)
    assert evaluate_policy(model, Monitor(env), 1)[0] == 1
    return model


@pytest.mark.parametrize("name", LAKES)
def test_features_choose_themselves(name):
    space, encode, kind = LAKES[name]
    env = gym.wrappers.TransformObservation(lake(), encode, space)
    assert type(LifelongLSVI("MlpPolicy", env, beta=1, stationary=True).features) is kind
    default = {OneHot: OneHot, RadialBasis: Dynamics, RandomFourier: Learned}[kind]
    assert type(LifelongLSVI("MlpPolicy", env).features) is default
    solves(env, LifelongLSVI, features=LifelongLSVI("MlpPolicy", env, beta=1, stationary=True).features)
    assert solves(env).features == OneHot()


def test_a_callable_gets_states_as_the_environment_gave_them():
    def features(states):
        assert (states.dtype, states.dim()) == (th.int64, 1)
        return th.eye(64).view(16, 4, 64)[states]

    solves(lake(), features=features)


def test_a_module_is_frozen():
    module = th.nn.Embedding.from_pretrained(th.eye(16), freeze=False)
    model = solves(lake(), features=PerAction(module))
    with th.no_grad():
        module.weight.zero_()
    assert module.weight.requires_grad
    assert evaluate_policy(model.learn(50), Monitor(lake()), 1)[0] == 1


def test_images_with_an_encoder():
    space = spaces.Box(0, 255, (36, 36, 3), np.uint8)
    env = gym.wrappers.TransformObservation(lake(), lambda state: np.full(space.shape, state, np.uint8), space)
    solves(env, features=PerAction(lambda images: th.eye(256)[images[:, 0, 0, 2].long()][:, :16]))


def test_a_huge_declared_space_costs_only_the_states_met():
    model = UCBlvdGPI("MlpPolicy", TaskStream(mo_gymnasium.make("four-room-v0"), horizon=20), seed=0).learn(200)
    assert 10 < len(model.policy.agent.engine.setup.encoder.index) <= 200


@pytest.mark.parametrize("beta", ["auto", 0.3])
def test_blocks_per_action_equal_the_same_features_written_out(algorithm, beta):
    table = th.tensor(np.random.default_rng(0).dirichlet(np.ones(3), 6))
    maps = [PerAction(lambda s: table[s]), lambda s: th.einsum("ac,bk->back", th.eye(3).double(), table[s]).flatten(2)]
    models = [
        algorithm("MlpPolicy", small_mdp(), features=each, beta=beta, ridge=0.1, seed=0).learn(60) for each in maps
    ]
    np.testing.assert_allclose(*(model.policy.q_values(observations(small_mdp())) for model in models), atol=1e-9)


def encoded(features, space, rows):
    return make_encoder(features, Domain(StateCodec(space), action_codec(spaces.Discrete(2)), th.device("cpu")))(
        rows
    ).x.numpy()


def test_radial_basis_is_normalised_gaussians():
    rows = np.random.default_rng(0).uniform(0, 4, (9, 2))
    centres = np.array([(x, y) for x in range(5) for y in range(5)])
    bumps = np.exp(-((rows[:, None] - centres) ** 2).sum(2) / (2 * 0.7**2))
    actual = encoded(RadialBasis(5, 0.7), spaces.Box(0, 4, (2,), np.float64), rows)
    np.testing.assert_allclose(actual, bumps / bumps.sum(1, keepdims=True), atol=1e-12)


def test_random_fourier_approximates_its_kernel():
    rows = np.random.default_rng(0).normal(size=(6, 3))
    x = encoded(RandomFourier(20_000, 1.5), spaces.Box(-np.inf, np.inf, (3,), np.float64), rows)
    np.testing.assert_allclose(x @ x.T, np.exp(-((rows[:, None] - rows) ** 2).mean(2) / (2 * 1.5**2)), atol=0.03)


@pytest.mark.parametrize(("n_objectives", "resolution"), [(2, 1), (2, 5), (3, 4), (5, 3)])
def test_grid_interpolation_mixes_the_nearest_nodes(n_objectives, resolution):
    grid = GridInterpolation(n_objectives, resolution)
    nodes, tasks = grid.anchor_tasks, np.random.default_rng(0).dirichlet(np.ones(n_objectives), 100)
    weights = grid(th.tensor(tasks)).numpy()
    np.testing.assert_allclose(weights @ nodes, tasks, atol=1e-12)
    np.testing.assert_allclose(grid(th.tensor(nodes)), np.eye(len(nodes)), atol=1e-12)
    assert weights.min() >= 0
    assert np.abs(tasks[:, None] - nodes).max(2)[weights > 0].max() <= 1 / resolution + 1e-12


def test_anchors_and_span_bound_are_derived_from_the_task_space():
    env = small_mdp()
    env.observation_space["task"] = spaces.Box(np.array([-1.0, 0.0]), np.array([2.0, 3.0]), dtype=np.float64)
    env.__class__ = type("Undeclared", (type(env),), {"lifelong_spec": {}})
    model = UCBlvd("MlpPolicy", env)
    assert (model.anchor_tasks.tolist(), model.span_bound) == ([[2, 0], [0, 3]], 2)


def test_anchors_span_nonlinear_task_features():
    def rho(tasks):
        return th.cat([tasks, tasks[:, :1] ** 2], 1)

    assert th.linalg.matrix_rank(rho(th.tensor(UCBlvd("MlpPolicy", small_mdp(), task_features=rho).anchor_tasks))) == 3
