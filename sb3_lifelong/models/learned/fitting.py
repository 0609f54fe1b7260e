"""One planning call with learned features: fitted policy iteration on successor features."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch as th
from torch.nn import functional

from sb3_lifelong.models.buffer import TransitionBuffer
from sb3_lifelong.models.learned.network import SuccessorNetwork
from sb3_lifelong.models.learned.plan import Library
from sb3_lifelong.models.learned.recipe import Recipe
from sb3_lifelong.models.learned.returns import at_actions, clip_failures, complete_cumulants, lambda_returns
from sb3_lifelong.models.problem import Problem

_NUMBERS_IN_A_SAMPLE = 2**24  # of states, for the scales and the Gram matrices
_LARGEST_SAMPLE = 16_384
_LEAST_PRIORITY = 0.05  # in variances of the values; once errors are smaller, sampling is all but uniform
_RECENT = 2000  # rows, or a twentieth of all


class Examples(NamedTuple):
    """What the gradient steps are taken on. ``weights`` and ``rewards`` are for scalar rewards."""

    inputs: th.Tensor
    clock: th.Tensor
    actions: th.Tensor
    returns: th.Tensor
    weights: th.Tensor
    rewards: th.Tensor
    is_loop: th.Tensor


class Fitting:
    """Trains ``network``, and keeps the one in ``library`` a moving average of it. That one gives values, and acts.

    :param largest_reward: the unit of predicted cumulants, if only scalar rewards are seen; else None
    """

    def __init__(
        self,
        problem: Problem,
        recipe: Recipe,
        buffer: TransitionBuffer,
        library: Library,
        optimizer: th.optim.Optimizer,
        network: SuccessorNetwork,
        largest_reward: float | None,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._recipe, self._buffer, self._rng = problem, recipe, buffer, rng
        self._library, self._optimizer, self._network, self._largest_reward = (
            library,
            optimizer,
            network,
            largest_reward,
        )
        self._device, gamma = problem.domain.device, problem.settings.gamma
        self._has_log, self._has_loops = bool(library.least_support > 0), False
        is_played = buffer.columns["is_played"][: len(buffer)]
        rewards = buffer.columns["rewards"][: len(buffer)][is_played]
        share_rewarded, share_positive = (np.count_nonzero(each) / max(1, len(each)) for each in (rewards, rewards > 0))
        self._failure_limit, reach = recipe.caution(buffer.n_transitions, 0.0 if self._has_log else share_positive)
        own = recipe.longest_discount if library.horizon else 1 - (1 - recipe.discount(share_rewarded)) / reach
        self._huber = math.inf if self._has_log else recipe.huber_threshold(buffer.n_transitions)
        self.discount = gamma if gamma < 1 else own
        self._discounts = library.task_weights.new_full((len(library.task_weights), 1), self.discount)
        self._error_weights = th.zeros_like(self._discounts)
        self._discounts[-1] = recipe.explorer_discount

    def _column(self, name: str, positions: np.ndarray) -> th.Tensor:
        values = th.as_tensor(self._buffer.columns[name][positions], device=self._device)
        return values.float() if values.is_floating_point() else values

    def _states(self, positions: np.ndarray) -> th.Tensor:
        return th.as_tensor(self._buffer.states(positions), device=self._device)

    @th.no_grad()
    def adapt_inputs(self, rate: float) -> float:
        """Refit the states' scales and the bonus to a sample of the data. Returns the bonus's mean width."""
        buffer, averaged, bonus = self._buffer, self._library.network, self._library.bonus
        most = min(_LARGEST_SAMPLE, max(256, _NUMBERS_IN_A_SAMPLE // self._network.trunk.n_inputs))
        positions = buffer.positions(self._rng.choice(len(buffer), min(most, len(buffer)), replace=False))
        rows, is_played = self._states(positions), self._column("is_played", positions)
        averaged.standardiser.adapt(rows, rate)
        self._network.standardiser.load_state_dict(averaged.standardiser.state_dict())
        projections = averaged.encode(rows[is_played]) @ bonus.directions
        return bonus.fit(projections, self._column("actions", positions)[is_played], len(buffer) / len(rows))

    def sweep(self) -> float:
        """One set of targets, and the gradient steps on it. Returns their mean loss."""
        recipe, network, examples = self._recipe, self._network, self._examples(self._runs())
        pairs: tuple[Any, Any] = list(self._library.network.parameters()), list(network.parameters())
        batches = self._rng.integers(len(examples.actions), size=(recipe.updates, recipe.batch_size))
        losses = []
        network.train()
        for update, batch in enumerate(self._problem.domain.indices(batches)):
            loss = self._loss(Examples(*(field.index_select(0, batch) for field in examples)))
            self._optimizer.zero_grad()
            loss.backward()
            self._optimizer.step()
            losses.append(loss.detach())
            if update % 4 == 3:
                with th.no_grad():
                    th._foreach_lerp_(*pairs, recipe.averaging)
        network.eval()
        for averaged, trained in zip(self._library.network.buffers(), network.buffers(), strict=True):
            averaged.copy_(trained)  # such as a batch norm's statistics
        return float(th.stack(losses).mean())

    def _loss(self, batch: Examples) -> th.Tensor:
        network = self._network
        features = network.trunk(batch.inputs, batch.clock)
        errors = network.taken(features, batch.actions) - batch.returns
        loss = self._mean_loss(self._own_errors(errors)) + self._recipe.component_weight * self._mean_loss(errors)
        if self._largest_reward:
            predicted = (network.cumulants(features, batch.actions) * batch.weights).sum(1)
            loss = loss + functional.mse_loss(predicted, batch.rewards / self._largest_reward)
        if self._has_loops:
            logits = network.self_loop_head(features).gather(1, batch.actions[:, None])[:, 0]
            loss = loss + self._recipe.loop_weight * functional.binary_cross_entropy_with_logits(logits, batch.is_loop)
        if self._has_log:
            loss = loss + 0.1 * functional.cross_entropy(network.behaviour_head(features), batch.actions)
        return loss

    def _mean_loss(self, errors: th.Tensor) -> th.Tensor:
        if self._huber == math.inf:
            return errors.square().mean()
        return 2 * functional.huber_loss(errors, th.zeros_like(errors), delta=self._huber)

    def _own_errors(self, errors: th.Tensor) -> th.Tensor:
        """``[B, J]``: the error of each policy's value for its own task, which is what picks its actions."""
        return (errors * self._error_weights).sum(2)

    def _runs(self) -> np.ndarray:
        """Positions ``[N, L + 1]`` of consecutive rows."""
        recipe, n_rows = self._recipe, len(self._buffer)
        length = min(recipe.run_length, n_rows - 1)
        starts = self._rng.integers(1 - length, n_rows, recipe.n_runs)
        n_recent = round(recipe.recent_share * recipe.n_runs)
        starts[:n_recent] = self._rng.integers(max(0, n_rows - max(_RECENT, n_rows // 20)), n_rows, n_recent)
        # Runs with a transition that went better than predicted, as in self-imitation (Oh et al., 2018). Giving
        # priority to the worse ones too makes a policy shun all that lies near a failure.
        priorities = self._buffer.columns["priorities"][self._buffer.positions(np.arange(n_rows))]
        cumulative = (priorities + _LEAST_PRIORITY).cumsum(dtype=np.float64)
        n_best = round(recipe.priority_share * recipe.n_runs)
        best = cumulative.searchsorted(self._rng.random(n_best) * cumulative[-1])
        starts[n_recent : n_recent + n_best] = best - self._rng.integers(length, size=n_best)
        return self._buffer.positions(starts.clip(0, n_rows - length - 1)[:, None] + np.arange(length + 1))

    def _steps(self, runs: np.ndarray) -> th.Tensor:
        """Where the dynamics do not depend on the step, a run may as well have been played at any other."""
        if self._problem.settings.stationary not in (None, True):
            steps = self._buffer.columns["steps"][runs] + ~self._buffer.columns["is_played"][runs]
        else:
            steps = self._rng.integers(self._problem.horizon, size=(len(runs), 1)) + np.arange(runs.shape[1])
        return self._problem.domain.indices(steps % self._problem.horizon)

    @th.no_grad()
    def _examples(self, runs: np.ndarray) -> Examples:
        recipe, library, positions = self._recipe, self._library, runs.ravel()
        averaged, steps, actions = library.network, self._steps(runs), self._column("actions", positions)
        states = self._states(positions)
        inputs, clock = averaged.encode(states), library.clock(steps.flatten())
        features = averaged.trunk(inputs, clock)
        # A step's own bonus is exact, and only the later ones are learned. Centred, it does not pay the agent merely to
        # stay alive; the explorer has nothing else to live for, and takes it whole.
        own_bonus = (library.bonus(inputs) - 1)[:, :, None].repeat(1, 1, len(library.task_weights))
        own_bonus[:, :, -1] += 1
        greedy = self._greedy_actions(inputs, clock, own_bonus, features, self._allowed(positions, features))
        successors = averaged.successor_features(features)
        values = at_actions(successors, greedy)
        taken = at_actions(successors, actions[:, None])
        # Advantage learning widens each policy's own action gaps. All components take the same widening, so that it
        # never makes an action look better for another task.
        task_weights = library.task_weights[:-1]
        gaps = ((taken - values)[:, :-1, :-1] * task_weights).sum(2, keepdim=True) * task_weights.sign()
        values[..., -1] += own_bonus.gather(1, greedy[:, None])[:, 0]

        weights = self._problem.task_weights(
            self._problem.domain.tensor(self._buffer.columns["tasks"][positions])
        ).float()
        rewards, cumulants = self._column("rewards", positions), self._column("vector_rewards", positions)
        if self._largest_reward is not None:
            cumulants = complete_cumulants(
                averaged.cumulants(features, actions) * self._largest_reward, weights, rewards
            )
        if self._failure_limit < math.inf:
            cumulants = clip_failures(cumulants, self._column("terminated", positions), self._failure_limit)
        is_played, goes_on = self._column("is_played", runs), ~self._column("terminated", runs)
        is_loop = ((states == states.roll(-1, 0)).all(1).view(runs.shape) & is_played & goes_on).flatten()
        is_loop[runs.shape[1] - 1 :: runs.shape[1]] = False
        self._note_loops(actions[is_loop], cumulants[is_loop])
        if library.horizon:
            goes_on &= steps < library.horizon - 1
        off_policy = th.full_like(self._discounts[:, 0], recipe.off_policy_trace)
        off_policy[-1] = 0
        traces = recipe.trace * th.where(greedy == actions[:, None], 1.0, off_policy).unflatten(0, runs.shape)
        traces = (traces * is_played[..., None])[:, 1:, :, None]
        discounts = self._discounts * goes_on[:, :-1, None, None]
        # The return that a trace carries back leaves out its own first bonus, which the step before it adds here.
        cumulants = (
            th.constant_pad_nd(cumulants, (0, 1))
            .unflatten(0, runs.shape)[:, :-1, None]
            .repeat(1, 1, len(off_policy), 1)
        )
        played_bonus = own_bonus[th.arange(len(actions), device=self._device), actions].unflatten(0, runs.shape)
        cumulants[:, :-1, :, -1] += (discounts * traces)[:, :-1, :, 0] * played_bonus[:, 1:-1]
        returns = lambda_returns(cumulants, discounts, traces, values.unflatten(0, runs.shape)[:, 1:])
        returns[:, :, :-1, :-1] += recipe.gap_increase * gaps.unflatten(0, runs.shape)[:, :-1]

        returns = self._normalised(returns[is_played[:, :-1]])
        is_played[:, -1] = False
        kept = is_played.flatten()
        errors = self._own_errors(returns - taken[kept] / averaged.scale)[:, :-1].clamp(min=0).square().mean(1)
        priorities = errors.nan_to_num(0.0, 0.0)
        self._buffer.columns["priorities"][positions[kept.cpu().numpy()]] = priorities.cpu().numpy()
        return Examples(
            inputs[kept], clock[kept], actions[kept], returns, weights[kept], rewards[kept], is_loop[kept].float()
        )

    def _note_loops(self, actions: th.Tensor, cumulants: th.Tensor) -> None:
        """Where the network is told the step, waiting does change its input."""
        library, returns = self._library, cumulants / (1 - self.discount)
        for action in () if library.horizon else actions.unique().tolist():
            seen = returns[actions == action]
            seen = th.cat([seen, library.loop_returns[:, action]]) if library.has_looped[action] else seen
            library.loop_returns[:, action], library.has_looped[action] = th.stack([seen.amin(0), seen.amax(0)]), True
        self._has_loops = bool(library.has_looped.any())

    def _allowed(self, positions: np.ndarray, features: th.Tensor) -> th.Tensor | None:
        masks = self._column("masks", positions)
        valid = masks | ~masks.any(1, keepdim=True) if masks.any() else None
        return self._library.supported(features, valid) if self._has_log else valid

    def _greedy_actions(
        self, inputs: th.Tensor, clock: th.Tensor, own_bonus: th.Tensor, features: th.Tensor, allowed: th.Tensor | None
    ) -> th.Tensor:
        """``[B, J]``. As in double Q-learning, the trained network picks them, and the averaged one values them."""
        weights = th.constant_pad_nd(self._library.task_weights, (0, 1))
        weights[:, -1] = self._library.bonus_weight * (not self._has_log)
        weights[-1, -1] = 1
        successors = self._network.successor_features(self._network.trunk(inputs, clock))
        q = th.einsum("bajc,jc->baj", successors, weights).addcmul(own_bonus, weights[:, -1])
        if self._has_log:
            q[:, :, :-1] += self._library.prior(features)[..., None]
        return (q if allowed is None else q.masked_fill(~allowed[..., None], -math.inf)).max(1).indices

    def _normalised(self, returns: th.Tensor) -> th.Tensor:
        """Give each component's targets unit spread. One that is nearly constant, or minor, is not blown up."""
        flat, library = returns.flatten(0, 1).double(), self._library
        scale = th.maximum(flat.std(0, correction=0), 0.02 * flat.abs().mean(0)).float()
        scale[:-1].clamp_(min=0.1 * scale[:-1].max())
        scale = th.where(scale > 0, scale, library.network.scale)
        self._network.rescale(scale)
        library.network.rescale(scale)
        weight = self._problem.settings.beta_constant * self._recipe.bonus_weight(self._buffer.n_transitions)
        library.bonus_weight.copy_(weight * scale[:-1].mean() / scale[-1].clamp(min=1e-3))
        library.transfer_penalty.copy_(self._recipe.transfer_penalty * scale[:-1].mean())
        own = th.constant_pad_nd(library.task_weights, (0, 1))
        own[-1, -1] = 1
        spreads = (returns * own).sum(2).std(0, correction=0).clamp(min=0.2 * (own * scale).norm(dim=1))
        self._error_weights = own * scale / spreads[:, None]
        self._error_weights[-1] *= self._recipe.explorer_weight**0.5
        return returns / scale
