"""Logging each planning call."""

import dataclasses
import math

from sb3_lifelong.agent.results import Report
from sb3_lifelong.callbacks.events import EventCallback
from sb3_lifelong.values.engine import ValueEngine


class ReplanningCallback(EventCallback):
    """Logs every planning call under ``planning/``, at the timestep when it was made.

    ``history`` has ``timestep``, ``episode`` and each logged quantity. It is NaN on the calls that a quantity does
    not apply to. With an algorithm that does not plan, it stays empty.

    :param verbose: as for any SB3 callback
    """

    _columns = (
        *("timestep", "episode", "calls", "bound", "seconds", "log_det_growth", "learned_features", "task"),
        *(field.name for field in dataclasses.fields(Report)),
    )

    def _on_step(self) -> bool:
        for event in self.locals.get("planning_events", ()):
            engine, timestep = self.locals["self"].policy.agent.engine, self.num_timesteps - self.training_env.num_envs
            values = {
                "calls": event.calls,
                "bound": engine.call_bound(event.episode),
                "seconds": event.seconds,
                "log_det_growth": event.log_det_growth,
                "learned_features": int(isinstance(engine, ValueEngine) and engine.learns_features),
                "task": event.task,
                **vars(event.report),
                "converged": int(event.report.converged),
            }
            self._keep(timestep=timestep, episode=event.episode, **values)
            self._log({f"planning/{name}": value for name, value in values.items() if not math.isnan(value)}, timestep)
        return True
