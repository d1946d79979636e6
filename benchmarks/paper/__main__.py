"""Reproduce the paper's tables as a CSV file, and print a summary: python -m benchmarks.paper DATA_FOLDER [--quick]."""

import argparse
import warnings
from pathlib import Path

from sklearn.exceptions import ConvergenceWarning

from . import aggregation, cross, results, score_ratio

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
parser.add_argument("--csv", type=Path, default="reproduction.csv", help="the file to write")
arguments = parser.parse_args()

# The protocol fixes the number of iterations.
warnings.simplefilter("ignore", ConvergenceWarning)
results.write(arguments.csv, (row for part in arguments.only for row in PARTS[part](arguments.data, arguments.quick)))
results.print_summary(arguments.csv)
