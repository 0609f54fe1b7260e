"""Continuous actions: returns, seconds, zero-shot known rewards, families after exploring, and forecasts.

Each run is on one thread, and is timed by its CPU seconds. It prints a line when it ends, and the medians follow. A
zero-shot return is followed by its forecast, and by 1 if the forecast is supported. Models and figures are
kept under --out, so a later command plans from the same steps.

    python scripts/benchmark.py dyna --only HalfCheetah Pendulum --known
    python scripts/benchmark.py dyna --only tanks Reacher --explore --family
    python scripts/benchmark.py dyna --only Swimmer --algorithm SAC
"""

import json
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np
from stable_baselines3 import SAC

from harness import playing
from harness.measuring import argument_parser, medians_over_seeds
from harness.plants import PLANTS, Plant
from sb3_lifelong import LifelongDyna, LifelongWarning, UCBlvdGPI
from sb3_lifelong.dyna.config import CONFIG

ALGORITHMS: dict[str, Any] = {kind.__name__: kind for kind in (LifelongDyna, UCBlvdGPI, SAC)}
Figures = dict[str, float]
N_CHECKPOINTS, SHORT = 3, 200


@cache
def environments(make: Callable[[], gym.Env]) -> list[gym.Env]:
    """Short episodes are played many at a time."""
    return [make() for _ in range(20 if make().get_wrapper_attr("_max_episode_steps") <= SHORT else 1)]


def mean_return(plant: Plant, act: Callable[..., Any] | None, reward: Callable[..., Any] | None = None) -> float:
    """Of whole episodes from fixed seeds: 100 short ones, or else up to 30, for about 5,000 steps. With no ``act``,
    actions are random."""
    envs, episodes = environments(plant.make), list[playing.Episode]()
    most_episodes, most_steps = (100, np.inf) if len(envs) > 1 else (30, 5000)
    while sum(len(each.actions) for each in episodes) < most_steps and len(episodes) < most_episodes:
        episodes += playing.play(act, envs, 500 + len(episodes))
    return playing.mean_return(episodes, reward)


def judged(model: Any, plant: Plant, name: str, reward: Any, **member: Any) -> Figures:
    figures = {name: mean_return(plant, partial(model.predict, **member), reward)}
    if isinstance(model, LifelongDyna):
        forecast = model.forecast(**member)
        figures |= {
            f"{name} at random": mean_return(plant, None, reward),
            f"{name} forecast": forecast.episode_return,
            f"{name} uncertainty": forecast.uncertainty,
            f"{name} novelty": forecast.novelty,
            f"{name} supported": forecast.is_supported,
        }
    return figures


def zero_shot(model: Any, plant: Plant, options: Any) -> Figures:
    figures, rewards = {}, plant.explored if options.explore and plant.explored else plant.rewards
    for name, reward in rewards.items() if options.known else ():
        started = time.process_time()
        model.set_task(name, reward=reward, progress_bar=False)
        figures |= {f"seconds to plan {name}": time.process_time() - started} | judged(model, plant, name, reward)
    if options.family and (family := plant.family):
        model.set_task("family", reward=family.reward, parameters=family.space, progress_bar=False)
        for member in family.tried:

            def reward(*steps: np.ndarray, member: list[float] = member) -> np.ndarray:
                return family.reward(*steps, np.tile(member, (len(steps[0]), 1)))

            figures |= judged(model.set_task("family"), plant, f"member {member}", reward, parameters=member)
            if options.alone:
                figures |= judged(
                    model.set_task("alone", reward=reward, progress_bar=False), plant, f"alone {member}", reward
                )
    return figures


def trained(plant: Plant, steps: int, seed: int, arguments: dict[str, str], options: Any) -> tuple[Any, Figures]:
    model = ALGORITHMS[options.algorithm]("MlpPolicy", plant.make(), seed=seed, **arguments)
    figures, seconds = {}, 0.0
    if plant.log:
        return model.learn_offline(plant.log(steps, seed)), figures
    for checkpoint in [N_CHECKPOINTS] if options.explore else range(1, N_CHECKPOINTS + 1):
        started, n_steps = time.process_time(), steps * checkpoint // N_CHECKPOINTS
        (model.explore if options.explore else model.learn)(n_steps - model.num_timesteps, reset_num_timesteps=False)
        seconds += time.process_time() - started
        figures[f"seconds at {n_steps}"] = seconds
        if not options.explore:
            figures[f"return at {n_steps}"] = mean_return(plant, model.predict)
    return model, figures


def run(name: str, seed: int, options: Any) -> Figures:
    warnings.filterwarnings("ignore", "The data does not support", LifelongWarning)
    plant, changes = PLANTS[name], dict(each.split("=") for each in options.set)
    constants = {key: type(vars(CONFIG)[key])(changes.pop(key)) for key in vars(CONFIG) if key in changes}
    steps = max(N_CHECKPOINTS, round((options.steps or plant.steps) * options.scale))
    label = "_".join([options.algorithm, name, str(steps), *["explored"] * options.explore, *options.set, str(seed)])
    saved, results = (options.out / "dyna" / f"{label}.{suffix}" for suffix in ("zip", "json"))
    with mock.patch.dict(vars(CONFIG), constants):
        if results.exists():
            model, figures = ALGORITHMS[options.algorithm].load(saved), json.loads(results.read_text())
        else:
            model, figures = trained(plant, steps, seed, changes, options)
            saved.parent.mkdir(parents=True, exist_ok=True)
            model.save(saved)
            if isinstance(model, LifelongDyna) and model.policy.agent.latest(0) and not options.explore:
                figures |= judged(model, plant, "own", None)
            results.write_text(json.dumps(figures))
        figures |= zero_shot(model, plant, options)
    results.write_text(json.dumps(figures))
    return figures


def main() -> None:
    parser = argument_parser(__doc__, seeds=3)
    parser.add_argument("--algorithm", choices=ALGORITHMS, default="LifelongDyna")
    parser.add_argument("--steps", type=int, help="in place of each environment's own")
    parser.add_argument("--set", nargs="+", default=[], metavar="NAME=NUMBER", help="an argument, or a constant")
    parser.add_argument("--explore", action="store_true", help="explore, in place of learning")
    parser.add_argument("--known", action="store_true", help="then plan the known rewards")
    parser.add_argument("--family", action="store_true", help="then plan the family")
    parser.add_argument("--alone", action="store_true", help="and each of its tried members by itself")
    medians_over_seeds(parser, PLANTS, run)
