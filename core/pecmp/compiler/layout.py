"""Chooses the offset selectors, and gives every route its row for each."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations

from pecmp.compiler import rotation
from pecmp.compiler.members import Groups, Members, Rows, fates_of
from pecmp.compiler.ranking import Ranking
from pecmp.errors import CompileError
from pecmp.selectors import MAX_OFFSET_SELECTORS
from pecmp.spans import Spans
from pecmp.table import always_differ
from pecmp.topology import OffsetScheme, Topology

RowMaker = Callable[[str, Spans, Members], list[tuple[Spans, Rows]]]


@dataclass(frozen=True)
class Layout:
    rows: Mapping[str, Sequence[tuple[Spans, Rows]]]
    count: int  # offset selectors, 0 included
    start: tuple[int, ...] = (0,)
    spares: int = 0


def lay_out(topology: Topology, groups: Groups, scheme: OffsetScheme, room: int) -> Layout:
    """`room` bounds the selectors of the spread scheme; the other schemes have a fixed number."""
    sizes = {m.positions for m in {m for entries in groups.values() for _, m in entries}} - {1}
    start: tuple[int, ...] = (0,)
    make: RowMaker
    if not (topology.policy.offset and sizes):
        count, make = 1, _same_everywhere(lambda members: (members.slots,))
    elif scheme is OffsetScheme.SUBSETS:
        count, start, make = 3, (1, 2), _same_everywhere(_halves)
    elif scheme is OffsetScheme.RANKED:
        count, start, make = 3, (1, 2), Ranking(topology, groups).rows
    else:
        offsets = _offsets(scheme, sizes, max(1, min(room, MAX_OFFSET_SELECTORS - 1)))
        count = 1 + len(offsets[max(sizes)])
        make = _same_everywhere(lambda members: _rotations(members, offsets[members.positions]))
    rows = {
        node: [
            piece
            for own, m in entries
            for piece in (make(node, own, m) if len(m.ports) > 1 else [(own, (m.ports,))])
        ]
        for node, entries in groups.items()
    }
    return Layout(rows, count, start)


def successors_of(topology: Topology, layout: Layout) -> tuple[tuple[int, ...], ...]:
    """Reads off the rows which selectors differ in every column of every group."""
    allowed = set(combinations(range(layout.count), 2))
    for rows, fates in _distinct_choices(topology, layout):
        differ = cache(partial(always_differ, fates=fates))
        allowed = {(s, t) for s, t in allowed if differ(rows[s], rows[t])}
    everyone = range(layout.count)
    successors = [tuple(t for t in everyone if (min(s, t), max(s, t)) in allowed) for s in everyone]
    if 0 not in layout.start:
        # A connection from before the agent is on row 0. Nothing is certain for it but to try.
        successors = [layout.start, *(tuple(t for t in own if t) for own in successors[1:])]
    return tuple(successors)


def _distinct_choices(
    topology: Topology, layout: Layout
) -> Iterable[tuple[Rows, Mapping[int, int]]]:
    choices = {}
    ports_of: dict[int, list[int]] = {}
    for node, entries in layout.rows.items():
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
        count = rotation.spread_count(sizes, room)
        return {size: rotation.spread_offsets(count, size) for size in sizes}
    numbers = rotation.odd_offsets if scheme is OffsetScheme.ODD else rotation.prime_offsets
    moving = [n for n in numbers(max(sizes)) if all(n % size for size in sizes)]
    if len(moving) >= MAX_OFFSET_SELECTORS:
        raise CompileError(
            f"the {scheme} set for groups of {max(sizes)} has {len(moving)} offsets, and the limit is {MAX_OFFSET_SELECTORS - 1}",
            remedy="set policy.offsets to spread",
        )
    return {size: [n % size for n in moving] for size in sizes}


def _rotations(members: Members, offsets: Sequence[int]) -> Rows:
    rotated = {offset: rotation.rotate(members, offset) for offset in {0, *offsets}}
    return tuple(rotated[offset] for offset in (0, *offsets))


def _halves(members: Members) -> Rows:
    side = {port: fate % 2 for port, fate in zip(members.ports, members.fates, strict=True)}
    slots = members.slots
    return slots, *(tuple(port for port in slots if side[port] == half) for half in (0, 1))


def _same_everywhere(make: Callable[[Members], Rows]) -> RowMaker:
    remembered = cache(make)
    return lambda _node, destinations, members: [(destinations, remembered(members))]
