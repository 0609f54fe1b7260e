"""What learned features cost, as ratios of CPU seconds on one thread. It needs the extra [benchmark]."""

import io
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from joblib.externals.loky import ProcessPoolExecutor
from stable_baselines3 import DQN, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.env_util import make_atari_env, make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack

from measuring import argument_parser, count, on_one_thread, peak_megabytes, print_setup, print_table, row
from sb3_lifelong import UCBlvdGPI
from suite import CASES
from training import greedy_figure, sweep_of

Rows = Iterator[list[Any]]
SMALL_DQN: dict[str, Any] = {"policy_kwargs": {"net_arch": [128, 128]}, "batch_size": 64, "train_freq": 4}


def seconds(model: BaseAlgorithm, n_steps: int) -> float:
    started = time.process_time()
    model.learn(n_steps, reset_num_timesteps=False)
    return time.process_time() - started


def against_dqn(scale: float) -> Rows:
    """Whole runs, in turn, so that a drift in the machine's speed falls on both."""
    for name, n_steps, n_seeds in (("CartPole-v1", count(20_000, scale), 3), ("Acrobot-v1", count(50_000, scale), 1)):
        pairs = [
            (UCBlvdGPI("MlpPolicy", name, seed=s), DQN("MlpPolicy", name, seed=s, **SMALL_DQN)) for s in range(n_seeds)
        ]
        times = np.mean([[seconds(model, n_steps) for model in pair] for pair in pairs], 0)
        yield row(f"{name}, {n_steps:,} steps: ours / DQN", *times, "s")


def against_sac(scale: float) -> Rows:
    """SAC's steps all cost the same once it has begun to train, so a thirtieth of them are timed."""
    ours, sac = (kind("MlpPolicy", "HalfCheetah-v5", seed=0) for kind in (UCBlvdGPI, SAC))
    n_steps = count(100_000, scale)
    seconds(sac, sac.learning_starts)
    times = np.sum([[seconds(ours, count(10_000, scale)), 30 * seconds(sac, count(333, scale))] for _ in range(10)], 0)
    yield row(f"HalfCheetah-v5, {n_steps:,} steps in {ours.n_planning_calls} calls: ours / SAC", *times, "s")


def pong(scale: float) -> Rows:
    envs = [VecFrameStack(make_atari_env("ale_py:ALE/Pong-v5", seed=0), 4) for _ in range(2)]
    models = UCBlvdGPI("CnnPolicy", envs[0], seed=0), DQN("CnnPolicy", envs[1], buffer_size=10_000, seed=0)
    yield row("Pong's first 1,000 steps: ours / default DQN", *(seconds(m, count(1000, scale)) for m in models), "s")


def environments(scale: float) -> Rows:
    for name in ("Acrobot", "Pendulum"):
        case, figures = CASES[name], []
        for n_envs in (16, 1):
            model = UCBlvdGPI("MlpPolicy", make_vec_env(case.env, n_envs), seed=0)
            trials = [sweep_of(case, "UCBlvdGPI", 1).make_env() for _ in range(count(case.episodes, scale))]
            figures.append([seconds(model, count(12_000, scale)), greedy_figure(model, trials, case)])
        for measure, pair in zip(("seconds", "return"), np.transpose(figures), strict=True):
            yield row(f"{name}'s {measure} in 12,000 steps: 16 environments / 1", *pair, "")


def _lifetime(name: str, n_steps: int) -> list[list[float]]:
    model, figures, elapsed = sweep_of(CASES[name], "UCBlvdGPI", 1).make_model("UCBlvdGPI", 0), [], 0.0
    for n_more in (n_steps, 9 * n_steps):
        elapsed += seconds(model, n_more)
        model.save(file := io.BytesIO())
        figures.append([elapsed, peak_megabytes(), file.tell() / 1e6])
    return figures


def age(scale: float) -> Rows:
    """Each in a process of its own, whose peak includes the imports."""
    for name in ("Pendulum", "BitFlipping", "Breakout"):
        with ProcessPoolExecutor(1) as pool:
            young, old = pool.submit(on_one_thread, _lifetime, (name, count(5000, scale))).result()
        for measure, unit, *pair in zip(("time", "peak memory", "file"), ("s", "MB", "MB"), old, young, strict=True):
            yield row(f"{name}'s {measure}: 50,000 / 5,000 steps", *pair, unit)


def main() -> None:
    parts = {part.__name__: part for part in (against_dqn, against_sac, pong, environments, age)}
    parser = argument_parser(__doc__, seeds=1)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    options = parser.parse_args()
    print_setup()
    for name in options.only:
        print_table(["measure", "measured", "ratio"], on_one_thread(parts[name], (options.scale,)))


if __name__ == "__main__":
    main()
