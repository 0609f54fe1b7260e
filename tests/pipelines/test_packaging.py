"""The package works when installed outside the checkout, and its layers import one way."""

import ast
import os
import shutil
import subprocess
import sys

import pytest

from helpers import ROOT, code_blocks


def run(*command, **arguments):
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE, **arguments).stdout


@pytest.mark.parametrize("kind", ["wheel", "git"])
def test_an_installed_copy_runs_the_readme_and_compare(kind, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("sb3_lifelong", "envs"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip, offline = (sys.executable, "-m", "pip"), ("--quiet", "--no-deps", "--no-index", "--no-build-isolation")
    if kind == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, source)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
        for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "Copy"]):
            run(*git, *words, cwd=source)
        requirement = f"git+{source.as_uri()}"
    run(*pip, "install", *offline, "--target", site, requirement)
    for name in ("sb3_lifelong/py.typed", "lifelong_envs/py.typed", "sb3_lifelong/cli/zoo.yml"):
        assert (site / name).exists()

    outside = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site), "OMP_NUM_THREADS": "1"}}
    example = code_blocks(ROOT / "README.md", "python")[0].replace("25_000", "500")
    where = "import sb3_lifelong, lifelong_envs; print(sb3_lifelong.__file__, lifelong_envs.__file__)"
    assert run(sys.executable, "-c", example + where, **outside).count(str(site)) == 2
    words = "compare Lifelong/LinearMDP-v0 --algorithms UCBlvd --episodes 5 --seeds 1 --jobs 1"
    assert "total regret" in run(site / "bin" / "sb3-lifelong", *words.split(), **outside)


@pytest.mark.parametrize(
    ("layer", "forbidden"),
    [
        ("features", ["distillation", "rewards", "exploration", "models", "planners", "agent"]),
        ("distillation", ["rewards", "exploration", "models", "planners", "agent"]),
        ("rewards", ["exploration", "models.linear", "models.learned", "planners", "agent"]),
        ("exploration", ["models", "planners", "agent"]),
        ("models", ["planners", "agent"]),
        ("planners", ["agent"]),
        ("agent", ["planners"]),
    ],
)
def test_tensor_code_imports_neither_sb3_nor_the_layers_above(layer, forbidden):
    nodes = [
        node
        for path in (ROOT / "sb3_lifelong" / layer).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
    ]
    imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    imported |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    prefixes = (
        "stable_baselines3",
        "lifelong_envs",
        *(f"sb3_lifelong.{name}" for name in [*forbidden, "algorithms", "cli"]),
    )
    assert any(name.startswith("sb3_lifelong") for name in imported)
    assert [name for name in imported if name.startswith(prefixes)] == []
