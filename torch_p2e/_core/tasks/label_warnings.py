"""Signs, on the calibration samples, that label sets will keep their guarantee and be of little use."""

import math
from fractions import Fraction

import torch
from torch import Tensor

from ..._random_state import seeded_generator
from ..._warnings import InputWarning, warn
from ...scores import ClassificationScore
from ..rules.ranks import last_rejected_rank
from .orderings import Ranked

#: With fewer samples than this, the sizes of sets say too little.
FEWEST_SAMPLES = 50


def not_probabilities(values: Tensor) -> Tensor:
    outside = ((values < 0) | (values > 1)).any(dim=-1)
    return outside | ((values.float().sum(dim=-1) - 1).abs() > 0.02) if values.shape[-1] > 1 else outside


def of_probabilities_as_logits(values: Tensor, labels: Tensor) -> None:
    if not_probabilities(values[:8]).any() or not_probabilities(values).any():
        return
    if values.shape[-1] == 1:
        # A logit that has learned little may stay between 0 and 1 too, but it neither fills that range nor fits.
        p = values.flatten().float()
        as_given, as_logit = ((guess - labels).square().mean() for guess in (p, p.sigmoid()))
        if p.max() - p.min() < 0.75 and as_given > 0.8 * as_logit:
            return
    warn("These logits look like probabilities. If they are, pass inputs='probabilities'.", InputWarning)


def of_class_axis(member: Tensor, labels: Tensor, axis: int, assumed: bool) -> None:
    """Where another axis fits the labels' shape too, see along which the likeliest class is the label."""
    rows = max(1, (1 << 20) // member[0].numel())
    sizes = member.shape
    member = member[:rows].cpu().float()
    labels = labels[:rows].cpu().flatten()
    other_axes = [k for k in {1, member.ndim - 1} - {axis} if len(set(sizes[min(k, axis) : max(k, axis) + 1])) == 1]
    if sizes[axis] == 1 or not (known := int((~labels.isnan()).sum())):
        return
    for other_axis in other_axes:
        correct, other = (int((member.argmax(dim=k).flatten() == labels).sum()) for k in (axis, other_axis))
        margin = 3 * math.sqrt(correct + other)
        if other - correct > margin or (assumed and correct - other <= margin):
            warn(
                f"In preds of shape {tuple(sizes)}, the classes could be on axis {axis}, where they are read, or on "
                f"axis {other_axis}. The most likely class is the label in {correct / known:.0%} of positions along "
                f"the first, and in {other / known:.0%} along the second. Say which it is, with class_dim={axis} or "
                f"class_dim={other_axis}.",
                InputWarning,
            )


def _threshold(scores: Tensor, labels: Tensor, alpha: Fraction) -> float | None:
    if len(labels) < FEWEST_SAMPLES or not (rejected := last_rejected_rank(len(labels), alpha)):
        return None
    return float(scores.gather(1, labels[:, None])[:, 0].topk(rejected).values[-1])


def _mean_size(sets: Tensor) -> float:
    return int(sets.sum()) / len(sets)


def of_missing_noise(
    score: ClassificationScore, outputs: Tensor, ordering: Ranked, labels: Tensor, alpha: Fraction, empty: bool
) -> None:
    """Without noise, a ranked score is largest for the top class of the surest samples, and the threshold follows."""
    noise = 1 - torch.rand(len(labels), 1, generator=seeded_generator(0), device="cpu")
    fixed = ordering.keys(outputs, None)
    noisy = ordering.with_noise().keys(outputs, noise)
    if (threshold := _threshold(fixed, labels, alpha)) is None:
        return
    sets = fixed <= threshold
    better = _mean_size(noisy <= (_threshold(noisy, labels, alpha) or 0))
    size = _mean_size(sets)
    empties = _mean_size(~sets.any(dim=1))
    one_would_do = _mean_size(outputs.argmax(dim=1) == labels) >= 1 - alpha
    if size > 2 * better + 1 or (one_would_do and (size > 1.5 or (empty and empties > alpha / 2))):
        warn(
            f"With {score!r}, the sets hold {size:.1f} of {sets.shape[1]} classes on average, and {empties:.0%} are "
            "empty. This score misses on the samples where the model is most confident. The guarantee holds, but "
            f"{type(score).__name__}(randomized=True) gives about {better:.1f} classes, and LAC() the fewest.",
            InputWarning,
        )


def of_rounded_scores(score: ClassificationScore, probabilities: Tensor, labels: Tensor, alpha: Fraction) -> None:
    if not (probabilities < 1e-7).any():
        return
    with torch.random.fork_rng(devices=[]):
        scores = score(probabilities[None])[0]
    if (threshold := _threshold(scores, labels, alpha)) is None:
        return
    size = _mean_size(scores <= threshold)
    untied = _mean_size(scores < threshold)
    if size > 2 * untied + 2:
        warn(
            f"With {score!r}, the sets hold {size:.1f} classes on average, and {size - untied:.1f} of them only "
            "because their scores round to one value. The guarantee holds. For smaller sets, divide the logits by a "
            "temperature, pass them as float64, or use a built-in score.",
            InputWarning,
        )
