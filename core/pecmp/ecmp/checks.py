"""The verifier's checks of groups, hashes, hop rows and single points of failure."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from fractions import Fraction
from functools import cache
from math import gcd
from operator import attrgetter

from pecmp.analysis.classes import HostClasses
from pecmp.analysis.findings import Fault
from pecmp.analysis.graph import PathGraph, RepathRows, Vertex
from pecmp.hashing import HashFunction
from pecmp.names import natural_key
from pecmp.plan import Plan
from pecmp.table import Group, Matrix
from pecmp.topology import Link, Node, Topology, WeightPolicy

_LINEAR = {HashFunction.CRC16, HashFunction.CRC32, HashFunction.XOR}

_Ports = dict[str, list[tuple[int, str]]]  # by node: each port's index and peer


class Distances:
    """Shortest paths by plain breadth-first search, so that the compiler need not be trusted."""

    def __init__(self, topology: Topology, *, use_drained: bool) -> None:
        self._ports, self._switch_ports = topology.regardless_of_drains(_cabled_ports)
        if not use_drained and topology.beside_drains:
            ports, switch_ports = _usable_ports(
                topology, topology.beside_drains, topology.in_service
            )
            self._ports, self._switch_ports = self._ports | ports, self._switch_ports | switch_ports
        by_node = self._switch_ports
        self._peers = cache(lambda node: {peer for _, peer in by_node[node]})
        self._destination = ""
        self._hops: Mapping[str, int] = {}

    def aim_at(self, destination: str) -> None:
        if destination == self._destination:
            return
        hops: dict[str, int] = {}
        ring, distance = {destination}, 0
        while ring:
            hops |= dict.fromkeys(ring, distance)
            ring, distance = set().union(*map(self._peers, ring)).difference(hops), distance + 1
        self._destination, self._hops = destination, hops

    def next_ports(self, node: str) -> set[int]:
        """The ports on which a shortest path leaves `node`; none if there is no path."""
        hops = self._hops
        if hops.get(node) == 1:
            return {index for index, peer in self._ports[node] if peer == self._destination}
        nearest = min(map(hops.__getitem__, hops.keys() & self._peers(node)), default=-1)
        return {index for index, peer in self._switch_ports[node] if hops.get(peer) == nearest}


def _cabled_ports(topology: Topology) -> tuple[_Ports, _Ports]:
    return _usable_ports(topology, topology.nodes, attrgetter("routed"))


def _usable_ports(
    topology: Topology, nodes: Iterable[str], usable: Callable[[Link], bool]
) -> tuple[_Ports, _Ports]:
    """All of them, and those to switches: hosts forward nothing, so are never stepped to."""
    ports = {
        name: [(i, p.peer) for i, p in enumerate(topology.ports[name]) if usable(p.link)]
        for name in nodes
    }
    return ports, {
        name: [port for port in own if not topology.nodes[port[1]].is_host]
        for name, own in ports.items()
    }


def membership_problem(plan: Plan, vertex: Vertex, in_service: Distances) -> str | None:
    """A drained link in use, a detour in a lane, or a shortest path that equal weights omit."""
    topology, ports = plan.topology, plan.topology.ports[vertex.name]
    shortest = in_service.next_ports(vertex.name)
    for index in sorted(vertex.next.keys() - shortest):
        if not topology.in_service(ports[index].link):
            state = "drained" if ports[index].link.routed else "unrouted"
            return f"{vertex.name} uses its {state} link to {ports[index].peer}"
        if plan.selectors.lanes and topology.policy.weights is not WeightPolicy.TE:
            return f"{vertex.name} leaves the shortest paths through {ports[index].peer}"
    missing = shortest.difference(vertex.matrix.row(0))
    if missing and topology.policy.weights is WeightPolicy.EQUAL:
        return f"{vertex.name} leaves out its shortest path through {ports[min(missing)].peer}"
    return None


class ShareCheck:
    def __init__(self, rows: RepathRows) -> None:
        self._selectors = rows.reachable
        self._unequal: dict[int, int | None] = {}

    def unequal_selector(self, vertex: Vertex) -> int | None:
        """A selector whose row splits traffic otherwise than row 0 does."""
        matrix = vertex.matrix
        if id(matrix) not in self._unequal:
            wanted = _shares(matrix.row(0))
            unequal = (s for s in self._selectors if _shares(matrix.row(s)) != wanted)
            self._unequal[id(matrix)] = next(unequal, None)
        return self._unequal[id(matrix)]

    def dominant_neighbour(self, vertex: Vertex) -> str | None:
        """The next hop that has over half of row 0, which no escaping row can match."""
        row = vertex.matrix.row(0)
        neighbours = Counter(vertex.next[port].name for port in row)
        counts = neighbours if len(neighbours) > 1 else Counter(map(str, row))
        return neighbours.most_common(1)[0][0] if 2 * max(counts.values()) > len(row) else None


def polarised_pairs(plan: Plan, vertices: list[Vertex]) -> Iterator[tuple[Vertex, Vertex]]:
    """Two choices on one path whose hashes are tied, so that some ways are never taken."""
    kinds: dict[object, tuple[Vertex, int]] = {}
    for vertex in vertices:
        if vertex.branches:
            for later, mask in kinds.values():
                if mask & vertex.downstream and _tied(plan.topology.nodes, vertex, later):
                    yield vertex, vertices[(mask & vertex.downstream).bit_length() - 1]
            kind = vertex.hash, len(vertex.matrix.rows[0]), plan.topology.nodes[vertex.name].tier
            example, mask = kinds.get(kind, (vertex, 0))
            kinds[kind] = example, mask | 1 << vertex.number


def _tied(nodes: Mapping[str, Node], first: Vertex, later: Vertex) -> bool:
    # Going up and coming down, a tier chooses twice; traffic from its other members evens out.
    tier = nodes[first.name].tier
    climbs = any(nodes[after.name].tier > tier for after in first.next.values())
    if tier == nodes[later.name].tier and climbs:
        return False
    common = gcd(len(first.matrix.rows[0]), len(later.matrix.rows[0]))
    if first.hash == later.hash:
        return common > 1
    function = first.hash.function
    return function is later.hash.function and function in _LINEAR and common % 2 == 0


def _shares(row: Group) -> dict[int, Fraction]:
    return {port: Fraction(slots, len(row)) for port, slots in Counter(row).items()}


class HopCheck:
    """Checks that hop selectors name the shortest paths: each selector one, and each path some.

    All go down the paths at once, as a bit mask that splits at each choice.
    """

    def __init__(self, plan: Plan, cabled: Distances) -> None:
        self._plan, self._cabled = plan, cabled
        self._all = sum(1 << selector for selector in plan.selectors.hops)
        self._masks: dict[int, dict[int | None, int]] = {}
        self._destination = ""
        self._seen: set[tuple[str, int]] = set()
        self._splits: dict[str, tuple[dict[int | None, int], set[int]]] = {}

    def aim_at(self, graph: PathGraph) -> None:
        self._plan, self._destination = graph.plan, graph.destination
        self._seen, self._splits = set(), {}

    def problem(self, source: str) -> str | None:
        pending: list[tuple[tuple[str, ...], int]] = [((source,), self._all)]
        while pending:
            path, selectors = pending.pop()
            node = path[-1]
            masks, shortest = self._split(node)
            taken = {port: own for port, mask in masks.items() if (own := mask & selectors)}
            if taken.keys() != shortest:
                return self._describe(path, taken, shortest)
            for port in shortest:
                state = self._plan.topology.ports[node][port].peer, taken[port]
                if state[0] != self._destination and state not in self._seen:
                    self._seen.add(state)
                    pending.append(((*path, state[0]), state[1]))
        return None

    def _split(self, node: str) -> tuple[dict[int | None, int], set[int]]:
        if node not in self._splits:
            route = self._plan.route(node, self._destination)
            unrouted: dict[int | None, int] = {None: self._all}
            masks = self._masks_of(route.matrix) if route else unrouted
            self._splits[node] = masks, self._cabled.next_ports(node)
        return self._splits[node]

    def _masks_of(self, matrix: Matrix) -> dict[int | None, int]:
        """The selectors that take each port; None collects those whose row leaves a choice."""
        if id(matrix) not in self._masks:
            port_of = [row[0] if len(set(row)) == 1 else None for row in matrix.rows]
            masks: dict[int | None, int] = defaultdict(int)
            for selector in self._plan.selectors.hops:
                masks[port_of[matrix.row_index(selector)]] |= 1 << selector
            self._masks[id(matrix)] = masks
        return self._masks[id(matrix)]

    def _describe(
        self, path: tuple[str, ...], taken: dict[int | None, int], shortest: set[int]
    ) -> str:
        ports, start = self._plan.topology.ports[path[-1]], " > ".join(path)
        toward = f"toward {self._destination}"
        for port, selectors in taken.items():
            if port not in shortest:
                selector = (selectors & -selectors).bit_length() - 1
                fate = "names no one port" if port is None else f"strays to {ports[port].peer}"
                return f"hop selector {selector} {fate} after {start}, {toward}"
        missed = ports[min(port for port in shortest if port not in taken)]
        return f"no hop selector takes {start} > {missed.peer} (port {missed.name}), {toward}"


class SinglePoints:
    """Collects the faults that some pair of hosts has no way round.

    Those of an examined pair are those of every equivalent pair, with its racks put in.
    """

    def __init__(self, plan: Plan, classes: HostClasses) -> None:
        self._topology, self._classes, self._shared = plan.topology, classes, not plan.by_source
        self._found: set[tuple[str, ...]] = set()
        self._spread: set[tuple[str, tuple[str, ...]]] = set()

    def add(self, source: Vertex, destination: str) -> None:
        for vertex in source.merge_points():
            if vertex.merge is None:
                break
            if not vertex.branches:
                self._add((vertex.name, vertex.merge.name), source.name, destination)
            if vertex.merge.merge is not None:
                self._add((vertex.merge.name,), source.name, destination)
            if not self._topology.hosts and self._shared:
                break  # every switch is a source, so the later merge points get their own turn

    def faults(self) -> tuple[Fault, ...]:
        key = cache(natural_key)
        faults = {tuple(sorted(nodes, key=key)) for nodes in self._found}
        order = sorted(faults, key=lambda nodes: (len(nodes), list(map(key, nodes))))
        return tuple(map(Fault, order))

    def _add(self, nodes: tuple[str, ...], *ends: str) -> None:
        self._found.add(nodes)
        rack_of = self._classes.rack_of
        for end, other in (ends, reversed(ends)):
            own = end, *rack_of[end]
            foreign = {other, *rack_of[other]}.difference(own)
            if (end, nodes) in self._spread or foreign.intersection(nodes):
                continue
            if set(own).intersection(nodes):
                self._spread.add((end, nodes))
                for host in self._classes.class_of[end].hosts:
                    renamed = dict(zip(own, (host, *rack_of[host]), strict=True))
                    self._found.add(tuple(renamed.get(node, node) for node in nodes))
