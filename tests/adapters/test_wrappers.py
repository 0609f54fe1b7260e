"""Stacks of wrappers: each learns or is refused with advice that works, and any regret that is logged is right."""

import warnings

import gymnasium as gym
import mo_gymnasium
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.envs.toy_text import FrozenLakeEnv
from mo_gymnasium.wrappers import LinearReward, MOClipReward, MORecordEpisodeStatistics
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecMonitor, VecNormalize

from helpers import EveryStep, lake, slow, small_mdp, train, treasure
from lifelong_envs import TaskStream
from sb3_lifelong import LifelongWarning, UCBlvdGPI
from sb3_lifelong.callbacks import RegretCallback

pytestmark = pytest.mark.filterwarnings("ignore:UCBlvd's completeness")

TASK = np.array([0.9, 0.1])


def forked(makers):
    return SubprocVecEnv(makers, start_method="fork")


def shifted(env):
    space = env.observation_space
    return wrappers.TransformObservation(
        env, lambda x: x + 1, spaces.Box(space.low + 1, space.high + 1, dtype=space.dtype)
    )


INSIDE = {
    "limit": lambda env: wrappers.TimeLimit(env, 4),
    "clip": lambda env: MOClipReward(env, 0, 0, 5),
    "statistics": lambda env: (
        env if "Monitor" in str(env) or "Statistics" in str(env) else MORecordEpisodeStatistics(env)
    ),
    "monitor": Monitor,
    "flatten": wrappers.FlattenObservation,
    "frames": lambda env: wrappers.FrameStackObservation(env, 2),
    "shift": shifted,
    "two actions": lambda env: wrappers.TransformAction(env, lambda action: action % 2, spaces.Discrete(4)),
}
OUTSIDE = {
    "limit": lambda env: wrappers.TimeLimit(env, 2),
    "long limit": lambda env: wrappers.TimeLimit(env, 50),
    "monitor": Monitor,
    "order": wrappers.OrderEnforcing,
    "swap": lambda env: wrappers.TransformAction(env, lambda action: 3 - action, spaces.Discrete(4)),
    "frames": lambda env: wrappers.FrameStackObservation(env, 2),
}
VECTORISED = {"monitor": VecMonitor, "rewards": lambda env: VecNormalize(env, norm_obs=False)}


def best_return(env, path=()):
    """By trying every sequence of actions."""
    env.reset()
    outcomes = [env.step(action) for action in path]
    if outcomes and any(outcomes[-1][2:4]):
        return sum(outcome[1] for outcome in outcomes)
    return max(best_return(env, (*path, action)) for action in range(4))


@pytest.mark.filterwarnings(
    "ignore:RegretCallback has no oracle", "ignore:horizon=5", "ignore:The environment is already"
)
@pytest.mark.parametrize("seed", [*range(16), *map(slow, range(16, 40))])
def test_a_random_stack(seed):
    rng = np.random.default_rng(seed)
    inside, outside, vectorised = (
        list(rng.permutation(list(each))[: rng.integers(most)])
        for each, most in [(INSIDE, 4), (OUTSIDE, 3), (VECTORISED, 3)]
    )
    kind = forked if seed % 8 == 0 else DummyVecEnv

    def make():
        env = mo_gymnasium.make("deep-sea-treasure-v0")
        for name in inside:
            env = INSIDE[name](env)
        env = TaskStream(env, [TASK], horizon=5)
        for name in outside:
            env = OUTSIDE[name](env)
        return env

    def build():
        env = kind([make])
        for name in vectorised:
            env = VECTORISED[name](env)
        return UCBlvdGPI("MlpPolicy", env, seed=0)

    if "frames" in outside:
        with pytest.raises(ValueError, match="inside TaskStream"):
            build()
        inside.append(outside.pop(outside.index("frames")))
    model, regret, best = build(), RegretCallback(), best_return(make())
    model.learn(1200, regret).get_env().close()
    assert regret.history["return"][-5:] == pytest.approx(best, abs=1e-5)
    optimum = regret.history["regret"] + regret.history["return"]
    assert np.isnan(optimum).all() or optimum == pytest.approx(best, abs=1e-5)
    is_harmless = not {"clip", "shift", "two actions"} & set(inside) and not {"limit", "swap"} & set(outside)
    assert np.isnan(optimum).all() != is_harmless
    assert all(
        episode["r"] == pytest.approx(best, abs=1e-4) for episode in list(model.ep_info_buffer)[-3:]
    ) or vectorised == ["rewards", "monitor"]


