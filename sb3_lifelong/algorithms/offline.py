"""Reading a log of transitions. Every check comes before anything is learned."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.actions import ActionCodec, require_an_action
from sb3_lifelong.agent.learner import Learner
from sb3_lifelong.algorithms.datasets import as_arrays
from sb3_lifelong.features.states import Part, StateCodec
from sb3_lifelong.models.transitions import Transitions
from sb3_lifelong.observations import ObservationReader

_REQUIRED = ("observations", "actions", "rewards", "next_observations", "terminations", "truncations")


def read_log(
    data: Any, reader: ObservationReader, actions: ActionCodec, learner: Learner
) -> tuple[Transitions, np.ndarray]:
    """The transitions, and the rows that begin an episode."""
    fields = as_arrays(data)
    if missing := [name for name in _REQUIRED if name not in fields]:
        raise ValueError(f"The log has no {', '.join(missing)}. It needs: {', '.join(_REQUIRED)}.")
    played = _numbers("actions", fields["actions"], None, actions.shape)
    n = len(played)
    _refuse("actions", (choices := actions.numbers(played)) < 0, played, "is not in the action space")
    terminated, truncated = (_flags(name, fields[name], n) for name in ("terminations", "truncations"))
    observations, next_observations = fields["observations"], fields["next_observations"]
    has_tasks = reader.has_tasks and isinstance(observations, Mapping) and "state" in observations
    if has_tasks and not (isinstance(next_observations, Mapping) and "state" in next_observations):
        raise ValueError("observations have a state and a task, and next_observations do not: give both in one form.")
    suffix = "['state']" if has_tasks else ""
    states, next_states = (
        _states(name + suffix, fields[name]["state"] if has_tasks else fields[name], n, reader.codec)
        for name in ("observations", "next_observations")
    )
    follows = np.append(False, (states[1:] == next_states[:-1]).all(1))
    is_first = np.append(True, (terminated | truncated)[:-1])
    problem, extras = learner.problem, observations if has_tasks else {}
    if "step" in extras:
        steps = _numbers("observations['step']", extras["step"], n, ()).astype(np.int64)
        _refuse("observations['step']", steps < 0, steps, "is negative")
    else:
        steps = _counted_steps(is_first, follows, learner)
    tasks = _numbers("observations['task']", extras["task"], n, (problem.task_size,)) if "task" in extras else None
    tasks, rewards, vectors = _rewards(fields, tasks if reader.has_tasks else np.ones((n, 1)), n, learner)
    masks, next_masks = _masks(fields, choices, follows & ~is_first, terminated, actions)
    log = Transitions(
        states,
        tasks,
        steps % problem.horizon,
        choices,
        rewards,
        vectors,
        next_states,
        terminated,
        masks,
        next_masks,
        np.zeros(n, np.int64),
    )
    starts = np.flatnonzero(steps == 0)
    return log, starts if len(starts) else np.zeros(1, np.int64)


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
        raise ValueError(f"{name} has no rows: the log must hold at least one transition.")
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


def _states(name: str, values: Any, n: int, codec: StateCodec) -> np.ndarray:
    def checked(part: Part) -> np.ndarray:
        where = name if part.key is None else f"{name}[{part.key!r}]"
        try:
            given = values if part.key is None else values[part.key]
        except (KeyError, IndexError, TypeError):
            raise ValueError(f"The log has no {where}: states must have the parts of {codec.space}.") from None
        if len(part.shape) == 3 and part.shape != getattr(given, "shape", ())[1:] == (part.shape[2], *part.shape[:2]):
            given = np.moveaxis(np.asarray(given), 1, 3)  # SB3's buffers hold images with their channels first
        array = _numbers(where, given, n, part.shape)
        if part.dtype.kind != "f" and array.dtype != part.dtype:
            _refuse(
                where, (array.astype(part.dtype) != array).reshape(n, -1).any(1), array, f"is not of type {part.dtype}"
            )
        return array

    parts = {part.key: checked(part) for part in codec.parts}
    return codec.to_rows(parts.get(None, parts))[0]


def _counted_steps(is_first: np.ndarray, follows: np.ndarray, learner: Learner) -> np.ndarray:
    """From the order of the rows. Where all steps are alike they serve only to link a row to the next."""
    if not learner.model.settings.stationary and (is_broken := ~is_first & ~follows).any():
        raise ValueError(
            f"observations, row {is_broken.argmax()}: it is not the row before's next observation, and no episode "
            "ended there. This model tells steps apart, so give the rows in order, or pass stationary=True."
        )
    rows = np.arange(len(is_first))
    return rows - np.maximum.accumulate(rows * (is_first | ~follows))


def _rewards(fields: Mapping[str, Any], tasks: np.ndarray | None, n: int, learner: Learner) -> tuple[np.ndarray, ...]:
    """The tasks, the rewards paid and the vectors."""
    problem, given = learner.problem, _numbers("rewards", fields["rewards"], n, None).astype(np.float64)
    vectors = given.reshape(n, -1) if given.size > n or problem.task_size == 1 else None
    rewards = given.reshape(n) if given.size == n else None
    if vectors is None and "vector_rewards" in fields:
        vectors = _numbers("vector_rewards", fields["vector_rewards"], n, None).astype(np.float64).reshape(n, -1)
    if tasks is None and vectors is None and problem.reward_fn is None:
        raise ValueError(
            f"rewards has shape {given.shape}, and the observations hold no task, so nothing tells what was rewarded. "
            f"Give reward vectors {(n, problem.task_size)}, or observations with the keys state, task and step."
        )
    if tasks is None:  # any will do, and each anchor has its turn
        anchors = problem.basis.anchors.cpu().numpy()
        tasks = anchors[np.arange(n) % len(anchors)]
    tasks = tasks.astype(np.float64)
    if vectors is not None and vectors.shape[1] not in (problem.task_size, problem.task_map.task_dimension):
        raise ValueError(
            f"rewards must have shape {(n,)} or {(n, problem.task_size)}, and from row 0 on has {vectors.shape}."
        )
    size = learner.reward_size(None if vectors is None else vectors[0])
    if size and (vectors is None or vectors.shape[1] != size):
        raise ValueError(f"This model has been learning from reward vectors, so rewards must have shape {(n, size)}.")
    if rewards is None:
        assert vectors is not None
        by_task = vectors.shape[1] == problem.task_size and not learner.model.rewards.weighted_by_rho
        rewards = (
            vectors * (tasks if by_task else problem.task_map.rho(problem.domain.tensor(tasks)).cpu().numpy())
        ).sum(1)
    return tasks, rewards, np.empty((n, 0)) if vectors is None else vectors[:, :size]


def _masks(
    fields: Mapping[str, Any], choices: np.ndarray, follows: np.ndarray, terminated: np.ndarray, actions: ActionCodec
) -> tuple[np.ndarray, np.ndarray]:
    """Where the next state's is not given, it is the following row's, if that goes on from there."""
    n = len(choices)
    masks, next_masks = np.zeros((2, n, actions.n), dtype=bool)
    if "action_masks" in fields:
        given = _numbers("action_masks", fields["action_masks"], n, None)
        masks = require_an_action(actions.valid(given, n), "row")
        _refuse(
            "actions", ~masks[np.arange(n), choices], actions.table[choices], "is ruled out by that row's action_masks"
        )
        next_masks[:-1] = masks[1:] & follows[1:, None]
    if "next_action_masks" in fields:
        given = _numbers("next_action_masks", fields["next_action_masks"], n, None)
        next_masks = actions.valid(given, n, "next_action_masks") & ~terminated[:, None]
        _refuse(
            "next_action_masks",
            ~next_masks.any(1) & ~terminated & np.append(follows[1:], False),
            given,
            "has no valid action",
        )
    return masks, next_masks
