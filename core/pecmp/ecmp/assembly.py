"""Joins offset rows and hop rows into a plan, sharing all matrices that are identical."""

from collections import defaultdict
from dataclasses import replace

from pecmp import spans
from pecmp.analysis.classes import HostClass, HostClasses
from pecmp.analysis.graph import RepathRows
from pecmp.analysis.symmetry import Symmetry
from pecmp.ecmp.groups import Rows
from pecmp.ecmp.hop_rows import HopChoice, HopRows
from pecmp.ecmp.offset_rows import OffsetRows, successors_of
from pecmp.errors import CompileError
from pecmp.plan import Plan, Route
from pecmp.selectors import (
    MAX_SELECTORS,
    SelectorField,
    Selectors,
    assign_codes,
    bank_size,
    code_points,
)
from pecmp.spans import Span, Spans
from pecmp.table import Group, Matrix
from pecmp.topology import SelectorSpec, Topology


def assemble(topology: Topology, offsets: OffsetRows, hops: HopRows) -> Plan:
    """`hops` follows the shortest paths with nothing drained.

    A switch that a drain has taken off every path keeps those routes, for the packets still on
    their way to it and for probes.
    """
    _check_room(topology.selector, offsets.count - 1, hops.count)
    selectors = Selectors(
        topology.selector.field,
        assign_codes(topology.selector, offsets.count + hops.count),
        successors_of(topology, offsets),
        offsets.start,
        offsets.spares,
    )
    matrices = _Matrices(offsets.count, hops.count)
    routes: dict[str, tuple[Route, ...]] = {}
    for node in topology.nodes:
        merged: dict[int, tuple[Matrix, list[Span]]] = {}
        for destinations, rows, choice in spans.overlay(offsets.by_node[node], hops.choices(node)):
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


def _check_room(spec: SelectorSpec, offsets: int, hops: int) -> None:
    needed = offsets + hops
    if needed <= bank_size(spec):
        return
    remedies = []
    if spec.field is SelectorField.DSCP:
        if needed <= bank_size(replace(spec, reserved=(), granted=None)):
            remedies.append(f"grant {2 * needed - len(code_points(spec))} more code points")
        if needed < MAX_SELECTORS:
            remedies.append("set selector.field to flow_label (IPv6 only)")
    if hops and offsets <= bank_size(spec):
        remedies.append("set policy.hop to false")
    if offsets > 1:
        remedies.append("set policy.offsets to spread, which makes do with one offset selector")
    cause = (
        f"{offsets} offset and {hops} hop selectors, in two banks, need {2 * needed} code points"
        f" ({(2 * needed).bit_length()} bits), but {spec.field} offers {len(code_points(spec))}"
    )
    raise CompileError(cause, remedy=", or ".join(remedies))


def with_symmetric_routes(plan: Plan) -> Plan:
    """Tells each host toward which peers both directions share a path."""
    if not plan.topology.hosts:
        return plan
    classes, symmetry = HostClasses(plan), Symmetry(plan, RepathRows(plan))
    apart: dict[HostClass, set[HostClass]] = defaultdict(set)
    for own in classes.classes:
        for source in classes.sources(own.hosts[0]):
            if not symmetry.holds(source, own.hosts[0]):
                # Both ends of a connection must choose the same policy.
                apart[own].add(classes.class_of[source])
                apart[classes.class_of[source]].add(own)
    index = plan.topology.destination_index
    members = {own: spans.of(index[host] for host in own.hosts) for own in classes.classes}
    routes = dict(plan.routes)
    for own in classes.classes:
        asymmetric = spans.merge(span for other in apart[own] for span in members[other])
        routes |= {host: _split(plan.routes[host], asymmetric) for host in own.hosts}
    return replace(plan, routes=routes)


def _split(routes: tuple[Route, ...], asymmetric: Spans) -> tuple[Route, ...]:
    pieces = spans.overlay([(r.destinations, r.matrix) for r in routes], [(asymmetric, True)])
    return tuple(Route(own, matrix, not apart) for own, matrix, apart in pieces if matrix)
