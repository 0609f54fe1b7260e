"""A random linear MDP: the paper's setting."""

from typing import Any

import numpy as np

from lifelong_envs.oracles import TabularModel
from lifelong_envs.tabular import FeatureTable, TabularTaskEnv
from lifelong_envs.tasks import Tasks

# Dirichlet concentrations below 1 make actions differ in where they lead, so that planning matters.
_FEATURE_CONCENTRATION = 0.2
_MEASURE_CONCENTRATION = 0.1


class LinearMDP(TabularTaskEnv):
    """``P_h(s'|s, a) = φ(s, a) · μ_h(s')`` and ``r_h(s, a, w) = w · A_h φ(s, a)``, with ``φ`` on the simplex.

    The paper's completeness assumption holds for ``tasks="vertices"``, and generally not for ``"uniform"``.

    :param d: the length of ``φ``
    :param m: the number of objectives
    :param H: the horizon, also accepted as ``horizon``
    :param seed: draws the MDP; the seed of ``reset`` drives the episodes
    :param tasks: as for :class:`TaskStream`; a callable may also return an :class:`Assignment`
    :param stationary: whether all steps share one ``μ`` and ``A``
    :param feedback: ``"known"``, ``"vector"`` or ``"scalar"``: what a learner is told about rewards
    :param render_mode: ``"ansi"`` returns a line of text, ``"human"`` prints it, and ``"rgb_array"`` draws the state
    :param n_states: the number of states
    :param n_actions: the number of actions
    :param horizon: another name for ``H``
    """

    def __init__(
        self,
        d: int = 10,
        m: int = 5,
        H: int = 5,
        n_states: int = 20,
        n_actions: int = 4,
        seed: int = 0,
        tasks: Tasks = "vertices",
        stationary: bool = False,
        feedback: str = "known",
        horizon: int | None = None,
        render_mode: str | None = None,
    ) -> None:
        self._set_render_mode(render_mode)
        horizon = H if horizon is None else horizon
        for name, size in {"d": d, "m": m, "H": horizon, "n_states": n_states, "n_actions": n_actions}.items():
            if not isinstance(size, int | np.integer) or size < 1:
                raise ValueError(f"{name} must be a whole number, at least 1; got {size!r}.")
        rng = np.random.default_rng(seed)
        n_groups = 1 if stationary else horizon
        self.phi = rng.dirichlet(np.full(d, _FEATURE_CONCENTRATION), (n_states, n_actions))
        self.mu = rng.dirichlet(np.full(n_states, _MEASURE_CONCENTRATION), (n_groups, d))
        reward_weights = rng.random((n_groups, d, m))
        model = TabularModel(self.phi @ self.mu[:, None], self.phi @ reward_weights[:, None], horizon)
        super().__init__(model, np.full(n_states, 1 / n_states), tasks, feedback)

    @property
    def lifelong_spec(self) -> dict[str, Any]:
        return {**super().lifelong_spec, "features": FeatureTable(self.phi)}
