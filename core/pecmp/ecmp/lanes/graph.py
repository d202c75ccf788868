"""The two lanes that a colouring of the switches gives, and where they meet.

A lane takes, of all the routes to a destination, those that cross the fewest switches of the other
colour. That count is the same in both directions, so replies keep to the same switches.

Sets of destinations are bit masks, so each step over a link serves all destinations at once.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from pecmp import spans
from pecmp.ecmp.groups import Groups
from pecmp.topology import Topology

Colouring = Mapping[str, int]  # 0 or 1, for each switch that some node can choose
Masks = dict[str, int]  # destinations, by node
Edges = defaultdict[str, Masks]  # the destinations routed over a link, by one end, then the other


class Lane(NamedTuple):
    onward: Edges
    backward: Edges
    carried: Masks  # what reaches each node in this lane


class Meeting(NamedTuple):
    """From `source` to these destinations, both lanes cross a switch that has a way round."""

    switch: str
    source: str
    destinations: int


@dataclass(frozen=True)
class Split:
    colouring: Colouring
    lanes: tuple[Lane, Lane]


class RouteGraph:
    """Row 0 of every node. Hosts only send here: a switch that has one attached is the end."""

    def __init__(self, topology: Topology, groups: Groups) -> None:
        self.topology, self.groups = topology, groups
        self.bits = cache(spans.to_bits)
        self.steps = 0  # links followed so far, by which a search bounds its work
        self.onward: Edges = defaultdict(dict)
        self._ends: Masks = defaultdict(int)
        self._ways_round: dict[str, Masks] = {}
        firsts: dict[object, str] = {}
        # Hosts with the same routes have the same lanes, so the first stands for the others.
        self.stand_in = {
            name: firsts.setdefault((*(p.peer for p in topology.ports[name]), *own), name)
            for name, own in groups.items()
            if topology.nodes[name].is_host
        }
        for node in groups:
            if self.stand_in.get(node, node) == node:
                self._add_routes(node)
        self._backward = _reversed(self.onward)
        self.size = sum(map(len, self.onward.values()))  # links, once for each direction in use
        self._sent: Masks = defaultdict(int)
        for name, index in topology.destination_index.items():
            if not topology.hosts:
                self._ends[name] = 1 << index
            sender = self.stand_in.get(name, name)
            for routed in self.onward[sender].values():
                self._sent[sender] |= routed & ~(1 << index)
        once = self._multi_homed = 0
        for attached in self._ends.values():
            self._multi_homed |= once & attached
            once |= attached

    def _add_routes(self, node: str) -> None:
        ports, onward = self.topology.ports[node], self.onward[node]
        for destinations, members in self.groups[node]:
            mask = self.bits(destinations)
            for port in members.ports:
                if (peer := ports[port].peer) in self.stand_in:
                    self._ends[node] |= mask
                else:
                    onward[peer] = onward[peer] | mask if peer in onward else mask

    def is_tree_like(self) -> bool:
        """Whether every path climbs the tiers and then only descends."""
        nodes = self.topology.nodes
        for node, peers in self.onward.items():
            tier, falling = nodes[node].tier, 0
            for above, routed in self._backward[node].items():
                falling |= routed if nodes[above].tier > tier else 0
            for peer, routed in peers.items():
                if nodes[peer].tier == tier or (nodes[peer].tier > tier and routed & falling):
                    return False
        return True

    def switches_between(self, source: str, destination: int) -> list[str]:
        return [*self._flood(self.onward, {source: 1 << destination})][1:]

    def split(self, colouring: Colouring) -> Split:
        return Split(colouring, (self._lane(colouring, 0), self._lane(colouring, 1)))

    def _lane(self, colouring: Colouring, colour: int) -> Lane:
        """Searches back from the destinations, crossing one more foreign switch at each level."""
        foreign = {switch for switch, own in colouring.items() if own != colour}
        backward: Edges = defaultdict(dict)
        found, cheaper = defaultdict(int, self._ends), Masks()
        wave = {switch: own for switch, own in found.items() if switch not in foreign}
        dearer = defaultdict(
            int, {switch: own for switch, own in found.items() if switch in foreign}
        )
        while wave or dearer:
            if not wave:
                wave, dearer, cheaper = dearer, defaultdict(int), dict(found)
            following: Masks = defaultdict(int)
            for peer, reached in wave.items():
                self.steps += len(self._backward[peer])
                taken = backward[peer]
                for node, routed in self._backward[peer].items():
                    if (best := reached & routed) and (best := best & ~cheaper.get(node, 0)):
                        taken[node] = taken.get(node, 0) | best
                        if new := best & ~found[node]:
                            found[node] |= new
                            (dearer if node in foreign else following)[node] |= new
            wave = following
        onward = _reversed(backward)
        return Lane(onward, backward, self._flood(onward, self._sent))

    def leaves_links_idle(self, split: Split) -> bool:
        return not all(
            any(lane.onward[node].get(peer, 0) & lane.carried.get(node, 0) for lane in split.lanes)
            for node, peers in self.onward.items()
            for peer in peers
            if node not in self.stand_in
        )

    def meetings(self, split: Split) -> Iterator[Meeting]:
        first, second = split.lanes
        for switch, carried in first.carried.items():
            only_way_in = self._ends.get(switch, 0) & ~self._multi_homed
            both = carried & second.carried.get(switch, 0) & ~only_way_in
            if not both or switch in self.stand_in:
                continue
            a, b = (self._flood(lane.backward, {switch: both}) for lane in split.lanes)
            for source, own in a.items():
                shared = own & b.get(source, 0) & self._sent.get(source, 0)
                if shared and (shared := shared & self._way_round(switch).get(source, 0)):
                    yield Meeting(switch, source, shared)

    def _way_round(self, switch: str) -> Masks:
        """For each node that may cross `switch`: toward which destinations it need not."""
        if switch not in self._ways_round:
            crossing = self._flood(self._backward, {switch: -1})
            leaving: Masks = defaultdict(int)
            for node in crossing.keys() - {switch}:
                for peer, routed in self.onward[node].items():
                    leaving[node] |= routed & crossing[node] & ~crossing.get(peer, 0)
            self._ways_round[switch] = self._flood(self._backward, leaving)
        return self._ways_round[switch]

    def _flood(self, edges: Edges, wave: Masks) -> Masks:
        """Carries each destination from the nodes of `wave` over all edges that route it."""
        reached = dict(wave)
        while wave:
            offered: Masks = defaultdict(int)
            for node, carried in wave.items():
                self.steps += len(edges[node])
                for peer, routed in edges[node].items():
                    if passed := carried & routed:
                        offered[peer] |= passed
            wave = {n: new for n, own in offered.items() if (new := own & ~reached.get(n, 0))}
            for node, new in wave.items():
                reached[node] = reached.get(node, 0) | new
        return reached


def _reversed(edges: Edges) -> Edges:
    turned: Edges = defaultdict(dict)
    for node, peers in edges.items():
        for peer, routed in peers.items():
            turned[peer][node] = routed
    return turned
