"""The statistics of past transitions: accurate after any number of them, and bounded."""

import gc
import io

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3.common.env_util import make_vec_env

from helpers import EveryStep, assert_same_parameters, lake, observations, small_mdp, treasure
from sb3_lifelong import UCBlvd, UCBlvdGPI
from sb3_lifelong.callbacks import ReplanningCallback
from sb3_lifelong.features import RadialBasis
from sb3_lifelong.features.blocks import DenseFeatures
from sb3_lifelong.linear.gram import Gram
from sb3_lifelong.linear.next_states import merge_pairs


@pytest.mark.parametrize(("ridge", "spread"), [(1.0, 1e-4), (1e-2, 1e-5)])
def test_a_million_nearly_collinear_updates(ridge, spread):
    rng, d = np.random.default_rng(0), 8
    rows = (rng.normal(size=d) + spread * rng.normal(size=(10**6, d))) / np.sqrt(d)
    gram = Gram(1, 1, d, ridge, th.device("cpu"))
    for batch in th.tensor(rows).split(20):
        gram.add(th.zeros(len(batch), dtype=th.long), batch, 1)
    # QR of the rows never forms the Gram matrix, and so keeps twice the digits.
    triangle, probes = np.linalg.qr(np.vstack([rows, ridge**0.5 * np.eye(d)]), "r"), np.vstack([np.eye(d), rows[:5]])
    width = gram.factor().width(DenseFeatures(th.tensor(probes)[:, None], 1), 0)[:, 0]
    assert gram.log_det()[0] + d * np.log(ridge) == pytest.approx(np.log(np.diag(triangle) ** 2).sum(), rel=1e-6)
    np.testing.assert_allclose(width, np.linalg.norm(np.linalg.solve(triangle.T, probes.T), axis=0), rtol=1e-6)


@pytest.mark.parametrize("make", [lambda: treasure("uniform", 8), lambda: lake(is_slippery=True)])
@pytest.mark.parametrize("n_envs", [1, 4])
def test_transitions_that_wait_change_no_planning_call(make, n_envs, monkeypatch):
    def run():
        planning, waiting = ReplanningCallback(), []
        model = UCBlvdGPI("MlpPolicy", make_vec_env(make, n_envs), seed=0)
        model.learn(2500, [planning, EveryStep(lambda _: waiting.append(len(model.policy.agent.pending)))])
        return model, planning.history["timestep"].tolist(), max(waiting)

    lazy, lazy_calls, most_waiting = run()
    monkeypatch.setattr("sb3_lifelong.values.engine._MOST_PENDING", 0)
    eager, eager_calls, _ = run()
    assert most_waiting > lazy.horizon
    assert lazy_calls == eager_calls
    assert_same_parameters(lazy, eager)


@pytest.mark.parametrize("algorithm", [UCBlvd, UCBlvdGPI])
@pytest.mark.slow
def test_a_file_does_not_grow_with_age(algorithm):
    def size(model):
        model.save(file := io.BytesIO())
        return file.tell()

    model = algorithm("MlpPolicy", treasure(horizon=10), seed=0).learn(2000)
    young = size(model)
    assert size(model.learn(18_000, reset_num_timesteps=False)) <= 1.2 * young


def test_continuous_states_stay_inside_their_budget_and_no_transition_is_lost(algorithm):
    env = gym.make("MountainCar-v0", max_episode_steps=20)
    model = algorithm("MlpPolicy", env, features=RadialBasis(), state_budget=50, seed=0).learn(400)
    successors = model.policy.agent.engine.experience.next_states
    assert 25 <= len(successors.points) <= 50
    assert successors.visits().sum() == 400


def test_merging_takes_the_nearest_pair_to_its_weighted_mean():
    points = np.array([[0.0], [5.0], [5.4], [9.0]])
    merged, assignment = merge_pairs(points, np.array([1.0, 3.0, 1.0, 1.0]), th.tensor(points), 1, average=True)
    np.testing.assert_allclose(merged, [[0.0], [5.1], [9.0]])
    assert assignment.tolist() == [0, 1, 1, 2]


def test_a_time_limit_is_not_a_termination(algorithm):
    """One state that pays 1 for ever is worth a whole horizon, also where the clock is reported as a termination."""

    class Clock(gym.Env):
        observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(1)

        def __init__(self, terminates):
            self.terminates = terminates

        def reset(self, *, seed=None, options=None):
            self.left = 4
            return 0, {}

        def step(self, action):
            self.left -= 1
            return 0, 1.0, self.terminates and not self.left, not self.terminates and not self.left, {}

    for terminates in (False, True):
        model = algorithm("MlpPolicy", Clock(terminates), horizon=4).learn(40)
        assert model.policy.q_values(0, deterministic=True)[0] == pytest.approx(4)


@pytest.mark.filterwarnings("ignore:UCBlvd's completeness")
@pytest.mark.parametrize(
    ("make", "arguments"),
    [
        (lambda: treasure("uniform", 5), {}),
        (lambda: gym.make("CartPole-v1", max_episode_steps=5), {"state_budget": 20}),
        (lambda: small_mdp(feedback="scalar"), {}),
        (small_mdp, {"beta": 0.5}),
    ],
)
def test_old_plans_are_freed_without_the_garbage_collector(algorithm, make, arguments):
    """With torch imported a full collection is rare, so tensors in a reference cycle pile up."""
    model = algorithm("MlpPolicy", make(), seed=0, **arguments)
    gc.freeze()  # so that only what is made from here on is looked at
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        model.learn(60).predict(observations(make(), 2), deterministic=True)
        gc.collect()
        kinds = {type(item) for item in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert {
        kind
        for kind in kinds
        if kind.__module__.startswith(("torch", "sb3_lifelong.linear", "sb3_lifelong.agent.plans"))
    } == set()
