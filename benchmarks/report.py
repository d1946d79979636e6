"""Progress bars and Markdown tables."""

import sys
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from tqdm import tqdm


def over_seeds(label: str, seeds: Iterable[int], trial: Callable[[int], dict]) -> dict:
    """Run a trial per seed. Each key of its result gets an array with a row per seed."""
    results = [trial(seed) for seed in tqdm(list(seeds), desc=label, file=sys.stderr, leave=False)]
    return {key: np.array([result[key] for result in results]) for key in results[0]}


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    def cell(value: object) -> str:
        return f"{value:.3f}" if isinstance(value, float | np.floating) else str(value)

    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)
