"""Learning from a log."""

import gymnasium as gym
import minari
import mo_gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from minari.data_collector import EpisodeBuffer
from stable_baselines3 import DQN
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.env_util import make_vec_env

from helpers import assert_same_parameters, lake, line, n_transitions, play, small_mdp, treasure
from lifelong_envs import TaskStream
from problems import Recorder
from sb3_lifelong import LifelongLSVI, SharedLSVI, UCBlvd, UCBlvdGPI
from sb3_lifelong.features import Learned, PerAction

pytestmark = pytest.mark.filterwarnings("ignore:UCBlvd's completeness", "ignore::UserWarning:minari")


def shuffled(log):
    order = np.random.default_rng(0).permutation(len(log["actions"]))
    return {name: values[order] for name, values in log.items()}


@pytest.fixture(scope="module")
def one_task_log():
    """The bare states and reward vectors of a run that only ever played one task."""
    env = Recorder(mo_gymnasium.make("deep-sea-treasure-v0", max_episode_steps=25))
    UCBlvdGPI("MlpPolicy", TaskStream(env, [[0.5, 0.5]]), seed=0).learn(2500)
    return env.log()


@pytest.mark.parametrize("algorithm", [LifelongLSVI, UCBlvd, UCBlvdGPI])
def test_one_tasks_log_serves_every_task_in_any_order(algorithm, one_task_log):
    env, tasks = treasure("uniform"), np.random.default_rng(1).dirichlet([1, 1], 200)
    for log in (one_task_log, shuffled(one_task_log)):
        model = algorithm("MlpPolicy", env, seed=0).learn_offline(log)
        assert np.mean([env.optimal_value(w) - play(model, env, options={"task": w}) for w in tasks]) <= 0.02
        assert model.num_timesteps == 0


def test_shared_lsvi_learns_the_anchors_from_bare_states(one_task_log):
    env = treasure()
    model = SharedLSVI("MlpPolicy", env).learn_offline(
        {name: values.repeat(2, 0) for name, values in one_task_log.items()}
    )
    assert play(model, env, options={"task": [1, 0]}) == pytest.approx(23.7)


@pytest.mark.parametrize(("feedback", "beta"), [("vector", "auto"), ("scalar", 0.3), ("known", 0.3)])
def test_a_log_teaches_what_playing_it_would(algorithm, feedback, beta):
    env = small_mdp(feedback=feedback, tasks="uniform")
    online = algorithm("MlpPolicy", recorder := Recorder(env), beta=beta, seed=0).learn(90)
    offline = algorithm("MlpPolicy", env, beta=beta).learn_offline(recorder.log(vectors=feedback == "vector"))
    online.policy.agent.catch_up()
    ours, theirs = offline.policy.state_dict(), online.policy.state_dict()
    for name in (name for name in theirs if name.startswith("memory.experience")):
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-5)


def test_play_avoids_what_the_log_lacks_and_learning_tries_only_that(algorithm):
    path, actions = [0, 4, 8, 9, 13, 14, 15], [1, 1, 2, 1, 2, 2]
    log = {"observations": path[:-1], "actions": actions, "rewards": [-1] * 6, "next_observations": path[1:]}
    log |= {"terminations": [0] * 5 + [1], "truncations": [0] * 6}
    env = Recorder(gym.wrappers.TransformReward(lake(), lambda _: -1.0))
    model = algorithm("MlpPolicy", env, seed=0).learn_offline(log)
    assert [model.predict(state, deterministic=True)[0] for state in path[:-1]] == actions
    assert model.predict(0)[0] != 1
    assert n_transitions(model.learn(10)) == 16


def test_learned_features_keep_to_a_narrow_log():
    """Every step costs, and an action that was never played must not look free."""
    states = np.random.default_rng(0).uniform(-1, 1, (600, 1)).astype(np.float32)
    log = {
        "observations": states,
        "actions": 1 * (states[:, 0] > 0),
        "rewards": -np.ones((600, 2)),
        "next_observations": states,
    }
    log |= {"terminations": np.ones(600), "truncations": np.zeros(600)}
    model = UCBlvdGPI("MlpPolicy", line(), features=Learned(), reward_range=(-1, 1), seed=0).learn_offline(log)
    batch = {"state": np.float32([[-0.9], [-0.4], [0.4], [0.9]]), "task": np.ones((4, 2)), "step": np.zeros(4, int)}
    assert model.predict(batch, deterministic=True)[0].tolist() == [0, 0, 1, 1]


def test_learned_features_get_every_task_from_a_random_log():
    model = UCBlvdGPI("MlpPolicy", line(), seed=0).learn_offline(Recorder(line()).random_log(2000, vectors=True))
    assert [play(model, line(), options={"task": task}) for task in ([0.9, 0.1], [0.2, 0.8])] == [0.9, 0.8]


