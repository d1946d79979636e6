"""Conformal selection and outlier detection, with a bound on the false discovery rate."""

import copy
import math
from fractions import Fraction
from typing import Any, Self

import torch
from torch import Tensor

from ._core.arrays import Array, as_tensor
from ._core.decisions import selecting
from ._core.decisions.losses import IGNORED
from ._core.device import draw_uniform
from ._core.extremes import usual_size
from ._core.inputs import (
    as_members,
    is_member_list,
    per_member,
    read_uniform,
    require_finite,
    require_generator,
    working_dtype,
)
from ._core.options import as_flag, as_fraction, as_number, exact_alpha
from ._data.batches import Scored
from ._methods.base import DROP_MISSING, ConformalMethod, MemberSamples
from ._methods.evidence import AuditedPromise, Evidence
from ._warnings import InputWarning, warn

__all__ = ["ConformalSelector", "OutlierDetector"]

#: E-values are made for this fraction of the rate. It was chosen by experiment, and any other would keep the guarantee.
AIM = Fraction(3, 4)
#: A level's numerator, times the numbers of samples and of candidates, must fit in an int64.
FINEST_LEVEL = 10**5


class _Selection(ConformalMethod):
    """Its `scores` are those of each member's nulls, in rising order. A high score is promising."""

    selects = True
    _LEVEL_NAME = "fdr"
    bounded_metric = "false_discovery_share"

    def __init__(self, fdr: float, randomized: bool, **settings: Any) -> None:
        as_fraction(fdr, "fdr")  # for an error that names it
        rate = exact_alpha(fdr)
        super().__init__(fdr=float(rate), **settings, randomized=as_flag(randomized, "randomized"))
        self._rate = rate if rate.numerator <= FINEST_LEVEL else Fraction(math.floor(rate * FINEST_LEVEL), FINEST_LEVEL)

    @property
    def fdr(self) -> float:
        """The bound on the expected fraction of false discoveries. An empty selection counts as 0."""
        return float(self.settings["fdr"])

    def with_alpha(self, alpha: float) -> Self:
        """A copy with this `fdr`, which needs no pass over data."""
        other = copy.deepcopy(self)
        built = self._kind()(**self.settings | {"fdr": alpha})
        other.settings = built.settings
        other._rate = built._rate
        other._install((self.scores, self.facts), self.scores.device)
        return other

    def _scores_of(self, member: Tensor, name: str) -> Tensor:
        if any(size != 1 for size in member.shape[1:]):
            raise ValueError(
                f"Expected {name} to be one score per sample, but got shape {tuple(member.shape)}. Reduce a sample's "
                "outputs to one number, such as a class's logit or a reconstruction error, in predict_fn if there is "
                "one."
            )
        scores = member.reshape(member.shape[0]).to(working_dtype(member.dtype))
        return scores if self.settings.get("below") is None else -scores

    def calibrate_member(self, samples: MemberSamples) -> Tensor:
        """The sorted scores of its null samples."""
        scores = self._scores_of(samples.preds, "preds")
        scores = scores + samples.rounding * (scores.abs() + usual_size(scores))  # a tie must not become a win
        if self.needs_target:
            is_known = self.is_known(samples.target)
            samples.facts["sizes"][samples.member] = int(is_known.sum())
            scores = scores[is_known & ~self.is_sought(samples.target)]
        samples.facts.setdefault("nulls", []).append(len(scores))
        return scores.sort().values

    def is_sought(self, target: Array) -> Tensor:
        raise NotImplementedError

    def is_known(self, target: Array) -> Tensor:
        """False for NaN, and for -100 among labels of -1, 0 and 1. Among other numbers, -100 is a real target."""
        y = as_tensor(target, "target").flatten().float()
        is_ignored = y == IGNORED
        are_labels = (is_ignored | y.isnan() | (y == 0) | (y.abs() == 1)).all()
        return ~(y.isnan() | (is_ignored & are_labels))

    def _ranks(self, preds: Array) -> list[Tensor]:
        ranks = []
        for number, member in enumerate(self.members_of(preds)):
            scores, nulls = self._comparable(
                self._scores_of(member, "preds").nan_to_num(-math.inf, math.inf, -math.inf)
            )
            ranks.append(selecting.ranks_among(nulls.split(self.known_facts()["nulls"])[number], scores))
        return ranks

    def _audited_level(self) -> Fraction:
        """A null sample's p-value among the nulls should be at most `fdr` that often."""
        return self._rate

    def audited_promise(self) -> AuditedPromise:
        metric = "fraction of null p-values above fdr"
        return AuditedPromise.of_equal_members(metric, self._rate, self.known_facts()["nulls"])

    def audit_evidence(self, scored: Scored, results: Any, generator: torch.Generator) -> Evidence:
        """The members' means, from a null sample's rank among their nulls."""
        outputs = scored.outputs
        if scored.target.numel() != len(outputs[0]):  # it is no label, so it does not say which samples are null
            return Evidence.of_samples(outputs[0].new_zeros(3, 0))
        by_member = []
        for ranks, nulls in zip(self._ranks(outputs), self.known_facts()["nulls"], strict=True):
            size = nulls + 1
            rejected = math.floor(self._rate * size)
            expected = torch.full_like(ranks, rejected) / size
            by_member.append(torch.stack([ranks <= rejected, expected, ((size + 1) / 2 - ranks) / size]))
        is_left_out = self.is_sought(scored.target) | ~self.is_known(scored.target)
        terms = torch.stack(by_member).mean(dim=0)
        return Evidence.of_samples(terms.masked_fill(is_left_out.to(terms.device), torch.nan))

    def sample_values(self, results: list[Tensor], target: Tensor) -> dict[str, Tensor]:
        """One selection is made of all samples, so a batch's `results` are still the members' outputs."""
        return {"outputs": torch.stack(results, dim=1), "target": target}

    def summary_of(self, values: dict[str, Tensor], has_target: bool) -> dict[str, Tensor]:
        """A single U would decide too much, so these are means over U."""
        probabilities = self.pick_probabilities(values["outputs"].to(self.scores.device).unbind(1)).cpu().double()
        metrics = {"picks": probabilities.sum()}
        if has_target:
            is_known = self.is_known(values["target"])
            metrics |= selecting.means_over_u(probabilities[is_known], self.is_sought(values["target"])[is_known])
        return metrics

    def _aim(self) -> Fraction:
        """One member without a draw aims at the rate itself, which makes its selection Benjamini and Hochberg's."""
        return self._rate * (AIM if self.settings["randomized"] or len(self.calibration_sizes) > 1 else 1)

    def forward(self, preds: Array, u: float | None = None, generator: torch.Generator | None = None) -> Tensor:
        """A bool for each candidate.

        **Give it all candidates in one call:** the results of several calls cannot be joined.

        Args:
            preds: As in `calibrate`, for the candidates. One with a NaN has the lowest score.
            u: One U in (0, 1] for the whole selection, in place of a draw. It must be uniform: u=1 is not safe.
            generator: For that draw, in place of torch's global generator.
        """
        require_generator(generator)
        e = self.e_values(preds)
        device = self.scores.device
        if not self.settings["randomized"]:
            return selecting.select_by_e_bh(e, self._rate)
        if u is not None and as_tensor(u, "u").numel() != 1:
            raise ValueError("Expected u to be one number for all candidates, but got several.")
        draw = draw_uniform((1,), device, generator) if u is None else read_uniform(u, 1, device)
        return selecting.select_with_a_draw(e, self._rate, draw)

    def pick_probabilities(self, preds: Array) -> Tensor:
        """The probability over U that each candidate is selected, (m,). It is selected if that is at least U."""
        e = self.e_values(preds)
        if not self.settings["randomized"]:
            return selecting.select_by_e_bh(e, self._rate).float()
        return (selecting.pick_probabilities(e, self._rate) / selecting.WHOLE).clamp(max=1)

    def e_values(self, preds: Array) -> Tensor:
        """The members' mean, (m,), from which the selection follows.

        Each depends on the other candidates' scores too.
        """
        pairs = zip(self._ranks(preds), self.calibration_sizes, strict=True)
        each = [selecting.e_values_of(ranks, size + 1, self._aim()) for ranks, size in pairs]
        return sum(each[1:], start=each[0]) / len(each)

    def p_values(self, preds: Array) -> Tensor:
        """(1 + the null calibration samples that score as high) / (n + 1). A list of members adds a last axis K."""
        pairs = zip(self._ranks(preds), self.calibration_sizes, strict=True)
        each = [ranks / ranks.new_full((), size + 1) for ranks, size in pairs]
        return torch.stack(each, dim=1) if is_member_list(preds) else each[0]

    def require_sound(self, output: Tensor, target: Tensor, name: str) -> None:
        """Raise the error that `calibrate` would."""
        require_finite(self._scores_of(output, name), name)
        if not self.needs_target:
            return
        if target.shape[:1] != output.shape[:1] or target.numel() != len(output):
            raise ValueError(
                f"Expected one target for each of {len(output)} samples, but got shape {tuple(target.shape)}."
            )
        require_finite(target, "target", advice=DROP_MISSING)


