"""Running a job for each fold on a `concurrent.futures.Executor`, with the result that it has in this process."""

import io
import os
import pickle
import threading
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cached_property
from types import FunctionType, SimpleNamespace
from typing import Any, NamedTuple

import cloudpickle
import torch

from .._messages import remarking


class WorkerError(RuntimeError):
    """The executor has lost folds, through no error in their training."""


class _ThisProcess:
    #: Threads share the global generators, so folds in one process take turns. Otherwise no seed would fix them.
    turn = threading.RLock()
    is_forked = False

    @classmethod
    def after_fork(cls) -> None:
        cls.turn = threading.RLock()
        cls.is_forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_ThisProcess.after_fork)


def results_from(executor: Executor, job: Callable[[Any], Any], tasks: Mapping[int, Any]) -> Generator[Any, None, None]:
    """The `job` of each fold's task, as they finish. An error of the job's ends the rest; a lost worker does not."""
    if not isinstance(executor, ThreadPoolExecutor):
        yield from _all_at_once(executor, job, tasks)
        return
    # Threads take turns in any case. A fold must be scored before the next one can change an object that they share.
    for fold, task in tasks.items():
        yield from _all_at_once(executor, job, {fold: task})


def _all_at_once(executor: Executor, job: Callable[[Any], Any], tasks: Mapping[int, Any]) -> Generator[Any, None, None]:
    shipment = _Shipment(job)
    futures = {}
    lost = {}
    try:
        for fold, task in tasks.items():
            futures[executor.submit(_work, shipment, task, _Settings.of_this_process())] = fold
        for future in as_completed(futures):
            try:
                outcome = future.result()
            except Exception as error:
                if _is_from_the_job(error):
                    raise
                lost[futures[future]] = error
                continue
            with _ThisProcess.turn:  # the caller scores the fold meanwhile, and draws from those generators too
                yield shipment.unpack(outcome)
    finally:
        for future in futures:
            future.cancel()
    if lost:
        cause = lost[min(lost)]
        raise WorkerError(
            f"Expected the executor to finish every fold, but it lost fold(s) {[fold + 1 for fold in sorted(lost)]}, "
            f"with {type(cause).__name__}: {cause}"
        ) from cause


_FROM_THE_JOB = "This arose on a worker of the executor."


def _is_from_the_job(error: Exception) -> bool:
    return _FROM_THE_JOB in "".join([str(error), *getattr(error, "__notes__", ())])


def _work(shipment: "_Shipment | _Packed", task: Any, settings: "_Settings") -> Any:
    with _ThisProcess.turn, settings.in_force(), remarking(_FROM_THE_JOB):
        if isinstance(shipment, _Shipment):  # it has not left its process
            return shipment.job(task)
        job, classes = torch.load(io.BytesIO(shipment.content), weights_only=False)
        return _pack_result(job(task), classes)


class _Settings(NamedTuple):
    """What a new process does not inherit, and results depend on."""

    threads: int
    dtype: torch.dtype
    matmul_precision: str
    deterministic: bool
    warn_only: bool

    @staticmethod
    def of_this_process() -> "_Settings":
        strictness = torch.are_deterministic_algorithms_enabled(), torch.is_deterministic_algorithms_warn_only_enabled()
        precision = torch.get_float32_matmul_precision()
        return _Settings(torch.get_num_threads(), torch.get_default_dtype(), precision, *strictness)

    def _apply(self) -> None:
        now = _Settings.of_this_process()
        if self.threads != now.threads:
            torch.set_num_threads(self.threads)
        torch.set_default_dtype(self.dtype)
        if self.matmul_precision != now.matmul_precision:
            torch.set_float32_matmul_precision(self.matmul_precision)
        if (self.deterministic, self.warn_only) != (now.deterministic, now.warn_only):
            torch.use_deterministic_algorithms(self.deterministic, warn_only=self.warn_only)

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """A worker with fewer threads keeps them. A forked one gets one, since its copy of OpenMP would hang."""
        before = _Settings.of_this_process()
        with ExitStack() as undo:
            undo.callback(before._apply)
            self._replace(threads=1 if _ThisProcess.is_forked else min(self.threads, before.threads))._apply()
            yield


# Crossing to another process and back. A script's own classes travel by value, as cloudpickle sends them. Coming back
# that way they would overwrite the originals' methods, so they return as their places among those that were sent.


class _Packed(NamedTuple):
    content: bytes


class _Shipment:
    """A job that is packed only if the executor pickles it, and then once."""

    def __init__(self, job: Callable[[Any], Any]) -> None:
        self.job = job
        self._sent = _Sent()

    @cached_property
    def _packed(self) -> bytes:
        with remarking("To reach a worker, train, the dataset and collate_fn must all be picklable by cloudpickle."):
            return _dumped((self.job, self._sent), self._sent.note)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Packed, (self._packed,)

    def unpack(self, outcome: Any) -> Any:
        if not isinstance(outcome, _Packed):
            return outcome
        token = _SENT.set(self._sent.items)
        try:
            return torch.load(io.BytesIO(outcome.content), map_location="cpu", weights_only=False)
        finally:
            _SENT.reset(token)


class _Sent:
    """The classes and functions that are pickled before this object. It is unpickled as a list of them."""

    def __init__(self) -> None:
        self.items: list[Any] = []

    def note(self, item: Any) -> None:
        self.items.append(item)

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self.items),)


_SENT: ContextVar[list[Any]] = ContextVar("sent")


def _sent_as(place: int) -> Any:
    return _SENT.get()[place]


def _pack_result(result: Any, sent: list[Any]) -> _Packed:
    places = {id(item): place for place, item in enumerate(sent)}
    with remarking("To come back from a worker, the module that train returns must be picklable by cloudpickle."):
        return _Packed(_dumped(result, lambda item: (_sent_as, (places[id(item)],)) if id(item) in places else None))


def _dumped(content: Any, reduce: Callable[[Any], Any]) -> bytes:
    """By `torch.save`, which stores a tensor's memory once for all its views. `reduce` sees classes and functions."""

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, item: Any) -> Any:
            reduced = reduce(item) if isinstance(item, type | FunctionType) else None
            return reduced or super().reducer_override(item)

    as_module = SimpleNamespace(__name__=__name__, Pickler=Pickler)
    torch.save(content, file := io.BytesIO(), pickle_module=as_module, pickle_protocol=pickle.HIGHEST_PROTOCOL)
    return file.getvalue()
