"""All that the class promises, with real actions, with very many discrete ones, and with goals."""

import gymnasium as gym
import minari
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3 import SAC, HerReplayBuffer
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.envs import BitFlippingEnv
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize

from environments import CostlyReach, Cue, Gamble, Reach, SetPoint, Throttle
from helpers import QUICK, n_transitions, observations, scalars
from lifelong_envs import TaskStream
from problems import Recorder
from sb3_lifelong import LifelongLSVI, LifelongWarning, LinearPolicy, SharedLSVI, UCBlvd, UCBlvdGPI
from sb3_lifelong.deep.hindsight import GoalRelabeller
from sb3_lifelong.deep.segments import Replay
from sb3_lifelong.features import RandomFourier

pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore::DeprecationWarning", "ignore::UserWarning:minari"
)

ENVS = {
    "real": lambda: gym.make("Pendulum-v1", max_episode_steps=20),
    "real, tasks": lambda: TaskStream(Throttle(), horizon=4),
    "factored": lambda: Cue(
        spaces.MultiDiscrete([[4, 5], [9, 7]], start=[[0, 1], [-3, 0]]), lambda cue, action: cue * action.sum()
    ),
    "goals": CostlyReach,
    "discrete goals": Gamble,
    "set point": lambda: SetPoint(True),
}


@pytest.mark.parametrize("name", ENVS)
def test_an_export_and_a_saved_policy_give_what_predict_does(name, tmp_path):
    env = VecNormalize(make_vec_env(ENVS[name], 2), norm_obs=name in ("real", "goals"))
    whole = UCBlvdGPI("MlpPolicy", env, **QUICK).learn(306)
    batch = observations(ENVS[name]())
    expected, tensors = whole.predict(batch, deterministic=True)[0], th.utils._pytree.tree_map(th.tensor, batch)
    assert all(action in whole.action_space for action in expected)
    whole.policy.save(tmp_path / "policy")
    np.testing.assert_array_equal(
        LinearPolicy.load(tmp_path / "policy").predict(batch, deterministic=True)[0], expected
    )
    shapes = [th.utils._pytree.tree_map(lambda _: {0: th.export.Dim("batch")}, tensors)]
    for module in (
        th.jit.trace(whole.export(), (tensors,)),
        th.export.export(whole.export(), (tensors,), dynamic_shapes=shapes).module(),
    ):
        np.testing.assert_allclose(module(tensors), expected, atol=1e-5)


def test_what_is_refused_names_its_remedy():
    for kind in (LifelongLSVI, SharedLSVI, UCBlvd):
        with pytest.raises(ValueError, match="Use UCBlvdGPI"):
            kind("MlpPolicy", "Pendulum-v1")
    with pytest.raises(ValueError, match="default features"):
        UCBlvdGPI("MlpPolicy", "Pendulum-v1", features=RandomFourier())
    with pytest.raises(ValueError, match=r"unbounded.*finite bounds"):
        UCBlvdGPI("MlpPolicy", Cue(spaces.Box(0, np.inf, (2,)), None))
    with pytest.raises(TypeError, match=r"target_entropy is an argument of SAC.*remove target_entropy"):
        UCBlvdGPI("MlpPolicy", "Pendulum-v1", target_entropy=-1)
    with pytest.raises(TypeError, match=r"HerReplayBuffer.*remove replay_buffer_class"):
        UCBlvdGPI("MultiInputPolicy", Reach(), learning_starts=5, replay_buffer_class=HerReplayBuffer)
    with pytest.raises(ValueError, match=r"predict.*action_value"):
        UCBlvdGPI("MlpPolicy", "Pendulum-v1").policy.q_values(np.zeros(3))


def test_masks_on_very_many_actions():
    env = Cue(
        spaces.MultiDiscrete([4] * 6),
        lambda cue, action: pytest.fail("masked") if (action == 3).any() else action.sum(),
    )
    env.action_masks = np.tile([True, True, True, False], 6)
    model = UCBlvdGPI("MlpPolicy", env, seed=0).learn(510)
    assert model.predict([0.0], deterministic=True, action_masks=env.action_masks)[0].tolist() == [2] * 6


def test_a_buffer_of_sac_holds_scaled_actions():
    env = Cue(spaces.Box(10, 30, (1,)), lambda cue, action: -(float(action[0] - 24) ** 2))
    sac = SAC("MlpPolicy", env, learning_starts=10**6, buffer_size=1000, seed=0)
    sac.get_env().seed(1)  # with one seed for both, each action would follow from its cue
    model = UCBlvdGPI("MlpPolicy", env, seed=0).learn_offline(sac.learn(600).replay_buffer)
    assert model.predict([0.0], deterministic=True)[0] == pytest.approx(24, abs=1)


