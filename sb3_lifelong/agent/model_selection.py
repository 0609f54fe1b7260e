"""Whether a table can serve, judged by the states that were met."""

from collections.abc import Iterable

import numpy as np

from sb3_lifelong.features.states import RowIndex
from sb3_lifelong.models.transitions import Transitions

FEW_STATES = 1500  # a table serves these well, whatever they are
SMALL_SPACE = 12_000  # declared states, up to which a table is kept whatever is met
FIRST_EVIDENCE = 200  # steps
_MOST_STATES = 50_000
_SPARSE = 8  # states are combinatorial if fewer than one in so many combinations of their coordinates' values are met
_FEWEST_CHANGES = 25


def table_serves(states: np.ndarray, n_steps: int) -> bool:
    """Given the distinct states that were met. A large grid fills its box, and a table learns it; combinations of many
    features do not, and only generalising can cover them."""
    if len(states) <= FEW_STATES:
        return n_steps < FIRST_EVIDENCE or len(states) < 0.8 * n_steps
    if len(states) > _MOST_STATES or len(states) > 0.8 * n_steps:
        return False
    n_values = 1 + (np.diff(np.sort(states.astype(np.float64), 0), axis=0) != 0).sum(0)
    # Real numbers take a new value at almost every state, which in one dimension would look like a full box.
    is_continuous = states.dtype.kind == "f" and n_values.max() > FEW_STATES
    return not is_continuous and np.log(n_values).sum() < np.log(_SPARSE * len(states))


def are_aliased(experience: Iterable[Transitions], index: RowIndex) -> bool:
    """Whether different states look alike. A table takes that for chance, and waits for luck that never comes.

    If states are Markov, an action's second outcome in an episode differs from its first as often as the first outcomes
    of other episodes do. If something hidden decides, it differs far less often.
    """
    columns = [
        (index.find(each.states), each.actions, np.where(each.terminated, -2, index.find(each.next_states)), each.steps)
        for each in experience
    ]
    states, actions, outcomes, steps = map(np.concatenate, zip(*columns, strict=True))
    pairs, episodes = states * (actions.max() + 1) + actions, (np.diff(steps, prepend=0) != 1).cumsum()
    order = np.lexsort((episodes, pairs))
    pairs, episodes, outcomes = pairs[order], episodes[order], outcomes[order]
    repeats = (np.diff(pairs) == 0) & (np.diff(episodes) == 0)
    firsts = np.flatnonzero(np.append(True, ~repeats))
    n_others, n_agreeing = (_times_met(keys[firsts]) - 1 for keys in (pairs, pairs * (len(index) + 2) + outcomes + 2))
    is_tested = np.append(repeats, False)[firsts] & (n_others > 0)
    expected = (1 - n_agreeing[is_tested] / n_others[is_tested]).sum()
    observed = (outcomes[firsts[is_tested]] != outcomes[firsts[is_tested] + 1]).sum()
    return bool(expected >= _FEWEST_CHANGES and observed < 0.4 * expected)


def _times_met(keys: np.ndarray) -> np.ndarray:
    _, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[which]
