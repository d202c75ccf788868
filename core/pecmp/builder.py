"""Makes a Topology from what a file or a generator states, filling in all that it leaves out."""

import zlib
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_network
from itertools import groupby
from operator import attrgetter
from typing import Any

from pecmp import spans
from pecmp.errors import InputError
from pecmp.hashing import HashSpec
from pecmp.names import default_port_name, natural_key
from pecmp.packet import Prefix
from pecmp.spans import Spans
from pecmp.topology import (
    DEFAULT_MTU,
    Link,
    Node,
    Policy,
    SelectorSpec,
    Subnet,
    TableLimits,
    Topology,
    WeightPolicy,
)

_Pool = tuple[IPv4Address, IPv4Address] | tuple[IPv6Address, IPv6Address]
"""From the first address up to but not including the second."""

_RACKS_V4 = IPv4Address("10.0.0.0"), IPv4Address("10.254.0.0")
_RACKS_V6 = IPv6Address("fd00:ec::"), IPv6Address("fd00:ed::")
_SWITCHES_V4 = IPv4Address("10.254.0.0"), IPv4Address("11.0.0.0")
_SWITCHES_V6 = IPv6Address("fd00:ed::"), IPv6Address("fd00:ee::")
_UNLIMITED = TableLimits()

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
    table: TableLimits = _UNLIMITED
    prefixes: tuple[Prefix, ...] = ()


@dataclass(frozen=True, slots=True)
class LinkSpec:
    a: str
    b: str
    a_port: str | None = None  # by default, named after the peer
    b_port: str | None = None
    speed: int | None = None
    mtu: int = DEFAULT_MTU
    weight: float | None = None
    routed: bool = True
    delay: int = 0
    jitter: int = 0


def build_topology(
    name: str,
    nodes: Iterable[NodeSpec],
    links: Iterable[LinkSpec],
    *,
    policy: Policy | None = None,
    selector: SelectorSpec | None = None,
    fabric_hash: HashOverrides | None = None,
    tier_hashes: Mapping[int, HashOverrides] | None = None,
    fabric_table: TableLimits = _UNLIMITED,
    tier_tables: Mapping[int, TableLimits] | None = None,
) -> Topology:
    """The result does not depend on the order of `nodes` or `links`.

    The parts are trusted; `pecmp.formats` checks those that come from a file.
    """
    specs = {spec.name: spec for spec in sorted(nodes, key=lambda spec: natural_key(spec.name))}
    rank = {name: index for index, name in enumerate(specs)}
    cables = tuple(_name_ports(links, rank))
    peers: dict[str, list[str]] = {name: [] for name in specs}
    for link in cables:
        peers[link.a].append(link.b)
        peers[link.b].append(link.a)
    tiers = _tiers(specs, peers)
    hashes = {
        tier: _tier_hash(tier, fabric_hash or {}, (tier_hashes or {}).get(tier, {}))
        for tier in set(tiers.values())
    }

    def make_node(spec: NodeSpec, ipv4: int, ipv6: int) -> Node:
        tier = tiers[spec.name]
        hashed = replace(hashes[tier], **spec.hash) if spec.hash else hashes[tier]
        if policy and policy.weights is WeightPolicy.TE and not spec.is_host:
            is_seeded = "seed" in spec.hash or "seed" in (tier_hashes or {}).get(tier, {})
            hashed = hashed if is_seeded else with_own_seed(hashed, spec.name)
        addresses = spec.ipv4 or IPv4Address(ipv4), spec.ipv6 or IPv6Address(ipv6)
        if spec.is_host:
            prefixes = sorted(set(spec.prefixes), key=lambda prefix: (prefix.version, prefix))
            return Node(spec.name, tier, *addresses, hashed, spec.table, prefixes=tuple(prefixes))
        table = first_limits(spec.table, (tier_tables or {}).get(tier, _UNLIMITED), fabric_table)
        return Node(spec.name, tier, *addresses, hashed, table)

    given = [ip_network(a) for spec in specs.values() for a in (spec.ipv4, spec.ipv6) if a]
    given += (prefix for spec in specs.values() for prefix in spec.prefixes)
    given_v4, given_v6 = (spans.of_prefixes(given, version) for version in (4, 6))
    racks = _racks([spec for spec in specs.values() if spec.is_host], peers, rank)
    host_bits = max(8, (max(map(len, racks), default=0) + 1).bit_length())
    blocks = _free(_RACKS_V4, host_bits, given_v4), _free(_RACKS_V6, 64, given_v6)
    hosts: list[Node] = []
    subnets = []
    for rack, ipv4, ipv6 in zip(racks, *blocks, strict=False):
        hosts += (make_node(spec, ipv4 + i, ipv6 + i) for i, spec in enumerate(rack, start=1))
        subnets.append(
            Subnet(
                tuple(spec.name for spec in rack),
                None if any(s.ipv4 for s in rack) else IPv4Network((ipv4, 32 - host_bits)),
                None if any(s.ipv6 for s in rack) else IPv6Network((ipv6, 64)),
            )
        )
    switch_specs = (spec for spec in specs.values() if not spec.is_host)
    loopbacks = _free(_SWITCHES_V4, 0, given_v4), _free(_SWITCHES_V6, 0, given_v6)
    return Topology(
        name,
        tuple(hosts),
        tuple(map(make_node, switch_specs, *loopbacks)),
        cables,
        tuple(subnets),
        policy or Policy(),
        selector or SelectorSpec(),
    )


