"""Exploring, families of tasks and forecasts, on the classes that learn values."""

import numpy as np
import pytest
import torch as th
from gymnasium import spaces

from goal_grid import arrives, goal_grid, pays, share_of_optimum, value
from helpers import QUICK, EveryStep, lake, reloaded, treasure
from sb3_lifelong import LifelongLSVI, LifelongWarning, UCBlvd, UCBlvdGPI
from sb3_lifelong.agent.family import Family
from sb3_lifelong.callbacks import ReplanningCallback, TaskEvalCallback

CELLS = np.arange(9)


def grid(goal=None):
    return goal_grid(goal, 8, side=3)


def with_every_goal(model):
    return model.set_task("goal", reward=pays, terminated=arrives, parameters=spaces.Discrete(9))


@pytest.fixture(scope="module")
def explored():
    return with_every_goal(UCBlvd("MlpPolicy", grid(), seed=0).explore(1500))


def test_one_planning_call_after_exploring_serves_every_goal(algorithm):
    model = algorithm("MlpPolicy", grid(), seed=0).explore(600)
    assert (model.task, model.tasks, calls := model.n_planning_calls) == ("default", ["default"], calls)
    model = reloaded(with_every_goal(model))
    assert min(share_of_optimum(grid(), goal, model, parameters=goal) for goal in CELLS) > 0.95
    assert model.n_planning_calls == calls + 1


def test_each_row_may_have_its_own_member_also_in_an_export(explored):
    members = CELLS[::-1].copy()
    actions = explored.predict(CELLS, deterministic=True, parameters=members)[0]
    pairs = zip(CELLS, members, strict=True)
    assert actions.tolist() == [explored.predict(cell, deterministic=True, parameters=goal)[0] for cell, goal in pairs]
    assert explored.export()(th.tensor(CELLS), th.tensor(members)).tolist() == actions.tolist()


def test_a_box_of_parameters_is_interpolated_between_anchors():
    def reward(states, actions, next_states, weights):
        return weights[:, 0] * (next_states == 0) + weights[:, 1] * (next_states == 8)

    members = np.array([[0.9, 0.13], [0.2, 0.61]])
    for kind in (LifelongLSVI, UCBlvd):
        model = kind("MlpPolicy", goal_grid(None, 8, side=3, slip=0), seed=0).explore(200)
        model.set_task("mix", reward=reward, parameters=spaces.Box(0, 1, (2,)))
        q = model.policy.q_values([4, 4], True, parameters=members)
        np.testing.assert_allclose(q.max(1), 7 * members.max(1), rtol=1e-5)
    assert (
        model.export()(th.tensor([4, 4]), th.tensor(members)).tolist()
        == model.predict([4, 4], deterministic=True, parameters=members)[0].tolist()
    )
    family = Family(spaces.Box(0, 1, (2,)))
    np.testing.assert_allclose(family.weights(members) @ family.anchors(), members)


@pytest.mark.parametrize("parameters", [9, 1.5, [1, 2, 3], None, "a"])
def test_a_value_outside_the_space_is_refused(explored, parameters):
    with pytest.raises(ValueError, match="parameters"):
        explored.predict(CELLS[:2], parameters=parameters)


def test_learn_draws_a_member_for_each_episode(algorithm):
    model, reached = with_every_goal(algorithm("MlpPolicy", grid(), seed=0).explore(600)), set()
    model.learn(200, EveryStep(lambda local: reached.add(int(local["infos"][0].get("terminal_observation", -1)))))
    assert len(reached) > 7
    assert np.mean([episode["r"] for episode in model.ep_info_buffer]) > 0.7


def test_a_forecast_is_the_exact_value_within_its_uncertainty(explored):
    for goal in (0, 5):
        forecast = explored.forecast(parameters=goal)
        assert forecast.is_supported
        exact = value(grid().unwrapped, goal, 8, explored, parameters=goal)
        assert abs(forecast.episode_return - exact) < 0.01 + 3 * forecast.uncertainty


def test_a_plan_that_the_data_does_not_support_is_flagged_until_it_does():
    model = UCBlvd("MlpPolicy", lake(max_episode_steps=30), seed=0).learn(4)
    with pytest.warns(LifelongWarning, match="does not support.*explore, or learn"):
        model.set_task("corner", reward=lambda s, a, t: t == 3)
    assert not model.forecast().is_supported
    assert (model.explore(600).forecast().is_supported, model.forecast().episode_return) == (True, 28)


def test_exploring_changes_no_tasks_reward_and_logs_its_bonus():
    model, planning = UCBlvd("MlpPolicy", lake(), seed=0).learn(600), ReplanningCallback()
    before = model.policy.q_values(0, True)
    np.testing.assert_allclose(model.explore(300, planning).learn(1).policy.q_values(0, True), before, atol=1e-6)
    assert np.isfinite(planning.history["bonus"]).all()


@pytest.mark.parametrize(("kind", "arguments"), [(UCBlvdGPI, QUICK), (UCBlvd, QUICK), (UCBlvd, {})])
def test_exploring_continuous_states_can_come_first(kind, arguments):
    model = kind("MlpPolicy", "MountainCar-v0", **arguments).explore(520, planning := ReplanningCallback())
    assert np.isfinite(planning.history["bonus"]).any()
    assert reloaded(model).tasks == ["default"]
    with pytest.raises(ValueError, match=r"cannot forecast.*LifelongDyna"):
        model.forecast()


def test_a_model_that_is_saved_while_exploring_opens_on_its_task():
    saved, model = [], UCBlvd("MlpPolicy", lake(), seed=0)
    model.explore(2, EveryStep(lambda local: saved.append(reloaded(model, lake()))))
    assert saved[-1].learn(600).forecast().episode_return == 1


def test_what_cannot_serve_names_what_can():
    with pytest.raises(ValueError, match=r"LifelongDyna.*UCBlvd"):
        with_every_goal(UCBlvdGPI("MlpPolicy", grid(), **QUICK))
    with pytest.raises(ValueError, match="learn explores for all tasks"):
        UCBlvd("MlpPolicy", treasure()).explore(1)


def test_a_family_is_evaluated_over_its_members(explored):
    model = reloaded(explored, grid()).learn(1, evaluation := TaskEvalCallback({"goal": grid()}, 1, n_eval_episodes=9))
    assert evaluation.history["return/goal"][0] > 0.85
    assert model.task == "goal"
