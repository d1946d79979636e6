"""The library's warning."""

import warnings


class ConformalWarning(UserWarning):
    """The sets may be uninformative, or an assumption behind their guarantee looks doubtful."""


def warn(message: str) -> None:
    warnings.warn(message, ConformalWarning, stacklevel=3)
