"""UCBlvdGPI with default arguments on continuous, large and visual environments, beside its peers.

Each run is on one thread, and is timed by its CPU seconds. Its curve is kept under --out, so the same command goes on
where it stopped. Greedy returns are means over 30 episodes, each with a task of its own, and their time is not counted.
It needs the extra [benchmark]. Deep GPI-LS needs an environment of its own:

    python -m venv .venv-morl && .venv-morl/bin/pip install morl-baselines==1.3.0
    python scripts/benchmark_learned.py --peer-python .venv-morl/bin/python
"""

import io
import json
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import BaseCallback

from measuring import PEERS, argument_parser, in_parallel, number, print_setup, print_table, stream, with_threads
from problems import Catch
from sb3_lifelong import UCBlvdGPI
from sb3_lifelong.cli.plots import new_figure

N_EPISODES = 30


def breakout() -> gym.Env:
    from minatar.gym import BaseEnv

    return gym.wrappers.TimeLimit(BaseEnv("breakout", use_minimal_action_set=True), 1000)  # MinAtar/Breakout-v1


def door_key() -> gym.Env:
    from minigrid.wrappers import ImgObsWrapper

    return ImgObsWrapper(gym.make("MiniGrid-DoorKey-5x5-v0", max_episode_steps=250))


@dataclass(frozen=True)
class Case:
    """:param threshold: the environment's own, at which a run's time is taken"""

    make: Callable[[], gym.Env]
    steps: int
    peers: tuple[str, ...] = ()
    threshold: float = np.inf
    gamma: float = 1.0
    policy: str = "MlpPolicy"


def classic(name: str, steps: int) -> Case:
    return Case(partial(gym.make, name), steps, ("DQN", "PPO"), gym.spec(name).reward_threshold)


CASES = {
    "CartPole-v1": classic("CartPole-v1", 7_500),
    "Acrobot-v1": classic("Acrobot-v1", 7_500),
    "MountainCar-v0": classic("MountainCar-v0", 7_500),
    "LunarLander-v3": classic("LunarLander-v3", 75_000),
    "mo-lunar-lander-v3": Case(partial(stream, "mo-lunar-lander-v3", 1000), 100_000, ("GPI-LS",)),
    "four-room-v0": Case(partial(stream, "four-room-v0", 200), 100_000),
    "minecart-v0": Case(partial(stream, "minecart-v0", 100), 100_000, ("GPI-LS",), gamma=0.98),
    "Breakout": Case(breakout, 100_000, ("DQN",)),
    "DoorKey": Case(door_key, 20_000),
    "Catch": Case(lambda: gym.wrappers.TimeLimit(Catch(), 5), 4_000, policy="CnnPolicy"),
}


def trial_tasks(n_objectives: int) -> np.ndarray:
    return np.random.default_rng(5).dirichlet(np.ones(n_objectives), N_EPISODES)


def greedy_return(model: Any, envs: list[gym.Env], gamma: float = 1.0) -> float:
    """One episode in each environment, all played in one batch."""
    tasks = trial_tasks(getattr(envs[0], "n_objectives", 1))
    options = [{"task": task} if len(task) > 1 else None for task in tasks]
    playing = {env: env.reset(seed=1000 + index, options=options[index])[0] for index, env in enumerate(envs)}
    total, step, normalizer = 0.0, 0, model.get_vec_normalize_env()
    while playing:
        each = list(playing.values())
        batch = (
            {key: np.array([o[key] for o in each]) for key in each[0]} if isinstance(each[0], dict) else np.array(each)
        )
        batch = batch if normalizer is None else normalizer.normalize_obs(batch)
        actions, _ = model.predict(batch, (np.full(len(each), step),), deterministic=True)
        for env, action in zip(list(playing), actions, strict=True):
            playing[env], reward, terminated, truncated, _ = env.step(action)
            total += gamma**step * float(reward)
            if terminated or truncated:
                del playing[env]
        step += 1
    return total / len(envs)


class Curve(BaseCallback):
    """Rows of steps, training seconds and greedy return, each time that the steps have grown by a factor."""

    def __init__(self, case: Case, n_steps: int, growth: float, stops: bool) -> None:
        super().__init__()
        self._case, self._n_steps, self._growth, self._stops = case, n_steps, growth, stops
        self._envs, self._due = [case.make() for _ in range(N_EPISODES)], 1000
        self.rows: list[list[float]] = []
        self._origin = time.process_time()

    def _on_step(self) -> bool:
        if self.num_timesteps < min(self._due, self._n_steps):
            return True
        paused, self._due = time.process_time(), self._growth * self.num_timesteps
        earned = greedy_return(self.model, self._envs, self._case.gamma)
        self.rows.append([self.num_timesteps, paused - self._origin, earned])
        self._origin += time.process_time() - paused
        return self.num_timesteps < self._n_steps and not (self._stops and earned >= self._case.threshold)


def run_ours(case: Case, seed: int, n_steps: int) -> dict[str, Any]:
    model = UCBlvdGPI(case.policy, case.make(), gamma=case.gamma, seed=seed)
    curve = Curve(case, n_steps, 1.15 if np.isfinite(case.threshold) and n_steps <= case.steps else 1.5, stops=False)
    model.learn(n_steps, curve).save(file := io.BytesIO())
    return {"calls": model.n_planning_calls, "model": str(model.features), "bytes": file.tell(), "curve": curve.rows}


