"""A table of format 3 or earlier kept only sums, and no raw steps for a new environment to be compared with."""

import numpy as np

from sb3_lifelong.agent.engine import Engine
from sb3_lifelong.agent.transitions import Transitions
from sb3_lifelong.features.encoders import OneHotEncoder
from sb3_lifelong.linear.engine import LinearEngine
from sb3_lifelong.linear.experience import Experience
from sb3_lifelong.linear.gram import with_rows

_MOST_OF_A_PAIR = 32  # transitions


def restore_raw_steps(engine: Engine) -> None:
    """Give such a table of one task steps that are typical of its sums."""
    if isinstance(engine, LinearEngine) and engine.can_forecast and len(engine.tasks) == 1 and not len(engine.buffer):
        for steps in _typical_transitions(engine.experience):
            engine.buffer.add(steps)


def _typical_transitions(experience: Experience) -> list[Transitions]:
    """Some of each pair that always paid the same, in the proportions of its outcomes."""
    setup, encoder = experience.setup, experience.setup.encoder
    assert isinstance(encoder, OneHotEncoder) and experience.reward_sums is not None
    visits = experience.visits()
    sums, squares = with_rows(experience.reward_sums.state_dict()["sums"], len(visits))[:, :, 0].T.cpu().numpy()
    rewards = sums / visits.clip(min=1)
    is_constant = squares <= rewards * sums * (1 + 1e-9)
    slots, points = experience.next_states.edges()
    counts = experience.next_states.sums()[:, -1].cpu().numpy()
    n_ended = visits - np.bincount(slots, counts, len(visits))
    slots, points = np.append(slots, np.arange(len(visits))), np.append(points, np.full(len(visits), -1))
    shares = is_constant[slots] * np.minimum(1, _MOST_OF_A_PAIR / visits[slots].clip(min=1))
    rows = np.arange(len(slots)).repeat((np.append(counts, n_ended) * shares).round().astype(np.int64))
    blocks, steps = np.divmod(slots[rows], setup.n_groups)
    ids, actions = np.divmod(blocks, setup.domain.n_actions)
    states, terminated, paid = encoder.index.rows()[ids - 1], points[rows] < 0, rewards[slots[rows]]
    next_states = states.copy()
    next_states[~terminated] = experience.next_states.points.rows()[points[rows][~terminated], : states.shape[1]]
    masks, zeros = np.zeros((len(rows), setup.domain.n_actions), bool), np.zeros(len(rows), np.int32)
    played = states, np.ones((len(rows), 1)), steps, actions, paid, paid[:, None]
    return [Transitions(*played, next_states, terminated, masks, masks, zeros, zeros)] if len(rows) else []
