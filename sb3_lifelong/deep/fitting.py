"""One planning call with learned features: fitted policy iteration on successor features. It reads top to bottom."""

import copy
import math
from typing import NamedTuple

import numpy as np
import torch as th

from sb3_lifelong.agent.results import Report
from sb3_lifelong.deep import losses, targets
from sb3_lifelong.deep.config import CONFIG
from sb3_lifelong.deep.explorer import EllipticalBonus
from sb3_lifelong.deep.losses import Regression
from sb3_lifelong.deep.network import BONUS, REWARDS, SuccessorNetwork
from sb3_lifelong.deep.relabelling import Relabeller
from sb3_lifelong.deep.segments import Replay, Segments
from sb3_lifelong.nn.optimizer import AveragingOptimizer, Optimizer, OptimizerState
from sb3_lifelong.nn.returns import lambda_returns
from sb3_lifelong.values.problem import ValueProblem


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
    """Trains a copy of ``network``. ``averaged``, a moving average of that, gives the targets, and is the result."""

    def __init__(
        self,
        problem: ValueProblem,
        network: SuccessorNetwork,
        optimizer_state: OptimizerState,
        replay: Replay,
        tasks: Relabeller,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._optimizer_state, self._rng = problem, optimizer_state, rng
        self._replay, self._tasks = replay, tasks
        self.averaged, self._trained = copy.deepcopy(network).eval(), copy.deepcopy(network).eval()
        longest = int(replay.column("steps", np.arange(len(replay))).max()) + 1
        self._discount = targets.discount(problem.settings.gamma, min(problem.horizon, CONFIG.room_to_last * longest))
        self.averaged.discount = self._discount
        self._n_dimensions = problem.domain.actions.n_dimensions
        self._trace, self._trace_gap = targets.trace_settings(self._n_dimensions, network.readout.fading(len(replay)))
        row_size = problem.domain.codec.size * max(1, problem.domain.codec.dtype.itemsize // 4)
        row_size += network.scale.numel() // 4
        self._most_rows = max(2 * CONFIG.batch_size, CONFIG.most_numbers // row_size)

    def run(self, n_samples: int, n_new: int, effort: float, pace: float, seed: int) -> Report:
        """:param n_samples: the transitions that count towards the network's age
        :param n_new: those that it has not been fitted to
        :param pace: how many of the usual planning calls this one stands for
        :param seed: of the bonus's features
        """
        age = n_samples / CONFIG.age_unit
        # A shorter trace carries a value less far in each sweep.
        work = self._n_dimensions * max(1.0, age * targets.off_policy_factor(self._n_dimensions))
        n_sweeps = pace * CONFIG.sweeps * work**CONFIG.sweeps_power
        if 2 * n_new > n_samples:  # a data set, or what another model or task has handed over
            n_sweeps = max(n_sweeps, n_new / CONFIG.steps_per_sweep)
        n_sweeps = max(1, round(min(effort, 1) * min(n_sweeps, CONFIG.most_sweeps)))
        # More sweeps than these overfit the data at hand. So more effort buys larger samples, which are less noisy.
        enlargement = max(effort, 1)
        size = enlargement / (CONFIG.convolution_cost if self.averaged.trunk.convolves else 1)
        most_segments = 1 + min(2 * len(self._replay), self._most_rows) // CONFIG.segment_length
        n_segments = min(round(size * CONFIG.batch_size), most_segments)
        # Large images allow only a small sample, and a sweep goes through that at most twice.
        batch_size = round(min(size * CONFIG.batch_size, enlargement * 2 * self._most_rows / CONFIG.updates))
        learning_rate = CONFIG.learning_rate / max(1.0, age) ** CONFIG.learning_rate_power
        # A small batch's noise keeps the network from overfitting. With larger ones, the decay has to do that.
        weight_decay = CONFIG.weight_decay * enlargement

        bonus, loss = self._adapt_inputs(min(1.0, 2 * n_new / n_samples), seed), math.nan
        optimizer = AveragingOptimizer(
            self._trained, self.averaged, CONFIG.averaging, weight_decay, self._optimizer_state
        )
        with optimizer:
            for sweep in range(n_sweeps):
                self._problem.reporter.progress(sweep / n_sweeps)
                examples = self._examples(self._replay.sample(n_segments, self._rng), bonus)
                if not math.isfinite(loss := self._descend(examples, optimizer, batch_size, learning_rate)):
                    break
        n_tasks = n_segments if self.averaged.task_size else 1
        return Report(n_tasks, discount=self._discount, loss=loss, bonus=bonus.mean_width)

    def _tensor(self, values: np.ndarray) -> th.Tensor:
        return th.as_tensor(values, device=self._problem.domain.device)

    @th.no_grad()
    def _adapt_inputs(self, rate: float, seed: int) -> EllipticalBonus:
        """Refit the inputs' scales, and the bonus, to a sample of the data."""
        replay = self._replay
        n_rows = min(len(self._replay), self._most_rows, CONFIG.sample_size)
        states = replay.states(index := self._rng.choice(len(replay), n_rows, replace=False))
        self.averaged.standardiser.adapt(self._tensor(self._tasks.for_statistics(states)), rate)
        self.averaged.task_standardiser.adapt(self._tensor(self._tasks.draw(n_rows)), rate)
        self._trained.load_state_dict(self.averaged.state_dict())
        if len(replay.own) < len(replay):  # a task explores for its own reward, wherever others have been
            states = replay.states(index := self._rng.choice(replay.own, min(n_rows, len(replay.own)), replace=False))
        actions = self.averaged.head.basis(self._tensor(replay.column("actions", index)))
        standardised = self._without_goal(self.averaged.standardiser(self._tensor(states)))
        return EllipticalBonus(standardised, actions, len(replay.own) / len(index), seed)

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

        # The traces and values that follow each step: roll(-1) is the next row.
        gaps = ((best - taken) * utility).sum(1, keepdim=True).expand_as(best).clone()
        gaps[:, BONUS] = (best - taken)[:, BONUS] / network.scale[-1, 0]
        traces = targets.traces(gaps, self._trace, self._trace_gap)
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
        by_step = (
            each.unflatten(0, (-1, length)).transpose(0, 1) for each in (cumulants, discounts, next_values, traces)
        )
        returns = targets.widened(
            lambda_returns(*by_step).transpose(0, 1).flatten(0, 1), taken, best, network.readout.gap_increase
        )
        kept = tensor(np.flatnonzero(segments.is_played))
        normalised = self._normalised(basis[kept], returns[kept], weights[kept], cumulants[kept].any(0))
        return Examples(inputs[kept], context[kept], actions[kept], *normalised)

    def _normalised(
        self, basis: th.Tensor, returns: th.Tensor, weights: th.Tensor, is_paid: th.Tensor
    ) -> tuple[th.Tensor, ...]:
        """Give the outputs new units, and measure each error in those of its action. That weighs an example by its
        action, and never by its outcome, so the squared loss still gives the mean."""
        centre, scale = targets.centres_and_scales(returns, basis[:, 0, 1:])
        scale = scale.maximum(CONFIG.least_scale * centre.abs()[:, None]).maximum(1e-6 * scale.amax(1, keepdim=True))
        # The returns of a component that pays nothing are the network's own errors, which must not be blown up.
        largest = (scale[REWARDS, 0] * is_paid[REWARDS]).max()
        scale = th.where(is_paid[:, None], scale, scale.maximum(CONFIG.least_scale * largest))
        scale = th.where(scale > 0, scale, self.averaged.scale)
        for network in (self.averaged, self._trained):
            network.rescale(centre, scale)
        shares = basis[:, 0, 1:].square()
        units = (shares @ scale[:, 1:].double().square().T.float() / shares.sum(1, keepdim=True)).sqrt()
        loss_weights = self.averaged.utility(weights)[0] * units
        loss_weights /= loss_weights.norm(dim=1, keepdim=True).clamp(min=1e-30)
        return basis * scale / units[..., None], (returns - centre) / units, loss_weights

    def _descend(self, examples: Examples, optimizer: Optimizer, batch_size: int, learning_rate: float) -> float:
        """The gradient steps on one set of targets. Returns the last loss."""
        network, n_rewards = self._trained.train(), examples.returns.shape[1] - 1
        by_component = examples.returns.new_full((n_rewards + 1,), CONFIG.auxiliary_weight / n_rewards)
        by_component[BONUS] = CONFIG.auxiliary_weight
        # Entries that are chosen one by one make actions that were never played, and bootstrapping compounds the error
        # in their values. A ridge holds the terms near 0 until there is data enough.
        ridge = (
            CONFIG.action_ridge * (self._n_dimensions - 1) / len(self._replay) / self._n_dimensions**2 / (n_rewards + 1)
        )
        for index in self._rng.integers(len(examples.inputs), size=(CONFIG.updates, batch_size)):
            rows = self._tensor(index)
            batch = Examples(*(field.index_select(0, rows) for field in examples))
            features = network.trunk(batch.inputs, batch.context)
            outputs = network.outputs(features)
            regression = Regression(batch.coefficients, batch.returns, batch.loss_weights)
            gradient = losses.value_loss_gradient(outputs.detach(), regression, by_component, ridge)
            loss = outputs.flatten() @ gradient.flatten()  # which has that gradient
            if network.imitates:
                behaviour = network.behaviour(features)
                loss = loss + CONFIG.imitation_weight * network.head.imitation_loss(behaviour, batch.actions)
            if (reward_loss := self._tasks.reward_loss(network)) is not None:
                loss = loss + reward_loss
            optimizer.step(loss, learning_rate)
        network.eval()
        for averaged, trained in zip(self.averaged.buffers(), network.buffers(), strict=True):
            averaged.copy_(trained)  # such as a batch norm's statistics
        return float(losses.value_loss(outputs.detach(), regression, by_component, 0.0))
