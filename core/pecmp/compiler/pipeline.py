"""The compiler's passes, in order."""

from dataclasses import replace

from pecmp.compiler import codes
from pecmp.compiler.assembly import assemble
from pecmp.compiler.hops import HopRows
from pecmp.compiler.layout import lay_out
from pecmp.compiler.shortest import shortest_routing
from pecmp.compiler.weighting import GroupFitter, weighted_routing
from pecmp.plan import Plan
from pecmp.routing import Routing
from pecmp.topology import OffsetScheme, Topology
from pecmp.weights import Algorithm


def compile_fabric(
    topology: Topology,
    previous: Plan | None = None,
    *,
    routing: Routing | None = None,
    reduction: Algorithm = Algorithm.OPTIMAL,
) -> Plan:
    notes: list[str] = []
    hops = HopRows(topology, shortest_routing(topology, use_drained=True))
    routing = routing or weighted_routing(topology, shortest_routing(topology), notes.append)
    groups = GroupFitter(topology, hops, reduction).groups(routing)
    scheme = topology.policy.offsets
    scheme = OffsetScheme.SPREAD if scheme is OffsetScheme.AUTO else scheme
    layout = lay_out(topology, groups, scheme, codes.room(topology.selector) - hops.count)
    plan = assemble(topology, layout, hops)
    routes = {n: tuple(replace(r, symmetric=True) for r in own) for n, own in plan.routes.items()}
    return replace(plan, routes=routes, notes=tuple(notes))
