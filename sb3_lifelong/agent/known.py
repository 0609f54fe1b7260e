"""A user's ``reward`` or ``terminated`` function, and the checks for the usual slips in one."""

import contextlib
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.agent import portable
from sb3_lifelong.agent.errors import BadOutputError, Reporter
from sb3_lifelong.agent.states import Domain

_N_PROBES = 12  # transitions, on which a function is tried one at a time, and later tried again
_N_DRAWS = 128  # over which a random function is averaged
_LARGEST = 1e140  # so that sums of squares stay finite
_ROUNDING = 1e-4  # of the largest result

# By their pickles. So one model can take another's parameters with its functions, and nothing is unpickled.
_given: weakref.WeakValueDictionary[bytes, "KnownFunction"] = weakref.WeakValueDictionary()


class KnownFunction:
    """``function(states, actions, next_states)``, for rows of states. A family's also takes the parameters.

    :param role: the argument of ``set_task`` that it was given as
    :param task: the name of its task
    :param holders: the model and its parts. A method's object may refer to them, and its pickle leaves them out.
    """

    def __init__(
        self, function: Callable[..., Any] | None, domain: Domain, role: str, task: str, holders: Sequence[object] = ()
    ) -> None:
        self.function, self._domain, self._role, self._task = function, domain, role, task
        self.pickled: np.ndarray | None = None
        """The function as it was when it was given; None if it cannot be pickled."""
        with contextlib.suppress(Exception):
            self.pickled = None if function is None else portable.to_bytes(function, holders)
        self._register()
        self._n_draws = 1
        self._probes: tuple[tuple[np.ndarray, ...], np.ndarray] | None = None

    def _register(self) -> None:
        if self.pickled is not None and self.function is not None:
            _given[self.pickled.tobytes()] = self

    def __call__(self, *batch: np.ndarray) -> np.ndarray:
        """``[B]``, given rows of states, choices, rows of next states, and perhaps parameters."""
        if self.function is None:
            raise ValueError(
                f"The {self._role} function of the task {self._task!r} could not be saved, cannot be imported "
                f"here, or was not unpickled by set_parameters. Give it again: "
                f"model.set_task({self._task!r}, {self._role}=...)."
            )
        if not len(batch[0]):
            return np.zeros(0)
        draws = [self._call_once(self.function, *batch) for _ in range(self._n_draws)]
        return draws[0] if len(draws) == 1 else np.mean(draws, 0)

    def _call_once(self, function: Callable[..., Any], *batch: np.ndarray) -> np.ndarray:
        (states, choices, next_states, *parameters), codec, role = batch, self._domain.codec, self._role
        n, actions = len(states), self._domain.actions.decode(choices)
        try:
            result = function(codec.to_arrays(states), actions, codec.to_arrays(next_states), *map(np.copy, parameters))
        except Exception as error:
            raise BadOutputError(
                f"{role} raised {type(error).__name__}: {error}. It is called as {role}(states, actions, next_states"
                f"{', parameters' * len(parameters)}), with NumPy batches, here of {n} transitions, and must return "
                "one number for each."
            ) from error
        try:
            values = np.array(result.detach().cpu().numpy() if isinstance(result, th.Tensor) else result, np.float64)
        except (TypeError, ValueError):
            raise BadOutputError(
                f"{role} must return an array of numbers, and returned {type(result).__name__}."
            ) from None
        if values.shape not in ((n,), (n, 1)):
            raise BadOutputError(
                f"{role} must return shape [{n}] for a batch of {n} transitions, and returned shape "
                f"{list(values.shape)}. Index the batch first, as in next_states[:, 0]."
            )
        if not (abs(values) < _LARGEST).all():
            raise BadOutputError(
                f"{role} returned NaN or infinity, or over {_LARGEST:g}: it must be finite for every transition."
            )
        if role == "terminated" and not np.isin(values, (0, 1)).all():
            raise BadOutputError("terminated must return True or False for each transition.")
        return values.ravel()

    @property
    def is_tried_out(self) -> bool:
        return self._probes is not None or self._n_draws > 1

    def try_out(self, batch: tuple[np.ndarray, ...], reporter: Reporter) -> None:
        """Find out whether it is random, or written for one transition, and remember some results."""
        values = self(*batch)
        repeated = tuple(each.repeat(1 + _N_DRAWS // len(values), 0) for each in batch)
        if _differ(self(*repeated), self(*repeated)):
            self._n_draws = _N_DRAWS
            reporter.warn(
                f"random {self._role} of {self._task}",
                f"The {self._role} function of the task {self._task!r} is random, so it is averaged over {_N_DRAWS} "
                "calls. Return its mean, which is faster and exact.",
            )
            return
        rows = values.argsort(kind="stable")[np.linspace(0, len(values) - 1, _N_PROBES).astype(int)]
        alone = np.concatenate([self(*(each[row, None] for each in batch)) for row in rows])
        if _differ(alone, values[rows]):
            raise BadOutputError(
                f"{self._role} gives a transition another result in a batch than alone. It must treat each row by "
                "itself: give axis=1 to any sum, mean or norm, and index as next_states[:, 0]."
            )
        self._probes = tuple(each[rows] for each in batch), alone
        self._compare_with_copy(batch, values, reporter)

    def _compare_with_copy(self, batch: tuple[np.ndarray, ...], values: np.ndarray, reporter: Reporter) -> None:
        """The function may have been given before there were steps to try it on, and have changed since."""
        if (copy := self._copy()) is None:
            return
        try:
            as_given = self._call_once(copy, *batch)
        except BadOutputError:  # it needs the model, which its pickle leaves out
            self.pickled = None
            return
        if _differ(as_given, values):
            rows = abs(as_given - values).argsort()[-_N_PROBES:]
            self._probes = tuple(each[rows] for each in batch), as_given[rows]
            self.verify(reporter)

    def verify(self, reporter: Reporter) -> None:
        """If it no longer gives what it did, go on with the copy that was made when it was given."""
        if self.function is None or (fault := self._fault(self.function)) is None:
            return
        copy = self._copy()
        self.function = copy if copy is not None and self._fault(copy) is None else None
        reporter.warn(
            f"changed {self._role} of {self._task}",
            f"The {self._role} function of the task {self._task!r} {fault}. Does it read a variable that has changed, "
            f"such as a loop's? The task keeps {'its last plan' if self.function is None else 'it as it was given'}. "
            f"To change it, call set_task({self._task!r}, {self._role}=...).",
        )

    def _fault(self, function: Callable[..., Any]) -> str | None:
        if self._probes is None:
            return None
        try:
            has_changed = _differ(self._call_once(function, *self._probes[0]), self._probes[1])
        except BadOutputError as error:
            return f"now fails ({error.__cause__ or error!r})"
        return "has changed since it was given" if has_changed else None

    def _copy(self) -> Callable[..., Any] | None:
        with portable.trusting():
            return self._unpickled()

    def _unpickled(self) -> Callable[..., Any] | None:
        try:
            return None if self.pickled is None else portable.from_bytes(self.pickled)
        except portable.PickleRefusedError:
            raise
        except Exception:  # its code may not be importable here; the task still plays
            return None

    def state_dict(self) -> dict[str, Any]:
        return {"pickled": self.pickled, "n_draws": self._n_draws}

    @staticmethod
    def from_state_dict(state: dict[str, Any], domain: Domain, role: str, task: str) -> "KnownFunction":
        known = KnownFunction(None, domain, role, task)
        known.pickled = state["pickled"].cpu().numpy() if "pickled" in state else None
        known._n_draws = int(state["n_draws"])
        try:
            known.function = known._unpickled()
        except portable.PickleRefusedError:
            if (given := _given.get(state["pickled"].cpu().numpy().tobytes())) is None:
                known.pickled = None  # or the next file would pass it on as this model's own
            else:
                known.function, known._probes = given.function, given._probes
        known._register()
        return known


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(abs(first - second).max() > _ROUNDING * abs(second).max())
