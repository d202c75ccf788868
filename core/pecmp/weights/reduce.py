"""Fits weighted groups into a table: checks them, shares equal ones and runs an algorithm."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import compress
from math import gcd, lcm
from numbers import Integral, Real

from pecmp.errors import InputError, Problem
from pecmp.table import MAX_GROUP_SLOTS
from pecmp.weights.model import (
    ROUNDING,
    Algorithm,
    Group,
    Reduction,
    TableTooSmallError,
    Weights,
    entries_used,
    oversubscription,
)

MAX_GROUP_SIZE = 2**20
MAX_SLOTS_SEARCHED = 2**22

# Any ratio of two weights, times a volume, is then a finite float.
SMALLEST, LARGEST = 1e-60, 1e60


def reduce_groups(
    groups: Sequence[Sequence[float]],
    table_size: int | None,
    *,
    algorithm: Algorithm | str = Algorithm.OPTIMAL,
    prune: bool = True,
    min_ports: int | Sequence[int] = 1,
    share: bool = True,
    ports: Sequence[Sequence[Hashable]] | None = None,
    volumes: Sequence[float] | None = None,
    copies: Sequence[int] | None = None,
    max_group_size: int | None = None,
    max_groups: int | None = None,
    target: float = 1.0,
    time_limit: float = 10.0,
) -> Reduction:
    """Integer weights for every group, in at most `table_size` entries (None is unlimited).

    prune: whether a port may lose all its weight; a group still keeps `min_ports` of them,
        which is one number for all or one for each.
    share: whether groups that end with the same weights on the same ports are installed once.
    ports: the port of each weight. By default, a weight's position is its port.
    volumes: each group's traffic; busy groups then get more entries.
    copies: the table entries that one slot of each group costs.
    max_group_size, max_groups: the most slots in a group, and distinct groups in the table.
    target: an oversubscription that is good enough; no entries are spent on beating it.
    time_limit: the seconds that `dmir` may search.

    Raises InputError for bad arguments, and TableTooSmallError rather than drop a group.
    """
    if algorithm not in list(Algorithm):
        raise InputError.of(f"no algorithm is called {algorithm!r}", f"use {', '.join(Algorithm)}")
    algorithm = Algorithm(algorithm)
    counts = {
        "the table size": table_size,
        "the largest group size": max_group_size,
        "the largest number of groups": max_groups,
    }
    _check_limits(counts, target, time_limit)
    fewest = min_ports if isinstance(min_ports, Sequence) else [min_ports] * len(groups)
    _check_groups(groups, ports, volumes, copies, fewest)
    default_size = MAX_GROUP_SLOTS if table_size is None else MAX_GROUP_SIZE
    max_size = min(max_group_size or default_size, MAX_GROUP_SIZE)

    asked = []
    for index, weights in enumerate(groups):
        exact = _exact_ratio([weight for weight in weights if weight])
        members = tuple(compress(range(len(weights)) if ports is None else ports[index], weights))
        if not share:
            members = tuple((index, port) for port in members)
        # WCMP, IGR and DMIR take the sum of a group's weights as its traffic.
        volume = 1 if algorithm is Algorithm.OPTIMAL else sum(map(float, weights))
        volume = max(float(volume if volumes is None else volumes[index]), SMALLEST)
        min_size = min(fewest[index], len(exact)) if prune else len(exact)
        if min_size > max_size:
            cause = f"group {index + 1} must keep {min_size} ports, but a group holds {max_size}"
            raise TableTooSmallError(cause, remedy="allow larger groups or more pruning")
        cost = 1 if copies is None else int(copies[index])
        asked.append(Group(members, exact, volume, cost, min_size, max_size))

    add_volumes = volumes is not None or algorithm is not Algorithm.OPTIMAL
    distinct, places = _merge_equal(asked, add_volumes)
    if table_size is None:
        table_size = max_size * sum(group.copies for group in distinct)
    table = int(table_size), max_groups or len(distinct)
    reduced, timed_out = _fit(distinct, *table, algorithm, share, target, time_limit)
    errors = [oversubscription(g.exact, w) for g, w in zip(distinct, reduced, strict=True)]
    entries, installed = _usage(distinct, reduced)
    return Reduction(
        tuple(_with_zeros(w, reduced[place]) for w, place in zip(groups, places, strict=True)),
        tuple(errors[place] for place in places),
        entries,
        installed,
        sum(reduced[place].count(0) for place in places),
        timed_out,
    )


def _fit(
    groups: Sequence[Group],
    table_size: int,
    max_groups: int,
    algorithm: Algorithm,
    share: bool,
    target: float,
    time_limit: float,
) -> tuple[Sequence[Weights], bool]:
    """The weights, and whether the algorithm ran out of time."""

    def fits(reduced: Sequence[Weights]) -> bool:
        entries, installed = _usage(groups, reduced)
        return entries <= table_size and installed <= max_groups

    exact = [group.exact for group in groups]
    # Checked first because it is the usual case in a fabric, and needs no NumPy.
    if all(_is_final(group, target) for group in groups) and fits(exact):
        return exact, False

    smallest = [group.smallest for group in groups]
    least = entries_used(groups, smallest)
    room = min(table_size, least + MAX_SLOTS_SEARCHED * max(group.copies for group in groups))
    best, timed_out = smallest, False
    if least <= room:
        best, timed_out = _run(algorithm, groups, room, target, time_limit)
    crowded = not fits(best) or _usage(groups, best)[1] < len(groups)
    if algorithm is Algorithm.OPTIMAL and share and crowded:
        from pecmp.weights.optimal import fit_by_sharing, worst_error

        error = worst_error(groups, best) if fits(best) else float("inf")
        shared = fit_by_sharing(groups, room, max_groups, target)
        if shared and worst_error(groups, shared) * ROUNDING < error:
            best = shared
    for candidate in (best, smallest):
        if fits(candidate):
            return candidate, timed_out
    raise _too_small(groups, table_size, max_groups)


def _is_final(group: Group, target: float) -> bool:
    """Whether no smaller group than the exact one could meet the target."""
    size = sum(group.exact)
    # In an inexact group of n slots, some port is over its share by 1 / (n × its weight) or more.
    return size <= group.max_size and 1 + 1 / (size * max(group.exact)) > target * ROUNDING


def _run(
    algorithm: Algorithm, groups: Sequence[Group], table_size: int, target: float, seconds: float
) -> tuple[list[Weights], bool]:
    if algorithm is Algorithm.DMIR:
        from pecmp.weights import dmir

        return dmir.fit(groups, table_size, seconds)
    from pecmp.weights import igr, optimal, wcmp

    fit = {Algorithm.OPTIMAL: optimal.fit, Algorithm.WCMP: wcmp.fit, Algorithm.IGR: igr.fit}
    return fit[algorithm](groups, table_size, target), False


def _merge_equal(groups: Sequence[Group], add_volumes: bool) -> tuple[list[Group], list[int]]:
    """The distinct groups, and each input's place among them."""
    distinct: list[Group] = []
    place_of: dict[Hashable, int] = {}
    places = []
    for group in groups:
        place = place_of.setdefault((group.ports, group.exact, group.copies), len(distinct))
        if place == len(distinct):
            distinct.append(group)
        elif add_volumes:
            distinct[place] = replace(group, volume=distinct[place].volume + group.volume)
        places.append(place)
    return distinct, places


