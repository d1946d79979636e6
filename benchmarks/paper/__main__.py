"""Reproduce the paper's tables as Markdown: python -m benchmarks.paper DATA_FOLDER [--quick]."""

import argparse
import warnings
from pathlib import Path

from sklearn.exceptions import ConvergenceWarning

from . import aggregation, cross, score_ratio

PARTS = {
    "cross": cross.main_tables,
    "aggregation": aggregation.tables,
    "sensitivity": cross.sensitivity,
    "stability": cross.stability,
    "score-ratio": score_ratio.table,
}

parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
parser.add_argument("data", type=Path, help="the folder of CSV files that docs/reproduction.md describes")
parser.add_argument("--quick", action="store_true", help="one seed and tiny forests: a check that it runs")
parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
arguments = parser.parse_args()

# The protocol fixes the number of iterations.
warnings.simplefilter("ignore", ConvergenceWarning)
for part in arguments.only:
    PARTS[part](arguments.data, arguments.quick)
