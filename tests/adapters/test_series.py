"""Logs with one row for each moment, as people keep them."""

import warnings

import numpy as np
import pandas as pd
import pytest

from helpers import QUICK, assert_same_parameters, n_transitions, treasure
from sb3_lifelong import LifelongDyna, LifelongWarning, UCBlvd, UCBlvdGPI
from sb3_lifelong.adapters.episodes import as_episodes
from sequences import Floor, Hall, Slider, first_coordinate

pytestmark = pytest.mark.filterwarnings("ignore:The data does not support")

N_ROWS = 200


def series(env, n=N_ROWS):
    """One run with no reset."""
    env.action_space.seed(0)
    actions, observations = [env.action_space.sample() for _ in range(n)], [env.reset(seed=0)[0]]
    observations += [env.step(action)[0] for action in actions[:-1]]
    return {"observations": np.array(observations), "actions": np.array(actions)}


@pytest.fixture
def table():
    log = series(Slider(speed=0.05))
    times = pd.date_range("2026-03-01", periods=N_ROWS, freq="min")
    return pd.DataFrame({"place": log["observations"][:, 0], "push": log["actions"][:, 0]}, times)


def read(table, **others):
    log = {"observations": table[["place"]], "actions": table["push"], **others}
    return LifelongDyna("MlpPolicy", Slider(), seed=0).learn_offline(log)


def stored(model):
    buffer = model.policy.agent.buffer
    return buffer.transitions(buffer.played())


def assert_holds(model, table, rows):
    steps, rows = stored(model), np.array(rows)
    np.testing.assert_array_equal(steps.states[:, 0], np.float32(table["place"].iloc[rows]))
    np.testing.assert_array_equal(steps.next_states[:, 0], np.float32(table["place"].iloc[rows + 1]))
    np.testing.assert_allclose(steps.actions[:, 0], np.float32(table["push"].iloc[rows]), atol=1e-6)


def test_every_class_plans_a_known_reward_from_observations_and_actions_alone(algorithm):
    model = algorithm("MlpPolicy", Floor(15), seed=0).learn_offline(series(Floor(15), 3000))
    assert (model.tasks, n_transitions(model)) == (["default"], 2999)
    model.set_task("corner", reward=lambda s, a, t: t == 3)
    assert Floor(3).value(model) > 0.97 * Floor(3).optimum()


def test_a_log_with_no_rewards_teaches_the_paid_task_nothing_false():
    model = UCBlvd("MlpPolicy", Floor(15), seed=0).learn_offline(series(Floor(15), 2000)).learn(1500)
    assert Floor(15).value(model) > 0.95 * Floor(15).optimum()


def test_a_value_network_takes_one_too():
    model = UCBlvdGPI("MlpPolicy", Slider(), **QUICK).learn_offline(series(Slider(), 600))
    assert model.set_task("right", reward=first_coordinate).predict(np.float32([0]), deterministic=True)[0] > 0


def test_a_known_reward_that_came_first_is_planned():
    model = UCBlvd("MlpPolicy", Floor(15), seed=0)
    with pytest.warns(LifelongWarning, match="no experience"):
        model.set_task("corner", reward=lambda s, a, t: t == 3)
    assert Floor(3).value(model.learn_offline(series(Floor(15), 3000))) > 0.97 * Floor(3).optimum()


def test_a_clean_table_gives_every_step_and_no_message(table):
    assert_holds(read(table), table, range(N_ROWS - 1))


def test_one_long_run_has_a_first_state_at_each_time_limit(table):
    first_states = read(table).policy.agent.first_states.of(0)
    np.testing.assert_array_equal(first_states[:, 0], table["place"].iloc[::15])


