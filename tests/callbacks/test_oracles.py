"""Every oracle's regret has the mean of the optimum minus the return, for every kind of model and wrapper."""

import numpy as np
import pytest
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from helpers import QUICK, lake, small_mdp, treasure
from lifelong_envs.oracles import table_optimum
from sb3_lifelong import LifelongLSVI, UCBlvd, UCBlvdGPI
from sb3_lifelong.callbacks import RegretCallback

pytestmark = pytest.mark.filterwarnings("ignore:UCBlvd's completeness")

MODELS = {
    "table": lambda env: UCBlvdGPI("MlpPolicy", env, seed=0),
    "network": lambda env: UCBlvdGPI("MlpPolicy", env, **QUICK),
    "the paper": lambda env: UCBlvd("MlpPolicy", env, beta=0.5, seed=0),
    "per task": lambda env: LifelongLSVI("MlpPolicy", env, seed=0),
    "DQN": lambda env: DQN("MultiInputPolicy", env, buffer_size=500, train_freq=16, seed=0),
    "PPO": lambda env: PPO("MultiInputPolicy", env, n_steps=300, batch_size=300, n_epochs=1, seed=0),
}
WRAPPERS = {
    "bare": lambda make: make(),
    "masks": lambda make: ActionMasker(make(), lambda env: np.arange(env.action_space.n) != 1),
    "normalised": lambda make: VecNormalize(make_vec_env(make, 3, seed=0), norm_obs=False),
}


def assert_unbiased(model, optimum, n_steps):
    logged, sampled = RegretCallback(), RegretCallback(optimum)
    model.learn(n_steps, [logged, sampled])
    gaps = sampled.regrets - logged.regrets
    assert len(gaps) > 15
    assert logged.regrets.sum() > 0
    assert abs(gaps.mean()) <= 3.5 * gaps.std() / len(gaps) ** 0.5 + 1e-5


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("model", MODELS)
def test_the_exact_oracle(model, wrapper):
    def make():
        return small_mdp(H=5, stationary=True, feedback="vector")

    env = make()
    assert_unbiased(
        MODELS[model](WRAPPERS[wrapper](make)), lambda first: env.optimal_value(first["task"], first["state"]), 600
    )


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("model", ["table", "network", "the paper"])
def test_the_oracles_of_a_front_and_of_a_table(model, wrapper):
    front, optimum = treasure(horizon=6), table_optimum(lake(is_slippery=True).unwrapped.P, 12)[0]
    assert_unbiased(
        MODELS[model](WRAPPERS[wrapper](lambda: treasure(horizon=6))),
        lambda first: front.optimal_value(first["task"]),
        260,
    )
    assert_unbiased(MODELS[model](WRAPPERS[wrapper](lambda: lake(is_slippery=True))), lambda first: optimum, 260)
