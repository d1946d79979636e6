"""The arguments of a benchmark that reads a folder of data and has several parts."""

import argparse
import logging
import warnings
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

import torch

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


def run_on_seeds(name: str, description: str, parts: Mapping[str, Callable]) -> None:
    """Each part takes the folder, the seeds and the number of epochs."""
    parser = parser_for(name, description, parts, quick="two seeds and two epochs")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 8), metavar=("FIRST", "END"))
    arguments = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    for part in arguments.only:
        parts[part](arguments.data, *((range(2), 2) if arguments.quick else (range(*arguments.seeds), 100)))
