"""The shared experience as one named task sees it: with that task's own reward and terminations."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch as th

from sb3_lifelong.agent.buffer import TransitionBuffer
from sb3_lifelong.agent.tasks import Task, Tasks
from sb3_lifelong.agent.terminations import Terminations
from sb3_lifelong.agent.transitions import Transitions
from sb3_lifelong.features.encoders import OneHotEncoder
from sb3_lifelong.linear.experience import Experience
from sb3_lifelong.linear.outcomes import Edges
from sb3_lifelong.linear.regression import TaskReward

_MOST_LABELLED = 8192  # transitions, to which a known reward is fitted


class TaskView(NamedTuple):
    """:param reward: None where there is one task, whose reward the experience holds
    :param known: the known rewards that it was fitted to
    :param edges: of a table
    """

    experience: Experience
    reward: TaskReward | None
    known: np.ndarray = np.zeros(0)
    edges: Edges | None = None


def table_edges(
    experience: Experience, tasks: Tasks, number: int, task: Task, horizon: int
) -> tuple[Edges, np.ndarray]:
    """With what the task's own functions say; and their rewards. If the environment has always ended where the task
    would go on, nothing is known beyond, so the task is charged its worst reward for a whole episode."""
    setup = experience.setup
    assert experience.outcomes is not None and isinstance(setup.encoder, OneHotEncoder)
    edges, index, known = experience.outcomes.seen_by(tasks, number), setup.encoder.index, np.zeros(0)
    states, actions = np.divmod(edges.slots // setup.n_groups, setup.domain.n_actions)
    transitions = index.rows()[states - 1], actions, edges.next_rows
    if not task.learns_reward:
        edges = edges._replace(rewards=(known := task.rewards(*transitions)))
    if task.terminated is not None:
        ends = task.terminations(*transitions)
        is_dead_end = ~ends & edges.always_ended & (np.array(index.find(edges.next_rows)) < 0)
        charges = is_dead_end * horizon * np.nan_to_num(edges.rewards).min(initial=0.0)
        edges = edges._replace(terminations=1.0 * (ends | is_dead_end), rewards=edges.rewards + charges)
    return edges, known


def table_view(
    experience: Experience, tasks: Tasks, number: int, task: Task, horizon: int, is_shared: bool
) -> TaskView:
    """A file of format 3 or earlier did not keep where its terminal transitions led. A known reward leaves out the
    pairs that had any."""
    (edges, known), setup = table_edges(experience, tasks, number, task, horizon), experience.setup
    reward = experience.paid.get(number)
    if not task.learns_reward:
        visits, reward = experience.visits(), TaskReward(setup, is_known=True)
        whole = (np.bincount(edges.slots, edges.counts, len(visits)) > visits - 0.5)[edges.slots]
        ones = setup.domain.tensor(np.ones((whole.sum(), 1)))
        reward.add(setup.domain.indices(edges.slots[whole]), ones, edges.rewards[whole], edges.counts[whole])
    return TaskView(experience.with_edges(edges, is_shared), reward, known, edges)


def fitted_reward(experience: Experience, buffer: TransitionBuffer, task: Task) -> tuple[TaskReward, np.ndarray]:
    """A known reward on other features than a table's; and the rewards that it was fitted to."""
    reward, known = TaskReward(experience.setup, is_known=True), np.zeros(0)
    for steps in buffer.sample(_MOST_LABELLED):
        reward.add(*experience.encode(steps).phi, known := task.rewards_of(steps))
    return reward, known


@th.inference_mode()
def relearned(experience: Experience, stored: Iterable[Transitions], terminations: Terminations) -> Experience:
    """The sums cannot be given other terminations, so they are made again from the stored steps."""
    view = experience.emptied()
    for steps in (terminations.relabelled(each) for each in stored if len(each.steps)):
        if len(steps.steps):
            view.add(view.encode(steps))
            view.keep_to_budget()
    return view
