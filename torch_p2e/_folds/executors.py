"""Running a job for each fold on a `concurrent.futures.Executor`, with the result that it has in this process."""

import io
import sys
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any, NamedTuple

import torch

from .._messages import remarking
from .._storage.by_value import pickled_by_value
from .worker_settings import Settings, ThisProcess


class WorkerError(RuntimeError):
    """The executor has lost folds, although their training raised no error."""


def results_from(executor: Executor, job: Callable[[Any], Any], tasks: Mapping[int, Any]) -> Generator[Any, None, None]:
    """The `job` of each fold's task, as they finish. An error of the job's ends the rest; a lost worker does not."""
    if not isinstance(executor, ThreadPoolExecutor):
        yield from _all_at_once(executor, job, tasks)
        return
    # Threads take turns in any case. A fold must be scored before the next one can change an object that they share.
    for fold, task in tasks.items():
        yield from _all_at_once(executor, job, {fold: task})


def _all_at_once(executor: Executor, job: Callable[[Any], Any], tasks: Mapping[int, Any]) -> Generator[Any, None, None]:
    job_to_send = _LazilyPickledJob(job)
    futures = {}
    lost = {}
    try:
        for fold, task in tasks.items():
            futures[executor.submit(_work, job_to_send, task, Settings.of_this_process())] = fold
        for future in as_completed(futures):
            try:
                outcome = future.result()
            except Exception as error:
                if _is_from_the_job(error):
                    raise
                lost[futures[future]] = error
                continue
            with ThisProcess.turn:  # the caller scores the fold meanwhile, and draws from those generators too
                yield job_to_send.unpack(outcome)
    finally:
        for future in futures:
            future.cancel()
    if lost:
        cause = lost[min(lost)]
        raise WorkerError(
            f"Expected the executor to finish every fold, but it lost fold(s) {[fold + 1 for fold in sorted(lost)]}, "
            f"with {type(cause).__name__}: {cause}"
        ) from cause


_FROM_THE_JOB = "Raised on a worker of the executor."


def _is_from_the_job(error: Exception) -> bool:
    return _FROM_THE_JOB in "".join([str(error), *getattr(error, "__notes__", ())])


def _work(job_to_send: "_LazilyPickledJob | _Packed", task: object, settings: Settings) -> Any:
    with ThisProcess.turn, settings.in_force(), remarking(_FROM_THE_JOB):
        if isinstance(job_to_send, _LazilyPickledJob):  # it has not left its process
            return job_to_send.job(task)
        job, classes = torch.load(io.BytesIO(job_to_send.content), weights_only=False)
        with _named_in_the_script(classes):
            result = job(task)
        return _pack_result(result, classes)


@contextmanager
def _named_in_the_script(sent: list[Any]) -> Iterator[None]:
    """A DataLoader pickles the script's classes and functions for its own workers by name, and so must find them."""
    script = vars(sys.modules["__main__"])
    named = {item.__qualname__: item for item in sent if item.__module__ == "__main__" and item.__qualname__ in script}
    before = {name: script[name] for name in named}
    script.update(named)
    try:
        yield
    finally:
        script.update(before)


# Crossing to another process and back. A script's own classes travel by value, as cloudpickle sends them. Coming back
# that way they would overwrite the originals' methods, so they return as their places among those that were sent.


class _Packed(NamedTuple):
    content: bytes


class _LazilyPickledJob:
    """A job that is packed only if the executor pickles it, and then once."""

    def __init__(self, job: Callable[[Any], Any]) -> None:
        self.job = job
        self._sent = _Sent()

    @cached_property
    def _packed(self) -> bytes:
        with remarking("To reach a worker, train, the dataset and collate_fn must all be picklable by cloudpickle."):
            return pickled_by_value((self.job, self._sent), self._sent.note)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Packed, (self._packed,)

    def unpack(self, outcome: object) -> Any:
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

    def note(self, item: object) -> None:
        self.items.append(item)

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self.items),)


_SENT: ContextVar[list[Any]] = ContextVar("sent")


def _sent_as(place: int) -> Any:
    return _SENT.get()[place]


def _pack_result(result: object, sent: list[Any]) -> _Packed:
    places = {id(item): place for place, item in enumerate(sent)}

    def as_its_place(item: object) -> tuple[object, tuple[int]] | None:
        return (_sent_as, (places[id(item)],)) if id(item) in places else None

    with remarking("To come back from a worker, the module that train returns must be picklable by cloudpickle."):
        return _Packed(pickled_by_value(result, as_its_place))
