"""One node's share of a plan: what a switch or an agent is sent and installs."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from math import gcd

from pecmp.hashing import HashSpec
from pecmp.names import is_default_port_name
from pecmp.packet import Prefix
from pecmp.rotor import RotorTable
from pecmp.selectors import Selectors

MAX_GROUP_SLOTS = 4096

Group = tuple[int, ...]
"""Port indexes, one per slot. A port's weight is the number of slots it holds."""


def shortest_period(row: tuple[int, ...]) -> tuple[int, ...]:
    """The shortest row that gives the same result for every hash value."""
    size = len(row)
    return next(row[:n] for n in range(1, size + 1) if not size % n and row[n:] == row[: size - n])


def always_differ(a: Group, b: Group, fates: Mapping[int, Hashable]) -> bool:
    """Whether, for every hash value, the two rows pick ports whose fates differ."""
    # Slots i and j meet for some hash value exactly if they are congruent modulo this.
    period = gcd(len(a), len(b))
    taken = {(column % period, fates[port]) for column, port in enumerate(a)}
    return not any((column % period, fates[port]) in taken for column, port in enumerate(b))


@dataclass(frozen=True, slots=True)
class Matrix:
    """The selector picks a row and the flow hash, modulo the row's length, picks a slot."""

    rows: tuple[Group, ...]  # distinct; rows[0] is ordinary ECMP or WCMP
    row_of: tuple[int, ...] = ()  # by selector; selectors past its end take row 0

    def row_index(self, selector: int) -> int:
        return self.row_of[selector] if selector < len(self.row_of) else 0

    def row(self, selector: int) -> Group:
        return self.rows[self.row_index(selector)]


@dataclass(frozen=True, slots=True)
class TablePort:
    name: str  # the interface
    peer: str
    peer_ipv4: IPv4Address
    peer_ipv6: IPv6Address
    mtu: int
    speed: int | None = None

    @property
    def has_default_name(self) -> bool:
        """The name is the one that pecmp makes up, so a real host's NIC may have another."""
        return is_default_port_name(self.name, self.peer)


@dataclass(frozen=True, slots=True)
class TableRoute:
    prefixes: tuple[Prefix, ...]
    matrix: Matrix
    # On a host: both directions share a path, so a receiver may follow its peer's selector.
    symmetric: bool = False


@dataclass(frozen=True, slots=True)
class SourceTable:
    """Routes for packets from `prefixes` alone. What they do not match takes the node's own."""

    prefixes: tuple[Prefix, ...]
    routes: tuple[TableRoute, ...]


@dataclass(frozen=True, slots=True)
class NodeTable:
    """A host's matrices pick its NIC, and its routes are the fabric's prefixes."""

    node: str
    ipv4: IPv4Address
    ipv6: IPv6Address
    hash: HashSpec
    selectors: Selectors
    ports: tuple[TablePort, ...]
    routes: tuple[TableRoute, ...]
    # On a host of a rotor network: a flow that has sent aging[i] bytes carries selector i + 1.
    aging: tuple[int, ...] = ()
    rotor: RotorTable | None = None
    prefixes: tuple[Prefix, ...] = ()  # a host's own, beside its two addresses
    path_health: bool = False  # on a host, and only with lanes
    # On a switch. A datapath that cannot match on the source must refuse a table that has any.
    by_source: tuple[SourceTable, ...] = ()

    @property
    def all_routes(self) -> tuple[TableRoute, ...]:
        return *self.routes, *(route for own in self.by_source for route in own.routes)
