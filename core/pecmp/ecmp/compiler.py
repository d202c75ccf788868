"""The compiler's passes, in order.

shortest paths -> weights -> groups that fit -> rotated rows or lanes -> (+ hop rows) -> matrices
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

from pecmp import spans
from pecmp.analysis.escape import escapes_every_fault
from pecmp.cost import overflows
from pecmp.ecmp.following import unrelated_pairs, with_following
from pecmp.ecmp.groups import GroupFitter, Groups, Rows, weighted_routing
from pecmp.ecmp.hop_rows import HopChoice, HopRows
from pecmp.ecmp.kept_rows import PathKeeper, keep_lanes
from pecmp.ecmp.lanes import LaneMaker, Lanes
from pecmp.ecmp.offset_rows import OffsetRows, rotated_rows, successors_of
from pecmp.ecmp.shortest import shortest_routing
from pecmp.errors import CompileError
from pecmp.plan import Plan, Route, SourceRoutes
from pecmp.routing import NextHops, Routing
from pecmp.selectors import SelectorField, Selectors, assign_codes, bank_size, check_room
from pecmp.spans import Span, Spans
from pecmp.table import Group, Matrix
from pecmp.topology import OffsetScheme, TableLimits, Topology, WeightPolicy
from pecmp.weights import Algorithm
from pecmp.wording import listing

_OVERFLOWS_SHOWN = 10
_PATHS_DO_NOT_FIT = "flows may move: rows that keep their paths do not fit the tables"
_STAYS_BY_DESTINATION = (
    "the running tables go by destination, and so do these; to have them go by source, apply"
    " `weights: equal` first"
)
_TWO_LANES = OffsetScheme.RANKED, OffsetScheme.SUBSETS


def compile_ecmp(
    topology: Topology, previous: Plan | None, routing: Routing | None, reduction: Algorithm
) -> Plan:
    _refuse_hashed_selector(topology)
    staying = _staying_by_destination(topology, previous) if previous else None
    plan = _Compilation(staying or topology, routing, reduction).plan(previous)
    if staying:
        plan = replace(plan, notes=(_STAYS_BY_DESTINATION, *plan.notes))
    if problems := overflows(plan):
        more = len(problems) - _OVERFLOWS_SHOWN
        shown = problems[:_OVERFLOWS_SHOWN] + [f"and {more} more"] * (more > 0)
        raise CompileError(
            f"{'; '.join(shown)}. Both banks count",
            remedy="raise the limits, or use fewer rows (policy.hop: false, or policy.offsets:"
            " lanes)",
        )
    return plan


class _Compilation:
    """Makes the groups, and picks among the ways to lay out their offset rows."""

    def __init__(self, topology: Topology, routing: Routing | None, reduction: Algorithm) -> None:
        self._topology, self._policy, self._reduction = topology, topology.policy, reduction
        self._engineered = bool(routing) or self._policy.weights is WeightPolicy.TE
        self._notes: list[str] = []
        cabled = shortest = shortest_routing(topology, use_drained=True)
        _refuse_unrouted_partition(topology, cabled)
        if topology.has_drains:
            shortest = shortest_routing(topology)
            if cut := _cut_pair(topology, cabled, shortest):
                cause = f"the drains leave no path from {cut[0]} to {cut[1]}"
                raise CompileError(cause, remedy="undrain something on their way")
        self._hops = HopRows(topology, cabled)
        self._room = bank_size(topology.selector) - self._hops.count
        self._fitter = GroupFitter(topology, self._hops, reduction)
        routing = routing or weighted_routing(topology, shortest, self._notes.append)
        self._groups = self._fitter.groups(routing)
        self._notes += self._fitter.notes()
        self._by_source = routing if any(h.sources for own in routing.values() for h in own) else {}

    def plan(self, previous: Plan | None) -> Plan:
        scheme = self._policy.offsets
        has_choices = any(len(m.ports) > 1 for own in self._groups.values() for _, m in own)
        if scheme.rotates or not (self._policy.offset and has_choices):
            plan = with_following(self._rotated(previous))
        elif scheme is OffsetScheme.AUTO and not self._policy.path_health:
            plan = self._rotated_or_lanes(previous)
        else:
            plan = self._in_lanes(previous)
        if self._policy.path_health and not plan.selectors.lanes:
            self._notes.append("path_health has no effect, as the plan has no lanes")
        notes = *self._notes, *plan.notes
        return replace(plan, notes=notes, oversubscription=self._fitter.oversubscription)

    def _rotated_or_lanes(self, previous: Plan | None) -> Plan:
        """Rotated rows leave ordinary connections unmarked, so they stay unless lanes do better."""
        if self._engineered or self._room < 2 or not self._topology.hosts:
            return with_following(self._rotated(previous))
        # A drain passes; it is not worth moving every flow to the other scheme.
        staying = previous if self._topology.has_drains else None
        if staying and staying.selectors.lanes and not overflows(plan := self._in_lanes(previous)):
            return plan
        rotated = self._rotated(previous)
        if staying and staying.selectors.start == (0,) and len(staying.selectors.offsets) > 1:
            return with_following(rotated)
        if self._is_first_rto(rotated):
            return with_following(rotated, ())
        if rotated.kept_paths and self._is_first_rto(fresh := self._rotated(None)):
            return with_following(fresh, ())
        maker = self._lane_maker
        # Off a tree, lanes that meet do so for many pairs, and rotation at least moves each flow.
        if maker.stay_apart or (maker.graph.is_tree_like() and self._misses_faults(rotated)):
            plan = self._in_lanes(previous)
            if not overflows(plan):
                why = "rotated rows would not escape every fault at the first timeout here"
                note = f"{why}, so the rows are lanes and connections are marked from the start"
                return replace(plan, notes=(note, *plan.notes))
        return with_following(rotated)

    def _is_first_rto(self, plan: Plan) -> bool:
        return not any(unrelated_pairs(plan)) and not self._misses_faults(plan)

    def _rotated(self, previous: Plan | None) -> Plan:
        scheme = self._policy.offsets if self._policy.offsets.rotates else OffsetScheme.SPREAD
        offsets = rotated_rows(self._topology, self._groups, scheme, self._room)
        plan = self._assemble(offsets)
        notes: list[str] = []
        if previous and not self._by_source:
            plan = self._keep_paths(previous, offsets, plan, notes) or plan
        if self._policy.offset:
            notes += _lopsided_notes(self._groups)
        return replace(plan, notes=tuple(notes))

    def _keep_paths(
        self, previous: Plan, offsets: OffsetRows, fresh: Plan, notes: list[str]
    ) -> Plan | None:
        keeper = PathKeeper(self._topology, previous, self._hops, offsets, self._room)
        if not keeper.applies() or (kept := keeper.offset_rows(notes.append)) is offsets:
            return None
        plan = replace(self._assemble(kept), kept_paths=True)
        if overflows(plan):
            notes.append(_PATHS_DO_NOT_FIT)
            return None
        return plan if self._topology.has_drains or not self._misses_faults(plan) else None

    def _misses_faults(self, rotated: Plan) -> bool:
        if self._policy.weights is WeightPolicy.TE:
            return False
        suspect = rotated.kept_paths or self._policy.weights is not WeightPolicy.EQUAL
        return (suspect or self._tiers_are_irregular()) and not escapes_every_fault(rotated)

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

    def _in_lanes(self, previous: Plan | None) -> Plan:
        lanes = self._lanes()
        plan, notes = self._assemble(lanes.offsets), list(lanes.notes())
        if previous and previous.selectors.lanes:
            kept = self._assemble(keep_lanes(self._topology, previous, lanes.offsets))
            if overflows(kept):
                notes.append(_PATHS_DO_NOT_FIT)
            elif kept.routes != plan.routes:
                plan = replace(kept, kept_paths=True)
        # Under equal weights the way back mirrors the way there, which the search has judged.
        is_mirrored = self._policy.weights is WeightPolicy.EQUAL and not self._engineered
        unrelated = () if lanes.stay_apart and is_mirrored else None
        return with_following(replace(plan, notes=tuple(notes)), unrelated)

    def _lanes(self) -> Lanes:
        most = 2 if self._policy.offsets in _TWO_LANES else min(self._policy.max_lanes, self._room)
        limited = any(switch.table != TableLimits() for switch in self._topology.switches)
        return self._lane_maker.lanes(
            most, lambda own: not (limited and overflows(self._assemble(own)))
        )

    @cached_property
    def _lane_maker(self) -> LaneMaker:
        if self._engineered or not self._topology.has_drains:
            return LaneMaker(self._topology, self._groups)
        whole = _Compilation(_undrained(self._topology), None, self._reduction)
        return LaneMaker(self._topology, self._groups, whole._lanes().colourings)

    def _assemble(self, offsets: OffsetRows) -> Plan:
        return _assemble(self._topology, offsets, self._hops, self._by_source)


def _staying_by_destination(topology: Topology, previous: Plan) -> Topology | None:
    """Seldom can the switches go from the one kind of detour to the other without a loop."""
    before, spec = previous.topology.policy, topology.policy.te
    runs = before.te if before.weights is WeightPolicy.TE else None
    if not (runs and runs.settings.spread and not runs.by_source and spec and spec.by_source):
        return None
    if topology.policy.weights is not WeightPolicy.TE:
        return None
    return replace(topology, policy=replace(topology.policy, te=replace(spec, by_source=False)))


def _undrained(topology: Topology) -> Topology:
    switches = tuple(replace(switch, drained=False) for switch in topology.switches)
    links = tuple(replace(link, drained=False) if link.drained else link for link in topology.links)
    return replace(topology, switches=switches, links=links)


def _refuse_hashed_selector(topology: Topology) -> None:
    if topology.selector.field is SelectorField.FLOW_LABEL:
        for node in topology.nodes.values():
            if node.hash.flow_label:
                cause = f"{node.name} hashes the flow label, which carries the selector"
                raise CompileError(cause, remedy="set hash.flow_label to false")


def _refuse_unrouted_partition(topology: Topology, cabled: Routing) -> None:
    if not all(link.routed for link in topology.links):
        whole = replace(topology, links=tuple(replace(k, routed=True) for k in topology.links))
        if cut := _cut_pair(topology, shortest_routing(whole, use_drained=True), cabled):
            cause = f"every path from {cut[0]} to {cut[1]} has a link with `routed: false`"
            raise CompileError(cause, remedy="let one of those links carry routes")


def _cut_pair(topology: Topology, whole: Routing, reduced: Routing) -> tuple[str, str] | None:
    ends = topology.destinations
    drained = spans.to_bits(spans.of(index for index, end in enumerate(ends) if end.drained))
    for index, source in enumerate(ends):
        before, after = (
            sum(spans.to_bits(hops.destinations) for hops in routing[source.name])
            for routing in (whole, reduced)
        )
        if not source.drained and (lost := before & ~after & ~drained & ~(1 << index)):
            return source.name, ends[(lost & -lost).bit_length() - 1].name
    return None


def _lopsided_notes(groups: Groups) -> Iterator[str]:
    nodes = [
        node for node, entries in groups.items() if any(m.lopsided for m in {m for _, m in entries})
    ]
    if nodes:
        yield (
            f"at {listing(nodes, 1)}, one next hop has over half the weight: offset rows leave it,"
            " at the price of their shares"
        )


def _assemble(topology: Topology, offsets: OffsetRows, hops: HopRows, by_source: Routing) -> Plan:
    """Joins offset rows and hop rows into matrices, sharing all that is identical.

    `hops` follows the shortest paths with nothing drained. A switch that a drain has taken off
    every path keeps those routes, for the packets still on their way to it and for probes.

    `by_source` is empty, or names the sources of each entry of `offsets`.
    """
    check_room(topology.selector, offsets.count - 1, hops.count)
    selectors = Selectors(
        topology.selector.field,
        assign_codes(topology.selector, offsets.count + hops.count),
        successors_of(topology, offsets),
        offsets.lanes or (0,),
        offsets.spares,
        offsets.lanes,
    )
    matrices = _Matrices(offsets.count, hops.count)
    routes: dict[Spans, dict[str, tuple[Route, ...]]] = defaultdict(dict)
    for node in topology.nodes:
        for sources, entries in _by_sources(offsets.by_node[node], by_source.get(node)).items():
            merged: dict[int, tuple[Matrix, list[Span]]] = {}
            for destinations, rows, choice in _pieces(entries, hops, node):
                if rows or not sources:
                    matrix = matrices.get(rows, choice)
                    merged.setdefault(id(matrix), (matrix, []))[1].extend(destinations)
            own = (Route(spans.merge(pieces), matrix) for matrix, pieces in merged.values())
            routes[sources][node] = tuple(sorted(own, key=lambda route: route.destinations))
    others = tuple(SourceRoutes(sources, routes[sources]) for sources in sorted(routes) if sources)
    return Plan(topology, selectors, routes[()], by_source=others)


def _by_sources(
    entries: Sequence[tuple[Spans, Rows]], wanted: Sequence[NextHops] | None
) -> Mapping[Spans, Sequence[tuple[Spans, Rows]]]:
    if not wanted:
        return {(): entries}
    split: dict[Spans, list[tuple[Spans, Rows]]] = {(): []}
    for hops, entry in zip(wanted, entries, strict=True):
        split.setdefault(hops.sources, []).append(entry)
    return split


def _pieces(
    entries: Sequence[tuple[Spans, Rows]], hops: HopRows, node: str
) -> Sequence[tuple[Spans, Rows | None, HopChoice | None]]:
    choices = hops.choices(node)
    if not hops.count:
        routed, cabled = (
            spans.merge(s for own, _ in side for s in own) for side in (entries, choices)
        )
        if routed == cabled:  # then the choices add nothing, and overlaying them is slow
            return [(own, rows, None) for own, rows in entries]
    return spans.overlay(entries, choices)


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
