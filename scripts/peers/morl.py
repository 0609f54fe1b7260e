"""One run of MORL-Baselines' tabular GPI-LS or GPI-PD, for the benchmark baselines, in its own environment.

Reads a job as JSON. After each checkpoint it prints the steps, the training seconds and its return for each task.
"""

import contextlib
import json
import random
import sys
import time
from typing import Any

import mo_gymnasium
import numpy as np
from morl_baselines.common.evaluation import policy_evaluation_mo
from morl_baselines.common.weights import equally_spaced_weights
from morl_baselines.multi_policy.linear_support import linear_support
from morl_baselines.multi_policy.linear_support.linear_support import LinearSupport
from morl_baselines.multi_policy.multi_policy_moqlearning.mp_mo_q_learning import MPMOQLearning


def play(agent: Any, env: Any, task: np.ndarray) -> float:
    state, total, is_over = env.reset()[0], 0.0, False
    while not is_over:
        state, reward, terminated, truncated, _ = env.step(agent.eval(state, task))
        total, is_over = total + float(task @ reward), terminated or truncated
    return total


def evaluate_each_corner_once(support: LinearSupport) -> None:
    """For every corner weight, GPI-LS plays all the corner weights again, and loops over the returns. In a
    deterministic environment they repeat, so this keeps them for one iteration, and spares it most of its time."""
    played: dict[bytes, Any] = {}
    returns = np.empty(0)

    def evaluate(agent: Any, env: Any, weight: np.ndarray, rep: int) -> Any:
        if (key := weight.tobytes()) not in played:
            played[key] = policy_evaluation_mo(agent, env, weight, rep=rep)
        return played[key]

    def priority(weight: np.ndarray, vectors: list[np.ndarray]) -> float:
        nonlocal returns
        returns = returns if returns.size else np.array(vectors)
        return LinearSupport.gpi_ls_priority(support, weight, [vectors[(returns @ weight).argmax()]])

    linear_support.policy_evaluation_mo, support.gpi_ls_priority = evaluate, priority


def main() -> None:
    job = json.loads(sys.stdin.readline())
    # The peer trains under the environment's own, longer time limit, which helps it to explore.
    env, eval_env = mo_gymnasium.make(job["env"]), mo_gymnasium.make(job["env"], max_episode_steps=job["horizon"])
    env.action_space.seed(job["seed"])
    np.random.seed(job["seed"])
    random.seed(job["seed"])
    setting, prioritised = job["setting"], job["method"] == "GPI-PD"
    per_iteration = setting.pop("per_iteration")
    agent = MPMOQLearning(
        env,
        weight_selection_algo="random" if "random" in job["method"] else "gpi-ls",
        use_gpi_policy=True,
        dyna=prioritised,
        gpi_pd=prioritised,
        seed=job["seed"],
        log=False,
        **setting,
    )
    equally_spaced_weights(agent.reward_dim, n=agent.reward_dim)  # train wants these only for logs, and caches them
    seconds, reported = 0.0, 0
    while agent.global_step < job["steps"]:
        evaluate_each_corner_once(agent.linear_support)
        started = time.perf_counter()
        with contextlib.redirect_stdout(None):
            # The environment is deterministic, so one episode evaluates a policy.
            agent.train(
                per_iteration,
                eval_env,
                np.zeros(agent.reward_dim),
                timesteps_per_iteration=per_iteration,
                num_eval_weights_for_front=agent.reward_dim,
                num_eval_episodes_for_front=1,
            )
        seconds += time.perf_counter() - started
        if agent.global_step >= min(1.15 * reported, job["steps"]) or time.perf_counter() - started > 10:
            returns, reported = [play(agent, eval_env, np.array(task)) for task in job["tasks"]], agent.global_step
            print(json.dumps({"steps": reported, "seconds": seconds, "returns": returns}), flush=True)


if __name__ == "__main__":
    main()
