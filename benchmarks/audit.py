"""How often the callbacks' audit warns, by simulation: python -m benchmarks.audit [--runs N]."""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import torch

from torch_p2e import ConformalClassifier, ConformalRegressor, ConformalWarning
from torch_p2e._checks.audit import LEVEL, Audit, Design, conclude
from torch_p2e._checks.evaluation import results_to_measure
from torch_p2e._data.batches import Scored
from torch_p2e.scores import APS

from .report import print_table

#: Normal residuals this much too small give a coverage of 0.6 for 0.9.
SHRUNK = 0.8416 / 1.6449


def normal(rows: int, members: int) -> Scored:
    return Scored([0.3 * torch.randn(rows) for _ in range(members)], torch.randn(rows), None)


def shrunk(rows: int, members: int) -> Scored:
    outputs, target, *_ = normal(rows, members)
    return Scored([SHRUNK * output for output in outputs], SHRUNK * target, None)


def with_outliers(rows: int, members: int) -> Scored:
    """A third of the samples are far off, and the others are as at calibration."""
    plain = normal(rows, members)
    return plain._replace(target=plain.target + 20 * (torch.rand(rows) < 1 / 3))


def counts(rows: int, members: int) -> Scored:
    return Scored([torch.ones(rows)] * members, torch.poisson(torch.ones(rows)), None)


def in_strata(rows: int, members: int) -> Scored:
    strata = torch.multinomial(torch.tensor([0.6, 0.3, 0.09, 0.01]), rows, replacement=True)
    plain = normal(rows, members)
    return Scored(plain.outputs, plain.target * 3**strata, strata)


def alike_outputs(rows: int, members: int) -> Scored:
    return Scored([torch.zeros(rows, 8)] * members, torch.randn(rows, 1) + 0.1 * torch.randn(rows, 8), None)


def classes(rows: int, members: int) -> Scored:
    logits = 2 * torch.randn(rows, 5)
    labels = torch.multinomial(logits.softmax(dim=1), 1)[:, 0]
    return Scored([logits + 0.3 * torch.randn(rows, 5) for _ in range(members)], labels, None)


def in_groups(rows: int, members: int) -> Scored:
    return Scored(
        [torch.zeros(rows)] * members, torch.randn(rows // 5).repeat_interleave(5) + 0.05 * torch.randn(rows), None
    )


@dataclass
class Setting:
    draw: Callable[[int, int], Scored] = normal
    module: Callable[[], ConformalRegressor | ConformalClassifier] = ConformalRegressor
    members: int = 5
    rows: int = 300
    validation_rows: int = 100
    design: Design = field(default_factory=partial(Design, disjoint=True))
    draw_validation: Callable[[int, int], Scored] | None = None

    def rows_of_a_run(self) -> tuple[list[Scored], Scored]:
        """Each fold's held-out samples, or one pool; and the validation samples."""
        folds = self.members if self.design.disjoint else 1
        held_out = [self.draw(self.rows // folds, self.members // folds) for _ in range(folds)]
        return held_out, (self.draw_validation or self.draw)(self.validation_rows, self.members)

    def audit(self) -> Audit:
        held_out, validation = self.rows_of_a_run()
        outputs, target, strata, *_ = zip(*held_out, strict=True)
        target, strata = (
            list(part) if self.design.disjoint and part[0] is not None else part[0] for part in (target, strata)
        )
        conformal = self.module().calibrate([output for part in outputs for output in part], target, strata=strata)
        results = results_to_measure(conformal, validation, torch.default_generator)
        evidence = conformal.audit_evidence(validation, results, torch.default_generator)
        return conclude(conformal, [evidence], self.design, LEVEL)


class LeastSquares(Setting):
    """Real folds of a learner that nearly interpolates, whose folds' scores depend on each other the most."""

    def rows_of_a_run(self) -> tuple[list[Scored], Scored]:
        features = self.rows * (self.members - 1) // self.members - 5
        x, y = torch.randn(self.rows + self.validation_rows, features), torch.randn(self.rows + self.validation_rows)
        held_out, new, fold = [], [], torch.arange(self.rows) % self.members
        for k in range(self.members):
            outputs = x @ torch.linalg.lstsq(x[: self.rows][fold != k], y[: self.rows][fold != k]).solution
            held_out.append(Scored([outputs[: self.rows][fold == k]], y[: self.rows][fold == k], None))
            new.append(outputs[self.rows :])
        return held_out, Scored(new, y[self.rows :], None)


split = partial(Setting, members=1, rows=100, design=Design())
HONEST = {
    "5 folds": Setting(),
    "One member": split(),
    "One member, 9 samples, 5 validation samples": split(rows=9, validation_rows=5),
    "3 folds, 30 samples, 1,000 validation samples": Setting(members=3, rows=30, validation_rows=1000),
    "5 folds of near-interpolating least squares, 60 samples": LeastSquares(rows=60),
    "3 members on shared samples, tuned": split(module=partial(ConformalRegressor, weights="tuned"), members=3),
    "Counts, with many ties": Setting(counts),
    "4 uneven strata": split(in_strata, rows=300),
    "8 nearly equal outputs": split(alike_outputs),
    'The same, with joint="max"': split(alike_outputs, partial(ConformalRegressor, joint="max")),
    "5 classes, randomized APS": Setting(classes, partial(ConformalClassifier, score=APS(randomized=True))),
    "5 classes, class-conditional": split(classes, partial(ConformalClassifier, class_conditional=True), rows=300),
    "Groups of 5 nearly equal samples": Setting(in_groups, design=Design(True, 5)),
}
LEAKY = {
    "5 folds, scores too small": Setting(shrunk, draw_validation=normal),
    "10 folds, scores too small": Setting(shrunk, members=10, draw_validation=normal),
    "One member, scores too small": split(shrunk, draw_validation=normal),
    "5 folds, a third of new samples far off": Setting(draw_validation=with_outliers),
}


def audits(setting: Setting, runs: int) -> list[Audit]:
    torch.manual_seed(0)
    with warnings.catch_warnings(action="ignore", category=ConformalWarning):  # small strata
        return [setting.audit() for _ in range(runs)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.audit", description=__doc__)
    parser.add_argument("--runs", type=int, default=5000)
    runs = parser.parse_args().runs
    torch.set_num_threads(1)
    for title, settings, count in (("Honest runs", HONEST, runs), ("Lost guarantees", LEAKY, runs // 5)):
        table = []
        for name, setting in settings.items():
            found = audits(setting, count)
            coverage, warned = sum(audit.coverage for audit in found) / count, sum(not audit.passed for audit in found)
            table.append([name, f"{coverage:.3f}", f"{warned:,} of {count:,}"])
        print_table(title, ["Setting", "Coverage", "Warnings"], table)
