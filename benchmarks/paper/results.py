"""Our results as CSV rows, beside the lengths and standard deviations of Alami, Zakharia and Ben Taieb (2026)."""

import csv
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import NamedTuple

from ..report import print_table


class Result(NamedTuple):
    """Means over seeds. For classes, the length is the number of labels."""

    table: str
    data: str
    folds: int | str
    model: str
    method: str
    seeds: int
    grid_length: float | str
    length: float
    coverage: float

    @property
    def published(self) -> list[str] | None:
        """The paper's length and standard deviation."""
        return _published().get(tuple(map(str, self[:5])))


@cache
def _published() -> dict[tuple[str, ...], list[str]]:
    with Path(__file__).with_name("published.csv").open() as file:
        return {tuple(row[:5]): row[5:] for row in csv.reader(file)}


def write(path: Path, results: Iterable[Result]) -> None:
    with path.open("w", newline="", buffering=1) as file:  # a run takes hours, so each row is kept as it comes
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*Result._fields, "paper_length", "paper_sd"])
        for result in results:
            figures = [value if value == "" else f"{value:.3f}" for value in result[6:]]
            writer.writerow([*result[:6], *figures, *(result.published or ["", ""])])


def summary(path: Path) -> list[list[object]]:
    """For each table and model, how far the lengths on the paper's grid are from the paper's."""
    gaps: dict[tuple[str, str], list[tuple[float, float]]] = {}
    with path.open() as file:
        for row in (row for row in csv.DictReader(file) if row["paper_length"]):
            ours, theirs, sd = (float(row[name]) for name in ("grid_length", "paper_length", "paper_sd"))
            gaps.setdefault((row["table"], row["model"]), []).append((abs(ours / theirs - 1), abs(ours - theirs) / sd))
    return [
        [table, model or "all seven", len(found), f"{max(found)[0]:.2%}", f"{max(in_sd for _, in_sd in found):.2f}"]
        for (table, model), found in gaps.items()
    ]


def print_summary(path: Path) -> None:
    header = ["Table", "Model", "Lengths compared", "Largest gap", "Largest gap, in the paper's standard deviations"]
    print_table("Beside the paper", header, summary(path))
