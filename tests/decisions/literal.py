"""Risk control and selection, written out literally. Nothing here imports the library."""

import math
from fractions import Fraction
from functools import cache


def false_negative_rate(row, threshold):
    """A row is a tuple of (score, is_positive). None if it does not count."""
    positives = [score for score, is_positive in row if is_positive]
    return Fraction(sum(score < threshold for score in positives), len(positives)) if positives else None


def nothing_found(row, threshold):
    positives = [score for score, is_positive in row if is_positive]
    return int(bool(positives) and max(positives) < threshold)


def false_share(row, threshold):
    kept = [is_positive for score, is_positive in row if score >= threshold]
    return Fraction(kept.count(False), len(kept)) if kept else None


def losses_at(rows, loss, threshold):
    return [own for own in (loss(row, threshold) for row in rows) if own is not None]


def binomial_p(losses, alpha):
    n = len(losses)
    return sum(math.comb(n, k) * alpha**k * (1 - alpha) ** (n - k) for k in range(int(sum(losses)) + 1))


def betting_p(losses, alpha):
    stakes = [Fraction(share, 16) for share in (4, 2, 2, 2, 2, 2, 1, 1)]
    bets = [0.95 / 2**place / (1 - alpha) for place in range(8)]
    return 1 / sum(
        s * math.prod(1 + bet * (alpha - own) for own in losses) for s, bet in zip(stakes, bets, strict=True)
    )


@cache
def monotone_threshold(rows, loss, alpha, delta=None, p=betting_p):
    def is_safe(threshold):
        losses = losses_at(rows, loss, threshold)
        return sum(losses) <= alpha * (len(losses) + 1) - 1 if delta is None else p(losses, alpha) <= delta

    candidates = [math.inf, *(score for row in rows for score, _ in row)]
    return next(filter(is_safe, sorted(candidates, reverse=True)), -math.inf)


def searched(rows, grid, alpha, part, p):
    lowest, in_a_row = math.nan, 0
    for threshold in grid:
        is_certified = p(losses_at(rows, false_share, threshold), alpha) <= (in_a_row + 1) * part
        lowest, in_a_row = (threshold, in_a_row + 1) if is_certified else (lowest, 0)
    return -math.inf if p(losses_at(rows, false_share, -math.inf), alpha) <= in_a_row * part else lowest


@cache
def tested_threshold(rows, alpha, delta, p):
    """NaN if none is certified."""
    fixed = searched(rows, [math.sinh(3.4 - 6.8 * place / 98) for place in range(99)], alpha, delta / 100, p)
    if not math.isnan(fixed):
        return fixed
    scores = sorted(score for row in rows[::10] for score, _ in row)
    quantiles = [scores[round((1 - (place / 98) ** 2) * (len(scores) - 1))] for place in range(99)]
    return searched([row for place, row in enumerate(rows) if place % 10], quantiles, alpha, delta / 9900, p)


def ranks(nulls, candidates):
    return [1 + sum(null >= score for null in nulls) for score in candidates]


def e_values(nulls, rows, candidates, level):
    r, total, count = ranks(nulls, candidates), rows + 1, len(candidates)
    v = max((v for v in range(1, total + 1) if v * count <= level * total * sum(own <= v for own in r)), default=1)
    return [Fraction(total, v) if own <= v else Fraction(0) for own in r]


def mean_e_values(members, level):
    """Each member is (the nulls' scores, the number of calibration rows, the candidates' scores)."""
    return [sum(each) / len(members) for each in zip(*(e_values(*member, level) for member in members), strict=True)]


def chances(e, fdr):
    w = [fdr * own / len(e) for own in e]
    return [sum(min(own, other) for other in w) for own in w]


def e_bh(e, fdr):
    count = max((t for t in range(1, len(e) + 1) if sorted(e)[-t] >= len(e) / (fdr * t)), default=0)
    return [bool(count) and own >= sorted(e)[-count] for own in e]


def benjamini_hochberg(p, fdr):
    count = max((t for t in range(1, len(p) + 1) if sorted(p)[t - 1] <= fdr * t / len(p)), default=0)
    return [own <= fdr * count / len(p) for own in p]