def _usage(groups: Sequence[Group], reduced: Sequence[Weights]) -> tuple[int, int]:
    """The entries and the groups in the table, once equal results are shared."""
    installed = {
        (tuple(compress(g.ports, weights)), tuple(filter(None, weights)), g.copies)
        for g, weights in zip(groups, reduced, strict=True)
    }
    return sum(sum(weights) * copies for _, weights, copies in installed), len(installed)


def _with_zeros(asked: Sequence[float], reduced: Weights) -> Weights:
    remaining = iter(reduced)
    return tuple(next(remaining) if weight else 0 for weight in asked)


def _too_small(groups: Sequence[Group], table_size: int, max_groups: int) -> TableTooSmallError:
    entries, installed = _usage(groups, [group.smallest for group in groups])
    can_prune = any(group.min_size > 1 for group in groups)
    remedy = "use a larger table" + (" or allow more pruning" if can_prune else "")
    need = f"{entries} entries, and the table has {table_size}"
    if entries <= table_size:
        need = f"{installed} groups, and the table has {max_groups}"
    return TableTooSmallError(f"at their smallest the groups need {need}", remedy=remedy)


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


def _exact_ratio(weights: Sequence[float]) -> Weights:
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


def _check_limits(counts: Mapping[str, int | None], target: float, time_limit: float) -> None:
    for name, value in counts.items():
        if value is not None:
            _require_count(name, value)
    if number_fault(target) or target < 1:
        raise InputError.of(f"the target is {target!r}", "give 1 (exact) or more, such as 1.05")
    if number_fault(time_limit) or not time_limit:
        raise InputError.of(f"the time limit is {time_limit!r}", "give a positive time")


def _check_groups(
    groups: Sequence[Sequence[float]],
    ports: Sequence[Sequence[Hashable]] | None,
    volumes: Sequence[float] | None,
    copies: Sequence[int] | None,
    min_ports: Sequence[int],
) -> None:
    given = {"ports": ports, "volumes": volumes, "copies": copies, "min_ports": min_ports}
    for name, values in given.items():
        if values is not None and len(values) != len(groups):
            cause = f"there are {len(groups)} groups but {name} for {len(values)}"
            raise InputError.of(cause, "give one for each group")
    problems: list[Problem] = []
    for index, weights in enumerate(groups):
        number = index + 1
        _require_count("the least number of ports", min_ports[index])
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
