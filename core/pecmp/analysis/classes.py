"""Classes of hosts that a plan treats alike, so that a few pairs can stand for all.

Two racks are alike if swapping them, ToRs included, leaves the plan as it was. This is read from
the tables and not from the fabric's shape: damage to one route puts its rack in a class of its own.

A destination's signature is the sum of a random 128-bit number for each route that covers it. That
costs one addition per run of destinations, and unequal signatures collide with odds of 2^-128.
"""

import random
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate

from pecmp import spans
from pecmp.plan import Plan, Route
from pecmp.spans import Spans
from pecmp.table import Matrix
from pecmp.topology import Port

Rack = tuple[str, ...]  # its ToRs


@dataclass(frozen=True, eq=False)
class HostClass:
    hosts: tuple[str, ...]


class HostClasses:
    def __init__(self, plan: Plan) -> None:
        topology = plan.topology
        self.rack_of: Mapping[str, Rack]
        groups: Iterable[Sequence[str]]
        if topology.hosts:
            signatures = _Signatures(plan)
            self.rack_of, groups = signatures.rack_of, signatures.groups()
        else:
            self.rack_of = {s.name: (s.name,) for s in topology.switches if not s.drained}
            groups = [[name] for name in self.rack_of]
        self.classes = [HostClass(tuple(hosts)) for hosts in groups]
        self.class_of = {host: own for own in self.classes for host in own.hosts}

    def sources(self, destination: str) -> Iterator[str]:
        """From each class, a host in the destination's rack and one in another, if any."""
        home = self.rack_of[destination]
        for own in self.classes:
            found: dict[bool, str] = {}
            for host in own.hosts:
                near = self.rack_of[host] == home
                if host != destination:
                    found.setdefault(near, host)
                if not near:
                    break  # racks are in order, so a destination that leads its class came first
            yield from found.values()


