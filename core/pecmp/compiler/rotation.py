"""Offset rows as rotations of row 0, and the sets of offsets that selectors stand for."""

from collections import Counter
from collections.abc import Collection, Sequence
from itertools import count, cycle, islice
from math import isqrt, lcm

from pecmp.compiler.members import Members
from pecmp.table import Group


def rotate(members: Members, position: int) -> Group:
    """Shifting by the heaviest neighbour's weight changes every slot and keeps every share."""
    slots = members.slots
    if position and members.lopsided:
        return _escape_row(members)
    shift = position * members.heaviest
    return slots[shift:] + slots[:shift]


def _escape_row(members: Members) -> Group:
    """Swaps the heavy neighbour with the rest: escape wins over the shares."""
    fate = dict(zip(members.ports, members.fates, strict=True))
    heavy = Counter(fate[port] for port in members.slots).most_common(1)[0][0]
    to_heavy = cycle(port for port in members.slots if fate[port] == heavy)
    to_light = cycle(port for port in members.slots if fate[port] != heavy)
    return tuple(next(to_light if fate[port] == heavy else to_heavy) for port in members.slots)


def spread_offsets(selectors: int, size: int) -> list[int]:
    """Deals the non-zero offsets of a group to the selectors in turn."""
    return [1 + number % (size - 1) for number in range(selectors)]


def spread_count(sizes: Collection[int], room: int) -> int:
    """The fewest selectors, within `room`, that spread re-pathed flows best at every size."""

    def worst_gap(selectors: int) -> float:
        loads = ((n, surviving_load(spread_offsets(selectors, n), n)) for n in sizes)
        return round(max((n - 1) / n - load for n, load in loads), 9)

    return min(range(1, min(room, lcm(*(n - 1 for n in sizes))) + 1), key=worst_gap)


def odd_offsets(largest_group: int) -> list[int]:
    return list(range(1, largest_group, 2))


def prime_offsets(largest_group: int) -> list[int]:
    """The p - 1 primes after the largest group size, where p is the last prime not above it."""
    last = next(n for n in range(largest_group, 1, -1) if _is_prime(n))
    return list(islice(filter(_is_prime, count(largest_group + 1)), last - 1))


def surviving_load(offsets: Sequence[int], size: int) -> float:
    """The highest even load, as a share of capacity, at which one of `size` paths can fail.

    The failed path's flows follow `offsets` with equal odds, and no path may overflow.
    """
    busiest = max(Counter(offset % size for offset in offsets).values())
    return 1 / (1 + busiest / len(offsets))


def _is_prime(number: int) -> bool:
    return all(number % divisor for divisor in range(2, isqrt(number) + 1))
