"""The arguments of a benchmark that reads a folder of data and has several parts."""

import argparse
from collections.abc import Collection
from pathlib import Path

CSV_FOLDER = "the folder of CSV files that docs/reproduction.md describes"


def parser_for(
    name: str, description: str, parts: Collection[str], *, quick: str, data: str = CSV_FOLDER
) -> argparse.ArgumentParser:
    """`quick` says what a quick run does, and `data` what the folder holds."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}", description=description)
    parser.add_argument("data", type=Path, help=data)
    parser.add_argument("--quick", action="store_true", help=f"{quick}: a check that it runs")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    return parser
