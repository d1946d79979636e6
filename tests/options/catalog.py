"""Every public option, the combinations that are refused, and combinations that hold every other pair."""

import random
from functools import cache
from itertools import combinations
from typing import NamedTuple

from torch_p2e import ConformalClassifier, ConformalDistribution, ConformalRegressor, baselines, scores


class Option(NamedTuple):
    """Options of one `choice` exclude each other. `needs` are the others that come with it."""

    choice: str
    built: dict | None = None  # arguments of the module
    given: tuple = ()  # arguments of `calibrate`
    needs: tuple = ()


def score(instance, task):
    return Option("score", {"score": instance}, needs=(task,))


def baseline(kind, **arguments):
    return Option("rule", {"kind": kind, **arguments}, needs=("baseline",))


def of_e_values(choice, *needs, given=(), **arguments):
    return Option(choice, arguments, given, ("e-values", *needs))


def of_classes(*needs, **arguments):
    return Option(next(iter(arguments)), arguments, needs=("classes", *needs))


OPTIONS = {
    "numbers": Option("task"),
    "classes": Option("task"),
    "absolute": score(scores.AbsoluteResidual(), "numbers"),
    "normalized": score(scores.NormalizedResidual(), "numbers"),
    "quantile": score(scores.QuantileResidual(), "numbers"),
    "upper": score(scores.UpperBound(), "numbers"),
    "lower": score(scores.LowerBound(), "numbers"),
    "logarithmic": score(scores.LogResidual(), "numbers"),
    "lac": score(scores.LAC(), "classes"),
    "aps": score(scores.APS(), "classes"),
    "raps": score(scores.RAPS(0.125, 2), "classes"),
    "saps": score(scores.SAPS(0.25), "classes"),
    "noisy aps": score(scores.APS(randomized=True), "classes"),
    "ordinal": score(scores.Ordinal(), "classes"),
    "prevalence": Option("score", {"score": scores.PrevalenceAdjusted()}, needs=("macro",)),
    "e-values": Option("family"),
    "baseline": Option("family"),
    "votes": Option("family"),
    "mean": of_e_values("rule", merge="mean"),
    "exchangeable": of_e_values("rule", merge="exchangeable"),
    "draw": of_e_values("rule", merge="draw"),
    "cross": baseline(baselines.CrossPValue, variant="cross"),
    "eu-mod": baseline(baselines.CrossPValue, variant="eu-mod"),
    "mean-p": baseline(baselines.MeanPValue),
    "random-vote": baseline(baselines.MajorityVote, randomized=True),
    "cola": baseline(baselines.COLA),
    "ratio": Option("rule", {"kind": baselines.ScoreRatio}, needs=("baseline", "one member")),
    "distribution": Option("rule", {"kind": ConformalDistribution}, needs=("votes", "numbers")),
    "aon": of_e_values("calibrator", calibrator="aon"),
    "log": of_e_values("calibrator", calibrator="log"),
    "with u": of_e_values("randomized", randomized=True),
    "without u": of_e_values("randomized", randomized=False),
    "fixed weights": of_e_values("weights", "three members", weights=[0.5, 0, 0.3]),
    "tuned": of_e_values("weights", "three members", weights="tuned", tune_fraction=0.3),
    "tuning rows": of_e_values("weights", "three members", given=("tuning",), weights="tuned"),
    "blend": of_e_values("weights", "three members", weights="tuned", blend=True),
    "one member": Option("members"),
    "three members": Option("members"),
    "one output": Option("outputs"),
    "two outputs": Option("outputs"),
    "joint": Option("joint", {"joint": True}, needs=("two outputs",)),
    "joint max": Option("joint", {"joint": "max"}, needs=("two outputs",)),
    "pooled": Option("pooled", {"pool_outputs": True}, needs=("two outputs",)),
    "gaps": Option("gaps", {"nan_policy": "omit"}),
    "support": Option("support", {"support": (7, 13)}, needs=("numbers",)),
    "repeatable": Option("repeatable", {"repeatable": True}),
    "by class": of_classes(class_conditional=True),
    "macro": of_classes("e-values", class_conditional="macro"),
    "probabilities": of_classes(inputs="probabilities"),
    "classes first": of_classes("two outputs", class_dim=1),
    "padding": of_classes(ignore_index=-1),
    "multilabel": of_classes("two outputs", multilabel=True),
    "never empty": of_classes(allow_empty=False),
    "strata": Option("strata", given=("strata",)),
    "mask": Option("mask", given=("mask",)),
    "row weights": Option("row weights", given=("row_weights",)),
    "rounding": Option("rounding", given=("rounding",)),
}
#: The choices that are always made, in turn, if no option has made them.
DEFAULTS = ("numbers", "absolute", "lac", "e-values", "mean", "cross", "distribution", "three members", "one output")
SIGNED = ("quantile", "upper", "lower", "ordinal")
TUNED = ("fixed weights", "tuned", "tuning rows", "blend")


def refusal_of(names):
    """What the error must say of the way out, or None if the options go together."""

    def has(*options):
        return not set(options).isdisjoint(names)

    refusals = {
        "weights='uniform'": has("exchangeable") and has(*TUNED),
        "not to be combined with": has("pooled")
        and (has("joint", "ratio") or (has("joint max") and has("noisy aps", "by class", "macro", "blend"))),
        "without randomized=True": has("repeatable") and has("noisy aps") and has("joint max"),
        "pool_outputs=True": has("by class", "macro") and has("two outputs") and not has("pooled"),
        "use class_conditional=True": has("macro") and has("pooled", "exchangeable", "row weights"),
        "merge='mean'": has("row weights") and (has("pooled") or not has("mean", "draw")),
        "use repeatable=True": has("draw") and has("without u") and has("three members"),
        "use ConformalRegressor": has("distribution") and has(*SIGNED, "logarithmic", "pooled", "joint max"),
        "Use a score such as": has("ratio") and has(*SIGNED),
    }
    return "|".join(way_out for way_out, is_refused in refusals.items() if is_refused) or None


def with_needs(names):
    """None if two of them are of one choice."""
    found = set(names)
    while more := {need for name in found for need in OPTIONS[name].needs} - found:
        found |= more
    return found if len({OPTIONS[name].choice for name in found}) == len(found) else None


def completed(names):
    names = with_needs(names)
    for default in DEFAULTS if names else ():
        names = with_needs({*names, default}) or names
    is_whole = names and any(OPTIONS[name].choice == "rule" for name in names)
    return tuple(name for name in OPTIONS if name in names) if is_whole else None


def works(names):
    """Some go together only with a third."""
    candidates = (completed({*names, *third}) for third in ((), ("pooled",), ("one member",)))
    return next((own for own in candidates if own and not refusal_of(own)), None)


PAIRS = [pair for pair in combinations(OPTIONS, 2) if completed(pair)]


@cache
def covering():
    """A few dozen combinations, among which is every pair that is not refused."""
    rng, left, found = random.Random(0), {pair for pair in PAIRS if works(pair)}, []

    def gain(names):
        return len(left.intersection(combinations(works(names) or (), 2)))

    while left:
        names = set(min(left))
        for name in rng.sample(list(OPTIONS), len(OPTIONS)):
            if gain({*names, name}) > gain(names):
                names.add(name)
        found.append(works(names))
        left -= set(combinations(found[-1], 2))
    return found


def build(names, alpha):
    arguments = {name: value for option in names for name, value in (OPTIONS[option].built or {}).items()}
    kind = arguments.pop("kind", ConformalClassifier if "classes" in names else ConformalRegressor)
    return kind(alpha, **arguments)
