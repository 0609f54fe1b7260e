"""The examples in the README and the docs run as they stand, and the scripts run at a small scale."""

import dataclasses
import re
import runpy
import shlex
import subprocess
import sys

import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from helpers import ROOT, code_blocks
from sb3_lifelong.cli.main import main
from sb3_lifelong.values.problem import Settings

pytestmark = pytest.mark.filterwarnings("ignore:RegretCallback has no oracle")

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The README shows this warning. Its plan is checked by playing it.
MAY_WARN = pytest.mark.filterwarnings("ignore:The data does not support the plan for the task 'stand'")
# The plant's tutorial spoils its log on purpose.
SPOILED = pytest.mark.filterwarnings("ignore:9 of the log's 5,899 steps are left out")
SCRIPTS = {
    "example_adversary.py": ("", "against the adversary"),
    "example_pareto_front.py": ("", "23.7"),
    "example_animation.py": ("--steps 20 --effort 0.01", "for the new rewards: 3"),
}
BENCHMARKS = {
    "baselines": ("--scale 0.01 --seeds 2 --jobs 1", "worst loss"),
    "control": ("--scale 0.01 --seeds 1 --jobs 1", "learn: highest"),
    "dyna": ("--scale 0 --seeds 1 --jobs 1 --only tanks --known --set effort=0.01", "high forecast"),
    "dynamics": ("--scale 0 --seeds 1 --jobs 1 --only MountainCar", "swing at random"),
    "forecasts": ("", "Out of"),
    "sequences": ("--scale 0 --seeds 1 --jobs 1 --only resource-gathering", "forward transfer"),
    "speed": ("--scale 0.002", "Clarabel / ours"),
    "stream": ("--scale 0 --seeds 1 --jobs 1", "second half"),
    "suite": ("--scale 0.002 --seeds 1 --jobs 1 --only BitFlipping", "random play"),
    "tables": ("--scale 0 --seeds 1 --jobs 1", "ucblvd-fruit-tree"),
    "theory": ("--scale 0 --seeds 2 --jobs 1", "SharedLSVI calls"),
}


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page,
            id=page.name,
            marks=[SPOILED, *[pytest.mark.slow] * ("LifelongDyna(" in code), *[MAY_WARN] * (page == PAGES[0])],
        )
        for page in PAGES
        if (code := "".join(code_blocks(page, "python")))
    ],
)
def test_python_examples(page):
    names = {"__name__": "example"}
    for block in code_blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    if page.name != "README.md":
        assert "\nassert " in "".join(code_blocks(page, "python"))  # each page checks what it teaches
        return
    model, lake = names["model"], make_vec_env("FrozenLake-v1", 10, seed=0)
    visits = []
    evaluate_policy(model, lake, 100, callback=lambda local, _: visits.append(local["observations"][local["i"]] == 3))
    assert np.mean(visits) > 0.19  # the best is 0.234, by dynamic programming
    assert evaluate_policy(model.set_task("default"), lake, 200)[0] > 0.6  # the best is 0.74
    assert names["robot"].forecast().episode_return > 100  # hanging down earns -200, and standing 200
    heights, pendulums = [], make_vec_env("Pendulum-v1", 10, seed=0)
    evaluate_policy(
        names["robot"], pendulums, 10, callback=lambda local, _: heights.append(local["observations"][local["i"], 0])
    )
    assert 200 * np.mean(heights) > 100


def shell_lines(page):
    lines = "".join(code_blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


def commands(page):
    """Its own, and those that its make commands would run."""
    lines = shell_lines(page)
    for words in [words for words in lines if words[0] == "make"]:
        recipe = subprocess.check_output([*words, "--dry-run", "--silent"], cwd=ROOT, text=True).replace("\\\n", " ")
        lines += [shlex.split(line) for line in recipe.splitlines()]
    return [words[1:] for words in lines if words and words[0].endswith("sb3-lifelong")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_code_block_is_of_a_kind_that_is_run(page):
    """test_packaging.py installs with pip."""
    kinds = set(re.findall(r"^```(\S+)", page.read_text(encoding="utf-8"), re.MULTILINE))
    assert kinds <= {"python", "sh", "text", "{include}", "{toctree}", "{eval-rst}"}
    assert {words[0] for words in shell_lines(page)} <= {"sb3-lifelong", "make", "pip"}


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_commands(page):
    """Later options override earlier ones, which shortens each run."""
    shorter = {"compare": "--episodes 3 --horizon 6 --seeds 1 --jobs 1", "train": "-n 30", "enjoy": "-n 30"}
    for words in commands(page):
        options = shorter[words[words[0] == "zoo"]]
        if "--timesteps" in words:  # a sequence
            options = "--timesteps 5 --horizon 3 --seeds 1 --jobs 1"
        assert main(words + options.split()) == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data does not support")
@pytest.mark.parametrize(
    "path",
    sorted([*ROOT.glob("scripts/example_*.py"), *ROOT.glob("scripts/benchmarks/[a-z]*.py")]),
    ids=lambda path: path.stem,
)
def test_scripts(path, monkeypatch, capsys):
    arguments, expected = SCRIPTS.get(path.name) or BENCHMARKS[path.stem]
    if path.stem in BENCHMARKS:
        path, arguments = ROOT / "scripts" / "benchmark.py", f"{path.stem} {arguments}"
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
