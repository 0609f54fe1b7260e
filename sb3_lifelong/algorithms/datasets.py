"""SB3's replay buffers and Minari's datasets, as mappings of arrays."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer


def as_arrays(data: Any) -> Mapping[str, Any]:
    if isinstance(data, Mapping):
        return data
    if isinstance(data, ReplayBuffer):
        return _from_replay_buffer(data)
    if hasattr(data, "iterate_episodes"):
        return _from_minari(data)
    raise TypeError(
        "learn_offline takes a Minari dataset, an SB3 replay buffer or a mapping of arrays; got "
        f"{type(data).__name__}. Open a saved one with minari.load_dataset, DQN.load_replay_buffer or numpy.load."
    )


def _each(function: Callable[..., Any], *values: Any) -> Any:
    """``function`` of the arrays that are at the same place in some nested observations."""
    if isinstance(values[0], Mapping):
        return {key: _each(function, *(value[key] for value in values)) for key in values[0]}
    if isinstance(values[0], tuple):
        return tuple(_each(function, *parts) for parts in zip(*values, strict=True))
    return function(*values)


def _from_replay_buffer(buffer: ReplayBuffer) -> dict[str, Any]:
    """Oldest first, and one environment after another."""
    order = (np.arange(buffer.size()) + buffer.pos * buffer.full) % buffer.buffer_size
    if buffer.optimize_memory_usage and buffer.full:
        order = order[1:]  # its observation has been overwritten

    def rows(array: np.ndarray, shift: int = 0) -> np.ndarray:
        return array[(order + shift) % buffer.buffer_size].swapaxes(0, 1).reshape(-1, *array.shape[2:])

    dones, timeouts = rows(buffer.dones) != 0, rows(buffer.timeouts) != 0
    truncations = dones & timeouts
    if len(order):
        truncations[len(order) - 1 :: len(order)] = True
    actions = rows(buffer.actions)
    return {
        "observations": _each(rows, buffer.observations),
        "actions": actions
        if isinstance(buffer.action_space, spaces.Discrete)
        else actions.reshape(-1, *buffer.action_space.shape or ()),
        "rewards": rows(buffer.rewards),
        "next_observations": rows(buffer.observations, 1)
        if buffer.optimize_memory_usage
        else _each(rows, buffer.next_observations),
        "terminations": dones & ~timeouts,
        "truncations": truncations,
    }


def _from_minari(dataset: Any) -> dict[str, Any]:
    """Reward vectors and masks are taken from the infos, if those were recorded."""
    episodes = []
    for episode in dataset.iterate_episodes():
        n_steps, infos = len(episode.rewards), episode.infos or {}
        fields = {
            "observations": _each(lambda array: array[:-1], episode.observations),
            "actions": episode.actions,
            "rewards": episode.rewards,
            "next_observations": _each(lambda array: array[1:], episode.observations),
            "terminations": episode.terminations,
            "truncations": np.append(episode.truncations[:-1], True),
        }
        if "vector_reward" in infos:
            fields["vector_rewards"] = infos["vector_reward"][-n_steps:]
        if len(masks := infos.get("action_masks", ())) == n_steps + 1:
            fields |= {"action_masks": masks[:-1], "next_action_masks": masks[1:]}
        episodes.append(fields)
    if not episodes:
        raise ValueError("The Minari dataset has no episodes.")
    return _each(lambda *arrays: np.concatenate(arrays), *episodes)
