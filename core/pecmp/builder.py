"""Makes a Topology from what a file or a generator states, filling in all that it leaves out."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from itertools import groupby
from typing import Any

from pecmp.hashing import HashSpec
from pecmp.names import natural_key, slug
from pecmp.topology import (
    DEFAULT_MTU,
    Link,
    Node,
    Policy,
    SelectorSpec,
    Subnet,
    TableLimits,
    Topology,
)

_RACKS_V4, _SWITCHES_V4 = int(IPv4Address("10.0.0.0")), int(IPv4Address("10.254.0.0"))
_RACKS_V6, _SWITCHES_V6 = int(IPv6Address("fd00:ec::")), int(IPv6Address("fd00:ed::"))
_INTERFACE_NAME_LENGTH = 15

HashOverrides = Mapping[str, Any]
"""Fields of a HashSpec, to lay over the defaults."""


@dataclass(frozen=True, slots=True)
class NodeSpec:
    name: str
    is_host: bool = False
    tier: int | None = None  # by default, the distance from the nearest host
    ipv4: IPv4Address | None = None
    ipv6: IPv6Address | None = None
    hash: HashOverrides = field(default_factory=dict)
    table: TableLimits = field(default_factory=TableLimits)


@dataclass(frozen=True, slots=True)
class LinkSpec:
    a: str
    b: str
    a_port: str | None = None  # by default, named after the peer
    b_port: str | None = None
    speed: int | None = None
    mtu: int = DEFAULT_MTU
    weight: float | None = None


def build_topology(
    name: str,
    nodes: Iterable[NodeSpec],
    links: Iterable[LinkSpec],
    *,
    policy: Policy | None = None,
    selector: SelectorSpec | None = None,
    fabric_hash: HashOverrides | None = None,
    tier_hashes: Mapping[int, HashOverrides] | None = None,
) -> Topology:
    """The result does not depend on the order of `nodes` or `links`."""
    specs = {spec.name: spec for spec in sorted(nodes, key=lambda spec: natural_key(spec.name))}
    rank = {name: index for index, name in enumerate(specs)}
    cables = tuple(_name_ports(links, rank))
    peers: dict[str, set[str]] = {name: set() for name in specs}
    for link in cables:
        peers[link.a].add(link.b)
        peers[link.b].add(link.a)
    tiers = _tiers(specs, peers)

    def make_node(spec: NodeSpec, ipv4: int, ipv6: int) -> Node:
        tier = tiers[spec.name]
        hashed = _hash(tier, fabric_hash or {}, (tier_hashes or {}).get(tier, {}), spec.hash)
        addresses = spec.ipv4 or IPv4Address(ipv4), spec.ipv6 or IPv6Address(ipv6)
        return Node(spec.name, tier, *addresses, hashed, spec.table)

    racks = _racks([spec for spec in specs.values() if spec.is_host], peers, rank)
    host_bits = max(8, (max(map(len, racks), default=0) + 1).bit_length())
    hosts: list[Node] = []
    subnets = []
    for number, rack in enumerate(racks, start=1):
        ipv4, ipv6 = _RACKS_V4 + (number << host_bits), _RACKS_V6 + (number << 64)
        hosts += (make_node(spec, ipv4 + i, ipv6 + i) for i, spec in enumerate(rack, start=1))
        subnets.append(
            Subnet(
                tuple(spec.name for spec in rack),
                None if any(s.ipv4 for s in rack) else IPv4Network((ipv4, 32 - host_bits)),
                None if any(s.ipv6 for s in rack) else IPv6Network((ipv6, 64)),
            )
        )
    switch_specs = enumerate((spec for spec in specs.values() if not spec.is_host), start=1)
    switches = tuple(make_node(s, _SWITCHES_V4 + i, _SWITCHES_V6 + i) for i, s in switch_specs)
    return Topology(
        name,
        tuple(hosts),
        switches,
        cables,
        tuple(subnets),
        policy or Policy(),
        selector or SelectorSpec(),
    )


def _name_ports(links: Iterable[LinkSpec], rank: Mapping[str, int]) -> Iterator[Link]:
    """Names a port after its peer, so that the name survives changes elsewhere in the fabric."""

    def oriented(link: LinkSpec) -> LinkSpec:
        if rank[link.a] <= rank[link.b]:
            return link
        return replace(link, a=link.b, b=link.a, a_port=link.b_port, b_port=link.a_port)

    def order(link: LinkSpec) -> tuple[Any, ...]:
        ports = link.a_port or "", link.b_port or ""
        return rank[link.a], rank[link.b], ports, link.speed or 0, link.mtu, link.weight or 0

    seen: Counter[tuple[str, str]] = Counter()
    for link in sorted(map(oriented, links), key=order):
        seen[link.a, link.b] += 1
        number = seen[link.a, link.b]
        a_port = link.a_port or _port_toward(link.b, number)
        b_port = link.b_port or _port_toward(link.a, number)
        yield Link(link.a, link.b, a_port, b_port, link.speed, link.mtu, link.weight)


def _port_toward(peer: str, number: int) -> str:
    suffix = f"_{number}" if number > 1 else ""
    prefix = "to-" if number == 1 else "to_"  # keeps leaf1's second link apart from "leaf1_2"
    return prefix + slug(peer, _INTERFACE_NAME_LENGTH - len(prefix) - len(suffix)) + suffix


def _tiers(specs: Mapping[str, NodeSpec], peers: Mapping[str, set[str]]) -> dict[str, int]:
    distance = {name: 0 for name, spec in specs.items() if spec.is_host}
    queue = deque(distance)
    while queue:
        name = queue.popleft()
        for peer in peers[name] - distance.keys():
            distance[peer] = distance[name] + 1
            queue.append(peer)
    return {name: spec.tier or distance.get(name, 1) for name, spec in specs.items()}


def _racks(
    hosts: Sequence[NodeSpec], peers: Mapping[str, set[str]], rank: Mapping[str, int]
) -> list[list[NodeSpec]]:
    def switches_of(host: NodeSpec) -> list[int]:
        return sorted(rank[peer] for peer in peers[host.name])

    return [list(rack) for _, rack in groupby(sorted(hosts, key=switches_of), key=switches_of)]


def _hash(tier: int, fabric: HashOverrides, *narrower: HashOverrides) -> HashSpec:
    """A fabric's seed is varied by tier; a tier's or a switch's is taken as given."""
    fields = {**fabric, "seed": (fabric.get("seed", 0) + tier) & 0xFFFFFFFF}
    for overrides in narrower:
        fields.update(overrides)
    return HashSpec(**fields)
