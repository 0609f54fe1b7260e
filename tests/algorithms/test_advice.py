"""Each case makes a slip, reads the advice, and follows it. Any warning of ours fails a test, so the remedy must draw
none. Advice that needs a trained model is followed beside that model's other tests."""

import io

import gymnasium as gym
import mo_gymnasium
import numpy as np
import pytest
import torch as th
from gymnasium import spaces, wrappers
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

from environments import Cue, Reach, SetPoint
from helpers import QUICK, ScalarOnly, lake, observations, reloaded, shown_as, small_mdp, treasure
from lifelong_envs import TaskStream
from problems import Catch, Recorder
from sb3_lifelong import DynaPolicy, LifelongDyna, LifelongLSVI, LifelongWarning, LinearPolicy, UCBlvd, UCBlvdGPI
from sb3_lifelong.callbacks import RegretCallback, TaskEvalCallback
from sb3_lifelong.features import Dynamics, Learned, OneHot, PerAction, RadialBasis, RandomFourier

SLIPS = (ValueError, TypeError, LifelongWarning)
CART, PENDULUM, SMALL = "CartPole-v1", "Pendulum-v1", {"net_arch": [8]}


def row():
    return lake(desc=["FFSFG"], max_episode_steps=6)


def at(cell):
    return lambda states, actions, next_states, *parameters: next_states == cell


def pictures():
    return wrappers.TimeLimit(Catch(), 5)


def raw(name="deep-sea-treasure-v0", **arguments):
    return mo_gymnasium.make(name, **arguments)


def unbounded():
    return Cue(spaces.Box(0, np.inf, (2,)), lambda cue, action: cue)


class NoComputeReward(gym.Env):
    observation_space, action_space = Reach.observation_space, Reach.action_space


def halved(env):
    return wrappers.TransformReward(env, lambda reward: reward / 2)


def built(kind=UCBlvd, env=row, policy="MlpPolicy", **arguments):
    """What builds a model, and lets it learn for a while."""
    return lambda: kind(policy, env if isinstance(env, str) else env(), seed=0, **arguments).learn(24)


def of_gpi(*arguments, **named):
    return built(UCBlvdGPI, *arguments, **named)


