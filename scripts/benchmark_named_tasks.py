"""Known rewards that were never played, and the cost of many tasks. It needs the extra [benchmark]."""

import io
import time
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text import FrozenLakeEnv
from stable_baselines3.common.callbacks import BaseCallback

from lifelong_envs.oracles import table_optimum
from measuring import argument_parser, count, number, on_one_thread, print_setup, print_table, row
from problems import Floor
from sb3_lifelong import LifelongLSVI, UCBlvd, UCBlvdGPI

Rows = Iterator[list[Any]]
SIDE, HORIZON = 6, 20


def lake(prize: int) -> gym.Env:
    """Six by six, with no holes. A fifth of the moves slip, and each step onto the prize pays."""
    env = FrozenLakeEnv(desc=["S" + "F" * (SIDE - 1), *["F" * SIDE] * (SIDE - 1)], success_rate=0.8)
    for actions in env.P.values():
        for action, outcomes in actions.items():
            actions[action] = [(chance, to, float(to == prize), False) for chance, to, _, _ in outcomes]
    return gym.wrappers.TimeLimit(env, HORIZON)


def on_floor(kind: Any, seed: int, n_steps: int) -> float:
    """Played for one corner, and then paid for the opposite one."""
    env = gym.wrappers.TransformReward(Floor(SIDE), lambda rewards: float(rewards[2]))
    model = kind("MlpPolicy", gym.wrappers.TimeLimit(env, HORIZON), seed=seed).learn(n_steps)
    model.set_task("other corner", reward=lambda states, actions, next_states: (next_states == 0).all(1))
    task = np.array([1.0, 0, 0])
    return Floor(SIDE).value(model, task, HORIZON) / Floor(SIDE).optimum(task[None], HORIZON)[0]


def on_lake(kind: Any, seed: int, n_steps: int) -> float:
    """The same, where the first task leaves most pairs near the second prize with only one or two tries."""
    model, prize = kind("MlpPolicy", lake(SIDE - 1), seed=seed).learn(n_steps), SIDE**2 - SIDE
    model.set_task("other corner", reward=lambda states, actions, next_states: next_states == prize)
    values, table = np.zeros(SIDE**2), lake(prize).unwrapped.P
    for step in reversed(range(HORIZON)):
        actions = model.predict(np.arange(SIDE**2), (np.full(SIDE**2, step),), deterministic=True)[0]
        values = np.array([sum(p * (r + values[to]) for p, to, r, _ in table[s][a]) for s, a in enumerate(actions)])
    return values[0] / table_optimum(table, HORIZON)[0]


def tables(scale: float, n_seeds: int) -> Rows:
    for name, share_of_optimum in (("floor", on_floor), ("lake", on_lake)):
        for kind in (UCBlvd, LifelongLSVI, UCBlvdGPI):
            shares = [share_of_optimum(kind, seed, count(6000, scale)) for seed in range(n_seeds)]
            label = f"{kind.__name__} on the {name}: share of the optimum"
            yield [label, ", ".join(map(number, shares)), np.median(shares)]


class Log(BaseCallback):
    def __init__(self) -> None:
        super().__init__()
        self.rows: list[Any] = []

    def _on_training_start(self) -> None:
        self._state = self.model._last_obs[0]

    def _on_step(self) -> bool:
        following, ends = self.locals["new_obs"][0], self.locals["dones"][0]
        reached = self.locals["infos"][0].get("terminal_observation", following)
        self.rows.append((self._state, self.locals["actions"][0], reached, ends))
        self._state = following
        return True


def pendulum_return(model: Any, reward: Any) -> float:
    env, total = gym.make("Pendulum-v1"), 0.0
    for seed in range(5):
        state = env.reset(seed=seed)[0]
        for _ in range(200):
            action = model.predict(state, deterministic=True)[0]
            before, state = state, env.step(action)[0]
            total += float(reward(before[None], action[None], state[None])[0])
    return total / 5


def network(scale: float, n_seeds: int) -> Rows:
    rewards = {"spin": lambda s, a, n: n[:, 2], "hang still": lambda s, a, n: -n[:, 0] - 0.1 * n[:, 2] ** 2}
    returns = np.zeros((len(rewards), 2, n_seeds))
    for seed in range(n_seeds):
        model = UCBlvdGPI("MlpPolicy", "Pendulum-v1", seed=seed).learn(count(8000, scale), log := Log())
        states, actions, next_states, ends = map(np.array, zip(*log.rows, strict=True))
        data = {"observations": states, "actions": actions, "next_observations": next_states, "truncations": ends}
        for index, (name, reward) in enumerate(rewards.items()):
            relabelled = data | {"rewards": reward(states, actions, next_states), "terminations": 0 * ends}
            fresh = UCBlvdGPI("MlpPolicy", "Pendulum-v1", seed=seed).learn_offline(relabelled)
            model.set_task(name, reward=reward, progress_bar=False)
            returns[index, :, seed] = [pendulum_return(each, reward) for each in (model, fresh)]
    for name, pair in zip(rewards, np.median(returns, 2), strict=True):
        yield row(f"Pendulum, {name}: set_task / learn_offline", *pair, "")


def _costs(make_env: Any, n_tasks: int, scale: float) -> list[float]:
    """Both lives have the same steps in all, so they differ only in their tasks."""
    turn = count(15_000 / n_tasks, scale)
    model = UCBlvdGPI("MlpPolicy", make_env(0), seed=0).learn(turn)
    for task in range(1, n_tasks):
        model.set_task(f"task {task}", env=make_env(task)).learn(turn)
    model.save(file := io.BytesIO())
    observation, n_steps, started = make_env(0).reset(seed=0)[0], count(4000, scale), time.process_time()
    model.set_task("last", env=make_env(n_tasks)).learn(n_steps)
    learned = time.process_time()
    for index in range(n_steps):
        model.predict(observation, deterministic=True, task=model.tasks[index % n_tasks])
    return [1e6 * (learned - started) / n_steps, 1e6 * (time.process_time() - learned) / n_steps, file.tell() / 1e6]


def many_tasks(scale: float, n_seeds: int) -> Rows:
    def pendulum(task: int) -> gym.Env:
        return gym.wrappers.TransformReward(gym.make("Pendulum-v1"), lambda reward: -abs(reward + task / 10))

    for name, make_env in (("A table", lambda task: lake(1 + task % 35)), ("A network", pendulum)):
        many, few = (_costs(make_env, n_tasks, scale) for n_tasks in (50, 5))
        for measure, unit, *pair in zip(("step", "predict", "file"), ("µs", "µs", "MB"), many, few, strict=True):
            yield row(f"{name}'s {measure}: 50 tasks / 5", *pair, unit)


def main() -> None:
    parts = {part.__name__: part for part in (tables, network, many_tasks)}
    parser = argument_parser(__doc__, seeds=3)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    options = parser.parse_args()
    print_setup()
    for name in options.only:
        print_table(["measure", "measured", "ratio"], on_one_thread(parts[name], (options.scale, options.seeds)))


if __name__ == "__main__":
    main()
