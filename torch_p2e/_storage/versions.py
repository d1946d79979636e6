"""The version of all that is stored, and the errors for what is newer or damaged."""

from torch import Tensor

LIBRARY_VERSION = "0.2.0"
FORMAT_VERSION = 4
#: Every stored dict begins with these.
VERSIONS = {"format_version": FORMAT_VERSION, "library_version": LIBRARY_VERSION}


def require_known_format(version: object, what: str) -> int:
    if isinstance(version, Tensor) and version.numel() == 1:
        version = version.item()
    if not isinstance(version, int) or version < 1:
        raise damaged(what, f"its format version is {version!r}")
    if version > FORMAT_VERSION:
        raise too_new(what, f"has format version {version}, and the newest known is {FORMAT_VERSION}")
    return version


def too_new(what: str, fault: str) -> ValueError:
    return ValueError(
        f"Expected {what} to be one that this release can use, but it {fault}. "
        "It was written by a newer torch_p2e: upgrade to load it."
    )


def damaged(what: str, fault: str) -> ValueError:
    return ValueError(f"Expected {what} to be intact, but it is damaged: {fault}. Nothing was loaded.")
