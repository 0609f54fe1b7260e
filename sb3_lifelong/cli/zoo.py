"""``sb3-lifelong zoo``: RL Zoo's own scripts, with these algorithms registered."""

import argparse
import contextlib
import importlib
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

from sb3_lifelong.cli.sweep import LIFELONG_ALGORITHMS
from sb3_lifelong.cli.usage import Parser, UsageError, choose, require

ALGORITHMS = {algorithm.zoo_name: algorithm for algorithm in LIFELONG_ALGORITHMS}
CONFIG = Path(__file__).with_name("zoo.yml")
_HELP = f"""usage: sb3-lifelong zoo {{train,enjoy}} --algo NAME --env ID [the Zoo's options]

RL Zoo's train and enjoy, with these algorithms added: {", ".join(ALGORITHMS)}. The default is ucblvd_gpi.
Unless you say otherwise, train takes the shipped config and enjoy looks in logs/.
For the Zoo's options: sb3-lifelong zoo train --help"""


def sample_lsvi_arguments(trial: Any, n_actions: int, n_envs: int, additional_args: dict[str, Any]) -> dict[str, Any]:
    """An Optuna search space. It holds only what is free of the environment's scale."""
    return {
        "beta_constant": trial.suggest_float("beta_constant", 0.1, 10.0, log=True),
        "gamma": trial.suggest_categorical("gamma", [0.99, 0.999, 1.0]),
    }


def sample_arguments(trial: Any, n_actions: int, n_envs: int, additional_args: dict[str, Any]) -> dict[str, Any]:
    """For the classes that wait for ``log det Λ`` to grow."""
    threshold = trial.suggest_float("replan_threshold", 0.25, 8.0, log=True)
    return sample_lsvi_arguments(trial, n_actions, n_envs, additional_args) | {"replan_threshold": threshold}


def sample_dyna_arguments(trial: Any, n_actions: int, n_envs: int, additional_args: dict[str, Any]) -> dict[str, Any]:
    return {
        "effort": trial.suggest_float("effort", 0.5, 2.0, log=True),
        "gamma": trial.suggest_categorical("gamma", [0.95, 0.98, 0.99]),
    }


def _register() -> None:
    import rl_zoo3
    from rl_zoo3 import hyperparams_opt

    with contextlib.suppress(ImportError):
        importlib.import_module("mo_gymnasium")
    samplers = {"lifelong_dyna": sample_dyna_arguments, "lifelong_lsvi": sample_lsvi_arguments}
    for name, algorithm in ALGORITHMS.items():
        rl_zoo3.ALGOS[name] = algorithm
        hyperparams_opt.HYPERPARAMS_SAMPLER[name] = samplers.get(name, sample_arguments)
        hyperparams_opt.HYPERPARAMS_CONVERTER[name] = lambda sampled_params: sampled_params


def _readable_config(path: str, scratch: Path) -> str:
    """The Zoo opens a YAML file in the locale's encoding. YAML's own reader goes by the byte-order mark."""
    import yaml

    if not path.endswith((".yml", ".yaml")):
        return path
    try:
        config = yaml.safe_load(Path(path).read_bytes())
    except (OSError, yaml.YAMLError) as error:
        raise UsageError(f"{path} cannot be read as YAML in UTF-8 or UTF-16: {error}") from error
    if not isinstance(config, dict):
        raise UsageError(f"{path} must map each environment id, or default, to its arguments.")
    if Path(path).read_bytes().isascii():
        return path
    copy = scratch / Path(path).name
    copy.write_text(yaml.safe_dump(config))
    return str(copy)


def run(words: list[str]) -> int:
    if not words or words[0] in ("-h", "--help"):
        print(_HELP)
        return 0 if words else 2
    script = choose("zoo command", words[0], ("train", "enjoy"))
    require("zoo")
    _register()
    parser = Parser(prog=f"sb3-lifelong zoo {script}", add_help=False, allow_abbrev=False)
    parser.add_argument("--algo", default="ucblvd_gpi")
    parser.add_argument("--conf-file", "-conf", "--conf", default=argparse.SUPPRESS)
    ours, rest = parser.parse_known_args(words[1:])
    algorithm = choose("algorithm", ours.algo, sys.modules["rl_zoo3"].ALGOS)
    argv = sys.argv
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".*(precision lowered|The reward returned by `step\(\)` must be a float)")
        # Of an option given twice the last counts, so these defaults go first. The Zoo's own folder would download.
        first = ["--folder", "logs"] if script == "enjoy" else []
        if config := getattr(ours, "conf_file", str(CONFIG) if script == "train" and algorithm in ALGORITHMS else None):
            first += ["--conf-file", _readable_config(config, Path(scratch))]
        sys.argv = [parser.prog, "--algo", algorithm, *first, *rest]
        try:
            getattr(importlib.import_module(f"rl_zoo3.{script}"), script)()
        except (ValueError, AssertionError) as error:
            if not _was_refused(error):
                raise
            raise UsageError(str(error)) from error
        finally:
            sys.argv = argv
    return 0


def _was_refused(error: Exception) -> bool:
    """Whether the Zoo turned the command down. An error in training keeps its traceback."""
    return any(words in str(error) for words in ("not found", "No model found", "was not found", "valid path"))
