"""A fabric with every default filled in. `pecmp.builder` makes one; nothing changes one."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from difflib import get_close_matches
from enum import StrEnum
from functools import cache, cached_property
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import Any, NamedTuple, Self, TypeVar, cast

from pecmp import spans
from pecmp.errors import InputError
from pecmp.hashing import HashSpec
from pecmp.names import natural_key
from pecmp.packet import Address, Prefix
from pecmp.rotor import RotorSpec
from pecmp.selectors import SelectorSpec as SelectorSpec
from pecmp.spans import SpanMap, Spans
from pecmp.te_spec import TeSpec

T = TypeVar("T")

DEFAULT_MTU = 1500
MAX_DELAY, MAX_JITTER = 10 * 10**9, 10**9  # nanoseconds
MAX_LANES = 18  # what it takes to load a full mesh of three by three switches evenly


class WeightPolicy(StrEnum):
    EQUAL = "equal"
    EXPLICIT = "explicit"
    CAPACITY = "capacity"
    TE = "te"


class OffsetScheme(StrEnum):
    """How offset rows are made."""

    AUTO = "auto"  # spread, unless only lanes escape every fault at the first timeout
    SPREAD = "spread"  # rotations, spread evenly over each group
    ODD = "odd"  # rotations by the odd numbers of the P-ECMP paper (NSDI 2025)
    PRIME = "prime"  # rotations by its primes
    LANES = "lanes"  # parts of the fabric, within which each switch may hash as it likes
    # Earlier schemes of two rows. Either now means two lanes.
    RANKED = "ranked"
    SUBSETS = "subsets"

    @property
    def rotates(self) -> bool:
        return self in (OffsetScheme.SPREAD, OffsetScheme.ODD, OffsetScheme.PRIME)


@dataclass(frozen=True, slots=True)
class Policy:
    offset: bool = True
    hop: bool = False
    weights: WeightPolicy = WeightPolicy.EQUAL
    offsets: OffsetScheme = OffsetScheme.AUTO
    best_effort: bool = False  # accept a plan in which some re-path does not escape some fault
    auto_drain: bool = False
    te: TeSpec | None = None
    max_lanes: int = MAX_LANES
    path_health: bool = False  # agents probe the lanes, and keep all traffic off a bad one


@dataclass(frozen=True, slots=True)
class TableLimits:
    """A switch's ECMP table, for both banks together. None is unlimited."""

    groups: int | None = None
    members: int | None = None


@dataclass(frozen=True, slots=True)
class Node:
    name: str
    tier: int  # 0 for hosts, 1 for their switches, and so on up
    ipv4: IPv4Address
    ipv6: IPv6Address
    hash: HashSpec
    table: TableLimits = TableLimits()
    drained: bool = False
    prefixes: tuple[Prefix, ...] = ()  # also routed to this host: containers, service addresses

    @property
    def is_host(self) -> bool:
        return self.tier == 0


@dataclass(frozen=True, slots=True)
class Link:
    """One full-duplex cable. Ports are interface names."""

    a: str
    b: str
    a_port: str
    b_port: str
    speed: int | None = None  # bit/s
    mtu: int = DEFAULT_MTU
    weight: float | None = None  # for `weights: explicit`
    drained: bool = False
    routed: bool = True  # False for a cable that carries no routes, such as an MLAG peer link
    delay: int = 0  # nanoseconds, each way; only a lab uses it
    jitter: int = 0  # nanoseconds by which a frame's delay may be longer or shorter


class Port(NamedTuple):
    """A link as one of its ends sees it."""

    name: str
    peer: str
    peer_port: str
    link: Link


@dataclass(frozen=True, slots=True)
class Subnet:
    """Address blocks that hold one rack's hosts and no other node, so one route serves them."""

    hosts: tuple[str, ...]
    ipv4: IPv4Network | None
    ipv6: IPv6Network | None


