"""Reading a data set. Every check comes before anything is learned, and its states are never copied whole."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.adapters.datasets import Source, as_source, is_table
from sb3_lifelong.adapters.episodes import as_episodes
from sb3_lifelong.adapters.observations import ObservationReader, own_info
from sb3_lifelong.adapters.series import as_transitions
from sb3_lifelong.agent.actions import ActionCodec, Factored, require_an_action
from sb3_lifelong.agent.agent import Agent
from sb3_lifelong.agent.engine import Engine
from sb3_lifelong.agent.states import Part, StateCodec
from sb3_lifelong.agent.transitions import DataSet, ObservationBatch, Transitions
from sb3_lifelong.values.engine import ValueEngine

_REQUIRED, _OPTIONAL = ("observations", "actions"), ("rewards", "terminations", "truncations")
_BATCH, _NUMBERS_IN_A_BATCH = 2048, 2**19
_N_STARTS = 64


class _States:
    """A column of states, with each part as it was given."""

    def __init__(self, name: str, values: Any, n: int, codec: StateCodec) -> None:
        self._codec, self.parts = codec, {part.key: _part(name, values, n, part) for part in codec.parts}

    def rows(self, index: np.ndarray) -> np.ndarray:
        parts = {key: values[index] for key, values in self.parts.items()}
        return self._codec.to_rows(parts.get(None, parts))[0]

    def follow(self, next_states: "_States") -> np.ndarray:
        """``[N]``: whether each is the next state of the row before."""
        same = [
            (values[1:] == next_states.parts[key][:-1]).all(tuple(range(1, values.ndim)))
            for key, values in self.parts.items()
        ]
        return np.append(False, np.all(same, 0))

    def keys(self) -> list[int]:
        """Equal for equal rows."""
        parts = [np.ascontiguousarray(values).reshape(len(values), -1) for values in self.parts.values()]
        return [hash(tuple(part.astype(np.float64).tobytes() for part in row)) for row in zip(*parts, strict=True)]


def lacks_rewards(data: Any) -> bool:
    return is_table(data) and "rewards" not in data


def read_data_set(data: Any, reader: ObservationReader, agent: Agent, scaled_actions: bool | None) -> DataSet:
    actions, horizon = agent.domain.actions, agent.horizon()
    if is_table(data) and "next_observations" not in data:
        data, left_out = as_transitions(data, reader, actions, horizon if agent.engine.is_stationary else None)
        if left_out:
            agent.reporter.warn(f"log after {agent.progress.n_steps} steps: {left_out}", left_out)
    fields = (source := as_source(data, actions, scaled_actions)).fields
    if missing := [name for name in _REQUIRED if name not in fields]:
        raise ValueError(f"The data set has no {', '.join(missing)}. It needs observations and actions, at least.")
    played = _numbers("actions", fields["actions"], None, actions.shape)
    n, (choices, is_known) = len(played), actions.encode(played)
    _refuse("actions", ~is_known, played, "is not in the action space")
    fields = {**dict.fromkeys(_OPTIONAL, np.zeros(n)), **fields}
    terminated, truncated = (_flags(name, fields[name], n) for name in ("terminations", "truncations"))
    states, next_states, extras = _observations(fields, n, reader)
    follows, is_first = states.follow(next_states), np.append(True, (terminated | truncated)[:-1])
    order = np.arange(n)
    if "step" in extras:
        steps, is_counted = _numbers("observations['step']", extras["step"], n, ()).astype(np.int64), np.ones(n, bool)
        _refuse("observations['step']", steps < 0, steps, "is negative")
        begins = steps == 0
    elif agent.engine.is_stationary and 2 * (~is_first & ~follows).sum() > (~is_first).sum():
        order, steps, begins = as_episodes(states.keys(), next_states.keys(), terminated | truncated)
        is_counted = np.ones(n, bool)
    else:
        steps, is_counted = _counted_steps(source, is_first, follows, agent)
        begins = is_first & is_counted
    tasks = _numbers("observations['task']", extras["task"], n, (len(reader.task_low),)) if "task" in extras else None
    tasks, rewards, vectors = _rewards(fields, tasks if reader.has_tasks else np.ones((n, 1)), n, agent)
    masks, next_masks = _masks(source, choices, follows & ~is_first, terminated, actions)
    infos = None if agent.problem.goals is None else _infos(fields.get("infos"), n)

    is_kept = is_counted
    if agent.engine.is_stationary:
        may_be_timeout = terminated & (~is_counted | (source.is_compact & (steps == horizon - 1)))
        is_kept = ~_go_on_elsewhere(may_be_timeout, terminated, states, choices)
    if not len(kept := order[is_kept[order]]):
        raise ValueError("The buffer holds no episode's start, and this model tells steps apart: pass stationary=True.")

    task, own = agent.tasks.present, agent.tasks[None]

    def batch(rows: np.ndarray) -> Transitions:
        played = tasks[rows], steps[rows] % horizon, choices[rows], rewards[rows], vectors[rows]
        outcome = next_states.rows(rows), terminated[rows], masks[rows], next_masks[rows], np.zeros(len(rows), np.int64)
        payers = np.full(len(rows), task, np.int32)
        steps_played = Transitions(states.rows(rows), *played, *outcome, payers, None if infos is None else infos[rows])
        return steps_played if own.learns_reward else steps_played.paid_by(task, own.rewards_of(steps_played))

    size = max(16, min(_BATCH, _NUMBERS_IN_A_BATCH // reader.codec.size))
    starts = np.flatnonzero(begins)
    has_first_states, starts = len(starts) > 0, starts[-_N_STARTS:] if len(starts) else kept[:1]
    batches = (batch(kept[start : start + size]) for start in range(0, len(kept), size))
    return DataSet(
        len(kept),
        batches,
        ObservationBatch(states.rows(starts), tasks[starts], steps[starts]),
        has_first_states,
        source.is_compact,
        int(steps.max()) + 1,
    )


def _observations(
    fields: Mapping[str, Any], n: int, reader: ObservationReader
) -> tuple[_States, _States, Mapping[str, Any]]:
    """The states, the next states, and the columns of tasks and steps if the observations have any."""
    observations, next_observations = fields["observations"], fields["next_observations"]
    has_tasks = reader.has_tasks and isinstance(observations, Mapping) and "state" in observations
    if has_tasks and not (isinstance(next_observations, Mapping) and "state" in next_observations):
        raise ValueError("observations have a state and a task, and next_observations do not: give both in one form.")
    states, next_states = (
        _States(name + "['state']" * has_tasks, fields[name]["state"] if has_tasks else fields[name], n, reader.codec)
        for name in ("observations", "next_observations")
    )
    return states, next_states, observations if has_tasks else {}


def _go_on_elsewhere(asked: np.ndarray, terminated: np.ndarray, states: _States, choices: np.ndarray) -> np.ndarray:
    """Which of the rows ``asked`` have a state and an action after which some episode went on."""

    def key(row: int) -> int:
        return hash((choices[row].tobytes(), *(values[row].tobytes() for values in states.parts.values())))

    found = asked.copy()
    if asked.any():
        going_on = set(map(key, np.flatnonzero(~terminated).tolist()))
        found[asked] = [key(row) in going_on for row in np.flatnonzero(asked).tolist()]
    return found


def _infos(given: Any, n: int) -> np.ndarray:
    infos = [{}] * n if given is None else list(given)
    if len(infos) != n or not all(isinstance(info, Mapping) for info in infos):
        raise ValueError(f"infos must be a dict for each of the {n} rows.")
    return np.array([own_info(info) for info in infos], object)


def _refuse(name: str, is_bad: np.ndarray, values: np.ndarray, fault: str) -> None:
    if is_bad.any():
        row = int(is_bad.argmax())
        shown = np.array2string(np.asarray(values[row]), threshold=10)
        raise ValueError(f"{name}, row {row}: {shown} {fault}. Correct that row, or leave it out.")


def _numbers(name: str, values: Any, n: int | None, shape: tuple[int, ...] | None) -> np.ndarray:
    """Finite numbers ``[n, *shape]``. None stands for any length, or any shape."""
    try:
        array = np.asarray(values.detach().cpu() if isinstance(values, th.Tensor) else values)
        array = array if array.dtype.kind in "biuf" else array.astype(np.float64)
    except (TypeError, ValueError):
        rows = [] if isinstance(values, Mapping | str) else list(values)
        odd = next((row for row, value in enumerate(rows) if _form(value) is None or _form(value) != _form(rows[0])), 0)
        raise ValueError(f"{name}, row {odd}: every row must be an array of numbers, and all of one shape.") from None
    if not array.ndim or not len(array):
        raise ValueError(f"{name} has no rows: the data set must hold at least one transition.")
    if n is not None and len(array) != n:
        raise ValueError(f"{name} has {len(array)} rows and actions has {n}: row {min(n, len(array))} is in only one.")
    if shape is not None and array.shape[1:] != shape:
        if [size for size in array.shape[1:] if size != 1] != [size for size in shape if size != 1]:
            raise ValueError(f"{name} must have shape {(len(array), *shape)}, and from row 0 on has {array.shape}.")
        array = array.reshape(len(array), *shape)
    if array.dtype.kind == "f":
        _refuse(name, ~np.isfinite(array).reshape(len(array), -1).all(1), array, "holds NaN or infinity")
    return array


def _form(value: Any) -> tuple[int, ...] | None:
    try:
        return np.asarray(value, np.float64).shape
    except (TypeError, ValueError):
        return None


def _flags(name: str, values: Any, n: int) -> np.ndarray:
    array = _numbers(name, values, n, ())
    _refuse(name, (array != 0) & (array != 1), array, "is neither true nor false")
    return array.astype(bool)


def _part(name: str, values: Any, n: int, part: Part) -> np.ndarray:
    where = name if part.key is None else f"{name}[{part.key!r}]"
    try:
        given = values if part.key is None else values[part.key]
    except (KeyError, IndexError, TypeError):
        raise ValueError(f"The data set has no {where}: states must have all the parts of their space.") from None
    if axes := part.other_layout(getattr(given, "shape", ())):  # SB3's buffers hold images with their channels first
        given = np.moveaxis(np.asarray(given), *axes)
    array = _numbers(where, given, n, part.shape)
    if part.dtype.kind != "f" and array.dtype != part.dtype:
        _refuse(where, (array.astype(part.dtype) != array).reshape(n, -1).any(1), array, f"is not of type {part.dtype}")
    return array


def _counted_steps(
    source: Source, is_first: np.ndarray, follows: np.ndarray, agent: Agent
) -> tuple[np.ndarray, np.ndarray]:
    """From the order of the rows; and whether each is counted from its episode's real start. Where all steps are
    alike they serve only to link a row to the next."""
    if not agent.engine.is_stationary and (is_broken := ~is_first & ~follows).any():
        raise ValueError(
            f"observations, row {is_broken.argmax()}: it is not the row before's next observation, and no episode "
            "ended there. This model tells steps apart, so give the rows in order, or pass stationary=True."
        )
    rows = np.arange(len(is_first))
    starts = np.maximum.accumulate(rows * (is_first | ~follows))
    return rows - starts, ~np.isin(starts, source.first_rows)


def _rewards(fields: Mapping[str, Any], tasks: np.ndarray | None, n: int, agent: Agent) -> tuple[np.ndarray, ...]:
    """The tasks, the rewards paid and the vectors. A vector is weighted by the task, or by the task's features."""
    engine, m = agent.engine, agent.problem.task_size or 1
    given = _numbers("rewards", fields["rewards"], n, None).astype(np.float64)
    is_vector = given.size > n or (m == 1 and (given.ndim > 1 or tasks is None or (tasks == 1).all()))
    vectors = given.reshape(n, -1) if is_vector else None
    if vectors is None and "vector_rewards" in fields:
        vectors = _numbers("vector_rewards", fields["vector_rewards"], n, None).astype(np.float64).reshape(n, -1)
    tasks = _any_tasks(engine, given, vectors is not None) if tasks is None else tasks.astype(np.float64)
    task_map = engine.problem.task_space.task_map if isinstance(engine, ValueEngine) else None
    if vectors is not None and vectors.shape[1] not in (m, task_map and task_map.task_dimension):
        raise ValueError(f"rewards must have shape {(n,)} or {(n, m)}, and from row 0 on has {vectors.shape}.")
    size = agent.reward_size(None if vectors is None else vectors[0])
    if size and (vectors is None or vectors.shape[1] != size):
        raise ValueError(f"This model has been learning from reward vectors, so rewards must have shape {(n, size)}.")
    if vectors is None or given.size == n:
        return tasks, given.reshape(n), np.empty((n, 0)) if vectors is None else vectors[:, :size]
    weights = tasks
    if isinstance(engine, ValueEngine) and (vectors.shape[1] != m or engine.rewards.weighted_by_rho):
        weights = engine.problem.task_space.task_map.rho(agent.domain.tensor(tasks)).cpu().numpy()
    return tasks, (vectors * weights).sum(1), vectors[:, :size]


