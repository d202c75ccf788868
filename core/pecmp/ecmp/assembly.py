"""The compiler's last pass: rows become matrices, and matrices a plan."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from operator import attrgetter

from pecmp import spans
from pecmp.ecmp.groups import Rows
from pecmp.ecmp.hop_rows import HopChoice, HopRows
from pecmp.ecmp.offset_rows import OffsetRows, successors_of
from pecmp.plan import Plan, Route, SourceRoutes
from pecmp.routing import NextHops, Routing
from pecmp.selectors import Selectors, assign_codes, check_room
from pecmp.spans import Spans
from pecmp.table import Group, Matrix
from pecmp.topology import Topology

_Pieces = Sequence[tuple[Spans, Rows | None, HopChoice | None]]


def check_selectors(topology: Topology, offsets: OffsetRows, hops: HopRows) -> None:
    drains, probes = topology.policy.auto_drain, topology.policy.path_health
    check_room(
        topology.selector, offsets.count - 1, hops.count, auto_drain=drains, path_health=probes
    )


def assemble(topology: Topology, offsets: OffsetRows, hops: HopRows, by_source: Routing) -> Plan:
    """Joins offset rows and hop rows into matrices, sharing all that is identical.

    `hops` follows the shortest paths with nothing drained. A switch that a drain has taken off
    every path keeps those routes, for the packets still on their way to it and for probes.

    `by_source` is empty, or names the sources of each entry of `offsets`.

    Every host follows its peers' rows, until `with_following` has found where it may not.
    """
    check_selectors(topology, offsets, hops)
    selectors = Selectors(
        topology.selector.field,
        assign_codes(topology.selector, offsets.count + hops.count),
        successors_of(topology, offsets),
        offsets.lanes or (0,),
        offsets.spares,
        offsets.lanes,
    )
    matrices = _Matrices(offsets.count, hops.count)
    shared: dict[tuple[int, int], tuple[Route, ...]] = {}  # by the hosts of a rack
    routes: dict[str, tuple[Route, ...]] = {}
    others: dict[Spans, dict[str, tuple[Route, ...]]] = defaultdict(dict)
    for name, node in topology.nodes.items():
        entries = offsets.by_node[name]
        key = id(entries), id(hops.choices(name))
        if wanted := by_source.get(name):
            split = _by_sources(entries, wanted)
            entries = split.pop(())
            for sources, own in split.items():
                pieces = [piece for piece in _pieces(own, hops, name) if piece[1]]
                others[sources][name] = _routes(pieces, matrices, follows=False)
        if key not in shared:
            shared[key] = _routes(_pieces(entries, hops, name), matrices, node.is_host)
        routes[name] = shared[key]
    sourced = tuple(SourceRoutes(sources, others[sources]) for sources in sorted(others))
    return Plan(topology, selectors, routes, by_source=sourced)


def _by_sources(
    entries: Sequence[tuple[Spans, Rows]], wanted: Sequence[NextHops]
) -> dict[Spans, list[tuple[Spans, Rows]]]:
    split: dict[Spans, list[tuple[Spans, Rows]]] = {(): []}
    for hops, entry in zip(wanted, entries, strict=True):
        split.setdefault(hops.sources, []).append(entry)
    return split


def _routes(pieces: _Pieces, matrices: "_Matrices", follows: bool) -> tuple[Route, ...]:
    merged: dict[int, tuple[Matrix, list[Spans]]] = {}
    for destinations, rows, choice in pieces:
        matrix = matrices.get(rows, choice)
        merged.setdefault(id(matrix), (matrix, []))[1].append(destinations)
    routes = [
        Route(own[0] if len(own) == 1 else spans.merge(chain(*own)), matrix, follows)
        for matrix, own in merged.values()
    ]
    return tuple(sorted(routes, key=attrgetter("destinations")))


def _pieces(entries: Sequence[tuple[Spans, Rows]], hops: HopRows, node: str) -> _Pieces:
    if not hops.count and spans.merge(s for own, _ in entries for s in own) == hops.covered(node):
        return [(own, rows, None) for own, rows in entries]  # the choices would add nothing
    return spans.overlay(entries, hops.choices(node))


class _Matrices:
    def __init__(self, offset_count: int, hop_count: int) -> None:
        self._offset_count, self._hop_count = offset_count, hop_count
        self._by_identity: dict[object, Matrix] = {}
        self._by_content: dict[Matrix, Matrix] = {}
        self._row_maps: dict[tuple[int, ...], tuple[int, ...]] = {}

    def get(self, rows: Rows | None, choice: HopChoice | None) -> Matrix:
        # Hashing 64 rows of 64 slots for each route would dominate; routes share them.
        key = id(rows) if rows and len(rows) > 1 else rows, choice
        if key not in self._by_identity:
            matrix = self._make(rows, choice)
            self._by_identity[key] = self._by_content.setdefault(matrix, matrix)
        return self._by_identity[key]

    def _make(self, rows: Rows | None, choice: HopChoice | None) -> Matrix:
        if rows is None:
            assert choice is not None
            rows = (choice.ports,)
        by_selector = list(rows) if len(rows) > 1 else [rows[0]] * self._offset_count
        if choice:
            by_selector += [(choice.port(number),) for number in range(self._hop_count)]
        index: dict[Group, int] = {}
        row_of = tuple(index.setdefault(row, len(index)) for row in by_selector)
        row_of = self._row_maps.setdefault(row_of, row_of) if len(index) > 1 else ()
        return Matrix(tuple(index), row_of)
