"""UCBlvd refines its own anchors."""

import mo_gymnasium
import numpy as np
import pytest
import torch as th

from helpers import ScalarOnly, train, treasure
from lifelong_envs import Shift, TaskStream
from sb3_lifelong import LifelongWarning, UCBlvd
from sb3_lifelong.callbacks import RegretCallback, ReplanningCallback
from sb3_lifelong.features import GridInterpolation
from sb3_lifelong.features.interpolation import TaskWeights

pytestmark = pytest.mark.slow


def run(env, n_episodes, regret=None, **arguments):
    regret, planning = regret or RegretCallback(), ReplanningCallback()
    model = train(UCBlvd("MlpPolicy", env, seed=0, **arguments), n_episodes, regret, planning)
    return model, regret.regrets, planning.history["anchors"]


@pytest.mark.parametrize(
    "make",
    [
        lambda: treasure("uniform"),
        lambda: treasure(Shift("vertices", "uniform", at=300)),
        lambda: treasure("uniform", 10),
        lambda: TaskStream(mo_gymnasium.make("resource-gathering-v0"), horizon=25),
    ],
    ids=["treasure", "late shift", "scalar rewards", "three objectives"],
)
def test_refining_closes_the_gap_with_no_warning(make, request):
    env = make()
    regret = RegretCallback(lambda first: env.optimal_value(first["task"]))
    _, regrets, anchors = run(ScalarOnly(env) if "scalar" in request.node.name else env, 700, regret)
    assert anchors[-1] > anchors[0]
    assert len(regrets) == 700
    assert regrets[-150:].mean() <= 0.06


def test_vertex_tasks_cause_no_refinement():
    assert set(run(treasure("vertices"), 300)[2]) == {2}


@pytest.mark.parametrize(
    ("arguments", "n_anchors"),
    [
        ({"anchor_budget": 3}, 3),
        ({"anchor_budget": 0}, 2),
        ({"anchor_tasks": np.eye(2)}, 2),
        ({"task_features": GridInterpolation(2, 1)}, 2),
    ],
)
def test_a_gap_that_may_not_be_closed_is_reported(arguments, n_anchors):
    with pytest.warns(LifelongWarning, match=f"completeness assumption fails here, with {n_anchors} anchors"):
        assert run(treasure("uniform"), 300, **arguments)[2].max() == n_anchors


def test_a_grid_reproduces_any_task():
    rng = np.random.default_rng(0)
    grid, tasks = TaskWeights(th.tensor(rng.normal(size=(3, 3))), 4), th.tensor(rng.normal(size=(50, 3)))
    np.testing.assert_allclose(grid(tasks) @ grid.corners, tasks, atol=1e-9)
    np.testing.assert_allclose(grid(grid.corners), np.eye(16), atol=1e-9)
