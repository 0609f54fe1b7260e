"""With a numeric beta, every algorithm is the paper to the letter."""

import math

import numpy as np
import pytest
import torch as th

import transcription as paper
from helpers import QUICK, EveryStep, small_mdp, train
from lifelong_envs.tabular import every_observation
from sb3_lifelong import LifelongLSVI, SharedLSVI, UCBlvd
from sb3_lifelong.callbacks import ReplanningCallback
from sb3_lifelong.features import OneHot

pytestmark = pytest.mark.filterwarnings("ignore:UCBlvd's completeness")


def product(phi, rho=lambda w: w):
    return lambda w: np.einsum("sad,m->sadm", phi, rho(w)).reshape(*phi.shape[:2], -1)


def setting(env, beta, **changes):
    values = {
        "phi": env.phi,
        "psi": product(changes.get("phi", env.phi)),
        "reward": lambda h, w: env.exact_model.rewards[h] @ w,
        "anchors": np.eye(env.n_objectives),
    }
    return paper.Setting(**{**values, **changes}, horizon=env.horizon, beta=beta)


def assert_agreement(env, model, reference, n_episodes, tolerance=1e-8):
    """Replay the model's own transitions into the reference, and compare at every step."""
    planning, steps, unseen = ReplanningCallback(), [], np.random.default_rng(0)
    recorder = EveryStep(lambda local: on_step(local["actions"][0], local["rewards"][0], local["infos"][0]))

    def on_step(action, reward, info):
        state, task, step = steps[-1]
        if step == 0:
            reference.begin(task)
            tasks = [task] if isinstance(model, LifelongLSVI) else [task, unseen.dirichlet(np.ones(len(task)))]
            for w in tasks:
                expected = np.concatenate([reference.q(h, w) for h in range(env.horizon)])
                actual = model.policy.q_values(every_observation(env.n_states, env.horizon, w))
                np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)
        q = reference.q(step, task)[state]
        assert action == np.flatnonzero(q >= q.max() - tolerance / 100)[0]
        following = info["terminal_observation"]["state"] if step == env.horizon - 1 else env.state
        reference.data[step].append((state, action, task, float(reward), following))

    original_step = env.step

    def step(action):
        steps.append((env.state, env.task.copy(), env._step))
        return original_step(action)

    env.step = step
    train(model, n_episodes, recorder, planning)
    assert planning.history["episode"].tolist() == reference.planned_at
    assert model.n_planning_calls == len(reference.planned_at) > 3


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("tasks", ["vertices", "uniform"])
@pytest.mark.parametrize("beta", [0.1, 1.0])
@pytest.mark.parametrize(
    ("ours", "theirs"), [(LifelongLSVI, paper.LifelongLSVI), (UCBlvd, paper.UCBlvd), (SharedLSVI, paper.SharedLSVI)]
)
def test_known_rewards(ours, theirs, beta, tasks, seed):
    env = small_mdp(m=3, tasks=tasks, seed=seed)
    assert_agreement(env, ours("LinearPolicy", env, beta=beta, seed=seed), theirs(setting(env, beta)), 40)


@pytest.mark.parametrize(
    ("ours", "theirs"), [(LifelongLSVI, paper.LifelongLSVI), (UCBlvd, paper.UCBlvd), (SharedLSVI, paper.SharedLSVI)]
)
@pytest.mark.filterwarnings("ignore:replan_threshold has no effect here. LifelongLSVI")
def test_one_hot_features_other_ridge_and_threshold(ours, theirs):
    env = small_mdp(n_states=4, n_actions=2, tasks="uniform")
    model = ours("LinearPolicy", env, features=OneHot(), beta=0.3, ridge=0.5, replan_threshold=0.7, seed=0)
    one_hot = np.eye(8).reshape(4, 2, 8)
    assert_agreement(env, model, theirs(setting(env, 0.3, phi=one_hot, ridge=0.5, threshold=0.7)), 30)


@pytest.mark.parametrize("tasks", ["vertices", "uniform"])
@pytest.mark.parametrize("seed", range(2))
def test_unknown_rewards(tasks, seed):
    env = small_mdp(tasks=tasks, feedback="scalar", seed=seed)
    model = UCBlvd("LinearPolicy", env, beta=0.2, seed=seed)
    assert_agreement(env, model, paper.UnknownRewards(setting(env, 0.2, reward=None)), 60)


@pytest.mark.parametrize(("ours", "theirs"), [(LifelongLSVI, paper.LifelongLSVI), (UCBlvd, paper.UCBlvd)])
def test_learned_features_once_frozen(ours, theirs):
    features, env = ours("MlpPolicy", small_mdp(), **QUICK).learn(260).features, small_mdp(tasks="uniform")
    phi = features(th.arange(env.n_states)).numpy()
    model = ours("MlpPolicy", env, features=features, beta=0.3, seed=0)
    assert np.linalg.matrix_rank(phi.reshape(-1, phi.shape[2])) > env.n_states
    assert_agreement(env, model, theirs(setting(env, 0.3, phi=phi)), 30)