class ConformalSelector(_Selection):
    """Selects the candidates whose target is above or below a limit, with a false discovery rate of at most `fdr`.

    Calibration samples and candidates must be independent draws from one population. A tensor is one model's preds, and
    a list is several members', which may depend on each other in any way. docs/decisions.md has the method.

    Args:
        fdr: The bound on the expected fraction of false discoveries.
        above: A selected sample is right if its target is strictly above this. High preds are selected first. For
            labels of 0 and 1, pass 0.5.
        below: In place of `above`. Low preds are then selected first.
        randomized: Whether one draw decides how many are selected, which selects more. Without it, the procedure is
            e-BH, or for one member Benjamini-Hochberg.

    >>> y = torch.linspace(0, 1, 99)
    >>> ConformalSelector(0.1, above=0.5, randomized=False).calibrate(y, y)(torch.tensor([0.9, 0.2, 0.6]))
    tensor([ True, False,  True])
    """

    def __init__(
        self, fdr: float = 0.1, *, above: float | None = None, below: float | None = None, randomized: bool = True
    ) -> None:
        limits = {"above": above, "below": below}
        given = {name: as_number(limit, name) for name, limit in limits.items() if limit is not None}
        if len(given) != 1 or not all(map(math.isfinite, given.values())):
            raise ValueError(f"Expected one finite limit, as above= or as below=, but got {given or 'none'}.")
        super().__init__(fdr, randomized, **given)

    def calibrate(self, preds: Array, target: Array, *, rounding: float = 0.0) -> Self:  # type: ignore[override]
        """Replace the calibration by one on these samples, which no member may have trained on.

        Give it all held-out samples, on both sides of the limit. `target` is one tensor for all members, or a list with
        one each. Among labels of 0 and 1, -100 is left out. `rounding` is as in `ConformalRegressor.calibrate`.
        """
        return super().calibrate(preds, target, rounding=rounding)

    def is_sought(self, target: Array) -> Tensor:
        """Whether it would be right to select a sample with each of these targets."""
        y = as_tensor(target, "target").flatten()
        if "above" in self.settings:
            return y > float(self.settings["above"])
        return y < float(self.settings["below"])


