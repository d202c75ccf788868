"""Algorithms 1 to 4 of "WCMP: Weighted Cost Multipathing" (EuroSys 2014).

The results are that paper's; the searches are shorter. Algorithm 1 adds slots in the order of a
group's `Curve`, so it is read from there, and Algorithm 4 bisects its steps instead of taking each.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil

from pecmp.weights.model import ROUNDING, Group, Weights, entries_used, oversubscription
from pecmp.weights.optimal import Curve

FIRST_LIMIT, STEP = 1.002, 0.001


def fit(groups: Sequence[Group], table_size: int, target: float) -> list[Weights]:
    """The WCMP paper never prunes, so that is only a last resort here."""
    whole = [replace(group, min_size=len(group.exact)) for group in groups]
    too_wide = any(group.min_size > group.max_size for group in whole)
    if too_wide or entries_used(whole, (group.smallest for group in whole)) > table_size:
        return _pruned_to_fit(groups, table_size)
    if len(groups) == 1 and target == 1:
        (group,) = groups
        return [fit_group(group.exact, min(table_size // group.copies, group.max_size))]
    return fit_table(whole, table_size, target)


def choose_port(wanted: Weights, reduced: Sequence[int]) -> int:
    """Algorithm 2: the port that one more slot oversubscribes least."""
    return min(range(len(wanted)), key=lambda port: (reduced[port] + 1) / wanted[port])


def fit_group(wanted: Weights, size: int) -> Weights:
    """Algorithm 3: scales one group down to `size`, then hands out what rounding left over."""
    total, reduced = sum(wanted), list(wanted)
    if total <= size:
        return wanted
    while sum(reduced) > size:
        room = size - reduced.count(1)
        reduced = [max(1, weight * room // total) for weight in wanted]
    best, least = tuple(reduced), oversubscription(wanted, reduced)
    for _ in range(size - sum(reduced)):
        reduced[choose_port(wanted, reduced)] += 1
        if (error := oversubscription(wanted, reduced)) * ROUNDING < least:
            best, least = tuple(reduced), error
    return best


def fit_table(groups: Sequence[Group], table_size: int, target: float) -> list[Weights]:
    """Algorithm 4: relaxes one limit for all groups, largest first, until they fit."""
    curves = [Curve(group, target, group.min_size) for group in groups]

    def size_at(step: int, index: int, room: int) -> int:
        """Algorithm 1. Before the first step a group is as exact as it may be."""
        limit = (FIRST_LIMIT + step * STEP) * ROUNDING if step >= 0 else 1
        return curves[index].size_within(limit, room // groups[index].copies)

    def fits(step: int) -> bool:
        room = table_size
        for index, group in enumerate(groups):
            room -= group.copies * size_at(step, index, room)
            if room < 0:
                return False
        return True

    too_strict, step = -1, ceil(max(curve.errors[0] for curve in curves) / STEP)
    while step - too_strict > 1:
        middle = (step + too_strict) // 2
        too_strict, step = (too_strict, middle) if fits(middle) else (middle, step)

    # The last pass stops as soon as the table fits, so the smallest groups keep the limit before.
    sizes = [size_at(step, index, table_size) for index in range(len(groups))]
    room = table_size - sum(g.copies * size for g, size in zip(groups, sizes, strict=True))
    largest_first = sorted(range(len(groups)), key=lambda index: -sum(groups[index].exact))
    for index in reversed(largest_first):
        room += groups[index].copies * sizes[index]
        larger = size_at(step - 1, index, room)
        room -= groups[index].copies * larger
        if room < 0:
            break
        sizes[index] = larger
    return [curve.weights(size) for curve, size in zip(curves, sizes, strict=True)]


def _pruned_to_fit(groups: Sequence[Group], table_size: int) -> list[Weights]:
    """Equal splits, without the ports that have the least share of their group."""
    kept = [min(len(group.exact), group.max_size) for group in groups]
    excess = sum(g.copies * count for g, count in zip(groups, kept, strict=True)) - table_size
    victims = []
    for index, group in enumerate(groups):
        total, heaviest_first = sum(group.exact), sorted(group.exact, reverse=True)
        victims += [(w / total, index) for w in heaviest_first[group.min_size : kept[index]]]
    for _, index in sorted(victims):
        if excess <= 0:
            break
        kept[index] -= 1
        excess -= groups[index].copies
    return [replace(g, min_size=count).smallest for g, count in zip(groups, kept, strict=True)]
