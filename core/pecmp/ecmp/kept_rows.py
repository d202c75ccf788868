"""Lays a new plan out like the running one, so that an update moves only the flows it must.

Kept rows no longer differ from each other in every column: with four rows and three members left,
they cannot. So each gets a spare, a further selector whose row differs from it everywhere. When the
fabric is whole again, the rows are those of a first compile and the spares go away.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import cycle
from math import lcm
from typing import NamedTuple

from pecmp import spans
from pecmp.ecmp.groups import Rows, fates_of
from pecmp.ecmp.hop_rows import HopRows
from pecmp.ecmp.offset_rows import OffsetRows
from pecmp.plan import Plan
from pecmp.selectors import MAX_OFFSET_SELECTORS, stand_in
from pecmp.spans import Spans
from pecmp.table import Group, Matrix, shortest_period
from pecmp.topology import Topology, renumbering

MAX_COLUMNS = 1024

Slots = Sequence[int | None]  # None where the old port is no longer a member


class _Kept(NamedTuple):
    rows: Rows
    with_spares: Rows
    as_fresh: bool


class PathKeeper:
    """Makes rows that stand in for `fresh`, those of a first compile, with `room` selectors."""

    def __init__(
        self, topology: Topology, previous: Plan, hops: HopRows, fresh: OffsetRows, room: int
    ) -> None:
        self._topology, self._old, self._hops, self._fresh = topology, previous, hops, fresh
        count = len(previous.selectors.offsets) - previous.selectors.spares
        self._count = fresh.count if count == 1 or count > room + 1 else count
        self._spares = 1 < self._count <= min(room + 1, MAX_OFFSET_SELECTORS) // 2
        self._known: dict[object, _Kept] = {}
        self._too_long: set[str] = set()

    def applies(self) -> bool:
        before, after = self._old.topology.policy, self._topology.policy
        same_scheme = (before.offset, before.offsets) == (after.offset, after.offsets)
        return same_scheme and self._old.selectors.start == (0,)

    def offset_rows(self, note: Callable[[str], None]) -> OffsetRows:
        """Returns `fresh` itself if it keeps every path anyway."""
        spares = self._count if self._spares else 0
        renumber = renumbering(self._old.topology, self._topology)
        firsts: dict[object, str] = {}
        first_of = {node: firsts.setdefault(self._case(node), node) for node in self._fresh.by_node}
        kept = {node: self._node(node, renumber) for node in firsts.values()}
        if self._too_long:
            note(
                f"flows through {min(self._too_long)} may move: keeping their paths would take"
                f" groups of over {MAX_COLUMNS} slots"
            )
        if all(own.as_fresh for entries in kept.values() for _, own in entries):
            if self._count <= self._fresh.count:
                return self._fresh
            spares = 0
        rows = {
            node: [(where, own.with_spares if spares else own.rows) for where, own in entries]
            for node, entries in kept.items()
        }
        by_node = {node: rows[first] for node, first in first_of.items()}
        return OffsetRows(by_node, self._count + spares, spares=spares)

    def _case(self, node: str) -> Hashable:
        """Equal for the hosts of a rack, whose rows need be worked out only once."""
        old = self._old.topology
        parts = self._fresh.by_node[node], self._old.routes.get(node), self._hops.choices(node)
        same_ports = self._topology.is_drained_form_of(old)
        return *map(id, parts), same_ports or _moved_ports(old, self._topology, node)

    def _node(self, node: str, renumber: Callable[[Spans], Spans]) -> list[tuple[Spans, _Kept]]:
        entries = self._fresh.by_node[node]
        kept, choices = [], []
        for where, fresh in entries:
            if len(fresh) == 1 and len(fresh[0]) == 1:
                kept.append((where, _as_it_is(fresh)))
            else:
                choices.append((where, fresh))
        if not choices:
            return kept
        moved = _moved_ports(self._old.topology, self._topology, node)
        # Most of a ToR's routes lead to one host each, and have no bearing on its choices.
        fixed = {where for where, _ in kept}
        before = ((renumber(r.destinations), r.matrix) for r in self._old.routes.get(node, ()))
        old = [route for route in before if route[0] not in fixed]
        whole = [route for route in self._hops.choices(node) if route[0] not in fixed]
        history = [(d, (m, c)) for d, m, c in spans.overlay(old, whole)]
        for where, rows, past in spans.overlay(choices, history):
            if rows:
                matrix, cabled = past or (None, None)
                members = sorted(set(rows[0]))
                fates = fates_of(self._topology.ports[node], members)
                home = cabled.ports if cabled and set(cabled.ports) > set(members) else rows[0]
                key = id(matrix), moved, id(rows), home, fates
                if key not in self._known:
                    fate_of = dict(zip(members, fates, strict=True))
                    self._known[key] = self._route(node, matrix, moved, rows, home, fate_of)
                kept.append((where, self._known[key]))
        return kept

    def _route(
        self,
        node: str,
        matrix: Matrix | None,
        moved: tuple[int | None, ...],
        rows: Rows,
        home: Group,
        fates: dict[int, int],
    ) -> _Kept:
        fresh = rows[:1] + tuple(rows[1 + s % (len(rows) - 1)] for s in range(self._count - 1))
        before = self._old.selectors
        old = [
            [port if (port := moved[slot]) in fates else None for slot in matrix.row(selector)]
            for selector in before.offsets
            if matrix
        ]
        first_spare = len(old) - before.spares if matrix else 0
        kept: Rows | None = fresh
        # A route that a drain had left without traffic has a choice but no offset rows.
        idle = (
            self._count > 1 and matrix and len(set(matrix.row(0))) > 1 and not matrix.row_index(1)
        )
        if not idle and first_spare >= self._count and old[: self._count] != list(map(list, fresh)):
            kept = _keep_rows(old[: self._count], fresh, home, fates, spares=self._spares)
        if kept is None:
            self._too_long.add(node)
            kept = fresh
        as_fresh = list(map(shortest_period, kept)) == list(map(shortest_period, fresh))
        if as_fresh:
            kept, old = fresh, []
        spares = _spare_rows(kept, old[first_spare:], fates) if self._spares else ()
        return _Kept(kept, kept + spares, as_fresh)


def keep_lanes(topology: Topology, previous: Plan, fresh: OffsetRows) -> OffsetRows:
    """Lanes promise nothing about columns, so each row can keep its flows with no spare."""
    renumber, known = renumbering(previous.topology, topology), len(previous.selectors.offsets)

    @cache
    def keep(rows: Rows, old: Matrix, moved: tuple[int | None, ...]) -> Rows:
        kept = list(rows)
        for selector, row in enumerate(rows[:known]):
            slots = [port if (port := moved[s]) in row else None for s in old.row(selector)]
            if (columns := lcm(len(row), len(slots))) <= MAX_COLUMNS:
                own = _rebalance(_stretch(slots, columns), row, _stretch(row, columns))
                kept[selector] = row if own == row * (columns // len(row)) else shortest_period(own)
        return tuple(kept)

    def entries(node: str) -> Iterator[tuple[Spans, Rows]]:
        moved = _moved_ports(previous.topology, topology, node)
        old = [(renumber(r.destinations), r.matrix) for r in previous.routes.get(node, ())]
        for where, rows, matrix in spans.overlay(fresh.by_node[node], old):
            if rows:
                yield where, keep(rows, matrix, moved) if matrix and len(rows) > 1 else rows

    # An agent holds few slots, and a host has too few links for many flows to move needlessly.
    kept = {switch.name: list(entries(switch.name)) for switch in topology.switches}
    return replace(fresh, by_node={**fresh.by_node, **kept})


def _moved_ports(old: Topology, new: Topology, node: str) -> tuple[int | None, ...]:
    """The new index of each of the node's old ports."""
    index = {port.name: number for number, port in enumerate(new.ports[node])}
    return tuple(index.get(port.name) for port in old.ports.get(node, ()))


