"""Lifelong reinforcement learning for Stable-Baselines3."""

import lifelong_envs  # noqa: F401  (registers the Lifelong/ ids, so that an algorithm can be given one by name)
from sb3_lifelong.agent.errors import LifelongWarning
from sb3_lifelong.agent.forecast import Forecast
from sb3_lifelong.algorithms.dyna_policy import DynaPolicy
from sb3_lifelong.algorithms.lifelong_dyna import LifelongDyna
from sb3_lifelong.algorithms.lifelong_lsvi import LifelongLSVI
from sb3_lifelong.algorithms.shared_lsvi import SharedLSVI
from sb3_lifelong.algorithms.ucblvd import UCBlvd
from sb3_lifelong.algorithms.ucblvd_gpi import UCBlvdGPI
from sb3_lifelong.algorithms.value_policy import LinearPolicy
from sb3_lifelong.version import __version__

__all__ = [
    "DynaPolicy",
    "Forecast",
    "LifelongDyna",
    "LifelongLSVI",
    "LifelongWarning",
    "LinearPolicy",
    "SharedLSVI",
    "UCBlvd",
    "UCBlvdGPI",
    "__version__",
]
