"""Robots with several objectives: one model's expected utility on unseen tasks, beside SAC's and GPI-LS's.

Ours and SAC's are runs of the suite, and are shared with benchmark_suite.py. SAC is given the task as an input.
MORL-Baselines' GPI-LS is given five times our seconds, and needs an environment of its own:

    python -m venv .venv-morl && .venv-morl/bin/pip install morl-baselines==1.3.0 "gymnasium[mujoco]"
    python scripts/benchmark_tasks.py --peer-python .venv-morl/bin/python
"""

import json
import subprocess

import numpy as np

from benchmark_suite import OURS, run_all
from measuring import PEERS, argument_parser, print_setup, print_table, with_threads
from suite import CASES
from training import sweep_of, trial_tasks


def gpi_ls(python: str, name: str, seconds: float) -> list[float]:
    """Its steps, seconds and expected utility."""
    case = CASES[name]
    tasks = trial_tasks(sweep_of(case, OURS, 1).make_env(), case.episodes)
    job = json.dumps({"env": case.env, "seed": 0, "seconds": seconds, "tasks": tasks.tolist()})
    command = [python, "-W", "ignore", str(PEERS / "morl_continuous.py")]
    output = subprocess.check_output(command, input=job, env=with_threads(1), text=True)
    return json.loads(output.splitlines()[-1])


def main() -> None:
    parser = argument_parser(__doc__, seeds=3)
    parser.add_argument("--peer-python", help="a Python that has MORL-Baselines; without it, GPI-LS is left out")
    parser.set_defaults(baselines=["SAC"], baseline_seeds=1, report=False)
    options, rows = parser.parse_args(), []
    print_setup()
    for name, results in run_all(["mo-hopper", "mo-halfcheetah"], options, {}).items():
        last = {each: np.median([run["curve"][-1] for run in results[each]], 0) for each in (OURS, "SAC")}
        if options.peer_python:
            last["GPI-LS"] = gpi_ls(options.peer_python, name, 5 * last[OURS][1])
        rows += [[name, algorithm, *figures] for algorithm, figures in last.items()]
    print_table(["environment", "algorithm", "steps", "seconds", "expected utility"], rows)


if __name__ == "__main__":
    main()
