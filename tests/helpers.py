"""Small environments and shorthands that several test files use."""

import io
import re
from pathlib import Path

import gymnasium as gym
import mo_gymnasium
import numpy as np
import pytest
import torch as th
from stable_baselines3.common.callbacks import BaseCallback, StopTrainingOnMaxEpisodes
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lifelong_envs import LinearMDP, TaskStream
from sb3_lifelong import LifelongLSVI, SharedLSVI, UCBlvd, UCBlvdGPI
from sb3_lifelong.features import Learned

TAXI = "Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3"
ROOT = Path(__file__).parent.parent
ALGORITHMS = [LifelongLSVI, SharedLSVI, UCBlvd, UCBlvdGPI]
QUICK = {"features": Learned(effort=0.2), "policy_kwargs": {"net_arch": [16]}, "seed": 0}
TINY_DYNA = {"policy_kwargs": {"net_arch": [8], "dynamics_arch": [8]}, "effort": 0.02, "learning_starts": 0, "seed": 0}


def slow(*values):
    """A further case of a behaviour that a quick case already checks."""
    return pytest.param(*values, marks=pytest.mark.slow)


def treasure(tasks="vertices", horizon=25):
    return TaskStream(mo_gymnasium.make("deep-sea-treasure-v0"), tasks, horizon)


class Line(gym.Env):
    """Steps of about a quarter to the left or the right. One taken outwards from within a quarter of an end pays that
    end's objective, and ends the episode."""

    observation_space, action_space = gym.spaces.Box(-2, 2, (1,)), gym.spaces.Discrete(2)
    reward_space = gym.spaces.Box(0, 1, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-0.2, 0.2)
        return np.float32([self.x]), {}

    def step(self, action):
        reward = np.array([action == 0 and self.x <= -0.75, action == 1 and self.x >= 0.75], float)
        self.x += (2 * action - 1) * self.np_random.uniform(0.24, 0.26)
        return np.float32([self.x]), reward, bool(reward.any()), False, {}


def line():
    return TaskStream(Line(), horizon=12)


def small_mdp(**arguments):
    return LinearMDP(**{"d": 4, "m": 2, "H": 3, "n_states": 6, "n_actions": 3, **arguments})


def lake(**arguments):
    return gym.make("FrozenLake-v1", **{"is_slippery": False, "max_episode_steps": 12, **arguments})


def row_of_cells(cells="FFSFG"):
    return lake(desc=[cells], max_episode_steps=6)


def at(cell):
    return lambda states, actions, next_states: next_states == cell


def lake_as_floats(**arguments):
    space = gym.spaces.Box(-np.inf, np.inf, (2,))
    return gym.wrappers.TransformObservation(lake(**arguments), lambda s: np.float32(divmod(s, 4)) / 7, space)


def cart_as_whole_numbers():
    space = gym.spaces.Box(-(10**9), 10**9, (4,), np.int64)
    return gym.wrappers.TransformObservation(gym.make("CartPole-v1"), lambda x: (x * 1e6).astype(np.int64), space)


def shown_as(space):
    """CartPole, with random observations from this space."""
    space.seed(0)
    return gym.wrappers.TransformObservation(gym.make("CartPole-v1"), lambda _: space.sample(), space)


def train(model, n_episodes, *callbacks, **arguments):
    return model.learn(10**9, [*callbacks, StopTrainingOnMaxEpisodes(n_episodes)], **arguments)


def play(model, env, **reset):
    observation, total, is_over = env.reset(**reset)[0], 0.0, False
    while not is_over:
        observation, reward, terminated, truncated, _ = env.step(int(model.predict(observation, deterministic=True)[0]))
        total, is_over = total + reward, terminated or truncated
    return total


def earned(model, env):
    return evaluate_policy(model, Monitor(env), 1)[0]


def observations(env, n=20):
    """A fixed batch of valid observations."""
    env.observation_space.seed(0)
    samples = [env.observation_space.sample() for _ in range(n)]
    if isinstance(samples[0], dict):
        batch = {key: np.array([sample[key] for sample in samples]) for key in samples[0]}
        if "task" in batch:
            batch["task"] = np.eye(batch["task"].shape[1])[batch["task"].argmax(1)]
        return batch
    return np.array(samples)


def assert_same_parameters(first, second):
    ours, theirs = first.policy.state_dict(), second.policy.state_dict()
    assert ours.keys() == theirs.keys()
    assert [name for name in ours if not th.equal(ours[name], theirs[name])] == []


def reloaded(model, env=None, **changes):
    model.save(file := io.BytesIO())
    return type(model).load(io.BytesIO(file.getvalue()), env, **changes)


def n_transitions(model):
    agent = model.policy.agent
    return agent.engine.n_samples + sum(len(batch.steps) for batch in agent.pending)


def scalars(folder):
    """Each TensorBoard tag's rows of step and value."""
    events = EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()
    return {tag: np.array([(e.step, e.value) for e in events.Scalars(tag)]) for tag in events.Tags()["scalars"]}


def code_blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


class EveryStep(BaseCallback):
    """Calls ``function`` with the locals of ``learn``, and stops if it returns False."""

    def __init__(self, function):
        super().__init__()
        self.function = function

    def _on_step(self):
        return self.function(self.locals) is not False


class ScalarOnly(gym.Wrapper):
    def step(self, action):
        return *self.env.step(action)[:4], {}
