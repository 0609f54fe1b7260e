"""What a comparison runs: its settings, and the environments and models that they describe."""

import contextlib
import difflib
import importlib
import inspect
import os
import sys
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

from lifelong_envs import NetworkInput, TaskStream
from lifelong_envs.inspection import is_a, wrappers
from sb3_lifelong import LifelongDyna, LifelongLSVI, SharedLSVI, UCBlvd, UCBlvdGPI
from sb3_lifelong.adapters.environment import time_limit
from sb3_lifelong.adapters.observations import is_goal_space, is_task_space
from sb3_lifelong.algorithms.base import BaseLifelongAlgorithm
from sb3_lifelong.cli.usage import UsageError, install_command, is_installed

LIFELONG_ALGORITHMS = (LifelongLSVI, SharedLSVI, UCBlvd, UCBlvdGPI, LifelongDyna)
ALGORITHMS: dict[str, Any] = {kind.__name__: kind for kind in (*LIFELONG_ALGORITHMS, DQN, PPO, SAC, TD3)}

# SB3's defaults suit millions of steps. These suit the tens of thousands that a comparison runs.
BASELINE_ARGUMENTS: dict[str, dict[str, Any]] = {
    "DQN": {"learning_rate": 1e-3, "target_update_interval": 500, "buffer_size": 100_000},
    "PPO": {"n_steps": 512, "ent_coef": 0.01},
    "SAC": {"buffer_size": 100_000},
    "TD3": {"buffer_size": 100_000},
}


def _imported(module: str, word: str) -> Any:
    """As with ``python -m``, a module may be in the working directory."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UsageError(f"{word} names a module that cannot be imported: {error}.") from error


def algorithm_class(name: str) -> Any:
    """Of one of ``ALGORITHMS``, or of ``MODULE:CLASS``."""
    if name in ALGORITHMS:
        return ALGORITHMS[name]
    module, _, class_name = name.partition(":")
    if not (all(part.isidentifier() for part in module.split(".")) and class_name.isidentifier()):
        raise UsageError(f"{name} is not of the form MODULE:CLASS, as in sb3_contrib:TQC, or mine:Method for mine.py.")
    kind = getattr(_imported(module, name), class_name, None)
    if not (isinstance(kind, type) and issubclass(kind, BaseAlgorithm)):
        raise UsageError(f"The module {module} has no {class_name} that is a subclass of SB3's BaseAlgorithm.")
    return kind


def is_lifelong(name: str) -> bool:
    return issubclass(algorithm_class(name), BaseLifelongAlgorithm)


def default_arguments(name: str) -> dict[str, Any]:
    """A subclass of a baseline gets those of the baseline's that it takes, so that the two can be compared."""
    kind = algorithm_class(name)
    taken = inspect.signature(kind).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in taken.values())
    usual = next((each for base, each in BASELINE_ARGUMENTS.items() if issubclass(kind, ALGORITHMS[base])), {})
    return {argument: value for argument, value in usual.items() if takes_any or argument in taken}


@dataclass(frozen=True)
class Sweep:
    """Everything but the algorithm and the seed that decides a run's result. One of the two budgets is set.

    :param arguments: constructor arguments, by the name of the algorithm
    :param later: in a sequence of tasks, the id and the arguments of each environment after the first
    :param eval_episodes: of each evaluation in a sequence
    """

    env: str
    episodes: int | None = None
    timesteps: int | None = None
    horizon: int | None = None
    tasks: str | None = None
    env_kwargs: dict[str, Any] = field(default_factory=dict)
    arguments: dict[str, dict[str, Any]] = field(default_factory=dict)
    later: list[tuple[str, dict[str, Any]]] = field(default_factory=list)
    eval_episodes: int | None = None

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
        env, kind = self.make_env(), algorithm_class(algorithm)
        space = env.observation_space
        if issubclass(kind, BaseLifelongAlgorithm) or isinstance(space, spaces.Discrete) or is_goal_space(space):
            return env
        if isinstance(env.action_space, spaces.Box) and is_task_space(space):
            # A robot's episodes are long, and a one-hot step would drown its state.
            env = gym.wrappers.FilterObservation(env, ["state", "task"])
        return NetworkInput(env)

    def make_model(self, algorithm: str, seed: int, tensorboard_log: str | None = None) -> BaseAlgorithm:
        env, kind = self.env_for(algorithm), algorithm_class(algorithm)
        arguments: dict[str, Any] = {"policy": "MlpPolicy", "device": "cpu"}
        if "MlpLstmPolicy" in kind.policy_aliases:
            arguments["policy"] = "MlpLstmPolicy"
        if is_goal_space(env.observation_space):
            arguments["policy"] = arguments["policy"].replace("Mlp", "MultiInput")
            if issubclass(kind, OffPolicyAlgorithm):  # HER samples only from episodes that have ended
                first = max(100, (time_limit(DummyVecEnv([self.make_env])) or 1000) + 1)
                arguments |= {"replay_buffer_class": HerReplayBuffer, "learning_starts": first, "train_freq": 1}
        if issubclass(kind, TD3) and isinstance(env.action_space, spaces.Box):  # with its defaults it does not explore
            zeros = np.zeros(env.action_space.shape)
            arguments["action_noise"] = NormalActionNoise(zeros, zeros + 0.1)
        return kind(
            env=env, seed=seed, tensorboard_log=tensorboard_log, **arguments | self.arguments.get(algorithm, {})
        )


def _spec(env_id: str) -> Any:
    """As in ``gymnasium.make``, ``module:id`` imports the module that registers the id."""
    module, _, name = env_id.rpartition(":")
    if module:
        _imported(module, env_id)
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
