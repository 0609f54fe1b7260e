"""A vector-reward environment as a stream of tasks."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from lifelong_envs.episodes import TaskEpisodes
from lifelong_envs.fronts import trusted_front
from lifelong_envs.inspection import is_a, time_limit, wrappers
from lifelong_envs.tasks import Tasks, checked_task


class TaskStream(TaskEpisodes, gym.Wrapper, gym.utils.RecordConstructorArgs):  # type: ignore[misc]
    """Give each episode a task ``w`` and pay ``w @ reward``; the vector goes in ``info["vector_reward"]``.

    Observations are ``Dict(state, task, step)``. A ``Dict`` or ``Tuple`` state is flattened into one ``Box``.

    :param env: an environment whose reward is a vector, with a ``reward_space`` or ``reward_dim`` as in MO-Gymnasium
    :param tasks: ``"uniform"`` on the simplex, its ``"vertices"``, ``"drift"``, an array ``(n, m)`` played in order
        and cycled, a :class:`Drift` or :class:`Shift`, or a callable that takes the list of past :class:`Episode`
    :param horizon: the steps after which an episode is truncated; the environment's time limit by default
    :param pareto_front: the undiscounted value vectors ``(n, m)`` of the best policies, for measuring regret
    """

    def __init__(
        self,
        env: gym.Env,
        tasks: Tasks = "uniform",
        horizon: int | None = None,
        pareto_front: ArrayLike | None = None,
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self, tasks=tasks, horizon=horizon, pareto_front=pareto_front, _disable_deepcopy=True
        )
        gym.Wrapper.__init__(self, env)
        self._inner_time_limit = limit = time_limit(env)  # a worker's can be read only from here
        horizon = limit if horizon is None else horizon
        if horizon is None:
            raise ValueError("The environment has no time limit: pass horizon=, the most steps in an episode.")
        self._reward_bounds = _reward_bounds(env)
        self._is_nested = isinstance(env.observation_space, spaces.Dict | spaces.Tuple)
        self._state_space = _flat_space(env.observation_space) if self._is_nested else env.observation_space
        self._init_tasks(self._state_space, len(self._reward_bounds[0]), horizon, tasks)
        if limit is not None and horizon > limit:
            warnings.warn(
                f"horizon={horizon} is past the environment's time limit of {limit} steps, where episodes will end. "
                f"Make the environment with max_episode_steps={horizon}.",
                stacklevel=2,
            )
        if pareto_front is None:
            self.true_front = trusted_front(env, min(horizon, limit or horizon))
        else:
            self.true_front = np.array([checked_task(row, self.n_objectives) for row in np.asarray(pareto_front)])
        # SB3's make_vec_env and RL Zoo put their Monitor on first, and it cannot add up vectors.
        monitors = [wrapper for wrapper in wrappers(env) if is_a(wrapper, "Monitor")]
        self._is_monitored = bool(monitors)
        if monitors:
            self._lift(monitors)

    def _lift(self, monitors: list[gym.Wrapper]) -> None:
        """Move them above all that pays a vector, where they see this stream's rewards and its horizon."""
        for wrapper in list(wrappers(self)):
            while wrapper not in monitors and wrapper.env in monitors:
                wrapper.env = wrapper.env.env  # type: ignore[attr-defined]
        self.env = _PayBelowMonitor(self.env, self)
        for monitor in reversed(monitors):
            monitor.env, self.env = self.env, monitor

    @property
    def lifelong_spec(self) -> dict[str, Any]:
        """What the environment declares to an algorithm."""
        return self._task_spec(*self._reward_bounds)

    def optimal_value(self, task: ArrayLike | None = None) -> float | None:
        """The best expected return for ``task`` (this episode's by default), or None where that is not known.

        :param task: the weights on the objectives
        """
        task = self.task if task is None else checked_task(task, self.n_objectives)
        if self.true_front is None or (task < 0).any():  # a Pareto front says nothing about negative weights
            return None
        return float((self.true_front @ task).max())

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if self._assign(seed, options or {}) is not None:
            raise ValueError("TaskStream cannot set the start state of the environment it wraps: return a task alone.")
        rest = {key: value for key, value in (options or {}).items() if key != "task"}
        state, info = self.env.reset(seed=seed, options=rest or None)
        # A recorder, such as Minari's, needs the same keys in every info.
        return self._begin(self._flat(state)), {**info, "vector_reward": np.zeros(self.n_objectives)}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        outcome: Any = self.env.step(action)
        return outcome if self._is_monitored else self._pay(*outcome)

    def _pay(
        self, state: Any, reward: Any, terminated: bool, truncated: bool, info: dict[str, Any]
    ) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        vector = np.array(reward, dtype=np.float64).ravel()
        if vector.shape != (self.n_objectives,):
            raise ValueError(
                f"TaskStream needs a reward vector of length {self.n_objectives}, and the environment paid {reward!r}. "
                "Remove any wrapper that makes the reward a scalar, such as LinearReward."
            )
        return *self._advance(self._flat(state), vector, terminated, truncated), {**info, "vector_reward": vector}

    def _flat(self, state: Any) -> Any:
        if not self._is_nested:
            return state.copy() if isinstance(state, np.ndarray) else state
        parts = [np.ravel(value) for _, value in _parts(self.env.observation_space, state)]
        return np.concatenate(parts).astype(self._state_space.dtype)


