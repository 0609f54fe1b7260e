"""A task keeps what is its own, a call that fails changes nothing, and a file holds and runs no more than it should."""

import gc
import io
import os
import warnings

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from helpers import QUICK, assert_same_parameters, reloaded
from sb3_lifelong import LifelongDyna, LifelongLSVI, LifelongWarning, UCBlvd, UCBlvdGPI
from sb3_lifelong.callbacks import TaskEvalCallback
from sb3_lifelong.features import Dynamics
from sequences import Floor, Slider, first_coordinate

pytestmark = pytest.mark.filterwarnings("ignore:The data does not support")
TINY_DYNA = {"policy_kwargs": {"net_arch": [8], "dynamics_arch": [8]}, "effort": 0.02, "learning_starts": 0, "seed": 0}
ENGINES = {
    "dyna": lambda env=Slider: LifelongDyna("MlpPolicy", env(), **TINY_DYNA),
    "network": lambda env=Slider: UCBlvdGPI("MlpPolicy", env(), **QUICK),
    "dynamics": lambda env=Slider: UCBlvd("MlpPolicy", env(is_discrete=True), features=Dynamics(8), seed=0),
    "table": lambda env=None: UCBlvd("MlpPolicy", Floor(15), seed=0),
}


@pytest.fixture(scope="module", params=ENGINES)
def learned(request):
    return ENGINES[request.param]().learn(420)


@pytest.fixture
def model(learned):
    return reloaded(learned)


def some_states(model):
    model.observation_space.seed(0)
    return np.array([model.observation_space.sample() for _ in range(9)])


