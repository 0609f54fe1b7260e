"""Action masks, and compound actions."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from sb3_contrib.common.maskable.callbacks import MaskableEvalCallback
from sb3_contrib.common.maskable.evaluation import evaluate_policy
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv

from helpers import TAXI, assert_same_parameters, train
from problems import Recorder
from sb3_lifelong import UCBlvd, UCBlvdGPI
from sb3_lifelong.callbacks import RegretCallback
from sb3_lifelong.features import Learned, RandomFourier


class Stairs(gym.Env):
    """Three steps. Action ``a`` pays ``a + 1``, and on step ``s`` only those up to ``s`` are allowed."""

    action_space = spaces.Discrete(4)

    def __init__(self, is_noisy=False):
        self.is_noisy, self.observation_space = is_noisy, spaces.Box(0, 4, (1,)) if is_noisy else spaces.Discrete(4)

    def seen(self):
        return np.float32([self.s + 0.1 * self.np_random.random()]) if self.is_noisy else self.s

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.s = 0
        return self.seen(), {}

    def action_masks(self):
        return np.arange(4) <= self.s

    def step(self, action):
        assert self.action_masks()[action]
        self.s += 1
        return self.seen(), action + 1.0, self.s == 3, False, {}


@pytest.mark.parametrize("kind", ["Dummy", "Subproc"])
def test_a_masked_action_is_not_played_valued_or_explored(algorithm, kind):
    subprocesses = (
        {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}} if kind == "Subproc" else {}
    )
    env = make_vec_env(Stairs, 2, **subprocesses)
    model = algorithm("MlpPolicy", env, horizon=3, seed=0).learn(120)
    for deterministic in (True, False):
        assert model.policy.q_values(0, deterministic)[0] == pytest.approx(6, abs=0.01)
        assert evaluate_policy(model, env, 2, deterministic=deterministic)[0] == 6
    env.close()


def test_masks_under_the_papers_rule(algorithm):
    model = algorithm("MlpPolicy", Stairs(), horizon=3, beta=0.5, ridge=1e-3, reward_range=(0, 4)).learn(600)
    assert model.policy.q_values(0)[0] == pytest.approx(6, abs=0.5)


@pytest.mark.parametrize("arguments", [{"features": Learned()}, {"features": RandomFourier(32), "state_budget": 30}])
def test_masks_on_continuous_states(arguments):
    model = UCBlvdGPI("MlpPolicy", Stairs(is_noisy=True), horizon=3, seed=0, **arguments).learn(760)
    assert evaluate_policy(model, Monitor(Stairs(is_noisy=True)), 3)[0] == 6
    assert model.policy.q_values(np.float32([0.05]), True)[0] == pytest.approx(6, abs=0.4)


def test_a_log_carries_masks(algorithm):
    env = Recorder(Stairs())
    algorithm("MlpPolicy", env, horizon=3).learn(60)
    log = env.log()
    log["action_masks"] = np.arange(4) <= log["observations"][:, None]
    assert algorithm("MlpPolicy", Stairs(), horizon=3).learn_offline(log).policy.q_values(0)[0] == pytest.approx(6)


def test_the_maskable_callback_and_a_resume(algorithm, tmp_path):
    callback = MaskableEvalCallback(
        Monitor(Stairs()), eval_freq=20, n_eval_episodes=1, best_model_save_path=tmp_path, verbose=0
    )
    model = algorithm("MlpPolicy", Stairs(), horizon=3, seed=0).learn(61, callback)
    model.save(tmp_path / "model")
    assert callback.last_mean_reward == 6
    assert_same_parameters(algorithm.load(tmp_path / "model"), model)


def test_bad_masks(algorithm):
    model = algorithm("MlpPolicy", Stairs(), horizon=3)
    with pytest.raises(ValueError, match="no valid action in row 1"):
        model.predict([0, 1], action_masks=[[1, 0, 0, 0], [0, 0, 0, 0]])
    with pytest.raises(ValueError, match="4 booleans"):
        model.predict(0, action_masks=[True, False])
    with pytest.raises(ValueError, match="no valid action in environment 0"):
        algorithm("MlpPolicy", ActionMasker(Stairs(), lambda env: np.arange(4) < 1 - env.s), horizon=3).learn(5)


@pytest.mark.slow
def test_masks_halve_taxis_regret():
    def regret(wrap):
        callback = RegretCallback()
        train(UCBlvdGPI("MlpPolicy", wrap(gym.make(TAXI, max_episode_steps=50)), seed=0), 350, callback)
        return callback.regrets

    masked = regret(lambda env: ActionMasker(env, lambda env: env.unwrapped.action_mask(env.unwrapped.s)))
    assert masked.sum() < 0.5 * regret(lambda env: env).sum()
    assert masked[-100:].mean() <= 0.4


class Combination(gym.Env):
    """Pays for each entry of the action that is the secret's."""

    observation_space = spaces.Discrete(1)

    def __init__(self, action_space, secret):
        self.action_space, self.secret = action_space, secret

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        assert action in self.action_space
        return 0, float((action == self.secret).sum()), True, False, {}


@pytest.mark.parametrize(
    ("space", "secret"),
    [
        (spaces.MultiDiscrete([3, 4], start=[1, -1]), [2, 2]),
        (spaces.MultiBinary(3), [1, 0, 1]),
        (spaces.MultiBinary([2, 2]), [[0, 1], [1, 1]]),
    ],
)
def test_compound_actions(algorithm, space, secret, tmp_path):
    env = Recorder(Combination(space, np.array(secret)))
    algorithm("MlpPolicy", env, horizon=1).learn(40).save(tmp_path / "model")
    for model in (algorithm.load(tmp_path / "model"), algorithm("MlpPolicy", env, horizon=1).learn_offline(env.log())):
        assert model.predict(0, deterministic=True)[0].tolist() == secret
        assert model.predict([0, 0], deterministic=True)[0].tolist() == [secret] * 2


def test_a_compound_actions_mask_has_a_part_for_each_entry():
    model = UCBlvdGPI("MlpPolicy", Combination(spaces.MultiDiscrete([3, 2]), np.array([2, 1])), horizon=1).learn(20)
    for first, second in itertools.product(range(3), range(2)):
        mask = np.append(np.arange(3) == first, np.arange(2) == second)
        assert model.predict(0, deterministic=True, action_masks=mask)[0].tolist() == [first, second]


def test_too_many_actions_for_a_linear_model():
    with pytest.raises(ValueError, match="2,048 actions, and at most 1,024"):
        UCBlvd("MlpPolicy", Combination(spaces.MultiBinary(11), 0), horizon=1)