@cache
def _as_it_is(rows: Rows) -> _Kept:
    """For a route with one port."""
    return _Kept(rows, rows, True)


def _keep_rows(
    old: Sequence[Slots], fresh: Rows, home: Group, fates: Mapping[int, int], *, spares: bool
) -> Rows | None:
    """The rows that move fewest flows, or None if they would be too long.

    The rows are repeated until they are long enough for the new shares. A hash modulo the longer
    row still picks the same slot, so only the flows in slots that are rewritten move.

    `fresh` is what a first compile gives, one row for each selector to keep. Returning members
    prefer their columns in `home`, so that undoing a change restores the original rows. Without
    `spares`, an offset row must also give way where row 0 has moved onto its port.
    """
    columns = lcm(len(home), *map(len, old), *map(len, fresh))
    if columns > MAX_COLUMNS:
        return None
    base = _rebalance(_stretch(old[0], columns), fresh[0], _stretch(home, columns))
    gained = set(fresh[0]).difference(old[0])
    if gained and None not in old[0] and shortest_period(base) == shortest_period(fresh[0]):
        return fresh
    rows = [base]
    for offset, before, wanted in zip(cycle(range(1, len(home))), old[1:], fresh[1:]):
        at_home = _stretch(home[offset:] + home[:offset], columns)
        pairs = zip(at_home, _stretch(before, columns), strict=True)
        own = [returning if returning in gained else port for returning, port in pairs]
        rows.append(_apart(base, [own, _stretch(wanted, columns)], fates, own if spares else None))
    return tuple(map(shortest_period, rows))


