"""Turns runs of destinations into IP prefixes, and finds addresses that two nodes claim."""

from collections.abc import Iterable, Iterator
from ipaddress import IPv4Network, IPv6Network, ip_network, summarize_address_range
from typing import NamedTuple, Protocol

from pecmp import spans
from pecmp.packet import Address, Prefix
from pecmp.spans import Span, Spans
from pecmp.topology import Topology

_FAMILIES = (("ipv4", IPv4Network), ("ipv6", IPv6Network))


class PrefixIndex:
    def __init__(self, topology: Topology) -> None:
        self._families = [_Family(topology, name, network) for name, network in _FAMILIES]
        self._covers: dict[tuple[Spans, int | None], tuple[Prefix, ...]] = {}

    def cover(self, destinations: Spans, local: int | None = None) -> tuple[Prefix, ...]:
        """The fewest prefixes that hold these destinations and no others.

        The further prefixes of the host `local` are left out: it does not send them to the fabric.
        """
        key = destinations, local
        if key not in self._covers:
            self._covers[key] = tuple(p for family in self._families for p in family.cover(*key))
        return self._covers[key]


class _Family:
    """Addresses as integers, and the blocks that can stand for a whole rack or run of racks."""

    def __init__(self, topology: Topology, name: str, network: type[Prefix]) -> None:
        self._address, version = type(network(0).network_address), network(0).version
        self._addresses = [int(getattr(node, name)) for node in topology.destinations]
        self._further = {
            index: spans.of_prefixes(node.prefixes, version)
            for index, node in enumerate(topology.destinations)
            if node.prefixes
        }
        claimed = spans.merge(span for own in self._further.values() for span in own)
        self._racks: dict[int, tuple[int, Span]] = {}  # first host -> next rack's, and the block
        for subnet in topology.subnets:
            if prefix := getattr(subnet, name):
                first = topology.destination_index[subnet.hosts[0]]
                if not spans.overlap(block := spans.of_prefixes([prefix], version), claimed):
                    self._racks[first] = first + len(subnet.hosts), block[0]

    def cover(self, destinations: Spans, local: int | None) -> Iterator[Prefix]:
        blocks = [block for span in destinations for block in self._blocks(*span)]
        for index in spans.indexes(destinations) if self._further else ():
            blocks += self._further.get(index, ()) if index != local else ()
        for low, high in spans.merge(blocks):
            yield from summarize_address_range(self._address(low), self._address(high - 1))

    def _blocks(self, index: int, stop: int) -> Iterator[Span]:
        while index < stop:
            rack = self._racks.get(index)
            if rack and rack[0] <= stop:
                index, block = rack
                yield block
            else:
                yield self._addresses[index], self._addresses[index] + 1
                index += 1


class Addressed(Protocol):
    """A node, or what a file states of one."""

    @property
    def name(self) -> str: ...
    @property
    def ipv4(self) -> Address | None: ...
    @property
    def ipv6(self) -> Address | None: ...
    @property
    def prefixes(self) -> tuple[Prefix, ...]: ...


class Clash(NamedTuple):
    """`owner`'s prefix holds a prefix or an address of `other`."""

    owner: str
    prefix: Prefix
    other: str
    inner: Prefix

    def __str__(self) -> str:
        inner = self.inner if self.inner.num_addresses > 1 else self.inner.network_address
        return f"{self.owner}'s prefix {self.prefix} overlaps {self.other}'s {inner}"


def clashes(nodes: Iterable[Addressed]) -> Iterator[Clash]:
    """Each address must lead to one node, so only a node's own prefixes may nest."""
    nodes = list(nodes)
    claims = [(prefix, False, node.name) for node in nodes for prefix in node.prefixes]
    if claims:
        claims += [(ip_network(a), True, n.name) for n in nodes for a in (n.ipv4, n.ipv6) if a]
    # In this order, a prefix comes before all that it holds.
    claims.sort(key=lambda c: (c[0].version, int(c[0].network_address), c[0].prefixlen, *c[1:]))
    outer: tuple[str, Prefix] | None = None
    for prefix, is_address, name in claims:
        if outer and prefix.network_address in outer[1]:
            if name != outer[0]:
                yield Clash(*outer, name, prefix)
        elif not is_address:
            outer = name, prefix