BUILDING = [
    ("pass horizon=", built(env=lambda: row().unwrapped), built(env=lambda: row().unwrapped, horizon=99)),
    ("match the horizon", built(horizon=1), built(horizon=6)),
    ("Wrap it in lifelong_envs.TaskStream", of_gpi(raw), of_gpi(lambda: TaskStream(raw(), "uniform", 5))),
    (
        "pass horizon=",
        of_gpi(lambda: TaskStream(raw("fruit-tree-v0"))),
        of_gpi(lambda: TaskStream(raw("fruit-tree-v0"), horizon=6)),
    ),
    ("pass one of", of_gpi(lambda: treasure("random")), of_gpi(lambda: treasure("drift"))),
    ("pass one of", of_gpi(lambda: small_mdp(feedback="all")), of_gpi(lambda: small_mdp(feedback="vector"))),
    ("inside TaskStream", of_gpi(lambda: halved(treasure())), of_gpi(lambda: TaskStream(halved(raw()), horizon=25))),
    ("remove vector_reward", of_gpi(lambda: halved(treasure())), of_gpi(lambda: ScalarOnly(halved(treasure())))),
    ("make_vec_env", built(env=lambda: gym.make_vec(CART, 2)), built(env=lambda: make_vec_env(CART, 2))),
    (
        "remove the other",
        built(env=lambda: VecNormalize(VecNormalize(make_vec_env(CART)))),
        built(env=lambda: VecNormalize(make_vec_env(CART))),
    ),
    ("Remove it", built(env=lambda: wrappers.NormalizeObservation(gym.make(CART))), built(env=CART)),
    ("Remove it", built(env=lambda: wrappers.NormalizeReward(row())), built()),
    (
        "pass a reward_fn= that includes it",
        of_gpi(lambda: halved(small_mdp())),
        of_gpi(lambda: halved(small_mdp()), reward_fn=lambda *each: small_mdp().lifelong_spec["reward_fn"](*each) / 2),
    ),
    ('use "LinearPolicy"', built(policy="LstmPolicy"), built(policy="LinearPolicy")),
    ('use "MlpPolicy"', of_gpi(CART, "CnnPolicy"), of_gpi(CART)),
    ("remove learning_rate", built(learning_rate=0.1), built()),
    ("remove replay_buffer_class", of_gpi(Reach, replay_buffer_class=HerReplayBuffer), of_gpi(Reach)),
    ("remove n_critics", of_gpi(CART, policy_kwargs=SMALL | {"n_critics": 1}), of_gpi(CART, policy_kwargs=SMALL)),
    ("has no effect.*Remove it", built(delta=0.1), built()),
    (r"pass features=Learned\(\)", built(policy_kwargs=SMALL), built(policy_kwargs=SMALL, features=Learned())),
    ("pass beta_constant=", built(features=Learned(), beta=2), built(features=Learned(), beta_constant=2)),
    (r"pass features=Learned\(\)", built(env=pictures, features=Dynamics()), built(env=pictures, features=Learned())),
    ('"CnnPolicy"', built(env=pictures, beta=1), built(env=pictures, policy="CnnPolicy")),
    (
        "features=PerAction",
        built(env=pictures, beta=1),
        built(env=pictures, beta=1, features=PerAction(lambda frames: frames.flatten(1)[:, :3] / 255)),
    ),
    ("use RandomFourier", built(env=CART, features=RadialBasis()), built(env=CART, features=RandomFourier())),
    (
        "raise memory_limit",
        built(env=CART, features=RandomFourier(), memory_limit=1e5),
        built(env=CART, features=RandomFourier(), memory_limit=1e8),
    ),
    ("Raise state_budget=", built(state_budget=2), built(state_budget=5)),
    ("pass the true reward_range=", built(reward_range=(-2, -1)), built(reward_range=(0, 1))),
    ("span every task", built(env=small_mdp, anchor_tasks=[[1, 0]]), built(env=small_mdp, anchor_tasks=np.eye(2))),
    ("larger span_bound=", built(env=small_mdp, span_bound=0.5, beta=1), built(env=small_mdp, span_bound=1, beta=1)),
    ("Use UCBlvdGPI", built(env=PENDULUM), of_gpi(PENDULUM)),
    ("default features", of_gpi(PENDULUM, features=RandomFourier()), of_gpi(PENDULUM)),
    (
        "TransformAction",
        of_gpi(unbounded),
        of_gpi(lambda: wrappers.TransformAction(unbounded(), lambda action: action, spaces.Box(0, 9, (2,)))),
    ),
    ("Add compute_reward", of_gpi(NoComputeReward), of_gpi(Reach)),
    ("Use UCBlvd", built(LifelongDyna, CART), built(env=CART)),
    ("use UCBlvdGPI with", built(LifelongDyna, pictures, "CnnPolicy"), of_gpi(pictures, "CnnPolicy")),
    ("tau: remove it", built(LifelongDyna, PENDULUM, tau=0.1), built(LifelongDyna, PENDULUM)),
    (
        "remove use_sde",
        built(LifelongDyna, PENDULUM, policy_kwargs=SMALL | {"use_sde": True}),
        built(LifelongDyna, PENDULUM, policy_kwargs=SMALL),
    ),
]


@pytest.mark.parametrize(("advice", "slip", "remedy"), BUILDING, ids=[case[0] for case in BUILDING])
def test_advice_on_building_a_model(advice, slip, remedy):
    with pytest.raises(SLIPS, match=advice):
        slip()
    model = remedy()
    assert model.num_timesteps == 24
    assert model.predict(model.get_env().reset())[0][0] in model.action_space