def test_real_actions_keep_to_a_narrow_data_set():
    env, rng = Cue(spaces.Box(-1, 1, (1,)), None), np.random.default_rng(0)
    states, actions = rng.uniform(-1, 1, (1000, 1)), rng.normal(-0.5, 0.05, (1000, 1))
    data = {"observations": states, "actions": actions, "rewards": rng.normal(size=1000), "next_observations": states}
    model = UCBlvdGPI("MlpPolicy", env, seed=0).learn_offline(
        data | {"terminations": np.ones(1000), "truncations": np.zeros(1000)}
    )
    np.testing.assert_allclose(model.predict(states[:50], deterministic=True)[0], -0.5, atol=0.25)


def relabelled(model):
    learned, rng = model.policy.agent.engine, np.random.default_rng(0)
    episodes = Replay(learned.buffer)
    runs = GoalRelabeller(learned.problem, episodes, rng, learned.relabelling).relabel(
        episodes.sample(200, rng), learned.network
    )
    rows, goals = np.flatnonzero(runs.is_played), learned.problem.goals
    is_there = (runs.states[rows + 1, goals.achieved] == runs.states[rows, goals.desired]).all(1)
    return runs, rows, is_there


def test_a_relabelled_step_ends_only_at_its_new_goal_or_by_failure():
    runs, rows, is_there = relabelled(UCBlvdGPI("MultiInputPolicy", Gamble(), **QUICK).learn(260))
    is_lost = (runs.actions[rows] == 2) & (runs.rewards[rows] == 0)
    assert (runs.cumulants[rows, 0] == is_there).all()
    assert runs.terminated[rows][is_there].all()
    assert not runs.terminated[rows][~is_there & ~is_lost].any()
    assert runs.terminated[rows][~is_there].any()
    assert (runs.rewards[rows][~is_there] == 1).any()


def test_with_no_compute_terminated_the_rewards_tell():
    runs, rows, is_there = relabelled(UCBlvdGPI("MultiInputPolicy", BitFlippingEnv(3, max_steps=5), **QUICK).learn(260))
    assert (runs.terminated[rows] == is_there).all()
    assert 0.05 < is_there.mean() < 0.95


@pytest.mark.parametrize("change", [lambda reward: 10 * reward, lambda reward: reward + 1])
def test_a_wrapper_that_changes_the_reward_is_noticed(change):
    with pytest.warns(LifelongWarning, match="compute_reward gives"):
        model = UCBlvdGPI("MultiInputPolicy", gym.wrappers.TransformReward(Gamble(), change), **QUICK).learn(260)
    runs, rows, _ = relabelled(model)
    assert (runs.cumulants[rows, 0] == runs.rewards[rows]).all()


def test_goals_in_other_processes_and_the_success_rate(tmp_path):
    env = make_vec_env(Reach, 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"})
    model = UCBlvdGPI("MultiInputPolicy", env, tensorboard_log=tmp_path, **QUICK).learn(260)
    env.close()
    assert model.n_planning_calls == 2
    assert "rollout/success_rate" in scalars(tmp_path / "UCBlvdGPI_1")


@pytest.mark.parametrize("source", ["HER", "Minari", "arrays"])
def test_goals_from_a_data_set(source, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    model = UCBlvdGPI("MultiInputPolicy", CostlyReach(), **QUICK)
    if source == "arrays":
        with pytest.raises(ValueError, match=r"needs 'effort'.*infos"):
            model.learn_offline(data := Recorder(CostlyReach()).random_log(48))
        data["infos"] = [{"effort": effort} for effort in np.square(data["actions"]).sum(1)]
    elif source == "HER":
        her = {"replay_buffer_class": HerReplayBuffer, "replay_buffer_kwargs": {"copy_info_dict": True}}
        data = SAC("MultiInputPolicy", CostlyReach(), learning_starts=99, buffer_size=99, **her).learn(48).replay_buffer
    else:
        env = CostlyReach()
        env.reset = lambda **given: (CostlyReach.reset(env, **given)[0], env.info(0))
        Recorder(collector := minari.DataCollector(env, record_infos=True)).random_log(48)
        data = collector.create_dataset("reach-v0")
    runs, rows, _ = relabelled(model.learn_offline(data))
    assert n_transitions(model) == 48
    efforts = 0.1 * np.square(runs.actions[rows]).sum(1)
    assert set((runs.cumulants[rows, 0] + efforts).round(4)) == {0, -1}
