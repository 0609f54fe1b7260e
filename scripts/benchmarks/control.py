"""LifelongDyna on process plants, beside PID controllers.

A cost is minus the return, summed over three set-points. An offset is the mean error of an episode's last 30 readings,
at the set-point where that is largest. Each run prints a line when it ends, and the medians follow.

    python scripts/benchmark.py control
    python scripts/benchmark.py control --only reactor limits
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from sb3_contrib import RecurrentPPO

from harness.measuring import argument_parser, count, medians_over_seeds
from harness.playing import mean_return, play
from harness.processes import HEATER, LAGGED_TANKS, QUADRUPLE_TANK, REACTOR, Process
from sb3_lifelong import LifelongDyna

Figures = dict[str, float]
N_EPISODES, N_ROWS, WEAR, LIMIT = 8, 6000, 0.2, 330


def scored(name: str, predict: Callable[..., Any], process: Process, wear: float = 0.0) -> Figures:
    costs, offsets, envs = [], [], [process.make(wear) for _ in range(N_EPISODES)]
    for target in process.tried:
        episodes = play(partial(predict, parameters=np.array(target)), envs, 1000)
        costs.append(-mean_return(episodes, partial(process.reward, targets=target)))
        settled = np.array([np.mean(each.observations[-30:], 0)[process.pid.columns] for each in episodes])
        offsets.append(abs(settled - target).max(1).mean())
    return {f"{name}: cost": sum(costs), f"{name}: offset": max(offsets)}


def from_log(process: Process, seed: int, scale: float, power: int = 1, **arguments: Any) -> Figures:
    """:param power: of the error, in the reward that is planned. The cost is always the plain error."""

    def reward(*step: np.ndarray) -> np.ndarray:
        return -(abs(process.reward(*step)) ** power)

    started, figures = time.process_time(), {}
    model = LifelongDyna("MlpPolicy", process.make(0), offset_free=True, seed=seed, effort=scale, **arguments)
    model.learn_offline(process.log(count(N_ROWS, scale) + 100, seed))
    model.set_task("hold", reward=reward, parameters=process.family, progress_bar=False)
    figures["seconds"] = time.process_time() - started
    for state, wear in (("clean", 0.0), ("worn", WEAR)):
        figures |= scored(state, model.predict, process, wear) | scored(
            f"{state}, PID", process.pid.predict, process, wear
        )
    return figures | scored("worn, no state", lambda *given, **named: model.predict(given[0], **named), process, WEAR)


def limits(seed: int, scale: float) -> Figures:
    """The most conversion under 330 K. The temperatures are the true ones."""

    def conversion(states: np.ndarray, actions: np.ndarray, next_states: np.ndarray) -> np.ndarray:
        return 1 - next_states[:, 0]

    def note(observation: np.ndarray) -> np.ndarray:
        seen.append(plant.unwrapped.temperature)
        return observation

    seen, plant = list[float](), gym.wrappers.TransformObservation(REACTOR.make(0), note, None)
    box = spaces.Box(np.float32([-np.inf] * 3), np.float32([np.inf, LIMIT, np.inf]))
    model = LifelongDyna("MlpPolicy", plant, limits=box, seed=seed, effort=scale)
    model.learn_offline(REACTOR.log(count(N_ROWS, scale) + 100, seed)).set_task("most", reward=conversion)
    figures = {
        "return": mean_return(play(model.predict, [REACTOR.make(0) for _ in range(N_EPISODES)], 1000), conversion)
    }
    for go_on in (model.learn, model.explore):
        seen.clear()
        go_on(count(1000, scale))
        name = go_on.__name__
        figures |= {f"{name}: % over": 100 * np.mean(np.greater(seen, LIMIT)), f"{name}: highest": max(seen)}
    return figures


def lagged_tanks(seed: int, scale: float) -> Figures:
    model = LifelongDyna("MlpPolicy", LAGGED_TANKS.make(0), history=8, seed=seed, effort=scale)
    model.explore(count(3000, scale))
    model.set_task("hold", reward=LAGGED_TANKS.reward, parameters=LAGGED_TANKS.family, progress_bar=False)
    figures = scored("explored", model.predict, LAGGED_TANKS)
    figures |= scored("learned", model.learn(count(1500, scale)).predict, LAGGED_TANKS)
    return figures | scored("PID", LAGGED_TANKS.pid.predict, LAGGED_TANKS)


def blind_pendulum(seed: int, scale: float) -> Figures:
    def make() -> gym.Env:
        return gym.wrappers.TransformObservation(gym.make("Pendulum-v1"), lambda o: o[:2], spaces.Box(-1, 1, (2,)))

    models = {
        "history=4": LifelongDyna("MlpPolicy", make(), history=4, seed=seed, effort=scale),
        "RecurrentPPO": RecurrentPPO("MlpLstmPolicy", make(), seed=seed),
    }
    return {
        name: mean_return(play(model.learn(count(4000, scale)).predict, [make() for _ in range(20)], 500))
        for name, model in models.items()
    }


RUNS = {
    "reactor": partial(from_log, REACTOR),
    "reactor-squared": partial(from_log, REACTOR, power=2),
    "limits": limits,
    "lagged-tanks": lagged_tanks,
    "blind-pendulum": blind_pendulum,
    # No default was chosen on these.
    "quadruple-tank": partial(from_log, QUADRUPLE_TANK),
    "heater": partial(from_log, HEATER, history=4),
}


def run(name: str, seed: int, options: Any) -> Figures:
    return RUNS[name](seed, options.scale)


def main() -> None:
    medians_over_seeds(argument_parser(__doc__, seeds=3), RUNS, run)
