"""The mathematics of learned features, against numbers worked out by hand and against brute force."""

import itertools

import numpy as np
import pytest
import torch as th
from gymnasium import spaces

from sb3_lifelong.agent.actions import action_codec
from sb3_lifelong.deep import losses, targets
from sb3_lifelong.deep.config import Readout
from sb3_lifelong.deep.explorer import EllipticalBonus
from sb3_lifelong.deep.heads import head_for
from sb3_lifelong.deep.losses import Regression
from sb3_lifelong.linear.misfit import is_nonlinear


def test_a_trace_fades_with_the_action_gap():
    np.testing.assert_allclose(targets.traces(th.tensor([-1.0, 0, 2, 1e5]), 0.9, 2), [0.9, 0.9, 0.331091, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("n_dimensions", "fading", "expected"),
    [(1, 1, (0.9, 2)), (2, 0.1, (0.9, 2)), (6, 1, (0.8647, 10)), (6, 0.5, (0.8647, 5)), (6, 0.01, (0.8647, 2))],
)
def test_only_actions_of_many_dimensions_get_shorter_traces(n_dimensions, fading, expected):
    assert targets.trace_settings(n_dimensions, fading) == pytest.approx(expected, abs=1e-4)


def test_advantage_learning_widens_the_gaps_and_narrowing_undoes_it():
    rewards, q = th.tensor([1.0, 3.0, 0.0]), th.zeros(3)
    for _ in range(200):
        q = targets.widened(rewards + 0.5 * q.max(), q, q.max(), 0.5)
    np.testing.assert_allclose(q, [2, 6, 0], atol=1e-5)
    np.testing.assert_allclose(targets.narrowed(q, q.max(), 0.5), [4, 6, 3], atol=1e-5)


@pytest.mark.parametrize(
    ("gamma", "length", "expected"), [(0.9, 1000, 0.9), (1, 10, 0.98), (1, 500, 0.99), (1, 10**6, 0.995)]
)
def test_the_discount(gamma, length, expected):
    assert targets.discount(gamma, length) == pytest.approx(expected)


def test_a_ruinous_action_has_a_scale_of_its_own():
    returns, actions = th.tensor([[0.0], [2], [1], [1], [5], [-1e5 + 1], [-1e5 + 1]]), th.tensor([0, 0, 1, 1, 1, 2, 2])
    centres, scales = targets.centres_and_scales(returns, th.eye(3)[actions])
    assert centres.tolist() == [1]
    np.testing.assert_allclose(scales, [[1, 1, (16 / 3) ** 0.5, 1e5]], rtol=1e-6)


@pytest.mark.parametrize(
    "space",
    [spaces.Discrete(5, start=-1), spaces.MultiDiscrete([3, 2, 4]), spaces.MultiDiscrete([2, 3, 7, 5, 6])],
    ids=str,
)
def test_a_finite_heads_best_is_the_best_of_all_valid_actions(space):
    codec, rng = action_codec(space), np.random.default_rng(0)
    head = head_for(codec, Readout.current())
    every = np.array(list(itertools.product(*map(range, codec.sizes)))) + codec.first
    choices, masks = codec.encode(every)[0], rng.random((20, sum(codec.sizes))) < 0.6
    masks[:, codec.offsets] = True
    terms, valid = th.tensor(rng.normal(size=(20, head.n_terms))).float(), codec.valid(masks, 20)
    is_allowed = masks[:, every - codec.first + codec.offsets].all(2)
    values = np.where(is_allowed, terms @ head.basis(th.tensor(choices)).T, -np.inf)
    np.testing.assert_array_equal(head.best(terms, th.tensor(valid), None), choices[values.argmax(1)])


def test_the_continuous_heads_best_is_the_best_on_a_fine_grid():
    head, axis = head_for(action_codec(spaces.Box(-1, 1, (2,))), Readout.current()), th.linspace(-1, 1, 201)
    terms, grid = th.randn(50, 4, generator=th.Generator().manual_seed(0)), th.cartesian_prod(axis, axis)
    np.testing.assert_allclose(head.best(terms, None, None), grid[(terms @ head.basis(grid).T).argmax(1)], atol=0.006)


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_real_actions_stay_in_their_space_and_come_back(dtype):
    space = spaces.Box(dtype([[-0.1, 100], [3, -1e-3]]), dtype([[0.7, 900], [3, 1e-3]]), dtype=dtype)
    codec, choices = action_codec(space), np.float32([[-1] * 4, [1] * 4, [0.3, -0.5, 0, 0.25]])
    actions = codec.decode(choices)
    assert all(action in space for action in actions)
    np.testing.assert_array_equal(actions[:2], [space.low, space.high])
    np.testing.assert_allclose(codec.encode(actions)[0], choices * [1, 1, 0, 1], atol=2e-3)
    assert codec.encode(actions + 1)[1].tolist() == [False] * 3


def test_the_bonus_is_the_elliptical_norm():
    states, actions = th.randn(200, 5, generator=th.Generator().manual_seed(0)).split([3, 2], 1)
    bonus = EllipticalBonus(states, actions, 2.0, seed=0)
    phi = bonus.features(states, actions).double().numpy()
    expected = np.sqrt((phi * np.linalg.solve(np.eye(phi.shape[1]) / phi.shape[1] + 2 * phi.T @ phi, phi.T).T).sum(1))
    np.testing.assert_allclose(bonus(states, actions) * bonus.mean_width, expected, rtol=1e-3)
    assert bonus(states + 5, actions).mean() > 5


@pytest.mark.parametrize("n_distinct", [3, 2000])
@pytest.mark.parametrize(("bend", "noise"), [(0, 0), (0, 3), (4, 0), (4, 0.3)])
def test_noise_is_not_taken_for_a_reward_of_another_shape(bend, noise, n_distinct):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        groups, first = rng.integers(10, size=2000), rng.choice(np.linspace(0, 1, n_distinct), 2000)
        tasks = np.c_[first, 1 - first]
        rewards = groups / 10 * first - bend * abs(first - 0.5) + noise * rng.normal(size=2000)
        assert is_nonlinear(groups, tasks, tasks, rewards) == bool(bend)


def test_the_loss_is_the_tasks_own_squared_error_and_each_components():
    outputs = th.tensor([[[1.0, 1], [0, 2]], [[3, 0], [0, 0]]])
    batch = Regression(th.ones(2, 2, 2), th.tensor([[1.0, 4], [0, 0]]), th.tensor([[0.6, 0.8], [1, 0]]))
    expected = (1 + 1.5 + 0.1 * 5 + 9 + 4.5) / 2
    assert losses.value_loss(outputs, batch, th.tensor([0.5, 0.25]), 0.1) == pytest.approx(expected)


@pytest.mark.parametrize("ridge", [0, 0.3])
def test_the_losss_gradient_is_autograds(ridge):
    rng = np.random.default_rng(0)
    outputs, *batch, weights = (
        th.tensor(rng.normal(size=shape)) for shape in [(7, 3, 5), (7, 3, 5), (7, 3), (7, 3), 3]
    )
    gradient = losses.value_loss_gradient(outputs, Regression(*batch), weights, ridge)
    losses.value_loss(outputs.requires_grad_(), Regression(*batch), weights, ridge).backward()
    np.testing.assert_allclose(gradient, outputs.grad)
