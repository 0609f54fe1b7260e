"""One run of MORL-Baselines' deep GPI-LS, for benchmark_learned.py. It runs in the peer's own environment.

Reads a job as JSON, and prints the steps, the training seconds and the expected utility at each checkpoint. The
settings are those of the library's minecart example, with one gradient step per step. Prioritised replay stays on, as
in the class's defaults: release 1.3.0 fails without it.
"""

import contextlib
import json
import random
import sys
import time
from typing import Any

import mo_gymnasium
import numpy as np
import torch as th
from morl_baselines.multi_policy.gpi_pd.gpi_pd import GPILS

SETTINGS = {
    "num_nets": 2,
    "max_grad_norm": None,
    "learning_rate": 3e-4,
    "batch_size": 128,
    "net_arch": [256] * 4,
    "buffer_size": 200_000,
    "initial_epsilon": 1.0,
    "final_epsilon": 0.05,
    "epsilon_decay_steps": 50_000,
    "learning_starts": 100,
    "gradient_updates": 1,
    "target_net_update_freq": 200,
    "tau": 1,
}


def utility(agent: Any, env: Any, job: dict[str, Any]) -> float:
    total = 0.0
    for index, task in enumerate(np.array(job["tasks"])):
        state, weight, is_over = env.reset(seed=1000 + index)[0], 1.0, False
        while not is_over:
            state, reward, terminated, truncated, _ = env.step(agent.eval(state, task))
            total, weight, is_over = total + weight * task @ reward, weight * job["gamma"], terminated or truncated
    return total / len(job["tasks"])


def main() -> None:
    job = json.loads(sys.stdin.readline())
    env, eval_env, trial = (mo_gymnasium.make(job["env"], max_episode_steps=job["horizon"]) for _ in range(3))
    for seed in (random.seed, np.random.seed, th.manual_seed, env.action_space.seed):
        seed(job["seed"])
    agent = GPILS(env, gamma=min(job["gamma"], 0.99), seed=job["seed"], log=False, **SETTINGS)
    update, origin = agent.update, time.perf_counter()

    def update_and_report(weight: Any) -> None:
        nonlocal origin
        update(weight)
        paused = time.perf_counter()
        is_over = agent.global_step >= job["steps"] or paused - origin >= job["seconds"]
        if agent.global_step % 10_000 == 0 or is_over:
            row = [agent.global_step, paused - origin, utility(agent, trial, job)]
            print(json.dumps(row), file=sys.__stdout__, flush=True)
            origin += time.perf_counter() - paused
        if is_over:
            sys.exit()

    agent.update = update_and_report
    with contextlib.redirect_stdout(None):
        agent.train(10**7, eval_env, np.zeros(agent.reward_dim), checkpoints=False)


if __name__ == "__main__":
    main()
