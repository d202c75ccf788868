"""The compiler's passes, in order."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from pecmp import spans
from pecmp.analysis.escape import escapes_every_fault
from pecmp.compiler import codes
from pecmp.compiler.assembly import assemble
from pecmp.compiler.evolve import Evolution
from pecmp.compiler.following import with_symmetric_routes
from pecmp.compiler.hops import HopRows
from pecmp.compiler.layout import Layout, lay_out
from pecmp.compiler.members import Groups
from pecmp.compiler.shortest import shortest_routing
from pecmp.compiler.weighting import GroupFitter, weighted_routing
from pecmp.cost import overflows
from pecmp.errors import CompileError
from pecmp.plan import Plan
from pecmp.routing import Routing
from pecmp.selectors import SelectorField
from pecmp.topology import OffsetScheme, Topology, WeightPolicy
from pecmp.weights import Algorithm

_OVERFLOWS_SHOWN = 10


def compile_fabric(
    topology: Topology,
    previous: Plan | None = None,
    *,
    routing: Routing | None = None,
    reduction: Algorithm = Algorithm.OPTIMAL,
) -> Plan:
    """Raises CompileError if the selectors or the tables cannot hold the policy.

    Given the running plan as `previous`, flows keep their paths wherever the change allows.
    `routing` replaces the weight policy's result; `reduction` fits weights into tables.
    """
    if topology.rotor:
        from pecmp.ucmp.compiler import compile_rotor

        return compile_rotor(topology, previous)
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
        raise CompileError(
            "; ".join(problems[:_OVERFLOWS_SHOWN] + [f"and {more} more"] * (more > 0))
            + ". Both banks count. Raise the limits, or use fewer rows (policy.hop: false, or"
            " policy.offsets: subsets)"
        )
    if topology.policy.offset:
        notes += _lopsided_notes(groups)
    plan = replace(plan, notes=tuple(notes), oversubscription=fitter.oversubscription)
    return with_symmetric_routes(plan)


class _Chooser:
    """Picks among the ways to lay out offset rows."""

    def __init__(self, topology: Topology, groups: Groups, hops: HopRows, notes: list[str]) -> None:
        self._topology, self._groups, self._hops, self._notes = topology, groups, hops, notes
        self._room = codes.room(topology.selector) - hops.count
        self._automatic = topology.policy.offsets is OffsetScheme.AUTO

    def choose(self, previous: Plan | None) -> Plan:
        scheme = OffsetScheme.SPREAD if self._automatic else self._topology.policy.offsets
        layout = self._lay_out(scheme)
        fresh = self._assemble(layout)
        if previous and not previous.rotor and (kept := self._keep_paths(previous, layout, fresh)):
            return kept
        if self._automatic and self._rotation_has_gaps(fresh):
            for scheme in (OffsetScheme.RANKED, OffsetScheme.SUBSETS) if self._room >= 2 else ():
                plan = self._assemble(self._lay_out(scheme))
                if not overflows(plan) and escapes_every_fault(plan):
                    self._notes.append(
                        f"rotated rows would not escape every fault here, so the rows are {scheme}"
                        " and connections are marked from their first packet"
                    )
                    return plan
        return fresh

    def _keep_paths(self, previous: Plan, layout: Layout, fresh: Plan) -> Plan | None:
        evolution = Evolution(self._topology, previous, self._hops, self._notes.append)
        if not evolution.applies_to(layout):
            return None
        kept = evolution.lay_out(layout, self._room)
        plan = fresh if kept is layout else replace(self._assemble(kept), kept_paths=True)
        if overflows(plan):
            self._notes.append("flows may move: rows that keep their paths do not fit the tables")
            return None
        # A drain passes; it is not worth moving every flow to a scheme without gaps.
        if not self._topology.has_drains and self._rotation_has_gaps(plan):
            return None
        return plan

    def _rotation_has_gaps(self, plan: Plan) -> bool:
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

    def _lay_out(self, scheme: OffsetScheme) -> Layout:
        return lay_out(self._topology, self._groups, scheme, self._room)

    def _assemble(self, layout: Layout) -> Plan:
        return assemble(self._topology, layout, self._hops)


def _refuse_hashed_selector(topology: Topology) -> None:
    if topology.selector.field is SelectorField.FLOW_LABEL:
        for node in topology.nodes.values():
            if node.hash.flow_label:
                raise CompileError(
                    f"{node.name} hashes the flow label, which carries the selector",
                    remedy="set hash.flow_label to false",
                )


def _refuse_partition(topology: Topology, cabled: Routing, live: Routing) -> None:
    ends = topology.destinations
    drained = spans.to_bits(spans.of(index for index, end in enumerate(ends) if end.drained))
    for index, source in enumerate(ends):
        before, after = (
            sum(spans.to_bits(hops.destinations) for hops in routing[source.name])
            for routing in (cabled, live)
        )
        if not source.drained and (lost := before & ~after & ~drained & ~(1 << index)):
            other = ends[(lost & -lost).bit_length() - 1]
            raise CompileError(
                f"the drains leave no path from {source.name} to {other.name}",
                remedy="undrain something on their way",
            )


def _lopsided_notes(groups: Groups) -> Iterator[str]:
    nodes = [
        node for node, entries in groups.items() if any(m.lopsided for m in {m for _, m in entries})
    ]
    if nodes:
        more = f" and {len(nodes) - 1} more" if len(nodes) > 1 else ""
        yield (
            f"at {nodes[0]}{more}, one next hop has over half the weight: offset rows leave it, at"
            " the price of their shares"
        )
