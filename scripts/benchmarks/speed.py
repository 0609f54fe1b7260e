"""What tables and fixed features cost, as ratios of two things measured side by side. Run it on an idle machine."""

import argparse
import gc
import io
import sys
import time
import types
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch as th
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import StopTrainingOnMaxEpisodes
from stable_baselines3.common.env_util import make_vec_env

from harness.measuring import count, print_setup, print_table, quieten, row, stream
from lifelong_envs import NetworkInput
from sb3_lifelong import LifelongLSVI, UCBlvd, UCBlvdGPI
from sb3_lifelong.callbacks import ReplanningCallback
from sb3_lifelong.paper.distillation.solve import distill

Rows = Iterator[list[Any]]
treasure = partial(stream, "deep-sea-treasure-v0", 25)


def seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def stepping(options: argparse.Namespace) -> Rows:
    """Twenty stretches, with whatever planning falls in them, in turn with random actions in the same VecEnv."""
    for algorithm in (UCBlvd, UCBlvdGPI):
        for n_envs in (1, 16):
            env, n_rounds = make_vec_env(treasure, n_envs), count(1200 // n_envs, options.scale)
            model, pairs = algorithm("LinearPolicy", env, seed=0).learn(count(50_000, options.scale)), []
            for actions in np.random.default_rng(0).integers(4, size=(20, n_rounds, n_envs)):
                learning = seconds(partial(model.learn, actions.size))
                pairs.append([learning, seconds(partial(deque, map(env.step, actions), 0))])
            speeds = n_rounds * n_envs / np.mean(pairs, 0)
            yield row(f"{algorithm.__name__}.learn / bare VecEnv, {n_envs} env", *speeds, "steps/s")


def against_dqn(options: argparse.Namespace) -> Rows:
    ours, encoded = UCBlvdGPI("LinearPolicy", treasure(), seed=0), NetworkInput(treasure())
    dqn, n_steps = DQN("MlpPolicy", encoded, seed=0, device="cpu"), count(24_000, options.scale)
    yield row("A whole run: DQN / UCBlvdGPI", *(seconds(partial(m.learn, n_steps)) for m in (dqn, ours)), "s")
    unseen = [encoded.env.reset()[0] for _ in range(count(2000, options.scale))]
    times = [
        1e6 * np.median([seconds(partial(model.predict, each, deterministic=True)) for each in observations])
        for model, observations in ((ours, unseen), (dqn, [encoded.observation(each) for each in unseen]))
    ]
    yield row("predict on an unseen task: UCBlvdGPI / DQN", *times, "µs")


def bytes_held(root: Any) -> int:
    """Of every object, array and tensor that ``root`` keeps alive."""
    seen, waiting, total = set(), [root], 0
    while waiting:
        item = waiting.pop()
        if id(item) not in seen and not isinstance(item, type | types.ModuleType | types.FunctionType):
            seen.add(id(item))
            total += sys.getsizeof(item) + (item.nbytes if isinstance(item, th.Tensor) else 0)
            waiting += gc.get_referents(item)
    return total


def lifetime(algorithm: Any, n_episodes: int) -> dict[str, float]:
    model, planning, file = algorithm("LinearPolicy", treasure(), seed=0), ReplanningCallback(), io.BytesIO()
    elapsed = seconds(partial(model.learn, 10**9, [planning, StopTrainingOnMaxEpisodes(n_episodes)]))
    model.save(file)
    return {
        "planning": planning.history["seconds"].sum() + np.nansum(planning.history["check_seconds"]),
        "time": elapsed,
        "memory": bytes_held(model.policy) / 1e3,
        "file": file.tell() / 1e3,
    }


def age(options: argparse.Namespace) -> Rows:
    n_episodes = count(2000, options.scale)
    lsvi = lifetime(LifelongLSVI, 10 * n_episodes)
    for algorithm in (UCBlvd, UCBlvdGPI):
        name, young, old = algorithm.__name__, lifetime(algorithm, n_episodes), lifetime(algorithm, 10 * n_episodes)
        yield row(f"Planning in a lifetime: {name} / LifelongLSVI", old["planning"], lsvi["planning"], "s")
        for key, unit in (("time", "s"), ("memory", "kB"), ("file", "kB")):
            yield row(f"{name}'s {key}: 10 times the episodes / the shorter run", old[key], young[key], unit)


def distillation(options: argparse.Namespace) -> Rows:
    """The problems are the tests' own. Ours is timed from the raw arrays; Clarabel by its own clock, without CVXPY."""
    sys.path.append(str(Path(__file__).parents[2] / "tests"))
    from qcqp_reference import clarabel_problem, random_instance

    for name, tightness in (("slack", 100), ("active", 0.5)):
        pairs = []
        for seed in range(count(5, options.scale)):
            instance = random_instance(
                "norm", seed, d=max(4, min(64, count(64, options.scale))), m=8, tightness=tightness
            )
            problem = clarabel_problem(instance)[0]
            problem.solve(solver="CLARABEL")
            ours = np.median([seconds(lambda: distill(instance.qcqp())) for _ in range(5)])  # noqa: B023
            pairs.append([problem.solver_stats.solve_time, ours])
        yield row(f"Distillation, norm bound {name}: Clarabel / ours", *1e3 * np.median(pairs, 0), "ms")


def main() -> None:
    parts = {part.__name__: part for part in (stepping, against_dqn, age, distillation)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the length of every run")
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    quieten()
    th.set_num_threads(options.threads)
    print_setup()
    print_table(["measure", "measured", "ratio"], [each for name in options.only for each in parts[name](options)])
