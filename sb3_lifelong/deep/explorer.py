"""Exploring: all that ``learn`` does, and ``predict(deterministic=True)`` does not."""

import math
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch as th

from sb3_lifelong.agent.actions import ActionCodec, Continuous
from sb3_lifelong.agent.plan import Actor
from sb3_lifelong.agent.schedule import steps_until_refit
from sb3_lifelong.agent.transitions import ObservationBatch
from sb3_lifelong.deep.config import CONFIG
from sb3_lifelong.deep.network import SuccessorNetwork
from sb3_lifelong.paper import equations
from sb3_lifelong.values.actions import ValueActor
from sb3_lifelong.values.problem import Settings

_BLOCK = 2 * CONFIG.least_spacing  # steps, whose random numbers are drawn together


class _Draws(NamedTuple):
    """For each step of a block and each environment; from ``is_random`` on, also for each action dimension."""

    bonus_shares: np.ndarray
    escapes: np.ndarray
    is_random: np.ndarray
    quantiles: np.ndarray
    escape_quantiles: np.ndarray
    noise: np.ndarray


def _stretches(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each step, along the first axis, is in the stretch that started last; and at which step that was."""
    steps = np.arange(len(starts)).reshape(-1, *[1] * (starts.ndim - 1))
    first = np.maximum.accumulate(steps * starts)
    return steps < first + np.take_along_axis(lengths * starts, first, 0), first


class Explorable(Protocol):
    """A plan that an explorer can play.

    :param n_samples: the task's own transitions when it was made
    :param can_act: False if it knows nothing yet
    """

    @property
    def n_samples(self) -> int: ...

    @property
    def network(self) -> SuccessorNetwork: ...

    @property
    def can_act(self) -> bool: ...

    def act(self, batch: ObservationBatch, bonus_shares: np.ndarray) -> np.ndarray: ...

    def q_values(self, batch: ObservationBatch, bonus_share: float) -> np.ndarray: ...

    def state_dict(self) -> dict[str, Any]: ...


class Explorer(ValueActor):
    """Explores in four ways, which all fade with the task's own steps.

    - It adds some of the bonus to the task's value, and for some stretches of steps seeks the bonus alone.
    - An action dimension is now and then random, for one step or for a heavy-tailed time (Dabney et al., 2021).
    - Continuous actions get noise.
    - An action that the episode has already played in the same state may give way to a random one. A greedy policy
      that sees only part of the state would otherwise go round in circles, and never find a sparse reward.

    Long stretches put a robot on its back, so they get rarer as an action has more dimensions. More and more blocks of
    steps have none, so that long episodes can be played to their end.

    :param n_samples: the transitions so far. With the seed, they fix what is drawn, so a new plan cuts nothing short.
    :param seeks_bonus: whether it seeks the bonus alone at every step
    """

    plan: Any
    longest_wait = 1

    def __init__(
        self, plan: Explorable, actions: ActionCodec, settings: Settings, seed: int, n_samples: int, seeks_bonus: bool
    ) -> None:
        self.plan, self._actions, self._settings = plan, actions, settings
        self._seed, self._n_samples, self._seeks_bonus = seed, n_samples, seeks_bonus
        readout = plan.network.readout
        self._fading, self._damping = readout.fading(plan.n_samples), 1 / actions.n_dimensions**2
        weight = settings.beta_constant * readout.bonus_share * self._fading * self._damping
        self._bonus_share, self._block = weight / (1 + weight), (-1, 0)
        self._played: dict[int, set[int]] = {}  # hashes of the states and actions of each environment's episode

    def spacing(self, n_steps: int) -> float:
        least = CONFIG.least_spacing
        if not self.plan.can_act and isinstance(self._actions, Continuous):  # each dimension needs its random steps
            least = min(least * max(1, self._actions.n_dimensions - 1), CONFIG.most_random_steps)
        return steps_until_refit(self.plan.n_samples, least, self._settings.replan_threshold)

    def q_values(self, batch: ObservationBatch, explore: bool) -> np.ndarray:
        return self.plan.q_values(batch, self._bonus_share * explore)

    def choose(self, batch: ObservationBatch, explore: bool) -> np.ndarray:
        return self.plan.act(batch, np.full(len(batch.rows), self._bonus_share * explore))

    def _draw(self, block: int, n_envs: int) -> _Draws:
        rng, n_dimensions = np.random.default_rng([self._seed, block, 1]), self._actions.n_dimensions
        steps, dimensions = (_BLOCK, n_envs), (_BLOCK, n_envs, n_dimensions)
        explores, randomness = rng.random(n_envs) < self._fading, math.sqrt(self._fading)

        starts = explores & (rng.random(steps) < self._bonus_share / (1 - self._bonus_share) / CONFIG.stretch)
        is_curious = _stretches(starts, rng.geometric(1 / CONFIG.stretch, steps))[0] | self._seeks_bonus

        # Before the first fit, every action is random.
        is_new = rng.random(dimensions) < (CONFIG.random_share * randomness if self.plan.can_act else 1.0)
        holds = explores[:, None] & is_new & (rng.random(dimensions) < self._damping / 2)
        lengths = np.where(holds, rng.zipf(2, dimensions).clip(max=CONFIG.longest_hold), 1)
        is_random, first = _stretches(holds | (is_new & (n_dimensions > 1)), lengths)
        return _Draws(
            bonus_shares=np.maximum(is_curious, self._bonus_share * explores),
            escapes=rng.random(steps) < np.maximum(is_curious, self._fading),
            is_random=is_random | (not self.plan.can_act),
            quantiles=np.take_along_axis(rng.random(dimensions), first, 0),
            escape_quantiles=rng.random(dimensions),
            noise=rng.normal(0, CONFIG.action_noise * randomness, dimensions).astype(np.float32),
        )

    def _is_repeated(self, env: int, batch: ObservationBatch, choice: np.ndarray) -> bool:
        if not batch.steps[env]:
            self._played.pop(env, None)
        played, key = self._played.setdefault(env, set()), zlib.crc32(batch.rows[env].tobytes() + choice.tobytes())
        is_repeated = key in played
        played.add(key)
        return is_repeated

    def act(self, batch: ObservationBatch, others: Iterable[Actor] = ()) -> np.ndarray:
        actions, n_envs = self._actions, len(batch.rows)
        block, step = divmod(self._n_samples // n_envs, _BLOCK)
        if self._block != (block, n_envs):
            self._block, self._draws = (block, n_envs), self._draw(block, n_envs)
        draws, self._n_samples = self._draws, self._n_samples + n_envs
        best = self.plan.act(batch, draws.bonus_shares[step])
        choices = actions.with_noise(best, draws.noise[step])
        for env, is_random in enumerate(draws.is_random[step].tolist()):
            quantiles = draws.quantiles
            if self._is_repeated(env, batch, best[env]) and draws.escapes[step, env]:
                is_random, quantiles = [True] * len(is_random), draws.escape_quantiles
            if any(is_random):
                valid = None if batch.masks is None else batch.masks[env]
                choices[env] = actions.with_dimensions(choices[env], np.array(is_random), quantiles[step, env], valid)
        return choices

    def state_dict(self) -> dict[str, Any]:
        played = sorted((env, key) for env, keys in self._played.items() for key in keys)
        return {"n_samples": self._n_samples, "played": played}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._n_samples = int(state["n_samples"])
        for env, key in state["played"].tolist():
            self._played.setdefault(env, set()).add(key)


class EllipticalBonus:
    """The paper's bonus, on random Fourier features of the state and the action.

    It is ``‖φ(s, a)‖`` in the ``Λ⁻¹`` norm, over its mean on the data: ``[B, n]`` and ``[B, K]`` give ``[B]``.

    :param states: a sample of the data, standardised
    :param actions: their basis
    :param weight: how many transitions each one stands for
    :param seed: draws the features, which are thus the same at every planning call
    """

    def __init__(self, states: th.Tensor, actions: th.Tensor, weight: float, seed: int) -> None:
        draw: Any = {"generator": th.Generator().manual_seed(seed), "device": "cpu"}
        self._phases = 2 * math.pi * th.rand(CONFIG.bonus_features, **draw).to(states.device)
        lengths = states.var(0, correction=0).sum().sqrt().clamp(min=1e-3), actions.norm(dim=1).mean()
        self._directions = [
            th.randn(each.shape[1], CONFIG.bonus_features, **draw).to(states.device) / length
            for each, length in zip((states, actions), lengths, strict=True)
        ]
        features = self.features(states, actions).double()
        gram = equations.gram_matrix(weight * features.T @ features, 1 / CONFIG.bonus_features)
        whitener = equations.whitener(th.linalg.cholesky_ex(gram)[0])
        self.mean_width = float(equations.elliptical_norm(features[::4] @ whitener).mean())
        self._whitener = (whitener / self.mean_width).float()

    def features(self, states: th.Tensor, actions: th.Tensor) -> th.Tensor:
        angles = th.addmm(self._phases, states, self._directions[0]).addmm_(actions, self._directions[1])
        return angles.cos_().mul_(math.sqrt(2 / CONFIG.bonus_features))

    def __call__(self, states: th.Tensor, actions: th.Tensor) -> th.Tensor:
        return equations.elliptical_norm(self.features(states, actions) @ self._whitener)
