"""The bookkeeping that every task environment shares."""

from typing import Any

import numpy as np
from gymnasium import spaces

from lifelong_envs.tasks import Assignment, Cycle, Episode, Reactive, Tasks, as_source, checked_task, leaves


class TaskEpisodes:
    """Hands out tasks, counts steps, pays ``task @ reward`` and remembers past episodes.

    A mixin for environments and wrappers: call :meth:`_init_tasks` once, :meth:`_assign` and :meth:`_begin` in
    ``reset``, and :meth:`_advance` in ``step``.
    """

    observation_space: spaces.Space

    def _init_tasks(self, state_space: spaces.Space, n_objectives: int, horizon: int, tasks: Tasks) -> None:
        if isinstance(horizon, bool) or not isinstance(horizon, int | np.integer) or horizon < 1:
            raise ValueError(f"horizon must be a whole number of steps, at least 1; got {horizon!r}.")
        self.n_objectives, self.horizon = n_objectives, int(horizon)
        self._next: Assignment | None = None
        self._task_rng = np.random.default_rng()
        self._past: list[Episode] = []
        self.set_tasks(tasks)
        corners = self._task_corners()
        task_space = spaces.Box(np.minimum(corners.min(0), 0), corners.max(0), dtype=np.float64)
        self.observation_space = spaces.Dict(state=state_space, task=task_space, step=spaces.Discrete(horizon + 1))

    def set_tasks(self, tasks: Tasks) -> None:
        """Replace the stream from the next episode on. Through a VecEnv: ``env_method("set_tasks", tasks)``.

        :param tasks: in any form that the constructor takes
        """
        source = as_source(tasks)
        listed = [row for leaf in leaves(source) if isinstance(leaf, Cycle) for row in leaf.tasks]
        self._listed = [checked_task(row, self.n_objectives) for row in listed]
        self._source, self._n_drawn, self._tasks = source, 0, tasks
        # Only a callable reads the whole past, so no other stream lets it grow.
        self._keeps_past = any(isinstance(leaf, Reactive) for leaf in leaves(source))

    @property
    def tasks(self) -> Tasks:
        """The stream. Assigning to it is :meth:`set_tasks`."""
        return self._tasks

    @tasks.setter
    def tasks(self, tasks: Tasks) -> None:
        self.set_tasks(tasks)

    def set_next_task(self, task: Any) -> None:
        """Fix the next episode's task. Through a VecEnv: ``env_method("set_next_task", task)``.

        :param task: the weights on the objectives
        """
        self._next = Assignment(checked_task(task, self.n_objectives))

    def _task_corners(self) -> np.ndarray:
        """Tasks whose convex hull holds every task known in advance."""
        return np.vstack([np.eye(self.n_objectives), *self._listed])

    def _task_spec(self, reward_low: np.ndarray, reward_high: np.ndarray) -> dict[str, Any]:
        """The part of ``lifelong_spec`` that follows from the tasks and the bounds of the vector reward."""
        corners = self._task_corners()
        spec = {"anchor_tasks": np.eye(self.n_objectives), "span_bound": round(np.abs(corners).sum(1).max(), 12)}
        if np.isfinite([reward_low, reward_high]).all():
            ends = np.stack([corners * reward_low, corners * reward_high])
            spec["reward_range"] = (float(ends.min(0).sum(1).min()), float(ends.max(0).sum(1).max()))
        return spec

    def _assign(self, seed: int | None, options: dict[str, Any]) -> int | None:
        """Choose the episode's task, and return the start state asked for, if any. A seed restarts the stream."""
        if seed is not None:
            self._task_rng = np.random.default_rng([seed, 1])  # not the stream that the same seed gives the dynamics
            self._past, self._n_drawn = [], 0
        if options.get("task") is not None:
            chosen = options["task"]
        elif self._next is not None:
            chosen, self._next = self._next, None
        else:
            self._n_drawn += 1
            chosen = self._source.draw(self.n_objectives, self._n_drawn - 1, self._task_rng, self._past)
        assignment = chosen if isinstance(chosen, Assignment) else Assignment(chosen)
        self.task = checked_task(assignment.task, self.n_objectives)
        return assignment.start_state

    def _begin(self, state: Any) -> dict[str, Any]:
        self._start_state, self._step, self._total_reward = state, 0, 0.0
        return {"state": state, "task": self.task.copy(), "step": 0}

    def _advance(
        self, state: Any, vector_reward: np.ndarray, terminated: bool, truncated: bool
    ) -> tuple[dict[str, Any], float, bool, bool]:
        reward = float(self.task @ vector_reward)
        self._step += 1
        self._total_reward += reward
        truncated = bool(truncated or self._step >= self.horizon)
        if terminated or truncated:
            if not self._keeps_past:
                self._past.clear()
            self._past.append(Episode(self.task, self._start_state, state, self._total_reward, self._step))
        return {"state": state, "task": self.task.copy(), "step": self._step}, reward, bool(terminated), truncated
