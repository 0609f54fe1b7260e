"""The format version, and atomic writing."""

import io
import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

FORMAT_VERSION = 6


def check_format(version: Any, source: object) -> None:
    if not isinstance(version, int):
        raise ValueError(
            f"{source} was not saved by sb3-lifelong: it has no format version. Load it with the class that saved it."
        )
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, newer than the {FORMAT_VERSION} that this release reads. "
            "Upgrade sb3-lifelong."
        )


def unreadable(source: object, error: Exception) -> ValueError:
    return ValueError(
        f"{source} is truncated, damaged or not a saved model ({type(error).__name__}: {error}). "
        "Use another copy, or an earlier checkpoint."
    )


def write_atomically(target: Any, write: Callable[[Any], object]) -> None:
    """Call ``write`` with a binary file. Whatever fails, a file already at ``target`` stays whole."""
    if not isinstance(target, str | os.PathLike):
        buffer = io.BytesIO()
        write(buffer)
        target.write(buffer.getbuffer())
        return
    path = Path(os.path.realpath(target))
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
