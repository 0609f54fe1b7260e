"""Feature maps: ``φ`` of states and actions, ``ρ`` of tasks and ``ψ`` of both."""

from sb3_lifelong.agent import portable
from sb3_lifelong.features.dynamics import Dynamics
from sb3_lifelong.features.interpolation import GridInterpolation
from sb3_lifelong.features.maps import Learned, OneHot, PerAction, RadialBasis, RandomFourier

__all__ = ["Dynamics", "GridInterpolation", "Learned", "OneHot", "PerAction", "RadialBasis", "RandomFourier"]

portable.save_as_data(*(globals()[name] for name in __all__))
