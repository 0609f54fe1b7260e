"""All that ``learn`` does, and ``predict(deterministic=True)`` does not."""

from typing import Any, NamedTuple

import numpy as np

from sb3_lifelong.core.actions import ActionCodec, Continuous
from sb3_lifelong.core.model import Actor
from sb3_lifelong.core.problem import Settings
from sb3_lifelong.core.transitions import ObservationBatch
from sb3_lifelong.deep.config import CONFIG, fading
from sb3_lifelong.deep.plan import DeepPlan


class _Draws(NamedTuple):
    """For each step of a block and each environment; from ``is_held`` on, also for each entry of the action."""

    bonus_shares: np.ndarray
    escapes: np.ndarray
    is_held: np.ndarray
    quantiles: np.ndarray
    escape_quantiles: np.ndarray
    noise: np.ndarray


def _stretches(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each step, along the first axis, is in the stretch that started last; and at which step that was."""
    steps = np.arange(len(starts)).reshape(-1, *[1] * (starts.ndim - 1))
    first = np.maximum.accumulate(steps * starts)
    return steps < first + np.take_along_axis(lengths * starts, first, 0), first


class Explorer(Actor):
    """Adds some of the bonus to the task's value, and for some stretches of steps seeks the bonus alone. Each entry of
    the action is now and then held at a random value (Dabney et al., 2021). More and more blocks of steps have none of
    that, so that long episodes can be played to their end. Continuous actions get noise, and one that changed nothing
    may be followed by a random one.

    An action of several entries wanders enough without such stretches, which put a robot on its back. They get rarer,
    and in their place single entries are random for one step, which shows what each is worth by itself.

    :param n_samples: the transitions so far. With the seed, they fix what is drawn, so a new plan cuts nothing short.
    """

    plan: DeepPlan
    longest_wait = 1

    def __init__(self, plan: DeepPlan, actions: ActionCodec, settings: Settings, seed: int, n_samples: int) -> None:
        self.plan, self._actions, self._settings = plan, actions, settings
        self._seed, self._n_samples = seed, n_samples
        self._fading, self._damping = fading(plan.n_samples), self._actions.n_dimensions**CONFIG.lasting_power
        weight = self._settings.beta_constant * CONFIG.bonus_weight * self._fading**CONFIG.optimism_power
        weight /= self._damping
        self._bonus_share, self._block = weight / (1 + weight), (-1, 0)
        self._last_rows: list[bytes] = []

    def spacing(self, n_steps: int) -> float:
        least = CONFIG.least_spacing
        if not self.plan.n_samples and isinstance(self._actions, Continuous):
            least = max(least, min(CONFIG.first_spacing * self._actions.n_dimensions**2, CONFIG.most_first_spacing))
        return max(least, (CONFIG.growth**self._settings.replan_threshold - 1) * n_steps + 1)

    def q_values(self, batch: ObservationBatch, explore: bool) -> np.ndarray:
        return self.plan.q_values(batch, self._bonus_share * explore)

    def choose(self, batch: ObservationBatch, explore: bool) -> np.ndarray:
        return self.plan.act(batch, np.full(len(batch.rows), self._bonus_share * explore))

    def _draw(self, block: int, n_envs: int) -> _Draws:
        rng, n_dimensions = np.random.default_rng([self._seed, block, 1]), self._actions.n_dimensions
        steps, entries = (CONFIG.block, n_envs), (CONFIG.block, n_envs, n_dimensions)
        explores = rng.random(n_envs) >= CONFIG.greedy_share * (1 - self._fading)
        randomness = self._fading**CONFIG.randomness_power

        share = min(self._settings.beta_constant, 2) * CONFIG.bonus_share * self._fading / self._damping
        starts = explores & (rng.random(steps) < share / (1 - share) / CONFIG.stretch)
        is_curious = _stretches(starts, rng.geometric(1 / CONFIG.stretch, steps))[0]

        rate, epsilon = CONFIG.first_hold_rate, 0.0  # before the first fit, every action is random
        if self.plan.n_samples:
            rate = CONFIG.random_share / CONFIG.mean_hold * randomness / self._damping
            epsilon = CONFIG.epsilon * randomness * (1 - 1 / n_dimensions)
        chances = rng.random(entries)
        holds = explores[:, None] & (chances < rate)
        lengths = np.where(holds, rng.zipf(2, entries).clip(max=CONFIG.stretch), 1)
        is_held, first = _stretches(holds | (1 - chances < epsilon), lengths)
        return _Draws(
            bonus_shares=np.maximum(is_curious, self._bonus_share * explores),
            escapes=rng.random(steps) < CONFIG.escape_rate * np.maximum(is_curious, self._fading),
            is_held=is_held | (not self.plan.n_samples),
            quantiles=np.take_along_axis(rng.random(entries), first, 0),
            escape_quantiles=rng.random(entries),
            noise=rng.normal(0, CONFIG.action_noise * randomness, entries).astype(np.float32),
        )

    def act(self, batch: ObservationBatch) -> np.ndarray:
        actions, n_envs = self._actions, len(batch.rows)
        block, step = divmod(self._n_samples // n_envs, CONFIG.block)
        if self._block != (block, n_envs):
            self._block, self._draws = (block, n_envs), self._draw(block, n_envs)
        draws, self._n_samples = self._draws, self._n_samples + n_envs
        choices = actions.with_noise(self.plan.act(batch, draws.bonus_shares[step]), draws.noise[step])
        last_rows, self._last_rows = self._last_rows, [row.tobytes() for row in batch.rows]
        for env, is_held in enumerate(draws.is_held[step].tolist()):
            quantiles, is_stuck = draws.quantiles, last_rows[env : env + 1] == [self._last_rows[env]]
            if is_stuck and batch.steps[env] and draws.escapes[step, env]:
                is_held, quantiles = [True] * len(is_held), draws.escape_quantiles
            if any(is_held):
                valid = None if batch.masks is None else batch.masks[env]
                choices[env] = actions.with_dimensions(choices[env], np.array(is_held), quantiles[step, env], valid)
        return choices

    def state_dict(self) -> dict[str, Any]:
        last_rows = np.array([np.frombuffer(row, np.uint8) for row in self._last_rows])
        return {"plan": self.plan.state_dict(), "n_samples": self._n_samples, "last_rows": last_rows}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._n_samples = int(state["n_samples"])
        self._last_rows = [row.tobytes() for row in state["last_rows"].cpu().numpy()]
