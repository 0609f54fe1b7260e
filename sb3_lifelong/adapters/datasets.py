"""SB3's replay buffers, Minari's datasets and pandas' tables, as mappings of arrays."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer

from sb3_lifelong.agent.actions import ActionCodec, Continuous, Factored


class Source(NamedTuple):
    """A data set's arrays, and what its way of storing them has lost.

    :param first_rows: those that may be in the middle of an episode, whose start was overwritten
    :param is_compact: whether an episode's last observation is lost, and a time limit is written as a termination
    :param may_lack_masks: whether a mask with no valid action is one that was not recorded
    """

    fields: Mapping[str, Any]
    first_rows: tuple[int, ...] = ()
    is_compact: bool = False
    may_lack_masks: bool = False


def is_table(data: Any) -> bool:
    return isinstance(data, Mapping) or hasattr(data, "iloc")


def as_source(data: Any, actions: ActionCodec, scaled_actions: bool | None) -> Source:
    if is_table(data):
        return Source(
            {name: from_cells(values) for name, values in data.items() if name != "infos"}
            | {"infos": data.get("infos")}
        )
    if isinstance(data, ReplayBuffer):
        return _from_replay_buffer(data, actions, scaled_actions)
    if hasattr(data, "iterate_episodes"):
        return _from_minari(data, actions)
    raise TypeError(
        "learn_offline takes a Minari dataset, an SB3 replay buffer or a mapping of arrays; got "
        f"{type(data).__name__}. Open a saved one with minari.load_dataset, DQN.load_replay_buffer or numpy.load."
    )


def from_cells(values: Any) -> Any:
    """A column whose cells are arrays becomes a list of them, and one whose cells are dicts a dict of columns."""
    if isinstance(values, Mapping):
        return {key: from_cells(column) for key, column in values.items()}
    if hasattr(values, "iloc"):
        values = values.to_numpy()
    if isinstance(values, np.ndarray) and values.dtype == object:
        values = values.tolist()
    if (
        isinstance(values, list)
        and values
        and all(isinstance(cell, Mapping) and cell.keys() == values[0].keys() for cell in values)
    ):
        return {key: [cell[key] for cell in values] for key in values[0]}
    return values


def _each(function: Callable[..., Any], *values: Any) -> Any:
    """``function`` of the arrays that are at the same place in some nested observations."""
    if isinstance(values[0], Mapping):
        return {key: _each(function, *(value[key] for value in values)) for key in values[0]}
    if isinstance(values[0], tuple):
        return tuple(_each(function, *parts) for parts in zip(*values, strict=True))
    return function(*values)


def _are_scaled(actions: np.ndarray, codec: Continuous, stated: bool | None) -> bool:
    """SB3's algorithms store actions scaled to ``[-1, 1]``. A buffer that was filled by hand may hold them as they
    are."""
    can_be_scaled = actions.shape[1] == codec.n_dimensions and abs(actions).max(initial=0) <= 1 + 1e-5
    if stated and not can_be_scaled:
        raise ValueError("scaled_actions=True, but the buffer's actions do not all lie in [-1, 1]: pass False.")
    if stated is not None or not can_be_scaled:
        return bool(stated)
    if codec.encode(actions)[1].all() and not np.allclose(
        codec.decode(actions).reshape(actions.shape), actions, atol=1e-5
    ):
        raise ValueError(
            f"The buffer's actions lie both in [-1, 1] and in the action space, {codec.space}, so they may be scaled "
            "or not. Pass scaled_actions=True if SAC or TD3 filled it, or scaled_actions=False if they are the "
            "environment's own."
        )
    return True


def _from_replay_buffer(buffer: ReplayBuffer, codec: ActionCodec, scaled_actions: bool | None) -> Source:
    """Oldest first, and one environment after another."""
    order = (np.arange(buffer.size()) + buffer.pos * buffer.full) % buffer.buffer_size
    is_compact = buffer.optimize_memory_usage
    order = order[1:] if is_compact and buffer.full else order  # its observation has been overwritten

    def rows(array: np.ndarray, shift: int = 0) -> np.ndarray:
        if buffer.n_envs == 1 and not buffer.full:
            return array[shift : shift + len(order), 0]  # with no copy
        return array[
            np.tile((order + shift) % buffer.buffer_size, buffer.n_envs), np.arange(buffer.n_envs).repeat(len(order))
        ]

    dones, timeouts, actions = rows(buffer.dones) != 0, rows(buffer.timeouts) != 0, rows(buffer.actions)
    truncations = dones & timeouts
    if len(order):
        truncations[len(order) - 1 :: len(order)] = True
    if isinstance(codec, Continuous) and _are_scaled(actions, codec, scaled_actions):
        actions = codec.decode(actions)
    elif not isinstance(buffer.action_space, spaces.Discrete):
        actions = actions.reshape(-1, *buffer.action_space.shape or ())
    fields = {
        "observations": _each(rows, buffer.observations),
        "actions": actions,
        "rewards": rows(buffer.rewards),
        "next_observations": rows(buffer.observations, 1) if is_compact else _each(rows, buffer.next_observations),
        "terminations": dones & ~timeouts,
        "truncations": truncations,
        "infos": rows(buffer.infos) if hasattr(buffer, "infos") else None,
    }
    return Source(fields, tuple(range(0, len(dones), len(order))) if buffer.full else (), is_compact)


def _masks_of(masks: np.ndarray, played: np.ndarray, codec: ActionCodec) -> np.ndarray:
    """Those of an episode's ``n + 1`` states, with no valid action where there is none. ``n`` of them are the steps'
    own infos, and so of the next states; unless that would rule out an action that was played."""
    if len(masks) == len(played) + 1:
        return masks
    if len(masks) != len(played) or not isinstance(codec, Factored):
        raise ValueError(f"An episode of {len(played)} steps has {len(masks)} action_masks: record one for each step.")
    unknown, valid = np.zeros_like(masks[:1]), codec.valid(masks, len(masks))
    are_next = codec.allows(valid[:-1], codec.encode(played)[0][1:]).all()
    return np.concatenate([unknown, masks] if are_next else [masks, unknown])


def _from_minari(dataset: Any, codec: ActionCodec) -> Source:
    """Reward vectors and masks are taken from the infos, if those were recorded, with or without the reset's."""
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
        if "action_masks" in infos:
            masks = _masks_of(np.asarray(infos["action_masks"]), np.asarray(episode.actions), codec)
            fields |= {"action_masks": masks[:-1], "next_action_masks": masks[1:]}
        if isinstance(episode.observations, Mapping) and "desired_goal" in episode.observations:
            fields["infos"] = np.array([_at(infos, step - n_steps) for step in range(n_steps)], object)
        episodes.append(fields)
    if not episodes:
        raise ValueError("The Minari dataset has no episodes.")
    if len({"vector_rewards" in fields for fields in episodes}) > 1:
        raise ValueError(
            "Only some episodes have a vector_reward in their infos. Keep those, with dataset.filter_episodes."
        )
    example: Any = next((fields["action_masks"] for fields in episodes if "action_masks" in fields), None)
    for fields in (fields for fields in episodes if example is not None and "action_masks" not in fields):
        fields["action_masks"] = fields["next_action_masks"] = np.zeros(
            (len(fields["rewards"]), *example.shape[1:]), bool
        )
    return Source(_each(lambda *arrays: np.concatenate(arrays), *episodes), may_lack_masks=True)


def _at(infos: Mapping[str, Any], index: int) -> dict[str, Any]:
    """One step's info, counted from the end. An entry that some steps lack is left out of the earlier ones."""
    nested = {key: _at(column, index) for key, column in infos.items() if isinstance(column, Mapping)}
    return nested | {
        key: each[index] for key, each in infos.items() if key not in nested and np.ndim(each) and len(each) >= -index
    }