class _PayBelowMonitor(gym.Wrapper):
    """Does a stream's part of each step early, so that a Monitor inside the stream sees its rewards and its horizon."""

    def __init__(self, env: gym.Env, stream: TaskStream) -> None:
        super().__init__(env)
        self._stream = stream

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        return self._stream._pay(*self.env.step(action))


def _reward_bounds(env: gym.Env) -> tuple[np.ndarray, np.ndarray]:
    if env.has_wrapper_attr("reward_space"):
        space = env.get_wrapper_attr("reward_space")
        return space.low.astype(np.float64), space.high.astype(np.float64)
    if env.has_wrapper_attr("reward_dim"):
        unbounded = np.full(env.get_wrapper_attr("reward_dim"), np.inf)
        return -unbounded, unbounded
    raise ValueError(
        "TaskStream wraps a vector-reward environment, which has a reward_space or a reward_dim; this one has neither. "
        "An environment with a scalar reward goes to the algorithm as it is."
    )


def _parts(space: spaces.Space, value: Any = None) -> list[tuple[spaces.Space, Any]]:
    """The simple spaces inside ``space``, each with its share of ``value``."""
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        return [(space, value)]
    keys = sorted(space.spaces) if isinstance(space, spaces.Dict) else range(len(space))
    return [part for key in keys for part in _parts(space[key], None if value is None else value[key])]  # type: ignore[index]


def _flat_space(space: spaces.Space) -> spaces.Box:
    """One Box for all the parts of ``space``; an integer one if they all are, so that the states stay discrete."""
    bounds = [_bounds(part) for part, _ in _parts(space)]
    low, high = (np.concatenate([np.ravel(pair[side]) for pair in bounds]) for side in (0, 1))
    dtype = np.float64 if np.issubdtype(low.dtype, np.floating) else np.int64
    return spaces.Box(low.astype(dtype), high.astype(dtype), dtype=dtype)


def _bounds(space: spaces.Space) -> tuple[Any, Any]:
    if isinstance(space, spaces.Box):
        return space.low, space.high
    if isinstance(space, spaces.Discrete):
        return space.start, space.start + space.n - 1
    if isinstance(space, spaces.MultiDiscrete):
        return space.start, space.start + space.nvec - 1
    if isinstance(space, spaces.MultiBinary):
        return np.zeros(space.shape, np.int64), np.ones(space.shape, np.int64)
    raise ValueError(f"TaskStream cannot flatten a {type(space).__name__} space: wrap it to give arrays of numbers.")
