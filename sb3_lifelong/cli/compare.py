"""``sb3-lifelong compare``: its arguments, and the sweep from start to report."""

import argparse
import ast
import contextlib
import json
import re
import shlex
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import progress

from lifelong_envs.tasks import NAMED_SOURCES
from sb3_lifelong.adapters.observations import is_goal_space, is_task_space
from sb3_lifelong.cli.sweep import ALGORITHMS, Sweep, default_arguments, is_lifelong
from sb3_lifelong.cli.usage import UsageError, choose, require

if TYPE_CHECKING:
    from sb3_lifelong.cli.executors import Executor
    from sb3_lifelong.cli.folder import Folder
    from sb3_lifelong.cli.worker import Run

_NEXT_ASSIGNMENT = re.compile(r"[,;&]\s*(?=[A-Za-z_]\w*=)")
_DEFAULT_EPISODES = 1000
_DEFAULT_TURN = 10_000  # steps of each task of a sequence
_DEFAULT_EVALUATION = 100  # episodes; the standard error of a success rate is then at most 0.05


def _count(text: str) -> int:
    with contextlib.suppress(ValueError, OverflowError):
        if int(float(text)) == float(text) >= 1:
            return int(float(text))
    raise argparse.ArgumentTypeError(f"expected a whole number, at least 1, and got {text!r}")


