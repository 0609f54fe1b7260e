"""TaskEvalCallback."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize, sync_envs_normalization
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from environments import Cue, Reach, SetPoint, Throttle
from helpers import QUICK, scalars, treasure
from lifelong_envs import NetworkInput, TaskStream
from sb3_lifelong import LifelongWarning, UCBlvdGPI
from sb3_lifelong.callbacks import TaskEvalCallback
from sb3_lifelong.callbacks.playing import SEED


@pytest.mark.parametrize("n_envs", [1, 2])
def test_the_figures_of_a_known_front(n_envs, tmp_path):
    env, tasks = make_vec_env(lambda: treasure(horizon=3), n_envs), [[0.1, 0.9], [0.9, 0.1], [1, 0]]
    callback = TaskEvalCallback(env, 200, tasks, reference_point=[0, -5])
    UCBlvdGPI("MlpPolicy", treasure(horizon=3), tensorboard_log=tmp_path, seed=0).learn(200, callback)
    logged = scalars(tmp_path / "UCBlvdGPI_1")
    np.testing.assert_allclose(callback.front, [[0.7, -1], [8.2, -3], [8.2, -3]], rtol=1e-6)
    np.testing.assert_allclose(logged["eval/expected_utility"], [[200, (-0.83 + 7.08 + 8.2) / 3]], rtol=1e-5)
    np.testing.assert_allclose(logged["eval/hypervolume"], [[200, 0.7 * 4 + 7.5 * 2]], rtol=1e-5)
    assert EventAccumulator(str(tmp_path / "UCBlvdGPI_1")).Reload().Tags()["images"] == ["eval/front"]


def throttle():
    return TaskStream(Throttle(), horizon=2)


@pytest.mark.parametrize(
    ("kind", "make", "arguments"),
    [
        (UCBlvdGPI, throttle, {**QUICK, "policy": "MlpPolicy"}),
        (SAC, throttle, {"policy": "MultiInputPolicy", "buffer_size": 300, "learning_starts": 250, "batch_size": 8}),
        (DQN, lambda: NetworkInput(treasure(horizon=3)), {"policy": "MlpPolicy", "buffer_size": 300}),
        (PPO, lambda: NetworkInput(treasure(horizon=3)), {"policy": "MlpPolicy", "n_steps": 130, "batch_size": 130}),
    ],
)
def test_training_is_as_it_would_have_been(kind, make, arguments):
    def trained(callback):
        keys = ["state"] if make is throttle else None
        model = kind(env=VecNormalize(make_vec_env(make), norm_obs_keys=keys), **arguments | {"seed": 0})
        return model.learn(260, callback).policy.parameters_to_vector()

    assert (trained(callback := TaskEvalCallback(make(), 85)) == trained(None)).all()
    assert np.isfinite(callback.history["hypervolume"]).sum() == 3


def test_goals_come_from_fixed_seeds():
    callback = TaskEvalCallback(Reach(), 10)
    UCBlvdGPI("MultiInputPolicy", Reach(), **QUICK).learn(20, callback)
    assert np.ptp(callback.history["expected_utility"]) == 0
    assert 0 <= callback.history["success_rate"][0] < 0.5


def test_mistakes():
    with pytest.raises(ValueError, match="tasks must be finite, with 2"):
        TaskEvalCallback(treasure(), tasks=[[1, 0, 0]])
    with pytest.raises(ValueError, match="is the training environment"):
        UCBlvdGPI("MlpPolicy", env := treasure()).learn(1, TaskEvalCallback(env))
    with pytest.raises(ValueError, match="did not take the task"):
        UCBlvdGPI("MlpPolicy", SetPoint()).learn(1, TaskEvalCallback(SetPoint(), 1, [[2.0]]))


def test_the_default_hypervolume_grows_with_the_front():
    callback = TaskEvalCallback(treasure(), 200)
    UCBlvdGPI("MlpPolicy", treasure(), seed=0).learn(1600, callback)
    treasures, times = np.unique(callback.front, axis=0).T - callback.reference_point[:, None]
    assert (times > 0).all()
    assert callback.history["hypervolume"][-1] == pytest.approx(np.diff(treasures, prepend=0) @ times)
    assert callback.history["hypervolume"][-1] > 1.2 * callback.history["hypervolume"][0]


def test_too_many_objectives_leave_out_only_the_hypervolume():
    def shelf():
        env = Cue(gym.spaces.Discrete(40), lambda cue, action: np.eye(40)[action])
        env.reward_dim = 40
        return TaskStream(env, horizon=1)

    with pytest.warns(LifelongWarning, match="40 objectives"):
        UCBlvdGPI("MlpPolicy", shelf(), **QUICK).learn(2, callback := TaskEvalCallback(shelf(), 2))
    assert np.isnan(callback.history["hypervolume"]).all()
    assert 0 < callback.history["expected_utility"][0] < 1


def test_a_frame_stack_over_vec_normalize_gives_what_eval_callback_does():
    def stacked():
        return VecFrameStack(VecNormalize(make_vec_env("CartPole-v1")), 2)

    model, env = PPO("MlpPolicy", stacked(), n_steps=32, batch_size=32, seed=0), stacked()
    model.learn(32, callback := TaskEvalCallback(stacked(), 32, n_eval_episodes=1))
    model.set_parameters(PPO("MlpPolicy", stacked(), seed=0).get_parameters())
    sync_envs_normalization(model.get_env(), env)
    env.venv.training = False
    env.seed(SEED)
    assert callback.history["expected_utility"].tolist() == [evaluate_policy(model, env, 1)[0]]


def test_an_evaluation_that_fails_does_not_end_the_run():
    broken = gym.wrappers.TransformReward(gym.make("CartPole-v1"), lambda reward: 1 / 0)
    with pytest.warns(LifelongWarning, match="ZeroDivisionError"):
        assert UCBlvdGPI("MlpPolicy", "CartPole-v1").learn(9, TaskEvalCallback(broken, 3)).num_timesteps == 9
