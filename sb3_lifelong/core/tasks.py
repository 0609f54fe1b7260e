"""Named tasks. Experience is transitions, and a task is a way to pay for them."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.core import portable
from sb3_lifelong.core.errors import BadOutputError
from sb3_lifelong.core.states import Domain
from sb3_lifelong.core.transitions import Transitions

DEFAULT_TASK = "default"
LOST_REWARD = (
    "This task's reward could not be saved, or its code cannot be imported here. Give it again: "
    "model.set_task(name, reward=...)."
)


class KnownReward:
    """A user's ``reward(states, actions, next_states)``, applied to stored transitions and checked.

    :param pickled: what a saved model holds of it. Where that cannot be opened, ``function`` is None.
    """

    def __init__(self, function: Callable[..., Any] | None, domain: Domain, pickled: np.ndarray | None = None) -> None:
        self.function, self._domain, self._pickled = function, domain, pickled
        if function is None and pickled is not None:
            with contextlib.suppress(Exception):  # its code may not be importable here; the task still plays
                self.function = portable.from_bytes(pickled)

    def __call__(self, states: np.ndarray, choices: np.ndarray, next_states: np.ndarray) -> np.ndarray:
        """``[B]``, for rows of states."""
        if self.function is None:
            raise ValueError(LOST_REWARD)
        codec, n = self._domain.codec, len(states)
        if not n:
            return np.zeros(0)
        try:
            result = self.function(
                codec.to_arrays(states), self._domain.actions.decode(choices), codec.to_arrays(next_states)
            )
        except Exception as error:
            raise BadOutputError(
                f"reward raised {type(error).__name__}: {error}. It is called as reward(states, actions, next_states), "
                f"with NumPy batches, here of {n} transitions, and must return one number for each."
            ) from error
        try:
            rewards = np.array(result.detach().cpu().numpy() if isinstance(result, th.Tensor) else result, np.float64)
        except (TypeError, ValueError):
            raise BadOutputError(
                f"reward must return an array of numbers, and returned {type(result).__name__}."
            ) from None
        if rewards.shape not in ((n,), (n, 1)):
            raise BadOutputError(
                f"reward must return shape [{n}] for a batch of {n} transitions, and returned shape "
                f"{list(rewards.shape)}. Index the batch first, as in next_states[:, 0]."
            )
        if not np.isfinite(rewards).all():
            raise BadOutputError("reward returned NaN or infinity: it must be finite for every transition.")
        return rewards.ravel()

    def of(self, transitions: Transitions) -> np.ndarray:
        return self(transitions.states, transitions.actions, transitions.next_states)

    def pickled(self) -> np.ndarray | None:
        """None if it cannot be."""
        with contextlib.suppress(Exception):
            return portable.to_bytes(self.function) if self._pickled is None else self._pickled
        return None


@dataclass(frozen=True)
class NamedTask:
    """:param reward: None if an environment pays it"""

    name: str
    reward: KnownReward | None = None

    @property
    def is_lost(self) -> bool:
        """Whether its known reward did not survive saving."""
        return self.reward is not None and self.reward.function is None

    def state_dict(self) -> dict[str, Any]:
        pickled = None if self.reward is None else self.reward.pickled()
        return {"name": list(self.name.encode()), "is_known": self.reward is not None, "reward": pickled}

    @staticmethod
    def from_state_dict(state: dict[str, Any], domain: Domain) -> "NamedTask":
        pickled = state["reward"].cpu().numpy() if "reward" in state else None
        reward = KnownReward(None, domain, pickled) if state["is_known"] else None
        return NamedTask(bytes(state["name"].tolist()).decode(), reward)
