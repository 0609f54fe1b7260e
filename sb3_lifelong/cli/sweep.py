"""What a comparison runs: its settings, and the environments and models that they describe."""

import contextlib
import difflib
import importlib
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3 import DQN, PPO, SAC, TD3, HerReplayBuffer
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import DummyVecEnv

import sb3_lifelong
from lifelong_envs import NetworkInput, TaskStream
from lifelong_envs.inspection import is_a, wrappers
from sb3_lifelong.algorithms.environment import time_limit
from sb3_lifelong.algorithms.loop import BaseLifelongAlgorithm
from sb3_lifelong.cli.usage import UsageError, install_command, is_installed
from sb3_lifelong.observations import is_goal_space, is_task_space

ALGORITHMS: dict[str, Any] = {
    kind.__name__: kind for kind in (*sb3_lifelong.ALGORITHMS, sb3_lifelong.LifelongDyna, DQN, PPO, SAC, TD3)
}

# SB3's defaults suit millions of steps. These suit the tens of thousands that a comparison runs.
BASELINE_ARGUMENTS: dict[str, dict[str, Any]] = {
    "DQN": {"learning_rate": 1e-3, "target_update_interval": 500, "buffer_size": 100_000},
    "PPO": {"n_steps": 512, "ent_coef": 0.01},
    "SAC": {"buffer_size": 100_000},
    "TD3": {"buffer_size": 100_000},
}


@dataclass(frozen=True)
class Sweep:
    """Everything but the algorithm and the seed that decides a run's result. One of the two budgets is set.

    :param arguments: constructor arguments, by the name of the algorithm
    :param later: in a sequence of tasks, the id and the arguments of each environment after the first
    """

    env: str
    episodes: int | None = None
    timesteps: int | None = None
    horizon: int | None = None
    tasks: str | None = None
    env_kwargs: dict[str, Any] = field(default_factory=dict)
    arguments: dict[str, dict[str, Any]] = field(default_factory=dict)
    later: list[tuple[str, dict[str, Any]]] = field(default_factory=list)

    def turns(self) -> list["Sweep"]:
        """A sweep for each task of a sequence."""
        return [
            replace(self, env=env, env_kwargs=kwargs, later=[])
            for env, kwargs in [(self.env, self.env_kwargs), *self.later]
        ]

    def make_env(self) -> gym.Env:
        """A task environment, or a plain one; either way its episodes end at the horizon."""
        spec, kwargs = _spec(self.env), dict(self.env_kwargs)
        if spec.namespace == "Lifelong":
            chosen: dict[str, Any] = {"horizon": self.horizon, "tasks": self.tasks}
            return gym.make(spec, **kwargs, **{name: value for name, value in chosen.items() if value is not None})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*precision lowered")
            env = gym.make(spec, max_episode_steps=self.horizon, disable_env_checker=True, **kwargs)
        if not is_task_space(env.observation_space):
            declares_vector = env.has_wrapper_attr("reward_space") or env.has_wrapper_attr("reward_dim")
            pays_vector = declares_vector and not any(is_a(layer, "LinearReward") for layer in wrappers(env))
            if (env.spec is None or env.spec.max_episode_steps is None) and (pays_vector or self.timesteps is None):
                raise UsageError(f"{self.env} has no time limit: pass --horizon, the most steps in an episode.")
            if pays_vector:
                return TaskStream(env, self.tasks or "uniform")
        if self.tasks is not None:
            raise UsageError(f"{self.env} pays no reward vector, so there are no tasks to choose: remove --tasks.")
        return env

    def default_algorithms(self) -> list[str]:
        """The paper's, where they can run; else ours and its usual baseline."""
        env = self.make_env()
        if isinstance(env.action_space, spaces.Box):
            return ["UCBlvdGPI", "SAC"]
        return (
            ["UCBlvdGPI", "DQN"]
            if self.later or is_goal_space(env.observation_space)
            else ["LifelongLSVI", "UCBlvd", "UCBlvdGPI"]
        )

    def most_timesteps(self) -> int:
        """DQN's exploration is scheduled over this many."""
        return self.timesteps or (self.episodes or 0) * (time_limit(DummyVecEnv([self.make_env])) or 0)

    def env_for(self, algorithm: str) -> gym.Env:
        """With the observations that suit the algorithm."""
        env, kind = self.make_env(), ALGORITHMS[algorithm]
        space = env.observation_space
        if issubclass(kind, BaseLifelongAlgorithm) or isinstance(space, spaces.Discrete) or is_goal_space(space):
            return env
        if isinstance(env.action_space, spaces.Box) and is_task_space(space):
            # A robot's episodes are long, and a one-hot step would drown its state.
            env = gym.wrappers.FilterObservation(env, ["state", "task"])
        return NetworkInput(env)

    def make_model(self, algorithm: str, seed: int, tensorboard_log: str | None = None) -> BaseAlgorithm:
        env, kind = self.env_for(algorithm), ALGORITHMS[algorithm]
        arguments: dict[str, Any] = {"policy": "MlpPolicy", "device": "cpu"}
        if is_goal_space(env.observation_space):
            arguments["policy"] = "MultiInputPolicy"
            if issubclass(kind, OffPolicyAlgorithm):  # HER samples only from episodes that have ended
                first = max(100, (time_limit(DummyVecEnv([self.make_env])) or 1000) + 1)
                arguments |= {"replay_buffer_class": HerReplayBuffer, "learning_starts": first, "train_freq": 1}
        if kind is TD3 and isinstance(env.action_space, spaces.Box):  # with its defaults it does not explore
            zeros = np.zeros(env.action_space.shape)
            arguments["action_noise"] = NormalActionNoise(zeros, zeros + 0.1)
        return kind(
            env=env, seed=seed, tensorboard_log=tensorboard_log, **arguments | self.arguments.get(algorithm, {})
        )


def _spec(env_id: str) -> Any:
    """As in ``gymnasium.make``, ``module:id`` imports the module that registers the id."""
    module, _, name = env_id.rpartition(":")
    if module:
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise UsageError(f"{env_id} names a module that cannot be imported: {error}.") from error
    if name not in gym.registry:
        with contextlib.suppress(ImportError):
            importlib.import_module("mo_gymnasium")
    if name not in gym.registry:
        similar = difflib.get_close_matches(name, list(gym.registry), n=5, cutoff=0.3)
        ours = [known for known in gym.registry if known.startswith("Lifelong/") and known not in similar]
        hint = "" if is_installed("mo_gymnasium") else f" MO-Gymnasium's ids need {install_command('mo')}."
        raise UsageError(
            f"Unknown environment {name!r}. Choose a Gymnasium or MO-Gymnasium id, such as: "
            f"{', '.join(similar + ours)}.{hint}"
        )
    return gym.registry[name]
