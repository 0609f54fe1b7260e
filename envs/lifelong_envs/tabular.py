"""A task environment that is simulated from its exact model."""

from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from lifelong_envs.episodes import TaskEpisodes
from lifelong_envs.oracles import TabularModel
from lifelong_envs.tasks import Tasks, checked_task

FEEDBACK = ("known", "vector", "scalar")


class _Table:
    """A read-only table. It pickles as plain lists, so a model that holds one opens under any NumPy."""

    def __init__(self, table: ArrayLike) -> None:
        self.table = np.array(table, dtype=np.float64)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.table.tolist(),)


def _as_numpy(values: Any) -> np.ndarray:
    return values.cpu().numpy() if hasattr(values, "cpu") else np.asarray(values)


class FeatureTable(_Table):
    """``φ`` from a table ``[S, A, d]``."""

    def __call__(self, states: Any) -> np.ndarray:
        return self.table[_as_numpy(states)]


class RewardTable(_Table):
    """The known reward ``w · r_h(s, a)`` from a table ``[G, S, A, m]``."""

    def __call__(self, states: Any, tasks: Any, step: int) -> np.ndarray:
        return np.einsum("bam,bm->ba", self.table[step % len(self.table)][_as_numpy(states)], _as_numpy(tasks))


class TabularTaskEnv(TaskEpisodes, gym.Env):  # type: ignore[misc]
    """Finitely many states, with exact optimal and policy values.

    :param starts: the distribution of the start state
    :param feedback: what a learner is told about rewards: the function itself (``"known"``), each step's vector
        (``"vector"``), or only the ``"scalar"`` paid
    """

    metadata: ClassVar[dict[str, Any]] = {"render_modes": ["human", "ansi", "rgb_array"], "render_fps": 4}  # type: ignore[misc]

    def __init__(self, model: TabularModel, starts: np.ndarray, tasks: Tasks, feedback: str) -> None:
        if feedback not in FEEDBACK:
            raise ValueError(f"Unknown feedback={feedback!r}: pass one of {list(FEEDBACK)}.")
        _, self.n_states, n_actions, n_objectives = model.rewards.shape
        self.exact_model, self.feedback, self.start_distribution = model, feedback, starts
        self._cumulative = model.transitions.cumsum(-1)[..., :-1]
        self.action_space = spaces.Discrete(n_actions)
        self._init_tasks(spaces.Discrete(self.n_states), n_objectives, model.horizon, tasks)

    @property
    def lifelong_spec(self) -> dict[str, Any]:
        """What the environment declares to an algorithm. Rewards lie in ``[0, 1]``, as in the paper."""
        rewards = self.exact_model.rewards
        spec = self._task_spec(np.zeros(self.n_objectives), np.ones(self.n_objectives))
        spec["stationary"] = len(rewards) == 1
        if self.feedback == "known":
            spec["reward_fn"] = RewardTable(rewards)
        return spec

    def optimal_value(self, task: ArrayLike | None = None, state: int | None = None) -> float:
        """``V*(state, task)`` at the first step; this episode's task and start state by default.

        :param task: the weights on the objectives
        :param state: the one to start from
        """
        task, state = self._or_current(task, state)
        return float(self.exact_model.optimal_q(task)[0, state].max())

    def policy_value(self, policy: ArrayLike, task: ArrayLike | None = None, state: int | None = None) -> float:
        """``V^π(state, task)`` for actions ``[H, S]`` or action probabilities ``[H, S, A]``.

        :param policy: the actions, or their probabilities
        :param task: this episode's by default
        :param state: the one to start from; this episode's by default
        """
        task, state = self._or_current(task, state)
        return float(self.exact_model.policy_values(np.asarray(policy), task)[state])

    def _set_render_mode(self, render_mode: str | None) -> None:
        if render_mode is not None and render_mode not in (modes := self.metadata["render_modes"]):
            raise ValueError(f"render_mode must be None or one of {modes}, got {render_mode!r}.")
        self.render_mode = render_mode

    def _as_text(self) -> str:
        return f"step {self._step}, state {self.state}, task {self.task.round(2)}"

    def _as_picture(self) -> np.ndarray:
        """A strip with a square for each state, and the present one white."""
        return np.kron(np.arange(self.n_states)[None, :, None] == self.state, np.full((16, 16, 3), 255, np.uint8))

    def render(self) -> Any:
        """The present state, as text or a picture, by ``render_mode``."""
        if self.render_mode == "human":
            print(self._as_text())
        return {"ansi": self._as_text, "rgb_array": self._as_picture}.get(self.render_mode or "", lambda: None)()

    def _or_current(self, task: ArrayLike | None, state: int | None) -> tuple[np.ndarray, int]:
        weights = self.task if task is None else checked_task(task, self.n_objectives)
        return weights, self._start_state if state is None else state

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        options = options or {}
        start = options.get("state", self._assign(seed, options))
        if start is None:
            start = self.np_random.choice(self.n_states, p=self.start_distribution)
        if not 0 <= start < self.n_states:
            raise ValueError(f"The start state must be from 0 to {self.n_states - 1}, got {start}.")
        self.state = int(start)
        return self._begin(self.state), {} if self.feedback == "scalar" else {
            "vector_reward": np.zeros(self.n_objectives)
        }

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        index = (self._step % len(self._cumulative), self.state, int(action))
        vector = self.exact_model.rewards[index]
        self.state = int(self._cumulative[index].searchsorted(self.np_random.random(), side="right"))
        info = {} if self.feedback == "scalar" else {"vector_reward": vector.copy()}
        return *self._advance(self.state, vector, False, False), info


def every_observation(n_states: int, horizon: int, task: np.ndarray) -> dict[str, np.ndarray]:
    """A batch of all ``H * S`` observations of one task, step by step: what an agent is asked to get its policy."""
    return {
        "state": np.tile(np.arange(n_states), horizon),
        "task": np.tile(task, (horizon * n_states, 1)),
        "step": np.repeat(np.arange(horizon), n_states),
    }
