"""Calling a user's function or module, and checking what it returns."""

import math
from collections.abc import Callable
from typing import Any

import torch as th

from sb3_lifelong.agent.errors import BadOutputError


class Checked:
    """A user's callable whose results are finite float64 tensors ``[B, *shape]``.

    :param name: the argument that it was passed as
    :param shape: the sizes after the batch; a name stands for a size that the first result fixes
    """

    def __init__(
        self, function: Callable[..., Any], name: str, shape: tuple[int | str, ...], device: th.device
    ) -> None:
        self._function, self._name, self.shape, self._device = function, name, shape, device
        self._dtype = None
        if isinstance(function, th.nn.Module):
            function.to(device)
            self._dtype = next((p.dtype for p in function.parameters() if p.is_floating_point()), None)

    def __call__(self, batch_size: int, *arguments: Any) -> th.Tensor:
        if batch_size == 0:
            return th.zeros(0, *self.shape, dtype=th.float64, device=self._device)  # type: ignore[arg-type]
        # Tensors of inference mode refuse autograd and later changes, and a user's code may want either.
        with th.inference_mode(False), th.no_grad():
            result = self._function(*map(self._cast, arguments))
        try:
            values = th.as_tensor(result, dtype=th.float64, device=self._device).detach()
        except (TypeError, ValueError, RuntimeError):
            raise BadOutputError(f"{self._name} must return a tensor, and returned {type(result).__name__}.") from None
        if batch_size == 1 and tuple(values.shape) == self.shape:
            values = values[None]  # NumPy takes a tensor of one index for a number, so array[states] loses the batch
        expected = (batch_size, *self.shape)
        sizes = zip(expected, values.shape, strict=False)
        if values.dim() != len(expected) or not all(
            got == want or (isinstance(want, str) and got) for want, got in sizes
        ):
            raise BadOutputError(
                f"{self._name} must return shape [{', '.join(map(str, expected))}] for a batch of {batch_size}, "
                f"and returned shape {list(values.shape)}.{_HINTS.get(self._name, '')}"
            )
        if not math.isfinite(values.sum()):  # several times quicker than testing each entry
            raise BadOutputError(f"{self._name} returned NaN or infinity: it must be finite for every input.")
        self.shape = tuple(values.shape[1:])
        return values

    def _cast(self, argument: Any) -> Any:
        """A copy for the callable to keep or change. A module's floating inputs take its parameters' precision."""
        if isinstance(argument, dict):
            return {key: self._cast(value) for key, value in argument.items()}
        if isinstance(argument, tuple):
            return tuple(map(self._cast, argument))
        if not isinstance(argument, th.Tensor):
            return argument
        return argument.to(self._dtype if self._dtype and argument.is_floating_point() else argument.dtype, copy=True)


_HINTS = {
    "features": " The shape is [batch, actions, d]; wrap a map of states alone in sb3_lifelong.features.PerAction.",
    "joint_features": " The shape is [batch, actions, d'].",
    "task_features": " The shape is [batch, m].",
    "reward_fn": " The shape is [batch, actions]; or [batch], where actions are too many to list.",
}
