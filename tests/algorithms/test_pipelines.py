"""SB3's pipelines work with every class."""

import json

import gymnasium as gym
import mo_gymnasium
import numpy as np
import pandas as pd
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3.common import callbacks
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.logger import configure
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor, VecNormalize

from helpers import EveryStep, assert_same_parameters, lake, observations, small_mdp, train, treasure
from lifelong_envs import TaskStream
from sb3_lifelong import LinearPolicy
from sb3_lifelong.callbacks import RegretCallback, ReplanningCallback

pytestmark = pytest.mark.filterwarnings("ignore:UCBlvd's completeness")


def short_treasure():
    return treasure(horizon=6)


@pytest.mark.parametrize("policy", ["LinearPolicy", "MlpPolicy", "MultiInputPolicy", LinearPolicy])
def test_policy_names_and_environment_ids(algorithm, policy):
    model = algorithm(policy, "Lifelong/LinearMDP-v0").learn(12)
    assert (type(model.policy), model.num_timesteps, model.horizon) == (LinearPolicy, 12, 5)


def test_several_environments_each_with_its_own_task_and_step(algorithm):
    seen, regret = [], RegretCallback()
    model = algorithm("MlpPolicy", make_vec_env(short_treasure, 3, seed=0), seed=0)
    model.learn(2400, [regret, EveryStep(lambda local: seen.append(local["new_obs"]))])
    assert any(len(set(obs["step"])) > 1 and len(np.unique(obs["task"], axis=0)) > 1 for obs in seen)
    assert regret.regrets[:50].mean() > 0.5
    assert abs(regret.regrets[-50:]).max() < 1e-5


def test_subprocesses_give_the_same_run(algorithm):
    models, regrets = [], []
    for kind, arguments in [(DummyVecEnv, {}), (SubprocVecEnv, {"start_method": "fork"})]:
        env, regret = make_vec_env(small_mdp, 2, seed=0, vec_env_cls=kind, vec_env_kwargs=arguments), RegretCallback()
        models.append(algorithm("MlpPolicy", env, seed=0).learn(90, regret))
        regrets.append(regret.regrets)
        env.close()
    observation = observations(small_mdp())
    # DummyVecEnv rounds rewards to float32, and SubprocVecEnv does not.
    np.testing.assert_allclose(*(model.policy.q_values(observation) for model in models), rtol=1e-5)
    np.testing.assert_allclose(*regrets)


def test_task_stream_as_the_wrapper_class_of_make_vec_env(algorithm):
    env = make_vec_env(
        lambda: mo_gymnasium.make("deep-sea-treasure-v0"), wrapper_class=TaskStream, wrapper_kwargs={"horizon": 6}
    )
    regret = RegretCallback()
    model = train(algorithm("MlpPolicy", env, seed=0), 20, regret)
    np.testing.assert_allclose([info["r"] for info in model.ep_info_buffer], regret.history["return"], atol=1e-5)
    assert len(regret.regrets) == 20


def test_vec_monitor(algorithm):
    model = algorithm("MlpPolicy", VecMonitor(DummyVecEnv([small_mdp] * 2))).learn(30)
    assert [info["l"] for info in model.ep_info_buffer] == [3] * 10


@pytest.mark.parametrize(
    ("make", "arguments"), [(short_treasure, {"norm_obs_keys": ["state", "task"]}), (lake, {"norm_obs": False})]
)
def test_vec_normalize_changes_nothing_that_is_learned(algorithm, make, arguments, tmp_path):
    plain = algorithm("MlpPolicy", make_vec_env(make, 2), seed=0).learn(300)
    normalizer = VecNormalize(make_vec_env(make, 2), **arguments)
    model = algorithm("MlpPolicy", normalizer, seed=0).learn(300)
    assert_same_parameters(model, plain)
    model.save(tmp_path / "model")
    raw = plain._last_obs
    for candidate in (model, algorithm.load(tmp_path / "model")):
        scaled = candidate.policy.q_values(normalizer.normalize_obs(raw), deterministic=True)
        np.testing.assert_allclose(scaled, plain.policy.q_values(raw, deterministic=True), rtol=1e-4, atol=1e-4)


def test_evaluate_policy(algorithm):
    model = train(algorithm("MlpPolicy", lake(), seed=0), 150)
    assert evaluate_policy(model, make_vec_env(lake, 3), 6) == (1.0, 0.0)