def test_own_anchors_span_bound_and_nonlinear_task_features():
    env, anchors = small_mdp(tasks="uniform"), np.array([[1.0, 0.0], [0.5, 0.5], [0.0, 1.0]])
    model = UCBlvd(
        "LinearPolicy",
        env,
        beta=0.1,
        task_features=lambda w: th.stack([w[:, 0], w[:, 1], w[:, 0] * w[:, 1]], 1),
        anchor_tasks=anchors,
        span_bound=1.5,
        seed=0,
    )
    psi = product(env.phi, lambda w: np.append(w, w[0] * w[1]))
    assert_agreement(env, model, paper.UCBlvd(setting(env, 0.1, psi=psi, anchors=anchors, span_bound=1.5)), 40)


def general_psi(env, kind):
    """Linear in the task, and no Kronecker product: a rotated one, or one that cannot match every anchor's values."""
    rng, (n_states, n_actions, d), m = np.random.default_rng(1), env.phi.shape, env.n_objectives
    if kind == "rotated":
        table = np.einsum("sad,dmk->samk", env.phi, np.linalg.qr(rng.normal(size=(d * m, d * m)))[0].reshape(d, m, -1))
    else:
        table = rng.dirichlet(np.ones(5), (n_states, n_actions, m))
    return (lambda w: np.einsum("samk,m->sak", table, w)), (
        lambda states, tasks: th.einsum("bamk,bm->bak", th.tensor(table)[states], tasks)
    )


SOLVERS = ["torch", pytest.param("qpth", marks=pytest.mark.numpy1)]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("kind", "tolerance"), [("rotated", 1e-8), ("unmatched", 1e-4)])
def test_general_psi(kind, tolerance, solver):
    """Where the ellipsoids are active the reference is itself iterative, which limits the tolerance."""
    env = small_mdp(tasks="uniform")
    psi, joint_features = general_psi(env, kind)
    model = UCBlvd(
        "LinearPolicy",
        env,
        beta=0.2,
        joint_features=joint_features,
        anchor_tasks=np.eye(2),
        span_bound=1,
        solver=solver,
        seed=0,
    )
    reference = paper.ModifiedUCBlvd(setting(env, 0.2, psi=psi))
    assert_agreement(env, model, reference, 30, tolerance)
    assert (reference.n_iterative > 0) == (kind == "unmatched")


@pytest.mark.parametrize("solver", SOLVERS)
def test_dependent_anchors(solver):
    env, anchors = small_mdp(tasks="uniform"), np.array([[1.0, 0.0], [0.4, 0.6], [0.0, 1.0]])
    model = UCBlvd("LinearPolicy", env, beta=0.2, anchor_tasks=anchors, span_bound=1.5, solver=solver, seed=0)
    reference = paper.UCBlvd(setting(env, 0.2, anchors=anchors, span_bound=1.5))
    assert_agreement(env, model, reference, 30, 1e-6)
    assert reference.n_iterative > 0


def test_shared_lsvi_on_a_general_psi():
    env = small_mdp(tasks="uniform")
    psi, joint_features = general_psi(env, "unmatched")
    model = SharedLSVI("LinearPolicy", env, beta=0.2, joint_features=joint_features, seed=0)
    assert_agreement(env, model, paper.SharedLSVI(setting(env, 0.2, psi=psi)), 40)


@pytest.mark.parametrize(
    ("ours", "theirs", "feedback", "formula"),
    [
        (LifelongLSVI, paper.LifelongLSVI, "known", 3 * (4 + 8**0.5) * math.log(4 * 8 * 1000 / 0.1) ** 0.5),
        (UCBlvd, paper.UCBlvd, "known", 3 * (4 + 8**0.5) * math.log(8 * 1000 / 0.1) ** 0.5),
        (UCBlvd, paper.UnknownRewards, "scalar", 3 * 8 * math.log(8 * 1000 / 0.1) ** 0.5),
        (SharedLSVI, paper.SharedLSVI, "known", 8 * 3 * math.log(8 * 1000 / 0.1) ** 0.5),
    ],
)
def test_theory_uses_each_theorems_radius(ours, theirs, feedback, formula):
    env = small_mdp(feedback=feedback)
    model = ours("LinearPolicy", env, beta="theory", beta_constant=0.01, delta=0.1, lifetime_steps=1000, seed=0)
    assert_agreement(env, model, theirs(setting(env, 0.01 * formula)), 30)
