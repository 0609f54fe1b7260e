"""Learned features: short versions of the benchmarks, and all that the class promises with any other features."""

import io
from unittest.mock import Mock

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor, NatureCNN

from helpers import EveryStep, Line, ScalarOnly, assert_same_parameters, line, n_transitions, play, scalars
from lifelong_envs import TaskStream
from problems import Catch
from sb3_lifelong import LifelongWarning, LinearPolicy, UCBlvd, UCBlvdGPI
from sb3_lifelong.callbacks import ReplanningCallback
from sb3_lifelong.features import Learned, RandomFourier
from sb3_lifelong.models.learned import fitting
from sb3_lifelong.models.learned.bonus import EllipticalBonus
from sb3_lifelong.models.learned.fitting import Fitting
from sb3_lifelong.models.learned.recipe import Recipe
from sb3_lifelong.models.learned.returns import clip_failures, complete_cumulants, lambda_returns

QUICK = {"features": Learned(effort=0.2), "policy_kwargs": {"net_arch": [16]}, "seed": 0}


def greedy(model, env, n=5):
    return evaluate_policy(model, Monitor(env), n)[0]


@pytest.mark.parametrize(("name", "n_steps", "least"), [("CartPole-v1", 3000, 150), ("Acrobot-v1", 4000, -130)])
def test_classic_control_with_default_arguments(name, n_steps, least):
    model = UCBlvdGPI("MlpPolicy", name, seed=0).learn(n_steps)
    assert model.features == Learned()
    assert model.n_planning_calls <= 1 + n_steps / 250
    assert evaluate_policy(model, make_vec_env(name, 5, seed=1), 5)[0] >= least


def test_noisy_frames_through_a_cnn():
    model = UCBlvdGPI("CnnPolicy", Catch(pixels_per_cell=2), horizon=5, seed=0).learn(2600)
    assert greedy(model, Catch(pixels_per_cell=2), 40) >= 0.9
    assert model.policy.learner.model.buffer.columns["states"][0].nbytes == 12 * 12


def known(states, tasks, step):
    return th.stack([tasks[:, 0] * (states[:, 0] <= -0.75), tasks[:, 1] * (states[:, 0] >= 0.75)], 1)


@pytest.mark.parametrize(
    ("wrap", "arguments"),
    [
        (lambda env: env, {}),
        (ScalarOnly, {}),
        (lambda env: env, {"reward_fn": known}),
        (lambda env: env, {"stationary": False}),
    ],
    ids=["vector", "scalar", "known", "per step"],
)
def test_each_kind_of_reward_gives_the_front(wrap, arguments):
    model = UCBlvdGPI("MlpPolicy", wrap(line()), gamma=0.9, seed=0, policy_kwargs={"net_arch": [32, 32]}, **arguments)
    model.learn(1300)
    for task in ([0.8, 0.2], [0.1, 0.9]):
        assert play(model, line(), seed=0, options={"task": task}) == pytest.approx(max(task))
    vectors = model.value_vectors({"state": np.float32([0.1]), "task": np.ones(2), "step": 0})
    np.testing.assert_allclose(vectors[:2], [[0.9**4, 0], [0, 0.9**3]], atol=0.15)


def test_units_change_nothing():
    def actions(state_unit, offset, reward_unit):
        env = gym.wrappers.TransformReward(Line(), lambda reward: reward_unit * reward)
        env.reward_space = spaces.Box(0, reward_unit, (2,), np.float64)
        space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
        env = gym.wrappers.TransformObservation(env, lambda x: state_unit * x.astype(np.float64) + offset, space)
        played = []
        model = UCBlvdGPI("MlpPolicy", TaskStream(env, horizon=12), **QUICK)
        model.learn(500, EveryStep(lambda local: played.append(local["actions"][0])))
        return np.array(played)

    usual = actions(1, 0, 1)
    assert (usual == actions(2.0**20, 2.0**30, 2.0**-20)).all()
    assert (usual == actions(2.0**-20, 0, 2.0**20)).all()