def run_sb3(name: str, method: str, seed: int, scale: float) -> dict[str, Any]:
    """With the Zoo's settings and budget, until the threshold. Where the Zoo has none, with SB3's defaults."""
    case = CASES[name]
    if name in gym.registry:
        from peers.zoo import tuned

        model, n_steps = tuned(method, name, seed)
    else:
        model, n_steps = DQN(case.policy, case.make(), seed=seed, device="cpu"), case.steps
    curve = Curve(case, max(2, round(n_steps * scale)), 1.15, stops=True)
    model.learn(n_steps, curve)
    return {"curve": curve.rows}


def run_gpi_ls(name: str, seed: int, options: Any) -> dict[str, Any]:
    case, env = CASES[name], CASES[name].make()
    job = {"env": name, "horizon": env.horizon, "gamma": case.gamma, "seed": seed, "seconds": options.peer_seconds}
    job |= {"steps": case.steps * options.scale, "tasks": trial_tasks(env.n_objectives).tolist()}
    command = [options.peer_python, "-W", "ignore", str(PEERS / "morl_deep.py")]
    output = subprocess.check_output(command, input=json.dumps(job) + "\n", text=True, env=with_threads(1))
    return {"curve": [json.loads(line) for line in output.splitlines() if line.startswith("[")]}


def run(name: str, method: str, seed: int, options: Any) -> dict[str, Any]:
    path: Path = options.out / "learned" / f"{name}_{method}_{seed}_{options.scale:g}.json"
    if not path.exists():
        if method == "UCBlvdGPI":
            result = run_ours(CASES[name], seed, max(2, round(CASES[name].steps * options.scale)))
        else:
            result = (
                run_gpi_ls(name, seed, options) if method == "GPI-LS" else run_sb3(name, method, seed, options.scale)
            )
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(result))
    return json.loads(path.read_text())


def first_to_reach(curve: np.ndarray, threshold: float) -> tuple[float, float, float]:
    """The steps and seconds of the first checkpoint at the threshold, else of the last; and 1 if there is one."""
    reached = np.flatnonzero(curve[:, 2] >= threshold)
    return *curve[reached[0] if len(reached) else -1, :2], float(len(reached) > 0)


def plot(name: str, runs: dict[str, list[np.ndarray]], out: Path) -> None:
    figure, panels = new_figure(2)
    for column, (panel, label) in enumerate(zip(panels, ("environment steps", "training seconds"), strict=True)):
        for color, (method, curves) in enumerate(runs.items()):
            for seed, curve in enumerate(curves):
                panel.plot(*curve[:, [column, 2]].T, ".-", color=f"C{color}", label=None if seed else method, lw=1)
        panel.set(xlabel=label, ylabel="expected utility", title=name, xscale=("linear", "log")[column])
    panels[0].legend(frameon=False)
    figure.savefig(out / f"learned_{name}.png")


def report(name: str, results: dict[str, list[dict[str, Any]]], out: Path) -> None:
    case, rows = CASES[name], []
    runs = {method: [np.array(result["curve"]) for result in each] for method, each in results.items()}
    for method, curves in runs.items():
        steps, seconds, earned = np.median([curve[-1] for curve in curves], 0)
        calls = np.median([result.get("calls", np.nan) for result in results[method]])
        row = [method, earned, " ".join(number(curve[-1, 2]) for curve in curves), steps, seconds, calls]
        firsts = np.array([first_to_reach(curve, case.threshold) for curve in curves])
        rows.append(
            row + ([f"{firsts[:, 2].sum():.0f}", *np.median(firsts[:, :2], 0)] if case.threshold < np.inf else [])
        )
    header = [
        name,
        "last return",
        "by seed",
        "steps",
        "seconds",
        "calls",
        "seeds at the threshold",
        "steps to it",
        "seconds to it",
    ]
    print_table(header[: len(rows[0])], rows)
    ours = results["UCBlvdGPI"]
    print(f"Ours ended with {ours[0]['model']}, in a file of {ours[0]['bytes'] / 1e6:.1f} MB.\n")
    if "GPI-LS" in runs:
        plot(name, runs, out)
    if name == "minecart-v0":
        front = np.array(case.make().unwrapped.pareto_front(gamma=case.gamma))
        print(f"The utility of minecart's front is {(trial_tasks(3) @ front.T).max(1).mean():.3f}.\n")


def main() -> None:
    parser = argument_parser(__doc__, seeds=3)
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--peers", nargs="*", choices=["DQN", "PPO", "GPI-LS"], default=["DQN", "PPO", "GPI-LS"])
    parser.add_argument("--peer-python", help="a Python that has morl-baselines; without it, GPI-LS is left out")
    parser.add_argument("--peer-seconds", type=float, default=1000, help="after which GPI-LS is stopped")
    options = parser.parse_args()
    print_setup()
    peers = [peer for peer in options.peers if peer != "GPI-LS" or options.peer_python]
    # A peer's long runs have one seed.
    calls = [
        (name, method, seed, options)
        for name in options.only
        for method in ("UCBlvdGPI", *(peer for peer in CASES[name].peers if peer in peers))
        for seed in range(options.seeds if method == "UCBlvdGPI" or CASES[name].steps < 10_000 else 1)
    ]
    results: dict[str, dict[str, list[dict[str, Any]]]] = {name: {} for name in options.only}
    for (name, method, *_), result in zip(calls, in_parallel(run, calls, options.jobs), strict=True):
        results[name].setdefault(method, []).append(result)
    for name, by_method in results.items():
        report(name, by_method, options.out)


if __name__ == "__main__":
    main()
