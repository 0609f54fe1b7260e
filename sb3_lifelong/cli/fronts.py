"""Pareto fronts of two objectives: what a trained model earns as the task varies, and the most that can be earned."""

from typing import Any

import gymnasium as gym
import numpy as np

from lifelong_envs import NetworkInput
from lifelong_envs.tabular import every_observation
from sb3_lifelong.cli.sweep import Sweep

_TASKS = np.linspace([0.0, 1.0], [1.0, 0.0], 101)
_N_EPISODES = 8  # per task, where episodes differ
_MOST_STEPS = 100_000  # in all; where episodes are long, fewer tasks are played


def _has_two_objectives(env: gym.Env) -> bool:
    return env.has_wrapper_attr("n_objectives") and env.get_wrapper_attr("n_objectives") == 2


def true_front(sweep: Sweep) -> np.ndarray | None:
    env = sweep.make_env()
    if not _has_two_objectives(env):
        return None
    if not env.has_wrapper_attr("exact_model"):
        return getattr(env, "true_front", None)
    exact = env.get_wrapper_attr("exact_model")
    return np.unique([_exact_value(env, exact.optimal_q(task).argmax(2)) for task in _TASKS], axis=0)


def learned_front(sweep: Sweep, algorithm: str, model: Any) -> list[list[float]] | None:
    """The distinct value vectors of ``predict(deterministic=True)``, over tasks from one objective to the other."""
    env = sweep.env_for(algorithm)
    if not _has_two_objectives(env):
        return None

    def act(observation: Any) -> Any:
        return model.predict(observation, deterministic=True)[0][()]

    if env.has_wrapper_attr("exact_model"):
        return np.unique([_modelled_value(env, act, task) for task in _TASKS], axis=0).tolist()
    n_tasks = np.clip(_MOST_STEPS // (_N_EPISODES * env.get_wrapper_attr("horizon")), 5, len(_TASKS))
    tasks = np.linspace(_TASKS[0], _TASKS[-1], n_tasks)
    return np.unique([_played_value(env, act, task) for task in tasks], axis=0).tolist()


def _exact_value(env: gym.Env, policy: np.ndarray) -> list[float]:
    inner: Any = env.unwrapped
    return [float(inner.start_distribution @ inner.exact_model.policy_values(policy, axis)) for axis in np.eye(2)]


def _modelled_value(env: gym.Env, act: Any, task: np.ndarray) -> list[float]:
    inner: Any = env.unwrapped
    batch = every_observation(inner.n_states, inner.horizon, task)
    encode = env.observation if isinstance(env, NetworkInput) else dict
    actions = [act(encode(dict(zip(batch, values, strict=True)))) for values in zip(*batch.values(), strict=True)]
    return _exact_value(env, np.reshape(actions, (inner.horizon, -1)))


def _played_value(env: gym.Env, act: Any, task: np.ndarray) -> list[float]:
    returns: list[np.ndarray] = []
    while len(returns) < _N_EPISODES and not (len(returns) == 2 and np.array_equal(returns[0], returns[1])):
        observation, total, is_over = env.reset(seed=len(returns), options={"task": task})[0], np.zeros(2), False
        while not is_over:
            observation, _, terminated, truncated, info = env.step(act(observation))
            total, is_over = total + info["vector_reward"], terminated or truncated
        returns.append(total)
    return np.mean(returns, 0).tolist()
