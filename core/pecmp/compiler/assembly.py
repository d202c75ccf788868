"""Joins offset rows and hop rows into matrices, sharing all that is identical."""

from pecmp import spans
from pecmp.compiler import codes
from pecmp.compiler.hops import HopChoice, HopRows
from pecmp.compiler.layout import Layout, successors_of
from pecmp.compiler.members import Rows
from pecmp.plan import Plan, Route
from pecmp.selectors import Selectors
from pecmp.spans import Span
from pecmp.table import Group, Matrix
from pecmp.topology import Topology


def assemble(topology: Topology, layout: Layout, hops: HopRows) -> Plan:
    """`hops` follows the shortest paths with nothing drained.

    A switch that a drain has taken off every path keeps those routes, for the packets still on
    their way to it and for probes.
    """
    codes.check_room(topology.selector, layout.count - 1, hops.count)
    selectors = Selectors(
        topology.selector.field,
        codes.assign(topology.selector, layout.count + hops.count),
        successors_of(topology, layout),
        layout.start,
        layout.spares,
    )
    matrices = _Matrices(layout.count, hops.count)
    routes: dict[str, tuple[Route, ...]] = {}
    for node in topology.nodes:
        merged: dict[int, tuple[Matrix, list[Span]]] = {}
        for destinations, rows, choice in spans.overlay(layout.rows[node], hops.choices(node)):
            matrix = matrices.get(rows, choice)
            merged.setdefault(id(matrix), (matrix, []))[1].extend(destinations)
        own = (Route(spans.merge(pieces), matrix) for matrix, pieces in merged.values())
        routes[node] = tuple(sorted(own, key=lambda route: route.destinations))
    return Plan(topology, selectors, routes)


class _Matrices:
    def __init__(self, offset_count: int, hop_count: int) -> None:
        self._offset_count, self._hop_count = offset_count, hop_count
        self._by_identity: dict[object, Matrix] = {}
        self._by_content: dict[Matrix, Matrix] = {}
        self._row_maps: dict[tuple[int, ...], tuple[int, ...]] = {}

    def get(self, rows: Rows | None, choice: HopChoice | None) -> Matrix:
        # Hashing 64 rows of 64 slots for each route would dominate; the layout shares them.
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
