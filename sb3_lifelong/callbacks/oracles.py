"""Oracles for regret. They read the environment's model or optimum, which no learner does."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch as th
from gymnasium import spaces
from numpy.typing import ArrayLike
from stable_baselines3 import DQN
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from lifelong_envs.inspection import full_name
from lifelong_envs.oracles import TabularModel, table_optimum
from lifelong_envs.tabular import every_observation
from sb3_lifelong.adapters.environment import has, time_limit, time_limits
from sb3_lifelong.adapters.observations import is_task_space
from sb3_lifelong.adapters.stacks import Stack, above, stacks_of, vec_wrappers
from sb3_lifelong.agent.actions import ActionCodec
from sb3_lifelong.agent.tasks import Task
from sb3_lifelong.algorithms.base import BaseLifelongAlgorithm

_HARMLESS_VEC_WRAPPERS = {
    f"stable_baselines3.Vec{name}"
    for name in ("CheckNan", "FrameStack", "Monitor", "Normalize", "TransposeImage", "VideoRecorder")
}


class NoOracleError(Exception):
    """Its message ends the sentence "RegretCallback has no oracle"."""


class Oracle:
    """Knows an episode's optimal value. Regret is then that value minus the return."""

    def optimum(self, env: int, observation: Any) -> float | None:
        """Asked when the episode starts, with its first observation."""
        raise NotImplementedError

    def policy(self, env: int, observation: Any) -> np.ndarray | None:
        """The one being played, asked after the first step, when the plan is made. None if only the return can tell."""
        return None

    def policy_value(self, env: int, observation: Any, policy: np.ndarray, played: list[Any]) -> float:
        """An unbiased estimate of the return, given each step, state and action that was ``played``."""
        raise NotImplementedError

    def explains(self, reward: float) -> bool:
        """False if the environment just paid what this oracle's model cannot."""
        return True


class FunctionOracle(Oracle):
    def __init__(self, optimal_value: Callable[[Any], float]) -> None:
        self._optimal_value = optimal_value

    def optimum(self, env: int, observation: Any) -> float | None:
        return float(self._optimal_value(observation))


class TableOracle(Oracle):
    """A toy-text environment's transition table."""

    def __init__(self, tables: list[Any], horizons: list[int]) -> None:
        self._values = [table_optimum(table, horizon) for table, horizon in zip(tables, horizons, strict=True)]
        outcomes = (outcome for table in tables for row in table.values() for each in row.values() for outcome in each)
        self._rewards = {float(np.float32(outcome[2])) for outcome in outcomes}

    def optimum(self, env: int, observation: Any) -> float | None:
        return float(self._values[env][int(observation)])

    def explains(self, reward: float) -> bool:
        return float(np.float32(reward)) in self._rewards


class EnvironmentOracle(Oracle):
    """An environment with an ``optimal_value()`` method for its current episode."""

    def __init__(self, env: VecEnv) -> None:
        self._env = env

    def optimum(self, env: int, observation: Any) -> float | None:
        return self._env.env_method("optimal_value", indices=env)[0]


class ExactOracle(EnvironmentOracle):
    """An environment with an exact model: regret is ``V* − V^π``, with no noise from the episode played.

    A learner may leave ``π``. By the performance difference lemma, adding the advantage ``Q^π − V^π`` of each action
    that it played keeps the mean right, whatever ``π`` is. So one that has no fixed policy is scored against the best.
    """

    def __init__(self, env: VecEnv, model: BaseAlgorithm) -> None:
        super().__init__(env)
        self._model, self._exact = model, env.get_attr("exact_model")

    def policy(self, env: int, observation: Any) -> np.ndarray | None:
        if isinstance(model := self._model, BaseLifelongAlgorithm) and (
            hasattr(model.policy, "network") or has(self._env, "action_masks")
        ):
            return self._exact[env].optimal_q(observation["task"]).argmax(2)
        space: Any = self._env.observation_space
        n_states, horizon = int(space["state"].n), int(space["step"].n) - 1
        questions: Any = every_observation(n_states, horizon, observation["task"])
        if (normalizer := self._model.get_vec_normalize_env()) is not None:
            questions = normalizer.normalize_obs(questions)
        policy = _policy_being_played(self._model, questions)
        return None if policy is None else policy.reshape(horizon, n_states, *policy.shape[1:])

    def policy_value(self, env: int, observation: Any, policy: np.ndarray, played: list[Any]) -> float:
        value = self._env.env_method("policy_value", policy, observation["task"], observation["state"], indices=env)[0]
        steps, states, actions = np.array(played).T
        if policy.ndim > 2 or (policy[steps, states] == actions).all():
            return value
        return _value_of_played(
            self._exact[env].policy_q(policy, observation["task"]), policy, observation["state"], played
        )


