"""Putting the rows of a shuffled or interleaved log back into episodes."""

from collections import Counter, defaultdict, deque

import numpy as np

_MOST_UNFINISHED = 0.25  # of the episodes; with more, rows are missing, and a row that nothing leads to proves nothing


def as_episodes(states: list[int], next_states: list[int], ends: np.ndarray) -> tuple[np.ndarray, ...]:
    """An order in which each row goes on from the one before; each row's step; and which rows begin an episode.

    An episode begins in a state as often as that state is left more often than it is reached.

    :param states: with ``next_states``, a key for each row
    :param ends: whether an episode ended with the row
    """
    leaving: dict[int, deque[int]] = defaultdict(deque)
    for row, state in enumerate(states):
        leaving[state].append(row)
    unreached = Counter(states) - Counter(
        state for state, has_ended in zip(next_states, ends, strict=True) if not has_ended
    )
    order, steps, begins = [], np.zeros(len(states), np.int64), np.zeros(len(states), bool)
    n_episodes, n_unfinished = unreached.total(), 0
    for number, state in enumerate([*unreached.elements(), *states]):  # the second part takes what is left over
        step, is_over, is_first = 0, False, number < n_episodes
        while leaving[state] and not is_over:
            order.append(row := leaving[state].popleft())
            steps[row], begins[row] = step, is_first and not step
            state, step, is_over = next_states[row], step + 1, ends[row]
        n_unfinished += is_first and not is_over
    return np.array(order), steps, begins & (n_unfinished <= _MOST_UNFINISHED * begins.sum())