@pytest.mark.parametrize(("n_envs", "size", "is_compact"), [(1, 5000, False), (3, 900, False), (1, 900, True)])
def test_a_replay_buffer(n_envs, size, is_compact):
    arguments = (
        {"optimize_memory_usage": True, "replay_buffer_kwargs": {"handle_timeout_termination": False}}
        if is_compact
        else {}
    )
    env = make_vec_env(lambda: lake(desc=["SF", "FF", "FG"], max_episode_steps=100 if is_compact else 5), n_envs)
    dqn = DQN("MlpPolicy", env, buffer_size=size, learning_starts=10**6, seed=0, **arguments).learn(1200)
    model = UCBlvdGPI("MlpPolicy", env).learn_offline(dqn.replay_buffer)
    assert n_transitions(model) == min(size, 1200) - is_compact
    assert model.policy.agent.engine.fit().is_noiseless()
    assert model.policy.q_values(0, True).max() == pytest.approx(1)


@pytest.mark.parametrize("form", ["collected, scalar", "vector rewards", "task environment"])
def test_a_minari_dataset(form, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = lake(desc=["SF", "FG"]) if form == "collected, scalar" else treasure("uniform", 4)
    if form == "collected, scalar":
        collector = Recorder(minari.DataCollector(env))
        collector.random_log(200)
        collector.env.create_dataset("log-v0")
    else:
        source = env if form == "task environment" else mo_gymnasium.make("deep-sea-treasure-v0", max_episode_steps=4)
        episodes = []
        for index in range(200):
            source.action_space.seed(index)
            episode, is_over = EpisodeBuffer(id=index, observations=source.reset(seed=index)[0]), False
            while not is_over:
                observation, reward, terminated, truncated, info = source.step(action := source.action_space.sample())
                step = {"observation": observation, "action": action, "reward": reward, "info": info or None}
                episode = episode.add_step_data({**step, "terminated": terminated, "truncated": truncated})
                is_over = terminated or truncated
            episodes.append(episode)
        minari.create_dataset_from_buffers(
            "log-v0", episodes, observation_space=source.observation_space, action_space=source.action_space
        )
    model = UCBlvdGPI("MlpPolicy", env).learn_offline(minari.load_dataset("log-v0"))
    assert model.policy.agent.engine.rewards.is_vector
    if form == "collected, scalar":
        assert play(model, env) == 1
    else:
        assert play(model, env, options={"task": [0.9, 0.1]}) == pytest.approx(env.optimal_value([0.9, 0.1]))


def spoil(name, row, value):
    def change(log):
        log[name] = log[name].astype(float)
        log[name][row] = value

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (spoil("rewards", 7, np.nan), "rewards, row 7.*NaN"),
        (spoil("next_observations", 5, np.inf), "next_observations, row 5.*infinity"),
        (spoil("observations", 3, 0.5), "observations, row 3.*not of type int32"),
        (spoil("actions", 9, 4), "actions, row 9.*not in the action space"),
        (spoil("actions", 2, 1.5), "actions, row 2"),
        (spoil("terminations", 4, 2), "terminations, row 4"),
        (lambda log: log.pop("observations"), "has no observations"),
        (lambda log: log.update(rewards=log["rewards"][:-1]), "rewards has 2499 rows and actions has 2500"),
        (lambda log: log.update(rewards=log["rewards"][:, 0]), "hold no task"),
        (lambda log: log.update(rewards=np.ones((2500, 3))), r"rewards must have shape"),
        (lambda log: log.update(observations=np.ones((2500, 3))), r"observations must have shape \(2500, 2\)"),
        (lambda log: log.update(observations=[[0, 0], [0, 0], [0]]), "observations, row 2"),
        (lambda log: log.update(action_masks=np.zeros((2500, 4))), "no valid action in row 0"),
        (lambda log: log.update(action_masks=np.eye(4)[log["actions"]] == 0), "actions, row 0.*action_masks"),
    ],
)
def test_a_bad_log_is_named_and_changes_nothing(change, message, one_task_log):
    log = dict(one_task_log)
    model, untouched = (UCBlvdGPI("MlpPolicy", treasure(), seed=0).learn(30) for _ in range(2))
    change(log)
    with pytest.raises(ValueError, match=message):
        model.learn_offline(log)
    assert_same_parameters(model, untouched)


def test_order_is_needed_where_steps_are(algorithm, one_task_log):
    with pytest.raises(ValueError, match=r"observations, row \d+.*in order"):
        algorithm("MlpPolicy", treasure(), stationary=False).learn_offline(shuffled(one_task_log))


def test_a_feature_that_fails_half_way_changes_nothing(algorithm):
    features = PerAction(lambda states: 1 / (states[:, None] - 99.0))
    log = Recorder(lake()).random_log(3000)
    log["observations"][2900] = 99
    model, untouched = (algorithm("MlpPolicy", lake(), features=features, seed=0) for _ in range(2))
    with pytest.raises(ValueError, match="NaN or infinity"):
        model.learn_offline(log)
    assert_same_parameters(model, untouched)


def test_what_is_no_log(capsys):
    model = UCBlvdGPI("MlpPolicy", lake())
    with pytest.raises(TypeError, match="mapping of arrays"):
        model.learn_offline("log.npz")
    with pytest.raises(ValueError, match="no rows"):
        model.learn_offline(ReplayBuffer(5, spaces.Discrete(16), spaces.Discrete(4)))
    model.learn_offline(Recorder(lake()).random_log(50), progress_bar=True)
    assert "50/50" in capsys.readouterr().out
