"""Relabelling. Tasks share their dynamics, so a segment that was played for one teaches any other."""

from collections.abc import Callable

import numpy as np
import torch as th

from sb3_lifelong.agent.terminations import Terminations
from sb3_lifelong.agent.transitions import Transitions
from sb3_lifelong.deep.config import CONFIG
from sb3_lifelong.deep.network import SuccessorNetwork
from sb3_lifelong.deep.segments import Replay, Segments
from sb3_lifelong.values.problem import ValueProblem


class Relabeller:
    """One task, or weights on a reward vector, whose cumulants serve every task. It lives for one planning call."""

    def __init__(self, problem: ValueProblem, replay: Replay, rng: np.random.Generator) -> None:
        self._problem, self._replay, self._rng = problem, replay, rng

    def draw(self, n: int) -> np.ndarray:
        """Most are the stream's. The others are from all over, since the stream may shift."""
        tasks = self._replay.column("tasks", self._rng.integers(len(self._replay), size=n))
        if len(others := self._all_over()):
            tasks[::4] = self._rng.choice(others, len(tasks[::4]))
        return tasks

    def _all_over(self) -> np.ndarray:
        region, anchors = self._problem.task_space.region, self._problem.task_space.anchors.cpu().numpy()
        return np.vstack([anchors, region.around(anchors, 4 * len(anchors), self._rng)])

    def _new_tasks(self, segments: Segments) -> tuple[np.ndarray, np.ndarray]:
        """Each row's task, and whether it is another than its own."""
        length = self._replay.length
        is_new = (self._rng.random(len(segments.rows) // length) < CONFIG.relabelled_share).repeat(length)
        return np.where(is_new[:, None], self.draw(len(is_new) // length).repeat(length, 0), segments.tasks), is_new

    def relabel(self, segments: Segments, network: SuccessorNetwork) -> Segments:
        if not self._problem.task_space.region.varies:
            return segments
        return segments._replace(
            tasks=self._new_tasks(segments)[0], cumulants=np.pad(segments.cumulants, ((0, 0), (0, 1)))
        )

    def reward_loss(self, network: SuccessorNetwork) -> th.Tensor | None:
        """On a batch of the last segments, if rewards have to be learned."""
        return None

    def for_statistics(self, states: np.ndarray) -> np.ndarray:
        """States that are spread as the relabelled ones will be."""
        return states


class NamedTaskRelabeller(Relabeller):
    """Gives a named task's reward and terminations to the transitions of others.

    :param keeps_own: whether the rewards that were stored for the task's own transitions stand
    """

    def __init__(
        self,
        problem: ValueProblem,
        replay: Replay,
        rng: np.random.Generator,
        reward: Callable[..., np.ndarray],
        terminations: Terminations,
        keeps_own: bool,
    ) -> None:
        super().__init__(problem, replay, rng)
        self._reward, self._terminations, self._keeps_own = reward, terminations, keeps_own

    def relabel(self, segments: Segments, network: SuccessorNetwork) -> Segments:
        rows = np.flatnonzero(segments.is_played & ~(self._replay.is_own[segments.rows] & self._keeps_own))
        if len(rows):
            segments.cumulants[rows, 0] = (
                self._reward(segments.states[rows], segments.actions[rows], segments.states[rows + 1])
                - network.reward_offset
            )
        if not self._terminations.is_as_stored:
            rows = np.flatnonzero(segments.is_played)
            steps = self._replay.transitions(segments.rows[rows])
            segments.terminated[rows], segments.is_played[rows] = (
                self._terminations(steps),
                self._terminations.is_usable(steps),
            )
        return segments


class _AnyTask(Relabeller):
    def _all_over(self) -> np.ndarray:
        region = self._problem.task_space.region
        return region.spread() if region.is_bounded else np.empty((0, len(region.low)))


class KnownRewardRelabeller(_AnyTask):
    """A ``reward_fn`` that is not linear in the task. All of it goes into the last of the reward's components."""

    def relabel(self, segments: Segments, network: SuccessorNetwork) -> Segments:
        tasks, cumulants = self._new_tasks(segments)[0], np.zeros((len(segments.rows), segments.cumulants.shape[1] + 1))
        played = np.flatnonzero(segments.is_played)
        cumulants[played, -1] = self._problem.task_space.rewards_at(
            segments.states[played], tasks[played, None], segments.steps[played], segments.actions[played]
        )[:, 0]
        return segments._replace(tasks=tasks, cumulants=cumulants)


class ScalarRewardRelabeller(_AnyTask):
    """Only the reward paid is seen, so another task's is predicted: ``r = w · c(s, a) + remainder(s, a, task)``. The
    cumulants ``c`` are fitted first and without the task, so where the reward is linear nothing remains.

    :param units: the largest reward, and the largest task's weights
    """

    def __init__(
        self, problem: ValueProblem, replay: Replay, rng: np.random.Generator, units: tuple[float, float]
    ) -> None:
        super().__init__(problem, replay, rng)
        self._reward_unit, self._weight_unit = units[0] or 1.0, units[1] or 1.0
        self._examples: list[th.Tensor] = []

    def _describe(
        self, segments: Segments, tasks: np.ndarray, network: SuccessorNetwork
    ) -> tuple[th.Tensor, th.Tensor]:
        domain = self._problem.domain
        weights = self._problem.task_space.task_weights(given := domain.tensor(tasks))
        context = network.context(network.task_inputs(given, weights), domain.indices(segments.steps))
        return context, (weights / self._weight_unit).float()

    @staticmethod
    def _predict(network: SuccessorNetwork, inputs: th.Tensor, basis: th.Tensor, context: th.Tensor) -> th.Tensor:
        """``[B, m + 1]``."""
        blind = th.cat([th.zeros_like(context[:, : network.task_size]), context[:, network.task_size :]], 1)
        outputs = network.reward(network.trunk(inputs.repeat(2, 1), th.cat([blind, context])))
        without, given = (outputs.view(2, len(inputs), -1, basis.shape[2]) * basis).sum(3)
        return th.cat([without[:, :-1], given[:, -1:]], 1)

    def relabel(self, segments: Segments, network: SuccessorNetwork) -> Segments:
        device, (tasks, is_new) = self._problem.domain.device, self._new_tasks(segments)
        inputs = network.encode(th.as_tensor(segments.states, device=device))
        basis = network.basis(th.as_tensor(segments.actions, device=device))
        paid = th.as_tensor(segments.rewards / self._reward_unit, device=device).float()
        is_played, is_own = (th.as_tensor(each, device=device) for each in (segments.is_played, ~is_new))
        self._examples = [
            each[is_played] for each in (inputs, basis, *self._describe(segments, segments.tasks, network), paid)
        ]
        context, weights = self._describe(segments, tasks, network)
        cumulants = self._predict(network, inputs, basis, context)
        cumulants[is_own, -1] = (paid - (weights * cumulants[:, :-1]).sum(1))[is_own]
        cumulants[:, :-1] /= self._weight_unit
        return segments._replace(tasks=tasks, cumulants=cumulants.cpu().numpy() * self._reward_unit)

    def reward_loss(self, network: SuccessorNetwork) -> th.Tensor:
        batch = self._problem.domain.indices(self._rng.integers(len(self._examples[0]), size=CONFIG.batch_size // 2))
        inputs, basis, context, weights, paid = (each[batch] for each in self._examples)
        predicted = self._predict(network, inputs, basis, context)
        left = paid - (weights * predicted[:, :-1]).sum(1)
        return CONFIG.reward_weight * (left.square() + (predicted[:, -1] - left.detach()).square()).mean()


class RewardRegression:
    """What a named task would have paid for the transitions of others.

    It is a ridge regression on a network's features of the state and the next state, and on the action. It is fitted to
    the task's own transitions, with a quarter held out to choose the ridge and to measure ``trust``: the share of the
    rewards' variance that it explains there. Its predictions keep to the range that was paid.

    :param own: in the order in which they were played
    """

    @th.no_grad()
    def __init__(self, network: SuccessorNetwork, own: Transitions) -> None:
        self._network = network
        x = self._features(own.states, own.actions, own.next_states)
        rewards = x.new_tensor(own.rewards)
        self._range, self._mean, self._mean_reward = (rewards.min(), rewards.max()), x.mean(0), rewards.mean()
        x, y = x - self._mean, rewards - self._mean_reward
        # Neighbouring steps are alike, so whole segments are held out.
        is_held_out = th.arange(len(x), device=x.device) // CONFIG.segment_length % 4 == 1
        values, vectors = th.linalg.eigh(x[~is_held_out].T @ x[~is_held_out])
        ridges = th.logspace(-7, 0, 8, dtype=x.dtype, device=x.device) * values[-1].clamp(min=1e-30)
        weights = vectors @ ((vectors.T @ (x[~is_held_out].T @ y[~is_held_out]))[:, None] / (values[:, None] + ridges))
        errors = (x[is_held_out] @ weights - y[is_held_out, None]).square().mean(0)
        self._weights = weights[:, errors.nan_to_num().argmin()]
        self.trust = float((1 - errors.min() / y.square().mean()).nan_to_num(0.0, 0.0, 0.0).clamp(min=0))

    def _features(self, states: np.ndarray, choices: np.ndarray, next_states: np.ndarray) -> th.Tensor:
        network, device = self._network, self._network.scale.device
        parts = [network.head.basis(th.as_tensor(choices, device=device))]
        context = network.context(th.zeros(len(states), 0, device=device), th.zeros(len(states), device=device))
        for rows in (states, next_states):
            parts.append(
                features := network.trunk(inputs := network.encode(th.as_tensor(rows, device=device)), context)
            )
            if inputs.shape[1] <= features.shape[1]:  # many rewards are linear in a small state
                parts.append(inputs)
        return th.cat(parts, 1).double()

    @th.no_grad()
    def __call__(self, states: np.ndarray, choices: np.ndarray, next_states: np.ndarray) -> np.ndarray:
        rewards = (self._features(states, choices, next_states) - self._mean) @ self._weights + self._mean_reward
        return rewards.clamp(*self._range).cpu().numpy()
