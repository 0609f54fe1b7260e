"""Large, noisy and long problems."""

import gymnasium as gym
import mo_gymnasium
import numpy as np
import pytest
from gymnasium import spaces

from helpers import lake, play, train
from lifelong_envs import HouseholdRobot, TaskStream
from problems import Floor
from sb3_lifelong import UCBlvdGPI
from sb3_lifelong.adapters import progress
from sb3_lifelong.linear.practical import backward

pytestmark = pytest.mark.slow


def floor(n):
    return TaskStream(Floor(n), horizon=3 * n)


def planned_steps(model):
    batch = model.policy.read(model.observation_space.sample(), 0)[0]
    return model.policy.agent.plans.actor(batch, 0, explore=False).plan.parameters.steps


@pytest.mark.parametrize("room", [backward.NUMBERS_KEPT, 10**5], ids=["every step", "some steps"])
def test_a_slippery_floor_is_learned_with_few_calls(room, monkeypatch):
    monkeypatch.setattr(backward, "NUMBERS_KEPT", room)
    model = UCBlvdGPI("MlpPolicy", floor(12), seed=0).learn(10_000)
    tasks = np.random.default_rng(0).dirichlet([1] * 3, 40)
    earned = [play(model, floor(12), seed=seed, options={"task": task}) for seed, task in enumerate(tasks)]
    assert np.mean(earned) >= 0.95 * Floor(12).optimum(tasks, 36).mean()
    assert model.n_planning_calls <= 110 < model._episode_num / 2
    assert (len(planned_steps(model)) == 36) == (room > 10**5)


@pytest.mark.parametrize(
    "make", [HouseholdRobot, lambda: TaskStream(mo_gymnasium.make("resource-gathering-v0"), horizon=25)]
)
def test_noise_alone_seldom_triggers_planning(make):
    assert train(UCBlvdGPI("MlpPolicy", make(), seed=0), 600).n_planning_calls <= 240


def test_a_long_time_limit_is_not_planned_to_its_end(algorithm):
    env = lake(max_episode_steps=10_000)
    model = algorithm("MlpPolicy", env, seed=0).learn(300)
    assert len(planned_steps(model)) <= 2 * max(256, *(episode["l"] for episode in model.ep_info_buffer))
    assert play(model, env) == 1


def test_the_paper_plans_every_step(algorithm):
    assert len(planned_steps(algorithm("MlpPolicy", lake(max_episode_steps=600), beta=0.1).learn(2))) == 600


class Annuity(gym.Env):
    """Take 10 and go; or sign for 0.01 a step, which can be cancelled. That is better with over 1,001 steps left."""

    observation_space, action_space = spaces.Discrete(2), spaces.Discrete(2)


def test_a_choice_that_only_pays_after_many_steps_is_exact(algorithm):
    log = {"observations": [0, 0, 1, 1], "actions": [0, 1, 0, 1], "rewards": [10, 0, 0, 0.01]}
    log |= {"next_observations": [0, 1, 1, 1], "terminations": [1, 0, 1, 0], "truncations": [0, 0, 0, 0]}
    policy = algorithm("MlpPolicy", Annuity(), horizon=1500).learn_offline(log).policy
    for step in (0, 490, 510, 1499):
        np.testing.assert_allclose(policy.q_values(0, True, step), [10, 0.01 * (1499 - step)], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("period", [1, 5])
def test_a_steady_rise_is_skipped_and_stays_exact(algorithm, period):
    """From state 0: take 500 and go, or enter a cycle that pays 0.01 a lap."""
    env, cycle, horizon = Annuity(), list(range(1, period + 1)), 1_000_000
    env.observation_space = spaces.Discrete(period + 1)
    log = {"observations": [0, 0, *cycle], "actions": [0, 1, *[1] * period], "rewards": [500, *[0] * period, 0.01]}
    log |= {"next_observations": [0, *cycle, 1], "terminations": [1, *[0] * (period + 1)]}
    model = algorithm("MlpPolicy", env, horizon=horizon).learn_offline(log | {"truncations": [0] * (period + 2)})
    assert len(planned_steps(model)) < 1500
    expected = [500, 0.01 * ((horizon - 1) // period)]
    np.testing.assert_allclose(model.policy.q_values(0, True), expected, rtol=0.011)  # gamma is 1 - 1e-8


def test_a_slow_call_shows_in_the_progress_bar(monkeypatch):
    shown = []
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_UPDATES", -1)
    monkeypatch.setattr(progress.tqdm, "set_description_str", lambda _, text: shown.append(text))
    UCBlvdGPI("MlpPolicy", lake(max_episode_steps=4)).learn(1, progress_bar=True)
    assert shown == ["planning, 75% done", "planning, 100% done", ""]


class Unlucky(gym.Env):
    """The first step's action 0 wins three times in ten. Action 1 wins nine times in ten, but not at its first try."""

    observation_space, action_space = spaces.Discrete(3), spaces.Discrete(2)
    has_failed = False

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action):
        if self.state:
            return 0, float(self.state == 1), True, False, {}
        wins = self.np_random.random() < (0.9 * self.has_failed if action else 0.3)
        self.has_failed |= bool(action)
        self.state = 1 if wins else 2
        return self.state, 0.0, False, False, {}


@pytest.mark.parametrize("seed", range(3))
def test_one_unlucky_try_does_not_condemn_an_action(algorithm, seed):
    model = algorithm("MlpPolicy", gym.wrappers.TimeLimit(Unlucky(), 2), seed=seed).learn(3000)
    assert model.predict(0, deterministic=True)[0] == 1
