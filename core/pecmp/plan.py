"""The Plan: the one thing that crosses from the algorithms to the daemons."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from pecmp.prefixes import PrefixIndex
from pecmp.selectors import Selectors
from pecmp.spans import SpanMap, Spans
from pecmp.table import Matrix, NodeTable, TablePort, TableRoute
from pecmp.topology import Topology
from pecmp.ucmp.model import RotorPlan
from pecmp.ucmp.share import with_rotor_share


@dataclass(frozen=True, slots=True)
class Route:
    destinations: Spans
    matrix: Matrix
    symmetric: bool = False  # see TableRoute


@dataclass(frozen=True)
class Plan:
    """Every node's matrices. A plan belongs to no bank; the controller gives it one."""

    topology: Topology
    selectors: Selectors
    routes: Mapping[str, tuple[Route, ...]]  # by node; a node's routes never overlap
    notes: tuple[str, ...] = ()  # trade-offs that the compiler had to make
    # By switch, where weights had to be rounded: the most that a port gets, over its share.
    oversubscription: Mapping[str, float] = field(default_factory=dict)
    kept_paths: bool = False  # the rows were laid out to keep an earlier plan's paths
    rotor: RotorPlan | None = None

    @cached_property
    def digest(self) -> str:
        """A hash of the content: equal plans have equal digests."""
        from pecmp.planfile import digest

        return digest(self)

    def route(self, node: str, destination: str) -> Route | None:
        if node not in self._lookups:
            self._lookups[node] = SpanMap((r.destinations, r) for r in self.routes[node])
        return self._lookups[node].get(self.topology.destination_index[destination])

    def table(self, name: str) -> NodeTable:
        """What `name` installs, with destinations turned into as few prefixes as possible."""
        if name not in self._tables:
            self._tables[name] = self._make_table(name)
        return self._tables[name]

    @cached_property
    def _lookups(self) -> dict[str, SpanMap[Route]]:
        return {}

    @cached_property
    def _tables(self) -> dict[str, NodeTable]:
        return {}

    @cached_property
    def _prefixes(self) -> PrefixIndex:
        return PrefixIndex(self.topology)

    def _make_table(self, name: str) -> NodeTable:
        node, nodes = self.topology.node(name), self.topology.nodes
        ports = tuple(
            TablePort(name, peer, nodes[peer].ipv4, nodes[peer].ipv6, link.mtu, link.speed)
            for name, peer, _, link in self.topology.ports[name]
        )
        routes = tuple(
            TableRoute(self._prefixes.cover(route.destinations), route.matrix, route.symmetric)
            for route in self.routes[name]
        )
        table = NodeTable(name, node.ipv4, node.ipv6, node.hash, self.selectors, ports, routes)
        return with_rotor_share(table, self, self._prefixes) if self.rotor else table