def test_evaluating_and_saving_mid_episode_leave_training_alone(algorithm, tmp_path):
    undisturbed = algorithm("MlpPolicy", short_treasure(), seed=0).learn(200)
    evaluation = callbacks.EvalCallback(
        Monitor(treasure("uniform", 6)), eval_freq=37, best_model_save_path=tmp_path, deterministic=False, verbose=0
    )
    checkpoints = callbacks.CheckpointCallback(71, tmp_path, save_replay_buffer=True, save_vecnormalize=True)
    model = algorithm("MlpPolicy", short_treasure(), seed=0).learn(200, [evaluation, checkpoints])
    assert_same_parameters(model, undisturbed)
    assert algorithm.load(tmp_path / "rl_model_142_steps").num_timesteps == 142
    assert algorithm.load(tmp_path / "best_model").num_timesteps % 37 == 0


def test_stop_training_callbacks(algorithm):
    def steps_until(**stop):
        evaluation = callbacks.EvalCallback(Monitor(lake()), eval_freq=50, n_eval_episodes=1, verbose=0, **stop)
        return algorithm("MlpPolicy", lake(), seed=0).learn(5000, evaluation).num_timesteps

    assert 50 < steps_until(callback_on_new_best=callbacks.StopTrainingOnRewardThreshold(1.0)) < 2000
    assert steps_until(callback_after_eval=callbacks.StopTrainingOnNoModelImprovement(1)) < 500
    assert train(algorithm("MlpPolicy", small_mdp()), 7).num_timesteps == 21


def test_a_stop_loses_no_transition(algorithm):
    whole = algorithm("MlpPolicy", small_mdp(), seed=0).learn(30)
    model = algorithm("MlpPolicy", small_mdp(), seed=0)
    model.learn(30, EveryStep(lambda local: local["self"].num_timesteps < 11))
    assert model.num_timesteps == 11
    assert_same_parameters(model.learn(19, reset_num_timesteps=False), whole)


def test_no_transition_spans_a_reset(algorithm):
    env, played = lake(), set()
    model = algorithm("MlpPolicy", env, seed=0)
    for _ in range(12):
        model.learn(5, EveryStep(lambda local: played.add(local["self"].num_timesteps)))
    model.learn(600)
    assert played == {1, 2, 3, 4, 5}
    assert model.policy.agent.engine.fit().is_noiseless()


def test_hooks_and_locals(algorithm):
    calls = []

    class Hooks(callbacks.BaseCallback):
        def _on_step(self):
            calls.append("step")
            return {"total_timesteps", "actions", "new_obs", "rewards", "dones", "infos"} <= set(self.locals)

    for hook in ("training_start", "rollout_start", "rollout_end", "training_end"):
        setattr(Hooks, f"_on_{hook}", lambda self, hook=hook: calls.append(hook))
    algorithm("MlpPolicy", small_mdp()).learn(4, Hooks())
    first, second = (["rollout_start", *["step"] * n, "rollout_end"] for n in (3, 1))
    assert calls == ["training_start", *first, *second, "training_end"]


def test_loggers(algorithm, tmp_path, capsys):
    model, planning = algorithm("MlpPolicy", small_mdp(), seed=0), ReplanningCallback()
    model.set_logger(configure(str(tmp_path), ["stdout", "csv", "json"]))
    model.learn(60, [RegretCallback(), planning, callbacks.LogEveryNTimesteps(20)], log_interval=None)
    table = pd.read_csv(tmp_path / "progress.csv")
    rows = [json.loads(line) for line in (tmp_path / "progress.json").read_text().splitlines()]
    assert table.dropna(subset="rollout/ep_rew_mean")["time/total_timesteps"].tolist() == [20, 40, 60]
    assert table["planning/calls"].dropna().tolist() == planning.history["calls"].tolist()
    assert sum("regret/episode" in row for row in rows) == 20
    assert capsys.readouterr().out.count("ep_len_mean") == 3


@pytest.mark.parametrize(("log_interval", "n_dumps"), [(None, 0), (0, 0), (5, 2)])
def test_log_interval(algorithm, log_interval, n_dumps, capsys):
    algorithm("MlpPolicy", small_mdp(), verbose=1).learn(30, log_interval=log_interval)
    assert capsys.readouterr().out.count("fps") == n_dumps


def test_progress_bar(algorithm, capsys):
    algorithm("MlpPolicy", small_mdp()).learn(15, progress_bar=True)
    assert "15/15" in capsys.readouterr().out


