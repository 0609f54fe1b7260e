"""A family of tasks as the paper has it: plan the anchors, and mix their values for any other member.

With ``ρ`` the interpolation weights, the anchors' features are independent. So the distillation is exact, and ``Q`` of
a member is the same mix of the anchors' ``Q``.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import nn

from sb3_lifelong.agent.family import Family
from sb3_lifelong.agent.plan import Actor, Plan
from sb3_lifelong.agent.results import Report
from sb3_lifelong.agent.transitions import ObservationBatch
from sb3_lifelong.linear.export import Best, FamilyValues, values_module
from sb3_lifelong.linear.plan import LinearActor, LinearPlan
from sb3_lifelong.values.actions import ValueActor


class FamilyPlan(Plan):
    def __init__(self, family: Family, anchors: Sequence[LinearPlan]) -> None:
        self.family, self.anchors = family, anchors

    def choose(self, batch: ObservationBatch) -> np.ndarray:
        return FamilyActor(self, [LinearActor(anchor) for anchor in self.anchors]).choose(batch, False)

    def export(self) -> nn.Module:
        return Best(FamilyValues(self.family, [values_module(anchor) for anchor in self.anchors]))

    def value_vectors(self, batch: ObservationBatch) -> np.ndarray:
        raise ValueError("A family of tasks has no value vectors: ask forecast(parameters=...) for a return.")

    def state_dict(self) -> dict[str, Any]:
        return {"anchors": {str(number): plan.state_dict() for number, plan in enumerate(self.anchors)}}


def plan_family(
    family: Family, plan_member: Callable[[np.ndarray], tuple[LinearPlan, Report]], memory_limit: float
) -> tuple[FamilyPlan, Report]:
    """Plan every anchor. The first one's plan shows how large they all will be."""
    first, report = plan_member(family.low)
    if (n_bytes := family.n_anchors * _n_bytes(first.state_dict())) > memory_limit:
        raise ValueError(
            f"The plans of this family's {family.n_anchors:,} values would take {n_bytes / 1e6:,.0f} MB, over "
            f"memory_limit={memory_limit:.3g} bytes. Give it fewer values, or raise memory_limit; or use "
            "LifelongLSVI, which plans each value when it is asked for."
        )
    plans = [first, *(plan_member(member)[0] for member in family.anchors()[1:])]
    return FamilyPlan(family, plans), replace(report, tasks_solved=len(plans), anchors=len(plans))


def _n_bytes(state: Any) -> int:
    return sum(map(_n_bytes, state.values())) if isinstance(state, dict) else getattr(state, "nbytes", 0)


class FamilyActor(ValueActor):
    plan: FamilyPlan

    def __init__(self, plan: FamilyPlan, anchors: Sequence[LinearActor]) -> None:
        super().__init__(plan)
        self._anchors, self.longest_wait = anchors, anchors[0].longest_wait

    def spacing(self, n_steps: int) -> float:
        return self._anchors[0].spacing(n_steps)

    def _weights(self, batch: ObservationBatch) -> np.ndarray:
        assert batch.members is not None
        return self.plan.family.weights(batch.members)

    def q_values(self, batch: ObservationBatch, explore: bool) -> np.ndarray:
        weights, total = self._weights(batch), np.zeros(())
        for anchor in np.flatnonzero(weights.any(0)).tolist():
            total = total + weights[:, anchor, None] * self._anchors[anchor].q_values(batch, explore)
        return total

    def act(self, batch: ObservationBatch, others: Iterable[Actor] = ()) -> np.ndarray:
        """Each environment explores as the nearest anchor does."""
        nearest = self._weights(batch).argmax(1).tolist()
        return np.concatenate(
            [self._anchors[anchor].act(batch.select(slice(env, env + 1))) for env, anchor in enumerate(nearest)]
        )

    def state_dict(self) -> dict[str, Any]:
        return {str(number): actor.state_dict() for number, actor in enumerate(self._anchors)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for number, saved in state.items():
            self._anchors[int(number)].load_state_dict(saved)