def _any_tasks(engine: Engine, rewards: np.ndarray, has_vectors: bool) -> np.ndarray:
    """For observations that hold none. Any will do, and each anchor has its turn."""
    if not isinstance(engine, ValueEngine):
        raise ValueError("This model needs each step's task: give observations with the keys state, task and step.")
    space, n = engine.problem.task_space, len(rewards)
    if not has_vectors and space.reward_fn is None:
        raise ValueError(
            f"rewards has shape {rewards.shape}, and the observations hold no task, so nothing tells what was "
            f"rewarded. Give reward vectors {(n, space.size)}, or observations with the keys state, task and step."
        )
    return space.anchors.cpu().numpy()[np.arange(n) % len(space.anchors)]


def _masks(
    source: Source, choices: np.ndarray, follows: np.ndarray, terminated: np.ndarray, actions: ActionCodec
) -> tuple[np.ndarray, np.ndarray]:
    """Where the next state's is not given, it is the following row's, if that goes on from there."""
    n, fields = len(choices), source.fields
    masks, next_masks = np.zeros((2, n, actions.n), dtype=bool)
    if "action_masks" in fields:
        masks = actions.valid(_numbers("action_masks", fields["action_masks"], n, None), n)
        assert isinstance(actions, Factored)
        is_known = (masks if source.may_lack_masks else require_an_action(masks, "row")).any(1)
        is_ruled_out = is_known & ~actions.allows(masks, choices)
        _refuse("actions", is_ruled_out, actions.decode(choices), "is ruled out by that row's action_masks")
        next_masks[:-1] = masks[1:] & follows[1:, None]
    if "next_action_masks" in fields:
        given = _numbers("next_action_masks", fields["next_action_masks"], n, None)
        next_masks = actions.valid(given, n, "next_action_masks") & ~terminated[:, None]
        is_stuck = ~next_masks.any(1) & ~terminated & np.append(follows[1:], False)
        _refuse("next_action_masks", is_stuck & (not source.may_lack_masks), given, "has no valid action")
    return masks, next_masks
