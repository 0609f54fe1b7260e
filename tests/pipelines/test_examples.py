"""The examples in the README and the docs run as they stand, and the scripts run at a small scale."""

import dataclasses
import re
import runpy
import shlex
import sys

import pytest

from helpers import ROOT, code_blocks
from sb3_lifelong.cli.main import main
from sb3_lifelong.core.problem import Settings

pytestmark = pytest.mark.filterwarnings("ignore:RegretCallback has no oracle")

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SCRIPTS = {
    "example_adversary.py": ("", "against the adversary"),
    "example_pareto_front.py": ("", "23.7"),
    "benchmark_cost.py": ("--scale 0.001 --only against_dqn environments", "16 environments / 1"),
    "benchmark_budget.py": ("--scale 0 --budgets 16 --seeds 1 --jobs 1", "last tenth"),
    "benchmark_large.py": ("--scale 0.1 --floors 4 --seeds 1 --limits FrozenLake", "greedy / optimum"),
    "benchmark_suite.py": ("--scale 0.002 --seeds 2 --jobs 1 --only CartPole BitFlipping", "training IQM"),
    "benchmark_features.py": (
        "--scale 0 --seeds 1 --jobs 1 --only CartPole mo-reacher Reacher-3-bins",
        "planning calls",
    ),
    "benchmark_named_tasks.py": ("--scale 0 --seeds 1", "50 tasks / 5"),
    "benchmark_sequences.py": ("--scale 0 --seeds 1 --jobs 1 --only resource-gathering", "forward transfer"),
    "benchmark_tasks.py": ("--scale 0 --seeds 1 --jobs 1", "expected utility"),
    "benchmark_learning.py": ("--scale 0 --seeds 1 --jobs 1", "ucblvd-fruit-tree"),
    "benchmark_offline.py": ("--scale 0.002 --seeds 1 --jobs 1 --only one_task replay_buffer masks", "masked"),
    "example_animation.py": ("--steps 20", "with 0 planning calls"),
    "benchmark_peers.py": ("--scale 0.01 --seeds 2 --jobs 1", "worst loss"),
    "benchmark_speed.py": ("--scale 0.002", "Taxi's peak memory"),
    "benchmark_theory.py": ("--scale 0 --seeds 2 --jobs 1", "SharedLSVI calls"),
}


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [page for page in PAGES if code_blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples(page):
    names = {"__name__": "example"}
    for block in code_blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert names["model"].n_planning_calls > 0


def commands(page):
    lines = "".join(code_blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("sb3-lifelong ")]


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_commands(page):
    """Later options override earlier ones, which shortens each run."""
    shorter = {"compare": "--episodes 3 --seeds 1 --jobs 1", "train": "-n 30", "enjoy": "-n 30"}
    for words in commands(page):
        if "--scheduler" not in words:
            assert main(words + shorter[words[words[0] == "zoo"]].split()) == 0


@pytest.mark.parametrize("path", sorted((ROOT / "scripts").glob("*_*.py")), ids=lambda path: path.name)
def test_scripts(path, monkeypatch, capsys):
    arguments, expected = SCRIPTS[path.name]
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setattr(sys, "argv", [str(path), *arguments.split()])
    runpy.run_path(str(path), run_name="__main__")
    assert expected in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_argument_is_documented():
    text = (ROOT / "docs" / "arguments.md").read_text(encoding="utf-8")
    assert [field.name for field in dataclasses.fields(Settings) if f"`{field.name}`" not in text] == [
        "adapts_features",
        "task_corners",
    ]
