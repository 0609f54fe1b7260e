"""Fitting the model of the dynamics again, and warning where it cannot predict the environment."""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import Any

from sb3_lifelong.agent.errors import Reporter
from sb3_lifelong.dyna.config import CONFIG
from sb3_lifelong.dyna.experience import Experience
from sb3_lifelong.dyna.hidden_state import history_needed
from sb3_lifelong.dyna.model import PlantModel
from sb3_lifelong.dyna.settings import DynaSettings
from sb3_lifelong.nn.dynamics import Steps
from sb3_lifelong.nn.modules import load_module
from sb3_lifelong.nn.optimizer import Optimizer, OptimizerState

_MOST_TESTED = 2048  # new steps, on which the model's error is measured
_WARNING = "model error"  # one of the two is enough


@dataclass(frozen=True)
class ModelFit:
    """The model as of one fit, and what the next fit goes on from.

    :param n_steps: that had been played by then
    :param last_error: of the last test that was near enough to the data to judge a model by
    """

    model: PlantModel
    optimizer: OptimizerState = field(default_factory=dict)
    n_steps: int = 0
    last_error: float = 0.0

    def tested(self, experience: Experience, n_steps: int, reporter: Reporter) -> tuple["ModelFit", float, float]:
        """On the steps that have come since. Also returns its error on them, and their novelty."""
        if not 0 < self.n_steps < n_steps:
            return self, math.nan, math.nan
        model, n_new = self.model, min(n_steps - self.n_steps, _MOST_TESTED)
        new = Steps(*(each[-n_new:] for each in experience.steps))
        error = model.error(new)
        novelty = float(model.log_novelty(model.features_of_all(new.states, new.actions)).mean().exp())
        if not novelty <= CONFIG.most_novelty:  # far from the data, any model errs
            return self, error, novelty
        # A model with a history filters a noisy sensor, whose noise may be nearly all of a step's change.
        judged = model.error(new, of_values=True) if model.memory.history else error
        if min(judged, self.last_error) > CONFIG.most_model_error and n_steps >= CONFIG.model_error_from:
            reporter.warn(
                _WARNING,
                f"The model of the dynamics cannot predict this environment: on new steps it misses {judged:.0%} of "
                "the variance, so its plans may be poor. If the observations leave out part of the state, add it, or "
                f"pass history={2 * model.memory.history or 4}. Otherwise use UCBlvdGPI, which needs no model.",
            )
        return replace(self, last_error=judged), error, novelty

    def refitted(
        self, experience: Experience, n_steps: int, settings: DynaSettings, is_offline: bool, reporter: Reporter
    ) -> "ModelFit":
        """:param is_offline: whether no real step will correct the plan, for which the model is fitted for longer"""
        if not (n_new := n_steps - self.n_steps):
            return self
        n_counted = max(n_new, min(len(experience), CONFIG.offline_model_steps)) if is_offline else n_new
        n_updates = CONFIG.model_updates * n_counted + (0 if self.n_steps else CONFIG.first_model_updates)
        n_updates = settings.scaled(min(n_updates, CONFIG.most_model_updates))
        draws = experience.draw_for_members(n_updates, 0.0 if is_offline else CONFIG.recent_share)
        model, state = copy.deepcopy((self.model, self.optimizer))
        model.fit(
            experience.steps,
            Optimizer(model.requires_grad_(), model.weight_decay(experience.steps), state=state),
            draws,
            CONFIG.model_learning_rate,
            experience.coordinates.space_bounds(),
            lambda share: reporter.progress(share / 4),
        )
        model.tune_observer(experience.steps)
        return replace(self, model=model, optimizer=state, n_steps=n_steps)

    def report_hidden_state(self, experience: Experience, reporter: Reporter) -> None:
        if self.model.memory.history or _WARNING in reporter:
            return
        if history := history_needed(self.model, experience):
            reporter.warn(
                _WARNING,
                "The recent past predicts this environment much better than the observation alone does, so it has a "
                f"delay or a hidden state, and plans will be poor. Build the model with history={history}.",
            )

    def state_dict(self) -> dict[str, Any]:
        return {
            "model": self.model.state_dict(),
            "optimizer": self.optimizer,
            "fitted_at": self.n_steps,
            "last_error": self.last_error,
        }

    @staticmethod
    def from_state_dict(state: dict[str, Any], model: PlantModel) -> "ModelFit":
        load_module(model, state["model"])
        return ModelFit(model, state.get("optimizer", {}), state["fitted_at"], state["last_error"])