class Sticky(FrozenLakeEnv):
    def step(self, action):
        return super().step(action // 2)


@pytest.mark.parametrize("kind", [DummyVecEnv, forked])
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: wrappers.TransformObservation(lake(), lambda s: 15 - s, spaces.Discrete(16)), "TransformObservation"),
        (lambda: wrappers.StickyAction(lake(), 0.5), "StickyAction"),
        (lambda: wrappers.TransformReward(lake(), lambda reward: 0 * reward), "TransformReward"),
        (lambda: wrappers.TimeLimit(small_mdp(), 2), "TimeLimit"),
        (
            lambda: wrappers.TransformAction(small_mdp(feedback="vector"), lambda a: 0, spaces.Discrete(3)),
            "TransformAction",
        ),
        (lambda: wrappers.TimeLimit(Sticky(), 9), "this environment"),
    ],
)
def test_an_oracle_is_not_believed_through_what_may_change_it(kind, make, cause):
    env, regret = kind([make]), RegretCallback()
    with pytest.warns(LifelongWarning, match=f"no oracle.*{cause}"):
        UCBlvdGPI("MlpPolicy", env).learn(1, regret)
    train(UCBlvdGPI("MlpPolicy", env), 3, regret)
    env.close()
    assert len(regret.regrets) == 0


@pytest.mark.parametrize(
    ("kind", "makers"),
    [
        (
            DummyVecEnv,
            [lambda: wrappers.TimeLimit(lake(max_episode_steps=5), 50), lambda: wrappers.TimeLimit(lake(), 8)],
        ),
        (forked, [lambda: lake(max_episode_steps=5), lambda: lake(max_episode_steps=8)]),
    ],
)
def test_the_shortest_time_limit_counts_in_each_environment(kind, makers):
    env = kind(makers)
    model, regret = UCBlvdGPI("MlpPolicy", env), RegretCallback()
    model.learn(100, regret).get_env().close()
    assert model.horizon == 8
    assert set(regret.history["regret"] + regret.history["return"]) == {0, 1}


def test_no_regret_is_logged_past_a_time_limit_that_cannot_be_read():
    env = forked([lambda: wrappers.TimeLimit(lake(max_episode_steps=5), 50)])
    with pytest.warns(LifelongWarning, match=r"no oracle.*TimeLimit"):
        UCBlvdGPI("MlpPolicy", env).learn(1, RegretCallback())
    env.close()


def test_a_worker_whose_spec_cannot_be_pickled_lives():
    env = forked([lambda: wrappers.TransformReward(lake(), lambda reward: 2 * reward)])
    assert UCBlvdGPI("MlpPolicy", env).learn(10).horizon == 12
    env.close()


def test_a_monitor_below_a_vector_reward_and_the_advice():
    with pytest.raises(ValueError, match="LinearReward before any Monitor"):
        UCBlvdGPI(
            "MlpPolicy", make_vec_env(lambda: mo_gymnasium.make("deep-sea-treasure-v0"), wrapper_class=LinearReward)
        )
    model = UCBlvdGPI("MlpPolicy", make_vec_env(lambda: LinearReward(mo_gymnasium.make("deep-sea-treasure-v0"))))
    assert model.learn(150).ep_info_buffer


def test_normalised_rewards_under_a_frame_stack(algorithm):
    def model(wrap):
        env = VecFrameStack(wrap(make_vec_env("CartPole-v1", env_kwargs={"max_episode_steps": 8})), 2)
        return algorithm("MlpPolicy", env, seed=0).learn(40)

    batch = np.random.default_rng(0).normal(size=(3, 8)) / 50
    values = (
        model(wrap).policy.q_values(batch) for wrap in (lambda env: env, lambda env: VecNormalize(env, norm_obs=False))
    )
    np.testing.assert_allclose(*values)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: wrappers.NormalizeObservation(gym.make("CartPole-v1")), "NormalizeObservation"),
        (lambda: wrappers.TransformReward(small_mdp(), lambda reward: -reward), "declares its reward_fn"),
    ],
)
def test_wrappers_that_would_mislead_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        UCBlvdGPI("MlpPolicy", make())


@pytest.mark.parametrize("kind", [DummyVecEnv, forked])
@pytest.mark.parametrize("wrap", [Monitor, lambda env: env])
def test_tasks_can_be_set_as_an_attribute(kind, wrap):
    env, tasks = kind([lambda: wrap(treasure(horizon=3))]), set()
    model = UCBlvdGPI("MlpPolicy", env)
    env.set_attr("tasks", [[0.25, 0.75]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.learn(20, EveryStep(lambda local: tasks.add(tuple(local["new_obs"]["task"][0]))))
    env.close()
    assert tasks == {(0.25, 0.75)}
