"""The actors that tabulate a plan give the values of the one that does not."""

import numpy as np
import pytest
import torch as th

from helpers import lake, small_mdp, treasure
from sb3_lifelong.planning.actor import Actor
from sb3_lifelong.planning.tables import AffineActor, ListedActor

pytestmark = pytest.mark.filterwarnings("ignore:UCBlvd's completeness")

ONE_HOT = th.eye(64).view(16, 4, 64)
SETUPS = {
    "vector rewards": (lambda: treasure("uniform", 8), {}, AffineActor),
    "noise": (lambda: lake(is_slippery=True), {"gamma": 0.9}, AffineActor),
    "the paper": (lambda: treasure("uniform", 8), {"beta": 0.5}, AffineActor),
    "the paper, pooled": (lambda: treasure("uniform", 8), {"beta": 0.5, "stationary": True}, AffineActor),
    "dense features": (lambda: lake(is_slippery=True), {"features": lambda states: ONE_HOT[states]}, ListedActor),
    "a reward that depends on the step": (lake, {"reward_fn": lambda s, w, step: w * ONE_HOT[s, :, step]}, ListedActor),
    "scalar rewards": (lambda: small_mdp(feedback="scalar"), {}, ListedActor),
    "known rewards, the paper": (small_mdp, {"beta": 0.5}, ListedActor),
}


@pytest.mark.parametrize("setup", SETUPS)
def test_a_table_holds_the_values_computed_directly(algorithm, setup):
    make, arguments, kind = SETUPS[setup]
    model = algorithm("MlpPolicy", make(), seed=0, **arguments).learn(100)
    learner, rng = model.policy._learner, np.random.default_rng(0)
    problem, met = learner.problem, learner.memory.experience.next_points()[0]
    rows = np.vstack([met[:6], problem.domain.codec.probes(3)])
    tasks = rng.dirichlet(np.ones(problem.task_size), 2)
    tabulating = learner.actor(rows, tasks)
    plain = Actor(learner.planner, tabulating.plan, learner.confidence())
    plain._marks = tabulating._marks
    assert isinstance(tabulating, kind) or algorithm.__name__ == "SharedLSVI"
    for step in rng.permutation(problem.horizon):
        for task in tasks:
            for explore in (True, False):
                for some in (rows, rows[:1]):
                    batch = some, task[None].repeat(len(some), 0), np.full(len(some), step), explore
                    np.testing.assert_allclose(tabulating.q_values(*batch), plain.q_values(*batch), atol=1e-9)
