"""What the algorithms have in common: a backward pass, and a way to score actions with its result."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch as th

from sb3_lifelong.planning.confidence import Confidence, Sizes
from sb3_lifelong.planning.fit import Fit
from sb3_lifelong.planning.plan import Plan, Report
from sb3_lifelong.planning.problem import Problem
from sb3_lifelong.planning.rewards import Feedback
from sb3_lifelong.planning.site import Site

Compress = Callable[[int, th.Tensor, float], th.Tensor]
Scale = float | th.Tensor  # one step's, or every step's as ``[H, 1]``
_MOST_REMEMBERED = 64  # tasks whose span need not be checked again


@dataclass(frozen=True)
class Occasion:
    """What a planning call knows of the stream: its recent distinct tasks and start states, the current ones last.

    :param episode: the number of the episode about to start, from 1
    :param last_episode: that of the last planning call, or 0
    :param previous: the plan of that call
    :param seed: for any sampling; it differs from call to call
    """

    tasks: th.Tensor
    starts: np.ndarray
    episode: int
    last_episode: int
    previous: Plan | None
    seed: tuple[int, int]


class Planner(ABC):
    """One algorithm's mathematics. It holds nothing that is learned."""

    name: ClassVar[str]
    """Written into saved files."""
    values_on_psi: ClassVar[bool] = False
    floors_q: ClassVar[bool] = True
    """Whether the paper writes this algorithm's ``Q`` as ``{·}⁺``."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._checked: set[bytes] = set()

    @abstractmethod
    def plan(self, fit: Fit, occasion: Occasion) -> tuple[Plan, Report]:
        """One planning call."""

    @abstractmethod
    def scores(self, plan: Plan, confidence: Confidence, site: Site, step: int) -> th.Tensor:
        """``[B, A, J, T]``, whose maximum over ``J`` is ``Q`` before its floor, in the site's one mode."""

    def all_scores(self, plan: Plan, confidence: Confidence, site: Site) -> th.Tensor | None:
        """Every step's scores ``[H, B, A, J, T]``, if that costs little more than one step's. The steps must be pooled,
        and the reward learned."""
        return None

    @abstractmethod
    def theory_radius(self, sizes: Sizes, feedback: Feedback) -> float:
        """The ``β`` of this algorithm's theorem, with its constant at 1."""

    def check_tasks(self, tasks: np.ndarray) -> None:
        """Report any task that this algorithm cannot represent."""
        return None

    def check_span(self, tasks: np.ndarray, with_bound: bool) -> None:
        """Report a task outside the anchors' span or, ``with_bound``, one whose coefficients sum to more than ``L``."""
        problem = self.problem
        if (problem.basis.spans_everything and not with_bound) or "span" in problem.reporter:
            return
        new = {task.tobytes(): task for task in tasks if task.tobytes() not in self._checked}
        if not new:
            return
        self._checked = {*new, *self._checked} if len(self._checked) < _MOST_REMEMBERED else set(new)
        size, outside = problem.basis.fit(problem.domain.tensor(np.array(list(new.values()))))
        if outside > 1e-4:
            problem.reporter.warn(
                "span",
                f"A task lies outside the span of anchor_tasks ({outside:.1%} of its features), and is valued by its "
                "projection on them. Pass anchor_tasks= that span every task.",
            )
        elif with_bound and size > problem.span_bound * (1 + 1e-4):
            problem.reporter.warn(
                "span_bound",
                f"A task's coefficients on anchor_tasks sum to {size:.3g}, over span_bound={problem.span_bound:g}, so "
                "the bonus is too small to ensure optimism. Pass a larger span_bound=.",
            )

    def q_floor(self, plan: Plan) -> float | None:
        """The practical rule does without a floor, which would only turn a ranking into ties."""
        if self.floors_q and not self.problem.settings.is_auto:
            return self.problem.horizon * plan.estimates.bounds.low
        return None

    def needs_clipping(self, fit: Fit) -> bool:
        """One-hot regression is an average, which cannot run away; it is left exact unless the paper is asked for."""
        return not (self.problem.settings.is_auto and self.problem.is_one_hot and fit.estimates.psi is None)

    def require_room(self, shape: th.Size) -> None:
        """For every step's weights, beside the last plan and the tables made from them."""
        self.problem.require_memory(3 * self.problem.horizon * shape.numel(), "The plan")


def _add_scaled(total: th.Tensor, term: th.Tensor, scale: Scale) -> None:
    if isinstance(scale, th.Tensor):
        total.addcmul_(term, scale)
    elif scale:
        total.add_(term, alpha=scale)


