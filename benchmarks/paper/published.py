"""The mean lengths and standard deviations that Alami, Zakharia and Ben Taieb (2026) report."""

import csv
from functools import cache
from pathlib import Path


@cache
def _lengths() -> dict[tuple[str, ...], tuple[float, float]]:
    with Path(__file__).with_suffix(".csv").open() as file:
        return {tuple(row[:5]): (float(row[5]), float(row[6])) for row in list(csv.reader(file))[1:]}


def compare(length: float, table: str, data: str, method: str, folds: object = "", model: str = "") -> list[str]:
    """Cells for the paper's figure and our gap from it, which is bold when it is out of tolerance."""
    if (key := (table, data, str(folds), model, method)) not in _lengths():
        return ["", ""]
    mean, sd = _lengths()[key]
    if model in ("ols", "lasso"):
        gap, within = f"{length / mean - 1:+.2%}", abs(length / mean - 1) <= 0.01
    else:
        gap, within = f"{(length - mean) / sd:+.2f} sd", abs(length - mean) <= sd
    return [f"{mean:g} ± {sd:g}", gap if within else f"**{gap}**"]
