"""Refuses arguments that mean nothing, and turns weights into exact integers."""

from collections.abc import Hashable, Iterator, Sequence
from decimal import Decimal
from math import gcd, lcm
from numbers import Integral, Real
from typing import Any

from pecmp.errors import InputError, Problem
from pecmp.weights.model import Algorithm, Weights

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


def volume_problems(number: int, volume: object) -> Iterator[Problem]:
    if fault := number_fault(volume):
        yield Problem(f"the volume of group {number} {fault}", "give its traffic, 0 or more")


def _require_count(name: str, value: object) -> None:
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


def find_algorithm(name: str) -> Algorithm:
    try:
        return Algorithm(name)
    except ValueError:
        raise InputError.of(
            f"no algorithm is called {name!r}", f"use {', '.join(Algorithm)}"
        ) from None


def check_limits(
    table_size: int | None,
    min_ports: int,
    max_group_size: int | None,
    max_groups: int | None,
    target: float,
    time_limit: float,
) -> None:
    counts = {
        "the table size": table_size,
        "the least number of ports": min_ports,
        "the largest group size": max_group_size,
        "the largest number of groups": max_groups,
    }
    for name, value in counts.items():
        if value is not None:
            _require_count(name, value)
    if number_fault(target) or target < 1:
        raise InputError.of(f"the target is {target!r}", "give 1 (exact) or more, such as 1.05")
    if number_fault(time_limit) or not time_limit:
        raise InputError.of(f"the time limit is {time_limit!r}", "give a positive time")


def check_groups(
    groups: Sequence[Sequence[float]],
    ports: Sequence[Sequence[Hashable]] | None,
    volumes: Sequence[float] | None,
    copies: Sequence[int] | None,
) -> None:
    per_group: dict[str, Sequence[Any] | None] = {
        "ports": ports,
        "volumes": volumes,
        "copies": copies,
    }
    for name, values in per_group.items():
        if values is not None and len(values) != len(groups):
            cause = f"there are {len(groups)} groups but {name} for {len(values)}"
            raise InputError.of(cause, "give one for each group")
    problems: list[Problem] = []
    for index, weights in enumerate(groups):
        number = index + 1
        problems += group_problems(number, weights)
        if volumes is not None:
            problems += volume_problems(number, volumes[index])
        if ports is not None and not len(weights) == len(ports[index]) == len(set(ports[index])):
            cause = f"the ports of group {number} do not match its weights"
            problems.append(Problem(cause, "name one port for each weight, each once"))
        if copies is not None:
            _require_count(f"the number of copies of group {number}", copies[index])
    if problems:
        raise InputError(problems)
