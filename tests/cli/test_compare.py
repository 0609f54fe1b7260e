"""``sb3-lifelong compare``."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from gymnasium.envs.registration import EnvSpec
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.envs import BitFlippingEnv

from helpers import (
    ROOT,
    scalars,
)
from sb3_lifelong import (
    UCBlvd,
    UCBlvdGPI,
)
from sb3_lifelong.cli import executors, usage
from sb3_lifelong.cli.main import main
from sb3_lifelong.cli.sweep import Sweep

TREASURE = "deep-sea-treasure-v0 --horizon 6 --episodes 30"
LAKE = "FrozenLake-v1 --horizon 8 --episodes 6 --env-kwargs is_slippery=false --algorithms UCBlvdGPI"


def compare(words, out, jobs=1):
    return main(["compare", *words.split(), "--out", str(out), "--jobs", str(jobs)])


def results(folder):
    return pd.read_csv(folder / "results.csv").drop(columns=["seconds", "planning_seconds"])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def tests_importable(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))


def test_everything_that_a_comparison_writes(tmp_path, capsys):
    assert compare(f"{TREASURE} --seeds 2 --algorithms LifelongLSVI ucblvd-gpi DQN --set gamma=0.999", tmp_path) == 0
    table, summary = results(tmp_path), pd.read_csv(tmp_path / "summary.csv", index_col="algorithm")
    assert table.groupby(["algorithm", "seed"]).size().tolist() == [30] * 6
    assert table.query("algorithm == 'LifelongLSVI'").eval("planning_calls == episode").all()

    totals = table.query("algorithm == 'DQN'").groupby("seed")["regret"].sum()
    assert summary.loc["DQN", "total_regret"] == pytest.approx(totals.mean())
    assert summary.loc["DQN", "total_regret_ci95"] == pytest.approx(12.7062 * abs(totals[0] - totals[1]) / 2, rel=1e-4)
    assert (tmp_path / "summary.md").read_text() in capsys.readouterr().out

    run, rows = tmp_path / "runs" / "UCBlvdGPI" / "seed_1", table.query("algorithm == 'UCBlvdGPI' and seed == 1")
    model, logged = UCBlvdGPI.load(run / "model.zip"), scalars(run)
    np.testing.assert_allclose(logged["regret/cumulative"], rows[["timestep", "cumulative_regret"]], rtol=1e-5)
    assert len(logged["planning/calls"]) == model.n_planning_calls == rows["planning_calls"].max()
    assert model.gamma == 0.999

    settings = json.loads((tmp_path / "settings.json").read_text())
    assert (settings["settings"]["horizon"], settings["versions"]["numpy"]) == (6, np.__version__)
    for name in ("regret", "planning_calls", "time", "overview", "pareto_front"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "plot"),
    [
        ("CartPole-v1 --horizon 8 --timesteps 40 --algorithms UCBlvd PPO --set PPO.n_steps=64", "return"),
        (
            "Lifelong/LinearMDP-v0 --episodes 5 --tasks drift --env-kwargs m=2 n_states=3 --algorithms SharedLSVI DQN",
            "pareto_front",
        ),
    ],
)
def test_other_kinds_of_environment(words, plot, tmp_path):
    assert compare(f"{words} --seeds 1", tmp_path) == 0
    assert results(tmp_path)["algorithm"].nunique() == 2
    assert (tmp_path / f"{plot}.png").exists()


def test_an_interrupted_sweep_resumes_and_skips_finished_runs(tmp_path, monkeypatch):
    started, execute = [], executors.execute

    def interrupted(sweep, run):
        started.append(run.seed)
        if len(started) == 2:
            raise KeyboardInterrupt
        return execute(sweep, run)

    monkeypatch.setattr(executors, "execute", interrupted)
    assert compare(f"{LAKE} --seeds 3", tmp_path) == 130
    assert compare(f"{LAKE} --seeds 3", tmp_path) == 0
    assert started == [0, 1, 1, 2]
    assert results(tmp_path)["seed"].nunique() == 3


@pytest.mark.parametrize(("fault", "jobs", "message"), [("raise", 1, "out of order"), ("exit", 2, "worker was lost")])
def test_one_failed_run_does_not_lose_the_others(fault, jobs, message, tmp_path, capsys, tests_importable):
    words = f"faulty_env:Faulty-v0 --episodes 4 --seeds 2 --algorithms UCBlvd --env-kwargs fault={fault}"
    assert compare(words, tmp_path, jobs) == 1
    assert results(tmp_path)["seed"].unique().tolist() == [0]
    assert message in (tmp_path / "failures" / "UCBlvd_seed_1.txt").read_text()
    assert "UCBlvd seed 1 failed" in capsys.readouterr().err


@pytest.mark.parametrize("n_tasks", [1, 2])
def test_no_run_leaves_a_tensorboard_writer_open(n_tasks, tmp_path, tests_importable):
    def writers():
        return {thread for thread in threading.enumerate() if type(thread).__module__.startswith("tensorboard")}

    before = writers()
    words = "faulty_env:Faulty-v0 " * n_tasks + "--timesteps 40 --seeds 2 --algorithms UCBlvd --env-kwargs fault=raise"
    assert compare(words, tmp_path) == 1
    assert writers() <= before


def test_a_folder_made_otherwise_is_left_alone(tmp_path, capsys):
    assert compare(f"{LAKE} --seeds 1", tmp_path / "sweep") == 0
    (tmp_path / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    assert compare(f"{LAKE} --horizon 9", tmp_path / "sweep") == 2
    assert "horizon: 8 there, 9 now" in capsys.readouterr().err
    assert compare(f"{LAKE} --set beta=1", tmp_path / "sweep") == 2
    assert compare(LAKE, tmp_path) == 2
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("FrozenLake-v1 --algorithms UCBlvdGIP", "Did you mean UCBlvdGPI? The choices are: LifelongLSVI, SharedLSVI"),
        ("deep-sea-tresure-v0", "deep-sea-treasure-v0"),
        ("deep-sea-treasure-v0 --tasks vertex", "The choices are: uniform"),
        ("no_such_module:Env-v0", "cannot be imported"),
        ("fruit-tree-v0", "pass --horizon"),
        ("FrozenLake-v1 --tasks uniform", "remove --tasks"),
        ("Pendulum-v1 --algorithms UCBlvd", "UCBlvdGPI"),
        ("FrozenLake-v1 --set gama=1", "did you mean gamma"),
        ("FrozenLake-v1 --seeds 0", "at least 1"),
        ("FrozenLake-v1 --env-kwargs colour=red", "colour"),
    ],
)
def test_a_mistake_gets_one_line(words, message, tmp_path, capsys):
    assert compare(words, tmp_path / "out") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("words", "module", "extra"),
    [
        ("compare FrozenLake-v1", "joblib", "compare"),
        ("compare FrozenLake-v1 --scheduler tcp://127.0.0.1:1", "distributed", "cluster"),
        ("zoo train", "rl_zoo3", "zoo"),
    ],
)
def test_a_missing_extra_gives_the_command_that_installs_it(words, module, extra, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, module, None)
    assert not usage.is_installed(module)
    assert main(words.split()) == 2
    assert f'pip install "sb3-lifelong[{extra}]"' in capsys.readouterr().err


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


@pytest.mark.slow
def test_ctrl_c_keeps_the_finished_runs_and_leaves_no_worker(tmp_path, tests_importable):
    trap, out = tmp_path / "trap", tmp_path / "out"
    words = f"faulty_env:Faulty-v0 --episodes 4 --seeds 2 --algorithms UCBlvdGPI --env-kwargs fault={trap}"
    command = [sys.executable, "-m", "sb3_lifelong", "compare", *words.split(), "--jobs", "2", "--out", out]
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a shell's background jobs ignore it
    sweep = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True, preexec_fn=heed)
    try:
        worker = int(wait_for(lambda: trap.exists() and trap.read_text()))
        wait_for((out / "runs" / "UCBlvdGPI" / "seed_0").exists)
        os.killpg(sweep.pid, signal.SIGINT)  # as a terminal does
        errors = sweep.communicate(timeout=120)[1]
    finally:
        sweep.kill()
    assert sweep.returncode == 130
    assert errors.splitlines() == [f"Interrupted. Finished runs are kept in {out}; the same command resumes."]
    with pytest.raises(ProcessLookupError):
        os.kill(worker, 0)
    finished = contents(out / "runs")
    assert compare(words, out) == 0
    assert results(out)["seed"].nunique() == 2
    assert finished.items() < contents(out / "runs").items()


@pytest.fixture
def cluster(tmp_path, tests_importable):
    """A scheduler's address, and two worker processes, each in a folder of its own."""
    processes, address_file = [], tmp_path / "scheduler.json"

    def start(name, *words):
        (tmp_path / name).mkdir()
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *words, *local]
        processes.append(subprocess.Popen(command, cwd=tmp_path / name, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "scheduler", "--port", "0", "--scheduler-file", str(address_file))
        wait_for(lambda: address_file.exists() and address_file.read_text().strip().endswith("}"))
        address = json.loads(address_file.read_text())["address"]
        for name in ("first", "second"):
            start(name, "worker", address, "--nthreads", "2", "--no-nanny", "--local-directory", ".")
        with Client(address) as client:
            client.wait_for_workers(2, timeout=180)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_mid_run_gives_the_local_results(cluster, tmp_path):
    (address, workers), trap = cluster, tmp_path / "trap"
    words = f"faulty_env:Faulty-v0 --episodes 40 --seeds 3 --algorithms UCBlvdGPI DQN --env-kwargs fault={trap}"
    command = [
        sys.executable,
        "-m",
        "sb3_lifelong",
        "compare",
        *words.split(),
        "--scheduler",
        address,
        "--out",
        "remote",
    ]
    sweep = subprocess.Popen(command, cwd=tmp_path)
    try:
        victim = int(wait_for(lambda: trap.exists() and trap.read_text()))
        assert victim in [worker.pid for worker in workers]
        os.kill(victim, signal.SIGKILL)
        assert sweep.wait(300) == 0
    finally:
        sweep.kill()
    assert compare(words, tmp_path / "local") == 0
    pd.testing.assert_frame_equal(results(tmp_path / "remote"), results(tmp_path / "local"), check_exact=True)
    assert len(results(tmp_path / "remote")) == 240


def test_runs_wait_for_a_clusters_only_worker_and_tuples_stay_tuples(tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        local_directory=tmp_path / "dask",
        **local,
    ) as cluster:
        (joining := threading.Timer(2, cluster.scale, [1])).start()
        words = "FrozenLake-v1 --episodes 2 --seeds 2 --algorithms DQN --set DQN.train_freq=(1,'episode')"
        assert compare(f"{words} --scheduler {cluster.scheduler_address}", tmp_path / "out") == 0
        joining.join()
        assert [worker.state.executed_count for worker in cluster.workers.values()] == [2]


def test_a_task_that_comes_again_is_the_same_task(tmp_path):
    halls = [f"sequences:Hall-v0@prize={prize}" for prize in (0, 6, 0)]
    options = f"--algorithms UCBlvd --seeds 1 --timesteps 200 --horizon 10 --jobs 1 --out {tmp_path}"
    assert main(["compare", *halls, *options.split()]) == 0
    returns = pd.read_csv(tmp_path / "results.csv").pivot(index="timestep", columns="task", values="return")
    assert returns.shape == (15, 2)
    assert returns.iloc[-1].tolist() == [1, 1]
    assert UCBlvd.load(tmp_path / "runs" / "UCBlvd" / "seed_0" / "model.zip").task == "default"


def test_someone_elses_method_enters_the_table_from_a_dask_worker(tmp_path, tests_importable):
    halls = " ".join(f"own_methods:JudgedHall-v0@prize={prize}" for prize in (6, 0))
    words = f"{halls} --algorithms own_methods:Told stable_baselines3:A2C --set Told.gamma=0.9 --seeds 1 --timesteps 10"
    arguments = {"n_workers": 1, "processes": False, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(protocol="tcp://", **arguments) as cluster:
        assert compare(f"{words} --eval-episodes 3 --scheduler {cluster.scheduler_address}", tmp_path) == 0
    summary, curves = pd.read_csv(tmp_path / "summary.csv", index_col=0), pd.read_csv(tmp_path / "results.csv")
    told = summary.loc["own_methods:Told", ["final_return", "final_success", "return/task 2", "forgetting"]]
    assert told.tolist() == [1, 1, 1, 0]
    assert summary.loc["stable_baselines3:A2C", "final_success"] <= 0.5  # one policy cannot serve both
    fresh = curves[(curves["algorithm"] == "own_methods:Told") & (curves["task"] == "task 2")].dropna()
    expected = [[step, 1, 1] for step in range(12, 21, 2)]
    assert fresh[["timestep", "fresh_return", "fresh_success"]].to_numpy().tolist() == expected
    assert "own_methods:Told (fresh)" in (tmp_path / "summary.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("CartPole-v1 --algorithms nowhere:Mine", "cannot be imported"),
        ("CartPole-v1 --algorithms json:loads", "subclass of SB3's BaseAlgorithm"),
        ("CartPole-v1 --algorithms mine.py:My.Class", "MODULE:CLASS"),
        ("CartPole-v1 --eval-episodes 3", "for a sequence"),
        ("Hall-v0@x=1,y=1", "Hall-v0@x=1@y=1"),
    ],
)
def test_a_mistake_about_a_method_or_an_argument_is_named(words, message, tmp_path, capsys):
    assert compare(words, tmp_path / "out") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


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


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("Pendulum-v1 --horizon 20", "SAC"),
        ("Pendulum-v1 --horizon 20 --algorithms TD3", "TD3"),
        ("Pendulum-v1 --horizon 20 --algorithms LifelongDyna", "LifelongDyna"),
        ("environments:Reach-v0", "late success"),
    ],
)
def test_continuous_actions_and_goals(words, expected, tmp_path, capsys):
    assert main(["compare", *words.split(), *f"--timesteps 104 --seeds 1 --jobs 1 --out {tmp_path}".split()]) == 0
    assert expected in (tmp_path / "summary.md").read_text()


def test_with_goals_dqn_gets_her_and_trains_at_every_step(monkeypatch):
    monkeypatch.setitem(gym.registry, "bits", EnvSpec("bits", BitFlippingEnv, max_episode_steps=10))
    model = Sweep("bits", timesteps=1).make_model("DQN", 0)
    assert isinstance(model.replay_buffer, HerReplayBuffer) and model.train_freq.frequency == 1
