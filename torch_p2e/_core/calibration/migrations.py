"""What states of earlier releases mean, and whether a stored configuration is a module's own."""

import ast
import json
import math
from contextlib import suppress
from typing import Any

from ..._warnings import GuaranteeWarning, warn
from ...scores import Score, plain_attributes, settings_of

#: The latest arithmetic of the built-in scores. `Task.at_score_version` keeps the earlier ones for stored calibrations.
SCORE_VERSION = 2
#: What a state means by not mentioning an option. A new option needs a line here, and no new format.
UNMENTIONED: dict[str, Any] = {"nan_policy": "raise", "pool_outputs": False, "repeatable": False, "support": None}
UNMENTIONED |= {"class_dim": -1, "ignore_index": -100, "multilabel": False, "allow_empty": True}
#: These say only how calibration samples are read, so a state loads whatever they are.
INPUT_SETTINGS = ("nan_policy", "ignore_index")


def migrate(header: dict[str, Any], version: int) -> dict[str, Any]:
    if version == 1:  # a score was known by its repr alone
        text = header["config"]["score"]
        score = header["config"]["score"] = {"name": text.partition("(")[0], "repr": text}
        with suppress(SyntaxError, ValueError, AttributeError):  # a user's own repr may say anything
            call: Any = ast.parse(text, mode="eval").body
            score["settings"] = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
        if header["calibration"] is not None:
            header["calibration"]["score_version"] = 1
    return header


def require_same_config(stored: dict[str, Any], current: dict[str, Any], score: Score) -> None:
    stored = UNMENTIONED | stored
    current = UNMENTIONED | json.loads(json.dumps(current))
    by_repr = stored["score"].get("repr")
    theirs = stored["score"]
    ours = current["score"]
    stored["score"], current["score"] = (by_repr, repr(score)) if by_repr else (_stated(theirs), _stated(ours))
    if stored["score"] == current["score"] and not by_repr and not _alike(theirs.get("values"), ours.get("values")):
        stored["score"] += " that gives other scores"
    advice = " Build the module as the saved one was built; then use with_alpha or with_merge."
    require_same_settings(stored, current, advice)
    if not by_repr:
        return
    recorded = plain_attributes(score)
    in_use = [name for name, value in settings_of(score).items() if value]
    unknown = [name for name in in_use if name not in recorded and f"{name}=" not in by_repr]
    if unknown:
        warn(
            f"This state of format 1 does not record {unknown} of {type(score).__name__}. If they were different when "
            "it was saved, the guarantee is lost. Save it again to have them checked from now on.",
            GuaranteeWarning,
        )


def require_same_settings(stored: dict[str, Any], current: dict[str, Any], advice: str = "") -> None:
    compared = [name for name in current | stored if name not in INPUT_SETTINGS]
    differing = [name for name in compared if stored.get(name) != current.get(name)]
    if differing:
        found, wanted = (", ".join(f"{name}={side.get(name)}" for name in differing) for side in (stored, current))
        raise ValueError(
            f"Expected a state saved with {wanted}, but got one saved with {found}. Nothing was loaded.{advice}"
        )


def _stated(score: dict[str, Any]) -> str:
    settings = ", ".join(
        f"{name}={json.dumps(value, sort_keys=True)}" for name, value in sorted(score["settings"].items())
    )
    return f"{'your own ' if 'values' in score else ''}{score['name']}({settings})"


def _alike(stored: list[float] | None, current: list[float] | None) -> bool:
    """Equal, up to the rounding of another machine."""
    if stored is None or current is None:
        return True
    return all(
        math.isclose(a, b, rel_tol=1e-4, abs_tol=1e-6) or (a != a and b != b)
        for a, b in zip(stored, current, strict=False)
    )
