"""What a worker process does not inherit from the one that sends it a fold, although results depend on it."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from operator import attrgetter
from typing import Any, NamedTuple

import torch

#: Under torch.backends. Setting one can change those after it.
BACKEND_SWITCHES = (
    "cudnn.enabled",
    "cudnn.benchmark",
    "cudnn.deterministic",
    "cudnn.allow_tf32",
    "mkldnn.enabled",
    "mkldnn.deterministic",
    "cuda.matmul.allow_fp16_reduced_precision_reduction",
    "cuda.matmul.allow_bf16_reduced_precision_reduction",
    "cuda.matmul.allow_fp16_accumulation",
    "fp32_precision",
    "cudnn.fp32_precision",
    "cudnn.conv.fp32_precision",
    "cudnn.rnn.fp32_precision",
    "cuda.matmul.fp32_precision",
    "mkldnn.fp32_precision",
    "mkldnn.conv.fp32_precision",
    "mkldnn.rnn.fp32_precision",
    "mkldnn.matmul.fp32_precision",
)


class ThisProcess:
    #: Threads share the global generators, so folds in one process take turns. Otherwise no seed would fix them.
    turn = threading.RLock()
    #: A fork copies OpenMP's pool without its threads, and using that would hang.
    has_lost_threads = False

    @classmethod
    def after_fork(cls) -> None:
        cls.turn = threading.RLock()
        cls.has_lost_threads = cls.has_lost_threads or _parent_has_threads()


def _parent_has_threads() -> bool:
    """A fork server has none, unless a module that it has imported has started some."""
    try:
        return len(os.listdir(f"/proc/{os.getppid()}/task")) > 1
    except OSError:
        return True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=ThisProcess.after_fork)


class Settings(NamedTuple):
    threads: int
    dtype: torch.dtype
    matmul_precision: str | None
    deterministic: bool
    warn_only: bool
    switches: dict[str, Any]

    @staticmethod
    def of_this_process() -> "Settings":
        return Settings(
            torch.get_num_threads(),
            torch.get_default_dtype(),
            _if_readable(torch.get_float32_matmul_precision),
            torch.are_deterministic_algorithms_enabled(),
            torch.is_deterministic_algorithms_warn_only_enabled(),
            {name: _if_readable(attrgetter(name), torch.backends) for name in BACKEND_SWITCHES},
        )

    def _apply(self) -> None:
        now = Settings.of_this_process()
        if self.threads != now.threads:
            torch.set_num_threads(self.threads)
        torch.set_default_dtype(self.dtype)
        if self.matmul_precision is not None and self.matmul_precision != now.matmul_precision:
            torch.set_float32_matmul_precision(self.matmul_precision)
        if (self.deterministic, self.warn_only) != (now.deterministic, now.warn_only):
            torch.use_deterministic_algorithms(self.deterministic, warn_only=self.warn_only)
        for name, value in self.switches.items():
            if value is not None and value != _if_readable(attrgetter(name), torch.backends):
                owner, _, switch = f"backends.{name}".rpartition(".")
                setattr(attrgetter(owner)(torch), switch, value)

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """A worker with fewer threads keeps them."""
        before = Settings.of_this_process()
        threads = 1 if ThisProcess.has_lost_threads else min(self.threads, before.threads)
        with ExitStack() as undo:
            undo.callback(before._apply)
            self._replace(threads=threads)._apply()
            yield


def _if_readable(read: Callable[..., Any], *args: object) -> Any:
    """An older torch lacks the newer switches of precision, and a newer one rejects the older once those are set."""
    with suppress(AttributeError, RuntimeError):
        return read(*args)
    return None
