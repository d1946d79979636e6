"""Joining the results of several batches."""

from typing import Any

from torch import Tensor


def joined_results(parts: list[Any]) -> Any:
    """Masks and label sets of sequences are padded with False to one shape."""
    if not isinstance(parts[0], Tensor):
        return type(parts[0]).cat(parts)
    largest = [max(sizes) for sizes in zip(*(part.shape[1:] for part in parts), strict=True)]
    joined = parts[0].new_zeros(sum(map(len, parts)), *largest)
    for part, place in zip(parts, joined.split([len(part) for part in parts]), strict=True):
        place[tuple(map(slice, part.shape))] = part
    return joined
