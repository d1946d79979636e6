"""Keeping the library's use of the global generators apart from the user's."""

import copy
import os
import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_leaves

# Under DDP Lightning reseeds, and seeds its samplers, from this variable.
SEED_VARIABLE = "PL_GLOBAL_SEED"


class Stream(IntEnum):
    """A key of `derived_seed` for each use of the user's seed. Other values would change stored runs' results."""

    TRAINING = 0
    FOLD_SCORING = 1
    CALIBRATION = 3
    HELD_OUT_SCORING = 4
    VALIDATION_AUDIT = 5
    TEST_AUDIT = 6
    STACKED_TRAINING = 7
    SPLITTING = 8
    GROUPS = 9
    EVALUATION = 10


def derived_seed(*keys: int) -> int:
    return int(np.random.SeedSequence(keys).generate_state(1)[0])


class RandomState:
    """The global generators as they are now, to draw the same again."""

    def __init__(self) -> None:
        self._python = random.getstate()
        self._numpy = np.random.get_state()
        self._torch = torch.get_rng_state()
        started = [backend for backend in (torch.cuda, torch.xpu) if backend.is_initialized()]
        self._accelerators = [(backend.set_rng_state_all, backend.get_rng_state_all()) for backend in started]
        if torch.backends.mps.is_available():
            self._accelerators.append((torch.mps.set_rng_state, torch.mps.get_rng_state()))

    def is_current(self) -> bool:
        """Whether nothing has been drawn since."""
        now = RandomState()
        saved = tree_leaves([self._torch, [state for _, state in self._accelerators]])
        current = tree_leaves([now._torch, [state for _, state in now._accelerators]])
        is_numpy_same = all(map(np.array_equal, self._numpy, now._numpy))
        return self._python == now._python and is_numpy_same and all(map(torch.equal, saved, current))

    def restore(self) -> None:
        random.setstate(self._python)
        np.random.set_state(self._numpy)
        torch.set_rng_state(self._torch)
        for set_state, state in self._accelerators:
            set_state(state)


@contextmanager
def isolated_rng(seed: int | None = None) -> Iterator[None]:
    """Leave the global generators as they were found, even on an error; seed them meanwhile if a seed is given."""
    with ExitStack() as undo:
        undo.callback(_set_seed_variable, os.environ.get(SEED_VARIABLE))
        undo.callback(RandomState().restore)
        for backend in (torch.cuda, torch.xpu):
            _isolate_accelerator(backend, seed, undo)
        if seed is not None:
            if torch.backends.mps.is_available():
                torch.mps.manual_seed(seed)
            _set_seed_variable(str(seed))
            random.seed(seed)
            np.random.seed(seed)
            torch.default_generator.manual_seed(seed)
        yield


@contextmanager
def isolated_training(seed: int) -> Iterator[None]:
    """Training may be what starts an accelerator, so the seed also waits for those that have not started."""
    with isolated_rng(seed):
        torch.cuda.manual_seed_all(seed)
        torch.xpu.manual_seed_all(seed)
        yield


def _isolate_accelerator(backend: Any, seed: int | None, undo: ExitStack) -> None:
    tracker = getattr(backend, "_lazy_seed_tracker", None)
    if tracker is not None and not backend.is_initialized():
        undo.callback(_restore_waiting_seeds, backend, copy.copy(tracker))
    if seed is not None and backend.is_initialized():
        backend.manual_seed_all(seed)


def _restore_waiting_seeds(backend: Any, before: Any) -> None:
    """Until an accelerator starts, its seeds wait in a tracker, where a later one takes the place of an earlier one."""
    vars(backend._lazy_seed_tracker).update(vars(before))
    if backend.is_initialized():  # it has started meanwhile, with a seed that is not the user's
        backend.seed_all()
        for set_seed, _ in filter(None, before.get_calls()):
            set_seed()


def _set_seed_variable(value: str | None) -> None:
    if value is None:
        os.environ.pop(SEED_VARIABLE, None)
    else:
        os.environ[SEED_VARIABLE] = value


def as_seed(seed: Any) -> int:
    if not hasattr(seed, "__index__") or seed < 0:
        raise ValueError(f"Expected seed to be an integer of 0 or more, but got {seed!r}.")
    return int(seed)


def seeded_generator(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)
