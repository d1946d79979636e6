"""Fitting a member's scale to its errors on its own training samples. All of this runs on the host.

Those errors can mislead, so the network's influence depends on how much it helps on samples that it was not fitted to.
"""

import torch
from torch import Tensor

from .._random_state import seeded_generator
from .device import on_host
from .scale_head import OUTPUT_FEATURES, Network, ScaleHead, features_of, standardized

HIDDEN_UNITS = 16
STEPS = 40
LEARNING_RATE = 0.02
WEIGHT_DECAY = 0.1
EXPONENTS = (0.25, 0.5, 0.75, 1.0)
#: The spread is cut at this quantile. Networks that interpolate have far more of it on new samples than on these.
SPREAD_QUANTILE = 0.99
#: Errors under this fraction of the targets' own spread may come from interpolating, and are trusted less.
SMALL_ERRORS = 0.18
LEAST_TRUST = 1 / 3
#: With fewer known targets than this, an output keeps the scale that it has without a network.
FEWEST_SAMPLES = 20


def fit_scale(
    centers: Tensor, spreads: Tensor, target: Tensor, floor: Tensor, inputs: Tensor | None, seed: int
) -> ScaleHead:
    """`centers`, `spreads` and `target` are (G, N), in random order. A missing target is NaN."""
    with on_host():
        errors = (target - centers).abs()
        known = errors.isfinite() & spreads.isfinite()
        largest_spread = spreads.where(known, torch.nan).nanquantile(SPREAD_QUANTILE, dim=1, keepdim=True).nan_to_num(0)
        spreads = spreads.minimum(largest_spread).nan_to_num(0)
        errors = errors.where(known, torch.nan)
        mean_error = errors.nanmean(dim=1, keepdim=True)
        errors = (errors / mean_error).nan_to_num(0)

        features = features_of(centers, spreads, floor, inputs)
        mean, factor = _moments(features.where(known[..., None] & features.isfinite(), torch.nan))
        features = standardized(features, mean, factor)
        networks, held_out = _fitted(features, errors, known, seed)

        log_base = (spreads + floor).log()
        trust = _trust(mean_error, target.where(known, torch.nan))
        variant, exponent = _best_mix(log_base, held_out, errors, known, trust)
        groups = torch.arange(len(variant), device="cpu")
        network = Network(*(weights[variant, -1, groups] for weights in networks))
        # In the errors' units, the scales of several outputs can be compared.
        log_scale = (1 - exponent) * log_base + exponent * network(features)
        offset = (mean_error * _mean(errors / log_scale.exp(), known)).log().nan_to_num(0, 0, 0)
        used = features.shape[2] if variant.any() else OUTPUT_FEATURES
        network = network._replace(hidden=network.hidden[:, :used])
        return ScaleHead(floor, largest_spread, exponent, offset, mean[..., :used], factor[..., :used], *network)


def _mean(values: Tensor, known: Tensor) -> Tensor:
    return (values * known).sum(dim=-1, keepdim=True) / known.sum(dim=-1, keepdim=True).clamp(min=1)


def _moments(features: Tensor) -> tuple[Tensor, Tensor]:
    """A feature that varies only by rounding gets a factor of 0."""
    mean = features.double().nanmean(dim=1, keepdim=True)
    deviation = (features - mean).square().nanmean(dim=1, keepdim=True).sqrt()
    factor = torch.where(deviation > 1e-6 * mean.abs(), 1 / deviation, 0)
    return mean.float().nan_to_num(0), factor.float().nan_to_num(0, 0, 0)


def _fitted(features: Tensor, errors: Tensor, known: Tensor, seed: int) -> tuple[Network, Tensor]:
    """Networks (V, 3, G, ...), and each sample's log scale (V, G, N) from one that was not fitted to it.

    The first variant reads only the outputs, and the second the inputs too. Each is fitted to either half, and to all.
    """
    groups, count, width = features.shape
    widths = torch.tensor(sorted({OUTPUT_FEATURES, width}), device="cpu").view(-1, 1, 1, 1, 1)
    is_read = torch.arange(width, device="cpu")[:, None] < widths
    is_even = torch.arange(count, device="cpu") % 2 == 0
    is_fitted = torch.stack([known & is_even, known & ~is_even, known])
    generator = seeded_generator(seed)

    def drawn(rows: int) -> Tensor:
        shape = (len(widths), 3, groups, rows, HIDDEN_UNITS)
        return (2 * torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu") - 1) / widths.sqrt()

    hidden = drawn(width) * is_read
    bias = drawn(1)
    networks = Network(hidden, bias, bias.new_zeros(bias.mT.shape), bias.new_zeros(bias[..., :1].shape))
    batch = (features * is_read.mT).expand(-1, 3, -1, -1, -1).flatten(0, 2).contiguous()
    fractions = is_fitted / is_fitted.sum(dim=-1, keepdim=True).clamp(min=1)
    # They share their memory with the networks. With one leading axis, a step takes half the time.
    weights = Network(*(network.flatten(0, 2).requires_grad_() for network in networks))
    optimizer = torch.optim.AdamW(weights, LEARNING_RATE, weight_decay=WEIGHT_DECAY, fused=True)
    for _ in range(STEPS):
        optimizer.zero_grad()
        with torch.enable_grad():
            log_scale = weights(batch)
        gradient = fractions * (1 - errors / log_scale.view(-1, 3, groups, count).exp())  # of error / s + log s
        log_scale.backward(gradient.flatten(0, 2))
        optimizer.step()
    log_scales = networks(features)
    return networks, torch.where(is_even, log_scales[:, 1], log_scales[:, 0])


def _trust(mean_error: Tensor, target: Tensor) -> Tensor:
    spread = (target - target.nanmedian(dim=1, keepdim=True).values).abs().nanmean(dim=1, keepdim=True)
    return (mean_error / spread / SMALL_ERRORS).nan_to_num(0).clamp(LEAST_TRUST, 1)


def length_terms(log_scale: Tensor, errors: Tensor, known: Tensor) -> Tensor:
    """Each sample's part of mean(log s) + log mean(error / s), which is the log of the intervals' typical length."""
    ratios = errors / log_scale.exp()
    mean_ratio = _mean(ratios, known)
    return log_scale + mean_ratio.log() + ratios / mean_ratio - 1


def _best_mix(
    log_base: Tensor, held_out: Tensor, errors: Tensor, known: Tensor, trust: Tensor
) -> tuple[Tensor, Tensor]:
    """Each group's variant (G,) and exponent (G, 1). The gain must exceed its standard error over the `trust`."""
    most = torch.stack([torch.ones_like(trust), trust])[: len(held_out)]
    exponents = most.new_tensor(EXPONENTS).view(-1, 1, 1, 1) * most
    log_scales = (1 - exponents) * log_base + exponents * held_out
    gains = length_terms(log_base, errors, known) - length_terms(log_scales, errors, known)
    count = known.sum(dim=1, keepdim=True)
    mean_gain = _mean(gains, known)
    standard_error = (_mean((gains - mean_gain).square(), known) / count).sqrt()
    sure_gain, best = (mean_gain - standard_error / trust).nan_to_num(0).flatten(0, 1).max(dim=0)
    helps = (sure_gain > 0) & (count >= FEWEST_SAMPLES)
    return (best % len(held_out) * helps)[:, 0], exponents.flatten(0, 1).gather(0, best[None])[0] * helps
