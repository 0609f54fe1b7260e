"""History, offset-free control and limits, on a plant that is quick to learn."""

import warnings

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch as th
from gymnasium import spaces
from matplotlib import pyplot
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

from helpers import EveryStep, reloaded
from sb3_lifelong import LifelongDyna, LifelongWarning, UCBlvd
from sb3_lifelong.dyna.experience import Experience
from sb3_lifelong.dyna.memory import Memory
from sb3_lifelong.dyna.model import PlantModel
from sb3_lifelong.nn.dynamics import WEIGHT_DECAY, Steps
from sequences import Floor

pytestmark = pytest.mark.filterwarnings("ignore:The data does not support")

SMALL = {"policy_kwargs": {"net_arch": [24], "dynamics_arch": [24, 24]}, "effort": 0.25, "seed": 0}
TINY = SMALL | {"effort": 0.02, "learning_starts": 0}
SET_POINTS, UNDER_305 = spaces.Box(295, 310, (1,)), spaces.Box(-np.inf, 305, (1,))


class Oven(gym.Env):
    """Its heat, from -1 to 1, holds it between 280 and 320, and acts ``delay`` steps late."""

    observation_space, action_space = spaces.Box(250, 350, (1,)), spaces.Box(-1, 1, (1,))

    def __init__(self, delay=0, draught=0.0, start=None, noise=0.0):
        self.delay, self.draught, self.start, self.noise = delay, draught, start, noise

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.temperature, self.heats = self.start or self.np_random.uniform(292, 304), [0.0] * self.delay
        return np.float32([self.temperature]), {}

    def step(self, action):
        self.heats.append(float(action[0]))
        self.temperature += 2 * self.heats.pop(0) - 0.1 * (self.temperature - 300) - self.draught
        reading = self.temperature + self.noise * self.np_random.normal()
        return np.float32([reading]), self.temperature - 300, False, False, {}


def oven(**arguments):
    return gym.wrappers.TimeLimit(Oven(**arguments), 40)


