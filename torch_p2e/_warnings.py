"""The library's warnings. Each has a class that users can filter, and points at the user's own line."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from ._check_record import record, recording

_NOT_THE_USERS = (
    *("torch_p2e", "torch", "torchmetrics", "contextlib", "functools"),
    *("lightning", "pytorch_lightning", "lightning_fabric", "lightning_utilities"),
)


class ConformalWarning(UserWarning):
    """The base class of all warnings of this library."""


class GuaranteeWarning(ConformalWarning):
    """The guarantee does not hold, or an assumption behind it looks doubtful."""


class UninformativeWarning(ConformalWarning):
    """The guarantee holds, but the results are not informative, as with too few samples or an untrained model."""


class InputWarning(ConformalWarning):
    """Predictions or targets seem to be read as something that they are not, such as probabilities as logits."""


class SkippedCheckWarning(ConformalWarning):
    """A check that you asked for, or that your arguments need, could not run."""


def is_users_frame(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] not in _NOT_THE_USERS


def warn(message: str, category: type[ConformalWarning] = ConformalWarning) -> None:
    """A doubt about the guarantee or the inputs also fails the check that is running."""
    if category in (GuaranteeWarning, InputWarning):
        record("failed", message)
    frame: FrameType = sys._getframe()
    level = 1
    while frame.f_back is not None and not is_users_frame(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def silently() -> Iterator[None]:
    """For a calibration whose findings say nothing about the user's own."""
    with warnings.catch_warnings(action="ignore", category=ConformalWarning), recording(None):
        yield
