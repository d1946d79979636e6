"""The public data sets, from a folder of CSV files with a header and the target last."""

from pathlib import Path

import numpy as np
import pandas as pd

SHAPES = {
    "boston": (506, 14),
    "abalone": (4177, 9),
    "parkinsons": (5875, 14),
    "airfoil": (1503, 6),
    "concrete": (1030, 9),
    "solar_flare": (1066, 11),
    "bike": (10886, 14),
}
#: The places of the columns that OpenML types as categories.
CATEGORIES = {"abalone": [0], "solar_flare": [0, 1, 2, 3, 5, 6, 7, 8]}


def load(folder: Path, name: str, *, numeric_only: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Features and target. Categories are one-hot, or dropped with `numeric_only`."""
    path = folder / f"{name}.csv"
    advice = "docs/reproduction.md describes the files."
    try:
        table = pd.read_csv(path).dropna(how="all")
    except (OSError, ValueError) as error:
        raise SystemExit(f"Cannot read {path} as comma-separated UTF-8: {error}. {advice}") from error
    if table.shape != SHAPES[name]:
        raise SystemExit(f"Expected {path} to have {SHAPES[name]} rows and columns, but got {table.shape}. {advice}")
    if (gaps := table.isna().any(axis=1)).any():
        raise SystemExit(f"Expected no missing values in {path}, but data row {gaps.idxmax() + 1} has one. {advice}")
    labels = table.iloc[:, CATEGORIES.get(name, [])].astype(str).apply(lambda column: column.str.strip().str.lower())
    try:
        numbers = table.drop(columns=labels.columns).to_numpy(float)
    except ValueError as error:
        raise SystemExit(f"Expected numbers in {path}: {error}. {advice}") from error
    if numeric_only or labels.empty:
        return numbers[:, :-1], numbers[:, -1]
    return np.column_stack([pd.get_dummies(labels, dtype=float), numbers[:, :-1]]), numbers[:, -1]


def standardize(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    spread = like.std(axis=0)
    return (values - like.mean(axis=0)) / np.where(spread > 0, spread, 1)
