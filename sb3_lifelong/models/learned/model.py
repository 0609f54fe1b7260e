"""The learned value model: a buffer of transitions, and a network that is fitted to them at each planning call."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch as th

from sb3_lifelong.features.maps import Learned
from sb3_lifelong.models.base import Plan, PlanningContext, Report, ValueModel
from sb3_lifelong.models.buffer import TransitionBuffer
from sb3_lifelong.models.learned.bonus import EllipticalBonus
from sb3_lifelong.models.learned.fitting import Fitting
from sb3_lifelong.models.learned.network import MakeTrunk, SuccessorNetwork
from sb3_lifelong.models.learned.plan import LearnedPlan, Library
from sb3_lifelong.models.learned.recipe import Recipe
from sb3_lifelong.models.problem import Problem
from sb3_lifelong.models.transitions import ObservationBatch, Transitions
from sb3_lifelong.storage.tensors import flatten

RECIPE = Recipe()
_STEPS_PER_CATCH_UP_SWEEP, _MOST_CATCH_UP_SWEEPS = 200, 200  # for data that no earlier call has seen
_RECENT = 2000  # rows
_TASK_DRIFT = 0.1


class LearnedModel(ValueModel):
    """:param seed: draws the network's first weights"""

    description = "learned features"

    def __init__(self, problem: Problem, make_trunk: MakeTrunk, seed: int) -> None:
        super().__init__(problem, headroom=1.0)
        settings, domain = problem.settings, problem.domain
        features = settings.features if isinstance(settings.features, Learned) else Learned()
        self.settings = replace(settings, features=features, stationary=settings.stationary is not False)
        is_timed = not self.settings.stationary or problem.horizon <= RECIPE.longest_timed_horizon
        with _seeded(seed), th.device("cpu"):
            trunk, task_weights = make_trunk(int(is_timed)), self._spread_tasks()
            network = SuccessorNetwork(domain.codec, trunk, domain.n_actions, *task_weights.shape)
            bonus = EllipticalBonus(trunk.n_inputs, domain.n_actions)
            self._blank = Library(copy.deepcopy(network), bonus, task_weights, problem.horizon * is_timed)
        self._blank.to(domain.device).requires_grad_(False).eval()
        self.network = network.to(domain.device).eval()
        self._recipe = replace(RECIPE, sweeps=max(1, round(RECIPE.sweeps * features.effort)))
        if trunk.is_costly:
            self._recipe = replace(self._recipe, n_runs=RECIPE.n_runs // 4, batch_size=RECIPE.batch_size // 4)
        self._optimizer = self._new_optimizer()
        self._n_logged = 0  # transitions that came from a log
        self.is_aliased = False
        """Whether different states are known to look alike."""
        self._restart()

    def _new_optimizer(self) -> th.optim.Optimizer:
        fused = self.problem.domain.device.type == "cuda" or th.__version__ >= "2.4" or None
        parameters = self.network.parameters()
        return th.optim.AdamW(parameters, RECIPE.learning_rate, weight_decay=RECIPE.weight_decay, fused=fused)

    def _spread_tasks(self) -> th.Tensor:
        """The policies' task weights: near each anchor, their centre, then whichever task is farthest from those
        chosen. The explorer's come last, and are zero."""
        problem, anchors = self.problem, self.problem.basis.anchors.cpu().numpy()
        near = 0.85 * anchors + 0.15 * anchors.mean(0)  # so that the other objectives break ties
        tasks = np.vstack([near, anchors.mean(0), problem.region.around(anchors, 512, np.random.default_rng(0))])
        pool = problem.task_weights(problem.domain.tensor(tasks)).cpu().float()
        pool = pool / pool.abs().sum(1, keepdim=True).clamp(min=1e-30)
        chosen, most = [0], min(problem.settings.library_size, max(RECIPE.n_policies, len(anchors) + 2))
        while len(chosen) < most and (distances := th.cdist(pool, pool[chosen]).amin(1)).max() > 0.01:
            chosen.append(len(chosen) if len(chosen) <= len(anchors) else int(distances.argmax()))
        return th.constant_pad_nd(pool[chosen], (0, 0, 0, 1))

    def _restart(self) -> None:
        self.buffer = TransitionBuffer(self.problem)

    @property
    def n_samples(self) -> int:
        return self.buffer.n_transitions

    def information(self) -> list[float]:
        """A ``log det Λ`` grows as ``log n``. The unit is the growth that triggers a call."""
        return [math.log(max(self.n_samples, 1), self._recipe.growth)]

    def most_information(self, n_episodes: int) -> float:
        return math.log(max(self.n_samples, n_episodes * self.problem.horizon), self._recipe.growth)

    def update(self, transitions: Transitions) -> None:
        self._note_rewards(transitions)
        try:
            self._check_rewards(transitions)
        finally:
            self.buffer.add(transitions._replace(vector_rewards=self._cumulants(transitions)))

    def _cumulants(self, transitions: Transitions) -> np.ndarray:
        """The rewards for the basic tasks, ``[B, m]``; or ``[B, 0]`` where they have to be learned."""
        problem, basic_tasks = self.problem, self.problem.basic_tasks
        if self.rewards.is_vector:
            weights = problem.task_map.rho(basic_tasks) if self.rewards.weighted_by_rho else basic_tasks
            return transitions.vector_rewards @ weights.cpu().numpy().T
        cumulants = np.empty((len(transitions.steps), 0 if problem.reward_fn is None else len(basic_tasks)))
        for step in np.unique(transitions.steps).tolist() if cumulants.size else ():
            chosen = np.flatnonzero(transitions.steps == step)
            rewards = problem.known_reward(transitions.states[chosen], basic_tasks[None], step).cpu().numpy()
            by_task = rewards.reshape(len(chosen), len(basic_tasks), -1)
            cumulants[chosen] = by_task[np.arange(len(chosen)), :, transitions.actions[chosen]]
        return cumulants

    def plan(self, context: PlanningContext) -> tuple[Plan, Report]:
        last = context.previous if isinstance(context.previous, LearnedPlan) else self._plan_of(self._blank, 0)
        n_tasks = len(self._blank.task_weights) - 1
        if len(self.buffer) < 2:
            return last, Report(n_tasks)
        library = copy.deepcopy(last.library)
        self._n_logged += context.n_logged
        if context.n_logged and self.buffer.n_rows > self.buffer.capacity:
            self.problem.reporter.warn(
                "budget",
                f"Only the latest {self.buffer.capacity:,} states fit in the budget, and the rest of the experience is "
                "forgotten. Raise memory_limit= or state_budget= to keep it all.",
            )
        library.least_support.fill_(self._recipe.least_support * (2 * self._n_logged > self.n_samples))
        tasks = self.problem.domain.tensor(context.tasks)
        self.problem.check_linearity(context.starts, tasks, self.reward_range.bounds().typical)
        _follow_stream(library.task_weights[len(self.problem.basis.anchors) : -1], self.problem.task_weights(tasks))
        rng = np.random.default_rng(context.seed)
        with _seeded(int(rng.integers(2**31))), th.inference_mode(False), th.enable_grad():
            report = self._fit(library, last.n_samples, rng)
        if not (
            math.isfinite(report.loss) and all(tensor.isfinite().all() for tensor in library.state_dict().values())
        ):
            self.problem.reporter.warn(
                "fit",
                "Fitting the network gave NaN or infinity, so the last good plan is kept, and the next call tries "
                "again. Look for huge rewards or states, or for an unstable layer in policy_kwargs.",
            )
            library = last.library
            self.network.load_state_dict(library.network.state_dict())
            self._optimizer = self._new_optimizer()
            return last, Report(n_tasks, converged=False)
        return self._plan_of(library, self.n_samples), report

    def _fit(self, library: Library, n_fitted: int, rng: np.random.Generator) -> Report:
        recipe, problem = self._recipe.at(self.n_samples), self.problem
        latest = self.buffer.latest(_RECENT)
        signals = self.buffer.columns["rewards" if self.rewards.needs_psi else "vector_rewards"][latest]
        signals = signals.reshape(len(latest), -1)
        if library.is_shaped.fill_(any(map(_is_shaped, signals.T))):
            recipe = recipe.for_shaped_rewards()
            library.network.standardiser.sharpen()
        if self.is_aliased:
            recipe = recipe.for_aliased_states()
        largest_reward = self.reward_range.largest_paid if self.rewards.needs_psi else None
        fitting = Fitting(problem, recipe, self.buffer, library, self._optimizer, self.network, largest_reward, rng)
        share_new = 1 - n_fitted / self.n_samples
        width, loss = fitting.adapt_inputs(min(1.0, 2 * share_new)), math.nan
        n_sweeps, self._optimizer.param_groups[0]["lr"] = recipe.sweeps, recipe.learning_rate
        if share_new > 0.5:  # a log, or what a table has handed over
            catch_up = min((self.n_samples - n_fitted) / _STEPS_PER_CATCH_UP_SWEEP, _MOST_CATCH_UP_SWEEPS)
            n_sweeps = max(n_sweeps, round(catch_up * self._recipe.sweeps / RECIPE.sweeps))
        mean: SuccessorNetwork | None = None
        for sweep in range(n_sweeps):
            problem.reporter.progress(sweep / n_sweeps)
            if not math.isfinite(loss := fitting.sweep()):
                break
            # Each sweep's targets are a small sample, so the mean of several sweeps' networks is steadier.
            if sweep >= (first := n_sweeps - recipe.most_averaged):
                mean = mean or copy.deepcopy(library.network)
                mean.move_towards(library.network, 1 / (sweep - first + 1))
        library.network = mean or library.network
        return Report(len(library.task_weights) - 1, discount=fitting.discount, loss=loss, bonus=width)

    def _plan_of(self, library: Library, n_samples: int) -> LearnedPlan:
        return LearnedPlan(self.problem, self._recipe, library, n_samples)

    def first_step_loss(self, plan: Plan, starts: np.ndarray) -> float:
        """By the performance difference lemma, summed along the latest episodes."""
        if not self._blank.horizon or not self.n_samples:
            return 0.0
        positions = self.buffer.latest(1000)
        positions = positions[self.buffer.columns["is_played"][positions]]
        tasks, steps = (self.buffer.columns[name][positions] for name in ("tasks", "steps"))
        batch = ObservationBatch(self.buffer.states(positions), tasks, steps)
        q, first = (plan.scores(each, False).q for each in (batch, batch._replace(steps=0 * steps)))
        lost = (q.max(1) - q[np.arange(len(q)), first.argmax(1)]).sum() / max(1, (steps == 0).sum())
        return float(lost / (abs(q).max() or 1.0)) / 2  # half is allowed for the network's own noise

    def load_plan(self, state: dict[str, Any]) -> Plan:
        library = copy.deepcopy(self._blank)
        _load(library, state["library"])
        return self._plan_of(library, int(state["n_samples"]))

    def state_dict(self) -> dict[str, Any]:
        moments = {str(index): dict(each) for index, each in self._optimizer.state_dict()["state"].items()}
        own = {"network": self.network.state_dict(), "moments": moments, "n_logged": self._n_logged}
        own["is_aliased"] = self.is_aliased
        return {**super().state_dict(), **own, "buffer": self.buffer.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.buffer.load_state_dict(state["buffer"])
        _load(self.network, state["network"])
        moments = {int(index): each for index, each in state.get("moments", {}).items()}
        self._optimizer.load_state_dict({**self._optimizer.state_dict(), "state": moments})
        self._n_logged, self.is_aliased = int(state["n_logged"]), bool(state["is_aliased"])


def _is_shaped(rewards: np.ndarray) -> bool:
    """Whether consecutive rewards take ever new values, and are not mere noise, which is as often high after low."""
    is_high = rewards > np.median(rewards)
    return len(np.unique(rewards)) > len(rewards) / 2 and (is_high[1:] == is_high[:-1]).mean() > 0.56


def _follow_stream(task_weights: th.Tensor, recent: th.Tensor) -> None:
    """Move each policy's task a little towards the recent tasks that are nearest to it, as k-means would."""
    if not len(task_weights):
        return
    recent = (recent / recent.abs().sum(1, keepdim=True).clamp(min=1e-30)).float()
    nearest = th.cdist(recent, task_weights).argmin(1)
    for policy in nearest.unique().tolist():
        task_weights[policy].lerp_(recent[nearest == policy].mean(0), _TASK_DRIFT)


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Layers draw from torch's global generator, which is left as it was."""
    with th.random.fork_rng(devices=[]):
        th.default_generator.manual_seed(seed)
        yield


def _load(module: th.nn.Module, nested: dict[str, Any]) -> None:
    try:
        module.load_state_dict(flatten(nested, th.device("cpu")))
    except RuntimeError as error:
        raise ValueError("they were learned with another network") from error
