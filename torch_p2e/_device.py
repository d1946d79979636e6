"""Working through rows in slices, so that memory beyond the result does not grow with their number."""

import torch

# Slices stay in cache on a CPU. Elsewhere kernel launches are the cost, so slices are large.
CPU_ELEMENTS = 1 << 18
ACCELERATOR_ELEMENTS = 1 << 24


def row_chunks(rows: int, elements_per_row: int, device: torch.device) -> list[slice] | None:
    """The slices to work through, or None when all rows go at once, as they do in a traced graph."""
    if torch.compiler.is_compiling():
        return None
    budget = CPU_ELEMENTS if device.type == "cpu" else ACCELERATOR_ELEMENTS
    chunks = min(rows, round(rows * elements_per_row / budget))
    if chunks <= 1:
        return None
    size = -(-rows // chunks)
    return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]
