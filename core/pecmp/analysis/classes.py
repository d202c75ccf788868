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
from pecmp.memo import by_identity
from pecmp.plan import Plan, Route
from pecmp.spans import Spans
from pecmp.table import Matrix
from pecmp.topology import Port, Topology

Rack = tuple[str, ...]  # its ToRs
Mates = Mapping[Rack, list[tuple[Spans, Spans]]]  # a host elsewhere, and its likes here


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


class _Racks:
    def __init__(self, topology: Topology) -> None:
        ports, index = topology.ports, topology.destination_index
        self.rack_of = {
            host.name: tuple(dict.fromkeys(port.peer for port in ports[host.name]))
            for host in topology.hosts
        }
        self.hosts: dict[Rack, list[str]] = defaultdict(list)
        for host, rack in self.rack_of.items():
            self.hosts[rack].append(host)
        self.spans = {rack: spans.of(map(index.__getitem__, h)) for rack, h in self.hosts.items()}
        # Hosts with one number have the same hash, and the same links unless some are drained.
        kinds: dict[Hashable, int] = {}
        self.cabling = {
            host.name: kinds.setdefault(
                (host.hash, *((p.peer, p.link.routed) for p in ports[host.name])), len(kinds)
            )
            for host in topology.hosts
        }


class _Signatures:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._topology = plan, plan.topology
        self._ports = self._topology.ports
        racks = self._topology.regardless_of_drains(_Racks)
        self.rack_of, self._hosts, self._spans = racks.rack_of, racks.hosts, racks.spans
        self._cabling = racks.cabling
        self._used = by_identity(_ports_in)
        self._shapes: dict[tuple[int, int], int] = {}
        self._routes = {s.name: self._with_peers(s.name) for s in self._topology.switches}
        self._private = {} if plan.by_source else self._private_tors()
        self._steps = [0] * (len(self.rack_of) + 1)
        self._numbers: dict[Hashable, int] = {}
        self._random = random.Random(0)

    def groups(self) -> Iterable[list[str]]:
        self._add_switch_routes()
        self._add_source_routes()
        mates = self._mates()
        tors = {tor: self._as_source(tor, rack, mates) for tor, rack in self._private.items()}
        senders: dict[str, int] = {}
        signed: dict[Hashable, int] = {}
        routes, beside_drains = self._plan.routes, self._topology.beside_drains
        for host, rack in self.rack_of.items():
            twins = host if host in beside_drains else (id(routes[host]), self._cabling[host])
            if twins not in signed:
                signed[twins] = self._as_source(host, rack, mates)
            senders[host] = signed[twins]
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
        for routes in self._routes.values():
            for route, peers in routes:
                for peer in peers:
                    home = private.get(peer)
                    if home and not spans.within(route.destinations, self._spans[home]):
                        del private[peer]
        return {tor: rack for tor, rack in private.items() if all(t in private for t in rack)}

    def _add_switch_routes(self) -> None:
        hosts = self._topology.hosts
        for name, routes in self._routes.items():
            own_rack = self._private.get(name)
            for number, (route, peers) in enumerate(routes):
                first = hosts[index := route.destinations[0][0]].name
                rack = self.rack_of[first]
                if peers == {first} and route.destinations == ((index, index + 1),):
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

    def _mates(self) -> Mates:
        """For each host, one in another rack that the switches so far treat the same."""
        signatures = list(accumulate(self._steps))
        by_rack: dict[Rack, dict[int, list[int]]] = {}
        alike: dict[int, list[tuple[Rack, int]]] = defaultdict(list)
        for rack, own in self._spans.items():
            kinds = by_rack.setdefault(rack, {})
            for index in spans.indexes(own):
                kinds.setdefault(signatures[index], []).append(index)
            for signature, indexes in kinds.items():
                alike[signature].append((rack, indexes[0]))
        mates: dict[Rack, list[tuple[Spans, Spans]]] = {}
        for rack, kinds in by_rack.items():
            mates[rack] = []
            for signature, indexes in kinds.items():
                if others := [mate for other, mate in alike[signature][:2] if other != rack]:
                    here = self._spans[rack] if len(kinds) == 1 else spans.of(indexes)
                    mates[rack].append((((others[-1], others[-1] + 1),), here))
        return mates

    def _as_source(self, node: str, rack: Rack, mates: Mates) -> int:
        """Signs a host or a private ToR, and splits the destinations that it tells apart."""
        routes = [(route.destinations, route) for route in self._plan.routes[node]]
        home, is_host = self._spans[rack], node in self.rack_of
        if not is_host:  # of a ToR, only what leads out of the rack counts here
            low, high = home[0]
            routes = [(d, route) for d, route in routes if d[0][0] < low or d[-1][1] > high]
        near = [one for one in routes if spans.overlap(one[0], home)]
        pieces = spans.overlay(near, [(home, True)]) if near or is_host else []
        inside = [route for _, route, own in pieces if own]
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
        self, routes: list[tuple[Spans, Route]], rack: Rack, mates: Mates
    ) -> list[tuple[Spans, Route]]:
        """Routes a node's own rack like that rack's mates, so that twin nodes compare equal."""
        homes = mates[rack]

        def filled(own: Spans) -> Spans:
            more = [span for mate, home in homes if spans.overlap(mate, own) for span in home]
            return spans.merge([*own, *more]) if more else own

        return [(filled(own), route) for own, route in routes]

    def _wiring(self, port: Port, rack: Rack) -> Hashable:
        if port.peer in self.rack_of:
            return None
        peer = rack.index(port.peer) if port.peer in rack else port.peer
        return peer, self._topology.in_service(port.link)

    def _shape(self, switch: str, matrix: Matrix, peers: Sequence[str]) -> int:
        """The matrix with each port named by its peer's place in `peers` and its own among them."""
        ports, used = self._ports[switch], self._used(matrix)
        if len(used) == 1 and (not used[0] or ports[used[0] - 1].peer != ports[used[0]].peer):
            # The usual case, a lone link, depends on nothing but its peer's place.
            key = id(matrix), peers.index(ports[used[0]].peer)
            if key not in self._shapes:
                self._shapes[key] = self._renamed(ports, matrix, peers)
            return self._shapes[key]
        return self._renamed(ports, matrix, peers)

    def _renamed(self, ports: Sequence[Port], matrix: Matrix, peers: Sequence[str]) -> int:
        def rename(port: int) -> tuple[int, int]:
            first = port
            while first and ports[first - 1].peer == ports[port].peer:
                first -= 1
            return peers.index(ports[port].peer), port - first

        rows = tuple(tuple(map(rename, row)) for row in matrix.rows)
        return self._number(("shape", rows, id(matrix.row_of)))

    def _with_peers(self, switch: str) -> list[tuple[Route, set[str]]]:
        ports, used = self._ports[switch], self._used
        return [(r, {ports[p].peer for p in used(r.matrix)}) for r in self._plan.routes[switch]]

    def _add(self, destinations: Spans, token: Hashable) -> None:
        number = self._number(token)
        for start, stop in destinations:
            self._steps[start] += number
            self._steps[stop] -= number

    def _number(self, token: Hashable) -> int:
        if token not in self._numbers:
            self._numbers[token] = self._random.getrandbits(128)
        return self._numbers[token]


def _ports_in(matrix: Matrix) -> tuple[int, ...]:
    return tuple({port for row in matrix.rows for port in row})


def _identity(route: Route) -> tuple[int, bool]:
    """Plans share equal matrices. One that does not only gets more classes."""
    return id(route.matrix), route.symmetric
