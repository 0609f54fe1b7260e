"""Following a policy through a table's estimated transitions."""

from typing import Any

import numpy as np

from sb3_lifelong.agent.forecast import Forecast, with_episodes
from sb3_lifelong.agent.plan import Actor
from sb3_lifelong.agent.transitions import ObservationBatch
from sb3_lifelong.features.encoders import OneHotEncoder
from sb3_lifelong.linear.experience import Experience
from sb3_lifelong.linear.outcomes import Edges

_NEGLIGIBLE = 1e-6  # the chance that an episode is still running
_MOST_STEPS = 1000  # that are followed. The rest of a longer episode is taken to be like their second half.
_N_SHOWN = 32  # episodes
_MOST_UNKNOWN = 0.1  # the chance that it takes a step whose outcome or reward is not known
_MOST_UNCERTAINTY = 0.25  # of the size of the rewards that it collects


def table_forecast(
    experience: Experience,
    edges: Edges,
    actor: Actor,
    first_states: np.ndarray,
    member: np.ndarray | None,
    horizon: int,
) -> Forecast:
    """An unknown step ends the episode, and pays nothing. The uncertainty is by the delta method: each pair's mean
    outcome has the variance of its outcomes over their count, and matters as often as the pair is played. To that comes
    the error of a mean over only so many first states."""
    setup, visits = experience.setup, experience.visits()
    assert isinstance(setup.encoder, OneHotEncoder)
    index, n_actions = setup.encoder.index, setup.domain.n_actions
    rows, n_states = index.rows(), len(index) + 1  # state 0 is any that was never played in
    following = np.add(index.find(edges.next_rows), 1).astype(np.int64)
    shares = edges.counts / visits[edges.slots].clip(min=1)
    rewards, masks = np.nan_to_num(edges.rewards), experience.masks.of(rows)
    is_unknown = np.bincount(edges.slots, shares * ~np.isnan(edges.rewards), len(visits)) < 0.5

    starts = np.add(index.find(first_states), 1)
    chances: np.ndarray = np.bincount(starts, minlength=n_states) / len(starts)
    played, unknown = [], 0.0
    for step in range(min(horizon, _MOST_STEPS)):
        unknown += chances[0]
        if chances[1:].sum() < _NEGLIGIBLE:
            break
        here = np.flatnonzero(chances[1:])
        members = None if member is None else np.tile(member, (len(here), 1))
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
        chances = np.bincount(following, flows[edges.slots] * shares * (1 - edges.terminations), n_states)
    repeats = _repeats([weights.sum() for _, _, weights in played], horizon)

    values: np.ndarray = np.zeros(n_states)
    effects, occupancy = np.zeros(len(shares)), np.zeros(len(visits))
    for (states, slots, weights), n_times in zip(played[::-1], repeats[::-1], strict=True):
        flows = np.bincount(slots, n_times * weights, len(visits))
        occupancy += flows
        outcomes = rewards + (1 - edges.terminations) * values[following]
        means = np.bincount(edges.slots, shares * outcomes, len(visits))
        effects += flows[edges.slots] * (outcomes - means[edges.slots])
        values = np.bincount(states, means[slots], n_states)

    flows, widths = occupancy[edges.slots] * shares, visits.clip(min=1) ** -0.5
    variance = (shares * effects**2 / visits[edges.slots].clip(min=1)).sum()
    uncertainty = float(np.sqrt(variance + values[starts].var() / max(1, len(starts) - 1)))
    novelty = (occupancy @ widths / max(occupancy.sum(), _NEGLIGIBLE)) / (visits @ widths / visits.sum())
    is_known = unknown + occupancy @ is_unknown <= _MOST_UNKNOWN
    # Where every step seen pays the same, what the task is about may lie in those that were not tried.
    is_known &= bool(np.ptp(rewards) or edges.terminations.any() or not is_unknown[n_actions * setup.n_groups :].any())
    is_precise = np.sqrt(variance) <= _MOST_UNCERTAINTY * max(flows @ abs(rewards), abs(rewards).max())
    reason = "" if is_precise else "its steps have been tried too seldom to know their outcomes"
    reason = reason if is_known else "it depends on steps that have never been tried"
    forecast = Forecast(float(flows @ rewards), float(novelty), not reason, uncertainty, reason)
    if not played:
        return forecast
    firsts = np.resize(np.flatnonzero(starts), _N_SHOWN)
    outcomes, slots, lengths = _sampled(starts[firsts], played, edges, following)
    paths = np.concatenate([first_states[firsts][None], edges.next_rows[outcomes]])
    return with_episodes(forecast, setup.domain, paths, slots // setup.n_groups % n_actions, lengths)


def _sampled(
    states: np.ndarray, played: list[Any], edges: Edges, following: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Episodes from ``states``: each step's edge and its slot, ``[T, B]``, and their lengths ``[B]``."""
    rng, order = np.random.default_rng(0), edges.slots.argsort(kind="stable")
    sorted_slots, totals = edges.slots[order], np.append(0, edges.counts[order].cumsum())
    outcomes, taken, lengths = [], [], np.zeros(len(states), np.int64)
    for reached, slots, _ in played:
        own = slots[np.searchsorted(reached, states).clip(max=len(slots) - 1)]
        low, high = (totals[np.searchsorted(sorted_slots, own, side)] for side in ("left", "right"))
        edge = order[(np.searchsorted(totals, rng.uniform(low, high), "right") - 1).clip(max=len(order) - 1)]
        lengths += (is_played := (states > 0) & (high > low))
        states = following[edge] * (is_played & (rng.random(len(edge)) >= edges.terminations[edge]))
        outcomes.append(edge)
        taken.append(own)
    return np.array(outcomes), np.array(taken), lengths


def _repeats(running: list[float], horizon: int) -> np.ndarray:
    """For how many steps of an episode each of those that were followed stands, given the chance that it is played."""
    repeats, half = np.ones(len(running)), _MOST_STEPS // 2
    if len(running) == _MOST_STEPS:
        kept, n_halves = min(1.0, running[-1] / running[half - 1]), (horizon - _MOST_STEPS) / half
        repeats[half:] += n_halves if kept > 1 - _NEGLIGIBLE else kept * (1 - kept**n_halves) / (1 - kept)
    return repeats
