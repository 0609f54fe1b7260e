"""The package works when installed outside the checkout, and its layers import one way."""

import ast
import functools
import graphlib
import os
import shutil
import subprocess
import sys

import pytest

from helpers import ROOT, code_blocks, slow


def run(*command, **arguments):
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE, **arguments).stdout


@pytest.mark.parametrize("kind", ["wheel", slow("git")])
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


@functools.cache
def imports():
    """What each module of the package imports, from the package and from elsewhere."""
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("sb3_lifelong/**/*.py")}
    found = {}
    for module, path in paths.items():
        tree = ast.parse(path.read_bytes())
        names = {alias.name for node in ast.walk(tree) if isinstance(node, ast.Import) for alias in node.names}
        for node in (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)):
            names |= {name if (name := f"{node.module}.{alias.name}") in paths else node.module for alias in node.names}
        found[module] = names
    return found


@pytest.mark.parametrize(
    ("layer", "forbidden"),
    [
        ("paper", ["agent", "nn", "features", "values", "linear", "deep", "dyna.", "storage"]),
        ("nn", ["agent", "features", "values", "linear", "deep", "dyna.", "storage"]),
        ("agent", ["paper", "features", "values", "linear", "deep", "dyna.", "storage"]),
        ("features", ["values", "linear", "deep", "dyna.", "storage"]),
        ("values", ["linear", "deep", "dyna.", "storage"]),
        ("linear", ["dyna.", "storage"]),
        ("deep", ["linear", "dyna.", "storage"]),
        ("dyna", ["values", "linear", "deep", "storage"]),
    ],
)
def test_tensor_code_reaches_neither_sb3_nor_the_layers_above(layer, forbidden):
    graph = imports()
    reached = {module for module in graph if module.startswith(f"sb3_lifelong.{layer}.")}
    while new := {name for module in reached for name in graph.get(module, ())} - reached:
        reached |= new
    ours = (f"sb3_lifelong.{name}" for name in [*forbidden, "adapters", "algorithms", "cli"])
    prefixes = ("stable_baselines3", "lifelong_envs", *ours)
    assert "torch" in reached
    assert [name for name in reached if name.startswith(prefixes)] == []


def test_only_the_commands_and_callbacks_import_the_algorithms():
    importers = {name for name, used in imports().items() if any(".algorithms" in each for each in used)}
    assert {name.split(".")[1] for name in importers} == {"__init__", "algorithms", "callbacks", "cli"}


def test_no_modules_import_each_other():
    assert len(list(graphlib.TopologicalSorter(imports()).static_order())) > 50


def test_the_paper_knows_nothing_of_the_practical_rule():
    text = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("sb3_lifelong/paper/**/*.py")).lower()
    assert "equation" in text
    assert [word for word in ("untried", "frontier", "caution") if word in text] == []
