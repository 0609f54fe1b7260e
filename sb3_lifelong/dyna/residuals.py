"""The errors that the learned dynamics and the learned reward make on real steps, lent to imagined steps like them."""

import numpy as np
import torch as th

from sb3_lifelong.dyna.experience import Experience
from sb3_lifelong.dyna.networks import TaskNetworks
from sb3_lifelong.nn.dynamics import DynamicsModel

_MOST_HELD_OUT, _MOST_PAID = 512, 2048  # real steps, which are searched
_N_NEIGHBOURS, _N_PAID_NEIGHBOURS = 16, 4
_QUERIES_AT_ONCE = 4096


def _latest_and_spread(rows: np.ndarray, n: int) -> np.ndarray:
    """At most ``n``: half of them the latest, and half in runs from all over."""
    if len(rows) <= n:
        return rows
    runs = np.linspace(0, len(rows) - n // 2, n // 2 // _N_NEIGHBOURS, endpoint=False).astype(int)
    return np.append(rows[(runs[:, None] + np.arange(_N_NEIGHBOURS)).ravel()], rows[-n // 2 :])


class StateResiduals:
    """Each member replays the actions of the real steps that it was not fitted to. An imagined step then takes the
    error of one of the nearest. The next takes that of the real step which followed, as long as that is near too. So
    errors come in their real order, in which a sensor's noise cancels and a bias adds up.

    :param n_unseen: the latest steps, to which no member was fitted
    """

    def __init__(self, model: DynamicsModel, experience: Experience, n_unseen: int) -> None:
        self._model, folds = model, experience.folds()
        is_new, held_out = np.arange(len(folds)) >= len(folds) - n_unseen, []
        for member in range(model.n_members):
            unseen = np.flatnonzero(((folds == member) | is_new) & experience.has_next_state)
            held_out.append(_latest_and_spread(unseen if len(unseen) else np.arange(len(folds)), _MOST_HELD_OUT))
        counts = np.array([len(each) for each in held_out])
        rows = np.stack([np.resize(each, counts.max()) for each in held_out])  # [E, N]
        states, actions, next_states = (each[rows] for each in experience.steps)
        self._places, self._n_neighbours = self._place(states, actions), min(_N_NEIGHBOURS, int(counts.min()))
        is_padding = experience.tensor(np.arange(rows.shape[1]) >= counts[:, None]) > 0
        self._squares = self._places.square().sum(2).masked_fill(is_padding, th.inf)[:, None]
        predicted = model.next_states(states, model.features(states, actions))
        self._errors = experience.coordinates.memory.observations(next_states) - predicted
        is_next = (np.roll(rows, -1, 1) == rows + 1) & experience.follows[np.roll(rows, -1, 1)]
        self._successors = experience.tensor(np.where(is_next, np.arange(rows.shape[1]) + 1, -1)).long()
        self._following: th.Tensor | None = None

    def _place(self, states: th.Tensor, actions: th.Tensor) -> th.Tensor:
        return th.cat([self._model.states.forward(states), actions], -1)

    def at(self, states: th.Tensor, actions: th.Tensor) -> th.Tensor:
        """``[E, B, D]``, for the next step of ``B`` episodes in each member."""
        distances = th.baddbmm(
            self._squares, self._place(states, actions), self._places.mT, alpha=-2
        )  # less a constant
        nearest = distances.topk(self._n_neighbours, largest=False, sorted=False).indices
        drawn = th.randint(self._n_neighbours, (*nearest.shape[:2], 1), device="cpu").to(nearest.device)
        chosen = nearest.gather(2, drawn)[..., 0]
        if self._following is not None:
            chosen = th.where((nearest == self._following[..., None]).any(2), self._following, chosen)
        self._following = self._successors.gather(1, chosen)
        return self._errors.take_along_dim(chosen[..., None], 1)


class RewardResiduals:
    """Of a reward that is learned from the steps that the environment paid."""

    def __init__(self, networks: TaskNetworks, experience: Experience, task: int) -> None:
        self._networks, rows = networks, _latest_and_spread(np.flatnonzero(experience.payers == task), _MOST_PAID)
        stored = experience.stored.select(rows)
        inputs = networks.actor.inputs(stored.states, np.zeros((len(rows), 0)))
        inputs[:, : experience.steps.states.shape[1]] = experience.steps.states[rows]
        steps = networks.describe(inputs, experience.steps.actions[rows], experience.steps.next_states[rows])
        self._places, self._rewards = steps[0], th.as_tensor(stored.rewards, device=steps.device)
        self._errors = self._rewards - networks.predicted_rewards(steps)

    def at(self, *steps: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        """Each ``[B]``: the mean error of the real steps nearest to each of these, and what those steps were paid."""
        n = min(_N_PAID_NEIGHBOURS, len(self._errors))
        parts = self._networks.describe(*steps)[0].split(_QUERIES_AT_ONCE)
        nearest = th.cat([th.cdist(part, self._places).topk(n, largest=False).indices for part in parts])
        return self._errors[nearest].mean(1), self._rewards[nearest].mean(1)
