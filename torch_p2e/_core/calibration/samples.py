"""Reading and checking the user's calibration samples."""

from fractions import Fraction
from typing import NamedTuple

import torch
from torch import Tensor

from ..arrays import Array
from ..device import holds_float64, row_chunks
from ..inputs import (
    as_integers,
    is_member_list,
    one_per_sample,
    per_member,
    precision_needed,
    require_finite,
    working_dtype,
)
from ..tasks.task import Layout, Task
from .pooling import sample_positions

OMIT = "If NaN marks a target that is missing, pass nan_policy='omit'."


class CalibrationSamples(NamedTuple):
    """One member's calibration samples, on the host. Each has at least one known target."""

    outputs: Tensor  # (n, D, ...)
    target: Tensor  # (n, D)
    missing: Tensor | None  # (n, D); None: no target is
    strata: Tensor | None
    usable: Tensor | None  # None: all samples
    weights: Tensor | None = None  # (n,), for covariate shift

    def take(self, chosen: Tensor | None) -> "CalibrationSamples":
        if chosen is None:
            return self
        missing, strata, weights = (None if p is None else p[chosen] for p in (self.missing, self.strata, self.weights))
        return CalibrationSamples(self.outputs[chosen], self.target[chosen], missing, strata, None, weights)

    def known(self, values: Tensor) -> Tensor:
        """Of values (n, D, ...), those with a known target, as (N, ...)."""
        return values.flatten(0, 1) if self.missing is None else values[~self.missing]


class Given(NamedTuple):
    """One member's part of the arguments of `calibrate`."""

    member: Tensor
    target: Tensor  # (n, D)
    usable: Tensor | None
    strata: Tensor | None
    weights: Tensor | None = None

    @property
    def size(self) -> int:
        return len(self.target) if self.usable is None else int(self.usable.sum())


def read_arguments(
    task: Task, members: list[Tensor], target: Array, mask: Array | None, strata: Array | None, *, reads_masked: bool
) -> list[Given]:
    """With `reads_masked`, as under tuning, masked samples must be sound too."""
    count = len(members)
    given = []
    task.common_layout(members, same_samples=not is_member_list(target))
    targets = [task.read_target(t, m) for t, m in zip(per_member(target, count, "target"), members, strict=True)]
    masks = [None] * count if mask is None else per_member(mask, count, "mask")
    labels = [None] * count if strata is None else per_member(strata, count, "strata")
    for k, (member, y, usable, label) in enumerate(zip(members, targets, masks, labels, strict=True)):
        n = len(member)
        of_member = f" of member {k}" if count > 1 else ""
        if usable is not None:
            if usable.dtype != torch.bool:
                raise TypeError(f"Expected mask to hold bools, one per sample, but got {usable.dtype}.")
            usable = one_per_sample(usable.cpu(), n, "mask")
        if member.numel() == 0 or (usable is not None and not usable.any()):
            raise ValueError(f"Expected at least one calibration sample{of_member}, but got none.")
        if label is not None:
            label = as_integers(one_per_sample(label.cpu(), n, "strata"), "strata")
        names = f"preds{of_member}", f"target{of_member if is_member_list(target) else ''}"
        require_sound(task, member, y, None if reads_masked else usable, *names)
        given.append(Given(member, y, usable, label))
    task.inspect_axes(members[0], targets[0])
    return given


def require_sound(
    task: Task, member: Tensor, target: Tensor, usable: Tensor | None, preds_name: str, target_name: str
) -> None:
    """Reject values that cannot be scored, among the usable samples' known targets (n, D)."""

    def check(rows: slice) -> None:
        preds = member[rows].cpu()
        y = target[rows].cpu()
        values = task.finite_if_scorable(preds)
        masked = None if usable is None else ~usable[rows, None]
        skipped = _either(missing_or_none(task, y), masked)
        require_finite(values, preds_name, None if skipped is None else skipped[..., None])
        if task.nan_policy == "raise":
            padding = values.isnan().all(dim=-1) if task.pooled and skipped is not None else None
            require_finite(y, target_name, _either(masked, padding), OMIT)
        require_finite(y, target_name, skipped)
        task.require_possible_targets(y, task.layout(preds), skipped)
        task.require_possible_outputs(preds, skipped)

    chunks = row_chunks(len(member), member[:1].numel(), torch.device("cpu")) if task.pooled else None
    try:
        for rows in chunks or [slice(None)]:
            check(rows)
    except ValueError:
        check(slice(None))  # so that the message counts all samples


def _either(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    if first is None or second is None:
        return first if second is None else second
    return first | second


def missing_or_none(task: Task, target: Tensor) -> Tensor | None:
    if task.ignore_index is None and target.sum().isfinite():
        return None
    missing = task.missing(target)
    return missing if missing.any() else None


def read_samples(
    task: Task, given: list[Given], alpha: Fraction, joint: bool, generator: torch.Generator, *, tunes: bool
) -> tuple[list[CalibrationSamples], Layout]:
    """Copy the samples to the host for scoring. With `tunes`, all members keep the same samples and positions."""
    stored = task.stored_layout(task.layout(given[0].member))
    device = given[0].member.device
    if task.pooled:
        sampled_together = [given] if tunes else [[arguments] for arguments in given]
        given = []
        for together in sampled_together:
            whole = [arguments.member for arguments in together]
            members, y = sample_positions(task, [(whole, together[0].target)], joint, generator)
            for arguments, member in zip(together, members, strict=True):
                given.append(arguments._replace(member=member, target=y))
    needs = [arguments.member for arguments in given]
    if not stored.classes:
        needs += [arguments.target for arguments in given]
    dtype = working_dtype(*map(precision_needed, needs)) if holds_float64(device) else torch.float32
    by_member = []
    for k, (member, y, usable, strata, weights) in enumerate(given):
        member = member.cpu()
        y = y.cpu()
        missing = missing_or_none(task, y)
        dropped = _either(None if missing is None else missing.all(dim=1), None if tunes or usable is None else ~usable)
        if dropped is not None:
            member = member[~dropped]
            y = y[~dropped]
            strata, weights = (None if part is None else part[~dropped] for part in (strata, weights))
            usable = usable[~dropped] if tunes and usable is not None else None
            missing = missing_or_none(task, y)
        if not len(y) or (usable is not None and not usable.any()):
            of_member = f" of member {k}" if len(given) > 1 else ""
            raise ValueError(f"Expected at least one known target{of_member}, but all are NaN or ignore_index.")
        layout = task.layout(member)
        y = task.read_candidates(y, layout, dtype, "target")
        samples = CalibrationSamples(
            task.stack([member], layout, dtype)[0].unflatten(0, y.shape), y, missing, strata, usable, weights
        )
        known = samples.known(task.by_position(member))[:, None], samples.known(y)
        task.inspect_outputs(*known)
        task.inspect_score(*known, alpha)
        by_member.append(samples)
    return by_member, stored
