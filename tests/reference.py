"""The definitions, written out literally. Nothing here imports the library."""

import math
from fractions import Fraction
from functools import cache
from itertools import accumulate, pairwise


def p_value(scores, score):
    return Fraction(1 + sum(s >= score for s in scores), len(scores) + 1)


def split_quantile(scores, alpha):
    k = math.ceil((1 - alpha) * (len(scores) + 1))
    return sorted(scores)[k - 1] if k <= len(scores) else math.inf


def all_or_nothing(p, n, alpha):
    return 1 / alpha if p <= alpha else 0


def sigmoid_form(p, alpha, s, c):
    return (1 + math.exp(c * (alpha - s))) / (1 + math.exp(min(c * (p - s), 700))) / alpha


@cache
def p2e_constants(n, alpha, w):
    total = n + 1
    s = float(w * alpha + (1 - w) * Fraction(math.ceil(alpha * total), total))
    low, high = 1e-9, 1e9
    for _ in range(70):
        c = math.sqrt(low * high)
        mean = math.fsum(sigmoid_form(r / total, float(alpha), s, c) for r in range(1, total + 1)) / total
        low, high = (c, high) if mean > 1 else (low, c)
    return s, high


def p2e(p, n, alpha, w=Fraction(1, 2)):
    if (alpha * (n + 1)).denominator == 1 or alpha * (n + 1) < 1:
        return all_or_nothing(p, n, alpha)
    return Fraction(sigmoid_form(float(p), float(alpha), *p2e_constants(n, alpha, w)))


CALIBRATORS = {
    "p2e": p2e,
    "aon": all_or_nothing,
    "log": lambda p, n, alpha: Fraction(-math.log(p)),
    "sqrt": lambda p, n, alpha: Fraction(p**-0.5 - 1),
    "linear": lambda p, n, alpha: 2 * (1 - p),
}


def prefix_means(values):
    return [total / t for t, total in enumerate(accumulate(values), 1)]


def keeps_by_e_values(p, sizes, alpha, u, *, calibrator="p2e", merge="mean", weights=None):
    e = [Fraction(CALIBRATORS[calibrator](p_k, n, alpha)) for p_k, n in zip(p, sizes, strict=True)]
    if merge == "exchangeable":
        return max(prefix_means(e)) < 1 / alpha and e[0] < u / alpha
    weights = weights or [1] * len(e)
    return sum(Fraction(w) * e_k for w, e_k in zip(weights, e, strict=True)) / sum(map(Fraction, weights)) < u / alpha


def kept_by_baselines(p, sizes, alpha, u):
    means = prefix_means(p)
    share = Fraction(sum(p_k > alpha / 2 for p_k in p), len(p))
    return {
        "cross": (1 + sum(p_k * (n + 1) - 1 for p_k, n in zip(p, sizes, strict=True))) / (1 + sum(sizes)) > alpha,
        "mod": means[-1] > alpha,
        "e-mod": min(means) > alpha,
        "u-mod": means[-1] / (2 - u) > alpha,
        "eu-mod": min(p[0] / (2 - u), *means) > alpha,
        "mean-p": means[-1] > alpha / 2,
        "vote": share > Fraction(1, 2),
        "random-vote": share > (1 + u) / 2,
    }


#: name -> (the score of y, the y at which the score equals q)
REGRESSION_SCORES = {
    "absolute": (lambda o, y: abs(y - o), lambda o, q: (o - q, o + q)),
    "normalized": (lambda o, y: abs(y - o[0]) / o[1], lambda o, q: (o[0] - q * o[1], o[0] + q * o[1])),
    "quantile": (lambda o, y: max(o[0] - y, y - o[1]), lambda o, q: (o[0] - q, o[1] + q)),
}


def enumerate_set(keeps, edges):
    """The pieces of {y : keeps(y)}, for a function that can change only at the edges."""
    edges = sorted(set(edges))
    cells = [(-math.inf, edges[0], edges[0] - 1)]
    for low, high in pairwise([*edges, math.inf]):
        cells += [(low, low, low), (low, high, low + 1 if high == math.inf else (low + high) / 2)]
    pieces, is_open = [], False
    for low, high, inside in cells:
        kept = keeps(inside)
        if kept and is_open:
            pieces[-1] = (pieces[-1][0], high)
        elif kept:
            pieces.append((low, high))
        is_open = kept
    return pieces


def class_score(name, probabilities, label, noise=1.0):
    order = sorted(range(len(probabilities)), key=lambda c: -probabilities[c])
    rank = order.index(label) + 1
    aps = sum(probabilities[c] for c in order[: rank - 1]) + noise * probabilities[label]
    top = max(probabilities)
    return {
        "lac": 1 - probabilities[label],
        "ordinal": -min(max(probabilities[: label + 1]), max(probabilities[label:])),
        "prevalence": -math.log(probabilities[label]) if probabilities[label] else math.inf,
        "aps": aps,
        "raps": aps + 0.125 * max(0, rank - 2),
        "saps": noise * top if rank == 1 else top + 0.25 * (rank - 2 + noise),
    }[name]


def bound(members, tail, u, side):
    """Each member is a list of atoms. `side` is 1 for the upper bound, and -1 for the lower."""
    ends = sorted(side * split_quantile([side * atom for atom in atoms], tail) for atoms in members)
    return ends[math.ceil(u * len(ends)) - 1]


def weighted_atoms(members):
    members = [atoms for atoms in members if atoms]
    return [(atom, Fraction(1, len(atoms) * len(members))) for atoms in members for atom in atoms]


def cdf(members, y):
    return sum(weight for atom, weight in weighted_atoms(members) if atom <= y)


def quantile(members, level):
    return min(atom for atom, _ in weighted_atoms(members) if cdf(members, atom) >= level)


def crps(members, y):
    atoms = [(atom, float(weight)) for atom, weight in weighted_atoms(members)]
    return sum(w * abs(a - y) for a, w in atoms) - sum(w * v * abs(a - b) for a, w in atoms for b, v in atoms) / 2


def drawn_member(weights, u):
    """The member in whose part of (0, 1] U lies, and where in that part."""
    ends = [end / sum(map(Fraction, weights)) for end in accumulate(map(Fraction, weights), initial=0)]
    return next((k, (u - low) / (high - low)) for k, (low, high) in enumerate(pairwise(ends)) if low < u <= high)


def drawn_rank(n, alpha, v):
    """That of the threshold among the member's n scores, from the lowest."""
    return math.floor((1 - alpha) * (n + 1) + v)


def macro_threshold(by_class, label, alpha):
    """`by_class` has a list of calibration scores for each class."""
    classes = sum(map(bool, by_class))
    if not by_class[label]:
        return math.inf

    def mass_above(t):
        return sum(Fraction(sum(bool(s > t) for s in scores), classes * len(scores)) for scores in by_class if scores)

    room = alpha - Fraction(1, classes * len(by_class[label]))
    return next((t for t in sorted(s for scores in by_class for s in scores) if mass_above(t) <= room), math.inf)
