"""Whether a candidate is in a set, under any combination of options, straight from the definitions."""

import math
from fractions import Fraction
from functools import cache

import numpy as np

from .. import reference

#: A randomized score's noise, which the tests hold fixed.
NOISE = 0.375
SCORES = {name: forms[0] for name, forms in reference.REGRESSION_SCORES.items()} | {
    "upper": lambda o, y: y - o,
    "lower": lambda o, y: o - y,
    "logarithmic": lambda o, y: abs(math.log(y / o)) if y > 0 else math.inf,
}


class Literal:
    """Outputs are by member, row and position, and for classes they are probabilities. A missing target is NaN.

    What tuning has chosen and what was drawn are taken as given: `weights`, `blends`, the rows that are `used` by each
    member, the `phases` and the `period`.
    """

    def __init__(self, names, rows, used, weights, blends, phases, period):
        self.names, self.rows, self.weights, self.blends = set(names), rows, weights, blends
        self.used, self.phases, self.period = used, phases, period
        self.peers_of_class = cache(lambda *candidate: list(self.find_peers(*candidate)))
        self.known = [
            [
                [(position, y, self.score(own[position], y, NOISE)) for position, y in enumerate(ys) if not np.isnan(y)]
                for own, ys in zip(member, rows.target, strict=True)
            ]
            for member in self.with_blends(rows.outputs)
        ]

    def has(self, *names):
        return not self.names.isdisjoint(names)

    def with_blends(self, outputs):
        return [*outputs, *(np.tensordot(blend, outputs, 1) for blend in self.blends)]

    def score(self, output, y, noise):
        if self.has("noisy aps"):
            return reference.class_score("aps", list(output), int(y), noise)
        if self.has("classes"):
            (name,) = {"lac", "aps", "raps", "saps", "ordinal", "prevalence"}.intersection(self.names)
            return round(reference.class_score(name, list(output), int(y)), 12)  # the last classes tie at 1
        if self.has("distribution"):
            return (y - output[0]) / output[1] if self.has("normalized") else y - output
        (name,) = SCORES.keys() & self.names
        return SCORES[name](output, y)

    def peers(self, member, stratum, position, y):
        return self.peers_of_class(member, stratum, position, y if self.has("by class", "macro") else None)

    def find_peers(self, member, stratum, position, label):
        """For each row that calibrates this candidate: its weight, and its scores."""
        for row in self.used[member]:
            if self.has("strata") and self.rows.strata[row] != stratum:
                continue
            found = [own for own in self.known[member][row] if label is None or own[1] == label]
            scores = [score for at, _, score in found if at == position or self.has("pooled", "joint max")]
            if scores:
                weight = self.rows.weights[row] if self.has("row weights") else 1
                yield Fraction(weight), [max(scores)] if self.has("joint max") else scores

    def atoms(self, output, peers):
        center, scale = output if self.has("normalized") else (output, 1)
        return [center + scale * residual for _, (residual,) in peers]

    def p_value(self, peers, score, own_weight):
        """And the number of scores that its rank is among."""
        counts = ((weight, sum(bool(s >= score) for s in scores), len(scores)) for weight, scores in peers)
        above = sum(weight * Fraction(count, total) for weight, count, total in counts if count)
        p = (own_weight + above) / (own_weight + sum(weight for weight, _ in peers))
        if not self.has("pooled") or self.has("joint max"):
            return p, len(peers)
        ranks = 2 ** int(math.log2(min(64, 4096 // max(map(len, self.used))))) * (len(peers) + 1)
        return Fraction(math.ceil(p * ranks), ranks), ranks - 1

    def derived(self, outputs, position, which, weights):
        """What a repeatable calibration takes for U, or for the noise. `outputs` are one row's."""
        if self.has("classes"):
            signatures = [np.log(own).mean(axis=-1) for own in outputs]
        else:
            center = {"normalized": lambda o: o[..., 0], "quantile": lambda o: o.mean(axis=-1)}
            signatures = [next((f(own) for name, f in center.items() if self.has(name)), own) for own in outputs]
        g = np.dot(weights, signatures)
        g = g[0 if self.has("joint max") else position] if self.has("pooled") else g.sum()
        return 1 - (self.phases[which] + g / self.period * ((1 + math.sqrt(5)) / 2) ** which) % 1

    def u_and_weights(self, outputs, position, u):
        """A drawn member has all the weight, and leaves the rest of U."""
        u = Fraction(self.derived(outputs, position, 0, self.weights) if self.has("repeatable") else u)
        if not self.has("draw"):
            return u, self.weights
        member, v = reference.drawn_member(self.weights, u)
        return v, np.eye(len(self.weights))[member]

    def keeps(self, new, row, position, y, alpha, u):
        if self.has("support") and not 7 <= y <= 13:
            return False
        outputs = self.with_blends(new.outputs[:, row])
        u, weights = self.u_and_weights(outputs, position, u)
        noise = self.derived(outputs, position, 1, weights) if self.has("repeatable") else NOISE
        alpha = alpha / 2 if self.has("joint") else alpha
        active = [member for member, weight in enumerate(weights) if weight > 0]
        scores = [self.score(outputs[member][position], y, noise) for member in active]
        peers = [self.peers(member, new.strata[row], position, y) for member in active]
        if self.has("macro"):
            drops = [self.drops_by_class(*pair, new.strata[row], y, alpha) for pair in zip(active, scores, strict=True)]
            u = u if self.is_randomized and not self.has("draw") else 1
            return np.average(drops, weights=[weights[member] for member in active]) < u
        if self.has("distribution"):
            atoms = [self.atoms(outputs[member][position], peers[member]) for member in active]
            return reference.bound(atoms, alpha / 2, u, -1) <= y <= reference.bound(atoms, alpha / 2, u, 1)
        if self.has("ratio"):
            room = alpha * (len(peers[0]) + 1) - 1
            return room <= 0 or scores[0] < sum(own[0] for _, own in peers[0]) / room
        own_weight = Fraction(new.weights[row]) if self.has("row weights") else Fraction(1)
        p, sizes = zip(*(self.p_value(*pair, own_weight) for pair in zip(peers, scores, strict=True)), strict=True)
        return self.merged(p, sizes, [self.weights[member] for member in active], alpha, u)

    @property
    def is_randomized(self):
        return self.has("with u") or (self.has("three members") and not self.has("without u"))

    def drops_by_class(self, member, score, stratum, y, alpha):
        by_class = [[own for _, (own,) in self.peers(member, stratum, 0, label)] for label in range(3)]
        offsets = [math.log(len(scores) + 0.5) * self.has("prevalence") for scores in by_class]
        adjusted = [[own + offset for own in scores] for scores, offset in zip(by_class, offsets, strict=True)]
        return score + offsets[y] > reference.macro_threshold(adjusted, y, alpha)

    def merged(self, p, sizes, weights, alpha, u):
        if self.has("cola"):
            return all(own > alpha * Fraction(round(9 * share), 9) for own, share in zip(p, weights, strict=True))
        if self.has("baseline"):
            kept = reference.kept_by_baselines(p, sizes, alpha, u)
            return next(kept[name] for name in kept if self.has(name))
        if self.has("draw"):
            if self.has("row weights") or not self.is_randomized or not sizes[0]:
                return p[0] > alpha
            return (1 - p[0]) * (sizes[0] + 1) < reference.drawn_rank(sizes[0], alpha, u)
        calibrator = "aon" if self.has("aon", "row weights") else "log" if self.has("log") else "p2e"
        merge = "mean" if self.has("mean") else "exchangeable"
        u = u if self.is_randomized else 1
        return reference.keeps_by_e_values(p, sizes, alpha, u, calibrator=calibrator, merge=merge, weights=weights)

    def labels(self, new, row, position, alpha, u):
        outputs = self.with_blends(new.outputs[:, row])
        likely = np.dot(self.u_and_weights(outputs, position, u)[1], [own[position] for own in outputs])
        kept = [bool(self.keeps(new, row, position, label, alpha, u)) for label in range(len(likely))]
        if self.has("never empty") and not any(kept):
            kept[likely.argmax()] = True
        return kept