class ValuePlanner(Planner):
    """Least-squares value iteration, ``Q = r + future + bonus``: what the paper's algorithms share."""

    bonus_factor = 1.0

    @abstractmethod
    def future(self, site: Site, weights: th.Tensor, n_modes: int) -> th.Tensor:
        """The estimate of the next state's value, ``[B, A, M, T]``, as a new tensor."""

    def q_values(self, site: Site, confidence: Confidence, step: int, weights: th.Tensor, radius: float) -> th.Tensor:
        """``[B, A, M, T]``."""
        n_unknown = confidence.unknown_steps(step, site.estimates.feedback.is_vector)
        return self._with_bonus(
            self.future(site, weights, len(site.modes)) + site.reward(step), site, radius, n_unknown
        )

    def _with_bonus(self, q: th.Tensor, site: Site, radius: Scale, n_unknown: Scale) -> th.Tensor:
        spread, unknown = site.value_bonus
        _add_scaled(q, spread, self.bonus_factor * radius)
        if site.meets_unknown:
            _add_scaled(q, unknown, n_unknown)
        return q.add_(site.reward_bonus) if site.estimates.feedback.on_psi else q

    def _columns(self, site: Site) -> slice:
        """Those of a plan's weights that are for the site's one mode."""
        return slice(None)

    def scores(self, plan: Plan, confidence: Confidence, site: Site, step: int) -> th.Tensor:
        return self.q_values(site, confidence, step, plan.weights[step, :, :, self._columns(site)], plan.radii[step])

    def all_scores(self, plan: Plan, confidence: Confidence, site: Site) -> th.Tensor | None:
        """The steps take the place of the modes."""
        steps = range(self.problem.horizon)
        unknown_steps = [confidence.unknown_steps(step, site.estimates.feedback.is_vector) for step in steps]
        radii, n_unknown = self.problem.domain.tensor([plan.radii, unknown_steps]).unsqueeze(2)
        future = self.future(site, plan.weights[..., self._columns(site)].squeeze(3).permute(1, 2, 0), len(steps))
        return self._with_bonus(future + site.reward(0), site, radii, n_unknown).permute(2, 0, 1, 3).unsqueeze(3)

    def backward(
        self, fit: Fit, tasks: th.Tensor | None, modes: tuple[bool, ...], compress: Compress | None = None
    ) -> tuple[th.Tensor, list[float]]:
        """``θ̃_h = Λ_h⁻¹ Σ φ V_{h+1}(s')`` from the last step to the first, with ``V = min(max_a Q, H)``.

        :param tasks: ``[T, t]``; None takes each next state's own task
        :param compress: turns a step's ``θ̃`` ``[blocks, k, M * T]`` into the weights that ``Q`` uses
        :return: every step's weights and radius
        """
        problem, confidence, bounds = self.problem, fit.confidence, fit.estimates.bounds
        n_tasks, clips = 1 if tasks is None else len(tasks), self.needs_clipping(fit)
        has_floor = self.floors_q or problem.settings.is_auto
        radii, site, discount = [0.0] * problem.horizon, None, confidence.discount
        plan: list[th.Tensor] = []
        for step in reversed(range(problem.horizon)):
            backup = fit.backup(step)
            if not plan:
                values = problem.domain.tensor(np.zeros((len(backup.point_ids), len(modes) * n_tasks)))
            else:
                if site is None or problem.n_groups > 1:
                    site = fit.site_after(step, tasks, modes)
                values = self.q_values(site, confidence, step + 1, plan[-1], radii[step + 1]).amax(1).flatten(1)
                if clips:
                    steps = confidence.steps_left(step + 1)
                    values.clamp_(steps * bounds.low if has_floor else None, steps * bounds.high)
                values.mul_(discount)
            weights = backup(values)
            if modes[0]:
                radii[step] = fit.radius(step, lambda: (values[:, -n_tasks:], weights[..., -n_tasks:]))  # noqa: B023
            plan.append(weights if compress is None else compress(step, weights, radii[step]))
            if len(plan) == 1:
                self.require_room(plan[0].shape)
        return th.stack(plan[::-1]), radii


class TwoModePlanner(ValuePlanner):
    """A plan whose weights have two columns: one that explores, and one that plays for return."""

    def future(self, site: Site, weights: th.Tensor, n_modes: int) -> th.Tensor:
        return site.dot_psi(weights)

    def _columns(self, site: Site) -> slice:
        return slice(0, 1) if site.modes[0] else slice(1, 2)
