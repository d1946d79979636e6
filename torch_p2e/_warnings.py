"""The library's warnings. Each has a class that users can filter, and points at the user's own line."""

import sys
import warnings
from types import FrameType

#: A warning points at the innermost frame that is in none of these packages.
_NOT_THE_USERS = ("torch_p2e", "torch", "torchmetrics", "lightning", "pytorch_lightning", "contextlib", "functools")


class ConformalWarning(UserWarning):
    """The base class of all warnings of this library."""


class GuaranteeWarning(ConformalWarning):
    """The guarantee does not hold, or an assumption behind it looks doubtful."""


class UninformativeWarning(ConformalWarning):
    """The guarantee holds, but the results say little, as with too few samples or an untrained model."""


class InputWarning(ConformalWarning):
    """Predictions or targets seem to be read as something that they are not, such as probabilities as logits."""


class SkippedCheckWarning(ConformalWarning):
    """A check that you asked for, or that your arguments need, could not run."""


def warn(message: str, category: type[ConformalWarning] = ConformalWarning) -> None:
    frame: FrameType = sys._getframe()
    level = 1
    while frame.f_back is not None and str(frame.f_globals.get("__name__")).partition(".")[0] in _NOT_THE_USERS:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