def _spare_rows(rows: Rows, old: Sequence[Slots], fates: Mapping[int, int]) -> Rows:
    """For each row, one that differs from it in every column, like its `old` spare if it can."""
    spares = []
    for selector, row in enumerate(rows):
        choices = [*old[selector : selector + 1], rows[stand_in(selector, len(rows))], rows[0]]
        columns = lcm(len(row), *map(len, choices))
        stretched = [_stretch(choice, columns) for choice in choices]
        spares.append(shortest_period(_apart(row * (columns // len(row)), stretched, fates)))
    return tuple(spares)


def _stretch(row: Slots, columns: int) -> list[int | None]:
    return list(row) * (columns // len(row))


def _rebalance(row: list[int | None], wanted: Group, home: Slots) -> Group:
    """Hands the slots of lost or overfull ports to those below their share."""
    lacking: Counter[int | None] = Counter(wanted * (len(row) // len(wanted)))
    lacking.subtract(row)

    def give(column: int, port: int | None) -> None:
        if lacking[row[column]] < 0 < lacking[port]:
            lacking[row[column]] += 1
            lacking[port] -= 1
            row[column] = port

    for column, port in enumerate(home):
        give(column, port)
    # Slots that are away from home anyway go before those that never moved.
    for column in sorted(range(len(row)), key=lambda column: row[column] == home[column]):
        if lacking[row[column]] < 0:
            give(column, max(wanted, key=lacking.__getitem__))
    return tuple(port for port in row if port is not None)


def _apart(
    other: Group, choices: Sequence[Slots], fates: Mapping[int, int], fixed: Slots | None = None
) -> Group:
    """In each column the first choice that avoids `other`, or else the least used such port."""
    used: Counter[int] = Counter()
    row = []
    for column, avoided in enumerate(other):
        port = fixed[column] if fixed else None
        if port is None:
            allowed = [own for own, fate in fates.items() if fate != fates[avoided]]
            port = next((own[column] for own in choices if own[column] in allowed), None)
            if port is None:
                port = min(allowed, key=used.__getitem__)
                used[port] += 1
        row.append(port)
    return tuple(row)
