"""The graph of all paths that offset rows can take toward one destination."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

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
        known, path = self._by_name, dict[str, _Exits]()
        if source not in known:
            path[source] = self._exits(source, path)
        while path:
            name = next(reversed(path))
            for peer in path[name].unseen:
                if peer not in known:
                    if peer in path or self.plan.topology.nodes[peer].is_host:
                        raise DeadEndError((*path, peer))
                    path[peer] = self._exits(peer, path)
                    break
            else:
                self._finish(name, path.pop(name))
        return known[source]

    def _exits(self, name: str, path: Iterable[str]) -> "_Exits":
        route = self.plan.route(name, self.destination)
        if route is None:
            raise DeadEndError((*path, name))
        ports = self.plan.topology.ports[name]
        peers = {port: ports[port].peer for port in self._rows.ports(route.matrix)}
        return _Exits(route.matrix, peers, iter(peers.values()))

    def _finish(self, name: str, exits: "_Exits") -> None:
        spec, number = self.plan.topology.nodes[name].hash, len(self.vertices)
        onward = {port: self._by_name[peer] for port, peer in exits.peers.items()}
        downstream, common, height = 1 << number, -1, 0
        hashes = frozenset([spec] if len(onward) > 1 else [])
        for after in onward.values():
            downstream |= after.downstream
            common &= after.unavoidable
            height = max(height, after.height)
            hashes |= after.hashes
        merge = self.vertices[common.bit_length() - 1]
        vertex = Vertex(
            *(name, spec, exits.matrix, number, onward),
            *(downstream, common | 1 << number, merge, height + 1, hashes),
        )
        self.vertices.append(vertex)
        self._by_name[name] = vertex


class _Exits(NamedTuple):
    matrix: Matrix
    peers: dict[int, str]  # by port
    unseen: Iterator[str]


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