class OutlierDetector(_Selection):
    """Flags outliers among new samples, with a false discovery rate of at most `fdr`.

    A high score marks an unusual sample. It calibrates on inliers alone, and new inliers must be independent draws from
    their population. Its arguments and methods are those of `ConformalSelector`.

    >>> OutlierDetector(0.1, randomized=False).calibrate(torch.linspace(0, 1, 99))(torch.tensor([0.5, 7.0]))
    tensor([False,  True])
    """

    needs_target = False
    _PREDS_NAME = "inlier_scores"

    def __init__(self, fdr: float = 0.1, *, randomized: bool = True) -> None:
        super().__init__(fdr, randomized)

    def calibrate(self, inlier_scores: Array, target: Array | None = None, *, rounding: float = 0.0) -> Self:  # type: ignore[override]
        """Replace the calibration by one on inliers that no member has trained on.

        All samples are used. If `target` has labels of -1, 0 or 1, the most common one is taken as that of inliers.
        """
        members = as_members(inlier_scores, "inlier_scores")
        facts = {"inlier_label": self._inlier_label(members, target)}
        return self._calibrate(inlier_scores, members, None, rounding, facts)  # the targets are not read

    def _inlier_label(self, members: list[Tensor], target: Array | None) -> float:
        if target is None:
            return 0.0
        targets = per_member(target, len(members), "target")
        labels = torch.cat([y.cpu().flatten().float() for y in targets])
        values, counts = labels[self.is_known(labels)].unique(return_counts=True)
        if len(labels) != sum(map(len, members)) or not values.numel() or not set(values.tolist()) <= {-1, 0, 1}:
            return 0.0
        inlier = float(values[counts.argmax()])
        if len(values) > 1:
            others = 1 - counts.max() / counts.sum()
            warn(
                f"{others:.1%} of the calibration samples have a label other than {inlier:g}, but all are used as "
                "inliers. If those are outliers, far fewer will be flagged: leave them out.",
                InputWarning,
            )
        return inlier

    def is_sought(self, target: Array) -> Tensor:
        """Whether each label marks an outlier. Inliers have the label that they had in calibration, or else 0."""
        inlier_label = float((self.facts or {}).get("inlier_label", 0))
        return as_tensor(target, "target").flatten() != inlier_label
