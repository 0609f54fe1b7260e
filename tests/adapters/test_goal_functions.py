"""Goal environments as other people write them."""

import math

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack

from environments import Gamble, Reach
from helpers import QUICK, TINY_DYNA
from sb3_lifelong import LifelongDyna, LifelongWarning, UCBlvdGPI


def trained(env, n_steps=260):
    return UCBlvdGPI("MultiInputPolicy", env, **QUICK).learn(n_steps)


class MovingGoal(Reach):
    def __init__(self, is_shown_late):
        self.is_shown_late = is_shown_late

    def step(self, action):
        seen, reward, *rest = super().step(action)
        if self.time % 3 == 0:
            self.goal = self.place.copy()
            if not self.is_shown_late:
                seen = self.seen()
        return seen, reward, *rest


class NoisySensor(Reach):
    def compute_reward(self, achieved_goal, desired_goal, info):
        return -np.linalg.norm(achieved_goal - desired_goal, axis=-1)

    def seen(self):
        return {**super().seen(), "achieved_goal": self.place + self.np_random.normal(0, 0.05, 2).astype(np.float32)}


class OneGlitch(Reach):
    n_steps = 0

    def step(self, action):
        seen, reward, *rest = super().step(action)
        self.n_steps += 1
        return seen, reward + 5 * (self.n_steps == 100), *rest


@pytest.mark.parametrize("env", [MovingGoal(True), MovingGoal(False), NoisySensor(), OneGlitch()], ids=str)
def test_odd_steps_leave_relabelling_on(env):
    assert trained(env, 500).policy.agent.engine.relabelling.is_faithful


def test_a_curriculum_may_tighten_the_tolerance():
    env, tolerance = Reach(), [1.0]
    env.compute_reward = lambda achieved, desired, info: (
        -1.0 * (np.linalg.norm(achieved - desired, axis=-1) > tolerance[0])
    )
    model = trained(env, 120)
    tolerance[0] = 0.15
    assert model.learn(300, reset_num_timesteps=False).policy.agent.engine.relabelling.is_faithful


class Meddling(Gamble):
    def compute_terminated(self, achieved_goal, desired_goal, info):
        self.goal = self.np_random.integers(self.n)
        return super().compute_terminated(achieved_goal, desired_goal, info)


def test_planning_leaves_the_running_environment_alone():
    plain, meddling = (trained(env, 300).policy.agent.latest()[-1].states for env in (Gamble(), Meddling()))
    np.testing.assert_array_equal(plain, meddling)


class Abstract(Gamble):
    def compute_terminated(self, achieved_goal, desired_goal, info):
        raise NotImplementedError


class BatchesOnly(Reach):
    def compute_reward(self, achieved_goal, desired_goal, info):
        return -1.0 * (np.linalg.norm(achieved_goal - desired_goal, axis=1) > 0.15)

    def step(self, action):
        self.place, self.time = (self.place + 0.25 * action).clip(-1, 1), self.time + 1
        return self.seen(), self.compute_reward(self.place[None], self.goal[None], [{}])[0], False, self.time == 12, {}


class RowsOnly(Reach):
    def compute_reward(self, achieved_goal, desired_goal, info):
        return -float(math.dist(achieved_goal, desired_goal) > 0.15)


@pytest.mark.parametrize(
    ("make", "is_bare"),
    [(Abstract, False), (Abstract, True), (BatchesOnly, False), (BatchesOnly, True)],
)
def test_a_worker_survives_and_is_asked_once_a_batch(make, is_bare, monkeypatch):
    env = SubprocVecEnv([make if is_bare else lambda: gym.Wrapper(make())], start_method="fork")
    calls, env_method = [], env.env_method
    monkeypatch.setattr(env, "env_method", lambda *given, **named: calls.append(1) or env_method(*given, **named))
    model = trained(env)
    env.close()
    assert model.n_planning_calls == 2
    assert model.policy.agent.engine.relabelling.is_faithful
    assert len(calls) < 30


def test_a_function_of_one_row_needs_the_same_process():
    with pytest.raises(ValueError, match=r"must take batches.*DummyVecEnv"):
        trained(SubprocVecEnv([RowsOnly], start_method="fork"))
    assert trained(make_vec_env(RowsOnly)).policy.agent.engine.relabelling.is_faithful


@pytest.mark.parametrize(
    "env", [lambda: VecFrameStack(make_vec_env(Reach), 2), lambda: gym.wrappers.FrameStackObservation(Reach(), 2)]
)
def test_stacked_goals_are_learned_with_no_relabelling(env):
    with pytest.warns(LifelongWarning, match="frame stack"):
        assert trained(env()).n_planning_calls == 2


def test_lifelong_dyna_relabels_no_step_with_a_compute_reward_that_is_not_what_is_paid():
    env = gym.wrappers.TransformReward(Reach(), lambda reward: reward + 5)
    with pytest.warns(LifelongWarning, match="compute_reward gives"):
        model = LifelongDyna("MlpPolicy", env, **TINY_DYNA).learn(260)
    assert 4 * 12 <= model.forecast().episode_return <= 5 * 12