def test_a_few_wild_states_do_not_flatten_the_others():
    states = np.random.default_rng(0).normal(0, 0.1, (1000, 1)).astype(np.float32)
    states[:10] = np.linspace(-4, 4, 10)[:, None]
    standardiser = UCBlvdGPI("MlpPolicy", Ledge(0), horizon=20, **QUICK).policy.learner.model.network.standardiser
    standardiser.sharpen()
    standardiser.adapt(th.tensor(states), 1.0)
    np.testing.assert_allclose(standardiser(th.tensor(states)), 2 * np.arcsinh(states / 0.1 / 2), rtol=0.1, atol=0.1)


class Ledge(gym.Env):
    """A walk whose reward drifts around ``offset``. Past 4, action 1 ends the episode, and costs 100."""

    observation_space, action_space = spaces.Box(0, 6, (1,)), spaces.Discrete(2)

    def __init__(self, offset):
        self.offset = offset

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0.1 * self.np_random.random()
        return np.float32([self.place]), {}

    def step(self, action):
        falls, self.place = bool(action and self.place > 4), self.place + 0.1
        return np.float32([self.place]), -100.0 if falls else self.offset + np.cos(self.place), falls, False, {}


@pytest.mark.parametrize(("offset", "is_clipped"), [(1.5, True), (-2, False)], ids=["progress pays", "all steps cost"])
def test_a_failures_cost_is_phased_in_only_where_going_on_can_pay(offset, is_clipped, monkeypatch):
    monkeypatch.setattr(fitting, "clip_failures", spy := Mock(wraps=clip_failures))
    env = gym.wrappers.TimeLimit(Ledge(offset), 55)
    model = UCBlvdGPI("MlpPolicy", env, gamma=0.9, seed=0, policy_kwargs={"net_arch": [16]}).learn(1100)
    going_on, failing = model.policy.q_values(np.float32([4.5]), True)
    assert going_on > failing
    assert spy.called == is_clipped


def test_a_failure_costs_ever_more_and_at_last_all():
    first, early, late, last = (Recipe().for_shaped_rewards().caution(n, 0.5) for n in (1000, 20_000, 40_000, 60_000))
    assert (np.diff([first, early, late, last], axis=0) > 0).all()
    assert last == (np.inf, 1) == Recipe().caution(1000, 0.5)


def test_only_a_terminal_loss_is_clipped():
    cumulants, terminated = th.ones(100, 2), th.arange(100) < 2
    cumulants[:3] = th.tensor([[-100.0, 50.0], [100.0, 0.0], [-100.0, 0.0]])
    expected = th.cat([th.tensor([[-3.0, 3.0]]), cumulants[1:]])
    np.testing.assert_array_equal(clip_failures(cumulants, terminated, 3.0), expected)


SPACES = {
    "matrix": spaces.Box(-1, 1, (3, 2)),
    "scalar": spaces.Box(-1, 1, ()),
    "integers": spaces.Box(-5, 500, (2,), np.int32),
    "booleans": spaces.Box(0, 1, (5, 5, 2), bool),
    "Discrete": spaces.Discrete(5, start=-2),
    "MultiDiscrete": spaces.MultiDiscrete([3, 4]),
    "MultiBinary": spaces.MultiBinary([2, 3]),
    "Dict": spaces.Dict(
        picture=spaces.Box(0, 255, (8, 8, 3), np.uint8), place=spaces.Box(-1, 1, (2,)), kind=spaces.Discrete(3)
    ),
}


def shown_as(space):
    space.seed(0)
    return gym.wrappers.TransformObservation(gym.make("CartPole-v1"), lambda _: space.sample(), space)


@pytest.mark.parametrize("name", SPACES)
def test_any_observation_is_stored_whole_in_its_own_type(name):
    env, seen = shown_as(SPACES[name]), []
    model = UCBlvdGPI("MultiInputPolicy", env, **QUICK)
    model.learn(260, EveryStep(lambda local: seen.append(model.policy.read(local["new_obs"], 0)[0].rows[0])))
    buffer = model.policy.learner.model.buffer
    np.testing.assert_array_equal(next(buffer.replay()).states[1:], seen[: buffer.n_transitions - 1])
    assert name != "Dict" or buffer.columns["states"][0].nbytes == 8 * 8 * 3 + 2 * 4 + 8
    assert np.ptp(model.policy.q_values(env.reset()[0], True)) > 0


