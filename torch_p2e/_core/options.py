"""Options as plain Python values, whether they came from Python, NumPy or torch."""

import math
from collections.abc import Mapping, Sequence, Set
from fractions import Fraction
from typing import Any, SupportsFloat, TypeVar

import numpy as np

T = TypeVar("T")

LINE = (-math.inf, math.inf)


def _scalar(value: object) -> Any:
    return value.item() if hasattr(value, "item") and all(size == 1 for size in getattr(value, "shape", ())) else value


def as_number(value: object, name: str) -> float:
    number = _scalar(value)
    if isinstance(number, bool) or hasattr(number, "__len__") or not isinstance(number, SupportsFloat):
        raise TypeError(f"Expected {name} to be a number, but got {value!r}.")
    return float(number)


def as_fraction(value: object, name: str) -> float:
    number = as_number(value, name)
    if not 0 < number < 1:
        raise ValueError(f"Expected {name} strictly between 0 and 1, such as 0.1, but got {number}.")
    return number


def as_integer(value: object, name: str) -> int:
    number = _scalar(value)
    if isinstance(number, bool) or not isinstance(number, int):
        raise TypeError(f"Expected {name} to be an integer, but got {value!r}.")
    return number


def as_choice(value: object, choices: Sequence[T], name: str) -> T:
    given = _scalar(value)
    if not (isinstance(given, str | int | float | None) and given in choices):
        listed = f"{', '.join(map(repr, choices[:-1]))} or {choices[-1]!r}"
        raise ValueError(f"Expected {name} to be {listed}, but got {value!r}.")
    return choices[choices.index(given)]


def as_flag(value: object, name: str) -> bool:
    return value is not None and as_choice(value, (False, True), name)


def as_range(value: Any, name: str) -> tuple[float, float]:
    """(low, high), where None stands for no limit, or for neither."""
    if value is None:
        return LINE
    if isinstance(value, str | Mapping | Set) or not hasattr(value, "__len__") or len(value) != 2:
        raise TypeError(f"Expected {name} to be a pair (low, high), either of which may be None, but got {value!r}.")
    low, high = value
    low = -math.inf if low is None else as_number(low, f"{name}'s ends")
    high = math.inf if high is None else as_number(high, f"{name}'s ends")
    if not low < high:
        raise ValueError(f"Expected {name} to have low < high, but got {value!r}.")
    return low, high


def exact_alpha(alpha: SupportsFloat) -> Fraction:
    """The number that was meant by `alpha`: both 0.1 and 1 - 0.9 give 1/10. In floats, 0.07 * 100 is not 7."""
    value = as_number(alpha, "alpha")
    if not 0 < value < 1:
        raise ValueError(f"Expected alpha strictly between 0 and 1 (0.1 asks for 90% coverage), but got {value}.")
    if isinstance(alpha, Fraction):
        return alpha
    simple = Fraction(value).limit_denominator(10**6)
    if 0 < simple < 1 and abs(simple - value) < 1e-15:
        return simple
    if float(np.float32(value)) == value:  # it went through float32, whose errors are larger
        short = Fraction(f"{value:.4f}")
        return short if 0 < short < 1 and abs(short - value) < 1e-7 else Fraction(str(np.float32(value)))
    return Fraction(str(value))