def test_it_is_split_at_empty_and_outliers_and_at_gaps_with_one_message(table):
    kept = table.astype(object)
    kept.iloc[[10, 20, 30], 0] = np.nan, "Bad Input", 9999.0
    kept.iloc[[40, 50], 1] = None, 9999.0
    with pytest.warns(LifelongWarning) as caught:
        model = read(kept.drop(table.index[60:65]))
    (message,) = (str(each.message) for each in caught)
    assert all(words in message for words in ("9 of the log's 194", "5 at an empty", "1 at a gap", "3 at an outlier"))
    assert_holds(model, table, sorted(set(range(N_ROWS - 1)) - {9, 10, 19, 20, 29, 30, 40, 50, *range(59, 65)}))


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.sample(frac=1, random_state=0),
        lambda table: table.set_axis(table.index - table.index[0])[::-1],
        lambda table: table.tz_localize("Europe/Berlin"),
        lambda table: table.reset_index(drop=True),
        lambda table: table.astype("Float64"),
        lambda table: table.astype(float).astype(str),
    ],
    ids=["shuffled", "durations backwards", "a time zone", "no times", "nullable", "text"],
)
def test_other_orders_and_types_give_the_clean_result(table, change):
    assert_same_parameters(read(change(table)), read(table))


def test_columns_are_matched_by_their_times(table):
    with pytest.warns(LifelongWarning, match="3 at an empty"):
        model = read(table, actions=table["push"].iloc[3:][::-1])
    assert_holds(model, table, range(3, N_ROWS - 1))


def test_the_last_action_may_be_missing(table):
    log = {"observations": table[["place"]].to_numpy(), "actions": table[["push"]].to_numpy()[:-1]}
    assert_holds(LifelongDyna("MlpPolicy", Slider()).learn_offline(log), table, range(N_ROWS - 1))


def test_no_step_leads_across_a_termination():
    log = {
        "observations": [3, 4, 5, 3, 2, 3, 4],
        "actions": [1, 1, 1, 0, 0, 1, 1],
        "rewards": [0, 0, 1, 0, 0, 0, 0],
        "terminations": [0, 0, 1, 0, 0, 0, 0],
        "truncations": [0, 0, 0, 0, 1, 0, 0],
    }
    steps = stored(UCBlvd("MlpPolicy", Hall()).learn_offline(log))
    assert np.column_stack([steps.states, steps.next_states, steps.steps, steps.terminated]).tolist() == [
        [3, 4, 0, 0],
        [4, 5, 1, 0],
        [5, 5, 2, 1],
        [3, 2, 0, 0],
        [3, 4, 0, 0],
    ]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda table: pd.concat([table, table.iloc[[7]]]), "2026-03-01 00:07:00 more than once"),
        (lambda table: table.assign(push=100 * table["push"]), "not in the action space"),
        (lambda table: table.assign(place="offline"), "no whole step.*not a number"),
        (lambda table: table.iloc[:1], "two rows"),
    ],
)
def test_a_bad_log_names_its_fault_and_changes_nothing(table, change, words):
    model, bad = LifelongDyna("MlpPolicy", Slider(), seed=0), change(table)
    with pytest.raises(ValueError, match=words):
        model.learn_offline({"observations": bad[["place"]], "actions": bad[["push"]]})
    assert_same_parameters(model, LifelongDyna("MlpPolicy", Slider(), seed=0))


def test_a_stream_of_tasks_needs_its_rewards():
    with warnings.catch_warnings(), pytest.raises(ValueError, match="no rewards"):
        warnings.simplefilter("ignore")
        UCBlvd("MlpPolicy", treasure()).learn_offline({"observations": [[0, 0], [0, 1]], "actions": [3, 3]})


def test_episodes_begin_where_a_state_is_left_more_often_than_it_is_reached():
    """The episodes are 0, 1, 0, 2 and 3, 1, 2."""
    states, next_states, ends = np.array([(1, 2, 1), (0, 1, 0), (1, 0, 0), (3, 1, 0), (0, 2, 1)]).T
    order, steps, begins = as_episodes(states.tolist(), next_states.tolist(), ends > 0)
    assert sorted(order) == list(range(5))
    assert sorted(states[begins]) == [0, 3]
    assert (next_states[order[:-1]] == states[order[1:]])[steps[order[1:]] > 0].all()
