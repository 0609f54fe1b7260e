"""The backward pass: least-squares value iteration, which all of the paper's algorithms share.

Steps count from 0. The tensors have ``B`` states, ``A`` actions and ``T`` tasks. They also have ``M`` columns, since
several ``Q`` can be planned in one pass, such as one with the bonus and one without.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import torch as th

from sb3_lifelong.paper import equations
from sb3_lifelong.paper.equations import Radius


class Terms(Protocol):
    """What ``Q`` is made of, at a batch of states and their tasks. Each is ``[B, A, M, T]``, or broadcasts to that."""

    valid: th.Tensor | None
    """``[B, A]``, where the maximum over actions has to leave some out."""

    def reward(self, step: int) -> th.Tensor:
        """``r``; or where that is not known, :func:`equations.optimistic_reward`."""

    def dot_phi(self, weights: th.Tensor) -> th.Tensor:
        """``φ(s, a) · θ``, with one ``θ`` for each column and task."""

    def dot_psi(self, weights: th.Tensor) -> th.Tensor:
        """``ψ(s, a, w) · ξ``, with one ``ξ`` for each column."""

    @property
    def width(self) -> th.Tensor:
        """The norm of the features that values are regressed on, in the inverse of their Gram matrix."""


class Step(NamedTuple):
    """One step's part of a plan.

    :param weights: of the next value, ``[blocks, k, columns]``
    :param radius: its ``β``
    :param next_values: gives some of the values that it was regressed on
    """

    weights: th.Tensor
    radius: float
    next_values: Callable[[], th.Tensor]


class Pass(NamedTuple):
    """What a backward pass gives: the ``weights`` ``[K, blocks, k, columns]`` and the ``β`` of ``K`` steps."""

    weights: th.Tensor
    radii: list[float]
    steps: list[int]


QValues = Callable[[Terms, int, th.Tensor, Radius], th.Tensor]
"""An algorithm's ``Q`` before its floor, given the terms, the step, that step's weights and its ``β``."""
Solver = Callable[[int, Step | None], Step]
"""An algorithm's work for one step, given that of the next. The last step is given None."""


class Data(Protocol):
    """The past transitions, as one planning call sees them."""

    @property
    def discount(self) -> float: ...

    def terms_after(self, step: int, tasks: th.Tensor | None) -> Terms:
        """At the states that ``step`` has led to, for ``tasks`` ``[T, t]``; with None, each for its own task."""

    def no_values(self, step: int, tasks: th.Tensor | None) -> th.Tensor:
        """Zeros ``[B, M * T]``, for the same states."""

    def value_range(self, step: int) -> tuple[float | None, float | None]:
        """The floor of ``{Q}⁺`` and the cap of Eq. 3. For rewards in ``[0, 1]``, they are 0 and ``H``."""

    def regress(self, step: int, values: th.Tensor) -> Step:
        """:func:`equations.ridge_solution` for each column of ``values``, and the ``β`` that goes with it."""


def next_values(
    data: Data, step: int, following: Step | None, tasks: th.Tensor | None, q_values: QValues, has_floor: bool
) -> th.Tensor:
    """Eq. 3: ``V_{h+1}(s', w)`` at the states that ``step`` has led to, discounted, ``[B, M * T]``.

    :param has_floor: whether the paper writes the algorithm's ``Q`` as ``{·}⁺``
    """
    if following is None:
        return data.no_values(step, tasks)
    terms, (floor, cap) = data.terms_after(step, tasks), data.value_range(step + 1)
    q = q_values(terms, step + 1, following.weights, following.radius)
    return equations.state_values(q, floor if has_floor else None, cap, terms.valid).flatten(1).mul_(data.discount)


def backward_pass(horizon: int, solve: Solver) -> Iterator[tuple[int, Step]]:
    """For ``h = H, ..., 1``, solve step ``h`` given step ``h + 1``."""
    following = None
    for step in reversed(range(horizon)):
        following = solve(step, following)
        yield step, following
