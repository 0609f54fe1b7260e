"""The theorems' claims, on random instances that meet their assumptions."""

import math

import numpy as np
import pytest
import torch as th

from helpers import EveryStep, train
from lifelong_envs import LinearMDP
from lifelong_envs.tabular import every_observation
from sb3_lifelong import LifelongLSVI, SharedLSVI, UCBlvd
from sb3_lifelong.callbacks import RegretCallback, ReplanningCallback

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:UCBlvd's completeness")]

VARIANTS = {
    "LifelongLSVI": (LifelongLSVI, "known"),
    "UCBlvd": (UCBlvd, "known"),
    "unknown rewards": (UCBlvd, "scalar"),
    "general psi": (UCBlvd, "known"),
    "SharedLSVI": (SharedLSVI, "known"),
}


def instance(variant, seed, beta, ridge=1.0):
    rng, (algorithm, feedback) = np.random.default_rng(seed), VARIANTS[variant]
    d, m, horizon = rng.integers(2, [6, 4, 5]).tolist()
    env, arguments = LinearMDP(d, m, horizon, n_states=7, n_actions=3, seed=seed, feedback=feedback), {}
    if variant == "general psi":
        rotation, phi = th.tensor(np.linalg.qr(rng.normal(size=(d * m, d * m)))[0]), th.tensor(env.phi)
        arguments["joint_features"] = lambda s, w: th.einsum("bad,bm->badm", phi[s], w).flatten(2) @ rotation
    return env, algorithm("LinearPolicy", env, beta=beta, ridge=ridge, seed=seed, **arguments)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("variant", list(VARIANTS)[1:])
def test_planning_calls_stay_within_the_bound(variant, seed):
    ridge, planning = [1.0, 0.1, 3.0][seed % 3], ReplanningCallback()
    env, model = instance(variant, seed, beta=0.5, ridge=ridge)
    train(model, 150, planning)
    d, d_joint = env.phi.shape[2], env.phi.shape[2] * env.n_objectives
    sizes = {"unknown rewards": [d, d_joint], "SharedLSVI": [d_joint]}.get(variant, [d])
    bound = sum(size * env.horizon * np.log(1 + planning.history["episode"] / (size * ridge)) for size in sizes)
    np.testing.assert_allclose(planning.history["bound"], bound)
    assert (planning.history["calls"] <= bound + 1).all()
    assert (planning.history["log_det_growth"][1:] > 1).all()


@pytest.mark.parametrize(("algorithm", "n_episodes"), [(LifelongLSVI, 300), (UCBlvd, 600)])
def test_regret_is_sublinear_with_the_theorems_radius(algorithm, n_episodes):
    """Linear regret has an exponent of 1, and the theorems claim 0.5. The constant is that of docs/theory.md."""
    totals = np.zeros(n_episodes)
    for seed in range(3):
        arguments = {"beta": "theory", "beta_constant": 0.012, "lifetime_steps": 3 * n_episodes, "seed": seed}
        train(
            algorithm("MlpPolicy", LinearMDP(4, 3, 3, seed=seed), **arguments), n_episodes, regret := RegretCallback()
        )
        totals += regret.history["cumulative"]
    assert 0 < math.log(totals[-1] / totals[n_episodes // 4 - 1], 4) < 0.65


def regression_error(env, variant, data, q):
    """The largest ``‖θ − θ̃‖_Λ`` over steps and anchors: the confidence event is that it is at most ``β``.

    :param q: the agent's own, ``[task, step, state, action]``
    """
    values, m, errors = np.minimum(q.max(3), env.horizon), env.n_objectives, [0.0]
    for step in range(env.horizon - 1):
        states, actions, tasks, following = np.reshape(data[step], (-1, 4)).astype(int).T
        phi, true = env.phi[states, actions], values[:, step + 1] @ env.mu[step].T
        if variant == "SharedLSVI":
            psi = (np.eye(m)[tasks][:, :, None] * phi[:, None]).reshape(len(phi), true.size)
            regressions = [(psi, values[tasks, step + 1, following], true.ravel())]
        else:
            regressions = [(phi, values[task, step + 1, following], true[task]) for task in range(m)]
        for x, y, theta in regressions:
            gram = np.eye(len(theta)) + x.T @ x
            error = theta - np.linalg.solve(gram, x.T @ y)
            errors.append(math.sqrt(error @ gram @ error))
    return max(errors)


def optimism_record(variant, seed, beta):
    """For each planning call: whether the confidence event held, and the least of ``Q − Q*``."""
    env, model = instance(variant, seed, beta)
    vertices, data, record, original = np.eye(env.n_objectives), [[] for _ in range(env.horizon)], [], env.step
    optimum, episode = np.array([env.exact_model.optimal_q(task) for task in vertices]), []

    def step(action):
        before, outcome = env.state, original(action)
        episode.append((before, action, env.task.argmax(), env.state))
        return outcome

    def on_step(local):
        if local["planning_events"]:
            questions = [every_observation(env.n_states, env.horizon, task) for task in vertices]
            q = np.reshape([model.policy.q_values(batch) for batch in questions], optimum.shape)
            record.append((regression_error(env, variant, data, q) <= beta, (q - optimum).min()))
        if len(episode) == env.horizon:
            for rows, row in zip(data, episode, strict=True):
                rows.append(row)
            episode.clear()

    env.step = step
    train(model, 25 if variant == "LifelongLSVI" else 100, EveryStep(on_step))
    return record


@pytest.mark.parametrize("variant", VARIANTS)
def test_q_is_optimistic_whenever_the_confidence_event_holds(variant):
    record = [
        row for seed, beta in enumerate([4.0, 6.0, 9.0, 12.0, 0.01]) for row in optimism_record(variant, seed, beta)
    ]
    held, margins = np.array(record).T
    assert held.sum() >= 10
    assert margins[held == 1].min() >= -1e-9
    assert margins[held == 0].min() < 0  # so the event is what makes it so
