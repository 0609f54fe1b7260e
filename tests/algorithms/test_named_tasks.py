"""set_task: paid tasks, known rewards and old tasks; and what set_env makes of another environment."""

import contextlib
import io
import threading
from unittest import mock

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch as th
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from environments import Reach
from helpers import QUICK, ROOT, EveryStep, assert_same_parameters, lake, n_transitions, reloaded, scalars, treasure
from problems import Recorder
from sb3_lifelong import LifelongWarning, LinearPolicy, UCBlvd, UCBlvdGPI
from sb3_lifelong.agent.change import ChangeCheck
from sb3_lifelong.callbacks import RegretCallback, ReplanningCallback, TaskEvalCallback
from sb3_lifelong.callbacks.metrics import forgetting, forward_transfer
from sb3_lifelong.cli.main import main
from sb3_lifelong.features import RadialBasis
from sb3_lifelong.storage.format_3 import restore_raw_steps
from sequences import Floor, Hall, Slider, slider_end


def earned(model, env):
    return evaluate_policy(model, Monitor(env), 1)[0]


@pytest.mark.parametrize("beta", ["auto", 0.3])
def test_a_table_learns_a_second_task_and_keeps_the_first(algorithm, beta):
    model = algorithm("MlpPolicy", Hall(6), beta=beta, stationary=True, seed=0).learn(800)
    assert model.set_task("left", env=Hall(0)).learn(800) is model
    assert (model.task, model.tasks, earned(model, Hall(0))) == ("left", ["default", "left"], 1)
    calls = model.n_planning_calls
    assert [model.predict(3, deterministic=True, task=task)[0] for task in model.tasks] == [1, 0]
    assert [model.export(task)(th.tensor([3])).item() for task in model.tasks] == [1, 0]
    assert earned(model.set_task("default"), Hall(6)) == 1
    assert model.n_planning_calls == calls
    assert model.get_env().get_attr("prize") == [6]


def test_a_known_reward_is_planned_once_and_is_near_its_optimum(algorithm):
    model = algorithm("MlpPolicy", Floor(3), seed=0).learn_offline(Recorder(Floor(3)).random_log(6000)).learn(3000)
    calls, other = model.n_planning_calls, Floor(12)
    model.set_task("other", reward=lambda states, actions, next_states: next_states == 12)
    assert (model.n_planning_calls, model.num_timesteps) == (calls + 1, 3000)
    assert other.value(model) > 0.95 * other.optimum()


def test_a_known_reward_does_not_trust_one_lucky_try(algorithm):
    """From state 0, action 0 has reached the prize in 99 tries of 100, and action 1 in its only try."""
    log = {
        "observations": np.zeros(101, int),
        "actions": np.array([0] * 100 + [1]),
        "next_observations": np.array([4] + [1] * 100),
        "rewards": np.zeros(101),
        "terminations": np.ones(101),
        "truncations": np.zeros(101),
    }
    model = algorithm("MlpPolicy", Floor(3), seed=0).learn_offline(log)
    model.set_task("prize", reward=lambda states, actions, next_states: next_states == 1)
    assert model.predict(0, deterministic=True)[0] == 0


def test_a_known_reward_sees_where_terminal_steps_led_and_is_what_is_logged(algorithm):
    model, regret = algorithm("MlpPolicy", lake(), seed=0).learn(1000), RegretCallback()
    model.set_task("hole", reward=lambda states, actions, next_states: 2.0 * (next_states == 12)).learn(300, regret)
    assert model.ep_info_buffer[-1]["r"] == regret.history["return"][-1] == 2
    assert regret.regrets[-1] == 0


def test_an_old_task_gains_from_later_experience(algorithm):
    model, other = algorithm("MlpPolicy", Floor(3), seed=0).learn(3), Floor(15)
    with pytest.warns(LifelongWarning, match="does not support"):
        model.set_task("far", reward=lambda states, actions, next_states: next_states == 15)
    assert other.value(model) < 0.3 * other.optimum()
    assert other.value(model.set_task("default").learn(2500).set_task("far")) > 0.9 * other.optimum()


