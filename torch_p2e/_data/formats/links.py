"""Functions that often stand between a target and what a network is trained to give."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Link(NamedTuple):
    function: Callable[[Tensor], Tensor]
    inverse: str  # as code, with a place for its argument


#: Those that a loss applies to the prediction, as Poisson's does, so that no tensor shows the transformed target.
INSIDE_LOSSES = (
    Link(lambda y: y.clamp(min=1e-6).log().where(y >= 0, torch.nan), "{}.exp()"),
    Link(lambda y: y.logit(1e-6).where((y >= 0) & (y <= 1), torch.nan), "{}.sigmoid()"),
    Link(
        lambda y: y + (-torch.expm1(-y.clamp(min=1e-6))).log().where(y >= 0, torch.nan),
        "torch.nn.functional.softplus({})",
    ),
)
LINKS = (
    Link(lambda y: y, "{}"),
    *INSIDE_LOSSES,
    Link(torch.log1p, "{}.expm1()"),
    Link(torch.sqrt, "{}.square()"),
    Link(torch.asinh, "{}.sinh()"),
)


def inverse_code(prediction: str, trained: Tensor, target: Tensor) -> str | None:
    """Code that takes a prediction of `trained` to one of `target`, if a link and a scaling do. Both are (n, D)."""
    known = (trained.isfinite() & target.isfinite()).all(dim=1)
    trained, target = trained[known].cpu().double(), target[known].cpu().double()
    for link in LINKS:
        linked = link.function(target)
        # One scaling for all outputs, or else one each.
        for u, v in ((trained.reshape(-1, 1), linked.reshape(-1, 1)), (trained, linked)):
            slope = ((u - u.mean(0)) * (v - v.mean(0))).mean(0) / u.var(0, correction=0)
            offset = v.mean(0) - slope * u.mean(0)
            if len(slope) <= 16 and ((slope * u + offset - v).abs() <= 1e-3 * v.std(0)).all():
                return link.inverse.format(_scaled(prediction, slope, offset.where(offset.abs() > 1e-4 * v.std(0), 0)))
    return None


def _scaled(prediction: str, slope: Tensor, offset: Tensor) -> str:
    def literal(values: Tensor) -> str:
        numbers = ", ".join(f"{value:.6g}" for value in values.tolist())
        return numbers if len(values) == 1 else f"torch.tensor([{numbers}])"

    terms = [prediction if ((slope - 1).abs() < 1e-4).all() else f"{literal(slope)} * {prediction}"]
    if offset.any():
        terms.append(literal(offset))
    return prediction if terms == [prediction] else f"({' + '.join(terms)})"