def test_a_task_whose_check_fails_is_as_it_was(model, monkeypatch):
    model.set_task("known", reward=first_coordinate).set_task("default").policy.agent.pause()
    before = reloaded(model)
    monkeypatch.setattr(model, "_report_support", lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        model.set_task("known", reward=lambda s, a, t: -first_coordinate(s, a, t))
    assert (model.task, model.n_planning_calls) == ("default", before.n_planning_calls)
    assert_same_parameters(model, before)


def test_a_reward_that_overflows_never_gives_a_plan_that_is_not_finite(model):
    before = reloaded(model.set_task("known", reward=first_coordinate))
    with warnings.catch_warnings(), pytest.raises(ValueError, match="NaN or infinity"):
        warnings.simplefilter("ignore", RuntimeWarning)
        model.set_task("known", reward=lambda s, a, t: np.where(first_coordinate(s, a, t) > 0.5, 1e300, 0))
    assert_same_parameters(model, before)


def test_a_barrier_beyond_the_data_leaves_the_plan_sound():
    def reward(states, actions, next_states):
        beyond = abs(next_states[:, 0].astype(np.float64)) - 1.01
        return -abs(next_states[:, 0] - 0.8) - np.exp(np.minimum(1000 * beyond, 300))

    env = gym.wrappers.TransformObservation(Slider(), lambda place: place, spaces.Box(-9, 9, (1,)))
    model = LifelongDyna("MlpPolicy", env, **TINY_DYNA | {"effort": 0.3}).explore(300).set_task("hold", reward=reward)
    assert (model.predict(np.float32([[-0.5], [0.2]]), deterministic=True)[0] > 0.3).all()


class Controller:
    def __init__(self, model):
        self.model = model

    def reward(self, *steps):
        return first_coordinate(*steps)

    def needs_the_model(self, *steps):
        return first_coordinate(*steps) * self.model.n_envs


def test_a_method_does_not_bring_the_model_into_its_own_file(learned):
    sizes = []
    for is_method in (False, True):
        model = reloaded(learned)
        model.set_task("known", reward=Controller(model).reward if is_method else first_coordinate)
        model.save(file := io.BytesIO(), exclude=["experience"])
        sizes.append(len(file.getvalue()))
    assert sizes[1] < sizes[0] + 1000
    assert not reloaded(model).policy.agent.tasks[None].is_lost
    with pytest.warns(LifelongWarning, match="cannot be pickled"):
        reloaded(model.set_task("known", reward=Controller(model).needs_the_model))


def test_a_function_that_was_given_before_any_step_stays_as_it_was():
    model, cell = UCBlvd("MlpPolicy", Floor(15, slip=0), seed=0), 3
    with pytest.warns(LifelongWarning, match="no experience"):
        model.set_task("cell", reward=lambda s, a, t: t == cell).set_task("default").learn(800)
    cell = 15
    with pytest.warns(LifelongWarning, match="has changed"):
        assert model.set_task("cell").learn(200).forecast().episode_return == 10


class LeavesAMark:
    def __init__(self, folder):
        self.folder = str(folder)

    def __call__(self, *steps):
        return first_coordinate(*steps)

    def __reduce__(self):
        return made_again, (self.folder,)


def made_again(folder):
    os.makedirs(folder, exist_ok=True)
    return LeavesAMark(folder)


def test_taking_parameters_unpickles_nothing(learned, tmp_path):
    source = reloaded(learned).set_task("known", reward=LeavesAMark(mark := tmp_path / "mark"))
    source.save(tmp_path / "model")
    states, (first, second) = some_states(source), (reloaded(learned) for _ in range(2))
    actions = source.predict(states, deterministic=True)[0]
    mark.rmdir()
    first.set_parameters(source.get_parameters())
    assert not first.policy.agent.tasks[None].is_lost
    del source, first
    gc.collect()
    second.set_parameters(tmp_path / "model.zip")
    np.testing.assert_array_equal(second.predict(states, deterministic=True)[0], actions)
    with pytest.warns(LifelongWarning, match="give it again"):
        reloaded(second)
    assert not mark.exists()
    assert not type(second).load(tmp_path / "model").policy.agent.tasks[None].is_lost


def normalised(starts, **arguments):
    return VecNormalize(DummyVecEnv([lambda: Slider(starts=starts, speed=0.05, **arguments)]))


@pytest.mark.parametrize("engine", ["dyna", "network", "dynamics"])
def test_each_task_keeps_its_own_normalisation(engine, tmp_path):
    model = ENGINES[engine](lambda **arguments: normalised((-1, -0.5), **arguments)).learn(420)
    model.set_task("known", reward=first_coordinate).set_task("default")
    states, is_discrete = np.float32([[-2], [-1], [0], [1], [3]]), engine == "dynamics"
    before = {task: model.predict(states, deterministic=True, task=task)[0] for task in model.tasks}
    evaluation = TaskEvalCallback({"default": Slider(starts=(-1, -0.5), is_discrete=is_discrete)}, 1, n_eval_episodes=1)
    model.learn(0, evaluation)
    evaluation.on_step()
    model.set_task("right", env=normalised((0.5, 1), is_discrete=is_discrete))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model's task")
        model.learn(30)
        evaluation.on_step()
    assert np.ptp(evaluation.history["return/default"]) < 1e-3
    model.policy.save(tmp_path / "policy")
    for task, actions in before.items():
        if task == "known" and engine != "dyna":
            continue  # it was never played, so it has been planned again
        for player in (model, reloaded(model), type(model.policy).load(tmp_path / "policy")):
            np.testing.assert_allclose(player.predict(states, deterministic=True, task=task)[0], actions, atol=0.02)
        np.testing.assert_allclose(model.export(task)(th.tensor(states)), actions, atol=0.02)


def test_the_seed_can_be_set_again(learned):
    def played(seed):
        model = reloaded(learned, env := DummyVecEnv([lambda: learned.env.envs[0].unwrapped]))
        model.set_random_seed(seed)
        env.seed(0)
        actions = []
        model.learn(60, lambda values, _: actions.append(values["actions"]) or True)
        return np.array(actions)

    np.testing.assert_array_equal(played(1), played(1))
    is_table = isinstance(learned.observation_space, spaces.Discrete)  # which draws nothing
    assert is_table or any((played(1) != played(seed)).any() for seed in (2, 3, 4))


@pytest.mark.parametrize("dynamo", [False, True])
def test_both_onnx_exporters_take_any_batch_size(model, dynamo, tmp_path):
    states, path = some_states(model), tmp_path / "policy.onnx"
    batch = {"dynamic_shapes": [{0: "batch"}]} if dynamo else {"dynamic_axes": {"states": {0: "batch"}}}
    example = (th.tensor(states[:2]),)
    th.onnx.export(model.export(), example, path, input_names=["states"], dynamo=dynamo, external_data=False, **batch)
    for n in (1, 9):
        (actions,) = onnxruntime.InferenceSession(path).run(None, {"states": states[:n]})
        np.testing.assert_allclose(actions, model.predict(states[:n], deterministic=True)[0], atol=1e-4)


@pytest.fixture(scope="module")
def floor():
    return UCBlvd("MlpPolicy", Floor(15, slip=0), seed=0).explore(1000)


def test_every_member_of_a_box_of_whole_numbers_is_planned(floor):
    model = reloaded(floor)
    model.set_task("cell", reward=lambda s, a, t, p: t == p[:, 0] % 16, parameters=spaces.Box(0, 47, (1,), np.int64))
    cells = [1, 2, 3, 4, 7, 8, 11, 12, 13, 14, 15]  # at a wall, where it can stay
    returns = [model.forecast(parameters=[16 + cell]).episode_return for cell in cells]
    assert returns == [13 - sum(divmod(cell, 4)) for cell in cells]


@pytest.mark.parametrize(
    ("space", "message"), [(spaces.Discrete(10**9), "memory_limit"), (spaces.Box(0, 1, (40,)), "LifelongLSVI")]
)
def test_a_family_that_is_too_large_is_refused_at_once(floor, space, message):
    with pytest.raises(ValueError, match=message):
        reloaded(floor).set_task("many", reward=lambda s, a, t, p: t == 3, parameters=space)


@pytest.mark.parametrize("space", [spaces.Discrete(10**9), spaces.Box(0, 1, (40,))])
def test_classes_that_need_no_anchors_take_a_large_family(space):
    for model in (ENGINES["dyna"](), LifelongLSVI("MlpPolicy", Floor(15), seed=0)):
        model.explore(260).set_task("many", reward=lambda s, a, t, p: first_coordinate(s, a, t), parameters=space)
        assert model.action_space.contains(model.predict(some_states(model)[0], parameters=space.sample())[0])


def test_a_resting_task_is_planned_again_after_one_failure():
    failures = []

    def reward(states, actions, next_states):
        if len(actions) > 20 and failures:
            raise failures.pop()
        return next_states == 15

    model = UCBlvd("MlpPolicy", Floor(0, slip=0), seed=0).learn(12).set_task("far", reward=reward).set_task("default")
    failures.append(OSError())
    with pytest.warns(LifelongWarning, match="keeps its last plan"):
        model.learn(1000)
    assert model.forecast("far").episode_return == 7
