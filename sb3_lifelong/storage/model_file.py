"""A model's zip and a policy's file: SB3's layouts, with a format version and with values as data if they can be."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch as th
from stable_baselines3.common.save_util import load_from_zip_file, save_to_zip_file

from sb3_lifelong.agent import portable
from sb3_lifelong.storage import files, old_names
from sb3_lifelong.storage.migrations import migrate_attributes

_CALLABLES = ("features", "task_features", "joint_features", "reward_fn")


def write_model(
    path: Any, algorithm: str, attributes: dict[str, Any], left_out: Iterable[str], parameters: dict[str, Any]
) -> None:
    """:param left_out: names that the caller excluded; ``load`` will ask for any callable among them"""
    data = {
        "format_version": files.FORMAT_VERSION,
        "algorithm": algorithm,
        "left_out": sorted(set(left_out) & set(_CALLABLES)),
        **portable.encode_attributes(attributes),
    }
    if isinstance(path, str | os.PathLike) and not Path(path).suffix:
        path = f"{os.fspath(path)}.zip"
    files.write_atomically(
        path, lambda file: save_to_zip_file(file, data=data, params=parameters, pytorch_variables={})
    )


def read_model(
    path: Any, algorithm: str, replacements: dict[str, Any], print_system_info: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The attributes and the parameters."""
    if isinstance(path, str | os.PathLike) and Path(path).is_dir() and Path(f"{path}.zip").exists():
        path = f"{path}.zip"
    with _reading(path):
        data, parameters, _ = load_from_zip_file(path, device="cpu", print_system_info=print_system_info)
    if data is None:  # a truncated file can end in a whole inner zip, which opens
        raise files.unreadable(path, KeyError("data"))
    files.check_format(data.pop("format_version", None), path)
    if (saved_by := data.pop("algorithm")) != algorithm:
        raise ValueError(f"{path} holds a {saved_by} model: load it with {saved_by}.load, not {algorithm}.load.")
    if "policy" not in parameters:
        raise files.unreadable(path, KeyError("policy.pth"))
    for name in data.pop("left_out"):
        if name not in replacements:
            raise ValueError(
                f'{path} was saved without its {name}: pass it again, in custom_objects={{"{name}": ...}}.'
            )
        data[name] = None
    with old_names.trusting():
        attributes = portable.decode_attributes(data, replacements)
    migrate_attributes(attributes)
    return attributes, parameters


class SavedPolicy(NamedTuple):
    """:param arguments: of its constructor
    :param convolves: whether it is a ``"CnnPolicy"``
    """

    arguments: dict[str, Any]
    state_dict: dict[str, th.Tensor]
    normalisations: list[Any]
    convolves: bool


def write_policy(path: Any, policy: SavedPolicy) -> None:
    contents = {
        "format_version": files.FORMAT_VERSION,
        "data": portable.encode_attributes(policy.arguments),
        "state_dict": policy.state_dict,
        "normalisations": portable.encode(policy.normalisations),
        "convolves": policy.convolves,
    }
    files.write_atomically(path, lambda file: th.save(contents, file))


def read_policy(path: Any) -> SavedPolicy:
    """Older formats lack the last two entries."""
    with _reading(path):
        contents = dict(th.load(path, map_location="cpu", weights_only=True))
    files.check_format(contents.get("format_version"), path)
    with old_names.trusting():
        arguments = portable.decode_attributes(contents["data"], {})
    normalisations = portable.decode(contents.get("normalisations", []))
    return SavedPolicy(arguments, contents["state_dict"], normalisations, contents.get("convolves", False))


@contextmanager
def _reading(path: Any) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        raise files.unreadable(path, error) from error
