"""Reading and atomically writing files, local or on any file system that Lightning can checkpoint to.

fsspec's `mv` and `rm` are avoided: they read a name such as `lr=[0.1]` as a pattern, which may match other files.
"""

import os
import uuid
from contextlib import suppress
from typing import Any

import torch
from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from .._errors import is_out_of_memory
from .plain_values import load_plain_values


def exists(path: str) -> bool:
    file_system, inner = url_to_fs(path)
    return bool(file_system.exists(inner))


def is_reachable(path: str) -> bool:
    """Whether it exists, for a path that a checkpoint names. This machine may lack its driver, or the credentials."""
    try:
        return exists(path)
    except Exception:  # each driver has errors of its own  # noqa: BLE001
        return False


def absolute(path: str | os.PathLike[str]) -> str:
    return os.fspath(path) if "://" in os.fspath(path) else os.path.abspath(os.path.expanduser(path))


def write(content: object, path: str, **options: Any) -> None:
    """A reader sees the old file or the new one, never a part."""
    file_system, inner = url_to_fs(path)
    file_system.makedirs(os.path.dirname(inner), exist_ok=True)
    partial = f"{inner}.{uuid.uuid4().hex[:8]}.tmp"
    try:
        with file_system.open(partial, "wb") as file:
            torch.save(content, file, **options)
            if isinstance(file_system, LocalFileSystem):
                file.flush()
                os.fsync(file.fileno())
        if isinstance(file_system, LocalFileSystem):
            os.replace(partial, inner)
        else:
            file_system.cp_file(partial, inner)
    finally:
        if file_system.exists(partial):
            file_system.rm_file(partial)


def read(path: str, *, trusted: bool = False) -> Any:
    """Load onto the CPU, with `weights_only=True` unless this very run wrote the file."""
    file_system, inner = url_to_fs(path)
    with file_system.open(inner, "rb") as file:
        try:
            return torch.load(file, map_location="cpu", weights_only=not trusted)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            raise ValueError(
                f"Expected {path} to be an intact checkpoint of tensors and plain values, but it is damaged or holds "
                f"other objects ({type(error).__name__}). Nothing was loaded. A whole object that you have written "
                "with torch.save loads with torch.load(path, weights_only=False)."
            ) from error


def read_plain_values(path: str) -> Any:
    """Like `read`, for a checkpoint whose hyperparameters may be any objects. Those are skipped."""
    try:
        return read(path)
    except ValueError:
        file_system, inner = url_to_fs(path)
        with file_system.open(inner, "rb") as file, suppress(Exception):  # it is damaged, as the first error says
            return load_plain_values(file)
        raise


def remove(path: str) -> None:
    """Remove a file, or a folder of files."""
    file_system, inner = url_to_fs(path)
    if file_system.isdir(inner):
        for file in file_system.find(inner):
            file_system.rm_file(file)
        with suppress(OSError):  # an object store's folders go with their last file
            file_system.rmdir(inner)
    elif file_system.exists(inner):
        file_system.rm_file(inner)