class Spy(BaseFeaturesExtractor):
    def __init__(self, observation_space, features_dim):
        super().__init__(observation_space, features_dim)
        self.layers = th.nn.Sequential(
            th.nn.Flatten(), th.nn.Linear(192, features_dim), th.nn.BatchNorm1d(features_dim), th.nn.Dropout()
        )

    def forward(self, observations):
        assert observations.shape[1:] == self._observation_space.shape == (3, 8, 8)
        assert 0 <= observations.min() <= observations.max() <= 1
        return self.layers(observations)


def test_policy_kwargs_are_honoured_and_saved(tmp_path):
    arguments = {"net_arch": [7, 9], "activation_fn": th.nn.Tanh, "features_extractor_class": Spy}
    arguments["features_extractor_kwargs"] = {"features_dim": 11}
    env = shown_as(spaces.Box(0, 255, (8, 8, 3), np.uint8))
    model = UCBlvdGPI("CnnPolicy", env, features=Learned(0.2), policy_kwargs=arguments, seed=0).learn(260)
    model.save(tmp_path / "model")
    model.policy.save(tmp_path / "policy")
    observation = env.reset()[0]
    for policy in (model.policy, UCBlvdGPI.load(tmp_path / "model").policy, LinearPolicy.load(tmp_path / "policy")):
        layers = list(policy.modules())
        assert [layer.out_features for layer in layers if isinstance(layer, th.nn.Linear)][:3] == [11, 7, 9]
        assert sum(isinstance(layer, th.nn.Tanh) for layer in layers) == 2
        np.testing.assert_array_equal(policy.q_values(observation), model.policy.q_values(observation))


