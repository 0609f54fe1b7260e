"""``sb3-lifelong zoo``, against the real RL Zoo."""

import re
from pathlib import Path

import optuna
import pytest
import yaml

import environments  # noqa: F401  (registers Reach-v0)
from helpers import ALGORITHMS, n_transitions, scalars, slow
from sb3_lifelong import LifelongDyna, UCBlvdGPI
from sb3_lifelong.cli import zoo
from sb3_lifelong.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:UCBlvd's completeness", "ignore:RegretCallback has no oracle")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(words):
    assert main(["zoo", *words.split()]) == 0


@pytest.mark.parametrize(
    "name", [UCBlvdGPI.zoo_name, *(slow(each.zoo_name) for each in ALGORITHMS if each is not UCBlvdGPI)]
)
def test_train_resume_enjoy_and_tune(name, capsys):
    common, folder = f"--algo {name} --env deep-sea-treasure-v0 --seed 0", f"logs/{name}/deep-sea-treasure-v0"
    run(f"train {common} -n 200 --save-freq 100 --eval-freq 100 --eval-episodes 1 -tb runs -params ridge:'1e-9'")
    run(f"train {common} -n 100 -i {folder}_1/deep-sea-treasure-v0.zip --log-interval 0")
    first, resumed = (zoo.ALGORITHMS[name].load(f"{folder}_{n}/deep-sea-treasure-v0.zip") for n in (1, 2))
    assert {"regret/episode", "planning/calls"} <= set(scalars(next(Path("runs").glob("*/*"))))
    assert first.ridge == resumed.ridge == 1e-9
    assert resumed.n_planning_calls > first.n_planning_calls
    assert n_transitions(resumed) == 300

    capsys.readouterr()
    run(f"enjoy {common} -n 60 --no-render --exp-id 1 --load-best")
    assert re.search(r"Mean reward: -?\d", capsys.readouterr().out)

    study = "--storage sqlite:///study.db --study-name study"
    run(f"train {common} -n 60 -optimize --n-trials 2 --n-evaluations 1 --eval-episodes 1 --no-optim-plots {study}")
    trials = optuna.load_study(study_name="study", storage="sqlite:///study.db").trials
    assert [trial.state.name for trial in trials] == ["COMPLETE"] * 2
    run(f"train {common} -n 10 {study} --trial-id 1")
    tuned = max(Path().glob(f"{folder}_*/deep-sea-treasure-v0.zip"))
    assert zoo.ALGORITHMS[name].load(tuned).beta_constant == trials[1].params["beta_constant"]


def test_the_same_with_lifelong_dyna(capsys):
    common, folder = "--algo lifelong_dyna --env Pendulum-v1 --seed 0", "logs/lifelong_dyna/Pendulum-v1"
    run(f"train {common} -n 260 --eval-freq 200 --eval-episodes 1 -params effort:0.01 learning_starts:0")
    run(f"train {common} -n 250 -i {folder}_1/Pendulum-v1.zip --eval-freq -1")
    resumed = LifelongDyna.load(f"{folder}_2/Pendulum-v1.zip")
    assert (resumed.n_planning_calls, n_transitions(resumed)) == (2, 510)
    capsys.readouterr()
    run(f"enjoy {common} -n 200 --no-render --exp-id 1 --load-best")
    assert re.search(r"Mean reward: -\d", capsys.readouterr().out)
    study = "--storage sqlite:///study.db --study-name study"
    run(f"train {common} -n 20 -optimize --n-trials 1 --n-evaluations 1 --eval-episodes 1 --no-optim-plots {study}")
    (trial,) = optuna.load_study(study_name="study", storage="sqlite:///study.db").trials
    assert (trial.state.name, set(trial.params)) == ("COMPLETE", {"effort", "gamma"})


@pytest.mark.parametrize("env", [*list(yaml.safe_load(zoo.CONFIG.read_text()))[1:], "Acrobot-v1"])
def test_every_shipped_config(env):
    run(f"train --env {env} -n 3 --eval-freq -1")
    (saved,) = Path().glob("logs/ucblvd_gpi/*/*.zip")
    assert UCBlvdGPI.load(saved).num_timesteps == 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_ones_own_config(encoding, tmp_path):
    text = "FrozenLake-v1:  # λ\n  policy: MlpPolicy\n  n_timesteps: 5\n  ridge: 1e-3\n"
    (tmp_path / "own.yml").write_text(text, encoding=encoding)
    run("train --env FrozenLake-v1 -conf own.yml")
    assert UCBlvdGPI.load("logs/ucblvd_gpi/FrozenLake-v1_1/FrozenLake-v1.zip").ridge == 0.001


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("trian", "Did you mean train?"),
        ("train --algo ucbvld", "Did you mean ucblvd?"),
        ("train --env Taxy-v4", "Taxi-v4"),
        ("train -conf missing.yml", "cannot be read"),
        ("enjoy --env Taxi-v4", "logs/ucblvd_gpi"),
    ],
)
def test_a_mistake_gets_one_line(words, message, capsys):
    assert main(["zoo", *words.split()]) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize("env", ["Lifelong/LinearMDP-v0", "Lifelong/HouseholdRobot-v0"])
def test_enjoy_shows_the_shipped_environments(env, capsys):
    run(f"train --env {env} -n 5 --eval-freq -1")
    run(f"enjoy --env {env} -n 3")
    assert "step 2, state" in capsys.readouterr().out


def test_learned_features_train_resume_and_enjoy():
    run("train --env CartPole-v1 -n 260 --eval-freq -1 -params policy_kwargs:dict(net_arch=[8])")
    run("train --env CartPole-v1 -n 40 --eval-freq -1 -i logs/ucblvd_gpi/CartPole-v1_1/CartPole-v1.zip")
    run("enjoy --env CartPole-v1 -n 20 --no-render")
    assert n_transitions(UCBlvdGPI.load("logs/ucblvd_gpi/CartPole-v1_2/CartPole-v1.zip")) == 300


def test_goals(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["zoo", "train", "--env", "Reach-v0", "-n", "30", "--eval-freq", "-1"]) == 0
    assert main(["zoo", "enjoy", "--env", "Reach-v0", "-n", "30", "--no-render"]) == 0
    assert "Success rate" in capsys.readouterr().out
