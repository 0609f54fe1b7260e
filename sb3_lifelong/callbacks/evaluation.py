"""The greedy policy on fixed tasks that it was not trained on."""

import importlib.util
import inspect
import math
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
import torch as th
from numpy.typing import ArrayLike
from stable_baselines3.common.logger import Figure
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, unwrap_vec_normalize

from sb3_lifelong.algorithms.environment import attribute, current_masks, masks_are_data
from sb3_lifelong.callbacks.events import EventCallback
from sb3_lifelong.observations import success

_N_TASKS, _SEED = 20, 20_220_601


class TaskEvalCallback(EventCallback):
    """Plays one greedy episode of each of some fixed tasks, with our algorithms or with SB3's own. Training goes on
    exactly as it would have without it.

    It logs the mean return as ``eval/expected_utility``. Where the environment gives ``info["vector_reward"]``, it also
    logs ``eval/hypervolume`` and the figure ``eval/front``; and where it reports success, ``eval/success_rate``.
    ``history`` has ``timestep`` and those three numbers, and ``front`` the last return vectors ``[n, m]``.

    :param eval_env: an environment of its own, wrapped as the training one is; ``VecNormalize`` may be left off
    :param eval_freq: in calls of the callback, as for ``EvalCallback``; 0 for never
    :param tasks: ``(n, m)``. By default 20 that are uniform on the simplex; or where an environment draws its own tasks
        or goals, those of 20 fixed seeds.
    :param reference_point: of the hypervolume; by default a little below the first evaluation's worst returns. Pass one
        to compare runs.
    :param verbose: as for any SB3 callback
    """

    _columns = ("timestep", "expected_utility", "hypervolume", "success_rate")

    def __init__(
        self,
        eval_env: gym.Env | VecEnv,
        eval_freq: int = 10_000,
        tasks: ArrayLike | None = None,
        reference_point: ArrayLike | None = None,
        verbose: int = 0,
    ) -> None:
        super().__init__(verbose)
        if not isinstance(eval_env, gym.Env | VecEnv):
            raise TypeError(f"eval_env must be a Gymnasium environment or a VecEnv; got {eval_env!r}.")
        self.eval_env = eval_env if isinstance(eval_env, VecEnv) else DummyVecEnv([lambda: eval_env])  # type: ignore[list-item]
        self.eval_freq, self.front = eval_freq, np.zeros((0, 0))
        m = attribute(self.eval_env, "n_objectives")
        if (
            m is None
            and self.eval_env.has_attr("reward_space")
            and attribute(self.eval_env, "reward_space").low.size > 1
        ):
            raise ValueError("eval_env pays a reward vector: wrap it in TaskStream, as the training environment is.")
        if tasks is None and m is not None:
            tasks = np.random.default_rng(_SEED).dirichlet(np.ones(m), _N_TASKS)
        self.tasks = None if tasks is None else _checked("tasks", tasks, 2, m)
        self.reference_point = None if reference_point is None else _checked("reference_point", reference_point, 1, m)
        if m is not None and not all(map(importlib.util.find_spec, ("moocore", "matplotlib"))):
            raise ImportError("TaskEvalCallback needs moocore and matplotlib: install them, or the extra [mo].")

    def _init_callback(self) -> None:
        own, training = (
            {id(each.unwrapped) for each in getattr(env.unwrapped, "envs", [env])}
            for env in (self.eval_env, self.training_env)
        )
        if own & training:
            raise ValueError("eval_env is the training environment, whose episodes it would cut short: make another.")

    def _on_step(self) -> bool:
        if self.eval_freq <= 0 or self.n_calls % self.eval_freq:
            return True
        n_tasks, n_envs = _N_TASKS if self.tasks is None else len(self.tasks), self.eval_env.num_envs
        with _keeping_random_state():
            episodes = [each for first in range(0, n_tasks, n_envs) for each in self._play(first)][:n_tasks]
        returns, vectors, successes = zip(*episodes, strict=True)
        values = {
            "expected_utility": float(np.mean(returns)),
            "hypervolume": math.nan,
            "success_rate": float(np.mean(successes)),
        }
        if np.isfinite(front := np.array(vectors)).all():
            self.front, values["hypervolume"] = front, self._hypervolume(front)
            self.logger.record(
                "eval/front", Figure(self._picture(front), close=True), exclude=("stdout", "log", "json", "csv")
            )
        for name, value in values.items():
            if not math.isnan(value):
                self.logger.record(f"eval/{name}", value)
        self._keep(timestep=self.num_timesteps, **values)
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)
        return True

    def _play(self, first: int) -> list[list[Any]]:
        """An episode in each environment, from this task on: its return, its vector and its success, or else NaN."""
        env, model, n_envs = self.eval_env, self.model, self.eval_env.num_envs
        inner, outer = unwrap_vec_normalize(env), model.get_vec_normalize_env()
        reads_masks = env.has_attr("action_masks") and "action_masks" in inspect.signature(model.predict).parameters
        are_data = reads_masks and masks_are_data(env)
        env.seed(_SEED + first)
        tasks = None if self.tasks is None else self.tasks[(first + np.arange(n_envs)) % len(self.tasks)]
        env.set_options(None if tasks is None else [{"task": task} for task in tasks])
        observations: Any = env.reset()
        episodes: list[list[Any]] = [[0.0, 0.0, math.nan] for _ in range(n_envs)]
        if tasks is not None:
            _require_tasks(observations if inner is None else inner.get_original_obs(), tasks, env)
        state, starts, is_over = None, np.ones(n_envs, bool), np.zeros(n_envs, bool)
        while not is_over.all():
            observations = observations if inner is None else inner.get_original_obs()
            masks = {"action_masks": current_masks(env, are_data)} if reads_masks else {}
            observations = observations if outer is None else outer.normalize_obs(observations)
            actions, state = model.predict(observations, state, starts, deterministic=True, **masks)
            observations, rewards, starts, infos = env.step(actions)
            rewards = rewards if inner is None else inner.get_original_reward()
            for index in np.flatnonzero(~is_over).tolist():
                episode, info = episodes[index], infos[index]
                episode[0] += float(rewards[index])
                episode[1] = episode[1] + np.asarray(info.get("vector_reward", math.nan), np.float64)
                episode[2] = float(success(info, math.nan))
            is_over |= starts
        return episodes

    def _hypervolume(self, front: np.ndarray) -> float:
        import moocore

        if self.reference_point is None:
            self.reference_point = front.min(0) - 0.1 * np.where(abs(front).max(0) > 0, abs(front).max(0), 1)
        return float(moocore.hypervolume(front, ref=self.reference_point, maximise=True))

    def _picture(self, front: np.ndarray) -> Any:
        """Two objectives against each other; more as a line for each task."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(5, 4), layout="constrained")
        panel = figure.subplots()
        if front.shape[1] == 2:
            colours = np.arange(len(front)) if self.tasks is None else self.tasks[:, 0]
            points = panel.scatter(front[:, 0], front[:, 1], c=colours)
            figure.colorbar(points, label="episode" if self.tasks is None else "weight of objective 1")
            panel.set(xlabel="return of objective 1", ylabel="return of objective 2")
        else:
            objectives = np.arange(front.shape[1]) + 1
            panel.plot(objectives, front.T, "o-", alpha=0.6)
            panel.set(xlabel="objective", ylabel="return, a line for each task", xticks=objectives)
        return figure


def _checked(name: str, values: ArrayLike, n_axes: int, m: int | None) -> np.ndarray:
    array = np.array(values, np.float64, ndmin=n_axes)  # type: ignore[call-overload]
    if (
        array.ndim != n_axes
        or not array.size
        or array.shape[-1] != (m or array.shape[-1])
        or not np.isfinite(array).all()
    ):
        raise ValueError(
            f"{name} must be finite, with {m or 'm'} numbers along the last of {n_axes} axes; got {values!r}."
        )
    return array


def _require_tasks(observations: Any, tasks: np.ndarray, env: VecEnv) -> None:
    shown = observations.get("task") if isinstance(observations, dict) else None
    if not env.has_attr("set_tasks") and not (shown is not None and np.allclose(shown, tasks, atol=1e-5)):
        raise ValueError(
            'eval_env did not take the task in reset(options={"task": ...}). Make it do so, or remove tasks=, and it '
            "will draw its own from fixed seeds."
        )


@contextmanager
def _keeping_random_state() -> Iterator[None]:
    """An environment or a policy may draw from the global generators, as SB3's training does."""
    python, numpy = random.getstate(), np.random.get_state()
    try:
        with th.random.fork_rng(devices=[]):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
