"""The distillation QCQP against CVXPY and Clarabel."""

import importlib.util
from dataclasses import replace

import numpy as np
import pytest
import torch as th

from helpers import small_mdp
from qcqp_reference import KINDS, clarabel_solution, random_instance
from sb3_lifelong import LifelongWarning, UCBlvd
from sb3_lifelong.callbacks import ReplanningCallback
from sb3_lifelong.paper.distillation import solve
from sb3_lifelong.paper.distillation.solve import distill

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.fixture(params=["torch", pytest.param("qpth", marks=pytest.mark.numpy1)])
def solver(request):
    return request.param


def solve_and_check(instance, solver):
    solution = distill(instance.qcqp(), solver)
    xi, theta = solution.xi[0, 0].numpy(), solution.theta[0, 0].numpy()
    ours, theirs = instance.objective(xi, theta), instance.objective(*clarabel_solution(instance))
    assert solution.converged.all()
    assert ours == pytest.approx(theirs, rel=1e-6, abs=1e-9)
    assert float(solution.residual) ** 2 == pytest.approx(ours, rel=1e-8, abs=1e-12)
    assert np.linalg.norm(xi) <= instance.norm_bound * (1 + 1e-10)
    assert instance.distances(theta).max() <= instance.radius * (1 + 1e-10)
    return xi, theta, solution


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(6))
def test_random_problems(kind, seed, solver):
    solve_and_check(random_instance(kind, seed), solver)


def test_large_problem_with_an_active_norm_bound(solver):
    instance = random_instance("norm", 0, d=64, m=8, tightness=0.5)
    xi, _, _ = solve_and_check(instance, solver)
    assert np.linalg.norm(xi) == pytest.approx(instance.norm_bound)


def test_general_psi_with_active_ellipsoids(solver):
    instance = replace(random_instance("joint", 0, d=12, m=5, tightness=100), radius=0.3)
    _, theta, solution = solve_and_check(instance, solver)
    np.testing.assert_allclose(instance.distances(theta), 0.3, rtol=1e-6)
    assert solution.iterations > 0


def test_closed_form_needs_no_iteration():
    instance = random_instance("slack", 0)
    _, theta, solution = solve_and_check(instance, "torch")
    assert solution.iterations == 0
    np.testing.assert_array_equal(theta, instance.targets)


@pytest.mark.parametrize("kind", ["dependent", "repeated", "joint_product"])
def test_ties_go_to_the_minimiser_nearest_the_targets(kind, solver):
    instance = replace(random_instance(kind, 1, tightness=100), radius=100.0)
    xi, theta, _ = solve_and_check(instance, solver)
    some_xi, nearest_theta = clarabel_solution(instance, among_exact_fits=True)
    rows = np.vstack(instance.psi)
    np.testing.assert_allclose(theta, nearest_theta, atol=1e-6)
    np.testing.assert_allclose(xi, np.linalg.pinv(rows, 1e-9) @ rows @ some_xi, atol=1e-5)


def test_a_batch_equals_its_problems_one_by_one(solver):
    single = random_instance("dependent", 2, tightness=0.5).qcqp()
    scales = th.tensor([1.0, 0.001, 30.0], dtype=th.float64)
    batch = single.select(th.zeros(3, dtype=th.long))
    batch = replace(batch, targets=batch.targets * scales.view(-1, 1, 1, 1))
    together = distill(batch, solver)
    assert together.converged.all()
    for index in range(3):
        alone = distill(batch.select(th.tensor([index])), solver)
        th.testing.assert_close(together.xi[index], alone.xi[0], rtol=1e-5, atol=1e-7)


@pytest.mark.filterwarnings("ignore:UCBlvd's completeness")
def test_a_failure_to_converge_is_reported(monkeypatch):
    monkeypatch.setattr(solve, "_MOST_NEWTON_STEPS", 1)
    anchors = [[1, 0], [0.5, 0.5], [0, 1]]
    model = UCBlvd("LinearPolicy", small_mdp(tasks="uniform"), beta=1e-4, anchor_tasks=anchors, seed=0)
    planning = ReplanningCallback()
    with pytest.warns(LifelongWarning, match="did not converge"):
        model.learn(150, planning)
    assert not planning.history["converged"].all()
    assert planning.history["residual"].max() > 0


@pytest.mark.skipif(importlib.util.find_spec("qpth") is not None, reason="qpth is installed")
def test_without_the_extra_the_error_names_the_install_command():
    with pytest.raises(ImportError, match=r"pip install .*\[qpth\]"):
        UCBlvd("LinearPolicy", small_mdp(), solver="qpth")
