"""Logging each planning call."""

import math

from sb3_lifelong.callbacks.events import EventCallback


class ReplanningCallback(EventCallback):
    """Logs every planning call under ``planning/``, at the timestep when it was made.

    ``history`` has ``timestep``, ``episode`` and each logged quantity. It is NaN on the calls that a quantity does
    not apply to. With an algorithm that does not plan, it stays empty.

    :param verbose: as for any SB3 callback
    """

    _columns = (
        "timestep",
        "episode",
        "calls",
        "bound",
        "seconds",
        "tasks_solved",
        "log_det_growth",
        "residual",
        "converged",
        "completeness_gap",
        "check_seconds",
        "anchors",
        "learned_features",
        "discount",
        "loss",
        "bonus",
        "task",
        "feature_fits",
        "feature_error",
        "model_error",
        "imagined_return",
        "real_return",
    )

    def _on_step(self) -> bool:
        for event in self.locals.get("planning_events", ()):
            report, timestep = event.report, self.num_timesteps - self.training_env.num_envs
            values = {
                "calls": event.calls,
                "bound": self.locals["self"].policy.agent.engine.call_bound(event.episode),
                "seconds": event.seconds,
                "tasks_solved": report.tasks_solved,
                "log_det_growth": event.log_det_growth,
                "residual": report.residual,
                "converged": int(report.converged),
                "completeness_gap": math.nan if report.completeness_gap is None else report.completeness_gap,
                "check_seconds": math.nan if report.completeness_gap is None else report.check_seconds,
                "anchors": report.anchors,
                "learned_features": self.locals["self"]
                .policy.agent.engine.statistics()
                .get("model/learned_features", 0),
                "discount": report.discount,
                "loss": report.loss,
                "bonus": report.bonus,
                "task": event.task,
                "feature_fits": report.feature_fits,
                "feature_error": report.feature_error,
                "model_error": report.model_error,
                "imagined_return": report.imagined_return,
                "real_return": report.real_return,
            }
            self._keep(timestep=timestep, episode=event.episode, **values)
            self._log({f"planning/{name}": value for name, value in values.items() if not math.isnan(value)}, timestep)
        return True
