"""What a model expects of a task, and its picture."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sb3_lifelong.agent.states import Domain, are_outside

_BAND = (0.05, 0.95)  # quantiles
_MOST_ROWS = 8  # of panels


@dataclass(frozen=True)
class Forecast:
    """What a model expects of a task, from playing it in the learned dynamics.

    :param episode_return: undiscounted, and a mean over the task's own latest first states, or from ``start``
    :param novelty: the bonus along the way, over its mean on the data
    :param is_supported: whether the data supports the forecast, and so the plan
    :param uncertainty: the standard error of ``episode_return``, as an estimate of the real mean return
    :param reason: why it is not supported; empty if it is
    :param risk: the share of the imagined episodes in which a step ends outside the limits; 0 with no limits
    :param states: of those episodes, ``[episodes, steps + 1, ...]``, in the environment's own units; a dict of such
        arrays if observations are dicts. They hold at most the first 1,000 steps.
    :param actions: ``[episodes, steps, ...]``
    :param lengths: ``[episodes]``, the steps of each. One that ends early repeats its last state and action.
    :param limits: ``[2, numbers in a state]``, the lowest and the highest, if the model has any
    """

    episode_return: float
    novelty: float
    is_supported: bool
    uncertainty: float
    reason: str = ""
    risk: float = 0.0
    states: Any = field(default=None, repr=False, compare=False)
    actions: Any = field(default=None, repr=False, compare=False)
    lengths: Any = field(default=None, repr=False, compare=False)
    limits: np.ndarray | None = field(default=None, repr=False, compare=False)

    def plot(self, names: Sequence[str] | None = None) -> Any:
        """A matplotlib figure with a panel for each number of the states and the actions. It shows their medians, a
        band that holds 90% of the episodes, and the limits.

        :param names: of the panels: the states' numbers, and then the actions'
        """
        if self.states is None:
            raise ValueError(f"There is no forecast to plot: {self.reason}.")
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Forecast.plot needs matplotlib: pip install matplotlib") from error
        states = list(_numbers("state", self.states))
        panels = states + list(_numbers("action", self.actions))
        if names is not None and len(names) != len(panels):
            raise ValueError(f"names must have {len(panels)} entries, for the states' numbers and then the actions'.")
        n_columns = math.ceil(len(panels) / _MOST_ROWS)
        n_rows = math.ceil(len(panels) / n_columns)
        figure = pyplot.figure(figsize=(6 * n_columns**0.7, 0.6 + 1.4 * n_rows), layout="constrained")
        for number, (name, values) in enumerate(panels):
            axes, is_state = figure.add_subplot(n_rows, n_columns, number + 1), number < len(states)
            steps = np.arange(values.shape[1])
            running = np.where(steps < self.lengths[:, None] + is_state, values, np.nan)
            low, median, high = np.nanquantile(running, [_BAND[0], 0.5, _BAND[1]], axis=0)
            axes.fill_between(steps, low, high, alpha=0.25, linewidth=0)
            axes.plot(steps, median)
            axes.set_ylabel(name if names is None else str(names[number]), parse_math=False)
            for limit in self.limits[:, number] if is_state and self.limits is not None else ():
                if np.isfinite(limit):
                    axes.axhline(limit, color="tab:red", linestyle="--")
        verdict = "supported" if self.is_supported else "not supported"
        figure.suptitle(f"Return {self.episode_return:.3g} ± {self.uncertainty:.2g}, {verdict} by the data")
        figure.supxlabel("step")
        return figure


def _numbers(name: str, values: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Each number's name, and its values ``[episodes, steps]``."""
    if isinstance(values, Mapping | tuple):
        for key, part in values.items() if isinstance(values, Mapping) else enumerate(values):
            yield from _numbers(str(key), part)
    else:
        flat = values.reshape(*values.shape[:2], -1)
        yield from (
            (f"{name} {index}" if flat.shape[2] > 1 else name, flat[..., index]) for index in range(flat.shape[2])
        )


def no_forecast(reason: str) -> Forecast:
    return Forecast(math.nan, math.inf, False, math.inf, reason, risk=math.nan)


def with_episodes(
    forecast: Forecast, domain: Domain, rows: np.ndarray, choices: np.ndarray, lengths: np.ndarray
) -> Forecast:
    """:param rows: ``[T + 1, B, D]``, with ``choices`` ``[T, B, ...]``. What follows an episode's end is not read."""
    episodes, steps = np.arange(len(lengths))[:, None], np.arange(lengths.max() + 1)
    rows = rows[np.minimum(steps, lengths[:, None]), episodes]
    choices = choices[np.minimum(steps[:-1], (lengths[:, None] - 1).clip(min=0)), episodes]

    def by_episode(shape: tuple[int, ...]) -> Callable[[np.ndarray], np.ndarray]:
        return lambda values: values.reshape(*shape, *values.shape[1:])

    states = domain.codec.to_arrays(rows.reshape(-1, rows.shape[2]), by_episode(rows.shape[:2]))
    actions = by_episode(choices.shape[:2])(domain.actions.decode(choices.reshape(-1, *choices.shape[2:])))
    if (limits := forecast.limits) is not None:
        forecast = replace(forecast, risk=float(are_outside(rows[:, 1:], limits).any(1).mean()))
    return replace(forecast, states=states, actions=actions, lengths=lengths)
