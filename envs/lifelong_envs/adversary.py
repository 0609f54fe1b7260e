"""A task stream that attacks the agent's weakest point."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from lifelong_envs.tabular import TabularTaskEnv, every_observation
from lifelong_envs.tasks import Assignment, Episode, TaskSource, checked_task


class Adversary(TaskSource):
    """Picks the task and start state where the agent's current policy has the highest regret.

    Install it once the agent exists, with ``env.unwrapped.set_tasks(Adversary(env, model))``. It calls the agent, so
    the environment must run in the agent's process.

    :param env: a ``Lifelong/`` environment, whose exact model gives the regret
    :param agent: anything with SB3's ``predict``
    :param candidates: the tasks ``(n, m)`` to choose from; the simplex's vertices by default
    :param deterministic: passed to ``predict``; False is the policy that ``learn`` plays
    """

    def __init__(
        self, env: gym.Env, agent: Any, candidates: ArrayLike | None = None, deterministic: bool = False
    ) -> None:
        inner = env.unwrapped
        if not isinstance(inner, TabularTaskEnv):
            raise ValueError("Adversary needs an exact model to find the highest regret: use a Lifelong/ environment.")
        rows = np.eye(inner.n_objectives) if candidates is None else np.atleast_2d(np.asarray(candidates))
        self._tasks = [checked_task(row, inner.n_objectives) for row in rows]
        self._model, self._agent, self._deterministic = inner.exact_model, agent, deterministic
        self._optimum = np.array([self._model.optimal_q(task)[0].max(1) for task in self._tasks])
        batches = [every_observation(inner.n_states, inner.horizon, task) for task in self._tasks]
        self._questions = {key: np.concatenate([batch[key] for batch in batches]) for key in batches[0]}

    def regrets(self) -> np.ndarray:
        """The agent's regret now, ``[candidate, start state]``."""
        actions, _ = self._agent.predict(self._questions, deterministic=self._deterministic)
        policies = actions.reshape(len(self._tasks), self._model.horizon, -1)
        return self._optimum - [self._model.policy_values(*pair) for pair in zip(policies, self._tasks, strict=True)]

    def draw(self, n_objectives: int, index: int, rng: np.random.Generator, past: Sequence[Episode]) -> Any:
        """The next episode's task.

        :param n_objectives: the length of a task
        :param index: the episode's number in the stream, from 0
        :param rng: the environment's generator
        :param past: the finished episodes
        """
        regrets = self.regrets()
        task, state = rng.choice(np.argwhere(regrets >= regrets.max() - 1e-12))
        return Assignment(self._tasks[task], int(state))