def _free(pool: _Pool, bits: int, given: Spans) -> Iterator[int]:
    """The pool's blocks of 2**bits addresses, but for the first and any with a given address."""
    first, stop = pool
    block, end = (int(first) >> bits) + 1, int(stop) >> bits
    taken = [(low >> bits, (high - 1 >> bits) + 1) for low, high in given]
    for low, high in [*taken, (end, end)]:
        yield from (free << bits for free in range(block, min(low, end)))
        block = max(block, high)
    cause = f"the automatic addresses from {first} to {stop - 1} are used up"
    raise InputError.of(
        cause, "describe a fabric with fewer racks or switches, or smaller prefixes"
    )


def _name_ports(links: Iterable[LinkSpec], rank: Mapping[str, int]) -> Iterator[Link]:
    """Names a port after its peer, so that the name survives changes elsewhere in the fabric."""

    def oriented(link: LinkSpec) -> LinkSpec:
        if rank[link.a] <= rank[link.b]:
            return link
        return replace(link, a=link.b, b=link.a, a_port=link.b_port, b_port=link.a_port)

    def order(link: LinkSpec) -> tuple[Any, ...]:
        ports = link.a_port or "", link.b_port or ""
        settings = link.speed or 0, link.mtu, link.weight or 0, not link.routed
        return rank[link.a], rank[link.b], *ports, *settings, link.delay, link.jitter

    ordered = sorted(map(oriented, links), key=order)
    taken: dict[str, set[str | None]] = defaultdict(set)
    for link in ordered:
        if link.a_port or link.b_port:
            taken[link.a].add(link.a_port)
            taken[link.b].add(link.b_port)
    port_toward = cache(default_port_name)

    def free_port(node: str, peer: str, number: int) -> str:
        while (port := port_toward(peer, number)) in taken[node]:
            number += 1
        taken[node].add(port)
        return port

    for (a, b), parallel in groupby(ordered, key=attrgetter("a", "b")):
        for number, link in enumerate(parallel, start=1):
            a_port = link.a_port or free_port(a, b, number)
            b_port = link.b_port or free_port(b, a, number)
            yield Link(
                *(a, b, a_port, b_port, link.speed, link.mtu, link.weight),
                routed=link.routed,
                delay=link.delay,
                jitter=link.jitter,
            )


def _tiers(specs: Mapping[str, NodeSpec], peers: Mapping[str, list[str]]) -> dict[str, int]:
    distance = {name: 0 for name, spec in specs.items() if spec.is_host}
    queue = deque(distance)
    while queue:
        name = queue.popleft()
        for peer in peers[name]:
            if peer not in distance:
                distance[peer] = distance[name] + 1
                queue.append(peer)
    return {name: spec.tier or distance.get(name, 1) for name, spec in specs.items()}


def _racks(
    hosts: Sequence[NodeSpec], peers: Mapping[str, list[str]], rank: Mapping[str, int]
) -> list[list[NodeSpec]]:
    def switches_of(host: NodeSpec) -> list[int]:
        return sorted({rank[peer] for peer in peers[host.name]})

    return [list(rack) for _, rack in groupby(sorted(hosts, key=switches_of), key=switches_of)]


def _tier_hash(tier: int, fabric: HashOverrides, own: HashOverrides) -> HashSpec:
    """A fabric's seed is varied by tier; a tier's is taken as given."""
    return HashSpec(**{**fabric, "seed": (fabric.get("seed", 0) + tier) & 0xFFFFFFFF, **own})


def with_own_seed(spec: HashSpec, switch: str) -> HashSpec:
    """Engineered paths cross several switches of one tier, which one seed would polarise."""
    return replace(spec, seed=zlib.crc32(switch.encode(), spec.seed))


def first_limits(*layers: TableLimits) -> TableLimits:
    """Each limit from the first layer that sets it."""
    return TableLimits(
        next((layer.groups for layer in layers if layer.groups), None),
        next((layer.members for layer in layers if layer.members), None),
    )
