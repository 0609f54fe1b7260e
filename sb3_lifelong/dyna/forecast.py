"""Playing whole episodes in the model of the dynamics, and judging how far their return can be trusted."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch as th

from sb3_lifelong.agent.forecast import Forecast, no_forecast, with_episodes
from sb3_lifelong.agent.problem import Problem
from sb3_lifelong.dyna.config import CONFIG
from sb3_lifelong.dyna.experience import Experience
from sb3_lifelong.dyna.model import PlantModel
from sb3_lifelong.dyna.networks import TaskNetworks
from sb3_lifelong.dyna.residuals import RewardResiduals, StateResiduals
from sb3_lifelong.dyna.rollouts import Rollouts, roll_out
from sb3_lifelong.nn.torch_state import own_torch_state

_NEGLIGIBLE = 1e-3  # the chance that an episode is still running
_STEPS_AT_ONCE = 25  # which are paid in one batch
_MOST_STEPS = 1000  # of an imagined episode. The rest of a longer one earns what its second half does.
_MOST_STEPS_TESTED = 50  # of an episode, for their novelty
_EDGE = 0.01  # the share of the stored values of a number that lie beyond the edge of the data, on each side
_OUTWARDS = 0.5  # deviations, by which a state at that edge is moved to see whether it would be paid more
_MOST_AT_EDGE = 0.25  # of an episode's steps


@dataclass(frozen=True)
class Episodes(Rollouts):
    """``B`` imagined episodes of ``T`` steps, an equal number from each member of the model.

    :param rewards: ``[T, B]``
    :param running: ``[T + 1, B]``, the chance that the episode has not ended
    """

    rewards: th.Tensor
    running: th.Tensor

    def returns(self, horizon: int) -> tuple[th.Tensor, float]:
        """``[B]``; and for episodes that were cut short, how much their mean depends on which late steps stand for the
        rest."""
        paid, n = self.running[:-1] * self.rewards, len(self.rewards)
        if n < _MOST_STEPS or n == horizon:
            return paid.sum(0), 0.0
        kept = (self.running[-1] / self.running[n // 2].clamp(min=1e-30)).double() ** (1 / (n - n // 2))
        n_left = th.where(kept < 1, (1 - kept ** (horizon - n)) / (1 - kept), horizon - n) * self.running[-1]
        earlier, later = (part.mean(0) * n_left for part in self.rewards[n // 2 :].chunk(2))
        return paid.sum(0) + (earlier + later) / 2, float((later - earlier).mean().abs())

    def share(self, values: th.Tensor) -> float:
        """Of the steps that are played, those for which ``values`` ``[T, B]`` are True."""
        return float((self.running[:-1] * values).sum() / self.running[:-1].sum())


class Forecaster:
    """Plays one task's policy in the model.

    :param number: the task's
    :param horizon: the steps of an episode
    :param n_unseen: the latest steps, which the model has not been fitted to
    """

    def __init__(
        self,
        problem: Problem,
        number: int,
        horizon: int,
        networks: TaskNetworks,
        model: PlantModel,
        experience: Experience,
        n_unseen: int,
    ) -> None:
        self._problem, self._number, self._task, self._horizon = problem, number, problem.tasks[number], horizon
        self._networks, self._model, self._experience, self._n_unseen = networks, model, experience, n_unseen
        self._size = len(model.states.mean)

    def imagined_return(self, first_states: np.ndarray | None) -> float:
        """Of a few episodes, with no check of it."""
        with own_torch_state(self._problem.progress.seed), th.no_grad():
            episodes = None if first_states is None else self._play(self._first_inputs(first_states[-2:], None))
        return math.nan if episodes is None else float(episodes.returns(self._horizon)[0].mean())

    def forecast(self, first_states: np.ndarray, member: np.ndarray | None) -> Forecast:
        """:param member: of a family; None takes members from all over"""
        n_episodes = int(np.clip(CONFIG.forecast_steps // self._horizon, *CONFIG.forecast_episodes))
        rows = first_states[-n_episodes:]
        with own_torch_state(self._problem.progress.seed), th.no_grad():
            return self._forecast(self._first_inputs(np.tile(rows, (n_episodes // len(rows), 1)), member), len(rows))

    def _first_inputs(self, rows: np.ndarray, member: np.ndarray | None) -> th.Tensor:
        if (family := self._task.family) is None:
            parameters = self._experience.stored.tasks[-1:, : self._problem.task_size].repeat(len(rows), 0)
        else:
            parameters = family.spread(len(rows)) if member is None else np.tile(member, (len(rows), 1))
        return self._networks.actor.inputs(rows, parameters)

    def _forecast(self, first_inputs: th.Tensor, n_first_states: int) -> Forecast:
        """Each member plays the greedy policy from each first state twice: as it is, and with the errors that it makes
        on real steps that it has not seen. The uncertainty holds the difference between the two, the spread between the
        members, and the error of a mean over only so many first states."""
        plain = self._play(first_inputs)
        checked = self._play(first_inputs, residuals=StateResiduals(self._model, self._experience, self._n_unseen))
        random = self._play(first_inputs, is_random=True)
        if plain is None or checked is None or random is None:
            return no_forecast("its imagined episodes are not finite")
        (before, drift), (after, _) = plain.returns(self._horizon), checked.returns(self._horizon)
        before, after = (each.double().view(self._model.n_members, -1) for each in (before, after))
        correction, reward_variance = self._reward_error(checked) if self._task.learns_reward else (0.0, 0.0)
        variance = (
            after.mean(1).var()
            + (after - before).mean(1).square().mean()
            + after.mean(0).var(correction=0) / max(1, n_first_states - 1)
            + drift**2
            + reward_variance
        )
        episode_return, uncertainty = float(after.mean()) + correction, float(variance.sqrt())
        gain, novelty = episode_return - float(random.returns(self._horizon)[0].mean()), self._novelty(plain)
        reason = self._doubt(plain, novelty, uncertainty, gain)
        limits = self._experience.coordinates.limits
        return self._shown(Forecast(episode_return, novelty, not reason, uncertainty, reason, limits=limits), checked)

    def _shown(self, forecast: Forecast, episodes: Episodes) -> Forecast:
        """With its episodes, each of which ends where a draw says."""
        coordinates, inputs = self._experience.coordinates, episodes.inputs
        actor, n = self._networks.actor, self._model.memory.observation_size
        like = np.zeros((inputs[..., 0].numel(), len(coordinates.origin)))
        goals = inputs.flatten(0, 1)[:, self._size :] + actor.origin[n:]
        like[:, actor.columns[n:]] = goals[:, : len(actor.columns) - n].cpu().numpy()
        rows = coordinates.rows(inputs.flatten(0, 1)[:, :n], like).reshape(*inputs.shape[:2], -1)
        lengths = (episodes.running[:-1].cpu() > th.rand(inputs.shape[1], device="cpu")).sum(0).numpy()
        return with_episodes(forecast, self._problem.domain, rows, episodes.actions.cpu().numpy(), lengths)

    def _doubt(self, episodes: Episodes, novelty: float, uncertainty: float, gain: float) -> str:
        """Real steps say nothing of states that are far from them all, so a plan must also stay near the data."""
        if self._share_held_at_edge(episodes) > _MOST_AT_EDGE:
            return "it stops at the edge of the data, and its task would pay more beyond"
        if not novelty <= CONFIG.most_novelty:
            return f"it goes far from the data, at a novelty of {novelty:.1f}"
        if not uncertainty < CONFIG.most_uncertainty * gain:
            return f"it gains {gain:.3g} on random actions in the model, which is too little for the model's errors"
        return ""

    def _reward_error(self, episodes: Episodes) -> tuple[float, float]:
        """What the learned reward's errors on the nearest real steps add to the mean return. Also returns the variance
        between three estimates of that return: as learned, so corrected, and as those real steps were paid."""
        residuals = RewardResiduals(self._networks, self._experience, self._number)
        errors, paid = (each.view_as(episodes.rewards) for each in residuals.at(*episodes.steps()))
        estimates = [
            float(replace(episodes, rewards=rewards).returns(self._horizon)[0].mean())
            for rewards in (episodes.rewards, episodes.rewards + errors, paid)
        ]
        return estimates[1] - estimates[0], float(np.var(estimates, ddof=1))

    def _play(
        self, first_inputs: th.Tensor, is_random: bool = False, residuals: StateResiduals | None = None
    ) -> Episodes | None:
        """None if they are not finite.

        :param residuals: in place of the model's own noise
        """

        def act(step: int, inputs: th.Tensor) -> th.Tensor:
            actions = self._networks.actor(inputs)
            return 2 * th.rand(actions.shape, device="cpu").to(actions.device) - 1 if is_random else actions

        def advance(step: int, states: th.Tensor, actions: th.Tensor) -> th.Tensor:
            return self._next_states(states, actions, residuals)

        horizon = min(self._horizon, _MOST_STEPS)
        inputs, actions, rewards = [first_inputs.repeat(self._model.n_members, 1)], list[th.Tensor](), list[th.Tensor]()
        running = [first_inputs.new_ones(len(inputs[0]))]
        while len(actions) < horizon and running[-1].max() > _NEGLIGIBLE:
            n_steps = min(_STEPS_AT_ONCE, horizon - len(actions))
            played = roll_out(inputs[-1], self._size, n_steps, act, advance)
            if not played.are_finite:
                return None
            inputs += played.inputs[1:].unbind()
            actions += played.actions.unbind()
            rewards += self._rewards(*played.steps()).view(n_steps, -1).unbind()
            running += (running[-1] * (1 - self._terminations(*played.steps()).view(n_steps, -1)).cumprod(0)).unbind()
        return Episodes(*map(th.stack, (inputs, actions, rewards, running)))

    def _next_states(self, states: th.Tensor, actions: th.Tensor, residuals: StateResiduals | None) -> th.Tensor:
        """Each member makes its own share of the episodes."""
        model = self._model
        own_states, own_actions = (each.unflatten(0, (model.n_members, -1)) for each in (states, actions))
        features = model.features(own_states, own_actions)
        if residuals is None:
            noise = self._experience.normal(*own_states.shape[:2], model.memory.observation_size)
            reached = model.next_states(own_states, features, noise)
        else:
            reached = model.bounded(model.next_states(own_states, features) + residuals.at(own_states, own_actions))
        return model.observe(states, actions, reached.flatten(0, 1))

    def _as_given(self, *steps: th.Tensor) -> tuple[np.ndarray, ...]:
        return self._networks.as_given(self._experience.coordinates, *steps)

    def _rewards(self, *steps: th.Tensor) -> th.Tensor:
        if self._task.learns_reward:
            return self._networks.predicted_rewards(self._networks.describe(*steps)).double()
        return th.as_tensor(self._task.rewards(*self._as_given(*steps)), device=steps[0].device)

    def _terminations(self, *steps: th.Tensor) -> th.Tensor:
        networks, chances = self._networks, steps[0].new_zeros(len(steps[0]))
        if networks.can_end:
            chances = networks.termination(networks.describe(*steps))[0, :, 0].sigmoid()
        if self._task.terminated is None:
            return chances
        return chances.maximum(chances.new_tensor(self._task.terminations(*self._as_given(*steps))))

    def _novelty(self, episodes: Episodes) -> float:
        """The geometric mean, over the steps and the members."""
        stride = 1 + len(episodes.actions) // _MOST_STEPS_TESTED
        inputs, actions, running = (
            each[: len(episodes.actions) : stride].flatten(0, 1)
            for each in (episodes.inputs, episodes.actions, episodes.running)
        )
        logs = self._model.log_novelty(self._model.features_of_all(inputs[:, : self._size], actions)).mean(0)
        return math.exp(running @ logs / running.sum())

    def _share_held_at_edge(self, episodes: Episodes) -> float:
        """Of the steps: those at the edge of the data that would be paid more beyond it. Imagined states cannot go
        there, so the forecast may be true, but of a plan that does not do its task."""
        n = self._model.memory.observation_size
        stored, inputs, actions, reached = self._experience.steps.next_states[:, :n], *episodes.steps()
        low, high = stored[:: 1 + len(stored) // CONFIG.most_examples].quantile(
            stored.new_tensor([_EDGE, 1 - _EDGE]), 0
        )
        space = (coordinates := self._experience.coordinates).space_bounds()
        if coordinates.limits is not None:
            space = coordinates.observations(coordinates.limits).clamp(*space)

        def moved(inputs: th.Tensor) -> th.Tensor:
            states, others = inputs.tensor_split([n], 1)
            sides = (states >= high).float() - (states <= low).float()
            outside = (states + _OUTWARDS * self._model.states.deviation[:n] * sides).clamp(*space)
            return th.cat([outside.where(sides != 0, states), others], 1)

        gains = self._rewards(moved(inputs), actions, moved(reached)).view_as(episodes.rewards) - episodes.rewards
        return episodes.share(gains > _EDGE * self._networks.reward_unit)
