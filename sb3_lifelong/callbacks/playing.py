"""Greedy episodes from fixed seeds, which leave training as it was."""

import inspect
import math
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, cast

import numpy as np
import torch as th
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from sb3_lifelong.adapters.environment import current_masks, has, masks_are_data, time_limit
from sb3_lifelong.agent.errors import Reporter
from sb3_lifelong.agent.goals import success
from sb3_lifelong.algorithms.policy import AgentPolicy
from sb3_lifelong.callbacks.oracles import known_task

SEED = 20_220_601
MOST_STEPS = 20_000  # of an episode with no time limit


class Played(NamedTuple):
    """For each episode. The last two are NaN where the environment does not report them."""

    returns: np.ndarray
    vectors: np.ndarray
    successes: np.ndarray


def play_greedily(
    model: BaseAlgorithm,
    env: VecEnv,
    tasks: np.ndarray | None,
    n_episodes: int,
    reporter: Reporter,
    name: str | None = None,
    members: np.ndarray | None = None,
) -> Played:
    """One episode of each of ``tasks`` ``(n, m)``, or else ``n_episodes``.

    :param name: the named task to play, and to score by its own reward and termination
    :param members: of a family, one for each episode
    """
    n_episodes, episodes = n_episodes if tasks is None else len(tasks), []
    with _keeping_random_state(), _normalising_as(model, env):
        for first in range(0, n_episodes, env.num_envs):
            own = None if members is None else members[(first + np.arange(env.num_envs)) % len(members)]
            episodes += _play(model, env, _reset(env, tasks, first), reporter, name, own)
    return Played(*map(np.array, zip(*episodes[:n_episodes], strict=True)))


def _reset(env: VecEnv, tasks: np.ndarray | None, first: int) -> Any:
    env.seed(SEED + first)
    if tasks is not None:
        env.set_options([{"task": task} for task in tasks[(first + np.arange(env.num_envs)) % len(tasks)]])
    return env.reset()


def _play(
    model: BaseAlgorithm,
    env: VecEnv,
    observations: Any,
    reporter: Reporter,
    name: str | None,
    members: np.ndarray | None,
) -> list[list[Any]]:
    normalizer = model.get_vec_normalize_env() if unwrap_vec_normalize(env) is None else None
    policy = cast(AgentPolicy, model.policy)
    scaling = policy.normalisation(policy.task_index(name)).scaling() if isinstance(policy, AgentPolicy) else None
    reads_masks = has(env, "action_masks") and "action_masks" in inspect.signature(model.predict).parameters
    are_data = reads_masks and masks_are_data(env)
    known = None if name is None else known_task(model, name)
    arguments: dict[str, Any] = {} if name is None else {"task": name}
    if members is not None:
        arguments["parameters"] = members
    episodes: list[list[Any]] = [[0.0, 0.0, math.nan] for _ in range(env.num_envs)]
    state, starts, is_over = None, np.ones(env.num_envs, bool), np.zeros(env.num_envs, bool)
    for _ in range(time_limit(env) or MOST_STEPS):
        if reads_masks:
            arguments["action_masks"] = current_masks(env, are_data)
        if scaling is not None:
            shown = policy.reader.scale(observations, scaling)
        else:
            shown = observations if normalizer is None else normalizer.normalize_obs(observations)
        actions, state = model.predict(shown, state, starts, deterministic=True, **arguments)
        before = None if known is None else _rows(policy, observations)
        observations, rewards, dones, infos = env.step(actions)
        is_ended = np.zeros(env.num_envs, bool)
        if known is not None and before is not None:
            steps = before, policy.actions.encode(actions)[0], _rows(policy, observations, infos)
            rewards = rewards if known.learns_reward else known.rewards(*steps, members)
            is_ended = known.terminations(*steps, members) if known.terminated else is_ended
        for index in np.flatnonzero(~is_over).tolist():
            episode, info = episodes[index], infos[index]
            episode[0] += float(rewards[index])
            episode[1] = episode[1] + np.asarray(info.get("vector_reward", math.nan), np.float64)
            episode[2] = float(success(info, math.nan))
        starts = np.asarray(dones) != 0
        is_over |= starts | is_ended
        if is_over.all():
            return episodes
    reporter.warn(
        "endless", f"An evaluation episode was cut off after {MOST_STEPS:,} steps: give eval_env a TimeLimit."
    )
    return episodes


def _rows(policy: AgentPolicy, observations: Any, infos: Any = ()) -> np.ndarray:
    """The states. Where ``infos`` say that an episode has ended, its last."""
    rows = policy.reader.read(observations, 0)[0].rows
    for index, info in enumerate(infos):
        if (last := info.get("terminal_observation")) is not None:
            rows[index] = policy.recognised(policy.reader.read(last, 0)[0].rows)[0]
    return rows


def require_tasks(env: VecEnv, tasks: np.ndarray) -> None:
    if has(env, "set_tasks"):
        return
    with _keeping_random_state():
        observations, normalizer = _reset(env, tasks, 0), unwrap_vec_normalize(env)
    observations = observations if normalizer is None else normalizer.get_original_obs()
    shown = observations.get("task") if isinstance(observations, dict) else None
    if shown is None or not np.allclose(shown[0], tasks[0], atol=1e-5):
        raise ValueError(
            'eval_env did not take the task in reset(options={"task": ...}). Make it do so, or remove tasks=, and it '
            "will draw its own from fixed seeds."
        )


@contextmanager
def _normalising_as(model: BaseAlgorithm, env: VecEnv) -> Iterator[None]:
    """An evaluation environment's own ``VecNormalize``, wherever it is among the wrappers, takes the statistics of the
    training one, and leaves the rewards as they are. For this package's models it is switched off, since each task has
    statistics of its own."""
    own = unwrap_vec_normalize(env)
    training = None if isinstance(model.policy, AgentPolicy) else model.get_vec_normalize_env()
    if own is None:
        yield
        return
    before = dict(vars(own))
    own.training, own.norm_reward, own.norm_obs = False, False, training is not None and training.norm_obs
    if training is not None and training.norm_obs:
        vars(own).update(
            {name: getattr(training, name) for name in ("obs_rms", "norm_obs_keys", "clip_obs", "epsilon")}
        )
    try:
        yield
    finally:
        vars(own).update(before)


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
