"""Telling an error in the user's code or data from a lack of memory, and from a bug of this library."""

import traceback
from collections.abc import Callable
from types import CodeType
from typing import TypeVar

import torch

F = TypeVar("F", bound=Callable[..., object])
_CALLERS_OF_USERS_CODE: set[CodeType] = set()


def calls_users_code(function: F) -> F:
    """Any error that passes through this function counts as the user's, even if it was raised on a line of ours."""
    _CALLERS_OF_USERS_CODE.add(function.__code__)
    return function


def is_out_of_memory(error: Exception) -> bool:
    """On a CPU, torch raises a plain RuntimeError."""
    is_from_cpu_allocator = isinstance(error, RuntimeError) and "DefaultCPUAllocator" in str(error)
    return is_from_cpu_allocator or isinstance(error, MemoryError | torch.OutOfMemoryError)


def is_users_error(error: Exception) -> bool:
    """For an error that has been raised. Every message of ours about bad input begins with "Expected"."""
    if is_out_of_memory(error):
        return False
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    if any(frame.f_code in _CALLERS_OF_USERS_CODE for frame in frames):
        return True
    was_raised_by_us = str(frames[-1].f_globals.get("__name__")).startswith("torch_p2e.")
    return not was_raised_by_us or str(error).startswith("Expected")


def explained(reason: str, error: Exception) -> str:
    """The `reason` blames the user's code or data, so it is given only for an error of theirs."""
    if is_out_of_memory(error):
        return "There was not enough memory."
    if not is_users_error(error):
        place = traceback.extract_tb(error.__traceback__)[-1]
        reason = f"torch_p2e failed in {place.name}. That says nothing about your model or data, so please report it."
    return f"{reason} The error was {type(error).__name__}: {error}"
