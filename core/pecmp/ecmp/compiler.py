"""The compiler's passes, in order.

shortest paths -> weights -> groups that fit -> offset rows -> (+ hop rows) -> matrices
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from pecmp import spans
from pecmp.analysis.classes import HostClass, HostClasses
from pecmp.analysis.escape import escapes_every_fault
from pecmp.analysis.graph import RepathRows
from pecmp.analysis.symmetry import Symmetry
from pecmp.cost import overflows
from pecmp.ecmp.groups import GroupFitter, Groups, Rows, weighted_routing
from pecmp.ecmp.hop_rows import HopChoice, HopRows
from pecmp.ecmp.kept_rows import PathKeeper
from pecmp.ecmp.offset_rows import OffsetRows, make_offset_rows, successors_of
from pecmp.ecmp.shortest import shortest_routing
from pecmp.errors import CompileError
from pecmp.plan import Plan, Route
from pecmp.routing import Routing
from pecmp.selectors import SelectorField, Selectors, assign_codes, bank_size, check_room
from pecmp.spans import Span, Spans
from pecmp.table import Group, Matrix
from pecmp.topology import OffsetScheme, Topology, WeightPolicy
from pecmp.weights import Algorithm
from pecmp.wording import listing

_OVERFLOWS_SHOWN = 10


def compile_ecmp(
    topology: Topology, previous: Plan | None, routing: Routing | None, reduction: Algorithm
) -> Plan:
    _refuse_hashed_selector(topology)
    notes: list[str] = []
    cabled = shortest = shortest_routing(topology, use_drained=True)
    if topology.has_drains:
        shortest = shortest_routing(topology)
        _refuse_partition(topology, cabled, shortest)
    hops = HopRows(topology, cabled)
    fitter = GroupFitter(topology, hops, reduction)
    groups = fitter.groups(routing or weighted_routing(topology, shortest, notes.append))
    plan = _Chooser(topology, groups, hops, notes).choose(previous)
    if problems := overflows(plan):
        more = len(problems) - _OVERFLOWS_SHOWN
        shown = problems[:_OVERFLOWS_SHOWN] + [f"and {more} more"] * (more > 0)
        raise CompileError(
            f"{'; '.join(shown)}. Both banks count",
            remedy="raise the limits, or use fewer rows (policy.hop: false, or policy.offsets:"
            " subsets)",
        )
    if topology.policy.offset:
        notes += _lopsided_notes(groups)
    plan = replace(plan, notes=tuple(notes), oversubscription=fitter.oversubscription)
    return _with_symmetric_routes(plan)


class _Chooser:
    """Picks among the ways to lay out offset rows."""

    def __init__(self, topology: Topology, groups: Groups, hops: HopRows, notes: list[str]) -> None:
        self._topology, self._groups, self._hops, self._notes = topology, groups, hops, notes
        self._room = bank_size(topology.selector) - hops.count
        self._automatic = topology.policy.offsets is OffsetScheme.AUTO

    def choose(self, previous: Plan | None) -> Plan:
        scheme = OffsetScheme.SPREAD if self._automatic else self._topology.policy.offsets
        offsets, fresh = self._plan_with(scheme)
        if previous and (kept := self._keep_paths(previous, offsets, fresh)):
            return kept
        if self._automatic and self._rotation_misses_faults(fresh):
            for scheme in (OffsetScheme.RANKED, OffsetScheme.SUBSETS) if self._room >= 2 else ():
                _, plan = self._plan_with(scheme)
                if not overflows(plan) and escapes_every_fault(plan):
                    self._notes.append(
                        f"rotated rows would not escape every fault here, so the rows are {scheme}"
                        " and connections are marked from their first packet"
                    )
                    return plan
        return fresh

    def _keep_paths(self, previous: Plan, offsets: OffsetRows, fresh: Plan) -> Plan | None:
        keeper = PathKeeper(self._topology, previous, self._hops, offsets, self._room)
        if not keeper.applies():
            return None
        kept = keeper.offset_rows(self._notes.append)
        plan = fresh
        if kept is not offsets:
            plan = replace(_assemble(self._topology, kept, self._hops), kept_paths=True)
        if overflows(plan):
            self._notes.append("flows may move: rows that keep their paths do not fit the tables")
            return None
        # A drain passes; it is not worth moving every flow to a scheme that escapes more.
        if not self._topology.has_drains and self._rotation_misses_faults(plan):
            return None
        return plan

    def _rotation_misses_faults(self, plan: Plan) -> bool:
        policy = self._topology.policy
        plain = self._topology.hosts and policy.offset and policy.weights is WeightPolicy.EQUAL
        suspect = plan.kept_paths or (plain and self._tiers_are_irregular())
        engineered = policy.weights is WeightPolicy.TE
        return bool(suspect) and not engineered and not escapes_every_fault(plan)

    def _tiers_are_irregular(self) -> bool:
        """Whether switches that share a next hop differ in their other members or their hash."""
        views: dict[tuple[int, str], set[object]] = defaultdict(set)
        for name, entries in self._groups.items():
            node, ports = self._topology.nodes[name], self._topology.ports[name]
            for members in {members for _, members in entries}:
                peers = tuple(ports[port].peer for port in members.ports)
                view = hash((peers, node.hash))
                for peer in peers:
                    views[node.tier, peer].add(view if len(peers) > 1 else None)
        return any(len(own) > 1 for own in views.values())

    def _plan_with(self, scheme: OffsetScheme) -> tuple[OffsetRows, Plan]:
        offsets = make_offset_rows(self._topology, self._groups, scheme, self._room)
        return offsets, _assemble(self._topology, offsets, self._hops)


def _refuse_hashed_selector(topology: Topology) -> None:
    if topology.selector.field is SelectorField.FLOW_LABEL:
        for node in topology.nodes.values():
            if node.hash.flow_label:
                cause = f"{node.name} hashes the flow label, which carries the selector"
                raise CompileError(cause, remedy="set hash.flow_label to false")


def _refuse_partition(topology: Topology, cabled: Routing, in_service: Routing) -> None:
    ends = topology.destinations
    drained = spans.to_bits(spans.of(index for index, end in enumerate(ends) if end.drained))
    for index, source in enumerate(ends):
        before, after = (
            sum(spans.to_bits(hops.destinations) for hops in routing[source.name])
            for routing in (cabled, in_service)
        )
        if not source.drained and (lost := before & ~after & ~drained & ~(1 << index)):
            other = ends[(lost & -lost).bit_length() - 1]
            cause = f"the drains leave no path from {source.name} to {other.name}"
            raise CompileError(cause, remedy="undrain something on their way")


def _lopsided_notes(groups: Groups) -> Iterator[str]:
    nodes = [
        node for node, entries in groups.items() if any(m.lopsided for m in {m for _, m in entries})
    ]
    if nodes:
        yield (
            f"at {listing(nodes, 1)}, one next hop has over half the weight: offset rows leave it,"
            " at the price of their shares"
        )


def _assemble(topology: Topology, offsets: OffsetRows, hops: HopRows) -> Plan:
    """Joins offset rows and hop rows into matrices, sharing all that is identical.

    `hops` follows the shortest paths with nothing drained. A switch that a drain has taken off
    every path keeps those routes, for the packets still on their way to it and for probes.
    """
    check_room(topology.selector, offsets.count - 1, hops.count)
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


def _with_symmetric_routes(plan: Plan) -> Plan:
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