def test_set_env(algorithm):
    model = algorithm("MlpPolicy", small_mdp(), seed=0).learn(10)
    reordered = [small_mdp() for _ in range(3)]
    for env in reordered:
        env.observation_space = spaces.Dict(list(env.observation_space.items())[::-1])
    model.set_env(DummyVecEnv([lambda env=env: env for env in reordered]))
    assert model.learn(18, reset_num_timesteps=False).num_timesteps == 28
    with pytest.raises(ValueError, match="spaces do not match"):
        model.set_env(lake())


def test_parameters_move_to_a_fresh_model(algorithm, tmp_path):
    model, fresh, from_file = (algorithm("MlpPolicy", short_treasure(), seed=seed) for seed in range(3))
    parameters = model.learn(150).get_parameters()
    model.save(tmp_path / "model")
    fresh.set_parameters(parameters)
    from_file.set_parameters(str(tmp_path / "model"))
    assert_same_parameters(fresh, model)
    assert_same_parameters(from_file, model)
    model.learn(50).set_parameters(parameters)  # a snapshot, which further learning did not change
    assert_same_parameters(model, from_file)


@pytest.mark.parametrize("n_steps", [0, 100])
@pytest.mark.parametrize("make", [short_treasure, small_mdp, lambda: gym.make("CartPole-v1", max_episode_steps=10)])
def test_single_and_batched_predict_agree(algorithm, make, n_steps):
    model, batch = algorithm("MlpPolicy", make(), seed=0).learn(n_steps), observations(make(), 8)
    singles = [{key: batch[key][i] for key in batch} for i in range(8)] if isinstance(batch, dict) else batch
    for deterministic in (True, False):
        actions = [model.predict(single, deterministic=deterministic)[0] for single in singles]
        assert all(action.shape == () and action in model.action_space for action in actions)
        np.testing.assert_array_equal(model.predict(batch, deterministic=deterministic)[0], actions)


def test_predict_carries_the_step_in_its_state(algorithm):
    model = algorithm("MlpPolicy", lake())
    _, state = model.predict(np.array([0, 1]))
    _, state = model.predict(np.array([0, 1]), state, np.array([False, True]))
    assert state[0].tolist() == [2, 1]


def test_the_next_task_can_be_set_across_automatic_resets(algorithm):
    env, tasks = make_vec_env(small_mdp), []
    model = algorithm("MlpPolicy", env).learn(1)
    env.env_method("set_next_task", [0.25, 0.75])
    model.learn(2, EveryStep(lambda local: tasks.append(local["new_obs"]["task"][0])), reset_num_timesteps=False)
    assert tasks[-1].tolist() == [0.25, 0.75]


def test_actions_and_states_that_do_not_start_at_zero(algorithm):
    env = gym.wrappers.TransformAction(lake(), lambda action: action - 5, spaces.Discrete(4, start=5))
    env = gym.wrappers.TransformObservation(env, lambda state: state - 3, spaces.Discrete(16, start=-3))
    assert evaluate_policy(train(algorithm("MlpPolicy", env, seed=0), 150), Monitor(env), 1)[0] == 1


@pytest.mark.parametrize("feedback", ["known", "scalar"])
@pytest.mark.parametrize("beta", ["auto", 0.1])
@pytest.mark.filterwarnings("ignore:This table has met")
def test_no_tensor_strays_from_the_models_device(algorithm, feedback, beta):
    """Any tensor made without a device would land on ``meta``, and fail as soon as it met the others."""
    makers = [
        lambda: small_mdp(feedback=feedback),
        short_treasure,
        lambda: gym.make("CartPole-v1", max_episode_steps=9),
    ]
    for make in makers:
        with th.device("meta"):
            model = algorithm("MlpPolicy", make(), device="cpu", beta=beta, state_budget=8, seed=0).learn(40)
            model.predict(observations(make(), 2))
            parameters = model.policy.state_dict()
        assert {tensor.device for tensor in parameters.values()} == {model.policy.device} == {th.device("cpu")}


def test_torchs_global_settings_are_left_alone(algorithm):
    def settings():
        return th.get_num_threads(), th.get_default_dtype(), th.is_grad_enabled(), th.get_rng_state().tolist()

    before = settings()
    algorithm("MlpPolicy", short_treasure()).learn(30)
    assert settings() == before
