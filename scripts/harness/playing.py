"""The one way in which a benchmark plays episodes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

Reward = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@dataclass
class Episode:
    observations: list[Any]
    actions: list[Any] = field(default_factory=list)
    rewards: list[float] = field(default_factory=list)
    infos: list[dict[str, Any]] = field(default_factory=list)

    def total(self, reward: Reward | None = None, gamma: float = 1.0) -> float:
        """The return, of the environment's own reward or of a known one."""
        states = np.array(self.observations)
        rewards = self.rewards if reward is None else reward(states[:-1], np.array(self.actions), states[1:])
        return float(gamma ** np.arange(len(rewards)) @ rewards)


def play(
    predict: Callable[..., Any] | None, envs: Sequence[gym.Env], first_seed: int | None, tasks: Any = None
) -> list[Episode]:
    """One greedy episode in each environment, in one batch.

    :param predict: as SB3's; None plays at random
    :param tasks: for each environment that is a ``TaskStream``
    """
    episodes = []
    for index, env in enumerate(envs):
        env.action_space.seed(None if first_seed is None else first_seed + index)
        options = None if tasks is None else {"task": tasks[index]}
        episodes.append(
            Episode([env.reset(seed=None if first_seed is None else first_seed + index, options=options)[0]])
        )
    running, state = list(range(len(envs))), None
    while running:
        if predict is None:
            actions = [env.action_space.sample() for env in envs]
        else:
            actions, state = predict(_batch([each.observations[-1] for each in episodes]), state, deterministic=True)
        for index in list(running):
            observation, reward, terminated, truncated, info = envs[index].step(actions[index])
            episode = episodes[index]
            episode.observations.append(observation)
            episode.actions.append(actions[index])
            episode.rewards.append(float(reward))
            episode.infos.append(info)
            if terminated or truncated:
                running.remove(index)
    return episodes


def mean_return(episodes: Sequence[Episode], reward: Reward | None = None) -> float:
    return float(np.mean([episode.total(reward) for episode in episodes]))


def _batch(observations: list[Any]) -> Any:
    if isinstance(observations[0], dict):
        return {key: np.array([each[key] for each in observations]) for key in observations[0]}
    return np.array(observations)
