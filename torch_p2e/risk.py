"""Conformal risk control: masks with an expected loss of at most alpha, for labels, pixels, tokens or answers."""

import copy
import math
from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ._core.arrays import Array, as_tensor
from ._core.calibration.repeatable import draw_phases, period_of, uniform
from ._core.decisions import thresholds
from ._core.decisions.certifying import samples_to_certify
from ._core.decisions.losses import BUILT_IN, ErrorRate, FalseNegativeRate, Loss, UsersLoss
from ._core.decisions.thresholds import PARTS_OF_DELTA, Entries, MaskSamples, PositiveSamples
from ._core.device import on_host
from ._core.extremes import usual_size
from ._core.inputs import (
    read_fixed_u,
    reject_samples,
)
from ._core.options import as_choice, as_flag, as_fraction, exact_alpha
from ._core.rules.ranks import samples_for_level
from ._core.sets.mixture import vote_of
from ._core.tasks.task import Layout
from ._data.batches import Scored
from ._data.reduced_masks import joined_masks, signatures_and_entries
from ._methods.base import ConformalMethod, MemberSamples
from ._methods.evidence import AuditedPromise
from ._warnings import GuaranteeWarning, UninformativeWarning, warn

__all__ = ["RiskControl"]

#: A repeatable mask's U comes from the first this many logits of its sample.
SIGNATURE_VALUES = 64
#: Larger masks than this are reduced as their batches come.
MOST_VALUES_KEPT = 1 << 12
REPEATABLE_WITH_DELTA = (
    "With repeatable=True and several members, the bound does not hold with probability 1 - delta. The member then "
    "depends on the input, and each may get the inputs on which it is worst. Use one member, or repeatable=False."
)