@pytest.mark.slow
def test_a_network_learns_a_second_task_and_a_known_one_and_keeps_the_first():
    model = UCBlvdGPI("MlpPolicy", Slider(0.6), seed=0).learn(1000)
    model.set_task("left", env=Slider(-0.6)).learn(1600)
    model.set_task("middle", reward=lambda states, actions, next_states: -abs(next_states[:, 0]))
    for each in (model, reloaded(model)):
        np.testing.assert_allclose([slider_end(each, task) for task in each.tasks], [0.6, -0.6, 0], atol=0.2)


def test_fixed_features_take_a_known_reward():
    model = UCBlvd("MlpPolicy", Slider(0.6, is_discrete=True), features=RadialBasis(), seed=0).learn(600)
    model.set_task("left", reward=lambda states, actions, next_states: -abs(next_states[:, 0] + 0.6))
    np.testing.assert_allclose([slider_end(model, task) for task in model.tasks], [0.6, -0.6], atol=0.25)


@pytest.mark.parametrize(
    ("reward", "words"),
    [
        (lambda s, a, n: np.zeros((len(s), 2)), "must return shape"),
        (lambda s, a, n: 1.0, "must return shape"),
        (lambda s, a, n: np.full(len(s), np.nan), "NaN"),
        (lambda s, a, n: s["missing"], "reward raised IndexError"),
    ],
)
@pytest.mark.parametrize(("make", "arguments"), [(Hall, {"seed": 0}), (Slider, QUICK)])
def test_a_bad_reward_leaves_the_model_as_it_was(reward, words, make, arguments):
    model, twin = (UCBlvdGPI("MlpPolicy", make(), **arguments).learn(60) for _ in range(2))
    with pytest.raises(ValueError, match=words):
        model.set_task("bad", reward=reward)
    assert model.tasks == ["default"]
    assert_same_parameters(model, twin)


def test_what_set_task_refuses():
    with pytest.raises(ValueError, match="already hold a task"):
        UCBlvd("MlpPolicy", treasure()).set_task("other", env=treasure())
    with pytest.raises(ValueError, match="already hold a goal"):
        UCBlvdGPI("MultiInputPolicy", Reach()).set_task("other", env=Reach())
    model = UCBlvd("MlpPolicy", Hall()).learn(20)
    with pytest.raises(ValueError, match=r"no task 'lfet'; the tasks are \['default'\]"):
        model.set_task("lfet")
    with pytest.raises(ValueError, match="spaces do not match"):
        model.set_task("lake", env=lake())
    model.save(file := io.BytesIO(), exclude=["experience"])
    with pytest.raises(ValueError, match="saved whole"):
        UCBlvd.load(io.BytesIO(file.getvalue())).set_task("known", reward=lambda s, a, n: s)
    assert model.tasks == ["default"]


def test_a_reward_that_cannot_be_pickled_still_plays_and_can_be_given_again():
    model, lock = UCBlvd("MlpPolicy", Hall(6), seed=0).learn(200), threading.Lock()
    model.set_task("left", reward=lambda s, a, n: (n == 0) * bool(lock))
    with pytest.warns(LifelongWarning, match="cannot be pickled"):
        loaded = reloaded(model, Hall(6))
    assert earned(loaded, Hall(0)) == 1
    with pytest.raises(ValueError, match="Give it again"):
        loaded.learn(10)
    assert loaded.set_task("left", reward=lambda s, a, n: n == 0).learn(30).ep_info_buffer[-1]["r"] == 1


