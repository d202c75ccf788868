"""Shortest-path next hops, for all destinations at once.

Hosts with the same attachments form a rack, and a set of racks is one integer, so a single
breadth-first search carries every destination over each link in one operation.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cache
from operator import attrgetter

from pecmp import spans
from pecmp.routing import NextHops, Routing
from pecmp.spans import Spans
from pecmp.topology import Link, Port, Topology

Peers = Mapping[str, tuple[int, ...]]  # a node's usable ports, by peer
Layers = list[dict[str, int]]  # layers[d][switch]: the racks that lie d switch hops away


def shortest_routing(topology: Topology, *, use_drained: bool = False) -> Routing:
    """A switch gets a route only for destinations whose traffic can reach it."""
    if use_drained or not topology.beside_drains:
        return topology.regardless_of_drains(_cabled_routing)
    return _Search(topology, topology.beside_drains).routing()


def _cabled_routing(topology: Topology) -> Routing:
    return _Search(topology, ()).routing()


class _Cabling:
    """Each node's ports, and each switch's routes to its own hosts, with nothing drained."""

    def __init__(self, topology: Topology) -> None:
        self.peers = {n: _peers(own, attrgetter("routed")) for n, own in topology.ports.items()}
        self.last_hops = {
            s.name: _last_hops(topology, self.peers[s.name]) for s in topology.switches
        }


class _Search:
    def __init__(self, topology: Topology, beside_drains: Collection[str]) -> None:
        self._topology, cabling = topology, topology.regardless_of_drains(_Cabling)
        reduced = {n: _peers(topology.ports[n], topology.in_service) for n in beside_drains}
        self._peers = cabling.peers | reduced
        self._last_hops = cabling.last_hops | {
            name: _last_hops(topology, own) for name, own in reduced.items()
        }
        self._neighbours = {
            switch.name: [p for p in self._peers[switch.name] if not topology.nodes[p].is_host]
            for switch in topology.switches
        }
        racks: dict[object, list[str]] = defaultdict(list)
        for node in topology.destinations:
            key = tuple(self._peers[node.name].items()) if node.is_host else node.name
            racks[key].append(node.name)
        self._racks = list(racks.values())
        index = topology.destination_index
        self._rack_spans = [spans.of(index[name] for name in rack) for rack in self._racks]
        # False where a drained host link has split a rack around one of its hosts.
        self._racks_are_in_order = all(len(own) == 1 for own in self._rack_spans)

    def routing(self) -> Routing:
        layers = self._search()
        spans_of = cache(self._to_spans)

        def next_hops(node: str, via: Mapping[str, int]) -> Iterator[NextHops]:
            return (NextHops(spans_of(racks), ports) for racks, ports in self._split(node, via))

        routing: dict[str, tuple[NextHops, ...]] = {}
        if self._topology.hosts:
            entries = [self._entry_points(rack[0], layers) for rack in self._racks]
            for rack, via in zip(self._racks, entries, strict=True):
                routing |= dict.fromkeys(rack, tuple(next_hops(rack[0], via)))
            self._keep_used(layers, entries)
        by_switch: dict[str, dict[int, int]] = defaultdict(dict)
        for distance, layer in enumerate(layers):
            for switch, racks in layer.items():
                by_switch[switch][distance] = racks
        for switch, neighbours in self._neighbours.items():
            via = {peer: _nearer(by_switch[switch], by_switch[peer]) for peer in neighbours}
            hops = (*next_hops(switch, via), *self._last_hops[switch])
            routing[switch] = tuple(sorted(hops, key=attrgetter("destinations")))
        return routing

    def _search(self) -> Layers:
        frontier: dict[str, int] = defaultdict(int)
        for number, rack in enumerate(self._racks):
            for switch in self._peers[rack[0]] if self._topology.hosts else rack:
                frontier[switch] |= 1 << number
        seen = defaultdict(int, frontier)
        layers = []
        while frontier:
            layers.append(frontier)
            offered: dict[str, int] = defaultdict(int)
            for switch, racks in frontier.items():
                for peer in self._neighbours[switch]:
                    offered[peer] |= racks
            frontier = {s: new for s, racks in offered.items() if (new := racks & ~seen[s])}
            for switch, racks in frontier.items():
                seen[switch] |= racks
        return layers

    def _entry_points(self, host: str, layers: Layers) -> dict[str, int]:
        """The racks that a host reaches soonest through each of its switches."""
        via = dict.fromkeys(self._peers[host], 0)
        reached = 0
        for layer in layers:
            nearer = reached
            for switch in via:
                via[switch] |= layer.get(switch, 0) & ~nearer
                reached |= via[switch]
        return via

    def _keep_used(self, layers: Layers, entries: list[dict[str, int]]) -> None:
        used: dict[str, int] = defaultdict(int)
        for via in entries:
            for switch, racks in via.items():
                used[switch] |= racks
        for distance in reversed(range(len(layers))):
            layer = {s: kept for s, racks in layers[distance].items() if (kept := racks & used[s])}
            layers[distance] = layer
            nearer = layers[distance - 1] if distance else {}
            for switch, racks in layer.items():
                for peer in self._neighbours[switch]:
                    if peer in nearer:
                        used[peer] |= racks & nearer[peer]

    def _split(self, node: str, via: Mapping[str, int]) -> list[tuple[int, tuple[int, ...]]]:
        """Splits the racks into sets that have the same next hops."""
        offers: dict[int, tuple[int, ...]] = defaultdict(tuple)
        for peer, racks in via.items():
            if racks:
                offers[racks] += self._peers[node][peer]
        parts: list[tuple[int, tuple[int, ...]]] = []
        covered = 0
        for racks, ports in offers.items():
            if racks & covered:
                inside = [(own & racks, tuple(sorted(old + ports))) for own, old in parts]
                outside = [(own & ~racks, old) for own, old in parts]
                parts = [part for part in inside + outside if part[0]]
            if racks & ~covered:
                parts.append((racks & ~covered, ports))
            covered |= racks
        return parts

    def _to_spans(self, racks: int) -> Spans:
        runs, own = spans.from_bits(racks), self._rack_spans
        if self._racks_are_in_order:
            return tuple((own[first][0][0], own[stop - 1][0][1]) for first, stop in runs)
        return spans.merge(span for rack in spans.indexes(runs) for span in own[rack])


def _peers(ports: Sequence[Port], usable: Callable[[Link], bool]) -> Peers:
    peers: dict[str, tuple[int, ...]] = {}
    for index, port in enumerate(ports):
        if usable(port.link):
            peers[port.peer] = (*peers.get(port.peer, ()), index)
    return peers


def _last_hops(topology: Topology, peers: Peers) -> list[NextHops]:
    index = topology.destination_index
    hosts = (peer for peer in peers if topology.nodes[peer].is_host)
    return [NextHops(((index[host], index[host] + 1),), peers[host]) for host in hosts]


def _nearer(own: Mapping[int, int], peer: Mapping[int, int]) -> int:
    racks = 0
    for distance, at_distance in own.items():
        if distance - 1 in peer:
            racks |= at_distance & peer[distance - 1]
    return racks
