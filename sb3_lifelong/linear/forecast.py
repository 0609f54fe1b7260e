"""Following a policy through a table's estimated transitions."""

import numpy as np

from sb3_lifelong.core.agent import Forecast
from sb3_lifelong.core.model import Actor, PlanningContext
from sb3_lifelong.core.transitions import ObservationBatch
from sb3_lifelong.features.encoders import OneHotEncoder
from sb3_lifelong.linear.experience import Experience
from sb3_lifelong.linear.outcomes import Edges

_NEGLIGIBLE = 1e-6  # the chance that an episode is still running
_MOST_STEPS = 1000  # that are followed. The rest of a longer episode is taken to be like their second half.
_MOST_UNKNOWN = 0.1  # the chance that it takes a step whose outcome or reward is not known
_MOST_UNCERTAINTY = 0.25  # of the size of the rewards that it collects


def table_forecast(
    experience: Experience, edges: Edges, actor: Actor, context: PlanningContext, horizon: int
) -> Forecast:
    """An unknown step ends the episode, and pays nothing. The uncertainty is by the delta method: each pair's mean
    outcome has the variance of its outcomes over their count, and matters as often as the pair is played. To that comes
    the error of a mean over only so many first states."""
    setup, visits = experience.setup, experience.visits()
    assert isinstance(setup.encoder, OneHotEncoder)
    index, n_actions = setup.encoder.index, setup.domain.n_actions
    rows, n_states = index.rows(), len(index) + 1  # state 0 is any that was never played in
    following, shares = (
        np.add(index.find(edges.next_rows), 1).astype(np.int64),
        edges.counts / visits[edges.slots].clip(min=1),
    )
    rewards, masks = np.nan_to_num(edges.rewards), experience.masks.of(rows)
    is_unknown = np.bincount(edges.slots, shares * ~np.isnan(edges.rewards), len(visits)) < 0.5

    starts = np.add(index.find(context.starts), 1)
    chances: np.ndarray = np.bincount(starts, minlength=n_states) / len(starts)
    played, unknown = [], 0.0
    for step in range(min(horizon, _MOST_STEPS)):
        unknown += chances[0]
        if chances[1:].sum() < _NEGLIGIBLE:
            break
        here = np.flatnonzero(chances[1:])
        members = None if context.member is None else np.tile(context.member, (len(here), 1))
        batch = ObservationBatch(
            rows[here],
            np.ones((len(here), 1)),
            np.full(len(here), step),
            None if masks is None else masks[here],
            members,
        )
        slots = ((here + 1) * n_actions + actor.choose(batch, False)) * setup.n_groups + setup.group(step)
        flows = np.bincount(slots, chances[here + 1], len(visits))
        played.append((here + 1, slots, chances[here + 1]))
        chances = np.bincount(following, flows[edges.slots] * shares * (1 - edges.endings), n_states)
    repeats = _repeats([weights.sum() for _, _, weights in played], horizon)

    values: np.ndarray = np.zeros(n_states)
    effects, occupancy = np.zeros(len(shares)), np.zeros(len(visits))
    for (states, slots, weights), n_times in zip(played[::-1], repeats[::-1], strict=True):
        flows = np.bincount(slots, n_times * weights, len(visits))
        occupancy += flows
        outcomes = rewards + (1 - edges.endings) * values[following]
        means = np.bincount(edges.slots, shares * outcomes, len(visits))
        effects += flows[edges.slots] * (outcomes - means[edges.slots])
        values = np.bincount(states, means[slots], n_states)

    flows, widths = occupancy[edges.slots] * shares, visits.clip(min=1) ** -0.5
    variance = (shares * effects**2 / visits[edges.slots].clip(min=1)).sum()
    uncertainty = float(np.sqrt(variance + values[starts].var() / max(1, len(starts) - 1)))
    novelty = (occupancy @ widths / max(occupancy.sum(), _NEGLIGIBLE)) / (visits @ widths / visits.sum())
    is_known = unknown + occupancy @ is_unknown <= _MOST_UNKNOWN
    # Where every step seen pays the same, what the task is about may lie in those that were not tried.
    is_known &= bool(np.ptp(rewards) or edges.endings.any() or not is_unknown[n_actions * setup.n_groups :].any())
    is_precise = np.sqrt(variance) <= _MOST_UNCERTAINTY * max(flows @ abs(rewards), abs(rewards).max())
    reason = "" if is_precise else "its steps have been tried too seldom to know their outcomes"
    reason = reason if is_known else "it depends on steps that have never been tried"
    return Forecast(float(flows @ rewards), float(novelty), not reason, uncertainty, reason)


def _repeats(running: list[float], horizon: int) -> np.ndarray:
    """For how many steps of an episode each of those that were followed stands, given the chance that it is played."""
    repeats, half = np.ones(len(running)), _MOST_STEPS // 2
    if len(running) == _MOST_STEPS:
        kept, n_halves = min(1.0, running[-1] / running[half - 1]), (horizon - _MOST_STEPS) / half
        repeats[half:] += n_halves if kept > 1 - _NEGLIGIBLE else kept * (1 - kept**n_halves) / (1 - kept)
    return repeats