@pytest.mark.parametrize(("make", "arguments"), [(Hall, {"seed": 0}), (Slider, QUICK)])
def test_resuming_is_exact_with_several_tasks(make, arguments, tmp_path):
    def begun():
        model = UCBlvdGPI("MlpPolicy", make(), **arguments).learn(270)
        return model.set_task("known", reward=lambda s, a, n: a.ravel()).set_task("paid", env=make(0)).learn(130)

    whole, half = begun().learn(300, reset_num_timesteps=False), begun()
    resumed = reloaded(half, half.get_env(), force_reset=False).learn(300, reset_num_timesteps=False)
    assert_same_parameters(whole, resumed)
    resumed.policy.save(tmp_path / "policy")
    assert LinearPolicy.load(tmp_path / "policy").task_names == ["default", "known", "paid"]


def test_past_the_budget_each_task_keeps_a_fair_share():
    model = UCBlvdGPI("MlpPolicy", Slider(), state_budget=600, **QUICK).learn(700)
    model.set_task("few", env=Slider(0)).learn(60).set_task("many", env=Slider(-0.5)).learn(1300)
    buffer = model.policy.agent.engine.buffer
    first, few, many = (len(buffer.played(task)) for task in range(3))
    assert few == 60
    assert first > 100
    assert 100 < many < 500
    for steps in buffer.replay():
        np.testing.assert_allclose(steps.next_states, (steps.states + 0.3 * steps.actions).clip(-1, 1), atol=1e-6)


@pytest.mark.parametrize("name", ["UCBlvd_cartpole", "UCBlvdGPI_real_actions", "UCBlvdGPI_shaped"])
def test_a_model_of_format_3_takes_new_tasks(name):
    kind = UCBlvdGPI if "GPI" in name else UCBlvd
    model = kind.load(ROOT / "tests" / "saved_models" / "format_3" / f"{name}.zip")
    assert model.set_task("known", reward=lambda s, a, n: n[:, 0]).tasks == ["default", "known"]


def test_a_file_that_kept_no_raw_steps_says_what_a_known_reward_lacks():
    model = UCBlvd.load(ROOT / "tests" / "saved_models" / "format_3" / "UCBlvd_cartpole.zip")
    model.policy.restore({name: each for name, each in model.policy.state_dict().items() if ".buffer." not in name})
    with pytest.warns(LifelongWarning, match="did not keep"):
        model.set_task("known", reward=lambda s, a, n: n[:, 0])


@pytest.mark.parametrize("prize", [6, 0])
def test_a_table_whose_file_kept_no_raw_steps_still_notices_other_rewards(algorithm, prize):
    model = algorithm("MlpPolicy", Hall(6), seed=0).learn(300)
    engine = model.policy.agent.engine
    engine.buffer = engine.buffer.emptied()
    restore_raw_steps(engine)
    model.set_env(Hall(prize))
    with pytest.warns(LifelongWarning, match="set_task") if prize == 0 else contextlib.nullcontext():
        assert earned(model.learn(400), Hall(prize)) == 1


def test_a_network_of_format_2_takes_new_tasks():
    model = UCBlvdGPI.load(ROOT / "tests" / "saved_models" / "format_2" / "UCBlvdGPI_shaped.zip")
    model.set_task("spin", reward=lambda s, a, n: n[:, 2]).set_task("default")
    assert reloaded(model).tasks == ["default", "spin"]


def test_a_known_reward_is_what_is_evaluated():
    model = UCBlvd("MlpPolicy", Hall(6), seed=0).learn(200).set_task("left", reward=lambda s, a, n: 3.0 * (n == 0))
    model.learn(1, callback := TaskEvalCallback({"default": Hall(6), "left": Hall(6)}, 1, n_eval_episodes=1))
    assert (callback.history["return/default"], callback.history["return/left"]) == (1, 3)