class RiskControl(ConformalMethod):
    """A threshold on logits, for masks of any shape whose expected loss is at most alpha: see docs/decisions.md.

    A tensor is one model's logits, and a list is several members'. Each member gets a threshold of its own, and each
    new sample gets the mask of a member that is drawn for it, which keeps the guarantee under any dependence.

    Args:
        alpha: The bound on the expected loss of a new sample.
        loss: "false_negative_rate" is the fraction of a sample's positives that its mask leaves out, in samples that
            have any. A function (masks, target) -> a loss per sample must be from 0 to 1, never rise as a mask grows,
            and be 0 for the full one. Two more need `delta`, and count only samples whose mask is not empty:
            "precision" bounds the fraction of a mask that is false, and "error_rate" the errors of a classifier that
            may abstain. Its mask holds the most likely class, or nothing.
        delta: If given, the bound holds for this calibration with probability 1 - delta, and not just on average over
            calibrations. Each of K members gets delta / K, so one member does best.
        randomized: Whether masks depend on a draw; by default, if there are several members. Without it they are the
            members' union. With it, the false-negative rate also gets thresholds that are not conservative with few
            samples.
        repeatable: Derive the draw from the logits, so that the same input always gets the same mask.

    >>> logits, target = torch.arange(40.0).view(20, 2), torch.ones(20, 2)
    >>> RiskControl(0.2).calibrate(logits, target)(torch.tensor([[5.0, 6.0, 30.0]]))
    tensor([[False,  True,  True]])
    """

    _PREDS_NAME = "logits"
    bounded_metric = "risk"

    def __init__(
        self,
        alpha: float = 0.1,
        loss: str | Callable[[Tensor, Tensor], Tensor] = "false_negative_rate",
        delta: float | None = None,
        *,
        randomized: bool | None = None,
        repeatable: bool = False,
    ) -> None:
        name = f"your own {getattr(loss, '__name__', type(loss).__name__)}" if callable(loss) else None
        name = name or as_choice(loss, tuple(BUILT_IN), "loss")
        if delta is not None:
            delta = as_fraction(delta, "delta")
        if name in BUILT_IN and not BUILT_IN[name].is_monotone and delta is None:
            raise ValueError(
                f"Expected delta= with loss={name!r}, which can rise or fall as a mask grows, and so has a bound only "
                "with probability 1 - delta. Pass delta=0.1, for example."
            )
        randomized = None if randomized is None else as_flag(randomized, "randomized")
        options = {"randomized": randomized, "repeatable": as_flag(repeatable, "repeatable")}
        super().__init__(alpha=float(exact_alpha(alpha)), loss=name, delta=delta, **options)
        vars(self)["_given_loss"] = loss  # not as a child, even if it is a module

    @property
    def thresholds(self) -> Tensor:
        """Each member's, (K,); or the median of its drawn ones. For "error_rate", of the top class's log-odds."""
        by_member = self.scores.view(len(self.calibration_sizes), -1)
        return by_member[:, (by_member.shape[1] - 1) // 2].clone()  # they are sorted

    def _loss(self) -> Loss:
        given = vars(self)["_given_loss"]
        return UsersLoss(given) if callable(given) else BUILT_IN[given]

    def _is_randomized(self, members: int) -> bool:
        return members > 1 if self.settings["randomized"] is None else bool(self.settings["randomized"])

    def calibrate(
        self, logits: Array, target: Array, *, generator: torch.Generator | None = None, rounding: float = 0.0
    ) -> Self:
        """Replace the calibration by one on these samples, which no member may have trained on.

        Args:
            logits: One model's, or a list with each member's. Any score works, if higher means more likely.
            target: 0 or 1 for each logit, where NaN and -100 are left out; a label per sample for "error_rate"; or what
                your loss takes. It is one tensor for all members, or a list with one each.
            generator: The source of all draws here, in place of torch's global generator.
            rounding: As in `ConformalRegressor.calibrate`.
        """
        return super().calibrate(logits, target, generator=generator, rounding=rounding)

    def require_sound(self, output: Tensor, target: Tensor, name: str) -> None:
        """Raise the error that `calibrate` would."""
        output = output.cpu()
        masks = self._mask_samples(output, target.cpu())
        reject_samples(masks.loss.unscorable(output, masks.target), f"Expected {name} to be numbers (no NaN)")
        if isinstance(masks.loss, UsersLoss):
            thresholds.require_monotone(masks)

    def _mask_samples(self, logits: Tensor, target: Tensor) -> MaskSamples:
        loss = self._loss()
        kind = PositiveSamples if isinstance(loss, FalseNegativeRate) else MaskSamples
        return kind(loss, loss.scores(logits), loss.read_target(target, logits))

    def calibrate_member(self, samples: MemberSamples) -> Tensor:
        """Its threshold, or its drawn thresholds."""
        return self._calibrate_on(samples, _signature(samples.preds), None)

    def can_reduce(self, first: Scored) -> bool:
        is_large = first.outputs[0][:1].numel() > MOST_VALUES_KEPT
        # A subclass may need any logit.
        return is_large and type(self) is RiskControl and isinstance(self._loss(), FalseNegativeRate | ErrorRate)

    def reduced(self, first: Scored, others: Iterable[Scored], rounding: float) -> Scored:
        def reduce(logits: Tensor, target: Tensor, batch: int) -> tuple[Tensor, Entries]:
            if not logits.sum().isfinite():  # this is much faster than a look at each
                self.require_sound(logits, target, f"the logits of batch {batch}")
            return _signature(logits), thresholds.entries_of(self._mask_samples(logits, target))

        return joined_masks(chain([first], others), reduce)

    def calibrate_reduced(  # type: ignore[override]
        self, scored: list[Scored], *, rounding: float, generator: torch.Generator | None = None
    ) -> None:
        """The few whole masks give the usual size of a logit, which the room for rounding is relative to."""
        members = [(part, place) for part in scored for place in range(len(part.outputs))]
        facts = {"sizes": [0] * len(members)}
        found = []
        with on_host():
            for number, (part, place) in enumerate(members):
                whole = part.whole
                samples = MemberSamples(
                    whole.outputs[place], whole.target, number, len(members), generator, rounding, facts
                )
                found.append(self._calibrate_on(samples, *signatures_and_entries(part.outputs[place], part.target)))
            self._install((torch.cat(found), facts), found[0].device)

    def _calibrate_on(self, samples: MemberSamples, signatures: Tensor, entries: Entries | None) -> Tensor:
        facts = samples.facts
        if samples.members > 1 and samples.member == 0:
            self._check_several_members()
        whole = self._mask_samples(samples.preds, samples.target)
        masks = whole if entries is None else thresholds.with_entries(whole, entries)
        found, facts["sizes"][samples.member] = self._thresholds_for(masks, samples.members, samples.generator)
        if self.settings["repeatable"] and samples.member == 0:
            facts["phase"] = draw_phases(samples.generator, whole.target.flatten()[: 1 << 16])[0]
            facts["period"] = period_of(signatures)
        if masks.loss.is_monotone:
            return _lowered(found, whole.scores, samples.rounding)
        facts.setdefault("with_a_mask", []).append(len(masks.losses(float(found))))
        return found

    def _check_several_members(self) -> None:
        if self.settings["randomized"] is False:
            if not self._loss().is_monotone:
                raise ValueError(
                    f"Expected one member with loss={self.settings['loss']!r} and randomized=False, since a union of "
                    "masks can have more false positives. Leave randomized out, or average the members' logits into "
                    "one."
                )
        elif self.settings["repeatable"] and self.settings["delta"]:
            warn(REPEATABLE_WITH_DELTA, GuaranteeWarning)

    def _warn_of_few_samples(self, sizes: list[int]) -> None:
        """The search for each member's threshold has said it more exactly."""

    def _thresholds_for(
        self, masks: MaskSamples, members: int, generator: torch.Generator | None
    ) -> tuple[Tensor, int]:
        """And the number of samples that count."""
        alpha = exact_alpha(self.alpha)
        delta = self._delta_of_each(members)
        size = len(masks.losses(-math.inf))
        bound = f"alpha={self.alpha}" + ("" if delta is None else f" and delta={delta:.3g}")
        if not masks.loss.is_monotone:
            assert delta is not None
            if (threshold := thresholds.lowest_certified(masks, alpha, delta)) is None:
                why = thresholds.why_none_is_certified(masks, alpha, delta)
                warn(
                    f"No threshold can be certified for {bound}, so the masks will be empty. {why}",
                    UninformativeWarning,
                )
            return masks.scores.new_tensor([math.nan if threshold is None else threshold]), size
        if size < (needed := self._rows_needed(members, is_binary=masks.loss.is_binary(masks.scores))):
            counted = " with a positive" if isinstance(masks.loss, FalseNegativeRate) else ""
            warn(
                f"No threshold can be certified for {bound}, so the masks can be full. It takes at least {needed} "
                f"samples{counted} per member, and one has {size}.",
                UninformativeWarning,
            )
        if isinstance(masks, PositiveSamples) and delta is None and self._is_randomized(members):
            return thresholds.of_drawn_positives(masks, alpha, generator), size
        return masks.scores.new_tensor([thresholds.highest_safe(masks, alpha, delta)]), size

    def forward(self, logits: Array, u: Array | None = None, generator: torch.Generator | None = None) -> Tensor:
        """Bool masks in the shape of one member's logits. `u` and `generator` are as for `ConformalRegressor`.

        A NaN logit is on the safe side: in the mask, except for "precision" and "error_rate".
        """
        members = self.members_of(logits, generator)
        loss = self._loss()

        def mask_of(member: Tensor, place: Tensor | int) -> Tensor:
            scores, thresholds = self._comparable(loss.scores(member))
            threshold = thresholds[place].view(-1, *[1] * (member.ndim - 1))
            return ~(scores < threshold) if loss.is_monotone else scores >= threshold

        if not self._is_randomized(len(members)):
            masks = [mask_of(member, number) for number, member in enumerate(members)]
        else:
            place = vote_of(self._uniforms(members, u, generator), self.scores.shape[0])
            drawn = (place // (self.scores.shape[0] // len(members))).view(-1, *[1] * (members[0].ndim - 1))
            masks = [mask_of(member, place) & (drawn == number) for number, member in enumerate(members)]
        return torch.stack(masks).any(dim=0) if len(masks) > 1 else masks[0]

    def _uniforms(self, members: list[Tensor], u: Array | None, generator: torch.Generator | None) -> Tensor:
        facts = self.known_facts()
        rows = members[0].shape[0]
        device = members[0].device
        if u is None and self.settings["repeatable"]:
            u = uniform(_signature(members[0]), facts["phase"], facts["period"])
        return read_fixed_u(u, rows, device, generator)

    @property
    def draws_a_member(self) -> bool:
        # A repeatable draw reads the first member's logits.
        overrides_forward = type(self).forward is not RiskControl.forward
        if self.settings["repeatable"] or overrides_forward:
            return False
        return self._is_randomized(len(self.calibration_sizes))

    def members_for(self, u: Tensor) -> Tensor:
        return vote_of(u, len(self.calibration_sizes))

    def losses(self, masks: Array, target: Array) -> Tensor:
        """Each sample's loss, or NaN if it does not count. Their `nanmean` is the measured risk."""
        masks = as_tensor(masks, "masks")
        loss = self._loss()
        if masks.dtype != torch.bool:
            raise TypeError(f"Expected masks of bools, as a call gives them, but got {masks.dtype}.")
        return loss.of_rows(masks, loss.read_target(as_tensor(target, "target"), masks).to(masks.device))

    def _delta_of_each(self, members: int) -> float | None:
        return None if self.settings["delta"] is None else float(self.settings["delta"]) / members

    def _rows_needed(self, members: int, *, is_binary: bool) -> int:
        """With no loss at all."""
        alpha = exact_alpha(self.alpha)
        delta = self._delta_of_each(members)
        if delta is None:
            return samples_for_level(alpha)
        level = delta if self._loss().is_monotone else delta / PARTS_OF_DELTA
        return samples_to_certify(np.zeros(1), alpha, level, is_binary=is_binary) or 1

    def rows_needed(self, members: int, layout: Layout | None = None) -> int:
        """The fewest per member with which a threshold could be certified."""
        return self._rows_needed(members, is_binary=True)

    def misses(self, results: Tensor, target: Tensor) -> Tensor:
        """The `losses`."""
        return self.losses(results, target)

    def sample_values(self, results: Tensor, target: Tensor) -> dict[str, Tensor]:
        """Each sample's loss, and the size of its mask."""
        return {"risk": self.losses(results, target), "mask_size": results[..., None].flatten(1).sum(dim=1)}

    def audited_promise(self) -> AuditedPromise:
        sizes = self.calibration_sizes
        if not self._loss().is_monotone:
            # Only samples with a mask count. Before format 4, it is known only that there were enough of them.
            sizes = self.known_facts().get("with_a_mask", [self.rows_needed(len(sizes))] * len(sizes))
        return AuditedPromise.of_equal_members("mean of 1 - loss", self._audited_level(), sizes)

    @classmethod
    def from_stored_config(cls, config: dict[str, Any]) -> ConformalMethod:
        if config["loss"] not in BUILT_IN:
            raise ValueError(
                "Expected conformal=, configured like the saved RiskControl, since it has a loss of your own."
            )
        return cls(**config)

    def made_repeatable(self) -> "RiskControl":
        """An uncalibrated copy with `repeatable=True`."""
        other = copy.deepcopy(self)
        other.settings["repeatable"] = True
        other._install(None, other.scores.device)
        return other


def _signature(logits: Tensor) -> Tensor:
    first = logits[..., None].flatten(1)[:, :SIGNATURE_VALUES]
    return first.float().nan_to_num(0, 0, 0).sum(dim=1)


def _lowered(found: Tensor, scores: Tensor, rounding: float) -> Tensor:
    """A threshold is some sample's score, which may tie with many."""
    typical = usual_size(scores.flatten()[:: 1 + scores.numel() // 10_007])
    return found - (rounding * (found.abs() + typical)).nan_to_num(0, 0)