def family(model, n=4, **termination):
    return model.set_task("to", reward=lambda s, a, t, cells: t == cells, parameters=spaces.Discrete(n), **termination)


def move(model, **task):
    return model.predict(2, deterministic=True, **task)[0]


def left(model, name="left"):
    return move(model.set_task(name, reward=at(0)))


def termination(model):
    return model.set_task("to", reward=at(0), terminated=at(0))


def small_file(model):
    model.save(file := io.BytesIO(), exclude=["experience"])
    return UCBlvd.load(io.BytesIO(file.getvalue()), row())


def fresh():
    return UCBlvd("MlpPolicy", row(), seed=0)


def evaluated(model, env):
    return model.learn(1, TaskEvalCallback(env, 1, n_eval_episodes=1))


# Each remedy gives the first move towards the left end, which is action 0.
USING = [
    (r"Add it with set_task\('left'", lambda model: move(model, task="left"), left),
    ("another name", lambda model: left(model, "default"), left),
    ("as reward=", lambda model: model.set_task("left", at(0)), left),
    ("Index the batch first", lambda model: model.set_task("left", reward=lambda s, a, t: t[0] == 0), left),
    ("pass parameters=", lambda model: move(family(model)), lambda model: move(model, parameters=0)),
    ("given as parameters=", lambda model: move(family(model), task=[0]), lambda model: move(model, parameters=[0])),
    ("leave them out", lambda model: left(model) + move(model, parameters=0), move),
    (
        "a larger space",
        lambda model: move(family(model, 1), parameters=1),
        lambda model: move(family(model), parameters=1),
    ),
    (
        "pass reward=",
        lambda model: model.set_task("to", parameters=spaces.Discrete(4)),
        lambda model: move(family(model), parameters=0),
    ),
    (
        "Pass terminated= too",
        lambda model: family(termination(model)),
        lambda model: move(family(model, terminated=at(0)), parameters=0),
    ),
    ("Call explore", lambda model: left(fresh()), lambda model: left(fresh().explore(200))),
    ("Call explore or learn first", lambda model: fresh().forecast(), lambda model: left(fresh().learn(200))),
    ("saved whole", lambda model: left(small_file(model)), lambda model: left(reloaded(model))),
    ("pass env= to load", lambda model: reloaded(model).learn(1), lambda model: left(reloaded(model, row()).learn(1))),
    ("make another", lambda model: evaluated(model, model.get_env()), lambda model: left(evaluated(model, row()))),
    (
        "Use the names of set_task",
        lambda model: evaluated(model, {"first": row()}),
        lambda model: left(evaluated(model, {"default": row()})),
    ),
    (
        "give the reward a task of its own",
        lambda model: family(model).policy.plan_numbers(),
        lambda model: left(model) + model.policy.plan_numbers().beta,
    ),
    (
        "Return its mean",
        lambda model: model.set_task("left", reward=lambda s, a, t: (t == 0) * np.random.random(len(t))),
        lambda model: move(model.set_task("left", reward=lambda s, a, t: (t == 0) * 0.5)),
    ),
]


@pytest.mark.parametrize(("advice", "slip", "remedy"), USING, ids=[case[0] for case in USING])
def test_advice_on_using_a_model(advice, slip, remedy):
    model = fresh().learn(200)
    with pytest.raises(SLIPS, match=advice):
        slip(model)
    assert remedy(model) == 0


