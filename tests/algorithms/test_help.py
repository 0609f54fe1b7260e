"""help() shows every argument of every public class and method, with what it means."""

import inspect
import re

import pytest

import lifelong_envs
import sb3_lifelong
from sb3_lifelong import UCBlvd, UCBlvdGPI, callbacks, features

PUBLIC = [
    getattr(module, name) for module in (sb3_lifelong, callbacks, features, lifelong_envs) for name in module.__all__
]
CLASSES = [each for each in PUBLIC if inspect.isclass(each) and not issubclass(each, Warning)]
POLICY_METHODS = (
    "predict",
    "q_values",
    "action_value",
    "plan_numbers",
    "phi",
    "bonus",
    "save",
    "load",
    "load_state_dict",
)
GYMNASIUM_METHODS = ("reset", "step", "observation")


def methods(kind):
    """Those that this project wrote."""
    for name, method in inspect.getmembers(kind, inspect.isroutine):
        is_ours = (getattr(method, "__module__", None) or "").startswith(("sb3_lifelong", "lifelong_envs"))
        is_public = (
            name in POLICY_METHODS
            if kind in (sb3_lifelong.LinearPolicy, sb3_lifelong.DynaPolicy)
            else not name.startswith("_")
        )
        if is_ours and is_public and name not in GYMNASIUM_METHODS:
            yield method


@pytest.mark.parametrize(
    "item",
    list(dict.fromkeys([*CLASSES, *(m for kind in CLASSES for m in methods(kind))])),
    ids=lambda i: i.__qualname__,
)
def test_each_argument_has_a_param_and_each_param_an_argument(item):
    parameters = inspect.signature(item).parameters.values()
    named = {each.name for each in parameters if each.kind != each.VAR_KEYWORD} - {"self"}
    documented = set(re.findall(r":param (\w+):", item.__doc__ or ""))
    assert item.__doc__
    assert named <= documented <= {each.name for each in parameters}


def test_the_classes_own_arguments_are_in_their_signatures():
    assert {"solver", "anchor_budget", "gamma"} <= set(inspect.signature(UCBlvd).parameters)
    assert {"library_size", "gamma"} <= set(inspect.signature(UCBlvdGPI).parameters)
