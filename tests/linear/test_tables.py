"""The plans that tabulate a plan give the values of the one that does not."""

import numpy as np
import pytest
import torch as th

from helpers import lake, small_mdp, treasure
from sb3_lifelong.agent.transitions import ObservationBatch
from sb3_lifelong.linear.plan import LinearPlan
from sb3_lifelong.linear.tables import AffinePlan, ListedPlan

pytestmark = pytest.mark.filterwarnings("ignore:UCBlvd's completeness")

ONE_HOT = th.eye(64).view(16, 4, 64)
SETUPS = {
    "vector rewards": (lambda: treasure("uniform", 8), {}, AffinePlan),
    "noise": (lambda: lake(is_slippery=True), {"gamma": 0.9}, AffinePlan),
    "the paper": (lambda: treasure("uniform", 8), {"beta": 0.5}, AffinePlan),
    "the paper, pooled": (lambda: treasure("uniform", 8), {"beta": 0.5, "stationary": True}, AffinePlan),
    "dense features": (lambda: lake(is_slippery=True), {"features": lambda states: ONE_HOT[states]}, ListedPlan),
    "a reward that depends on the step": (lake, {"reward_fn": lambda s, w, step: w * ONE_HOT[s, :, step]}, ListedPlan),
    "scalar rewards": (lambda: small_mdp(feedback="scalar"), {}, ListedPlan),
    "known rewards, the paper": (small_mdp, {"beta": 0.5}, ListedPlan),
}


@pytest.mark.parametrize("setup", SETUPS)
def test_a_table_holds_the_values_computed_directly(algorithm, setup):
    make, arguments, kind = SETUPS[setup]
    model = algorithm("MlpPolicy", make(), seed=0, **arguments).learn(100)
    agent, rng = model.policy.agent, np.random.default_rng(0)
    problem, met = agent.problem, agent.engine.experience.next_points()[0]
    rows = np.vstack([met[:6], problem.domain.codec.probes(3)])
    tasks = rng.dirichlet(np.ones(problem.task_space.size), 2)
    tabulating = agent.plans.actor(ObservationBatch(rows[:1], tasks[:1], np.zeros(1, int)), 0, explore=True).plan
    plain = LinearPlan(tabulating.planner, tabulating.parameters)
    assert isinstance(tabulating, kind) or algorithm.__name__ == "SharedLSVI"
    for step in rng.permutation(problem.horizon):
        for task in tasks:
            for explore in (True, False):
                for some in (rows, rows[:1]):
                    batch = ObservationBatch(some, task[None].repeat(len(some), 0), np.full(len(some), step))
                    ours, theirs = tabulating.scores(batch, explore), plain.scores(batch, explore)
                    np.testing.assert_allclose(ours.q, theirs.q, atol=1e-9)
                    assert ours.growth is theirs.growth or np.allclose(ours.growth, theirs.growth)
                    np.testing.assert_array_equal(ours.penalties, theirs.penalties)
