"""Time the library beside its peers, as Markdown: python -m benchmarks.speed [--quick] [--plot FILE]."""

import argparse
import sys
from importlib.metadata import version

import matplotlib.pyplot as plt
import numpy as np
import torch

from ..report import print_table
from . import peers, primitives, release, training, tuning
from .measuring import HEADER, timings

RACES = {
    "cv-plus": peers.cross_conformal,
    "sweep": primitives.sweep,
    "scaling": primitives.scaling,
    "split": peers.split_conformal,
    "p-values": peers.p_values,
    "labels": peers.label_sets,
    "calibrate": primitives.calibration,
    "tuning": tuning.weights,
}
#: These get a table each.
FURTHER_RACES = {"folds": training.folds, "together": training.together, "forms": primitives.fast_forms}
PARTS = [*RACES, *FURTHER_RACES, "latency", "memory", "checks", "comparison", "release"]


def plot_against_calibration_size(path: str, shrink: int, rounds: int) -> None:
    sizes, rows = [300, 1000, 3000, 10_000, 30_000][: 5 if shrink == 1 else 2], 5000 // shrink
    races = (peers.against_cv_plus(size, rows) for size in sizes)
    ours, theirs = np.array([np.median(timings([r.ours, r.reference], min(rounds, 3)), axis=1) for r in races]).T
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    ax.loglog(sizes, 1e3 * theirs, "s-", color="#D55E00", label="MAPIE, CV+")
    ax.loglog(sizes, 1e3 * ours, "o-", color="#0072B2", label="torch_p2e, ECCP")
    ax.set(
        xlabel="calibration samples, over 10 folds", ylabel=f"milliseconds for {rows:,} test samples", ylim=(1, None)
    )
    ax.legend(frameon=False)
    figure.savefig(path, dpi=110)


parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
parser.add_argument("--quick", action="store_true", help="small sizes: a check that it runs")
parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
parser.add_argument("--against", metavar="COMMIT", default="b5a08c6", help="the earlier release to compare with")
parser.add_argument("--rounds", type=int, default=7)
parser.add_argument("--plot", metavar="FILE", help="also draw time against calibration size")
arguments = parser.parse_args()
shrink, rounds = (20, 1) if arguments.quick else (1, arguments.rounds)

print(", ".join(f"{name} {version(name)}" for name in ("torch", "numpy", "mapie", "crepes", "lightning")), end="")
print(f"; {torch.get_num_threads()} threads")
for title, races in {"Speed": RACES, **{name: {name: race} for name, race in FURTHER_RACES.items()}}.items():
    results = []
    for name in (name for name in races if name in arguments.only):
        print(f"{name} ...", file=sys.stderr)
        torch.manual_seed(0)
        results += [race.run(rounds) for race in races[name](shrink)]
    if results:
        print_table(title, HEADER, results)
if "latency" in arguments.only:
    primitives.small_batch(shrink, rounds)
if "memory" in arguments.only:
    primitives.memory(shrink)
if "checks" in arguments.only:
    training.checks(shrink)
if "comparison" in arguments.only:
    training.final_comparison(shrink)
if "release" in arguments.only:
    release.compare(arguments.against, shrink, rounds)
if arguments.plot:
    plot_against_calibration_size(arguments.plot, shrink, rounds)
