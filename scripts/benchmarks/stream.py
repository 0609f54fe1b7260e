"""Continuous states, several objectives and a new task in each episode: UCBlvd beside LifelongLSVI.

Prints the medians over seeds, and writes continuous_stream.png.

    python scripts/benchmark.py stream
"""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from harness.measuring import argument_parser, in_parallel, print_setup, print_table
from lifelong_envs import TaskStream
from sb3_lifelong import LifelongLSVI, UCBlvd
from sb3_lifelong.callbacks import RegretCallback, ReplanningCallback

HORIZON, N_EPISODES, SMOOTHING = 12, 500, 50


class Fields(gym.Env):
    """A point on a plane. Each of two objectives pays for being near a place of its own."""

    observation_space = gym.spaces.Box(-1, 1, (2,))
    action_space = gym.spaces.Discrete(4)
    reward_space = gym.spaces.Box(0, 1, (2,))
    moves, places = 0.2 * np.array([(0, 1), (1, 0), (0, -1), (-1, 0)]), np.array([(0.6, 0.4), (-0.5, 0.5)])

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.place = self.np_random.uniform(-0.3, 0.3, 2)
        return np.float32(self.place), {}

    def step(self, action: int) -> Any:
        self.place = (self.place + self.moves[action] + self.np_random.normal(0, 0.02, 2)).clip(-1, 1)
        return np.float32(self.place), np.exp(-3 * np.square(self.place - self.places).sum(1)), False, False, {}


def run(kind: Any, seed: int, n_episodes: int) -> np.ndarray:
    """Each episode's return, and the planning calls so far."""
    warnings.filterwarnings("ignore", "RegretCallback has no oracle")
    episodes, planning = RegretCallback(), ReplanningCallback()
    kind("MlpPolicy", TaskStream(Fields(), "uniform", HORIZON), seed=seed).learn(
        n_episodes * HORIZON, [episodes, planning]
    )
    return np.array(
        [episodes.history["return"], planning.history["timestep"].searchsorted(episodes.history["timestep"])]
    )


def main() -> None:
    options = argument_parser(__doc__, seeds=3).parse_args()
    print_setup()
    n_episodes, figure, rows = max(2, round(N_EPISODES * options.scale)), Figure((9, 3), layout="constrained"), []
    left, right = figure.subplots(1, 2)
    for kind in (LifelongLSVI, UCBlvd):
        runs = np.array(in_parallel(run, [(kind, seed, n_episodes) for seed in range(options.seeds)], options.jobs))
        window = min(SMOOTHING, n_episodes)
        smoothed = [np.convolve(returns, np.ones(window) / window, "valid") for returns in runs[:, 0]]
        left.plot(np.arange(window, n_episodes + 1), np.median(smoothed, 0), label=kind.__name__)
        right.plot(np.arange(n_episodes) + 1, np.median(runs[:, 1], 0))
        figures = runs[:, 0].mean(1), runs[:, 0, n_episodes // 2 :].mean(1), runs[:, 1, -1]
        rows.append([kind.__name__, *(float(np.median(each)) for each in figures)])
    left.set(xlabel="episode", ylabel=f"return, over {SMOOTHING} episodes")
    right.set(xlabel="episode", ylabel="planning calls")
    left.legend()
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "continuous_stream.png", dpi=100)
    print_table(["Class", "Return", "In the second half", "Planning calls"], rows)