def test_named_tasks_with_several_normalised_environments_and_compound_actions():
    def make(target):
        space = gym.spaces.MultiDiscrete([3, 2])
        return gym.wrappers.TransformAction(Slider(target, is_discrete=True), lambda action: action[0], space)

    def reward(states, actions, next_states):
        assert actions.shape == (len(states), 2)
        np.testing.assert_allclose(next_states, (states + 0.15 * (actions[:, :1] - 1)).clip(-1, 1), atol=1e-6)
        return next_states[:, 0]

    first, second = (VecNormalize(make_vec_env(lambda t=t: make(t), n)) for t, n in ((0.6, 2), (-0.6, 3)))
    model = UCBlvdGPI("MlpPolicy", first, **QUICK).learn(300).set_task("left", env=second).learn(300)
    assert model.set_task("right", reward=reward).learn(45).ep_info_buffer[-1]["l"] == 15
    assert (model.set_task("default").n_envs, n_transitions(model)) == (2, 645)


def test_other_rewards_start_a_new_task(algorithm):
    model = reloaded(algorithm("MlpPolicy", Hall(6), seed=0).learn(500), Hall(0))
    with pytest.warns(LifelongWarning, match="set_task") as caught:
        model.learn(400)
    assert (len(caught), model.tasks, earned(model, Hall(0))) == (1, ["default", "task 2"], 1)
    assert earned(model.set_task("default"), Hall(6)) == 1


def test_a_network_that_meets_other_rewards_keeps_its_old_task():
    model = UCBlvdGPI("MlpPolicy", Slider(0.6), seed=0).learn(1000)
    model.set_env(Slider(-0.6))
    with pytest.warns(LifelongWarning, match="set_task"):
        model.learn(1600)
    np.testing.assert_allclose([slider_end(model, task) for task in model.tasks], [0.6, -0.6], atol=0.2)


def pendulum(**arguments):
    return gym.make("Pendulum-v1", **arguments)


@pytest.mark.parametrize(
    ("first", "second", "arguments"),
    [
        (lambda: Floor(3), lambda: Floor(3, slip=0.9), {"seed": 0}),
        (Slider, lambda: Slider(speed=-0.3), QUICK),
        (pendulum, lambda: pendulum(g=2.0), QUICK),
    ],
)
def test_other_dynamics_draw_a_warning_unless_the_experience_is_dropped(first, second, arguments):
    model = UCBlvdGPI("MlpPolicy", first(), **arguments).learn(1000)
    other = reloaded(model)
    model.set_env(second())
    with pytest.warns(LifelongWarning, match="keep_experience=False"):
        model.learn(900)
    other.set_env(second(), keep_experience=False)
    assert n_transitions(other.learn(300)) == 300


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("first", "second", "arguments"),
    [
        (lambda: Floor(3, noise=0.5), lambda: Floor(3, noise=0.5, start=10), {}),
        (lambda: lake(is_slippery=True), lambda: lake(is_slippery=True), {}),
        (lambda: Slider(noise=0.1, starts=(0, 1)), lambda: Slider(noise=0.1, starts=(-1, -0.5)), QUICK),
        (lambda: gym.make("CartPole-v1"), lambda: gym.make("CartPole-v1"), QUICK),
    ],
)
def test_an_environment_that_agrees_changes_nothing(first, second, arguments, seed):
    def run(compares):
        model = UCBlvdGPI("MlpPolicy", first(), **arguments | {"seed": seed}).learn(500)
        model.set_env(make_vec_env(second, seed=seed + 7))
        with contextlib.nullcontext() if compares else mock.patch.object(ChangeCheck, "add", return_value=set()):
            return model.learn(700)

    assert_same_parameters(run(True), run(False))


def test_a_callback_may_change_the_environment_or_the_task():
    left, right, regret = Monitor(Hall(0)), Monitor(Hall(6)), RegretCallback(lambda _: 1)
    switch = EveryStep(
        lambda local: (local["self"].num_timesteps == 200 and local["self"].set_task("left", env=left)) or None
    )
    model = UCBlvd("MlpPolicy", right, seed=0).learn(500, [switch, regret, planning := ReplanningCallback()])
    assert (right.total_steps, left.total_steps, earned(model, Hall(0))) == (200, 300, 1)
    assert regret.regrets[-10:].tolist() == [0] * 10
    assert planning.history["task"].tolist() == (planning.history["timestep"] >= 200).tolist()

    class Lesson(BaseCallback):
        def _on_step(self):
            if self.n_calls == 5:
                self.model.set_env(make_vec_env(lambda: Hall(0), 2))
            return True

    assert model.learn(45, Lesson()).get_env().envs[1].total_steps == 20