def _assignment(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not name or not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, and got {text!r}")
    # JSON reads true and false, which would otherwise both be strings, and so both be true.
    for read in (json.loads, ast.literal_eval):
        with contextlib.suppress(ValueError, SyntaxError, TypeError):
            json.dumps(result := read(value))  # settings.json must be able to hold it
            return name, result
    return name, value


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Example: sb3-lifelong compare deep-sea-treasure-v0 --horizon 25 --algorithms UCBlvdGPI DQN"
    add = parser.add_argument
    add(
        "env",
        nargs="+",
        metavar="ENV",
        help="a Lifelong/, MO-Gymnasium or Gymnasium id; MODULE:ID imports MODULE first, and ID@NAME=VALUE gives it an "
        "argument. Several are a sequence of tasks.",
    )
    add(
        "--algorithms",
        nargs="+",
        metavar="NAME",
        help=f"any of {', '.join(ALGORITHMS)}, or MODULE:CLASS for another SB3 algorithm (default: LifelongLSVI UCBlvd "
        "UCBlvdGPI; for continuous actions or goals, UCBlvdGPI and a baseline)",
    )
    add("--seeds", type=_count, default=3, metavar="N", help="run seeds 0 to N - 1 (default: 3)")
    budget = parser.add_mutually_exclusive_group()
    budget.add_argument("--episodes", type=_count, metavar="N", help=f"per run (default: {_DEFAULT_EPISODES})")
    budget.add_argument(
        "--timesteps",
        type=_count,
        metavar="N",
        help=f"per run, in place of --episodes; in a sequence, per task (default: {_DEFAULT_TURN})",
    )
    add(
        "--eval-episodes",
        type=_count,
        metavar="N",
        help=f"in a sequence, the episodes of each evaluation of a task (default: {_DEFAULT_EVALUATION})",
    )
    add("--horizon", type=_count, metavar="H", help="the most steps in an episode (default: the time limit)")
    add("--tasks", metavar="NAME", help="uniform, vertices or drift (default: uniform, or the environment's own)")
    assignments: dict[str, Any] = {"nargs": "+", "action": "extend", "type": _assignment, "default": []}
    add("--env-kwargs", metavar="NAME=VALUE", help="arguments of the environment", **assignments)
    add(
        "--set",
        metavar="NAME=VALUE",
        help="arguments of the lifelong algorithms (beta=0.5), or of one algorithm (DQN.learning_rate=3e-4)",
        **assignments,
    )
    add("--out", type=Path, metavar="FOLDER", help="the same command resumes there (default: runs/ENV)")
    add("--jobs", type=_count, default=-1, metavar="N", help="runs at a time on this machine (default: one per core)")
    add("--scheduler", metavar="ADDRESS", help="send the runs to this Dask scheduler; needs the extra [cluster]")


def _environment(word: str, shared: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    name, *assignments = word.split("@")
    try:
        given = dict(map(_assignment, assignments))
    except argparse.ArgumentTypeError as error:
        raise UsageError(f"{word}: after each @, {error}.") from error
    for key, value in given.items():
        if isinstance(value, str) and _NEXT_ASSIGNMENT.search(value):
            raise UsageError(
                f"{word}: give each argument an @ of its own, as in {_NEXT_ASSIGNMENT.sub('@', word)}. If the comma is "
                f"part of {key}, pass that with --env-kwargs."
            )
    return name, shared | given


def _sweep(arguments: argparse.Namespace) -> Sweep:
    (env, env_kwargs), *later = (_environment(word, dict(arguments.env_kwargs)) for word in arguments.env)
    if later and arguments.episodes:
        raise UsageError("The tasks of a sequence get equal numbers of steps: pass --timesteps in place of --episodes.")
    if arguments.eval_episodes and not later:
        raise UsageError("--eval-episodes is for a sequence. One environment is scored by its training episodes.")
    timesteps = arguments.timesteps or (_DEFAULT_TURN if later else None)
    sweep = Sweep(
        env=env,
        later=later,
        episodes=None if timesteps else arguments.episodes or _DEFAULT_EPISODES,
        timesteps=timesteps,
        horizon=arguments.horizon,
        tasks=arguments.tasks and choose("task stream", arguments.tasks, NAMED_SOURCES),
        env_kwargs=env_kwargs,
        eval_episodes=arguments.eval_episodes or (_DEFAULT_EVALUATION if later else None),
    )
    with _blaming(sweep.env):
        words = arguments.algorithms or sweep.default_algorithms()
    given = [name for word in words for name in word.split(",") if name]
    names = [name if ":" in name else choose("algorithm", name, ALGORITHMS) for name in given]
    per_algorithm = {}
    for name in names:
        with _blaming(name):
            per_algorithm[name] = default_arguments(name)
    for key, value in sorted(arguments.set, key=lambda pair: "." in pair[0]):
        owner, _, argument = key.rpartition(".")
        by_class = [name for name in names if name.endswith(f":{owner}") and owner not in names]
        owners = by_class or (
            [choose("algorithm in --set", owner, names)] if owner else list(filter(is_lifelong, names))
        )
        if not owners:
            raise UsageError(f"--set {key} is for the lifelong algorithms, and none is run. Write {names[0]}.{key}.")
        for name in owners:
            per_algorithm[name][argument] = value
    return replace(sweep, arguments=per_algorithm)


@contextlib.contextmanager
def _blaming(subject: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except UsageError:
        raise
    except Exception as error:
        raise UsageError(f"{subject}: {error}") from error


def _rehearse(sweep: Sweep) -> None:
    """Build each model once, so that a mistake in the command shows before anything is written."""
    first = None
    for turn in sweep.turns():
        with _blaming(turn.env):
            env = turn.make_env()
            first = first or env
            if sweep.later and (is_task_space(env.observation_space) or is_goal_space(env.observation_space)):
                raise UsageError(
                    f"{turn.env} has tasks or goals of its own, and a sequence is of ordinary environments."
                )
            if (env.observation_space, env.action_space) != (first.observation_space, first.action_space):
                raise UsageError(
                    f"{turn.env} has other spaces than {sweep.env}, and the tasks of a sequence share theirs."
                )
            env.close()
    for algorithm in sweep.arguments:
        with _blaming(algorithm):
            sweep.make_model(algorithm, 0)


def _run_all(sweep: Sweep, runs: list["Run"], folder: "Folder", outcomes: "Executor") -> None:
    columns = progress.SpinnerColumn(), progress.BarColumn(), progress.MofNCompleteColumn(), "runs"
    with progress.Progress(*columns, progress.TimeElapsedColumn()) as bar:
        task = bar.add_task("", total=len(runs))
        for number, outcome in enumerate(outcomes(sweep, runs), 1):
            folder.store(outcome)
            verdict = "done" if outcome.error is None else f"FAILED: {outcome.error.strip().splitlines()[-1]}"
            print(f"[{number}/{len(runs)}] {outcome.run} {verdict}", flush=True)
            bar.advance(task)


def run(arguments: argparse.Namespace) -> int:
    sweep = _sweep(arguments)
    if arguments.scheduler is not None:
        require("cluster")
    require("compare")
    from sb3_lifelong.cli.executors import executor
    from sb3_lifelong.cli.folder import Folder
    from sb3_lifelong.cli.report import write_report
    from sb3_lifelong.cli.worker import Run

    _rehearse(sweep)
    folder = Folder(arguments.out or Path("runs", re.sub(r"[^\w.-]", "_", "+".join(arguments.env))[:200]))
    # The baselines take longest, so they start first and no core is left with one at the end.
    names = sorted(sweep.arguments, key=is_lifelong)
    runs = [Run(name, seed) for name in names for seed in range(arguments.seeds)]
    try:
        with executor(arguments.scheduler, arguments.jobs) as outcomes:
            folder.claim(sweep, runs)
            to_do = [run for run in runs if not folder.has(run)]
            print(f"{sweep.env}: {len(to_do)} runs to do, {len(runs) - len(to_do)} already finished.", flush=True)
            if to_do:
                _run_all(sweep, to_do, folder, outcomes)
    except KeyboardInterrupt:
        print(f"Interrupted. Finished runs are kept in {folder.path}; the same command resumes.", file=sys.stderr)
        return 130
    if folder.finished():
        print(f"\n{write_report(sweep, folder)}")
        print(f"Plots, tables and models are in {folder.path}")
        print(f"See the curves with: tensorboard --logdir {shlex.quote(str(folder.path / 'runs'))}")
    failed = [run for run in runs if not folder.has(run)]
    for each in failed:
        print(f"{each} failed: see {folder.error_path(each)}. The same command tries it again.", file=sys.stderr)
    return 1 if failed else 0
