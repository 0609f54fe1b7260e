"""Goals, and other tasks in which the reward is not linear, are learned."""

import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.envs import BitFlippingEnv

from environments import CostlyReach, Gamble, Reach, SetPoint, last_steps
from helpers import ScalarOnly, treasure
from sb3_lifelong import LifelongLSVI, LifelongWarning, SharedLSVI, UCBlvd, UCBlvdGPI
from sb3_lifelong.features import Learned, OneHot

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("make", "n_envs", "n_steps"),
    [(lambda: BitFlippingEnv(10, max_steps=10), 1, 2500), (Reach, 16, 2500), (CostlyReach, 1, 2000)],
    ids=["bits", "real actions", "infos"],
)
def test_unseen_goals_are_reached(make, n_envs, n_steps):
    model = UCBlvdGPI("MultiInputPolicy", make_vec_env(make, n_envs), seed=0).learn(n_steps)
    assert np.mean([info["is_success"] for _, info in last_steps(model, make())]) >= 0.85


def test_relabelling_does_not_trust_to_luck():
    model = UCBlvdGPI("MultiInputPolicy", Gamble(), seed=0).learn(3000)
    earned = Gamble.mean_value(lambda batch, step: model.predict(batch, (np.full(100, step),), deterministic=True)[0])
    assert earned >= 0.95 * Gamble.mean_value()


@pytest.mark.parametrize("is_real", [False, True])
@pytest.mark.parametrize("arguments", [{}, {"reward_fn": SetPoint.reward_fn}], ids=["scalar", "known"])
def test_a_set_point(is_real, arguments):
    model = UCBlvdGPI("MultiInputPolicy", SetPoint(is_real), seed=0, **arguments).learn(1800)
    assert model.features == Learned()
    assert np.mean([reward for reward, _ in last_steps(model, SetPoint(is_real))]) > -0.4  # the best is -0.25


def test_a_linear_scalar_reward_keeps_its_table():
    assert UCBlvdGPI("MlpPolicy", ScalarOnly(treasure("uniform", 6)), seed=0).learn(1200).features == OneHot()


@pytest.mark.filterwarnings("ignore:UCBlvd's completeness", "ignore:A task")
@pytest.mark.parametrize(
    ("kind", "is_real"), [(LifelongLSVI, False), (SharedLSVI, False), (UCBlvd, False), (UCBlvd, True)]
)
def test_the_papers_classes_say_that_a_reward_is_not_linear(kind, is_real):
    with pytest.warns(LifelongWarning, match="cannot be linear.*UCBlvdGPI"):
        kind("MultiInputPolicy", SetPoint(is_real), seed=0).learn(700)
