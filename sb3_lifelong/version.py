"""The release number, and the versions of the software that a result was computed with."""

import contextlib
import platform
from importlib import metadata

__version__ = "0.1.0"


def versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "sb3-lifelong": __version__}
    for package in ("stable-baselines3", "torch", "numpy", "gymnasium", "mo-gymnasium"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found
