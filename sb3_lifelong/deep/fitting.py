"""One planning call with learned features: fitted policy iteration on successor features. It reads top to bottom."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
import torch as th

from sb3_lifelong.core.model import Report
from sb3_lifelong.core.problem import Problem
from sb3_lifelong.deep import losses, targets
from sb3_lifelong.deep.bonus import EllipticalBonus
from sb3_lifelong.deep.config import CONFIG, fading
from sb3_lifelong.deep.network import BONUS, REWARDS, SuccessorNetwork
from sb3_lifelong.deep.relabelling import Relabeller
from sb3_lifelong.deep.segments import Replay, Segments

_FUSES = th.__version__ >= "2.4"  # on the CPU


class Examples(NamedTuple):
    """What the gradient steps are taken on. The errors ``[B, C]`` are ``Σ outputs × coefficients − returns``, and
    ``loss_weights`` ``[B, C]`` mix them into the error of the task's own value."""

    inputs: th.Tensor
    context: th.Tensor
    actions: th.Tensor
    coefficients: th.Tensor
    returns: th.Tensor
    loss_weights: th.Tensor


class Trainer:
    """Trains a copy of ``network``. ``averaged``, a moving average of that, gives the targets, and is the result.

    :param progress: what the last call's :meth:`progress` gave, or nothing
    """

    def __init__(
        self,
        problem: Problem,
        network: SuccessorNetwork,
        progress: dict[str, Any],
        replay: Replay,
        tasks: Relabeller,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._progress, self._rng = problem, progress, rng
        self._replay, self._tasks = replay, tasks
        self.averaged, self._trained = copy.deepcopy(network).eval(), copy.deepcopy(network).eval()
        longest = int(replay.column("steps", np.arange(len(replay))).max()) + 1
        self._discount = targets.discount(problem.settings.gamma, min(problem.horizon, CONFIG.room_to_last * longest))
        self._n_entries = problem.domain.actions.n_dimensions
        row_size = problem.domain.codec.size * max(1, problem.domain.codec.dtype.itemsize // 4)
        self._most_rows = max(32 * CONFIG.segment_length, CONFIG.most_numbers // row_size)

    def run(self, n_samples: int, n_new: int, effort: float, seed: int) -> Report:
        """:param n_new: of the ``n_samples`` transitions, those that no earlier call has seen
        :param seed: of the bonus's features
        """
        age = min(n_samples / CONFIG.age_unit, CONFIG.most_age)
        n_sweeps = CONFIG.sweeps * max(1.0, age * self._n_entries**CONFIG.entries_power) ** CONFIG.sweeps_power
        if 2 * n_new > n_samples:  # a data set, or what another model has handed over
            n_sweeps = max(n_sweeps, min(n_new / CONFIG.steps_per_sweep, CONFIG.most_sweeps))
        n_sweeps, cost = max(1, round(effort * n_sweeps)), CONFIG.convolution_cost**self.averaged.trunk.convolves
        n_segments = min(CONFIG.n_segments // cost, 1 + min(2 * n_samples, self._most_rows) // CONFIG.segment_length)
        batch_size = CONFIG.batch_size // cost // (2 if age < CONFIG.half_batch_age else 1)
        learning_rate = CONFIG.learning_rate / max(1.0, age) ** CONFIG.rate_power

        bonus, loss = self._adapt_inputs(min(1.0, 2 * n_new / n_samples), seed), math.nan
        self._resume(learning_rate)
        for sweep in range(n_sweeps):
            self._problem.reporter.progress(sweep / n_sweeps)
            examples = self._examples(self._replay.sample(n_segments, self._rng), bonus)
            if not math.isfinite(loss := self._descend(examples, batch_size)):
                break
        n_tasks = n_segments if self.averaged.task_size else 1
        return Report(n_tasks, discount=self._discount, loss=loss, bonus=bonus.mean_width)

    def _resume(self, learning_rate: float) -> None:
        """Only the average outlasts a planning call. The trained weights are kept as their lead on it, so that they
        follow whatever a program does to the policy's parameters in between."""
        weights = list(self._trained.parameters())
        self._optimizer = th.optim.AdamW(weights, learning_rate, weight_decay=CONFIG.weight_decay, fused=_FUSES or None)
        state = self._optimizer.state_dict()
        state["state"] = {int(index): slots for index, slots in self._progress.get("adam", {}).items()}
        self._optimizer.load_state_dict(copy.deepcopy(state))
        for index, lead in self._progress.get("lead", {}).items():
            if weights[int(index)].requires_grad:
                weights[int(index)].data += lead

    def progress(self) -> dict[str, Any]:
        pairs = enumerate(zip(self._trained.parameters(), self.averaged.parameters(), strict=True))
        return {
            "adam": {str(index): slots for index, slots in self._optimizer.state_dict()["state"].items()},
            "lead": {str(index): weight.data - average.data for index, (weight, average) in pairs},
        }

    def _tensor(self, values: np.ndarray) -> th.Tensor:
        return th.as_tensor(values, device=self._problem.domain.device)

    @th.no_grad()
    def _adapt_inputs(self, rate: float, seed: int) -> EllipticalBonus:
        """Refit the inputs' scales, and the bonus, to a sample of the data."""
        replay, n_rows = self._replay, min(len(self._replay), self._most_rows, CONFIG.n_for_statistics)
        states = replay.states(index := self._rng.choice(len(replay), n_rows, replace=False))
        actions = self.averaged.head.basis(self._tensor(replay.column("actions", index)))
        self.averaged.standardiser.adapt(self._tensor(self._tasks.for_statistics(states)), rate)
        self.averaged.task_standardiser.adapt(self._tensor(self._tasks.draw(1024)), rate)
        self._trained.load_state_dict(self.averaged.state_dict())
        standardised = self._without_goal(self.averaged.standardiser(self._tensor(states)))
        return EllipticalBonus(standardised, actions, len(replay) / n_rows, seed)

    def _without_goal(self, standardised: th.Tensor) -> th.Tensor:
        if self._problem.goals is not None:
            standardised = standardised.clone()
            standardised[:, self._problem.goals.desired] = 0
        return standardised

    def _steps(self, segments: Segments) -> np.ndarray:
        """Where nothing depends on the step, a segment may as well have been played at any other."""
        settings, horizon, length = self._problem.settings, self.averaged.horizon, self._replay.length
        if not horizon or settings.stationary is False or settings.reward_fn is not None:
            return segments.steps
        return (
            self._rng.integers(horizon, size=(len(segments.steps) // length, 1)) + np.arange(length)
        ).ravel() % horizon

    @th.no_grad()
    def _examples(self, segments: Segments, bonus: EllipticalBonus) -> Examples:
        network, tensor, length = self.averaged, self._tensor, self._replay.length
        segments = self._tasks.relabel(segments, network)
        states, tasks, steps, actions = map(
            tensor, (segments.states, segments.tasks, self._steps(segments), segments.actions)
        )
        weights, standardised = self._problem.task_space.task_weights(tasks), network.standardiser(states)
        inputs = network.trunk.encode(states, standardised)
        context = network.context(network.task_inputs(tasks, weights), steps)

        # Ψ of the action that was played, and of the best: for the task, and in the last component for the bonus.
        features, utility = network.trunk(inputs, context), network.utility(weights)[0]
        terms, basis = network.terms(outputs := network.outputs(features)), network.basis(actions)
        valid = tensor(segments.masks | ~segments.masks.any(1, keepdims=True)) if segments.masks.any() else None
        greedy = network.best(features, outputs, network.mix(utility), valid)
        curious = network.head.best(terms[:, -1, 1:], valid, None)
        best = (terms * network.basis(greedy)).sum(2)
        best[:, BONUS] = (terms[:, BONUS] * network.basis(curious)).sum(2)
        taken = (terms * basis).sum(2)

        # The traces and values that follow each step: roll(-1) is the next row. Gaps are trusted more with age.
        gaps = ((best - taken) * utility).sum(1, keepdim=True).expand_as(best).clone()
        gaps[:, BONUS] = (best - taken)[:, BONUS] / network.scale[-1, 0]
        trace_gap = CONFIG.trace_gap * max(1, self._n_entries - 1)
        trace_gap *= fading(len(self._replay)) ** CONFIG.optimism_power
        traces = targets.traces(gaps, CONFIG.trace**self._n_entries**CONFIG.trace_power, trace_gap)
        traces = (traces * tensor(segments.is_played)[:, None]).roll(-1, 0)
        next_values, goes_on = best.roll(-1, 0), ~tensor(segments.terminated)
        if network.horizon:
            goes_on &= steps < network.horizon - 1
        else:
            # The consistent Bellman operator (Bellemare et al., 2016): an action that changes nothing would be played
            # again, so it is followed by its own value.
            is_loop = tensor(np.append((segments.states[:-1] == segments.states[1:]).all(1), False))[:, None]
            next_values = th.where(is_loop, targets.narrowed(taken, best, network.readout.gap_increase), next_values)
            traces = traces * ~is_loop

        # λ-returns along each segment, with wider gaps between actions.
        discounts = best.new_tensor([*[self._discount] * (best.shape[1] - 1), CONFIG.bonus_discount]) * goes_on[:, None]
        bonuses = bonus(self._without_goal(standardised), basis[:, 0, 1:])
        cumulants = th.cat([tensor(segments.cumulants).float(), bonuses[:, None]], 1)
        by_segment = (each.unflatten(0, (-1, length)) for each in (cumulants, discounts, traces, next_values))
        returns = targets.widened(
            targets.lambda_returns(*by_segment).flatten(0, 1), taken, best, network.readout.gap_increase
        )
        kept = tensor(np.flatnonzero(segments.is_played))
        normalised = self._normalised(basis[kept], returns[kept], weights[kept])
        return Examples(inputs[kept], context[kept], actions[kept], *normalised)

    def _normalised(self, basis: th.Tensor, returns: th.Tensor, weights: th.Tensor) -> tuple[th.Tensor, ...]:
        """Give the outputs new units, and measure each error in those of its action. That weighs an example by its
        action, and never by its outcome, so the squared loss still gives the mean."""
        centre, scale = targets.centres_and_scales(returns, basis[:, 0, 1:])
        scale = scale.maximum(CONFIG.least_scale_of_centre * centre.abs()[:, None])
        least = (CONFIG.least_scale_of_largest * scale[REWARDS, 0].max()).maximum(1e-6 * scale[REWARDS].max())
        scale[REWARDS] = scale[REWARDS].maximum(least)
        scale = th.where(scale > 0, scale, self.averaged.scale)
        for network in (self.averaged, self._trained):
            network.rescale(centre, scale)
        shares = basis[:, 0, 1:].square()
        units = (shares @ scale[:, 1:].double().square().T.float() / shares.sum(1, keepdim=True)).sqrt()
        loss_weights = self.averaged.utility(weights)[0] * units
        loss_weights /= loss_weights.norm(dim=1, keepdim=True).clamp(min=1e-30)
        return basis * scale / units[..., None], (returns - centre) / units, loss_weights

    def _descend(self, examples: Examples, batch_size: int) -> float:
        """The gradient steps on one set of targets. Returns the last loss."""
        network, n_rewards = self._trained.train(), examples.returns.shape[1] - 1
        by_component = examples.returns.new_full((n_rewards + 1,), CONFIG.component_weight / n_rewards)
        by_component[BONUS] = CONFIG.bonus_loss_weight
        # Entries that are chosen one by one make actions that were never played, and bootstrapping compounds the error
        # in their values. A ridge holds the terms near 0 until there is data enough.
        ridge = CONFIG.action_ridge * (self._n_entries - 1) / len(self._replay) / self._n_entries**2 / (n_rewards + 1)
        pairs = list(zip(self.averaged.parameters(), network.parameters(), strict=True))
        for update, index in enumerate(self._rng.integers(len(examples.inputs), size=(CONFIG.updates, batch_size))):
            rows = self._tensor(index)
            batch = Examples(*(field.index_select(0, rows) for field in examples))
            features = network.trunk(batch.inputs, batch.context)
            outputs = network.outputs(features)
            errors = (outputs * batch.coefficients).sum(2) - batch.returns
            loss = value_loss = losses.value_loss(errors, batch.loss_weights, by_component)
            if ridge:
                loss = loss + ridge * losses.ridge_loss(outputs)
            if network.imitates:
                behaviour = network.behaviour(features)
                loss = loss + CONFIG.imitation_weight * network.head.imitation_loss(behaviour, batch.actions)
            if (reward_loss := self._tasks.reward_loss(network)) is not None:
                loss = loss + reward_loss
            if loss.requires_grad:  # a program may have frozen every parameter
                self._optimizer.zero_grad()
                loss.backward()
                self._optimizer.step()
            if (update + 1) % CONFIG.updates_per_averaging == 0:
                for average, weight in pairs:
                    average.data.lerp_(weight.data, CONFIG.averaging)
        network.eval()
        for averaged, trained in zip(self.averaged.buffers(), network.buffers(), strict=True):
            averaged.copy_(trained)  # such as a batch norm's statistics
        return float(value_loss.detach())
