"""`weights: capacity`: each port is weighted by its part of the maximum flow to the destination.

A host's own link is on every path to it. It says nothing about which path is wider, and a slow
one would hide every difference, so flows are measured as far as the host's switches. That also
makes the hosts of a rack one destination.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from math import gcd, lcm
from typing import NamedTuple

from pecmp import spans
from pecmp.errors import InputError
from pecmp.routing import NextHops, Routing
from pecmp.topology import Link, Port, Topology
from pecmp.wording import listing

__all__ = ["capacity_routing"]

_Exits = tuple[tuple[str, int], ...]
"""The peer and the speed of each port in a group."""

_Ratio = tuple[int, ...] | None


def capacity_routing(topology: Topology, shortest: Routing) -> Routing:
    """Weights the next hops of `shortest`, splitting an entry where its destinations differ."""
    weigher = _Weigher(topology, shortest)
    return {
        node: tuple(part for entry in entries for part in weigher.split(node, entry))
        for node, entries in shortest.items()
    }


class Hop(NamedTuple):
    peer: str
    capacity: int  # of all parallel links together
    onward: "Way | None"  # None where the peer is the destination


class Way:
    """All shortest paths from a node to a destination.

    A Way names neither end, so nodes that see the same network ahead can share one.
    """

    def __init__(self, hops: Sequence[Hop]) -> None:
        self.hops = hops
        self.flows = self._flows()
        self.capacity = int(sum(self.flows))

    @cached_property
    def transit(self) -> dict[str, "Way"]:
        """The nodes on these paths, without either end."""
        nodes: dict[str, Way] = {}
        ahead = list(self.hops)
        while ahead:
            peer, _, onward = ahead.pop()
            if onward and peer not in nodes:
                nodes[peer] = onward
                ahead += onward.hops
        return nodes

    def _flows(self) -> Sequence[int | Fraction]:
        alone = [min(c, onward.capacity) if onward else c for _, c, onward in self.hops]
        if len(alone) == 1:
            return alone
        apart = sum(1 + len(hop.onward.transit) for hop in self.hops if hop.onward)
        return alone if apart == len(self.transit) else self._fair_flows(alone)

    def _fair_flows(self, alone: Sequence[int]) -> list[Fraction]:
        """The one maximum flow in which hops that share a bottleneck give way in proportion.

        Every hop carries the same part of what it could carry alone. The part is lowered until
        the flow fits; the hops behind the tightest cut stay there, and the rest rise again.
        """
        flows = [Fraction(flow) for flow in alone]
        rising = set(range(len(alone)))
        while rising:
            part, held = Fraction(1), rising
            while True:
                for index in rising:
                    flows[index] = part * alone[index]
                excess, behind = self._bottleneck(flows)
                if not excess:
                    break
                held = rising & behind
                part -= excess / sum(alone[index] for index in held)
            rising = rising - held
        return flows

    def _bottleneck(self, offered: Sequence[Fraction]) -> tuple[Fraction, set[int]]:
        """How much of the offered flow cannot arrive, and the hops that feed the minimum cut."""
        import networkx

        scale = lcm(*(flow.denominator for flow in offered))  # integers keep the cut exact
        source, sink = 0, 1  # no node's name
        graph = networkx.DiGraph()

        def edges() -> Iterator[tuple[str | int, Hop, int]]:
            for hop, flow in zip(self.hops, offered, strict=True):
                yield source, hop, int(flow * scale)
            for node, way in self.transit.items():
                yield from ((node, hop, hop.capacity * scale) for hop in way.hops)

        for node, hop, capacity in edges():
            peer = hop.peer if hop.onward else sink
            parallel = graph.get_edge_data(node, peer, {}).get("capacity", 0)
            graph.add_edge(node, peer, capacity=capacity + parallel)
        arrives, (near, _) = networkx.minimum_cut(graph, source, sink)
        behind = {index for index, hop in enumerate(self.hops) if hop.onward and hop.peer in near}
        return sum(offered) - Fraction(arrives, scale), behind


class _Weigher:
    def __init__(self, topology: Topology, shortest: Routing) -> None:
        self._topology, self._shortest = topology, shortest
        self._unlimited = _speed_of_unshaped_links(topology)
        self._racks = _racks(topology)
        self._routes: dict[str, spans.SpanMap[_Exits]] = {}
        self._ways: dict[int, dict[str, Way | None]] = defaultdict(dict)
        self._shared_ways: dict[tuple[Hop, ...], Way] = {}
        self._ratios: dict[tuple[_Exits, Way], _Ratio] = {}
        self._weighed: dict[_Exits, dict[_Ratio, int]] = defaultdict(dict)

    def split(self, node: str, entry: NextHops) -> Iterator[NextHops]:
        exits = self._exits(node, entry)
        if len({peer for peer, _ in exits}) <= 1:
            yield NextHops(entry.destinations, entry.ports, _ratio([speed for _, speed in exits]))
            return
        # Nodes with the same exits, such as the hosts of a rack, share this work.
        weighed, wanted = self._weighed[exits], spans.to_bits(entry.destinations)
        missing = wanted & ~sum(weighed.values())
        while missing:
            first, rack = self._racks[missing.bit_length() - 1]
            ratio = self._weigh(exits, first)
            weighed[ratio] = weighed.get(ratio, 0) | rack
            missing &= ~rack
        for ratio, destinations in weighed.items():
            if destinations & wanted:
                yield NextHops(spans.from_bits(destinations & wanted), entry.ports, ratio)

    def _weigh(self, exits: _Exits, destination: int) -> _Ratio:
        self._explore([peer for peer, _ in exits], destination)
        way = self._way(exits, destination)
        if (exits, way) not in self._ratios:
            # Each neighbour's flow per unit of speed, over one denominator.
            flows = list(zip(way.flows, (hop.capacity for hop in way.hops), strict=True))
            scale = lcm(*(flow.denominator * capacity for flow, capacity in flows))
            used = dict(zip(dict(exits), (f * scale // c for f, c in flows), strict=True))
            self._ratios[exits, way] = _ratio([speed * used[peer] for peer, speed in exits])
        return self._ratios[exits, way]

    def _explore(self, nodes: list[str], destination: int) -> None:
        """Finds the Way of each node, after those of the nodes beyond it."""
        ways = self._ways[destination]
        twins: dict[_Exits, Way] = {}
        while nodes:
            node = nodes.pop()
            if node in ways:
                continue
            exits = self._route(node, destination)
            if not exits or self._topology.nodes[exits[0][0]].is_host:
                ways[node] = None
            elif exits in twins:
                ways[node] = twins[exits]
            elif unknown := [peer for peer, _ in exits if peer not in ways]:
                nodes += [node, *unknown]
            else:
                ways[node] = twins[exits] = self._way(exits, destination)

    def _way(self, exits: _Exits, destination: int) -> Way:
        capacities: dict[str, int] = defaultdict(int)
        for peer, speed in exits:
            capacities[peer] += speed
        ways = self._ways[destination]
        hops = tuple(Hop(p if ways[p] else "", c, ways[p]) for p, c in capacities.items())
        if hops not in self._shared_ways:
            self._shared_ways[hops] = Way(hops)
        return self._shared_ways[hops]

    def _route(self, node: str, destination: int) -> _Exits:
        if node not in self._routes:
            entries = ((e.destinations, self._exits(node, e)) for e in self._shortest[node])
            self._routes[node] = spans.SpanMap(entries)
        return self._routes[node].get(destination) or ()

    def _exits(self, node: str, entry: NextHops) -> _Exits:
        ports = [self._topology.ports[node][index] for index in entry.ports]
        return tuple((port.peer, port.link.speed or self._unlimited) for port in ports)


def _ratio(amounts: Sequence[int]) -> _Ratio:
    divisor = gcd(*amounts)
    return tuple(amount // divisor for amount in amounts) if len(set(amounts)) > 1 else None


def _racks(topology: Topology) -> list[tuple[int, int]]:
    """For each destination: the first one behind the same switches, and all such as a bit mask."""

    def switches(ports: Sequence[Port]) -> frozenset[str]:
        return frozenset(port.peer for port in ports if topology.in_service(port.link))

    if not topology.hosts:
        return [(index, 1 << index) for index in range(len(topology.switches))]
    keys = [switches(topology.ports[host.name]) for host in topology.hosts]
    members: dict[frozenset[str], list[int]] = defaultdict(list)
    for index, key in enumerate(keys):
        members[key].append(index)
    racks = {key: (hosts[0], spans.to_bits(spans.of(hosts))) for key, hosts in members.items()}
    return [racks[key] for key in keys]


def _speed_of_unshaped_links(topology: Topology) -> int:
    """All are equal if no link between switches has a speed; else only a host's may lack one."""

    def joins_switches(link: Link) -> bool:
        return not (topology.nodes[link.a].is_host or topology.nodes[link.b].is_host)

    links = list(filter(joins_switches, topology.links))
    bare = [link for link in links if link.speed is None]
    if bare and len(bare) < len(links):
        some = listing([f"{link.a} to {link.b}" for link in bare], 1)
        cause = "`weights: capacity` cannot weigh links with a speed against links without one"
        remedy = "give every link between switches a speed, or none"
        raise InputError.of(f"{cause} ({some})", remedy)
    return sum(link.speed or 0 for link in topology.links) or 1
