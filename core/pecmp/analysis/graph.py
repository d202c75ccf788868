"""The graph of all ways that offset rows can take toward one destination."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from pecmp.analysis.rows import OffsetRows
from pecmp.hashing import HashSpec
from pecmp.plan import Plan
from pecmp.table import Matrix


class DeadEndError(Exception):
    """Following `nodes` ends in a loop, or at a node that cannot go on."""

    def __init__(self, nodes: tuple[str, ...]) -> None:
        self.nodes = nodes
        self.loops = nodes[-1] in nodes[:-1]


@dataclass(slots=True, eq=False)
class Stop:
    """A node of the graph. Sets of stops are bit masks over `number`."""

    name: str
    hash: HashSpec
    matrix: Matrix
    number: int  # higher than that of every stop downstream
    next: dict[int, "Stop"] = field(default_factory=dict)  # by port
    downstream: int = 0  # this stop and all that may follow it
    unavoidable: int = 0  # this stop and all that must follow it
    gate: "Stop | None" = None  # the first that must follow it, where all its ways meet again
    height: int = 0  # hops on the longest way on
    hashes: frozenset[HashSpec] = frozenset()  # those that decide something from here on

    @property
    def branches(self) -> bool:
        return len(self.next) > 1

    def gates(self) -> Iterator["Stop"]:
        """This stop, and all that every packet from it crosses, up to the destination."""
        stop: Stop | None = self
        while stop:
            yield stop
            stop = stop.gate


class Toward:
    """Grows from each source that it is asked about."""

    def __init__(self, plan: Plan, rows: OffsetRows, destination: str) -> None:
        self._plan, self._rows, self.destination = plan, rows, destination
        last = Stop(destination, plan.topology.nodes[destination].hash, Matrix(()), 0, {}, 1, 1)
        self.stops = [last]
        self._by_name = {destination: last}

    def add(self, source: str) -> Stop:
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
            elif peer in path or self._plan.topology.nodes[peer].is_host:
                raise DeadEndError((*path, peer))
            else:
                path[peer] = self._peers(peer, path)
        return self._by_name[source]

    def _peers(self, name: str, path: dict[str, Iterator[str]]) -> Iterator[str]:
        route = self._plan.route(name, self.destination)
        if route is None:
            raise DeadEndError((*path, name))
        ports = self._plan.topology.ports[name]
        return (ports[port].peer for port in self._rows.ports(route.matrix))

    def _finish(self, name: str) -> None:
        topology, route = self._plan.topology, self._plan.route(name, self.destination)
        assert route is not None
        stop = Stop(name, topology.nodes[name].hash, route.matrix, len(self.stops))
        ports = topology.ports[name]
        stop.next = {p: self._by_name[ports[p].peer] for p in self._rows.ports(route.matrix)}
        common = -1
        for after in stop.next.values():
            stop.downstream |= after.downstream
            common &= after.unavoidable
        stop.downstream |= 1 << stop.number
        stop.unavoidable = common | 1 << stop.number
        stop.gate = self.stops[common.bit_length() - 1]
        stop.height = 1 + max(after.height for after in stop.next.values())
        own = frozenset([stop.hash] if stop.branches else [])
        stop.hashes = own.union(*(after.hashes for after in stop.next.values()))
        self.stops.append(stop)
        self._by_name[name] = stop