def log(n=1500, **arguments):
    plant, rng = Oven(**arguments), np.random.default_rng(0)
    actions = (rng.uniform(-0.7, 0.7, (n // 15, 1)).repeat(15, 0) + rng.uniform(-0.3, 0.3, (n, 1))).astype(np.float32)
    return {"observations": [plant.reset(seed=0)[0], *(plant.step(each)[0] for each in actions)], "actions": actions}


def hold(states, actions, next_states, set_points):
    return -abs(next_states - set_points)[:, 0]


def planned(data, **arguments):
    model = LifelongDyna("MlpPolicy", oven(), **SMALL | arguments).learn_offline(data)
    return model.set_task("hold", reward=hold, parameters=SET_POINTS)


def path(model, env, set_point, passes_state=True):
    readings, state = [env.reset(seed=1)[0]], None
    for _ in range(40):
        action, state = model.predict(readings[-1], state if passes_state else None, None, True, parameters=[set_point])
        readings.append(env.step(action)[0])
    return np.ravel(readings)


@pytest.fixture(scope="module")
def offset_free():
    return planned(log(), offset_free=True, effort=0.45)


@pytest.fixture(scope="module")
def limited():
    return planned(log(), limits=UNDER_305, effort=0.4)


@pytest.fixture(scope="module")
def everything():
    return planned(log(delay=2), history=3, offset_free=True, limits=UNDER_305, effort=0.5)


def test_the_past_is_the_last_changes_and_actions_of_the_same_episode():
    model = LifelongDyna("MlpPolicy", make_vec_env(oven, 3), history=2, **TINY).learn(330)
    model.policy.agent.catch_up()
    engine = model.policy.engine
    experience = Experience(engine.buffer, engine._coordinates, np.random.default_rng(0))
    for env in range(3):
        past = []
        for row in np.flatnonzero(experience.stored.envs == env):
            step = experience.stored.select(row)
            past = past if step.steps else [0.0] * 4
            np.testing.assert_allclose(experience.steps.states[row, 1:], past[:4], atol=1e-4)
            past = [(step.next_states - step.states)[0], step.actions[0], *past]
            np.testing.assert_allclose(experience.steps.next_states[row, 1:], past[:4], atol=1e-4)


def test_a_step_shifts_the_past_and_keeps_the_disturbance():
    reached = Memory(1, 1, 2, True).advanced(th.tensor([10.0, 1, 2, 3, 4, 9]), th.tensor([0.5]), th.tensor([17.0]))
    assert reached.tolist() == [17, 7, 0.5, 1, 2, 9]


@pytest.mark.parametrize("draught", [-0.4, 0, 0.4])
def test_a_disturbance_leaves_no_offset(offset_free, draught):
    assert abs(path(offset_free, oven(draught=draught), 303)[-10:] - 303).max() < 0.15


@pytest.mark.slow
def test_a_squared_error_leaves_little_offset_too(offset_free):
    """Its values are flat near the set-point. With the usual recipe, these small critics leave nearly a degree."""
    model = reloaded(offset_free).set_task("squared", reward=lambda *step: -(hold(*step) ** 2), parameters=SET_POINTS)
    assert max(abs(path(model, oven(draught=each), 303)[-10:] - 303).max() for each in (-0.4, 0, 0.4)) < 0.15


@pytest.mark.parametrize(("noise", "expected"), [(0.0, WEIGHT_DECAY), (0.5, 0.2), (1.0, 0.5)])
def test_with_a_history_the_weight_decay_is_the_noises_share_of_a_change(noise, expected):
    rng, memory = np.random.default_rng(0), Memory(2, 1, history=1)
    states, actions = (th.tensor(rng.normal(size=(4000, n))) for n in (5, 1))
    states[:, 1] = 7  # a reading that never changes says nothing
    observations = states[:, :2].clone()
    observations[:, 0] += 0.6 * states[:, 2] + 0.8 * actions[:, 0] + noise * th.tensor(rng.normal(size=4000))
    steps = Steps(states, actions, memory.advanced(states, actions, observations))
    assert PlantModel(memory, [4]).weight_decay(steps) == pytest.approx(expected, abs=0.02)


def test_a_caller_who_passes_no_state_gets_the_plain_policy(offset_free):
    assert abs(path(offset_free, oven(), 303, passes_state=False)[-1] - 303) < 0.15
    assert path(offset_free, oven(draught=0.4), 303, passes_state=False)[-1] < 302.8


def test_a_set_point_beyond_a_limit_is_served_up_to_it(limited):
    readings = path(limited, oven(), 310)
    assert 304 < readings[-1] <= readings.max() <= 305
    assert abs(path(limited, oven(), 298)[-1] - 298) < 0.4


def test_from_outside_the_limits_it_returns(limited):
    assert path(limited, oven(start=311), 310)[5:].max() <= 305
    assert limited.forecast(parameters=[310], start=np.float32([311])).risk == 1
    assert limited.forecast(parameters=[310], start=np.float32([300])).risk == 0


@pytest.mark.parametrize("how", ["learn", "explore"])
def test_after_a_log_no_step_is_random_and_a_paid_task_keeps_the_limits(how):
    model, seen = LifelongDyna("MlpPolicy", oven(), limits=spaces.Box(291, 305, (1,)), **SMALL), []
    getattr(model.learn_offline(log(600)), how)(600, EveryStep(lambda local: seen.append(local["new_obs"][0, 0])))
    assert np.mean(np.greater(seen, 305) | np.less(seen, 291)) < 0.02
    assert max(seen) > 303


def test_random_first_steps_are_said_to_ignore_the_limits():
    with pytest.warns(LifelongWarning, match="1,000 steps are random.*learn_offline"):
        LifelongDyna("MlpPolicy", oven(), limits=UNDER_305).learn(5)


def test_with_a_history_a_delay_is_controlled_within_the_limits(everything):
    assert abs(path(everything, oven(delay=2, draught=0.2), 302)[-10:] - 302).max() < 0.3
    assert path(everything, oven(delay=2), 310).max() < 305.1


def test_a_delay_draws_one_warning_that_names_a_history_long_enough():
    with pytest.warns(LifelongWarning, match=r"history=(4|8)\b") as caught:
        planned(log(delay=4), effort=0.1).set_task("again", reward=lambda s, a, t: t[:, 0])
    assert sum("history=" in str(each.message) for each in caught) == 1


def test_a_noisy_sensor_is_not_taken_for_hidden_state():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*history=")
        assert planned(log(noise=0.7), effort=0.1).n_planning_calls == 1


def test_a_loop_that_drops_the_state_is_told(everything):
    with pytest.warns(LifelongWarning, match="never given its state"):
        path(reloaded(everything), oven(delay=2), 302, passes_state=False)


def test_an_episode_start_clears_only_its_own_memory(everything):
    readings, member = np.float32([[299], [299]]), {"deterministic": True, "parameters": [300]}
    first, state = everything.predict(readings, **member)
    second = everything.predict(readings, state, np.array([True, False]), **member)[0]
    assert second[0] == first[0] != second[1]


def test_learn_plays_what_predict_would_under_vec_normalize_in_several_environments():
    env = VecNormalize(make_vec_env(lambda: oven(delay=1), 2, seed=0))
    model = LifelongDyna("MlpPolicy", env, history=2, offset_free=True, **TINY).learn(540)
    engine = model.policy.engine
    model.policy.agent.catch_up()
    experience = Experience(engine.buffer, engine._coordinates, np.random.default_rng(0))
    last = [np.flatnonzero(experience.stored.envs == each)[-1] for each in range(2)]
    np.testing.assert_allclose(engine._playing.carried[:, :5], experience.steps.states[last, :5], atol=1e-4)
    assert np.isfinite(evaluate_policy(model, env, 2)[0])


def test_the_exported_module_plays_the_same_closed_loop_traced_and_in_onnx(everything, tmp_path):
    module, env, file = everything.export(), oven(delay=2, draught=0.2), str(tmp_path / "oven.onnx")
    reading, set_point, own = env.reset(seed=1)[0], np.float32([[302]]), None
    example = th.tensor(reading[None]), th.tensor(set_point), th.zeros(1, module.state_size)
    th.onnx.export(module, example, file, input_names=["reading", "set_point", "state"], external_data=False)
    session, traced = onnxruntime.InferenceSession(file), th.jit.trace(module, example)
    in_torch, in_onnx = example[2], example[2].numpy()
    for _ in range(30):
        action, own = everything.predict(reading, own, deterministic=True, parameters=set_point[0])
        by_torch, in_torch = traced(th.tensor(reading[None]), example[1], in_torch)
        by_onnx, in_onnx = session.run(None, {"reading": reading[None], "set_point": set_point, "state": in_onnx})
        np.testing.assert_allclose([by_torch[0].numpy(), by_onnx[0]], [action, action], atol=1e-3)
        reading = env.step(action)[0]


def test_a_forecast_shows_what_the_plant_will_do(everything):
    forecast = everything.forecast(parameters=[302], start=np.float32([296]))
    n = len(forecast.states)
    assert (forecast.states.shape, forecast.actions.shape) == ((n, 41, 1), (n, 40, 1))
    real = path(everything, oven(delay=2, start=296), 302)
    np.testing.assert_allclose(np.median(forecast.states[..., 0], 0), real, atol=0.7)
    temperature, heat = (figure := forecast.plot(["T in $ or $", "heat"])).axes
    figure.canvas.draw()
    assert [line.get_ydata()[0] for line in temperature.lines] == [296, 305]
    assert len(heat.lines) == 1
    pyplot.close(figure)


def test_a_tables_forecast_has_episodes_that_earn_its_return():
    model = UCBlvd("MlpPolicy", Floor(15), seed=0).learn(3000)
    near, usual = model.forecast(start=14), model.forecast()
    assert (usual.states.shape, usual.actions.shape, usual.risk) == ((32, 13), (32, 12), 0)
    assert (near.states[:, 0] == 14).all()
    assert near.episode_return > usual.episode_return + 3
    assert (usual.states[:, 1:] == 15).sum(1).mean() == pytest.approx(usual.episode_return, abs=1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"limits": spaces.Box(0, 1, (2,))}, r"observations' shape, \(1,\)"),
        ({"limits": (0, 305)}, "must be a gymnasium.spaces.Box"),
        ({"limits": spaces.Box(0, 30, (1,))}, "No stored state is within the limits.*own units"),
        ({"history": -1}, "history must be a whole number"),
        ({"history": 40}, "longest unbroken run has 30 steps.*shorter history"),
        ({"offset_free": "no"}, "True or False"),
    ],
)
def test_a_bad_argument_names_its_cause(arguments, words):
    with pytest.raises(ValueError, match=words):
        LifelongDyna("MlpPolicy", oven(), **arguments).learn_offline(log(30))


def test_plans_are_never_played_under_other_limits_than_their_own(limited):
    with pytest.raises(ValueError, match="other limits"):
        reloaded(limited, limits=spaces.Box(-np.inf, 302, (1,)))
    (model := reloaded(limited, oven())).limits = None
    with pytest.raises(ValueError, match="limits cannot be changed"):
        model.learn(1)
