"""UCBlvdGPI with default arguments on third-party environments, beside SB3's DQN or SAC for the same steps.

Each run is on one thread, and is timed by its CPU seconds. With goals, the figure is the share of successes, and the
baseline has hindsight replay.
"""

from typing import Any

from harness.cases import CASES
from harness.measuring import argument_parser, count, medians_over_seeds
from harness.training import Record, baseline_of, greedy_figure, sweep_of

OURS = "UCBlvdGPI"


def run(name: str, seed: int, options: Any) -> dict[str, float]:
    case, figures = CASES[name], {}
    steps = count(case.steps, options.scale)
    for algorithm in (OURS, baseline_of(case)):
        sweep = sweep_of(case, algorithm, steps)
        record = Record(case, [sweep.env_for(algorithm) for _ in range(case.episodes)], [steps])
        sweep.make_model(algorithm, seed).learn(steps, record)
        figures |= {algorithm: record.figures[-1], f"{algorithm}'s seconds": record.seconds}
    figures["random play"] = greedy_figure(None, [sweep.make_env() for _ in range(case.episodes)], case)
    return figures


def main() -> None:
    medians_over_seeds(argument_parser(__doc__, seeds=3), CASES, run)