@pytest.mark.parametrize(
    ("advice", "slip", "remedy"),
    [
        ("Export a UCBlvdGPI", built(LifelongLSVI, treasure), of_gpi(treasure)),
        ("UCBlvdGPI model with its default", of_gpi(CART, features=RandomFourier(4)), of_gpi(CART)),
        (
            "export a UCBlvdGPI",
            built(env=lambda: SetPoint(True), reward_fn=lambda states, tasks, step: tasks.expand(-1, 3)),
            of_gpi(lambda: SetPoint(True), reward_fn=lambda states, tasks, step: tasks.expand(-1, 3)),
        ),
    ],
)
def test_advice_on_exporting(advice, slip, remedy):
    with pytest.raises(ValueError, match=advice):
        slip().export()
    batch = observations((model := remedy()).get_env(), 3)
    tensors = {key: th.tensor(each) for key, each in batch.items()} if isinstance(batch, dict) else th.tensor(batch)
    assert model.export()(tensors).tolist() == model.predict(batch, deterministic=True)[0].tolist()


@pytest.mark.parametrize(
    ("build", "wrong", "right"),
    [(built(), DynaPolicy, LinearPolicy), (built(LifelongDyna, PENDULUM), LinearPolicy, DynaPolicy)],
)
def test_a_file_names_the_class_that_opens_it(build, wrong, right, tmp_path):
    (model := build()).policy.save(tmp_path / "policy.pt")
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match=f"load it with {right.__name__}.load"):
        wrong.load(tmp_path / "policy.pt")
    with pytest.raises(ValueError, match=f"load it with {type(model).__name__}.load"):
        LifelongLSVI.load(tmp_path / "model")
    batch = observations(model.get_env(), 3)
    for opened in (right.load(tmp_path / "policy.pt"), type(model).load(tmp_path / "model")):
        np.testing.assert_array_equal(*(each.predict(batch, deterministic=True)[0] for each in (model, opened)))


@pytest.mark.parametrize(
    ("kind", "env", "arguments"), [(UCBlvd, CART, {}), (LifelongDyna, PENDULUM, {"effort": 0.001})]
)
@pytest.mark.filterwarnings("ignore:The data does not support")
def test_the_classes_that_a_value_network_names_do_serve_a_family(kind, env, arguments):
    def with_family(model):
        return model.learn(30).set_task("to", reward=lambda s, a, t, p: p * t[:, 0], parameters=spaces.Discrete(2))

    with pytest.raises(ValueError, match=kind.__name__):
        with_family(UCBlvdGPI("MlpPolicy", env, **QUICK))
    model = with_family(kind("MlpPolicy", env, **arguments))
    assert model.predict(model.get_env().reset(), parameters=1)[0][0] in model.action_space


def test_a_model_that_cannot_forecast_can_be_evaluated():
    model = of_gpi(CART)()
    with pytest.raises(ValueError, match="evaluate_policy"):
        model.forecast()
    assert evaluate_policy(model, make_vec_env(CART), 1)[0] > 7


def test_regret_with_no_oracle_or_half_of_one():
    def regrets(**oracle):
        env = shown_as(spaces.Discrete(2))
        UCBlvd("MlpPolicy", env, features=OneHot(), horizon=500).learn(100, callback := RegretCallback(**oracle))
        return callback.regrets + callback.history["return"]

    with pytest.raises(LifelongWarning, match="Pass it optimal_value="):
        regrets()
    with pytest.raises(ValueError, match="pass transitions= and rewards="):
        regrets(rewards=np.ones((2, 2)))
    assert set(regrets(optimal_value=lambda observation: 500)) == {500}


def test_a_log_with_no_tasks_needs_reward_vectors():
    model, recorder = UCBlvdGPI("MlpPolicy", treasure()), Recorder(treasure())
    log = recorder.random_log(300)
    bare = {name: log[name]["state"] for name in ("observations", "next_observations")}
    with pytest.raises(ValueError, match="Give reward vectors"):
        model.learn_offline(log | bare)
    with pytest.raises(ValueError, match="give both in one form"):
        model.learn_offline(log | {"next_observations": bare["next_observations"]})
    first = treasure().reset(options={"task": [0, 1]})[0]
    assert model.learn_offline(recorder.log(vectors=True) | bare).policy.q_values(first, True).max() == pytest.approx(
        -1
    )
