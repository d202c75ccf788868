"""`weights: capacity`: each port is weighted by its part of the maximum flow to the destination.

A host's own link is on every path to it. It says nothing about which path is wider, and a slow
one would hide every difference, so flows are measured as far as the host's switches. That also
makes the hosts of a rack one destination.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from math import gcd, lcm

from pecmp import spans
from pecmp.errors import InputError
from pecmp.routing import NextHops, Routing
from pecmp.topology import Link, Port, Topology
from pecmp.weights.maxflow import Hop, Way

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


class _Weigher:
    def __init__(self, topology: Topology, shortest: Routing) -> None:
        self._topology, self._shortest = topology, shortest
        self._unlimited = _speed_of_unshaped_links(topology)
        self._racks = _racks(topology)
        self._sorted_routes: dict[str, list[tuple[int, int, _Exits]]] = {}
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
        if node not in self._sorted_routes:
            entries = [(e.destinations, self._exits(node, e)) for e in self._shortest[node]]
            self._sorted_routes[node] = sorted((*run, x) for runs, x in entries for run in runs)
        routes = self._sorted_routes[node]
        place = bisect_right(routes, destination, key=lambda route: route[0])
        return routes[place - 1][2] if place and destination < routes[place - 1][1] else ()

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
        others = f" and {len(bare) - 1} more" if len(bare) > 1 else ""
        raise InputError.of(
            f"`weights: capacity` cannot weigh links with a speed against links without one "
            f"({bare[0].a} to {bare[0].b}{others})",
            "give every link between switches a speed, or none",
        )
    return sum(link.speed or 0 for link in topology.links) or 1