def test_a_data_set_is_the_present_tasks():
    log = DQN("MlpPolicy", Hall(0), learning_starts=400, buffer_size=400, seed=0).learn(400).replay_buffer
    model = UCBlvd("MlpPolicy", Hall(6), seed=0).learn(200).set_task("left", env=Hall(0)).learn_offline(log)
    assert [model.predict(3, deterministic=True, task=task)[0] for task in model.tasks] == [1, 0]


def test_each_tasks_return_and_the_forgetting_are_logged(tmp_path):
    callback = TaskEvalCallback({"default": Hall(6), "left": Hall(0)}, eval_freq=200, n_eval_episodes=1)
    model = UCBlvd("MlpPolicy", Hall(6), tensorboard_log=tmp_path, seed=0).learn(200, callback)
    model.set_task("left", env=Hall(0)).learn(200, callback, reset_num_timesteps=False)
    logged = {tag: rows[:, 1].tolist() for tag, rows in scalars(tmp_path / "UCBlvd_1").items()}
    assert (logged["eval/return/default"], logged["eval/return/left"]) == ([1, 1], [0, 1])
    assert (logged["eval/expected_utility"], logged["eval/forgetting"]) == ([0.5, 1], [0, 0])
    assert EventAccumulator(str(tmp_path / "UCBlvd_1")).Reload().Tags()["images"] == ["eval/tasks"]


def test_the_forgetting_of_sb3s_own_algorithms():
    callback = TaskEvalCallback({"right": Hall(6), "left": Hall(0)}, eval_freq=4, n_eval_episodes=1)
    model = DQN("MlpPolicy", Hall(6), buffer_size=100)
    for action, env in ((1, Hall(6)), (0, Hall(0))):
        model.policy.q_net.q_net[-1].bias.data = 100 * th.eye(2)[action]
        model.set_env(env)
        model.learn(4, callback)
    assert callback.history["forgetting"].tolist() == [0, 1]


def test_continual_worlds_measures():
    assert forgetting([0.9, 0.5], [0.3, 0.7]) == pytest.approx(0.2)
    assert forward_transfer([[0, 0], [0.6, 1], [0.1, 0.1]], [[0, 0], [0.4, 0.8], [0.2, 0.6]]) == pytest.approx(0)


def test_compare_runs_a_sequence(tmp_path, capsys):
    tasks = ["sequences:Hall-v0@prize=6", "sequences:Hall-v0@prize=0"]
    options = f"--algorithms UCBlvd DQN --timesteps 200 --seeds 2 --jobs 1 --out {tmp_path}"
    assert main(["compare", *tasks, *options.split()]) == 0
    assert "forward transfer" in capsys.readouterr().out
    row = pd.read_csv(tmp_path / "summary.csv", index_col=0).loc["UCBlvd"]
    assert row[["final_score", "forgetting"]].tolist() == [1, 0]
    assert (tmp_path / "sequence.png").exists()
    assert main(["compare", tasks[0], "CartPole-v1"]) == 2


def test_a_forward_transfer_that_cannot_be_had_is_explained(tmp_path):
    tasks = ["sequences:Hall-v0@prize=6", "sequences:Hall-v0@prize=0"]
    options = f"--algorithms UCBlvdGPI --timesteps 3000 --seeds 1 --jobs 1 --out {tmp_path}"
    assert main(["compare", *tasks, *options.split()]) == 0
    assert "Forward transfer is left out where" in (tmp_path / "summary.md").read_text()
