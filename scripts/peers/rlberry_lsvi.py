"""Times rlberry-scool's LSVI-UCB on a grid, for the benchmark speed. It runs in the peer's own environment."""

import json
import sys
import time
from typing import Any

import numpy as np
from grid import HORIZON, N_ACTIONS, N_STATES, Grid
from rlberry_scool.agents.linear import LSVIUCBAgent


class OneHot:
    shape = (N_STATES * N_ACTIONS,)

    def __init__(self, env: Any) -> None:
        self._table = np.eye(*self.shape).reshape(N_STATES, N_ACTIONS, -1)

    def map(self, state: int, action: int) -> np.ndarray:
        return self._table[state, action]


agent = LSVIUCBAgent(Grid(), HORIZON, OneHot, gamma=1.0)
started = time.perf_counter()
agent.fit(int(sys.argv[1]))
print(json.dumps({"seconds": time.perf_counter() - started, "steps": agent.total_time_steps}))
