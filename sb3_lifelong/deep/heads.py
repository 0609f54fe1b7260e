"""One head for each kind of action.

An action's value is linear in ``K`` terms that the network gives for the state: ``Q(s, a) = V(s) + basis(a) · terms``.
So successor features carry over to every kind, and the best action needs no actor (Seyde et al., 2023).

``behaviour`` is ``[B, K]`` outputs that say which actions a data set holds. An action loses for being rare there, since
no new step would correct a value that is too high (Fujimoto et al., 2019).
"""

import math
from abc import ABC, abstractmethod

import torch as th
from torch import nn
from torch.nn import functional

from sb3_lifelong.agent.actions import ActionCodec, Continuous, Enumerated, Factored
from sb3_lifelong.deep.config import Readout

_UNSUPPORTED = 100  # stands for infinity, in a form that keeps the ranking of actions


class Head(nn.Module, ABC):
    n_terms: int

    def __init__(self, readout: Readout) -> None:
        super().__init__()
        self._readout = readout

    def _prior(self, logits: th.Tensor) -> th.Tensor:
        """What each action on the last axis loses: a little for being rare, and much for having no support."""
        ratios = logits - logits.amax(-1, keepdim=True)
        unsupported = (ratios - math.log(self._readout.least_support)).clamp(max=0)
        return self._readout.prior_weight * ratios + _UNSUPPORTED * unsupported

    @abstractmethod
    def basis(self, choices: th.Tensor) -> th.Tensor:
        """``[B, K]``."""

    @abstractmethod
    def best(self, terms: th.Tensor, valid: th.Tensor | None, behaviour: th.Tensor | None) -> th.Tensor:
        """The choices that maximise ``basis · terms``, which are in spreads of the values."""

    @abstractmethod
    def imitation_loss(self, behaviour: th.Tensor, choices: th.Tensor) -> th.Tensor:
        """The negative log-likelihood of the choices."""


class ChoiceHead(Head):
    """One of several actions. A compound one also has a term for each level of each entry, through which it learns from
    its neighbours; its own term is what lets entries pay only together."""

    incidence: th.Tensor

    def __init__(self, actions: Enumerated, readout: Readout) -> None:
        super().__init__(readout)
        self._n, self._is_compound = actions.n, actions.n_dimensions > 1
        self._own_weight = min(1.0, 2 / math.sqrt(actions.n)) if self._is_compound else 1.0
        levels = th.as_tensor(actions.levels + actions.offsets)
        incidence = th.zeros(actions.n, sum(actions.sizes) * self._is_compound)
        if self._is_compound:
            incidence.scatter_(1, levels, 1 / actions.n_dimensions)
        self.register_buffer("incidence", incidence, persistent=False)
        self.n_terms = actions.n + incidence.shape[1]

    def basis(self, choices: th.Tensor) -> th.Tensor:
        return th.cat([functional.one_hot(choices, self._n).float() * self._own_weight, self.incidence[choices]], 1)

    def scores(self, terms: th.Tensor, behaviour: th.Tensor | None = None) -> th.Tensor:
        """``[B, A]``."""
        if self._is_compound:
            terms = terms[:, : self._n] * self._own_weight + terms[:, self._n :] @ self.incidence.T
        return terms if behaviour is None else terms + self._prior(self.scores(behaviour))

    def best(self, terms: th.Tensor, valid: th.Tensor | None, behaviour: th.Tensor | None) -> th.Tensor:
        scores = self.scores(terms, behaviour)
        return (scores if valid is None else scores.masked_fill(~valid, -math.inf)).argmax(1)

    def imitation_loss(self, behaviour: th.Tensor, choices: th.Tensor) -> th.Tensor:
        return functional.cross_entropy(self.scores(behaviour), choices)


class FactoredHead(Head):
    """Several choices, too many to list together. Each entry's level is chosen by itself."""

    columns: th.Tensor
    is_level: th.Tensor

    def __init__(self, actions: Factored, readout: Readout) -> None:
        super().__init__(readout)
        self.n_terms, self._weight = actions.n, 1 / actions.n_dimensions
        levels = th.arange(max(actions.sizes))
        self.register_buffer("is_level", levels < th.tensor(actions.sizes)[:, None], persistent=False)
        self.register_buffer("columns", th.tensor(actions.offsets)[:, None] + levels * self.is_level, persistent=False)

    def _by_entry(self, terms: th.Tensor) -> th.Tensor:
        return terms[:, self.columns].masked_fill(~self.is_level, -1e30)

    def basis(self, choices: th.Tensor) -> th.Tensor:
        zeros = choices.new_zeros(len(choices), self.n_terms, dtype=th.float32)
        return zeros.scatter_(1, choices + self.columns[:, 0], self._weight)

    def best(self, terms: th.Tensor, valid: th.Tensor | None, behaviour: th.Tensor | None) -> th.Tensor:
        scores = self._by_entry(terms if valid is None else terms.masked_fill(~valid, -math.inf))
        scores = scores if behaviour is None else scores + self._prior(self._by_entry(behaviour))
        return scores.masked_fill(~self.is_level, -math.inf).argmax(2)

    def imitation_loss(self, behaviour: th.Tensor, choices: th.Tensor) -> th.Tensor:
        return functional.cross_entropy(self._by_entry(behaviour).mT, choices)


class ContinuousHead(Head):
    """Real numbers. The value is a parabola in each, so the best is exact: its vertex, or else a bound. The behaviour
    is a normal distribution's mean and log precision."""

    def __init__(self, actions: Continuous, readout: Readout) -> None:
        super().__init__(readout)
        self.n_terms, self._weight = 2 * actions.n_dimensions, 1 / actions.n_dimensions

    def basis(self, choices: th.Tensor) -> th.Tensor:
        """Legendre's polynomials of degrees 1 and 2."""
        return th.cat([choices, 1.5 * choices.square() - 0.5], 1) * self._weight

    @staticmethod
    def _normal(behaviour: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        mean, log_precision = behaviour.chunk(2, 1)
        return mean, 6 * (log_precision / 6).tanh()

    def best(self, terms: th.Tensor, valid: th.Tensor | None, behaviour: th.Tensor | None) -> th.Tensor:
        slope, bend = terms.chunk(2, 1)
        concavity = bend * -3
        if behaviour is not None:
            mean, log_precision = self._normal(behaviour)
            pull = self._readout.prior_weight * log_precision.exp()
            slope, concavity = slope + pull * mean, concavity + pull
        return (slope / concavity.clamp(min=1e-20)).clamp(-1, 1)

    def imitation_loss(self, behaviour: th.Tensor, choices: th.Tensor) -> th.Tensor:
        mean, log_precision = self._normal(behaviour)
        return ((choices - mean).square() * log_precision.exp() - log_precision).mean() / 2


def head_for(actions: ActionCodec, readout: Readout) -> Head:
    if isinstance(actions, Continuous):
        return ContinuousHead(actions, readout)
    assert isinstance(actions, Factored)
    return ChoiceHead(actions, readout) if isinstance(actions, Enumerated) else FactoredHead(actions, readout)
