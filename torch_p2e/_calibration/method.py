"""All that a module was configured with, and how that turns rows into a calibration."""

from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array
from .._inputs import is_member_list, warn
from .._rules.merges import Rule
from .._tasks.task import Layout, Task
from ..scores import Score, settings_of
from .migrations import require_same_config
from .rows import group_rows, read_rows, sorted_scores
from .state import Calibration, decode
from .tables import Tables
from .tuning import Pool
from .weightings import Weighting


@dataclass(frozen=True)
class Method:
    kind: str  # the module's class, which is stored
    alpha: Fraction
    task: Task
    rule: Rule
    weighting: Weighting
    joint: bool | Literal["max"]

    def level(self, layout: Layout | None) -> Fraction:
        """The level of one output's set."""
        return self.alpha / layout.outputs if layout and self.joint and self.joint != "max" else self.alpha

    def rows_needed(self, members: int, layout: Layout | None = None) -> int:
        """Per member and group. Until the outputs are known, one is assumed, which needs the fewest."""
        return self.rule.rows_needed(members, self.level(layout))

    def check_members(self, members: int, *, shared_rows: bool) -> None:
        if self.weighting.tunes(members) and not shared_rows:
            raise ValueError(
                "Expected one target for all members, because tuning compares them on the same rows, but got "
                "one each. Pass one pool of rows, and mask= to say which of them each member may use."
            )
        self.weighting.check_members(members)
        self.rule.check_members(members)

    def calibrate(
        self, members: list[Tensor], target: Array, mask: Array, strata: Array, generator: torch.Generator | None
    ) -> Calibration:
        self.check_members(len(members), shared_rows=not is_member_list(target))
        task = self.task.at_score_version(1) if self.rule.sums_scores else self.task
        rows, layout = read_rows(task, members, target, mask, strata, pooled=self.weighting.tunes(len(members)))
        pool = Pool(task, rows, self.joint == "max", generator or torch.Generator().manual_seed(0))
        weights, blends, rows = self.weighting.choose(pool, self.rule, self.level(layout))
        groups, counts, seen = group_rows(task, layout, rows)
        keys = sorted_scores(task, rows, groups, self.joint == "max", generator)
        scores = task.scores_of(keys)
        return Calibration(
            scores, counts, seen, weights, blends, layout, task.score_version, None if scores is keys else keys
        )

    def tables(self, calibration: Calibration) -> Tables:
        sizes = [sum(counts) for counts in calibration.counts]
        if self.rule.needs_exchangeable_members and len(set(sizes)) > 1:
            raise ValueError(
                f"Expected members of equal size for an exchangeable rule, but got sizes {sizes}. "
                "Trim them to one size, or use the mean rule, which takes any sizes."
            )
        return Tables(calibration, self.task, self.rule, self.level(calibration.layout))

    def warn_of_small_groups(self, tables: Tables, strata: list[int] | None) -> None:
        needed, classes = (
            self.rows_needed(tables.members, tables.layout),
            tables.layout.classes if tables.by_class else 1,
        )
        counts = np.array(tables.counts)[tables.active_members, : classes * len(strata or [0])]
        short, phrases = np.argwhere(needed > counts.T), []
        for group, place in short[:5].tolist():
            names = [f"class {group % classes}"] if tables.by_class else []
            names += [f"stratum {strata[group // classes]}"] if strata else []
            names += [f"member {tables.active_members[place]}"] if tables.members > 1 else []
            phrases.append(f"{' of '.join(names) or 'the calibration set'} has {counts[place, group]}")
        if phrases:
            more = f", and {len(short) - 5} more fall short" if len(short) > 5 else ""
            joint = ", or use joint='max'" if self.level(tables.layout) != self.alpha else ""
            warn(
                f"At least {needed} rows are needed for alpha={float(self.alpha)}, but {', '.join(phrases)}{more}. "
                f"The sets that rest on them can be the whole space. Add rows or raise alpha{joint}."
            )

    def config(self, calibration: Calibration | None = None) -> dict[str, Any]:
        layout, size = (None, None) if calibration is None else (calibration.layout, max(map(max, calibration.counts)))
        score = {"name": type(self.task.score).__name__, "settings": settings_of(self.task.score)}
        if type(self.task.score).__module__ != Score.__module__:
            score["values"] = None if layout is None else self._sample_scores(layout)
        parts = self.task.settings() | self.rule.settings(size, self.level(layout)) | self.weighting.settings()
        return {"kind": self.kind, "alpha": float(self.alpha), "score": score, **parts, "joint": self.joint}

    def _sample_scores(self, layout: Layout) -> list[float] | None:
        """Settings do not tell one function from another, but their results do. None if those are no fixed thing."""
        with suppress(Exception), torch.random.fork_rng(devices=[]):
            first, again = (self.task.sample_scores(layout).flatten().tolist() for _ in range(2))
            return first if repr(first) == repr(again) else None
        return None

    def read(self, state: dict[str, Any]) -> Calibration | None:
        """The calibration in a state dict, which must have been saved under this method."""
        config, calibration = decode(state)
        require_same_config(config, self.config(calibration), self.task.score)
        return calibration
