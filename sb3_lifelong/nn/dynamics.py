"""An ensemble that predicts the change of state as a Gaussian."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch as th
from torch import nn
from torch.nn import functional

from sb3_lifelong.nn import bonus
from sb3_lifelong.nn.layers import Ensemble
from sb3_lifelong.nn.optimizer import Optimizer, annealing
from sb3_lifelong.nn.scales import Scale

WEIGHT_DECAY, _BATCH_SIZE = 0.05, 128
_SCALE_RATE = 0.3
_MARGIN = 1.0  # deviations, by which a prediction may leave the range of the data
_LEAST_LOG_DEVIATION = -5.0
_MOST_IN_GRAM = 4096  # transitions


class Steps(NamedTuple):
    """Transitions as float32 tensors ``[N, ...]``. An action is a vector, such as a one-hot one."""

    states: th.Tensor
    actions: th.Tensor
    next_states: th.Tensor


class DynamicsModel(nn.Module):
    """Batches are ``[E, B, ...]``, with ``B`` rows for each of the ``E`` members; or ``[B, ...]`` for one
    ``member``.

    :param n_given: numbers that follow a state's own. They are read, and not predicted.
    """

    bounds: th.Tensor
    whitener: th.Tensor

    def __init__(
        self, state_size: int, action_size: int, n_members: int, widths: Sequence[int], n_given: int = 0
    ) -> None:
        super().__init__()
        self.n_members, self.states, self.changes = n_members, Scale(state_size + n_given), Scale(state_size)
        self.network = Ensemble(n_members, [state_size + n_given + action_size, *widths, 2 * state_size])
        self.register_buffer("bounds", th.zeros(2, state_size))
        self.register_buffer("whitener", th.zeros(n_members, widths[-1], widths[-1]))

    def _predicted(self, states: th.Tensor) -> th.Tensor:
        return states[..., : self.changes.mean.shape[0]]

    def features(self, states: th.Tensor, actions: th.Tensor, member: int | None = None) -> th.Tensor:
        """The last hidden layer, from which all else is read."""
        return self.network.hidden(th.cat([self.states.forward(states), actions], -1), member)

    def _gaussian(self, features: th.Tensor, member: int | None = None) -> tuple[th.Tensor, th.Tensor]:
        """The mean and the log deviation of the standardised change."""
        mean, raw = self.network.output(features, member).chunk(2, -1)
        return mean, functional.softplus(raw - _LEAST_LOG_DEVIATION - 1) + _LEAST_LOG_DEVIATION

    def next_states(
        self, states: th.Tensor, features: th.Tensor, noise: th.Tensor | None = None, member: int | None = None
    ) -> th.Tensor:
        """They stay near the range of the data, so a rollout cannot explode.

        :param noise: standard normal; None gives the mean
        """
        change, log_deviation = self._gaussian(features, member)
        if noise is not None:
            change = th.addcmul(change, log_deviation.detach().clamp(max=0).exp(), noise)
        return self.bounded(th.addcmul(self._predicted(states) + self.changes.mean, change, self.changes.deviation))

    def bounded(self, states: th.Tensor) -> th.Tensor:
        return states.maximum(self.bounds[0]).minimum(self.bounds[1])

    def log_novelty(self, features: th.Tensor) -> th.Tensor:
        return bonus.log_novelty(features, self.whitener)

    def features_of_all(self, states: th.Tensor, actions: th.Tensor) -> th.Tensor:
        """``[B, ...] -> [E, B, d]``: every member's."""
        return self.features(states.expand(self.n_members, -1, -1), actions.expand(self.n_members, -1, -1))

    def predictions(self, states: th.Tensor, actions: th.Tensor) -> th.Tensor:
        """``[B, ...] -> [E, B, ...]``: every member's mean."""
        return self.next_states(states, self.features_of_all(states, actions))

    @th.no_grad()
    def error(self, steps: Steps, of_values: bool = False) -> float:
        """The share of a number's variance that the mean prediction misses. That is the variance of its change or of
        its value, whichever is less, so the error of a model that has learned nothing is 1.

        :param of_values: takes that of its value alone
        """
        errors = self.predictions(steps.states, steps.actions).mean(0) - self._predicted(steps.next_states)
        squares = errors.square().mean(0)
        deviation = self._predicted(self.states.deviation)
        variance = (deviation if of_values else deviation.minimum(self.changes.deviation)).square()
        return float((squares / variance)[variance > 0].clamp(max=1).mean().nan_to_num())

    def fit(
        self,
        steps: Steps,
        optimizer: Optimizer,
        draws: th.Tensor,
        learning_rate: float,
        space_bounds: th.Tensor,
        on_progress: Callable[[float], None] = lambda _: None,
        scale_rate: float = _SCALE_RATE,
    ) -> None:
        """By β-NLL (Seitzer et al., 2022), which does not give up on the steps that are hard to predict.

        :param draws: row numbers, shaped by :func:`batch_shape`
        :param space_bounds: ``[2, D]``, the observation space's, which predictions leave only where the data does
        :param scale_rate: how far the scales follow the data
        """
        self.states.adapt(th.cat([steps.states, steps.next_states]), scale_rate)
        self.changes.adapt(changes := self._predicted(steps.next_states - steps.states), scale_rate)
        margin = _MARGIN * self._predicted(self.states.deviation)
        lowest, highest = self._predicted(steps.next_states).aminmax(dim=0)
        self.bounds = th.stack(
            [
                (lowest - margin).maximum(space_bounds[0]).minimum(lowest),
                (highest + margin).minimum(space_bounds[1]).maximum(highest),
            ]
        )
        targets = (changes - self.changes.mean) * self.changes.inverse
        for update, rows in enumerate(draws):
            on_progress(update / len(draws))
            with optimizer:
                mean, log_deviation = self._gaussian(self.features(steps.states[rows], steps.actions[rows]))
                likelihood = (mean - targets[rows]).square() * (-2 * log_deviation).exp() / 2 + log_deviation
                loss = (likelihood * log_deviation.detach().exp()).mean()
                optimizer.step(loss, learning_rate * annealing(update / len(draws)))
        stride = 1 + len(steps.states) // _MOST_IN_GRAM
        self.whitener = bonus.whitener(self.features_of_all(steps.states[::stride], steps.actions[::stride]))


def batch_shape(n_updates: int, n_members: int) -> tuple[int, int, int]:
    """Of the row numbers that a fit takes."""
    return n_updates, n_members, _BATCH_SIZE
