"""The greedy policy as a module that needs only torch."""

import math
import warnings
from typing import Any

import numpy as np
import torch as th
from torch import nn

from sb3_lifelong.agent_policy import AgentPolicy
from sb3_lifelong.core.actions import ActionCodec, Continuous, Enumerated, Factored


class Decoder(nn.Module):
    """``ActionCodec.decode``, in torch."""

    numbers: th.Tensor

    def __init__(self, codec: ActionCodec) -> None:
        super().__init__()
        self._shape, self._is_listed, self._is_real = (
            codec.shape,
            isinstance(codec, Enumerated),
            isinstance(codec, Continuous),
        )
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

    def __init__(self, policy: AgentPolicy, task: int | None) -> None:
        super().__init__()
        codec, self.choose, self.decode = policy.reader.codec, policy.greedy_module(task), Decoder(policy.actions)
        self._has_tasks, self._horizon = policy.reader.has_tasks, policy.learner.horizon(task)
        self._parts = [(part.key, part.shape, part.dtype.kind != "f", part.dtype == np.float32) for part in codec.parts]
        self._dtype = th.float32 if codec.dtype.itemsize <= 2 or codec.dtype == np.float32 else th.float64
        self._scaling = {
            key: tuple(map(th.tensor, statistics)) for key, statistics in policy.normalisation(task).scaling().items()
        }

    def _unscaled(self, values: th.Tensor, key: Any, is_whole: bool) -> th.Tensor:
        if key not in self._scaling:
            return values
        values = values.double() * self._scaling[key][1] + self._scaling[key][0]
        return values.round() if is_whole else values

    def forward(self, observations: Any, steps: Any = None, action_masks: th.Tensor | None = None) -> th.Tensor:
        return self._actions(observations, None, steps, action_masks)

    def _actions(self, observations: Any, members: th.Tensor | None, steps: Any, action_masks: Any) -> th.Tensor:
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
        if self._has_tasks:
            tasks, steps = self._unscaled(observations["task"], "task", False).double(), observations["step"]
        steps = 0 if steps is None else steps.reshape(-1).long() if isinstance(steps, th.Tensor) else steps
        valid = None if action_masks is None else action_masks != 0
        return self.decode(
            self.choose(rows, tasks, (th.zeros_like(rows[:, 0], dtype=th.long) + steps) % self._horizon, valid)
        )


class GreedyFamily(GreedyPolicy):
    """``module(observations, parameters, steps=None, action_masks=None)``. Parameters outside the space are clipped."""

    bounds: th.Tensor

    def __init__(self, policy: AgentPolicy, task: int | None) -> None:
        super().__init__(policy, task)
        family = policy.learner.tasks[task].family
        assert family is not None
        self._size = family.size
        self.register_buffer("bounds", th.tensor(np.stack([family.low, family.high])))

    def forward(  # type: ignore[override]
        self, observations: Any, parameters: th.Tensor, steps: Any = None, action_masks: th.Tensor | None = None
    ) -> th.Tensor:
        members = parameters.reshape(-1, self._size).double().maximum(self.bounds[0]).minimum(self.bounds[1])
        return self._actions(observations, members, steps, action_masks)


def _image_shape(images: th.Tensor) -> tuple[int, ...]:
    with warnings.catch_warnings():  # a trace is rightly fixed to the layout of its example
        warnings.simplefilter("ignore", th.jit.TracerWarning)
        return tuple(map(int, images.shape[-3:]))


def greedy_module(policy: AgentPolicy, task: str | None) -> nn.Module:
    number = policy.task_index(task)
    kind = GreedyPolicy if policy.learner.tasks[number].family is None else GreedyFamily
    return kind(policy, number).cpu().requires_grad_(False).eval()
