"""Checking a batch format against the user's own loss.

The training step runs with other values in place of the model's prediction. If the output and the target were
identified correctly, the loss is lowest when they are equal. That works for any loss, also one that is written by hand.
Only positive evidence counts: a step that cannot run, or that never computes the format's prediction, has no effect.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._check_record import skipping_on_error
from ..._core.tensors import host_doubles, is_plain
from ..parts import tensors_in
from ..similarity import flat_values, rank_correlation, same
from .batch_format import PredictFn
from .dry_runs import DryRun
from .flow import Flow, Substitution

#: How sure a substituted prediction is of its class, as a logit.
CONFIDENT_LOGIT = 8.0
#: The loss is at a minimum if it rises when the prediction moves by this fraction of the distance in question.
NUDGE = 0.1


class Claim(NamedTuple):
    """What a format says of the dry run's batch."""

    predict: PredictFn
    target: Tensor
    column: int | None = None  # where the prediction has a last axis of quantiles or parameters, the one to follow
    class_dim: int | None = None  # None for real targets
    probabilities: bool = False


class OtherTarget(NamedTuple):
    """The loss is lowest when the prediction equals these values, which have the target's shape."""

    values: Tensor
    is_next_step: bool = False


class LossCheck:
    def __init__(self, dry_run: DryRun, claim: Claim) -> None:
        self._dry_run = dry_run.for_steps
        self._claim = claim
        self._y = host_doubles(claim.target)
        self._known = self._are_known(self._y)

    def _are_known(self, values: Tensor) -> Tensor:
        return values.isfinite() if self._claim.class_dim is None else values >= 0

    # Its findings.

    @cached_property
    def agrees(self) -> bool:
        """Whether the loss has a minimum, and is not merely flat, where the prediction equals the target."""
        if self._step is None:
            return False
        if self._claim.class_dim is not None:
            return _is_less(self._loss_at(self._y), self._loss_at((self._y + 1) % self._classes))
        return self._is_least_at(self._y, self._y[self._known].std().nan_to_num(1))

    @cached_property
    def other_target(self) -> OtherTarget | None:
        if self._step is None or not self._known.any():
            return None
        for candidate in self._candidates():
            if self._prefers(candidate.values) and self._predicts(self._claim, candidate.values, candidate.values):
                return candidate
        return None

    @cached_property
    def has_other_inputs(self) -> bool:
        return self._gets_other_inputs(self._claim)

    @cached_property
    def trains_logits(self) -> bool:
        """Whether the targets are 0 and 1, and the loss is lowest for predictions far below and above them."""
        y = self._y
        if self._step is None or self._claim.class_dim is not None or not ((y == 0) | (y == 1))[self._known].all():
            return False
        return _is_less(self._loss_at(CONFIDENT_LOGIT * (2 * y - 1)), min(self._loss_at(y), self._loss_at(2 * y - 1)))

    @property
    def uses_softmax(self) -> bool:
        """Whether the loss stays the same when all logits rise together."""
        return self.has_run and math.isclose(self._loss_at(self._y), self._loss_at(self._y + 3), rel_tol=1e-3)

    @cached_property
    def predicts_class_numbers(self) -> bool:
        """Whether the prediction is the place of the largest output."""
        if self._claim.class_dim is not None or (self._y[self._known] % 1).any():
            return False
        preds, flow = self._run(self._claim.predict)
        if preds is None:
            return False
        # Such numbers may also come from code that is not torch's, as from a classifier's `predict`.
        are_integers = not (preds.is_floating_point() or self._claim.target.is_floating_point())
        is_comparable = are_integers and preds.numel() == self._y.numel()
        if is_comparable and (flat_values(preds) == self._y.flatten()).double().mean() > 0.5:
            return True
        return any(same(preds, places) for places in flow.places_of_maxima)

    def is_corrected_by(self, other: Claim) -> bool:
        """Whether the step contradicts this claim, and agrees with the other."""
        if self.has_other_inputs:
            return self._compared_inputs(other) is not None and not self._gets_other_inputs(other)
        return self.other_target is not None and self._predicts(other, self.other_target.values, self._y)

    @property
    def has_run(self) -> bool:
        return self._step is not None

    # Running the user's code.

    def _run(self, function: PredictFn, substitution: Substitution | None = None, seed: int = 0) -> tuple[Any, Flow]:
        """The result is None if it raised."""
        flow = Flow(self._dry_run.model, self._y.numel(), substitution)

        def followed(model: nn.Module, batch: Any) -> Any:
            with flow:
                return function(model, batch)

        with skipping_on_error(None, "loss"):  # a step may need gradients or a Trainer, or reject what was substituted
            return self._dry_run.run(followed, seed=seed), flow
        return None, flow

    @cached_property
    def _step(self) -> Flow | None:
        if self._dry_run.loss_fn is None:
            return None
        loss, flow = self._run(self._dry_run.loss_fn)
        return None if loss is None or self._preds is None else flow

    @cached_property
    def _preds(self) -> Tensor | None:
        preds = _followed_part(self._claim, self._run(self._claim.predict)[0])
        fits = preds is not None and (self._claim.class_dim is not None or preds.numel() == self._y.numel())
        return preds if fits else None

    @property
    def _classes(self) -> int:
        assert self._preds is not None
        return max(2, self._preds.numel() // self._y.numel())

    def _substitution_for(self, values: Tensor) -> Substitution:
        """Where `values` are unknown, the prediction stays."""
        preds = self._preds
        claim = self._claim
        assert preds is not None
        new = values.float().to(preds.device)
        if claim.class_dim is not None and preds.numel() == new.numel():
            new = CONFIDENT_LOGIT * (2 * new - 1)
            if claim.probabilities:
                new = new.sigmoid()
        elif claim.class_dim is not None:
            rows = preds.movedim(claim.class_dim, -1).shape[:-1]
            new = CONFIDENT_LOGIT * (new.view(*rows, 1) == torch.arange(self._classes, device=new.device))
            new = (new.softmax(-1) if claim.probabilities else new).movedim(-1, claim.class_dim)
        return Substitution(preds.flatten(), new.flatten().where(new.flatten().isfinite(), preds.flatten()))

    def _loss_at(self, values: Tensor, seed: int = 0) -> float:
        assert self._dry_run.loss_fn is not None
        loss = self._run(self._dry_run.loss_fn, self._substitution_for(values), seed)[0]
        return math.inf if loss is None or math.isnan(loss) else float(loss)

    def _predicts(self, claim: Claim, substituted: Tensor, expected: Tensor) -> bool:
        """Whether the claim's prediction is near `expected`, when the model's is replaced by `substituted`."""
        preds = _followed_part(claim, self._run(claim.predict, self._substitution_for(substituted))[0])
        if preds is not None and claim.class_dim is not None:
            has_class_axis = preds.numel() > expected.numel()
            preds = preds.argmax(claim.class_dim) if has_class_axis else preds > claim.probabilities / 2
        if preds is None or preds.numel() != expected.numel():
            return False
        known = self._known & self._are_known(substituted)
        error = host_doubles(preds).view(expected.shape) - expected
        distance = substituted - self._y
        return bool(error[known].abs().mean() < distance[known].abs().mean() / 3)

    # Other targets.

    @cached_property
    def _loss_at_target(self) -> float:
        return self._loss_at(self._y)

    def _candidates(self) -> Iterator[OtherTarget]:
        assert self._step is not None
        y = self._y
        tried = [self._y]
        if y.ndim > 1 and y.shape[1] > 1:
            yield OtherTarget(torch.cat([y[:, 1:], torch.full_like(y[:, :1], torch.nan)], dim=1), is_next_step=True)
        parts = [part for part in tensors_in(self._dry_run.batch).values() if is_plain(part)]
        linked = _under_links(y) if self._claim.class_dim is None else []
        for found in (*reversed(self._step.derived), *parts, *linked):
            if found.numel() != y.numel() or found.is_complex() or any(same(found, other) for other in tried):
                continue
            tried.append(values := host_doubles(found).reshape(y.shape))
            # Another part of the batch may be a proxy that stands in for the target in training.
            is_proxy = any(same(values, part) for part in parts) and not self._is_rescaled(values)
            if not is_proxy and self._differs(values):
                yield OtherTarget(values)

    def _is_rescaled(self, values: Tensor) -> bool:
        return self._claim.class_dim is None and rank_correlation(values[self._known], self._y[self._known]) > 0.999

    def _differs(self, values: Tensor) -> bool:
        """For most samples, and by enough to matter. Clipping a few outliers is no other unit."""
        if not values[self._known].isfinite().all():
            return False
        y = self._y[self._known]
        values = values[self._known]
        if self._claim.class_dim is not None:
            return bool((values != y).double().mean() > 0.3)
        informative = y != 0  # most links leave 0 as it is, and many targets are mostly 0
        y = y[informative]
        values = values[informative]
        return len(y) > 1 and bool((values - y).abs().median() > (y - y.median()).abs().median() / 2)

    def _prefers(self, values: Tensor) -> bool:
        """Under another seed too, since noise that a step adds to its targets is no other unit."""
        if not _is_less(self._loss_at(values), self._loss_at_target):
            return False
        if self._claim.class_dim is not None:
            return _is_less(self._loss_at(values, seed=1), self._loss_at(self._y, seed=1))
        return all(self._is_least_at(values, self._y - values, seed) for seed in range(2))

    def _is_least_at(self, values: Tensor, direction: Tensor, seed: int = 0) -> bool:
        least = self._loss_at(values, seed)
        return all(_is_less(least, self._loss_at(values + side * direction, seed)) for side in (NUDGE, -NUDGE))

    # Other inputs.

    def _compared_inputs(self, claim: Claim, seed: int = 0) -> tuple[Tensor, list[Tensor]] | None:
        """What the first layer gets in the claim's call, and each time that the step calls it with that shape."""
        if self._step is None or not (inputs := self._run(claim.predict)[1].inputs):
            return None
        assert self._dry_run.loss_fn is not None
        weight, values_in_call = inputs[0]
        step = self._run(self._dry_run.loss_fn, seed=seed)[1] if seed else self._step
        trained = [values for other, values in step.inputs if other == weight and values.shape == values_in_call.shape]
        return (values_in_call, trained) if trained and values_in_call.layout == torch.strided else None

    def _gets_other_inputs(self, claim: Claim) -> bool:
        if (compared := self._compared_inputs(claim)) is None:
            return False
        identified, trained = compared
        distance = min(_distance(identified, values) for values in trained)
        if not distance > 0.1 * max(_spread(identified), _spread(trained[0])):
            return False
        parts = tensors_in(self._dry_run.batch).values()
        if not self._dry_run.is_training_batch and any(same(trained[0], part) for part in parts):
            return False  # the training samples may come prepared as `forward` prepares these
        # An augmentation differs from one seed to the next, by about as much as from the plain inputs.
        others = [self._compared_inputs(claim, seed) for seed in range(1, 6)]
        for other in others:
            if other is None:
                return False
            change = _root_mean_square(host_doubles(other[1][0]) - host_doubles(trained[0]))
            if not change < distance / 5:
                return False
        return True


def _under_links(y: Tensor) -> list[Tensor]:
    """The inverses of exp, sigmoid and softplus. A loss such as Poisson's applies one, so no tensor shows these."""
    positive = y.clamp(min=1e-6).where(y >= 0, torch.nan)
    logits = y.logit(1e-6).where((y >= 0) & (y <= 1), torch.nan)
    return [positive.log(), logits, y + (-torch.expm1(-positive)).log()]


def _followed_part(claim: Claim, preds: object) -> Tensor | None:
    if not isinstance(preds, Tensor):
        return None
    return (preds if claim.column is None else preds[..., claim.column]).float()


def _is_less(first: float, second: float) -> bool:
    """By more than rounding."""
    return math.isfinite(first) and first < second - 1e-5 * abs(first) - 1e-12


def _distance(first: Tensor, second: Tensor) -> float:
    """Between their values in any order, since a step may sort its samples."""
    return _root_mean_square(flat_values(first).sort().values - flat_values(second).sort().values)


def _spread(values: Tensor) -> float:
    values = host_doubles(values)
    return _root_mean_square(values - values.nanmean())


def _root_mean_square(values: Tensor) -> float:
    return float(values.square().nanmean().sqrt())