@dataclass(frozen=True)
class Topology:
    """Nodes and links in canonical order: hosts rack by rack, switches by name."""

    name: str
    hosts: tuple[Node, ...]
    switches: tuple[Node, ...]
    links: tuple[Link, ...]
    subnets: tuple[Subnet, ...] = ()
    policy: Policy = field(default_factory=Policy)
    selector: SelectorSpec = field(default_factory=SelectorSpec)
    rotor: RotorSpec | None = None  # set where racks are joined by circuits that change each slice

    @cached_property
    def nodes(self) -> Mapping[str, Node]:
        return {node.name: node for node in (*self.hosts, *self.switches)}

    @cached_property
    def ports(self) -> Mapping[str, tuple[Port, ...]]:
        """Each node's ports by peer name. Groups refer to a port by its index here."""
        ports: dict[str, list[Port]] = {name: [] for name in self.nodes}
        for link in self.links:
            ports[link.a].append(Port(link.a_port, link.b, link.b_port, link))
            ports[link.b].append(Port(link.b_port, link.a, link.a_port, link))
        rank = {name: index for index, name in enumerate(sorted(ports, key=natural_key))}
        # The sort is stable, so both ends list parallel links in the same order.
        return {name: tuple(sorted(own, key=lambda p: rank[p.peer])) for name, own in ports.items()}

    @property
    def destinations(self) -> tuple[Node, ...]:
        """What routes lead to: the hosts or, in a fabric without any, the switches."""
        return self.hosts or self.switches

    @cached_property
    def destination_index(self) -> Mapping[str, int]:
        return {node.name: index for index, node in enumerate(self.destinations)}

    @cached_property
    def owners(self) -> Mapping[IPv4Address | IPv6Address, str]:
        """The destination that has each address."""
        return {a: node.name for node in self.destinations for a in (node.ipv4, node.ipv6)}

    def owner_of(self, address: Address) -> str | None:
        """The destination that has this address, or a prefix that holds it."""
        return self.owners.get(address) or self._prefix_owners[address.version].get(int(address))

    @cached_property
    def _prefix_owners(self) -> Mapping[int, SpanMap[str]]:
        return {
            v: SpanMap((spans.of_prefixes(h.prefixes, v), h.name) for h in self.hosts)
            for v in (4, 6)
        }

    def node(self, name: str) -> Node:
        """Looks up a name that a user gave."""
        if name in self.nodes:
            return self.nodes[name]
        near = get_close_matches(name, self.nodes, n=3) or list(self.nodes)[:3]
        raise InputError.of(f"{self.name} has no node {name!r}", f"try {', '.join(near)}")

    def links_between(self, a: str, b: str) -> tuple[Link, ...]:
        """Looks up a pair that a user gave."""
        ports, peer = self.ports[self.node(a).name], self.node(b).name
        if links := tuple(port.link for port in ports if port.peer == peer):
            return links
        peers = ", ".join(list(dict.fromkeys(port.peer for port in ports))[:8])
        raise InputError.of(f"no link joins {a} and {b}", f"{a} is linked to {peers}")

    @cached_property
    def has_drains(self) -> bool:
        return any(switch.drained for switch in self.switches) or bool(self.drained_links)

    @cached_property
    def drained_links(self) -> tuple[Link, ...]:
        return tuple(link for link in self.links if link.drained)

    @cached_property
    def beside_drains(self) -> frozenset[str]:
        """The nodes with a link that a drain has taken out of service."""
        ends = (end for link in self.drained_links for end in (link.a, link.b))
        peers = (port.peer for name in self._drained for port in self.ports[name])
        return self._drained.union(ends, peers)

    def in_service(self, link: Link) -> bool:
        drained = link.drained or link.a in self._drained or link.b in self._drained
        return link.routed and not drained

    @cached_property
    def _drained(self) -> frozenset[str]:
        return frozenset(node.name for node in self.nodes.values() if node.drained)

    def with_switch_drained(self, name: str, drained: bool = True) -> Self:
        if self.node(name).is_host:
            raise InputError.of(f"{name} is a host", "drain a switch or a link")
        return self.with_drained(drained, nodes={name})

    def with_links_drained(self, links: tuple[Link, ...], drained: bool = True) -> Self:
        return self.with_drained(drained, links=links)

    def with_drained(
        self, drained: bool, *, nodes: Collection[str] = (), links: Iterable[Link] = ()
    ) -> Self:
        """Hosts too: the compiler does not insist on a path to one that is drained.

        The result shares with this topology all that a drain does not touch.
        """
        renamed = {
            name: replace(node, drained=drained)
            for name in nodes
            if (node := self.nodes.get(name)) and node.drained != drained
        }
        changed = {
            id(port.link): replace(link, drained=drained)
            for link in links
            for port in self.ports.get(link.a, ())
            if port.link == link and link.drained != drained
        }
        if not renamed and not changed:
            return self
        hosts, switches = (
            tuple(renamed.get(node.name, node) for node in own)
            for own in (self.hosts, self.switches)
        )
        cables = tuple(changed.get(id(link), link) for link in self.links)
        result = replace(self, hosts=hosts, switches=switches, links=cables)
        ports = dict(self.ports)
        for end in {end for link in changed.values() for end in (link.a, link.b)}:
            ports[end] = tuple(p._replace(link=changed.get(id(p.link), p.link)) for p in ports[end])
        vars(result).update(
            ports=ports, destination_index=self.destination_index, _lineage=self._lineage
        )
        return result

    def regardless_of_drains(self, work: Callable[["Topology"], T]) -> T:
        """`work(self)`, done once for all the topologies that `with_drained` makes of this one."""
        if work not in self._lineage:
            self._lineage[work] = work(self)
        return cast(T, self._lineage[work])

    def is_drained_form_of(self, other: "Topology") -> bool:
        """Whether the two are known to differ in nothing but what is drained."""
        return self._lineage is other._lineage

    @cached_property
    def _lineage(self) -> dict[object, Any]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self)}  # without the caches


def renumbering(old: Topology, new: Topology) -> Callable[[Spans], Spans]:
    """Turns indexes into `old.destinations` into the new ones, leaving out those that are gone."""
    if new.is_drained_form_of(old) or old.destination_index == new.destination_index:
        return lambda destinations: destinations
    index = new.destination_index

    @cache
    def renumber(destinations: Spans) -> Spans:
        names = (old.destinations[own].name for own in spans.indexes(destinations))
        return spans.of(index[name] for name in names if name in index)

    return renumber
