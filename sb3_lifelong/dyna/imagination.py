"""Training a task's policy inside the model of the dynamics.

The actor ascends the λ-return of short imagined rollouts, by gradients through the model, as in SVG (Amos et al.,
2021) and Dreamer (Hafner et al., 2020). Rollouts are ``[H, B, ...]``: ``H`` steps from ``B`` stored states.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch as th

from sb3_lifelong.dyna.config import CONFIG, CONTROLLER, USUAL
from sb3_lifelong.dyna.experience import Experience
from sb3_lifelong.dyna.limits import Limits
from sb3_lifelong.dyna.model import PlantModel
from sb3_lifelong.dyna.networks import TaskNetworks, entropy
from sb3_lifelong.dyna.objectives import Objective
from sb3_lifelong.dyna.reward_fit import Examples, fit_reward, fit_termination
from sb3_lifelong.dyna.rollouts import Rollouts, roll_out
from sb3_lifelong.nn import bonus
from sb3_lifelong.nn.optimizer import annealing
from sb3_lifelong.nn.returns import lambda_returns


@dataclass(frozen=True)
class SampledRollouts(Rollouts):
    """:param features: the model's last hidden layer at each step, ``[B, d]``
    :param members: which member of the model made each step
    :param entropy: the policy's mean, for each action dimension
    """

    features: list[th.Tensor]
    members: list[int]
    entropy: th.Tensor


class Outcomes(NamedTuple):
    """Of the steps of some rollouts.

    :param steps: as ``TaskNetworks.describe`` gives them
    :param known: the task's own rewards ``[H * B]``, if it can be asked
    :param rewards: ``[H, B]``, with the bonus
    :param goes_on: ``[H, B]``, the chance that the episode does not end
    """

    steps: th.Tensor
    known: th.Tensor | None
    rewards: th.Tensor
    goes_on: th.Tensor


class Trainer:
    """Trains ``networks`` in place, for one planning call.

    :param is_offline: whether no real step will soon correct the plan, which must then keep to what the model knows
    """

    def __init__(
        self,
        networks: TaskNetworks,
        model: PlantModel,
        experience: Experience,
        objective: Objective,
        discount: float,
        is_offline: bool,
    ) -> None:
        self._networks, self._model, self._experience, self._objective = networks, model, experience, objective
        self._discount, self._is_offline = discount, is_offline
        own = np.flatnonzero(experience.payers == objective.number)
        self._own = own if len(own) else None  # the rows that were played for this task
        self._recent_share = 0.0 if is_offline else CONFIG.recent_share
        self._state_size = experience.steps.states.shape[1]
        self._value_unit = 2 / math.sqrt(1 - discount)  # in rewards; a critic's outputs are then near 1
        self._recipe = recipe = CONTROLLER if model.memory.size and not objective.task.explores else USUAL
        length = recipe.rollout_length / math.sqrt(1 - discount) + CONFIG.history_share * model.memory.history
        self._length = min(max(2, round(length)), CONFIG.most_rollout_length)
        self._n_rollouts = CONFIG.imagined_steps // self._length
        self._doubts_reward = objective.task.learns_reward and len(own) < len(experience)
        self._radius = 0.0
        """What a step pays for each unit of log novelty. As the paper's ``β`` is, it is sized by the model's errors in
        value. So it is large on a robot that can fall, and next to nothing on a plant whose model is good."""
        limits = experience.coordinates.limits
        self._limits = (
            None if limits is None else Limits(experience.coordinates.observations(limits), model.changes.inverse)
        )
        self._carried: th.Tensor | None = None
        self._carries_on = is_offline and len(experience.firsts) > 0
        self._early = experience.draw_early(CONFIG.most_examples, discount, self._own)

    def run(self, n_reward_updates: int, n_updates: int, on_progress: Callable[[float], None]) -> float:
        """Returns the critics' last loss, which is NaN if the last gradient could not be followed."""
        is_warm_start = bool(self._networks.actor.is_trained) and not self._networks.reward_unit
        self._networks.actor.is_trained.fill_(True)
        rewards, terminations = self._examples()
        for _ in range(n_reward_updates):
            fit_reward(self._networks, rewards.sample())
            if self._networks.can_end:
                fit_termination(self._networks, terminations.sample())
        self._reward_range = float(rewards.targets.min()) - 1, float(rewards.targets.max()) + 1
        self._networks.reward_whitener = bonus.whitener(self._networks.reward.hidden(rewards.steps))
        if is_warm_start:
            self._judge_warm_start()
        loss = math.nan
        for update in range(n_updates):
            on_progress(update / n_updates)
            loss = self._update(rewards, update, CONFIG.actor_learning_rate * annealing(update / n_updates))
        return loss

    def _examples(self) -> tuple[Examples, Examples]:
        """Label some stored steps, and fit the task's units to them."""
        experience, networks, tensor = self._experience, self._networks, self._experience.tensor
        n = min(CONFIG.most_examples, 4 * len(experience)) // 2
        rows = np.append(experience.draw((n,)), experience.draw((n,), 2 * self._recent_share, self._own))
        labels = self._objective.label(experience.stored.select(rows), experience.positions[rows])
        states, actions, next_states = (each[rows] for each in experience.steps)
        inputs = networks.with_parameters(self._model.disturbed(states), labels.parameters)
        networks.actor.scale.adapt(inputs, CONFIG.scale_rate)
        steps = networks.describe(inputs, actions, next_states)
        is_paid = ~np.isnan(labels.rewards)
        self._adapt_units(labels.rewards[is_paid], bool(labels.terminations.any()))
        rewards = (labels.rewards[is_paid] - networks.reward_mean) / networks.reward_unit
        return Examples(steps[:, is_paid], tensor(rewards)), Examples(steps, tensor(labels.terminations))

    def _adapt_units(self, rewards: np.ndarray, has_terminations: bool) -> None:
        """The predictions stay what they were (van Hasselt et al., 2016). Values leave out the mean reward where
        nothing ends, so a constant in the reward changes nothing."""
        networks, mean, unit = self._networks, self._networks.reward_mean, self._networks.reward_unit
        left_out = 0.0 if networks.can_end else mean
        rate, networks.can_end = CONFIG.scale_rate if unit else 1.0, networks.can_end or has_terminations
        size = abs(rewards.mean()) if networks.can_end else 0.0
        deviation = max(rewards.std(), CONFIG.least_unit * size, 1e-9 * abs(rewards.mean())) or unit or 1.0
        networks.reward_mean = float(mean + rate * (rewards.mean() - mean))
        networks.reward_unit = new_unit = float(unit + rate * (deviation - unit))
        if unit:
            networks.reward.rescale_output(unit / new_unit, (mean - networks.reward_mean) / new_unit)
            shift = (left_out - (0.0 if networks.can_end else networks.reward_mean)) / new_unit / (1 - self._discount)
            for critics in (networks.critics, networks.target_critics):
                critics.rescale_output(unit / new_unit, shift / self._value_unit)

    def _judge_warm_start(self) -> None:
        """Another task's actor is kept only if it earns more than one that knows nothing, since training is slow to
        undo a gait that leads the wrong way."""
        networks, starts = self._networks, self._starts()
        weights, earned = copy.deepcopy(networks.actor.state_dict()), self._trial(starts)
        networks.actor.network.rescale_output(0, 0)
        if earned > self._trial(starts):
            networks.actor.load_state_dict(weights)
            self._carries_on = False  # the stored states show where this actor goes, more truly than the model does

    def _trial(self, inputs: th.Tensor) -> float:
        """The actor's mean return, for as long as the discount looks ahead."""
        total, alive = 0.0, inputs.new_ones(1, len(inputs))
        for _ in range(min(math.ceil(1 / (1 - self._discount) / self._length), CONFIG.most_trial_rollouts)):
            rollouts = self._roll_out(inputs)
            if not rollouts.are_finite:
                return math.nan
            outcomes = self._outcomes(rollouts)
            alive = th.cat([alive[-1:], outcomes.goes_on]).cumprod(0)
            total, inputs = total + float((alive[:-1] * outcomes.rewards).sum(0).mean()), rollouts.inputs[-1]
        return total

    def _starts(self) -> th.Tensor:
        """``[B, ...]``: stored states, many of them the task's own, with parameters."""
        experience, n = self._experience, self._n_rollouts
        rows = experience.draw((n,), self._recent_share)
        rows[1::2] = experience.draw((n // 2,), self._recent_share, self._own)
        n_early = round(CONFIG.episode_share * n)
        rows[:n_early] = experience.draw((n_early,), among=experience.firsts if self._carries_on else self._early)
        inputs = self._networks.with_parameters(
            self._model.disturbed(experience.steps.states[rows]), self._objective.draw(n)
        )
        if self._carried is not None:
            inputs[: len(self._carried)] = self._carried
        return inputs

    def _carry_on(self, inputs: th.Tensor, chances: th.Tensor) -> None:
        """With no real step, the data does not show where the policy goes. So some rollouts go on from where they
        stopped, for as long as the discount looks ahead."""
        n = round(CONFIG.episode_share * len(inputs))
        goes_on = th.rand(n, device="cpu").to(inputs.device) < chances[:n] * self._discount**self._length
        self._carried = inputs[:n][goes_on]

    def _roll_out(self, first_inputs: th.Tensor) -> SampledRollouts:
        """Each step is made by a member drawn anew, so the policy cannot follow the errors of one."""
        model, shape = self._model, (self._length, len(first_inputs))
        members = th.randint(model.n_members, (self._length,), device="cpu").tolist()
        action_noise = self._experience.normal(*shape, model.memory.action_size)
        state_noise = CONFIG.noise * self._experience.normal(*shape, model.memory.observation_size)
        features, samples, log_deviations = [], [], []

        def act(step: int, inputs: th.Tensor) -> th.Tensor:
            mean, log_deviation = self._networks.actor.gaussian(inputs)
            samples.append(th.addcmul(mean, log_deviation.exp(), action_noise[step]))
            log_deviations.append(log_deviation)
            return samples[-1].tanh()

        def advance(step: int, states: th.Tensor, actions: th.Tensor) -> th.Tensor:
            features.append(model.features(states, actions, members[step]))
            return model.imagine(states, actions, features[-1], state_noise[step], members[step])

        played = roll_out(first_inputs, self._state_size, self._length, act, advance)
        mean_entropy = entropy(th.cat(samples), th.cat(log_deviations)).mean()
        return SampledRollouts(played.inputs, played.actions, features, members, mean_entropy)

    def _log_novelty(self, rollouts: SampledRollouts) -> th.Tensor:
        """``[H * B]``."""
        return bonus.log_novelty(th.stack(rollouts.features), self._model.whitener[rollouts.members]).flatten()

    def _known_rewards(self, rollouts: SampledRollouts) -> th.Tensor | None:
        """A steep barrier may give more than float32 holds, far from the data. A large penalty says as much."""
        networks, task, (lowest, highest) = self._networks, self._objective.task, self._reward_range
        if task.reward is None:
            return None
        rewards = task.rewards(*networks.as_given(self._experience.coordinates, *rollouts.steps()))
        rewards = (rewards - networks.reward_mean) / networks.reward_unit
        return self._experience.tensor(rewards.clip(lowest - CONFIG.largest_reward, highest + CONFIG.largest_reward))

    def _outcomes(self, rollouts: SampledRollouts) -> Outcomes:
        """A known reward gives the values, and the network that imitates it the gradients."""
        networks, shape = self._networks, rollouts.actions.shape[:2]
        steps, known = networks.describe(*rollouts.steps()), self._known_rewards(rollouts)
        predicted = networks.reward.output(hidden := networks.reward.hidden(steps))[0, :, 0]
        if self._objective.task.explores:
            rewards = CONFIG.curiosity * self._log_novelty(rollouts).clamp(max=CONFIG.most_log_novelty)
        else:
            rewards = (
                predicted.clamp(*self._reward_range) if known is None else predicted + (known - predicted).detach()
            )
            rewards = rewards + networks.can_end * networks.reward_mean / networks.reward_unit
        if self._doubts_reward:
            novelty = bonus.log_novelty(hidden, networks.reward_whitener)[0].clamp(min=0)
            rewards = rewards - CONFIG.reward_caution * novelty
        if self._radius > CONFIG.harmless_disagreement / 10:
            rewards = rewards - self._radius * (self._log_novelty(rollouts) - CONFIG.usual_log_novelty).clamp(min=0)
        if self._limits is not None:
            # Exploring seeks the very steps on which the model errs, so it keeps a wider margin after them.
            novelty = self._log_novelty(rollouts) if self._objective.task.explores else th.zeros_like(rewards)
            rewards = rewards - networks.limit_weight * self._limits.penalties(rollouts.steps()[2], novelty)
        return Outcomes(steps, known, rewards.view(shape), self._goes_on(steps).view(shape))

    @th.no_grad()
    def _disagreement(self, rollouts: SampledRollouts) -> float:
        """How far two members differ, on average, on what the rollouts' last steps are worth: their reward, plus the
        value of what follows (as in MOBILE; Sun et al., 2023)."""
        model, networks, inputs, actions = self._model, self._networks, rollouts.inputs[-2], rollouts.actions[-1]
        (states, parameters), worths = inputs.tensor_split([self._state_size], 1), []
        for member in th.randperm(model.n_members, device="cpu")[:2].tolist():
            reached = model.imagine(states, actions, model.features(states, actions, member), None, member)
            steps = networks.describe(inputs, actions, reached)
            value = self._value_unit * networks.values(th.cat([reached, parameters], 1))
            worths.append(networks.reward(steps)[0, :, 0] + self._goes_on(steps) * value)
        return float((worths[0] - worths[1]).abs().mean())

    def _goes_on(self, steps: th.Tensor) -> th.Tensor:
        """``[B]``: the chance that the episode does not end."""
        networks = self._networks
        return (-networks.termination(steps)[0, :, 0]).sigmoid() if networks.can_end else steps.new_ones(steps.shape[1])

    def _update(self, stored: Examples, update: int, learning_rate: float) -> float:
        networks, shape = self._networks, (self._length, self._n_rollouts)
        with networks.optimizers["actor"]:
            rollouts = self._roll_out(self._starts())
            if not rollouts.are_finite:
                return math.nan
            before, _, after = rollouts.steps()
            if self._is_offline and update % CONFIG.updates_between_measures == 0:
                excess = max(0.0, self._disagreement(rollouts) - CONFIG.harmless_disagreement)
                self._radius += CONFIG.target_rate * (CONFIG.caution * excess - self._radius)
            steps, known, rewards, goes_on = self._outcomes(rollouts)
            values = networks.values(after).view(shape)
            returns = lambda_returns(rewards / self._value_unit, self._discount * goes_on, values, self._recipe.trace)
            alive = th.cat([th.ones_like(goes_on[:1]), goes_on.detach().cumprod(0)])
            gain = (returns * alive[:-1]).mean() * self._value_unit / 4 + networks.entropy_weight * rollouts.entropy
            if not networks.optimizers["actor"].step(-gain, learning_rate):
                return math.nan
        if self._carries_on:
            self._carry_on(rollouts.inputs[-1].detach(), alive[-1])
        shortfall = min(max(self._recipe.target_entropy - rollouts.entropy.item(), -1), 1)
        networks.entropy_weight = max(1e-6, networks.entropy_weight * math.exp(CONFIG.entropy_rate * shortfall))
        if self._limits is not None:
            networks.limit_weight = self._limits.tuned(networks.limit_weight, rollouts.inputs)
        if known is not None:
            fit_reward(networks, Examples(steps.detach(), known).with_some_of(stored))
        # A rollout's later steps have shorter returns, which rest more on the critics themselves.
        n = len(before) // 2
        return self._fit_critics(before.detach()[:n], returns.detach().flatten()[:n], alive.flatten()[:n])

    def _fit_critics(self, inputs: th.Tensor, returns: th.Tensor, weights: th.Tensor) -> float:
        networks = self._networks
        with networks.optimizers["critics"]:
            values = networks.critics(networks.actor.scale(inputs).expand(2, -1, -1))[..., 0]
            loss = (self._recipe.critic_loss(values - returns) * weights).mean()
            networks.optimizers["critics"].step(loss, CONFIG.critic_learning_rate)
        for target, trained in zip(networks.target_critics.parameters(), networks.critics.parameters(), strict=True):
            target.lerp_(trained, CONFIG.target_rate)
        return loss.item()
