"""Lays a new plan out like the running one, so that an update moves only the flows it must.

Kept rows no longer differ from each other in every column: with four rows and three members left,
they cannot. So each gets a spare, a further selector whose row differs from it everywhere. When the
fabric is whole again, the rows are those of a first compile and the spares go away.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pecmp import spans
from pecmp.analysis.renumber import renumbering
from pecmp.compiler.hops import HopRows
from pecmp.compiler.layout import Layout
from pecmp.compiler.members import Rows, fates_of
from pecmp.compiler.refill import MAX_COLUMNS, keep_rows, spare_rows
from pecmp.plan import Plan
from pecmp.selectors import MAX_OFFSET_SELECTORS
from pecmp.spans import Spans
from pecmp.table import Group, Matrix, shortest_period
from pecmp.topology import Topology


class _Kept(NamedTuple):
    rows: Rows
    with_spares: Rows
    as_fresh: bool


@dataclass(frozen=True)
class Evolution:
    topology: Topology
    previous: Plan
    hops: HopRows
    note: Callable[[str], None]

    def applies_to(self, fresh: Layout) -> bool:
        before, after = self.previous.topology.policy, self.topology.policy
        same_scheme = (before.offset, before.offsets) == (after.offset, after.offsets)
        return same_scheme and fresh.start == self.previous.selectors.start == (0,)

    def lay_out(self, fresh: Layout, room: int) -> Layout:
        """Returns `fresh` itself if it keeps every path anyway."""
        before = self.previous.selectors
        count = len(before.offsets) - before.spares
        count = fresh.count if count == 1 or count > room + 1 else count
        spares = count if 1 < count <= min(room + 1, MAX_OFFSET_SELECTORS) // 2 else 0
        keeper = _Keeper(self, count, spares > 0)
        renumber = renumbering(self.previous.topology, self.topology)
        kept = {node: keeper.node(node, fresh, renumber) for node in fresh.rows}
        if keeper.too_long:
            self.note(
                f"flows through {min(keeper.too_long)} may move: keeping their paths would take"
                f" groups of over {MAX_COLUMNS} slots"
            )
        if all(own.as_fresh for entries in kept.values() for _, own in entries):
            if count <= fresh.count:
                return fresh
            spares = 0
        rows = {
            node: [(where, own.with_spares if spares else own.rows) for where, own in entries]
            for node, entries in kept.items()
        }
        return Layout(rows, count + spares, spares=spares)


class _Keeper:
    def __init__(self, evolution: Evolution, count: int, spares: bool) -> None:
        self._old, self._topology, self._hops = (
            evolution.previous,
            evolution.topology,
            evolution.hops,
        )
        self._count, self._spares = count, spares
        self._known: dict[object, _Kept] = {}
        self.too_long: set[str] = set()

    def node(
        self, node: str, fresh: Layout, renumber: Callable[[Spans], Spans]
    ) -> list[tuple[Spans, _Kept]]:
        entries = fresh.rows[node]
        kept = [(where, _Kept(rows, rows, True)) for where, rows in entries if _is_fixed(rows)]
        choices = [(where, rows) for where, rows in entries if not _is_fixed(rows)]
        if not choices:
            return kept
        index = {port.name: number for number, port in enumerate(self._topology.ports[node])}
        moved = tuple(index.get(port.name) for port in self._old.topology.ports.get(node, ()))
        old = [(renumber(r.destinations), r.matrix) for r in self._old.routes.get(node, ())]
        history = [(d, (m, c)) for d, m, c in spans.overlay(old, self._hops.choices(node))]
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
            kept = keep_rows(old[: self._count], fresh, home, fates, spares=self._spares)
        if kept is None:
            self.too_long.add(node)
            kept = fresh
        as_fresh = list(map(shortest_period, kept)) == list(map(shortest_period, fresh))
        if as_fresh:
            kept, old = fresh, []
        spares = spare_rows(kept, old[first_spare:], fates) if self._spares else ()
        return _Kept(kept, kept + spares, as_fresh)


def _is_fixed(rows: Rows) -> bool:
    return len(rows) == 1 and len(rows[0]) == 1
