"""Offset rows as rotations of row 0: chooses the selectors, and gives every route its rows."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations, count, cycle, islice
from math import isqrt, lcm

from pecmp.ecmp.groups import Groups, Members, Rows, fates_of
from pecmp.errors import CompileError
from pecmp.selectors import MAX_OFFSET_SELECTORS
from pecmp.spans import Spans
from pecmp.table import Group, always_differ
from pecmp.topology import OffsetScheme, Topology


@dataclass(frozen=True)
class OffsetRows:
    by_node: Mapping[str, Sequence[tuple[Spans, Rows]]]
    count: int  # offset selectors, 0 included
    spares: int = 0
    lanes: tuple[int, ...] = ()


def rotated_rows(topology: Topology, groups: Groups, scheme: OffsetScheme, room: int) -> OffsetRows:
    """`room` bounds the selectors of the spread scheme; the other schemes have a fixed number."""
    lists = {id(entries): entries for entries in groups.values()}  # a rack's hosts share one
    distinct = {members for entries in lists.values() for _, members in entries}
    sizes = {members.positions for members in distinct} - {1}
    offsets: dict[int, list[int]] = {}
    if topology.policy.offset and sizes:
        offsets = _offsets(scheme, sizes, max(1, min(room, MAX_OFFSET_SELECTORS - 1)))
    rows = {
        m: _rotations(m, offsets.get(m.positions, ())) if len(m.ports) > 1 else (m.ports,)
        for m in distinct
    }
    rotated = {key: [(own, rows[m]) for own, m in entries] for key, entries in lists.items()}
    by_node = {node: rotated[id(entries)] for node, entries in groups.items()}
    return OffsetRows(by_node, 1 + max(map(len, offsets.values()), default=0))


def successors_of(topology: Topology, offsets: OffsetRows) -> tuple[tuple[int, ...], ...]:
    """A lane's partner, or else the selectors that differ in every column of every group."""
    if offsets.lanes:
        # A connection from before the lanes is on row 0. Nothing is certain for it but to try.
        return offsets.lanes, *((lane + 1 if lane % 2 else lane - 1,) for lane in offsets.lanes)
    allowed = set(combinations(range(offsets.count), 2))
    for rows, fates in _distinct_choices(topology, offsets):
        differ = cache(partial(always_differ, fates=fates))
        allowed = {(s, t) for s, t in allowed if differ(rows[s], rows[t])}
    everyone = range(offsets.count)
    return tuple(tuple(t for t in everyone if (min(s, t), max(s, t)) in allowed) for s in everyone)


def _distinct_choices(
    topology: Topology, offsets: OffsetRows
) -> Iterable[tuple[Rows, Mapping[int, int]]]:
    choices = {}
    ports_of: dict[int, list[int]] = {}
    for node, entries in offsets.by_node.items():
        for _, rows in entries:
            if len(rows) > 1:
                if id(rows) not in ports_of:
                    ports_of[id(rows)] = sorted({port for row in rows for port in row})
                ports = ports_of[id(rows)]
                fates = fates_of(topology.ports[node], ports)
                if (id(rows), fates) not in choices:
                    choices[id(rows), fates] = rows, dict(zip(ports, fates, strict=True))
    return choices.values()


def _offsets(scheme: OffsetScheme, sizes: set[int], room: int) -> dict[int, list[int]]:
    """For each group size, the offset of each selector from 1 up."""
    if scheme is OffsetScheme.SPREAD:
        count = _spread_count(sizes, room)
        return {size: _spread_offsets(count, size) for size in sizes}
    numbers = odd_offsets if scheme is OffsetScheme.ODD else prime_offsets
    moving = [n for n in numbers(max(sizes)) if all(n % size for size in sizes)]
    if len(moving) >= MAX_OFFSET_SELECTORS:
        found = f"the {scheme} set for groups of {max(sizes)} has {len(moving)} offsets"
        cause = f"{found}, and the limit is {MAX_OFFSET_SELECTORS - 1}"
        raise CompileError(cause, remedy="set policy.offsets to spread")
    return {size: [n % size for n in moving] for size in sizes}


def _rotations(members: Members, offsets: Sequence[int]) -> Rows:
    rotated = {offset: _rotate(members, offset) for offset in {0, *offsets}}
    return tuple(rotated[offset] for offset in (0, *offsets))


def _rotate(members: Members, position: int) -> Group:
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


def _spread_offsets(selectors: int, size: int) -> list[int]:
    """Deals the non-zero offsets of a group to the selectors in turn."""
    return [1 + number % (size - 1) for number in range(selectors)]


def _spread_count(sizes: Collection[int], room: int) -> int:
    """The fewest selectors, within `room`, that spread re-pathed flows best at every size."""

    def worst_gap(selectors: int) -> float:
        loads = ((n, surviving_load(_spread_offsets(selectors, n), n)) for n in sizes)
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
