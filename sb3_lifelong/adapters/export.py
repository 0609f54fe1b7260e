"""The greedy policy as a module that needs only torch."""

import math
import warnings
from typing import Any

import numpy as np
import torch as th
from torch import nn

from sb3_lifelong.adapters.observations import ObservationReader, Scaling
from sb3_lifelong.agent.actions import ActionCodec, Continuous, Enumerated, Factored
from sb3_lifelong.agent.family import Family


class Decoder(nn.Module):
    """``ActionCodec.decode``, in torch."""

    numbers: th.Tensor

    def __init__(self, codec: ActionCodec) -> None:
        super().__init__()
        self._shape = codec.shape
        self._is_listed = isinstance(codec, Enumerated)
        self._is_real = isinstance(codec, Continuous)
        if isinstance(codec, Continuous):
            self._dtype = th.from_numpy(np.zeros(0, codec.space.dtype)).dtype
            numbers = np.stack([codec.low, codec.high])
        else:
            assert isinstance(codec, Factored)
            numbers = np.array(codec.table if isinstance(codec, Enumerated) else codec.first, np.int64)
        self.register_buffer("numbers", th.tensor(numbers))

    def forward(self, choices: th.Tensor) -> th.Tensor:
        if self._is_listed:
            return self.numbers[choices]
        if not self._is_real:
            return (choices + self.numbers).reshape(-1, *self._shape)
        share, low, high = (choices.double() + 1) / 2, self.numbers[0], self.numbers[1]
        actions = ((1 - share) * low + share * high).maximum(low).minimum(high)
        return (actions if self._dtype.is_floating_point else actions.round()).to(self._dtype).reshape(-1, *self._shape)


class GreedyPolicy(nn.Module):
    """``module(observations, steps=None, action_masks=None)`` gives the actions of ``predict(deterministic=True)``.

    ``steps`` is for observations that hold none, and is 0 by default. ``action_masks`` is ``[B, n_actions]``; for over
    1,024 combinations, it is the entries' masks, one after another.
    """

    def __init__(
        self, choose: nn.Module, reader: ObservationReader, actions: ActionCodec, horizon: int, scaling: Scaling
    ) -> None:
        super().__init__()
        codec, self.choose, self.decode = reader.codec, choose, Decoder(actions)
        self._has_tasks, self._horizon = reader.has_tasks, horizon
        self._parts = [(part.key, part.shape, part.dtype.kind != "f", part.dtype == np.float32) for part in codec.parts]
        self._dtype = th.float32 if codec.dtype.itemsize <= 2 or codec.dtype == np.float32 else th.float64
        self._scaling = {key: tuple(map(th.tensor, statistics)) for key, statistics in scaling.items()}

    def _unscaled(self, values: th.Tensor, key: Any, is_whole: bool) -> th.Tensor:
        if key not in self._scaling:
            return values
        values = values.double() * self._scaling[key][1] + self._scaling[key][0]
        return values.round() if is_whole else values

    def forward(self, observations: Any, steps: Any = None, action_masks: th.Tensor | None = None) -> th.Tensor:
        return self._actions(observations, None, steps, action_masks)

    def _rows_and_tasks(self, observations: Any, members: th.Tensor | None) -> tuple[th.Tensor, th.Tensor]:
        states, pieces = observations["state"] if self._has_tasks else observations, []
        for key, shape, is_whole, is_single in self._parts:
            piece = self._unscaled(
                states if key is None else states[key], "state" if self._has_tasks else key, is_whole
            )
            if len(shape) == 3 and (given := _image_shape(piece)) != shape:  # its channels are elsewhere
                piece = piece.movedim(-3, -1) if given == (shape[2], *shape[:2]) else piece.movedim(-1, -3)
            pieces.append((piece.float() if is_single else piece).reshape(-1, math.prod(shape)).to(self._dtype))
        rows = th.cat(pieces, 1)
        tasks = th.ones_like(rows[:, :1], dtype=th.float64)
        tasks = tasks if members is None else tasks * members
        return rows, self._unscaled(observations["task"], "task", False).double() if self._has_tasks else tasks

    def _actions(self, observations: Any, members: th.Tensor | None, steps: Any, action_masks: Any) -> th.Tensor:
        rows, tasks = self._rows_and_tasks(observations, members)
        steps = observations["step"] if self._has_tasks else steps
        steps = 0 if steps is None else steps.reshape(-1).long() if isinstance(steps, th.Tensor) else steps
        valid = None if action_masks is None else action_masks != 0
        return self.decode(
            self.choose(rows, tasks, (th.zeros_like(rows[:, 0], dtype=th.long) + steps) % self._horizon, valid)
        )


class GreedyFamily(GreedyPolicy):
    """``module(observations, parameters, steps=None, action_masks=None)``. Parameters outside the space are clipped."""

    bounds: th.Tensor

    def __init__(
        self,
        choose: nn.Module,
        reader: ObservationReader,
        actions: ActionCodec,
        horizon: int,
        scaling: Scaling,
        family: Family,
    ) -> None:
        super().__init__(choose, reader, actions, horizon, scaling)
        self._size = family.size
        self.register_buffer("bounds", th.tensor(np.stack([family.low, family.high])))

    def forward(  # type: ignore[override]
        self, observations: Any, parameters: th.Tensor, steps: Any = None, action_masks: th.Tensor | None = None
    ) -> th.Tensor:
        return self._actions(observations, self._members(parameters), steps, action_masks)

    def _members(self, parameters: th.Tensor) -> th.Tensor:
        return parameters.reshape(-1, self._size).double().maximum(self.bounds[0]).minimum(self.bounds[1])


class RecurrentPolicy(GreedyPolicy):
    """``actions, state = module(observations, state)``. A state is ``[B, state_size]``, and zeros begin an episode."""

    state_size: int

    def forward(self, observations: Any, state: th.Tensor) -> tuple[th.Tensor, th.Tensor]:  # type: ignore[override]
        choices, state = self.choose(*self._rows_and_tasks(observations, None), state)
        return self.decode(choices), state


class RecurrentFamily(GreedyFamily):
    """``actions, state = module(observations, parameters, state)``."""

    state_size: int

    def forward(self, observations: Any, parameters: th.Tensor, state: th.Tensor) -> tuple[th.Tensor, th.Tensor]:  # type: ignore[override]
        choices, state = self.choose(*self._rows_and_tasks(observations, self._members(parameters)), state)
        return self.decode(choices), state


def greedy_policy(
    choose: nn.Module,
    reader: ObservationReader,
    actions: ActionCodec,
    horizon: int,
    scaling: Scaling,
    family: Family | None,
) -> nn.Module:
    """:param choose: a plan's. If it has a ``state_size``, it maps rows, tasks and a state to choices and a state."""
    parts, is_recurrent = (choose, reader, actions, horizon, scaling), hasattr(choose, "state_size")
    if family is None:
        module = (RecurrentPolicy if is_recurrent else GreedyPolicy)(*parts)
    else:
        module = (RecurrentFamily if is_recurrent else GreedyFamily)(*parts, family)
    if is_recurrent:
        module.state_size = choose.state_size
    return module.cpu().requires_grad_(False).eval()


def _image_shape(images: th.Tensor) -> tuple[int, ...]:
    with warnings.catch_warnings():  # a trace is rightly fixed to the layout of its example
        warnings.simplefilter("ignore", th.jit.TracerWarning)
        return tuple(map(int, images.shape[-3:]))
