"""A whole engine, as docs/architecture.md describes: value iteration on the counts of a Discrete environment."""

import numpy as np
import torch as th

from sb3_lifelong.agent.engine import Engine
from sb3_lifelong.agent.plan import Plan
from sb3_lifelong.agent.results import Report
from sb3_lifelong.algorithms.base import BaseLifelongAlgorithm
from sb3_lifelong.algorithms.policy import AgentPolicy


class Lookup(th.nn.Module):
    def __init__(self, actions):
        super().__init__()
        self.register_buffer("actions", th.tensor(actions))

    def forward(self, rows, tasks, steps, valid):
        return self.actions[rows[:, 0].long()]


class TablePlan(Plan):
    def __init__(self, actions):
        self.actions = actions

    def choose(self, batch):
        return self.actions[batch.rows[:, 0].astype(int)]

    def export(self):
        return Lookup(self.actions)

    def state_dict(self):
        return {"actions": self.actions}


class CountingEngine(Engine):
    name, description = "counts", "value iteration on counts"

    def plan(self, request):
        domain, task = self.problem.domain, self.tasks[request.task]
        shape = int(domain.codec.high[0]) + 1, domain.n_actions
        q = np.random.default_rng([self.problem.progress.seed, self.problem.progress.n_calls]).random(shape)
        if len(played := self.buffer.played(request.task if task.learns_reward else None)):
            steps = self.buffer.transitions(played)
            rewards = steps.rewards if task.learns_reward else task.rewards_of(steps)
            pairs = np.ravel_multi_index((steps.states[:, 0].astype(int), steps.actions), shape)
            counts = np.bincount(pairs, minlength=q.size)
            for _ in range(self.problem.horizon_of(request.task)):
                targets = rewards + ~steps.terminated * q.max(1)[steps.next_states[:, 0].astype(int)]
                means = np.bincount(pairs, targets, q.size) / counts.clip(min=1)
                q = np.where(counts, means, q.max()).reshape(shape)  # what was never tried may be the best
        return TablePlan(q.argmax(1)), Report(tasks_solved=1)

    def load_plan(self, state, task):
        return TablePlan(state["actions"].cpu().numpy())


class CountingPolicy(AgentPolicy):
    algorithm_name = "Counting"

    def _new_engine(self, problem, saved):
        return CountingEngine(problem)


class Counting(BaseLifelongAlgorithm):
    algorithm_name, zoo_name = "Counting", "counting"

    def __init__(self, policy, env, _init_setup_model=True, **arguments):
        super().__init__(CountingPolicy, env, **arguments)
        if _init_setup_model:
            self._start()
