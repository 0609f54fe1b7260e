"""A household robot: the paper's motivating story as a small stochastic grid world."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from lifelong_envs.oracles import TabularModel
from lifelong_envs.tabular import TabularTaskEnv
from lifelong_envs.tasks import Assignment, Episode, Tasks, TaskSource

# Table, Sink, laundry Basket, Washer, broom Closet, Kitchen floor, Dock; # is a wall.
LAYOUT = ("T.KS", ".#..", "B.D.", "C..W")
CHORES = ("dishes", "laundry", "clean-up")
EMPTY, GLASS, CLOTHES, BROOM = range(4)
MOVES = ((-1, 0), (1, 0), (0, -1), (0, 1))
USE = len(MOVES)
STALL_CHANCE, DROP_CHANCE = 0.05, 0.08

_CELLS = {(row, column): mark for row, line in enumerate(LAYOUT) for column, mark in enumerate(line) if mark != "#"}
_DOCK = next(cell for cell, mark in _CELLS.items() if mark == "D")
_PICKED_UP_AT = {"T": GLASS, "B": CLOTHES, "C": BROOM}
_CHORE_DONE_AT = {("S", GLASS): 0, ("W", CLOTHES): 1}


class Home(NamedTuple):
    cell: tuple[int, int]
    held: int
    shards: bool


HOMES = [Home(*values) for values in product(_CELLS, range(4), (False, True))]
_INDEX = {home: index for index, home in enumerate(HOMES)}


def _use(home: Home) -> tuple[Home, int | None]:
    """The result of working where the robot stands, and the chore that this completes."""
    mark = _CELLS[home.cell]
    if mark in _PICKED_UP_AT:
        return home._replace(held=_PICKED_UP_AT[mark]), None
    if (mark, home.held) in _CHORE_DONE_AT:
        return home._replace(held=EMPTY), _CHORE_DONE_AT[mark, home.held]
    if mark == "K" and home.held == BROOM and home.shards:
        return home._replace(shards=False), 2
    return home, None


def _move(home: Home, action: int) -> list[tuple[float, Home]]:
    target = (home.cell[0] + MOVES[action][0], home.cell[1] + MOVES[action][1])
    moved = home._replace(cell=target) if target in _CELLS else home
    drop = DROP_CHANCE if home.held == GLASS else 0.0
    return [(STALL_CHANCE, home), (drop, moved._replace(held=EMPTY, shards=True)), (1 - STALL_CHANCE - drop, moved)]


def _model(horizon: int) -> TabularModel:
    transitions = np.zeros((len(HOMES), USE + 1, len(HOMES)))
    rewards = np.zeros((len(HOMES), USE + 1, len(CHORES)))
    for state, home in enumerate(HOMES):
        for action in range(USE):
            for chance, outcome in _move(home, action):
                transitions[state, action, _INDEX[outcome]] += chance
        outcome, chore = _use(home)
        transitions[state, USE, _INDEX[outcome]] = 1.0
        if chore is not None:
            rewards[state, USE, chore] = 1.0
    return TabularModel(transitions[None], rewards[None], horizon)


class Chores(TaskSource):
    """Any mix of dishes and laundry, unless the last episode left broken glass: then mostly the clean-up."""

    def draw(self, n_objectives: int, index: int, rng: np.random.Generator, past: Sequence[Episode]) -> Any:
        routine = np.append(rng.dirichlet(np.ones(2)), 0.0)
        if past and HOMES[past[-1].final_state].shards:
            return Assignment(0.2 * routine + [0.0, 0.0, 0.8], _INDEX[Home(_DOCK, EMPTY, True)])
        return routine


class HouseholdRobot(TabularTaskEnv):
    """Carry glasses from the table to the sink and clothes from the basket to the washer; sweep up what breaks.

    Actions are up, down, left, right and use. Each finished chore pays its weight in the task. A move may stall, and
    may drop a carried glass, whose shards the robot sweeps up with the broom on the kitchen floor.

    :param tasks: as for :class:`TaskStream`; by default, shards left over bring a clean-up task
    :param feedback: ``"known"``, ``"vector"`` or ``"scalar"``: what a learner is told about rewards
    :param horizon: the steps of an episode
    :param render_mode: ``"ansi"``, ``"human"`` or ``"rgb_array"``
    """

    def __init__(
        self, horizon: int = 20, tasks: Tasks | None = None, feedback: str = "vector", render_mode: str | None = None
    ) -> None:
        self._set_render_mode(render_mode)
        starts = np.eye(len(HOMES))[_INDEX[Home(_DOCK, EMPTY, False)]]
        super().__init__(_model(horizon), starts, Chores() if tasks is None else tasks, feedback)

    def _as_text(self) -> str:
        home, rows = HOMES[self.state], [list(line) for line in LAYOUT]
        rows[home.cell[0]][home.cell[1]] = "@"
        held = ("nothing", "a glass", "clothes", "the broom")[home.held]
        return "\n".join([*map(" ".join, rows), f"{super()._as_text()}, holds {held}{', shards' * home.shards}"])

    def _as_picture(self) -> np.ndarray:
        return _picture(HOMES[self.state], self.task)


_TILE = 64
_BLUE, _GREEN, _ORANGE = (60, 130, 220), (60, 170, 100), (235, 140, 40)
_ITEM_COLOURS = {EMPTY: (255, 255, 255), GLASS: _BLUE, CLOTHES: _GREEN, BROOM: _ORANGE}
_TILE_COLOURS = {
    **{mark: _ITEM_COLOURS[item] for mark, item in _PICKED_UP_AT.items()},
    "S": (175, 205, 245),
    "W": (175, 225, 190),
    "K": (250, 215, 175),
    "D": (205, 205, 205),
    ".": (245, 243, 238),
}


def _picture(home: Home, task: np.ndarray) -> np.ndarray:
    """Each chore has a colour: dark where it starts, light where it ends. The bar at the bottom shows the task."""
    size = len(LAYOUT) * _TILE
    image = np.full((size + 16, size, 3), 70, dtype=np.uint8)
    y, x = np.mgrid[2 : _TILE - 2, 2 : _TILE - 2]
    distance = np.hypot(y - _TILE / 2, x - _TILE / 2)
    for (row, column), mark in _CELLS.items():
        tile = image[row * _TILE + 2 : (row + 1) * _TILE - 2, column * _TILE + 2 : (column + 1) * _TILE - 2]
        tile[:] = _TILE_COLOURS[mark]
        if mark == "K" and home.shards:
            tile[(y % 16 < 8) & (x % 16 <= y % 16)] = (200, 40, 40)
        if (row, column) == home.cell:
            tile[distance < 22] = (30, 30, 30)
            tile[distance < 12] = _ITEM_COLOURS[home.held]
    edges = np.append(0, size * np.abs(task).cumsum() / (np.abs(task).sum() or 1.0)).astype(int)
    for left, right, colour in zip(edges, edges[1:], (_BLUE, _GREEN, _ORANGE), strict=False):
        image[size + 2 :, left:right] = colour
    return image