def test_large_images_go_through_sb3s_cnn_in_any_layout():
    for shape in [(36, 40, 3), (4, 36, 36), (36, 36)]:
        env = shown_as(spaces.Box(0, 255, shape, np.uint8))
        model = UCBlvdGPI("CnnPolicy", env).learn(3)
        (cnn,) = (layer for layer in model.policy.modules() if isinstance(layer, NatureCNN))
        assert cnn.cnn[0].in_channels == {(36, 40, 3): 3, (4, 36, 36): 4, (36, 36): 1}[shape]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: UCBlvd("MlpPolicy", "CartPole-v1", features=Learned()), "needs UCBlvdGPI"),
        (lambda: UCBlvdGPI("MlpPolicy", "CartPole-v1", features=Learned(), beta=1), 'beta="auto"'),
        (lambda: UCBlvdGPI("CnnPolicy", "CartPole-v1"), 'needs images.*"MlpPolicy"'),
        (lambda: UCBlvdGPI("MlpPolicy", "CartPole-v1", policy_kwargs={"net_arch": {"pi": [8]}}), "net_arch must be"),
        (lambda: UCBlvdGPI("MlpPolicy", "CartPole-v1", policy_kwargs={"ortho_init": True}), "remove ortho_init"),
        (
            lambda: UCBlvdGPI("MlpPolicy", "CartPole-v1", features=RandomFourier(), policy_kwargs={"net_arch": [8]}),
            "no network",
        ),
        (lambda: Learned(effort=0), "positive effort"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(("n_envs", "budget"), [(1, None), (3, 300)])
def test_a_resume_is_exact_and_torchs_generator_is_left_alone(n_envs, budget):
    def start(env):
        return UCBlvdGPI("MlpPolicy", env, state_budget=budget, **QUICK)

    whole, env, file = start(make_vec_env(line, n_envs)), make_vec_env(line, n_envs), io.BytesIO()
    before = th.get_rng_state()
    whole.learn(900)
    assert th.equal(th.get_rng_state(), before)
    start(env).learn(603).save(file)
    file.seek(0)
    resumed = UCBlvdGPI.load(file, env, force_reset=False).learn(297, reset_num_timesteps=False)
    assert_same_parameters(resumed, whole)
    assert n_transitions(resumed) == 900


@pytest.mark.parametrize("arguments", [{"state_budget": 200}, {"memory_limit": 60_000}])
def test_experience_stays_within_its_budget_and_keeps_the_latest(arguments):
    seen = []
    model = UCBlvdGPI("MlpPolicy", "CartPole-v1", **QUICK, **arguments)
    model.learn(751, EveryStep(lambda local: seen.append(local["actions"][0])))
    buffer = model.policy.learner.model.buffer
    assert len(buffer) <= 250
    assert sum(column.nbytes for column in buffer.columns.values()) <= 15_000
    actions = next(buffer.replay()).actions.tolist()
    assert actions == seen[750 - len(actions) : 750]


def test_a_fit_that_turns_non_finite_keeps_the_last_plan(monkeypatch):
    model, observation = UCBlvdGPI("MlpPolicy", "CartPole-v1", **QUICK).learn(260), np.ones(4, np.float32)
    before, loss = model.policy.q_values(observation), Fitting._loss
    with monkeypatch.context() as patch, pytest.warns(LifelongWarning, match="last good plan"):
        patch.setattr(Fitting, "_loss", lambda *arguments: loss(*arguments) * np.nan)
        model.learn(250)
    np.testing.assert_array_equal(model.policy.q_values(observation), before)
    after = model.learn(250).policy.q_values(observation)
    assert np.isfinite(after).all()
    assert (after != before).all()


def test_the_fit_is_logged(tmp_path, capsys):
    UCBlvdGPI("MlpPolicy", "CartPole-v1", tensorboard_log=tmp_path, verbose=1, **QUICK).learn(510, ReplanningCallback())
    logged = scalars(tmp_path / "UCBlvdGPI_1")
    assert logged["planning/loss"][:, 0].tolist() == logged["planning/bonus"][:, 0].tolist() == [250, 500]
    assert set(logged["model/learned_features"][:, 1]) == {1}
    assert "Using learned features" in capsys.readouterr().out


@pytest.mark.skipif(th.__version__ < "2.4", reason="its Adam counts steps on the default device")
def test_no_tensor_strays_from_the_models_device():
    with th.device("meta"):
        model = UCBlvdGPI("MlpPolicy", line(), device="cpu", **QUICK).learn(260)
        parameters = model.policy.state_dict()
    assert {tensor.device for tensor in parameters.values()} == {th.device("cpu")}


def test_lambda_returns_are_the_recursion():
    rng = np.random.default_rng(0)
    cumulants, values, discounts, traces = rng.random((4, 3, 5, 2, 2))

    def recursion(t):
        later = values[:, t] if t == 4 else (1 - traces[:, t]) * values[:, t] + traces[:, t] * recursion(t + 1)
        return cumulants[:, t] + discounts[:, t] * later

    actual = lambda_returns(*map(th.tensor, (cumulants, discounts, traces, values)))
    np.testing.assert_allclose(actual, np.stack([recursion(t) for t in range(5)], 1))


def test_completed_cumulants_are_the_nearest_that_explain_the_reward():
    completed = complete_cumulants(th.tensor([[1.0, 1.0]]), th.tensor([[0.6, 0.8]]), th.tensor([2.4]))
    np.testing.assert_allclose(completed, [[1.6, 1.8]], rtol=1e-6)


def test_the_bonus_is_the_elliptical_norm():
    th.manual_seed(0)
    bonus, inputs, actions = EllipticalBonus(3, 2), th.randn(200, 3), th.arange(200) % 3 // 2
    mean_width = bonus.fit(inputs @ bonus.directions, actions, 2.0)
    size = len(bonus.phases)
    phi = np.cos((inputs @ bonus.directions / bonus.bandwidth + bonus.phases).double().numpy()) * (2 / size) ** 0.5
    for action in range(2):
        gram = 0.01 * np.eye(size) + 2 * phi[actions == action].T @ phi[actions == action]
        expected = np.sqrt((phi * np.linalg.solve(gram, phi.T).T).sum(1))
        np.testing.assert_allclose(bonus(inputs)[:, action] * mean_width, expected, rtol=1e-3)
