"""One planning call with learned features: fitted policy iteration on successor features. It reads top to bottom."""

import copy
import math
from typing import NamedTuple

import numpy as np
import torch as th

from sb3_lifelong.models.base import Report
from sb3_lifelong.models.learned import targets
from sb3_lifelong.models.learned.bonus import EllipticalBonus
from sb3_lifelong.models.learned.config import CONFIG, fading
from sb3_lifelong.models.learned.network import BONUS, REWARDS, SuccessorNetwork
from sb3_lifelong.models.learned.optimizer import Optimizer
from sb3_lifelong.models.learned.runs import Episodes, Runs
from sb3_lifelong.models.learned.tasks import Tasks
from sb3_lifelong.models.problem import Problem


class Examples(NamedTuple):
    """What the gradient steps are taken on. The errors ``[B, C]`` are ``Σ outputs × coefficients − returns``, and
    ``loss_weights`` ``[B, C]`` mix them into the error of the task's own value."""

    inputs: th.Tensor
    context: th.Tensor
    actions: th.Tensor
    coefficients: th.Tensor
    returns: th.Tensor
    loss_weights: th.Tensor


class Fitting:
    """Trains a copy of ``network``. ``averaged``, a moving average of that, gives the targets, and is the result."""

    def __init__(
        self,
        problem: Problem,
        network: SuccessorNetwork,
        optimizer: Optimizer,
        episodes: Episodes,
        tasks: Tasks,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._optimizer, self._rng = problem, optimizer, rng
        self._episodes, self._tasks = episodes, tasks
        self.averaged, self._trained = copy.deepcopy(network).eval(), copy.deepcopy(network).eval()
        longest = int(episodes.column("steps", np.arange(len(episodes))).max()) + 1
        self._discount = targets.discount(problem.settings.gamma, min(problem.horizon, CONFIG.room_to_last * longest))
        self._n_entries = problem.actions.n_entries
        row_size = problem.domain.codec.size * max(1, problem.domain.codec.dtype.itemsize // 4)
        self._most_rows = max(32 * CONFIG.run_length, CONFIG.most_numbers // row_size)

    def run(self, n_samples: int, n_new: int, effort: float, seed: int) -> Report:
        """:param n_new: of the ``n_samples`` transitions, those that no earlier call has seen
        :param seed: of the bonus's features
        """
        age = min(n_samples / CONFIG.age_unit, CONFIG.most_age)
        n_sweeps = CONFIG.sweeps * max(1.0, age * self._n_entries**CONFIG.entries_power) ** CONFIG.sweeps_power
        if 2 * n_new > n_samples:  # a data set, or what another model has handed over
            n_sweeps = max(n_sweeps, min(n_new / CONFIG.steps_per_sweep, CONFIG.most_sweeps))
        n_sweeps, cost = max(1, round(effort * n_sweeps)), CONFIG.convolution_cost**self.averaged.trunk.convolves
        n_runs = min(CONFIG.n_runs // cost, 1 + min(2 * n_samples, self._most_rows) // CONFIG.run_length)
        batch_size = CONFIG.batch_size // cost // (2 if age < CONFIG.half_batch_age else 1)
        learning_rate = CONFIG.learning_rate / max(1.0, age) ** CONFIG.rate_power

        bonus, loss = self._adapt_inputs(min(1.0, 2 * n_new / n_samples), seed), math.nan
        with self._optimizer.training(self._trained, self.averaged):
            for sweep in range(n_sweeps):
                self._problem.reporter.progress(sweep / n_sweeps)
                examples = self._examples(self._episodes.sample(n_runs, self._rng), bonus)
                if not math.isfinite(loss := self._descend(examples, batch_size, learning_rate)):
                    break
        n_tasks = n_runs if self.averaged.task_size else 1
        return Report(n_tasks, discount=self._discount, loss=loss, bonus=bonus.mean_width)

    def _tensor(self, values: np.ndarray) -> th.Tensor:
        return th.as_tensor(values, device=self._problem.domain.device)

    @th.no_grad()
    def _adapt_inputs(self, rate: float, seed: int) -> EllipticalBonus:
        """Refit the inputs' scales, and the bonus, to a sample of the data."""
        episodes, n_rows = self._episodes, min(len(self._episodes), self._most_rows, CONFIG.n_for_statistics)
        states = episodes.states(index := self._rng.choice(len(episodes), n_rows, replace=False))
        actions = self.averaged.head.basis(self._tensor(episodes.column("actions", index)))
        self.averaged.standardiser.adapt(self._tensor(self._tasks.for_statistics(states)), rate)
        self.averaged.task_standardiser.adapt(self._tensor(self._tasks.draw(1024)), rate)
        self._trained.load_state_dict(self.averaged.state_dict())
        standardised = self._without_goal(self.averaged.standardiser(self._tensor(states)))
        return EllipticalBonus(standardised, actions, len(episodes) / n_rows, seed)

    def _without_goal(self, standardised: th.Tensor) -> th.Tensor:
        if self._problem.goals is not None:
            standardised = standardised.clone()
            standardised[:, self._problem.goals.desired] = 0
        return standardised

    def _steps(self, runs: Runs) -> np.ndarray:
        """Where nothing depends on the step, a run may as well have been played at any other."""
        settings, horizon, length = self._problem.settings, self.averaged.horizon, self._episodes.length
        if not horizon or settings.stationary is False or settings.reward_fn is not None:
            return runs.steps
        return (self._rng.integers(horizon, size=(len(runs.steps) // length, 1)) + np.arange(length)).ravel() % horizon

    @th.no_grad()
    def _examples(self, runs: Runs, bonus: EllipticalBonus) -> Examples:
        network, tensor, length = self.averaged, self._tensor, self._episodes.length
        runs = self._tasks.relabel(runs, network)
        states, tasks, steps, actions = map(tensor, (runs.states, runs.tasks, self._steps(runs), runs.actions))
        weights, standardised = self._problem.task_weights(tasks), network.standardiser(states)
        inputs = network.trunk.encode(states, standardised)
        context = network.context(network.task_inputs(tasks, weights), steps)

        # Ψ of the action that was played, and of the best: for the task, and in the last component for the bonus.
        features, utility = network.trunk(inputs, context), network.utility(weights)[0]
        terms, basis = network.terms(outputs := network.outputs(features)), network.basis(actions)
        valid = tensor(runs.masks | ~runs.masks.any(1, keepdims=True)) if runs.masks.any() else None
        greedy = network.best(features, outputs, network.mix(utility), valid)
        curious = network.head.best(terms[:, -1, 1:], valid, None)
        best = (terms * network.basis(greedy)).sum(2)
        best[:, BONUS] = (terms[:, BONUS] * network.basis(curious)).sum(2)
        taken = (terms * basis).sum(2)

        # The traces and values that follow each step: roll(-1) is the next row. Gaps are trusted more with age.
        gaps = ((best - taken) * utility).sum(1, keepdim=True).expand_as(best).clone()
        gaps[:, BONUS] = (best - taken)[:, BONUS] / network.scale[-1, 0]
        trace_gap = CONFIG.trace_gap * max(1, self._n_entries - 1)
        trace_gap *= fading(len(self._episodes)) ** CONFIG.optimism_power
        traces = targets.traces(gaps, CONFIG.trace**self._n_entries**CONFIG.trace_power, trace_gap)
        traces = (traces * tensor(runs.is_played)[:, None]).roll(-1, 0)
        next_values, goes_on = best.roll(-1, 0), ~tensor(runs.terminated)
        if network.horizon:
            goes_on &= steps < network.horizon - 1
        else:
            # The consistent Bellman operator (Bellemare et al., 2016): an action that changes nothing would be played
            # again, so it is followed by its own value.
            is_loop = tensor(np.append((runs.states[:-1] == runs.states[1:]).all(1), False))[:, None]
            next_values = th.where(is_loop, targets.narrowed(taken, best, CONFIG.gap_increase), next_values)
            traces = traces * ~is_loop

        # λ-returns along each run, with wider gaps between actions.
        discounts = best.new_tensor([*[self._discount] * (best.shape[1] - 1), CONFIG.bonus_discount]) * goes_on[:, None]
        bonuses = bonus(self._without_goal(standardised), basis[:, 0, 1:])
        cumulants = th.cat([tensor(runs.cumulants).float(), bonuses[:, None]], 1)
        by_run = (each.unflatten(0, (-1, length)) for each in (cumulants, discounts, traces, next_values))
        returns = targets.widened(targets.lambda_returns(*by_run).flatten(0, 1), taken, best, CONFIG.gap_increase)
        kept = tensor(np.flatnonzero(runs.is_played))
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

    def _descend(self, examples: Examples, batch_size: int, learning_rate: float) -> float:
        """The gradient steps on one set of targets. Returns the last loss."""
        network, n_rewards = self._trained.train(), examples.returns.shape[1] - 1
        by_component = examples.returns.new_full((n_rewards + 1,), CONFIG.component_weight / n_rewards)
        by_component[BONUS] = CONFIG.bonus_loss_weight
        # Entries that are chosen one by one make actions that were never played, and bootstrapping compounds the error
        # in their values. A ridge holds the terms near 0 until there is data enough.
        ridge = CONFIG.action_ridge * (self._n_entries - 1) / len(self._episodes) / self._n_entries**2 / (n_rewards + 1)
        for update, index in enumerate(self._rng.integers(len(examples.inputs), size=(CONFIG.updates, batch_size))):
            rows = self._tensor(index)
            batch = Examples(*(field.index_select(0, rows) for field in examples))
            features = network.trunk(batch.inputs, batch.context)
            outputs = network.outputs(features)
            errors = (outputs.detach() * batch.coefficients).sum(2).sub_(batch.returns)
            own_errors = (errors * batch.loss_weights).sum(1, keepdim=True)
            slopes = th.addcmul(errors * by_component, own_errors, batch.loss_weights)
            gradient = batch.coefficients * slopes[..., None]
            if ridge:
                gradient[:, :, 1:].add_(outputs.detach()[:, :, 1:], alpha=ridge)
            # This has the gradient of the squared errors and the ridge, and spares autograd their many small steps.
            loss = outputs.flatten() @ gradient.mul_(2 / batch_size).flatten()
            if network.imitates:
                behaviour = network.behaviour(features)
                loss = loss + CONFIG.imitation_weight * network.head.imitation_loss(behaviour, batch.actions)
            if (reward_loss := self._tasks.reward_loss(network)) is not None:
                loss = loss + reward_loss
            self._optimizer.step(loss, learning_rate)
            if (update + 1) % CONFIG.updates_per_averaging == 0:
                self._optimizer.average(CONFIG.averaging)
        network.eval()
        for averaged, trained in zip(self.averaged.buffers(), network.buffers(), strict=True):
            averaged.copy_(trained)  # such as a batch norm's statistics
        return float((errors * slopes).sum() / batch_size)
