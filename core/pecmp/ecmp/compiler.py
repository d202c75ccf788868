"""The compiler's passes, in order.

shortest paths -> weights -> groups that fit -> offset rows -> (+ hop rows) -> matrices
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from pecmp import spans
from pecmp.analysis.escape import escapes_every_fault
from pecmp.cost import overflows
from pecmp.ecmp.assembly import assemble, with_symmetric_routes
from pecmp.ecmp.groups import GroupFitter, Groups, weighted_routing
from pecmp.ecmp.hop_rows import HopRows
from pecmp.ecmp.kept_rows import PathKeeper
from pecmp.ecmp.offset_rows import OffsetRows, make_offset_rows
from pecmp.ecmp.shortest import shortest_routing
from pecmp.errors import CompileError
from pecmp.plan import Plan
from pecmp.routing import Routing
from pecmp.selectors import SelectorField, bank_size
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
    return with_symmetric_routes(plan)


class _Chooser:
    """Picks among the ways to lay out offset rows."""

    def __init__(self, topology: Topology, groups: Groups, hops: HopRows, notes: list[str]) -> None:
        self._topology, self._groups, self._hops, self._notes = topology, groups, hops, notes
        self._room = bank_size(topology.selector) - hops.count
        self._automatic = topology.policy.offsets is OffsetScheme.AUTO

    def choose(self, previous: Plan | None) -> Plan:
        scheme = OffsetScheme.SPREAD if self._automatic else self._topology.policy.offsets
        offsets = self._offset_rows(scheme)
        fresh = self._assemble(offsets)
        if previous and (kept := self._keep_paths(previous, offsets, fresh)):
            return kept
        if self._automatic and self._rotation_misses_faults(fresh):
            for scheme in (OffsetScheme.RANKED, OffsetScheme.SUBSETS) if self._room >= 2 else ():
                plan = self._assemble(self._offset_rows(scheme))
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
        plan = fresh if kept is offsets else replace(self._assemble(kept), kept_paths=True)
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
        return (
            bool(suspect)
            and policy.weights is not WeightPolicy.TE
            and not escapes_every_fault(plan)
        )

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

    def _offset_rows(self, scheme: OffsetScheme) -> OffsetRows:
        return make_offset_rows(self._topology, self._groups, scheme, self._room)

    def _assemble(self, offsets: OffsetRows) -> Plan:
        return assemble(self._topology, offsets, self._hops)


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
