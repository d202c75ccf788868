"""A TE solution compiled into a plan, and the load that its tables put on each cable."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import TopologicalSorter
from itertools import product
from typing import NamedTuple

from pecmp import spans
from pecmp.builder import with_own_seed
from pecmp.compiler import compile_fabric
from pecmp.ecmp.groups import fitted_routing
from pecmp.ecmp.shortest import shortest_routing
from pecmp.plan import Plan, Route
from pecmp.routing import NextHops, Routing
from pecmp.te.flows import destinations_of, ends_at
from pecmp.te.solution import Solution
from pecmp.te.tables import routing_of, table_notes
from pecmp.te_spec import Demand, TeSpec
from pecmp.topology import Topology, WeightPolicy
from pecmp.verify import PlanReport, verify
from pecmp.weights import Algorithm


class CableUse(NamedTuple):
    """The utilisation of one direction of one cable, under the flow that a solution carries."""

    src: str
    dst: str
    port: str
    solved: float
    implemented: float
    ecmp: float


@dataclass(frozen=True)
class Implementation:
    plan: Plan
    cables: tuple[CableUse, ...]

    @property
    def max_utilisation(self) -> float:
        return max((cable.implemented for cable in self.cables), default=0.0)

    @property
    def max_ecmp_utilisation(self) -> float:
        return max((cable.ecmp for cable in self.cables), default=0.0)

    @cached_property
    def report(self) -> PlanReport:
        """What the verifier proves of the plan."""
        return verify(self.plan)


def implement(
    topology: Topology, solution: Solution, *, reduction: Algorithm = Algorithm.OPTIMAL
) -> Implementation:
    """Compiles as `weights: te` would, but from a solution that is at hand.

    Another `reduction` gives that algorithm's own result, without rebalancing.
    """
    if topology.policy.weights is not WeightPolicy.TE:
        sharing = Counter(switch.hash for switch in topology.switches)
        switches = (
            replace(s, hash=with_own_seed(s.hash, s.name)) if sharing[s.hash] > 1 else s
            for s in topology.switches
        )
        topology = replace(topology, switches=tuple(switches))
    stated = topology.policy.te
    has_chosen = stated and (stated.by_source or stated.settings.spread)
    by_source = stated.by_source if stated and has_chosen else bool(solution.settings.spread)
    spec = TeSpec((*solution.demands, *solution.unroutable), solution.settings, by_source)
    topology = replace(topology, policy=replace(topology.policy, weights=WeightPolicy.TE, te=spec))
    shortest = shortest_routing(topology)
    fit = fitted_routing if reduction is Algorithm.OPTIMAL else None
    routing = routing_of(topology, solution, shortest, fit)
    plan = compile_fabric(topology, routing=routing, reduction=reduction)
    plan = replace(plan, notes=(*table_notes(topology, solution), *plan.notes))
    return Implementation(plan, tuple(compare_loads(solution, plan, shortest)))


def compare_loads(solution: Solution, plan: Plan, shortest: Routing) -> list[CableUse]:
    """Assumes many small flows, so that a group splits its traffic exactly by its slots."""
    topology = plan.topology
    flows = zip(solution.demands, solution.carried, strict=True)
    carried = [demand._replace(rate=flow) for demand, flow in flows]
    implemented = port_loads(topology, ordinary_routing(plan), carried)
    ecmp = port_loads(topology, shortest, carried)
    solved = {link[:2]: link.utilisation for link in solution.links}
    return [
        CableUse(
            node,
            port.peer,
            port.name,
            solved[node, port.peer],
            implemented[node, index] / port.link.speed,
            ecmp[node, index] / port.link.speed,
        )
        for node, ports in topology.ports.items()
        for index, port in enumerate(ports)
        if (node, port.peer) in solved and port.link.speed and topology.in_service(port.link)
    ]


def ordinary_routing(plan: Plan) -> Routing:
    """Row 0 of every matrix: where unmarked packets go."""

    def next_hops(route: Route, sources: spans.Spans = ()) -> NextHops:
        slots = Counter(route.matrix.rows[0])
        ports = tuple(sorted(slots))
        return NextHops(route.destinations, ports, tuple(slots[port] for port in ports), sources)

    return {
        node: (
            *map(next_hops, routes),
            *(
                next_hops(r, own.sources)
                for own in plan.by_source
                for r in own.routes.get(node, ())
            ),
        )
        for node, routes in plan.routes.items()
    }


def port_loads(
    topology: Topology, routing: Routing, demands: Iterable[Demand]
) -> Mapping[tuple[str, int], float]:
    """Bit/s leaving by node and port index."""
    index = topology.destination_index
    special = {entry.sources for entries in routing.values() for entry in entries}
    sources_of = spans.SpanMap((sources, sources) for sources in special)
    entering: dict[tuple[spans.Spans, str], dict[str, float]] = defaultdict(
        lambda: defaultdict(float)
    )
    for src, dst, rate in demands:
        origins = [sources_of.get(index[name]) or () for name in ends_at(topology, src)] or [()]
        hosts = destinations_of(topology, dst)
        for (sources, count), host in product(Counter(origins).items(), hosts):
            entering[sources, host][src] += rate * (count / len(origins)) / len(hosts)
    wanted = spans.to_bits(spans.of(index[name] for _, name in entering))
    toward: dict[tuple[spans.Spans, int], dict[str, NextHops]] = defaultdict(dict)
    for node, entries in routing.items():
        for entry in entries:
            for end in spans.indexes(spans.from_bits(spans.to_bits(entry.destinations) & wanted)):
                toward[entry.sources, end][node] = entry

    loads: dict[tuple[str, int], float] = defaultdict(float)
    for (sources, destination), waiting in entering.items():
        hops = toward[(), index[destination]] | toward[sources, index[destination]]
        hops.pop(destination, None)
        peers = {node: [topology.ports[node][p].peer for p in hops[node].ports] for node in hops}
        for node in reversed(list(TopologicalSorter(peers).static_order())):
            if waiting[node] and node in hops:
                weights = hops[node].weights or (1,) * len(peers[node])
                per_weight = waiting[node] / sum(weights)
                for port, peer, weight in zip(hops[node].ports, peers[node], weights, strict=True):
                    loads[node, port] += per_weight * weight
                    waiting[peer] += per_weight * weight
    return loads