def _policy_being_played(model: BaseAlgorithm, observations: dict[str, np.ndarray]) -> np.ndarray | None:
    """Actions or action probabilities, found without drawing a random number."""
    if isinstance(model, BaseLifelongAlgorithm):
        return model.predict(observations, deterministic=False)[0]
    if isinstance(model, DQN):
        epsilon = 1.0 if model.num_timesteps <= model.learning_starts else model.exploration_rate
        greedy = np.eye(model.action_space.n)[model.predict(observations, deterministic=True)[0]]  # type: ignore[attr-defined]
        return (1 - epsilon) * greedy + epsilon / greedy.shape[1]
    if isinstance(model, OnPolicyAlgorithm) and type(model).__module__.startswith("stable_baselines3."):
        with th.no_grad():
            distribution: Any = model.policy.get_distribution(model.policy.obs_to_tensor(observations)[0])
        return distribution.distribution.probs.cpu().numpy()
    return None


class ArrayOracle(Oracle):
    """A user's own arrays. Regret is exact, as for :class:`ExactOracle`."""

    def __init__(self, transitions: np.ndarray, rewards: np.ndarray, env: VecEnv, model: BaseAlgorithm) -> None:
        space: Any = env.observation_space
        self._has_tasks, self._model, self._env, horizon = is_task_space(space), model, env, time_limit(env)
        states, (n_states, n_actions, _) = space["state"] if self._has_tasks else space, transitions.shape
        if (states, env.action_space) != (spaces.Discrete(n_states), spaces.Discrete(n_actions)) or horizon is None:
            raise ValueError(
                f"transitions of shape {transitions.shape} need Discrete({n_states}) states, Discrete({n_actions}) "
                f"actions and a time limit; the environment has {states}, {env.action_space} and {horizon}."
            )
        if not self._has_tasks:
            rewards = (rewards if rewards.ndim == 2 else (rewards * transitions).sum(2))[..., None]
        elif rewards.shape[2:] != space["task"].shape:
            raise ValueError(f"With tasks, rewards must have shape {(n_states, n_actions, *space['task'].shape)}.")
        if known_task(model) is not None:
            raise NoOracleError("for a known reward, which its arrays do not describe")
        self._exact = TabularModel(transitions[None], rewards[None], horizon)

    def _episode(self, observation: Any) -> tuple[np.ndarray, int]:
        return (observation["task"], int(observation["state"])) if self._has_tasks else (np.ones(1), int(observation))

    def optimum(self, env: int, observation: Any) -> float | None:
        task, state = self._episode(observation)
        return float(self._exact.optimal_q(task)[0, state].max())

    def policy(self, env: int, observation: Any) -> np.ndarray | None:
        task, horizon = self._episode(observation)[0], self._exact.horizon
        if not isinstance(self._model, BaseLifelongAlgorithm) or has(self._env, "action_masks"):
            return self._exact.optimal_q(task).argmax(2)
        questions: Any = every_observation(self._exact.transitions.shape[1], horizon, task)
        steps, questions = questions["step"], questions if self._has_tasks else questions["state"]
        if (normalizer := self._model.get_vec_normalize_env()) is not None:
            questions = normalizer.normalize_obs(questions)
        return self._model.predict(questions, (steps,))[0].reshape(horizon, -1)

    def policy_value(self, env: int, observation: Any, policy: np.ndarray, played: list[Any]) -> float:
        task, state = self._episode(observation)
        return _value_of_played(self._exact.policy_q(policy, task), policy, state, played)


def _value_of_played(q: np.ndarray, policy: np.ndarray, state: int, played: list[Any]) -> float:
    """``V^π``, and the advantage of each action that was played."""
    steps, states, actions = np.array(played).T
    advantages = q[steps, states, actions] - q[steps, states, policy[steps, states]]
    return float(q[0, state, policy[0, state]] + advantages.sum())


