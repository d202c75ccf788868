"""The graph of all paths that offset rows can take toward one destination."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import takewhile

from pecmp.analysis.classes import HostClasses
from pecmp.hashing import HashSpec
from pecmp.plan import Plan
from pecmp.table import Matrix


class RepathRows:
    """The part of a plan's matrices that re-pathed flows can use."""

    def __init__(self, plan: Plan) -> None:
        self._selectors = plan.selectors
        self._ports: dict[int, tuple[int, ...]] = {}
        reached = list(plan.selectors.start)
        for selector in reached:
            reached += (t for t in plan.selectors.successors[selector] if t not in reached)
        # What a connection can come to carry, and the moves that it can make, each pair once.
        self.reachable = sorted(reached)
        self.moves = sorted(
            {(min(s, t), max(s, t)) for s in reached for t in plan.selectors.successors[s]}
        )

    def ports(self, matrix: Matrix) -> tuple[int, ...]:
        """Every port that some offset selector, 0 included, takes for some hash."""
        if id(matrix) not in self._ports:
            rows = {matrix.row_index(selector) for selector in self._selectors.offsets}
            self._ports[id(matrix)] = tuple(sorted({p for row in rows for p in matrix.rows[row]}))
        return self._ports[id(matrix)]


class DeadEndError(Exception):
    """Following `nodes` ends in a loop, or at a node that cannot go on."""

    def __init__(self, nodes: tuple[str, ...]) -> None:
        self.nodes = nodes
        self.loops = nodes[-1] in nodes[:-1]


@dataclass(slots=True, eq=False)
class Vertex:
    """A node as the graph has it. Sets of vertices are bit masks over `number`."""

    name: str
    hash: HashSpec
    matrix: Matrix
    number: int  # higher than that of every vertex downstream
    next: dict[int, "Vertex"] = field(default_factory=dict)  # by port
    downstream: int = 0  # this vertex and all that may follow it
    unavoidable: int = 0  # this vertex and all that must follow it
    merge: "Vertex | None" = None  # the first that must follow it, where its paths meet again
    height: int = 0  # hops on the longest way on
    hashes: frozenset[HashSpec] = frozenset()  # those that decide something from here on

    @property
    def branches(self) -> bool:
        return len(self.next) > 1

    def merge_points(self) -> Iterator["Vertex"]:
        """This vertex, and all that every packet from it crosses, up to the destination."""
        vertex: Vertex | None = self
        while vertex:
            yield vertex
            vertex = vertex.merge


class PathGraph:
    """Grows from each source that it is asked about."""

    def __init__(self, plan: Plan, rows: RepathRows, destination: str) -> None:
        self.plan, self._rows, self.destination = plan, rows, destination
        last = Vertex(destination, plan.topology.nodes[destination].hash, Matrix(()), 0, {}, 1, 1)
        self.vertices = [last]
        self._by_name = {destination: last}
        self._walked: set[Vertex] = set()

    def new_forks(self, source: Vertex) -> Iterator[Vertex]:
        """The choices that every packet from `source` meets, unless an earlier call gave them."""
        for vertex in takewhile(lambda vertex: vertex not in self._walked, source.merge_points()):
            self._walked.add(vertex)
            if vertex.branches:
                yield vertex

    def add(self, source: str) -> Vertex:
        """Raises DeadEndError unless every way from `source` arrives."""
        path: dict[str, Iterator[str]] = {}
        if source not in self._by_name:
            path[source] = self._peers(source, path)
        while path:
            name = next(reversed(path))
            peer = next((peer for peer in path[name] if peer not in self._by_name), None)
            if peer is None:
                del path[name]
                self._finish(name)
            elif peer in path or self.plan.topology.nodes[peer].is_host:
                raise DeadEndError((*path, peer))
            else:
                path[peer] = self._peers(peer, path)
        return self._by_name[source]

    def _peers(self, name: str, path: dict[str, Iterator[str]]) -> Iterator[str]:
        route = self.plan.route(name, self.destination)
        if route is None:
            raise DeadEndError((*path, name))
        ports = self.plan.topology.ports[name]
        return (ports[port].peer for port in self._rows.ports(route.matrix))

    def _finish(self, name: str) -> None:
        topology, route = self.plan.topology, self.plan.route(name, self.destination)
        assert route is not None
        vertex = Vertex(name, topology.nodes[name].hash, route.matrix, len(self.vertices))
        ports = topology.ports[name]
        vertex.next = {p: self._by_name[ports[p].peer] for p in self._rows.ports(route.matrix)}
        common = -1
        for after in vertex.next.values():
            vertex.downstream |= after.downstream
            common &= after.unavoidable
        vertex.downstream |= 1 << vertex.number
        vertex.unavoidable = common | 1 << vertex.number
        vertex.merge = self.vertices[common.bit_length() - 1]
        vertex.height = 1 + max(after.height for after in vertex.next.values())
        own = frozenset([vertex.hash] if vertex.branches else [])
        vertex.hashes = own.union(*(after.hashes for after in vertex.next.values()))
        self.vertices.append(vertex)
        self._by_name[name] = vertex


def path_graphs(
    plan: Plan, rows: RepathRows, classes: HostClasses
) -> Iterator[tuple[PathGraph, Iterator[str]]]:
    """A graph toward one host of each class, with the sources that stand for all others.

    Sources that have routes of their own get a graph of their own.
    """
    for own in classes.classes:
        views: dict[int, list[str]] = {}
        for source in classes.sources(own.hosts[0]):
            views.setdefault(id(plan.seen_from(source)), []).append(source)
        for sources in views.values():
            yield PathGraph(plan.seen_from(sources[0]), rows, own.hosts[0]), iter(sources)