class _Signatures:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._topology = plan, plan.topology
        self._ports = self._topology.ports
        self.rack_of = {
            host.name: tuple(dict.fromkeys(port.peer for port in self._ports[host.name]))
            for host in self._topology.hosts
        }
        self._hosts: dict[Rack, list[str]] = defaultdict(list)
        for host, rack in self.rack_of.items():
            self._hosts[rack].append(host)
        index = self._topology.destination_index
        self._spans = {rack: spans.of(map(index.__getitem__, h)) for rack, h in self._hosts.items()}
        self._used: dict[int, frozenset[int]] = {}
        self._private = {} if plan.by_source else self._private_tors()
        self._steps = [0] * (len(self.rack_of) + 1)
        self._numbers: dict[Hashable, int] = {}
        self._random = random.Random(0)

    def groups(self) -> Iterable[list[str]]:
        self._add_switch_routes()
        self._add_source_routes()
        mates = self._mates()
        tors = {tor: self._as_source(tor, rack, mates) for tor, rack in self._private.items()}
        senders = {host: self._as_source(host, rack, mates) for host, rack in self.rack_of.items()}
        receivers = dict(zip(self.rack_of, accumulate(self._steps), strict=False))
        groups: dict[Hashable, list[str]] = defaultdict(list)
        for rack, hosts in self._hosts.items():
            own = [(senders[host], receivers[host]) for host in hosts]
            whole = self._number((tuple(tors.get(tor, tor) for tor in rack), tuple(sorted(own))))
            for host, signature in zip(hosts, own, strict=True):
                groups[whole, signature].append(host)
        return groups.values()

    def _private_tors(self) -> dict[str, Rack]:
        """ToRs that serve one rack and carry no other traffic. Only these can be swapped."""
        racks_at: dict[str, list[Rack]] = defaultdict(list)
        for rack in self._hosts:
            for tor in rack:
                racks_at[tor].append(rack)
        private = {
            tor: racks[0]
            for tor, racks in racks_at.items()
            if len(racks) == 1
            and all(p.peer in racks[0] or p.peer not in racks_at for p in self._ports[tor])
        }
        for switch in self._topology.switches:
            for route in self._plan.routes[switch.name]:
                for peer in self._peers(switch.name, route.matrix) & private.keys():
                    if not spans.within(route.destinations, self._spans[private[peer]]):
                        del private[peer]
        return {tor: rack for tor, rack in private.items() if all(t in private for t in rack)}

    def _add_switch_routes(self) -> None:
        index, hosts = self._topology.destination_index, self._topology.hosts
        for switch in self._topology.switches:
            name, own_rack = switch.name, self._private.get(switch.name)
            for number, route in enumerate(self._plan.routes[name]):
                first = hosts[route.destinations[0][0]].name
                rack, peers = self.rack_of[first], self._peers(name, route.matrix)
                if peers == {first} and route.destinations == ((index[first], index[first] + 1),):
                    shape = self._shape(name, route.matrix, (first,))
                    self._add(route.destinations, (rack.index(name), shape))
                elif all(self._private.get(peer) == rack for peer in peers):
                    self._add(route.destinations, (name, self._shape(name, route.matrix, rack)))
                elif own_rack is None or spans.overlap(route.destinations, self._spans[own_rack]):
                    self._add(route.destinations, (name, number))

    def _add_source_routes(self) -> None:
        for own in self._plan.by_source:
            self._add(own.sources, id(own))
            for name, routes in own.routes.items():
                for number, route in enumerate(routes):
                    self._add(route.destinations, (id(own), name, number))

    def _mates(self) -> dict[str, int]:
        """For each host, one in another rack that the switches so far treat the same."""
        alike: dict[int, dict[Rack, int]] = defaultdict(dict)
        signatures = list(accumulate(self._steps))
        for index, rack in enumerate(self.rack_of.values()):
            if len(alike[signatures[index]]) < 2:
                alike[signatures[index]].setdefault(rack, index)
        return {
            host: mate
            for index, (host, rack) in enumerate(self.rack_of.items())
            for other, mate in alike[signatures[index]].items()
            if other != rack
        }

    def _as_source(self, node: str, rack: Rack, mates: Mapping[str, int]) -> int:
        """Signs a host or a private ToR, and splits the destinations that it tells apart."""
        routes = [(route.destinations, route) for route in self._plan.routes[node]]
        home = self._spans[rack]
        pieces = spans.overlay(
            [one for one in routes if spans.overlap(one[0], home)], [(home, True)]
        )
        inside = [route for _, route, own in pieces if own]
        is_host = node in self.rack_of
        if not is_host or len(inside) == 1:
            outside = [(d, route) for d, route, own in pieces if route and not own]
            outside += (one for one in routes if not spans.overlap(one[0], home))
            routes = self._filled(outside, rack, mates)
        table = tuple(sorted((own, _identity(route)) for own, route in routes))
        if table not in self._numbers:
            for number, (own, _) in enumerate(table):
                self._add(own, (self._number(table), number))
        at_home = tuple(route and _identity(route) for route in inside) if is_host else ()
        wiring = tuple(self._wiring(port, rack) for port in self._ports[node])
        return self._number((self._topology.nodes[node].hash, self._number(table), at_home, wiring))

    def _filled(
        self, routes: list[tuple[Spans, Route]], rack: Rack, mates: Mapping[str, int]
    ) -> list[tuple[Spans, Route]]:
        """Routes a node's own rack like that rack's mates, so that twin nodes compare equal."""
        index = self._topology.destination_index
        homes: dict[int, list[int]] = defaultdict(list)
        for host in filter(mates.__contains__, self._hosts[rack]):
            homes[mates[host]].append(index[host])

        def filled(own: Spans) -> Spans:
            more = [
                i for mate in homes if spans.overlap(((mate, mate + 1),), own) for i in homes[mate]
            ]
            return spans.merge([*own, *spans.of(more)]) if more else own

        return [(filled(own), route) for own, route in routes]

    def _wiring(self, port: Port, rack: Rack) -> Hashable:
        if port.peer in self.rack_of:
            return None
        peer = rack.index(port.peer) if port.peer in rack else port.peer
        return peer, self._topology.in_service(port.link)

    def _shape(self, switch: str, matrix: Matrix, peers: Sequence[str]) -> Hashable:
        """The matrix with each port named by its peer's place in `peers` and its own among them."""
        ports = self._ports[switch]

        def rename(port: int) -> tuple[int, int]:
            first = port
            while first and ports[first - 1].peer == ports[port].peer:
                first -= 1
            return peers.index(ports[port].peer), port - first

        return tuple(tuple(map(rename, row)) for row in matrix.rows), id(matrix.row_of)

    def _peers(self, switch: str, matrix: Matrix) -> set[str]:
        if id(matrix) not in self._used:
            self._used[id(matrix)] = frozenset(port for row in matrix.rows for port in row)
        return {self._ports[switch][port].peer for port in self._used[id(matrix)]}

    def _add(self, destinations: Spans, token: Hashable) -> None:
        number = self._number(token)
        for start, stop in destinations:
            self._steps[start] += number
            self._steps[stop] -= number

    def _number(self, token: Hashable) -> int:
        if token not in self._numbers:
            self._numbers[token] = self._random.getrandbits(128)
        return self._numbers[token]


def _identity(route: Route) -> tuple[int, bool]:
    """Plans share equal matrices. One that does not only gets more classes."""
    return id(route.matrix), route.symmetric