def checked_arrays(transitions: ArrayLike | None, rewards: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    if transitions is None or rewards is None:
        raise ValueError("Exact regret needs both arrays: pass transitions= and rewards=.")
    chances, paid = np.array(transitions, np.float64), np.array(rewards, np.float64)
    is_square = chances.ndim == 3 and chances.shape[0] == chances.shape[2]
    if not (is_square and (chances >= 0).all() and (chances.sum(2) <= 1 + 1e-6).all()):
        raise ValueError(f"transitions must be probabilities [states, actions, states]; got shape {chances.shape}.")
    if paid.ndim not in (2, 3) or paid.shape[:2] != chances.shape[:2] or not np.isfinite(paid).all():
        raise ValueError(f"rewards must be finite, and its shape must begin {chances.shape[:2]}; got {paid.shape}.")
    return chances, paid


def known_task(model: BaseAlgorithm, name: str | None = None) -> Task | None:
    """A task, by default the one that is being played, unless the environment alone pays and ends it."""
    if not isinstance(model, BaseLifelongAlgorithm):
        return None
    task = model.policy.agent.tasks[None if name is None else model.policy.task_index(name)]
    task.verify(model.policy.agent.reporter)
    return task if task.functions or task.explores else None


def _as_task(table: Any, task: Task, actions: ActionCodec) -> Any:
    """A toy-text table, with a task's own reward and termination."""
    if task.family or task.explores:
        raise NoOracleError("for a family of tasks, or while exploring")
    steps = np.array(
        [(s, a, outcome[1]) for s, row in table.items() for a, outcomes in row.items() for outcome in outcomes]
    )
    transitions = steps[:, :1], actions.encode(steps[:, 1])[0], steps[:, 2:]
    paid = iter(() if task.learns_reward else task.rewards(*transitions).tolist())
    ended = iter(task.terminations(*transitions).tolist() if task.terminated else ())
    return {
        state: {
            action: [(p, to, next(paid, reward), next(ended, False) or ends) for p, to, reward, ends in outcomes]
            for action, outcomes in row.items()
        }
        for state, row in table.items()
    }


def find_oracle(env: VecEnv, model: BaseAlgorithm) -> Oracle:
    """An oracle is believed only through wrappers that are known to leave its answer true."""
    stacks, names = stacks_of(env), [full_name(wrapper) for wrapper in vec_wrappers(env)]
    has_own = has(env, "optimal_value") and has(env, "set_tasks")
    if not has_own and not all(
        any("P" in layer.has for layer in stack) if stack else has(env, "P") for stack in stacks
    ):
        raise NoOracleError("for this environment")
    _trust([name for name in names if name not in _HARMLESS_VEC_WRAPPERS or names.count(name) > 1])
    if has_own:
        return _own_oracle(env, model, [above(stack, "optimal_value") for stack in stacks])
    _trust([layer.name for stack in stacks for layer in above(stack, "P") if not layer.is_transparent])
    tables, limits = env.get_attr("P"), time_limits(env)
    is_fickle = has(env, "fickle_passenger") and any(env.get_attr("fickle_passenger"))
    if is_fickle or not all(
        isinstance(each, dict) and getattr(env.observation_space, "n", None) == len(each) for each in tables
    ):
        raise NoOracleError("for this environment")
    if (task := known_task(model)) is not None:
        tables = [_as_task(table, task, cast(Any, model).policy.actions) for table in tables]
    horizon = getattr(model, "horizon", None)
    for table in (table for table, limit in zip(tables, limits, strict=True) if limit is None):
        if not horizon or not np.allclose(table_optimum(table, horizon), table_optimum(table, 2 * horizon), atol=1e-4):
            raise NoOracleError("for episodes with no time limit")
    return TableOracle(tables, [limit or horizon or 0 for limit in limits])


def _own_oracle(env: VecEnv, model: BaseAlgorithm, outside: list[Stack]) -> Oracle:
    _trust([layer.name for stack in outside for layer in stack if not layer.keeps_optimum])
    space: Any = env.observation_space
    counted = int(space["step"].n) - 1 if is_task_space(space) and hasattr(space["step"], "n") else np.inf
    horizons = env.get_attr("horizon") if has(env, "horizon") else [counted] * env.num_envs
    pairs = zip(outside, horizons, strict=True)
    _trust([layer.name for stack, horizon in pairs for layer in stack if (layer.time_limit or np.inf) < horizon])
    is_exact = has(env, "exact_model") and has(env, "policy_value") and counted < np.inf
    return ExactOracle(env, model) if is_exact else EnvironmentOracle(env)


def _trust(unknown: list[str]) -> None:
    if unknown:
        raise NoOracleError(
            f"that it can trust through {unknown[0].partition('.')[2]}, which may change the best return"
        )
