"""A task owns its termination and its time limit, and the experience holds only the dynamics."""

import io

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from goal_grid import Plane, arrives, goal_grid, share_of_optimum
from helpers import QUICK, earned, lake, reloaded
from sb3_lifelong import UCBlvd, UCBlvdGPI
from sb3_lifelong.agent.terminations import Terminations
from sb3_lifelong.callbacks import RegretCallback


def step_cost(states, actions, next_states):
    return -np.ones(len(actions))


def test_each_goal_ends_only_its_own_episodes(algorithm):
    goals = {"default": 15, "b": 0, "c": 11}  # the way to the first goal leads through the third
    model = algorithm("MlpPolicy", goal_grid(15, 8, side=4), seed=0).learn(500)
    for name in "bc":
        model.set_task(name, env=goal_grid(goals[name], 8, side=4)).learn(400)
    model = reloaded(model)
    for name, goal in goals.items():
        assert share_of_optimum(goal_grid(goal, 8, side=4), goal, model, task=name) > 0.95


def test_a_known_termination_replaces_the_old_goal(algorithm):
    """With a cost for each step, the nearer old goal would be a way out."""
    model = algorithm("MlpPolicy", goal_grid(9, 12, side=4, slip=0), seed=0).learn(500)
    model.set_task("far", reward=step_cost, terminated=lambda *step: arrives(*step, 0))
    assert model.forecast().episode_return == -4
    assert earned(model, goal_grid(0, 12, side=4, slip=0)) == pytest.approx(0.97)
    assert model.set_task("alike", reward=step_cost).forecast().episode_return == -4


@pytest.mark.parametrize("n_envs", [1, 3])
@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: VecNormalize(env, norm_obs=False)])
def test_a_known_termination_ends_the_episodes_of_learn(n_envs, wrap):
    model = UCBlvdGPI("MlpPolicy", wrap(make_vec_env(lambda: lake(desc=["SFFF", "FFFG"]), n_envs)), seed=0).learn(300)
    model.set_task("near", reward=step_cost, terminated=lambda *step: arrives(*step, 2))
    model.learn(60, regret := RegretCallback())
    assert {(episode["r"], episode["l"]) for episode in model.ep_info_buffer} == {(-2, 2)}
    assert set(regret.regrets) == {0}


def test_other_tasks_steps_are_labelled_by_the_tasks_own_terminations():
    def plane(goal):
        return gym.wrappers.TimeLimit(Plane(goal), 30)

    model = UCBlvdGPI("MlpPolicy", plane((0.5, 0)), **QUICK).learn(300)
    agent = model.set_task("moved", env=plane((-0.5, 0))).learn(300).set_task("default").policy.agent
    steps = agent.buffer.sample()[0]
    for task, goal in enumerate([(0.5, 0), (-0.5, 0)]):
        distances = np.linalg.norm(steps.next_states - goal, axis=1)
        labels = Terminations(agent.buffer, agent.tasks, task)(steps)
        assert (steps.terminated & (steps.payers != task)).any()
        assert labels[distances < 0.3].any()
        assert not labels[distances > 0.5].any()


class TwoPrizes(gym.Env):
    """1 is two steps away, and 10 is six."""

    observation_space, action_space = gym.spaces.Discrete(9), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.place = 2
        return 2, {}

    def step(self, action):
        self.place += 2 * int(action) - 1
        return self.place, {0: 1.0, 8: 10.0}.get(self.place, 0.0), self.place in (0, 8), False, {}


def prizes(limit):
    return gym.wrappers.TimeLimit(TwoPrizes(), limit)


@pytest.mark.parametrize(("first", "second", "best"), [(20, 4, 1), (4, 20, 10)])
def test_another_time_limit_is_planned_for(algorithm, first, second, best):
    model = algorithm("MlpPolicy", prizes(first), seed=0).learn(300)
    model = reloaded(model.set_task("other", env=prizes(second)).learn(300))
    assert earned(model, prizes(second)) == best
    assert earned(model.set_task("default"), prizes(first)) == 11 - best


def test_set_env_plans_for_a_shorter_time_limit_at_once(algorithm):
    model = algorithm("MlpPolicy", prizes(20), seed=0).learn(300)
    model.set_env(prizes(4))
    assert earned(model, prizes(4)) == 1


def test_a_network_is_told_its_own_tasks_time_limit():
    model = UCBlvdGPI("MlpPolicy", prizes(100), **QUICK).learn(260).set_task("short", env=prizes(4)).learn(260)
    assert [reloaded(model).set_task(name).policy.network.horizon for name in model.tasks] == [0, 4]


def test_a_new_task_does_no_work_for_the_old_ones():
    model, calls = UCBlvd("MlpPolicy", lake(desc=["SF", "FG"]), seed=0).learn(100), []
    for number in range(30):
        model.set_task(str(number), reward=lambda s, a, t, number=number: calls.append(number) or t == 1)
        assert set(calls) == {number}
        calls.clear()
    model.save(io.BytesIO())
