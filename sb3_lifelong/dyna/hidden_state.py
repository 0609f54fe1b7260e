"""Whether the recent past predicts what the observation alone cannot."""

import numpy as np
import torch as th

from sb3_lifelong.dyna.experience import Experience
from sb3_lifelong.dyna.memory import Memory
from sb3_lifelong.dyna.model import PlantModel
from sb3_lifelong.nn.dynamics import Steps
from sb3_lifelong.nn.scales import standardised

_MEMBER = 0  # of the model. One is enough, since they all lack the same state.
_HISTORIES = (2, 4, 8, 16)
_STEPS_AHEAD = (4, 12)
_MOST_STEPS, _FEWEST_RUNS, _RUNS_FOR_EACH_WEIGHT = 2048, 600, 8
# Noise in a sensor is not hidden state, although the past can remove up to half of the error that it causes.
_MOST_LEFT = 0.4  # of the model's squared error, once the past has corrected it
_LEAST_ERROR = 0.05  # of the variance of the change, below which the model is good enough
_AS_GOOD = 1.1  # times the least error that any history leaves


@th.no_grad()
def history_needed(model: PlantModel, experience: Experience) -> int:
    """The history to advise, or 0. The model replays stored actions for some steps, and its errors are regressed on the
    steps before. Half of the runs are for the fit, and half to judge it."""
    first = max(0, len(experience) - _MOST_STEPS)
    stored = Steps(*(each[first:] for each in experience.steps))
    memory, actions = model.memory, stored.actions
    states, next_states = memory.observations(stored.states), memory.observations(stored.next_states)
    previous = th.as_tensor((experience.previous()[first:] - first).clip(min=-1), device=states.device)
    width = states.shape[1] + actions.shape[1]
    past = Memory(states.shape[1], actions.shape[1], max(_HISTORIES)).recalled(states, actions, next_states, previous)[
        :, states.shape[1] :
    ]
    advised = [0]
    for n_ahead in _STEPS_AHEAD:
        runs = [th.arange(len(states), device=states.device)]
        for _ in range(n_ahead - 1):
            runs.insert(0, previous[runs[0]].where(runs[0] >= 0, -1))
        rows = th.stack(runs)[:, (runs[0] >= 0) & (previous[runs[0]] >= 0)]
        histories = [each for each in _HISTORIES if _RUNS_FOR_EACH_WEIGHT * each * width <= rows.shape[1]]
        if rows.shape[1] < _FEWEST_RUNS or not histories:
            continue
        predicted = states[rows[0]]
        for step in rows:
            state = memory.beginning(predicted)
            predicted = model.next_states(state, model.features(state, actions[step], _MEMBER), member=_MEMBER)
        errors, changes = next_states[rows[-1]] - predicted, next_states[rows[-1]] - states[rows[0]]
        # The present comes first, so that the past gets no credit for what a better fit of the model would mend.
        present = th.cat([model.features(stored.states[rows[0]], actions[rows[0]], _MEMBER), *actions[rows]], 1)
        without = _variance_left(present, errors)
        with_past = [_variance_left(th.cat([present, past[rows[0], : each * width]], 1), errors) for each in histories]
        left = np.stack(with_past) / without.clip(min=1e-300)
        is_poor = without > _LEAST_ERROR * changes.var(0).cpu().numpy()
        for column in np.flatnonzero(is_poor & (left.min(0) < _MOST_LEFT)):
            advised.append(histories[int((left[:, column] <= _AS_GOOD * left[:, column].min()).argmax())])
    return max(advised)


def _variance_left(given: th.Tensor, errors: th.Tensor) -> np.ndarray:
    """``[n]``: the errors' variance on the second half of the runs, less what a regression on the first removes."""
    inputs, targets = (each.double().cpu().numpy() for each in (given, errors))
    inputs, half = standardised(inputs), len(inputs) // 2
    gram = inputs[:half].T @ inputs[:half] + 1e-3 * half * np.eye(inputs.shape[1])
    weights = np.linalg.solve(gram, inputs[:half].T @ (targets[:half] - targets[:half].mean(0)))
    return np.minimum((targets[half:] - inputs[half:] @ weights).var(0), targets[half:].var(0))
