"""All that ``learn`` does, and ``predict(deterministic=True)`` does not."""

from typing import Any, NamedTuple

import numpy as np

from sb3_lifelong.actions import Continuous
from sb3_lifelong.models.base import Actor
from sb3_lifelong.models.learned.config import CONFIG
from sb3_lifelong.models.learned.plan import LearnedPlan
from sb3_lifelong.models.problem import Problem
from sb3_lifelong.models.transitions import ObservationBatch

_BLOCK = 512  # steps, whose random numbers are drawn at once


class _Draws(NamedTuple):
    """For each step of a block and each environment; all but the first also for each entry of the action."""

    bonus_shares: np.ndarray
    is_held: np.ndarray
    quantiles: np.ndarray
    noise: np.ndarray
    escapes: np.ndarray
    spare_quantiles: np.ndarray


def _stretches(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each step, along the first axis, is in the stretch that started last; and at which step that was."""
    steps = np.arange(len(starts)).reshape(-1, *[1] * (starts.ndim - 1))
    first = np.maximum.accumulate(steps * starts)
    return steps < first + np.take_along_axis(lengths * starts, first, 0), first


class Explorer(Actor):
    """Adds a little of the bonus to the task's value, and for some stretches of steps seeks the bonus alone. Each entry
    of the action is now and then held at a random value (Dabney et al., 2021), and real ones get some noise.

    :param n_samples: the transitions so far. With the seed, they fix what is drawn, so a new plan cuts no stretch short.
    """

    plan: LearnedPlan

    def __init__(self, plan: LearnedPlan, problem: Problem, seed: int, n_samples: int) -> None:
        self.plan, self._problem, self._seed, self._n_samples = plan, problem, seed, n_samples
        self._fading = min(1.0, CONFIG.fading_from / max(plan.n_samples, 1))
        weight = problem.settings.beta_constant * CONFIG.bonus_weight * self._fading**0.5
        self._bonus_share, self._block = weight / (1 + weight), (-1, 0)
        self._last_rows: list[bytes] = []

    def q_values(self, batch: ObservationBatch, explore: bool) -> np.ndarray:
        return self.plan.q_values(batch, self._bonus_share * explore)

    def choose(self, batch: ObservationBatch, explore: bool) -> np.ndarray:
        return self.plan.act(batch, np.full(len(batch.rows), self._bonus_share * explore))

    def _draw(self, block: int, n_envs: int) -> _Draws:
        rng, shape = np.random.default_rng([self._seed, block, 1]), (_BLOCK, n_envs, self._problem.actions.n_entries)
        share = min(self._problem.settings.beta_constant, 2) * CONFIG.bonus_share * self._fading**CONFIG.share_power
        lengths = rng.geometric(1 / CONFIG.stretch, shape[:2])
        is_curious = _stretches(rng.random(shape[:2]) < share / (1 - share) / CONFIG.stretch, lengths)[0]
        randomness, lengths = self._fading**CONFIG.random_power, rng.zipf(CONFIG.zipf, shape).clip(max=CONFIG.stretch)
        # A hold lasts about three steps. Before the first fit, every action is random.
        starts = rng.random(shape) < (CONFIG.random_share / 3 * randomness * shape[2] ** -CONFIG.hold_power if self.plan.n_samples > CONFIG.warm else 0.4)
        starts[0] |= self.plan.n_samples <= CONFIG.warm
        is_held, first = _stretches(starts, lengths)
        quantiles, noise = np.take_along_axis(rng.random(shape), first, 0), rng.normal(size=shape).astype(np.float32)
        if CONFIG.noise_corr:
            for t in range(1, _BLOCK): noise[t] = CONFIG.noise_corr * noise[t - 1] + (1 - CONFIG.noise_corr**2) ** 0.5 * noise[t]
        bonus_shares = np.maximum(is_curious, self._bonus_share)
        return _Draws(bonus_shares, is_held | (self.plan.n_samples <= CONFIG.warm), quantiles, noise * CONFIG.action_noise * randomness, is_curious | (rng.random(shape[:2]) < CONFIG.unstick * self._fading), rng.random(shape))

    def act(self, batch: ObservationBatch) -> np.ndarray:
        actions, n_envs = self._problem.actions, len(batch.rows)
        block, step = divmod(self._n_samples // n_envs, _BLOCK)
        if self._block != (block, n_envs):
            self._block, self._draws = (block, n_envs), self._draw(block, n_envs)
        draws, self._n_samples = self._draws, self._n_samples + n_envs
        choices = self.plan.act(batch, draws.bonus_shares[step])
        if isinstance(actions, Continuous):
            choices = np.minimum(np.maximum(choices + draws.noise[step], -1), 1)
        last_rows, self._last_rows = self._last_rows, [row.tobytes() for row in batch.rows]
        for env, is_held in enumerate(draws.is_held[step].tolist()):
            quantiles = draws.quantiles
            if self._last_rows[env : env + 1] == last_rows[env : env + 1] and batch.steps[env] and draws.escapes[step, env]:
                is_held, quantiles = [True] * len(is_held), draws.spare_quantiles
            if any(is_held):
                valid = None if batch.masks is None else batch.masks[env]
                choices[env] = actions.with_entries(choices[env], np.array(is_held), quantiles[step, env], valid)
        return choices

    def state_dict(self) -> dict[str, Any]:
        return {"plan": self.plan.state_dict(), "n_samples": self._n_samples, "last_rows": np.array([np.frombuffer(row, np.uint8) for row in self._last_rows])}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._n_samples = int(state["n_samples"])
        self._last_rows = [row.tobytes() for row in state["last_rows"].cpu().numpy()]
