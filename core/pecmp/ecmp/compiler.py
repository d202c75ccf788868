"""The compiler's passes, in order.

shortest paths -> weights -> groups that fit -> rotated rows or lanes -> (+ hop rows) -> matrices
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property

from pecmp import spans
from pecmp.analysis.escape import escapes_every_fault
from pecmp.cost import overflows
from pecmp.ecmp.assembly import assemble, check_selectors
from pecmp.ecmp.following import unrelated_pairs, with_following
from pecmp.ecmp.groups import GroupFitter, Groups, Members, weighted_routing
from pecmp.ecmp.hop_rows import HopRows
from pecmp.ecmp.kept_rows import PathKeeper, keep_lanes
from pecmp.ecmp.lanes import LaneMaker, Lanes
from pecmp.ecmp.lanes.graph import Colouring
from pecmp.ecmp.offset_rows import OffsetRows, rotated_rows
from pecmp.ecmp.shortest import shortest_routing
from pecmp.errors import CompileError
from pecmp.memo import by_identity
from pecmp.plan import Plan
from pecmp.routing import NextHops, Routing
from pecmp.selectors import SelectorField, bank_size, hop_settings
from pecmp.spans import Spans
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
        raise CompileError(f"{'; '.join(shown)}. Both banks count", remedy=_ways_to_fit(plan))
    return plan


def _ways_to_fit(plan: Plan) -> str:
    policy, ways = plan.topology.policy, ["raise the limits"]
    if policy.hop:
        ways.append(f"set {hop_settings(policy.auto_drain)} to false")
    if policy.offset and not (plan.selectors.lanes or policy.path_health):
        ways.append("set policy.offsets to lanes")
    return ", or ".join(ways)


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
        self._hops = topology.regardless_of_drains(HopRows)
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
        return plan.annotated((*self._notes, *plan.notes), self._fitter.oversubscription)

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
                return plan.annotated((note, *plan.notes), {})
        return with_following(rotated)

    def _is_first_rto(self, plan: Plan) -> bool:
        return not any(unrelated_pairs(plan)) and not self._misses_faults(plan)

    def _rotated(self, previous: Plan | None) -> Plan:
        scheme = self._policy.offsets if self._policy.offsets.rotates else OffsetScheme.SPREAD
        offsets = rotated_rows(self._topology, self._groups, scheme, self._room)
        check_selectors(self._topology, offsets, self._hops)
        notes: list[str] = []
        kept = previous and not self._by_source and self._keep_paths(previous, offsets, notes)
        plan = kept or self._assemble(offsets)
        if self._policy.offset:
            notes += _lopsided_notes(self._groups)
        return plan.annotated(tuple(notes), {})

    def _keep_paths(self, previous: Plan, offsets: OffsetRows, notes: list[str]) -> Plan | None:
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
        lanes = self._lane_maker.lanes(
            most, lambda own: not (limited and overflows(self._assemble(own)))
        )
        if not self._engineered and not self._topology.has_drains:
            self._topology.regardless_of_drains(_when_whole)[self._reduction] = lanes.colourings
        return lanes

    @cached_property
    def _lane_maker(self) -> LaneMaker:
        if self._engineered or not self._topology.has_drains:
            return LaneMaker(self._topology, self._groups)
        when_whole = self._topology.regardless_of_drains(_when_whole)
        if self._reduction not in when_whole:
            _Compilation(_undrained(self._topology), None, self._reduction)._lanes()
        return LaneMaker(self._topology, self._groups, when_whole[self._reduction])

    def _assemble(self, offsets: OffsetRows) -> Plan:
        return assemble(self._topology, offsets, self._hops, self._by_source)


def _staying_by_destination(topology: Topology, previous: Plan) -> Topology | None:
    """Seldom can the switches go from the one kind of detour to the other without a loop."""
    before, spec = previous.topology.policy, topology.policy.te
    runs = before.te if before.weights is WeightPolicy.TE else None
    if not (runs and runs.settings.spread and not runs.by_source and spec and spec.by_source):
        return None
    if topology.policy.weights is not WeightPolicy.TE:
        return None
    return replace(topology, policy=replace(topology.policy, te=replace(spec, by_source=False)))


def _when_whole(_: Topology) -> dict[Algorithm, Sequence[Colouring]]:
    """The lanes with nothing drained, once they have been made."""
    return {}


def _undrained(topology: Topology) -> Topology:
    switches = [switch.name for switch in topology.switches]
    return topology.with_drained(False, nodes=switches, links=topology.drained_links)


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

    @by_identity
    def reached(routes: Sequence[NextHops]) -> int:
        return sum(spans.to_bits(hops.destinations) for hops in routes) & ~drained

    for index, source in enumerate(ends):
        before, after = reached(whole[source.name]), reached(reduced[source.name])
        if before != after and not source.drained and (lost := before & ~after & ~(1 << index)):
            return source.name, ends[(lost & -lost).bit_length() - 1].name
    return None


def _lopsided_notes(groups: Groups) -> Iterator[str]:
    is_lopsided = cache(lambda members: members.lopsided)

    @by_identity
    def has_one(entries: Sequence[tuple[Spans, Members]]) -> bool:
        return any(is_lopsided(members) for _, members in entries)

    if nodes := [node for node, entries in groups.items() if has_one(entries)]:
        yield (
            f"at {listing(nodes, 1)}, one next hop has over half the weight: offset rows leave it,"
            " at the price of their shares"
        )
