"""One run of MORL-Baselines' continuous GPI-LS, for benchmark_tasks.py. It runs in the peer's own environment.

Reads a job as JSON, and prints the steps, the CPU seconds and the expected utility when its time is up. The settings
are the class's defaults, but for one gradient step per step, so that it gets further in that time.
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
from morl_baselines.multi_policy.gpi_pd.gpi_pd_continuous_action import GPILSContinuousAction


def utility(agent: Any, env: Any, job: dict[str, Any]) -> float:
    total = 0.0
    for index, task in enumerate(np.array(job["tasks"])):
        state, is_over = env.reset(seed=1000 + index)[0], False
        while not is_over:
            state, reward, terminated, truncated, _ = env.step(agent.eval(state, task))
            total, is_over = total + task @ reward, terminated or truncated
    return total / len(job["tasks"])


def main() -> None:
    job = json.loads(sys.stdin.readline())
    env, eval_env, trial = (mo_gymnasium.make(job["env"]) for _ in range(3))
    for seed in (random.seed, np.random.seed, th.manual_seed, env.action_space.seed):
        seed(job["seed"])
    agent = GPILSContinuousAction(env, gradient_updates=1, seed=job["seed"], log=False)
    update, origin = agent.update, time.process_time()

    def update_and_report(weight: Any) -> None:
        update(weight)
        if (seconds := time.process_time() - origin) >= job["seconds"]:
            print(json.dumps([agent.global_step, seconds, utility(agent, trial, job)]), file=sys.__stdout__, flush=True)
            sys.exit()

    agent.update = update_and_report
    with contextlib.redirect_stdout(None):
        agent.train(10**7, eval_env, np.zeros(agent.reward_dim), checkpoints=False)


if __name__ == "__main__":
    main()
