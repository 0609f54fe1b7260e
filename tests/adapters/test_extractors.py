"""What DQN takes, we take; and an extractor gets what DQN would give it."""

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3 import DQN
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor, NatureCNN
from stable_baselines3.common.vec_env import VecFrameStack, VecTransposeImage

from helpers import QUICK, shown_as
from problems import Recorder
from sb3_lifelong import UCBlvdGPI
from sb3_lifelong.agent.engine import Occasion
from sb3_lifelong.features import Learned


class Spy(BaseFeaturesExtractor):
    def __init__(self, space):
        super().__init__(space, 2)
        self.layer = th.nn.LazyLinear(2)

    def forward(self, observations):
        self.seen = observations if isinstance(observations, dict) else {None: observations}
        return self.layer(th.cat([each.reshape(len(each), -1) for each in self.seen.values()], 1))


def random_part(rng):
    sides = rng.integers(5, 9, 2).tolist()
    return [
        spaces.Box(-50, 50, (int(rng.integers(1, 4)),)),
        spaces.Box(1, 1, (2, 2), np.float64),
        spaces.Box(-3, 300, (3,), np.int64),
        spaces.Discrete(int(rng.integers(2, 6))),
        spaces.MultiDiscrete(rng.integers(2, 5, 3)),
        spaces.MultiBinary(sides),
        spaces.Box(0, 1, (3, *sides)),
        spaces.Box(0, 255, (*sides, int(rng.choice([1, 3]))), np.uint8),
        spaces.Box(0, 255, (4, *sides), np.uint8),
        spaces.Box(0, 255, (2, *sides, 3), np.uint8),
    ][rng.integers(10)]


@pytest.mark.parametrize("seed", range(40))
def test_an_extractor_gets_what_dqn_gives_it(seed):
    rng = np.random.default_rng(seed)
    space = random_part(rng) if seed % 2 else spaces.Dict(first=random_part(rng), second=spaces.Box(-9, 9, (2,)))
    can_stack = all(isinstance(part, spaces.Box) for part in getattr(space, "spaces", {0: space}).values())
    is_stacked, is_turned = can_stack and rng.random() < 0.4, rng.random() < 0.5
    layers = {"features_extractor_class": Spy, "normalize_images": bool(rng.integers(2)), "net_arch": [4]}

    def make():
        env = make_vec_env(lambda: shown_as(space), 2)
        return VecFrameStack(env, 2) if is_stacked else env

    dqn = DQN(
        "MlpPolicy" if seed % 2 else "MultiInputPolicy",
        make(),
        buffer_size=2,
        policy_kwargs={**layers, "features_extractor_class": Blind},
    )
    ours = UCBlvdGPI("MlpPolicy", dqn.get_env() if is_turned else make(), policy_kwargs=layers, features=Learned(0.01))
    ours.learn(4).policy.agent._plan(Occasion.STEP)
    batch, theirs = make().reset(), dqn.policy.q_net.features_extractor
    for model in (dqn, ours):
        model.predict(batch, deterministic=True)
    (spy,) = (layer for layer in ours.policy.modules() if isinstance(layer, Spy))
    assert spy._observation_space == theirs._observation_space
    for key, expected in theirs.seen.items():
        th.testing.assert_close(spy.seen[key], expected)


class Blind(BaseFeaturesExtractor):
    """DQN copies its network, which a lazy layer does not allow."""

    def __init__(self, space):
        super().__init__(space, 2)

    def forward(self, observations):
        self.seen = observations if isinstance(observations, dict) else {None: observations}
        return th.zeros(2, 2)


@pytest.mark.parametrize(
    ("shape", "channels"), [((36, 40, 3), 3), ((4, 36, 36), 4), ((36, 36), 1), ((36, 36, 12), 12), ((4, 36, 40, 3), 12)]
)
def test_large_images_go_through_sb3s_cnn_in_any_layout(shape, channels):
    model = UCBlvdGPI("CnnPolicy", shown_as(spaces.Box(0, 255, shape, np.uint8))).learn(3)
    (cnn,) = (layer for layer in model.policy.modules() if isinstance(layer, NatureCNN))
    assert cnn.cnn[0].in_channels == channels


def test_images_that_are_already_normalised():
    image, layers = spaces.Box(0, 1, (3, 40, 40)), {"normalize_images": False}
    for space, extra in (
        (spaces.Dict(image=image, speed=spaces.Box(-1, 1)), {}),
        (image, {"features_extractor_class": NatureCNN}),
    ):
        model = UCBlvdGPI("MlpPolicy", shown_as(space), policy_kwargs=layers | extra).learn(3)
        assert any(isinstance(layer, th.nn.Conv2d) for layer in model.policy.modules())


@pytest.mark.parametrize("is_turned", [False, True])
def test_channels_may_be_first_or_last_however_it_was_trained(is_turned, tmp_path):
    def make(turned):
        env = make_vec_env(lambda: shown_as(spaces.Box(0, 255, (6, 7, 3), np.uint8)), 4)
        return VecTransposeImage(env) if turned else env

    model, last = UCBlvdGPI("CnnPolicy", make(is_turned), **QUICK).learn(260), make(False).reset()
    expected = model.policy.q_values(last, True)
    model.save(tmp_path / "model")
    loaded = UCBlvdGPI.load(tmp_path / "model", make(not is_turned))
    for batch in (last, last.transpose(0, 3, 1, 2)):
        np.testing.assert_array_equal(loaded.policy.q_values(batch, True), expected)
        assert loaded.export()(th.tensor(batch)).tolist() == expected.argmax(1).tolist()
    held = loaded.learn(8).policy.agent.pending[-1].states
    assert held.shape == (4, 126)


def test_a_board_goes_from_a_table_to_a_network():
    """It changes at the first planning call after 200 steps, whose time depends on the episodes, and so on the seed."""
    env = shown_as(spaces.MultiDiscrete(np.full((4, 4), 3)))
    assert UCBlvdGPI("MlpPolicy", env, policy_kwargs={"net_arch": [4]}, seed=0).learn(600).features == Learned()


def test_a_mask_that_is_an_attribute():
    env = Recorder(gym.make("FrozenLake-v1"))
    env.unwrapped.action_masks = np.array([True, False, True, False])
    UCBlvdGPI("MlpPolicy", env).learn(60)
    assert set(env.log()["actions"]) == {0, 2}
