"""Refuses weights that mean nothing, and turns the rest into exact integers."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from math import gcd, lcm
from numbers import Integral, Real

from pecmp.errors import InputError, Problem
from pecmp.weights.model import Weights

# Any ratio of two weights, times a volume, is then a finite float.
SMALLEST, LARGEST = 1e-60, 1e60


def number_fault(value: object) -> str | None:
    """Why this is no weight or volume, if it is none."""
    if value is None:
        return "is missing"
    if isinstance(value, bool) or not isinstance(value, int | float | Real) or value != value:
        return f"is {value!r:.40}, not a number"
    if value < 0:
        return "is negative"
    if value and (value < SMALLEST or not value <= LARGEST):
        return f"is outside {SMALLEST:g} to {LARGEST:g}"
    return None


def group_problems(number: int, weights: Sequence[object]) -> Iterator[Problem]:
    """Groups and weights are numbered from 1."""
    faults = [(i, fault) for i, w in enumerate(weights, start=1) if (fault := number_fault(w))]
    for place, fault in faults:
        remedy = "give a positive number, or 0 for a port that is not used"
        yield Problem(f"weight {place} of group {number} {fault}", remedy)
    if not faults and not any(weights):
        cause = f"group {number} has no port with a weight, so its traffic would be dropped"
        yield Problem(cause, "give a port a positive weight, or remove the group")


def require_count(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError.of(f"{name} is {value!r}", "give a whole number of at least 1")


def exact_ratio(weights: Sequence[float]) -> Weights:
    """The smallest integers in this ratio. A float counts as the decimal that it prints as."""
    whole = [int(weight) for weight in weights]
    if any(
        type(w) is not int and (w != n or n > 2**53) for w, n in zip(weights, whole, strict=True)
    ):
        ratios = [Decimal(repr(float(weight))).as_integer_ratio() for weight in weights]
        scale = lcm(*(below for _, below in ratios))
        whole = [above * (scale // below) for above, below in ratios]
    divisor = gcd(*whole)
    return tuple(weight // divisor for weight in whole)
