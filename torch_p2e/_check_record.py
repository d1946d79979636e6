"""The record of a calibration's checks. Each ends as passed, failed, or skipped with a reason.

An entry point opens a record with `recording`. A check runs inside `checking`, and passes unless it warns or skips.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from textwrap import shorten
from typing import Literal, TypeAlias

from ._errors import explained, is_users_error

Status: TypeAlias = Literal["passed", "failed", "skipped"]

#: A check that runs several times keeps the latest of these statuses that it has had.
SEVERITY = ("passed", "skipped", "failed")
LINE_WIDTH = 120
#: Each check by its name, with what is known if it passes. The audit, usefulness and loading give values instead.
CHECKS = {
    "held-out data": "No calibration sample was found in the training or validation loaders.",
    "batch format": "The prediction and the target were found, and the first does not read the second.",
    "loss": "The training loss is consistent with that prediction and target.",
    "calibration data": "The samples have possible targets, and are not mixed, augmented or in other units.",
    "scoring dataset": "It has the targets of the training dataset, in the same order.",
    "splits": "The pairs of cv do not seem to follow the targets.",
    "saving": "A fold's model predicts the same after it is saved and loaded.",
    "starting weights": "The module has no gradients or other traces of training. Only the audit shows loaded weights.",
    "training data": "The main fit has ended with the training samples that it began with.",
    "independence": "No member uses or has started from the weights that another model has learned.",
    "groups": "One random sample of each group is used for calibration.",
    "calibration": "The method has given no warning about the outputs, the targets or its options.",
    "folds against main fit": "On the validation samples the folds are about as good as the module.",
}


@dataclass(frozen=True)
class Check:
    """The `status` of one check, which is "passed", "failed" or "skipped", and a `detail` that says why."""

    status: Status
    detail: str


class Checks(dict[str, Check]):
    """Each check by its name. It prints as a table, in which long details are cut."""

    def __repr__(self) -> str:
        width = max(map(len, self), default=0)
        lines = []
        for name, check in self.items():
            start = f"{name:{width}}  {check.status:7}  "
            lines.append(start + shorten(check.detail, LINE_WIDTH - len(start), placeholder=" ..."))
        return "\n".join(lines)


_RECORD: ContextVar[dict[str, Check] | None] = ContextVar("record", default=None)
_RUNNING: ContextVar[str | None] = ContextVar("running", default=None)


@contextmanager
def recording(checks: dict[str, Check] | None) -> Iterator[None]:
    """With None, nothing is recorded."""
    record_token = _RECORD.set(checks)
    running_token = _RUNNING.set(None)
    try:
        yield
    finally:
        _RECORD.reset(record_token)
        _RUNNING.reset(running_token)


def recorded() -> dict[str, Check]:
    return dict(_RECORD.get() or {})


@contextmanager
def checking(name: str) -> Iterator[None]:
    token = _RUNNING.set(name)
    try:
        yield
        record("passed", CHECKS[name])
    finally:
        _RUNNING.reset(token)


def record(status: Status, detail: str, name: str | None = None) -> None:
    """By default for the check that is running."""
    checks = _RECORD.get()
    name = name or _RUNNING.get()
    if checks is None or name is None:
        return
    if name not in checks or SEVERITY.index(status) > SEVERITY.index(checks[name].status):
        checks[name] = Check(status, detail)


@contextmanager
def skipping_on_error(reason: str | None, name: str | None = None) -> Iterator[None]:
    """For a call of the user's code that a check needs, and that the calibration does not.

    With no `reason`, an error of that code is an expected answer, and only other errors skip the check.
    """
    try:
        yield
    except Exception as error:  # noqa: BLE001 (the user's code may raise anything)
        if reason is not None or not is_users_error(error):
            record("skipped", explained(reason or "", error), name)
