"""Evaluating the greedy policy on fixed tasks."""

import importlib.util
import inspect
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.logger import Figure
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from sb3_lifelong.adapters.environment import attribute
from sb3_lifelong.adapters.stacks import stacks_of
from sb3_lifelong.agent.errors import LifelongWarning, Reporter
from sb3_lifelong.algorithms.base import BaseLifelongAlgorithm
from sb3_lifelong.callbacks.events import EventCallback
from sb3_lifelong.callbacks.metrics import as_tag, family_figure, forgetting, front_figure, tasks_figure
from sb3_lifelong.callbacks.oracles import known_task
from sb3_lifelong.callbacks.playing import SEED, Played, play_greedily, require_tasks

_N_TASKS = 20
_MOST_OBJECTIVES, _MOST_OBJECTIVES_OF_MANY_TASKS = 12, 6  # for the hypervolume, whose cost is exponential in them


class TaskEvalCallback(EventCallback):
    """Plays greedy episodes of some fixed tasks, with our algorithms or with SB3's own. Training goes on exactly as it
    would have without it, even if an evaluation fails.

    Given one environment, it plays one episode of each task, and logs the mean return as ``eval/expected_utility``.
    Where the environment gives ``info["vector_reward"]``, it also logs ``eval/hypervolume`` and the figure
    ``eval/front``; and where it reports success, ``eval/success_rate``. ``history`` has ``timestep`` and those three
    numbers, and ``front`` the last return vectors ``[n, m]``.

    Given a dictionary of environments, it logs each one's ``eval/return/NAME``, their mean ``eval/expected_utility``,
    ``eval/forgetting`` and the figure ``eval/tasks``. Where success is reported, it logs ``eval/success_rate/NAME``.
    ``history`` then has ``forgetting``, ``return/NAME`` and ``success_rate/NAME`` too. Another algorithm is told which
    task to play if its ``predict`` takes ``task=``, once it has been trained on it.

    A task is scored by its own ``reward`` and ``terminated``, where it has them. A family has other parameters in each
    episode, and logs the figure ``eval/family/NAME``.

    :param eval_env: an environment of its own, wrapped as the training one is; an outermost ``VecNormalize`` may be
        left off. Or a dictionary of those, by the names of ``set_task``; for SB3's algorithms, in the order of
        training.
    :param eval_freq: in calls of the callback, as for ``EvalCallback``; 0 for never
    :param tasks: ``(n, m)``. By default 20 that are uniform on the simplex; or where an environment draws its own tasks
        or goals, those of fixed seeds.
    :param reference_point: of the hypervolume. By default it is a little below the worst returns so far, and
        ``history`` is worked out again when it moves. Pass one to compare runs.
    :param verbose: as for any SB3 callback
    :param n_eval_episodes: in each environment, where there are no ``tasks``
    :param best_model_save_path: a folder for ``best_model.zip``, the model with the highest ``eval/expected_utility``
    """

    _columns: tuple[str, ...] = ("timestep", "expected_utility", "hypervolume", "success_rate")

    def __init__(
        self,
        eval_env: gym.Env | VecEnv | Mapping[str, gym.Env | VecEnv],
        eval_freq: int = 10_000,
        tasks: ArrayLike | None = None,
        reference_point: ArrayLike | None = None,
        verbose: int = 0,
        n_eval_episodes: int = _N_TASKS,
        best_model_save_path: str | Path | None = None,
    ) -> None:
        self._named = (
            {str(name): _as_vec_env(env) for name, env in eval_env.items()} if isinstance(eval_env, Mapping) else {}
        )
        if isinstance(eval_env, Mapping) and (not eval_env or tasks is not None or reference_point is not None):
            raise ValueError(
                "A dictionary needs at least one environment, and takes neither tasks nor reference_point."
            )
        if n_eval_episodes < 1:
            raise ValueError(f"n_eval_episodes must be at least 1; got {n_eval_episodes}.")
        by_task = (f"{figure}/{name}" for figure in ("return", "success_rate") for name in self._named)
        self._columns += ("forgetting", *by_task) if self._named else ()
        super().__init__(verbose)
        self.eval_env = next(iter(self._named.values())) if self._named else _as_vec_env(eval_env)
        self.eval_freq, self.n_eval_episodes, self.front = eval_freq, n_eval_episodes, np.zeros((0, 0))
        m = None if self._named else attribute(self.eval_env, "n_objectives")
        if tasks is None and m is not None:
            tasks = np.random.default_rng(SEED).dirichlet(np.ones(m), _N_TASKS)
        self.tasks = None if tasks is None else _checked("tasks", tasks, 2, m)
        self.reference_point = None if reference_point is None else _checked("reference_point", reference_point, 1, m)
        if m is not None and not all(map(importlib.util.find_spec, ("moocore", "matplotlib"))):
            raise ImportError("TaskEvalCallback needs moocore and matplotlib: install them, or the extra [mo].")
        self.best_model_save_path = best_model_save_path
        self._after_own_turn: dict[str, float] = {}  # each task's return when it was last being trained
        self._moves_reference, self._reporter = reference_point is None, Reporter()
        self._fronts: dict[int, np.ndarray] = {}  # by the row of the history
        self._training_envs: list[VecEnv] = []
        self._turns: list[str | None] = []  # the task that was being trained at each evaluation
        self._n_steps = 0  # over all calls of learn
        self._steps_so_far: list[int] = []  # that count, at each evaluation

    def _init_callback(self) -> None:
        training = _inner_envs(self.training_env)
        if any(_inner_envs(env) & training for env in self._named.values() or [self.eval_env]):
            raise ValueError("eval_env is the training environment, whose episodes it would cut short: make another.")
        if self.tasks is not None and self.eval_freq > 0:
            require_tasks(self.eval_env, self.tasks)

    def _on_step(self) -> bool:
        self._n_steps += self.training_env.num_envs
        if self._named and self.training_env not in self._training_envs:
            self._training_envs.append(self.training_env)
        if self.eval_freq <= 0 or self.n_calls % self.eval_freq:
            return True
        try:
            values = self._evaluate_named_tasks() if self._named else self._evaluate()
        except LifelongWarning:
            raise
        except Exception as error:
            message = f"TaskEvalCallback could not evaluate ({type(error).__name__}: {error}). Training goes on."
            self._reporter.warn("failure", f"{message} Check that eval_env is wrapped as the training one is.")
            return True
        self._keep(timestep=self.num_timesteps, **{"hypervolume": math.nan, **values})
        for name, value in values.items():
            if not math.isnan(value):
                # The console cuts long keys short, and refuses two that are then the same.
                self.logger.record(
                    f"eval/{as_tag(name)}", value, exclude=("stdout", "log") if len(as_tag(name)) > 30 else None
                )
        utilities = self._history["expected_utility"]
        if self.best_model_save_path is not None and utilities[-1] > np.fmax.reduce([-math.inf, *utilities[:-1]]):
            self.model.save(Path(self.best_model_save_path, "best_model"))
        if self._named and importlib.util.find_spec("matplotlib"):
            returns = {name: self._history[f"return/{name}"] for name in self._named}
            self._record_figure("tasks", tasks_figure(self._steps_so_far, returns, self._turns))
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)
        return True

    def _record_figure(self, name: str, figure: Any) -> None:
        self.logger.record(f"eval/{name}", Figure(figure, close=True), exclude=("stdout", "log", "json", "csv"))

    def _play(self, env: VecEnv, name: str | None) -> Played:
        """:param name: None plays the present task, and takes the environment's rewards"""
        model, n_episodes = self.model, self.n_eval_episodes
        task = known_task(model, name or model.task) if isinstance(model, BaseLifelongAlgorithm) else None
        if task is not None and (task.is_lost if name else task.family):
            reason = f"a function of {name!r} was lost" if name else f"the family {task.name!r} cannot stand in for it"
            self._reporter.warn(reason, f"TaskEvalCallback leaves a task out, because {reason}. Give it with set_task.")
            return Played(*np.full((3, n_episodes), math.nan))
        if task is None or task.family is None:
            return play_greedily(model, env, self.tasks, n_episodes, self._reporter, name)
        assert isinstance(model, BaseLifelongAlgorithm)
        members = task.family.spread(n_episodes)
        played = play_greedily(model, env, None, n_episodes, self._reporter, name, members)
        if importlib.util.find_spec("matplotlib"):
            forecasts = [model.policy.agent.forecast(model.policy.task_index(name), member) for member in members]
            expected = np.array([math.nan if each is None else each.episode_return for each in forecasts])
            self._record_figure(
                f"family/{as_tag(task.name)}", family_figure(task.name, members, played.returns, expected)
            )
        return played

    def _evaluate(self) -> dict[str, float]:
        name = self.model.task if isinstance(self.model, BaseLifelongAlgorithm) else None
        played = self._play(self.eval_env, name if known_task(self.model, name) else None)
        values = {"expected_utility": float(played.returns.mean()), "success_rate": float(played.successes.mean())}
        if np.isfinite(played.vectors).all():
            self.front, values["hypervolume"] = played.vectors, self._hypervolume(played.vectors)
            self._record_figure("front", front_figure(self.front, self.tasks))
        return values

    def _evaluate_named_tasks(self) -> dict[str, float]:
        """A task that the model does not have yet is played as its present one."""
        turn = self._turn()
        if isinstance(self.model, BaseLifelongAlgorithm):
            known: list[Any] = self.model.tasks
        else:
            known = [*self._turns, turn] if "task" in inspect.signature(self.model.predict).parameters else []
        played = {name: self._play(env, name if name in known else None) for name, env in self._named.items()}
        returns = {name: float(each.returns.mean()) for name, each in played.items()}
        self._turns.append(turn)
        self._steps_so_far.append(self._n_steps)
        return {
            "expected_utility": float(np.mean(list(returns.values()))),
            "success_rate": float(np.mean([each.successes for each in played.values()])),
            "forgetting": self._forgetting(returns, turn),
            **{f"return/{name}": value for name, value in returns.items()},
            **{f"success_rate/{name}": float(each.successes.mean()) for name, each in played.items()},
        }

    def _forgetting(self, returns: dict[str, float], turn: str | None) -> float:
        """Our models keep each task's return after its turn, and save it, so that a resumed run goes on from there."""
        is_ours = isinstance(self.model, BaseLifelongAlgorithm)
        saved = vars(self.model).setdefault("_return_after_turn", {}) if is_ours else {}
        if turn is not None:
            self._after_own_turn[turn] = saved[turn] = returns[turn]
        before = {
            name: value for name, value in (saved | self._after_own_turn).items() if name in returns and name != turn
        }
        if before:
            return forgetting(list(before.values()), [returns[name] for name in before])
        agent: Any = getattr(self.model.policy, "agent", None)
        others = [agent.tasks.find(name) for name in returns if name != turn] if is_ours else []
        if not any(task is not None and agent.latest(task) for task in others):
            return 0.0
        self.logger.warn(
            "TaskEvalCallback leaves eval/forgetting out, since no earlier task was evaluated in its own turn. Pass "
            "the callback to each call of learn.",
        )
        return math.nan

    def _turn(self) -> str | None:
        """The task that is being trained. SB3's algorithms have no names, so each new environment is the next task."""
        names = list(self._named)
        if not isinstance(self.model, BaseLifelongAlgorithm):
            return names[self._training_envs.index(self.training_env) % len(names)]
        if self.model.task not in names and not set(names) <= set(self.model.tasks):
            self._reporter.warn(
                "names",
                f"The model's task {self.model.task!r} is not among TaskEvalCallback's {names}, and those that the "
                'model lacks are played as that one. Use the names of set_task; the first task is "default".',
            )
        return self.model.task if self.model.task in names else None

    def _hypervolume(self, front: np.ndarray) -> float:
        import moocore

        front = np.unique(front, axis=0)
        if front.shape[1] > (_MOST_OBJECTIVES if len(front) <= _N_TASKS else _MOST_OBJECTIVES_OF_MANY_TASKS):
            self._reporter.warn(
                "hypervolume",
                f"The hypervolume of {front.shape[1]} objectives would take too long, so TaskEvalCallback leaves it "
                f"out.",
            )
            return math.nan
        self._fronts[len(self._history["timestep"])] = front
        if self._moves_reference and (self.reference_point is None or (front <= self.reference_point).any()):
            points = np.vstack(list(self._fronts.values()))
            self.reference_point = points.min(0) - 0.1 * np.where(abs(points).max(0) > 0, abs(points).max(0), 1)
            for row, earlier in list(self._fronts.items())[:-1]:
                self._history["hypervolume"][row] = moocore.hypervolume(
                    earlier, ref=self.reference_point, maximise=True
                )
        return float(moocore.hypervolume(front, ref=self.reference_point, maximise=True))


def _as_vec_env(env: Any) -> VecEnv:
    if not isinstance(env, gym.Env | VecEnv):
        raise TypeError(f"eval_env must be a Gymnasium environment, a VecEnv or a dictionary of those; got {env!r}.")
    wrapped = env if isinstance(env, VecEnv) else DummyVecEnv([lambda: env])
    if any(layer.pays_vector for layer in stacks_of(wrapped)[0][:1]):
        raise ValueError("eval_env pays a reward vector: wrap it in TaskStream, as the training environment is.")
    return wrapped


def _inner_envs(env: VecEnv) -> set[int]:
    inner = env.unwrapped
    return {id(each.unwrapped) for each in inner.envs} if isinstance(inner, DummyVecEnv) else {id(inner)}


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
