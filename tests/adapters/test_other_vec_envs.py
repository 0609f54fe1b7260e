"""A simulator's own VecEnv, with any of the habits that SB3's algorithms take, teaches what a DummyVecEnv does."""

import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from helpers import QUICK, n_transitions
from sb3_lifelong import UCBlvd, UCBlvdGPI
from sequences import Hall, Slider


def refuse(*arguments, **named):
    raise NotImplementedError


HABITS = {
    "dones": [np.bool_, np.int64, np.uint8, np.float32],
    "rewards": [np.float32, np.float64],
    "infos": [list, tuple],
    "reuses_arrays": [False, True],
    "has_terminal_observation": [True, False],
    "get_attr": [lambda *_, **__: [None] * 3, lambda *_, **__: [1] * 3, lambda *_, **__: None, refuse],
    "has_attr": [None, lambda name: True, refuse],
    "env_is_wrapped": [lambda *_: [False] * 3, lambda *_: [True] * 3, lambda *_: None, refuse],
}


class Simulator(VecEnv):
    close = set_attr = env_method = get_attr = env_is_wrapped = refuse

    def __init__(self, envs, habits):
        self._inner, self._habits = envs, habits
        self.get_attr = lambda *_: [None] * 3
        super().__init__(3, envs.observation_space, envs.action_space)
        vars(self).update({name: habits[name] for name in ("get_attr", "has_attr", "env_is_wrapped") if habits[name]})

    def seed(self, seed=None):
        return self._inner.seed(seed)

    def reset(self):
        self._seen = self._inner.reset()
        return self._seen

    def step_async(self, actions):
        self._inner.step_async(actions)

    def step_wait(self):
        (seen, rewards, dones, infos), habits = self._inner.step_wait(), self._habits
        if habits["reuses_arrays"]:
            self._seen[:], seen = seen, self._seen
        for info in infos:
            if not habits["has_terminal_observation"] and not info["TimeLimit.truncated"]:
                info.pop("terminal_observation", None)
        return seen, rewards.astype(habits["rewards"]), dones.astype(habits["dones"]), habits["infos"](infos)


class Cliff(Slider):
    def move(self, action):
        return super().move(action)[0], bool(self.place[0] < -0.9)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(
    ("kind", "make", "arguments", "states"),
    [
        (UCBlvd, Hall, {"horizon": 10, "seed": 0}, np.arange(7)),
        (UCBlvdGPI, Cliff, {**QUICK, "horizon": 15}, np.float32([[-0.5], [0.2]])),
    ],
    ids=["table", "network"],
)
def test_any_habits_teach_what_a_dummy_vec_env_does(kind, make, arguments, states, seed):
    rng = np.random.default_rng(seed)
    habits = {name: options[rng.integers(len(options))] for name, options in HABITS.items()}
    plain, other = (
        kind("MlpPolicy", env, **arguments).learn(270)
        for env in (DummyVecEnv([make] * 3), Simulator(DummyVecEnv([make] * 3), habits))
    )
    assert n_transitions(plain) == 270
    played = [model.policy.agent.latest() for model in (plain, other)]
    for name in ("states", "actions", "rewards", "terminated"):
        ours, theirs = (np.concatenate([getattr(steps, name) for steps in each])[:240] for each in played)
        np.testing.assert_array_equal(ours, theirs)
    actions = plain.predict(states, deterministic=True)[0]
    values = [model.policy.action_value(states, actions) for model in (plain, other)]
    # A network's inputs are scaled by all stored states, and the last of an episode is one of them.
    np.testing.assert_allclose(*values, atol=1e-6 if habits["has_terminal_observation"] or kind is UCBlvd else 0.1)


def test_a_truncated_step_with_no_last_observation_is_left_out():
    class Forgetful(DummyVecEnv):
        def step_wait(self):
            *outcome, infos = super().step_wait()
            return *outcome, [{"TimeLimit.truncated": info["TimeLimit.truncated"]} for info in infos]

    assert n_transitions(UCBlvdGPI("MlpPolicy", Forgetful([Slider]), **QUICK).learn(45)) == 42
