"""Turns runs of destinations into IP prefixes."""

from collections.abc import Iterator
from ipaddress import IPv4Network, IPv6Network, summarize_address_range

from pecmp import spans
from pecmp.packet import Prefix
from pecmp.spans import Span, Spans
from pecmp.topology import Topology

_FAMILIES = (("ipv4", IPv4Network), ("ipv6", IPv6Network))


class PrefixIndex:
    def __init__(self, topology: Topology) -> None:
        self._families = [_Family(topology, name, network) for name, network in _FAMILIES]
        self._covers: dict[Spans, tuple[Prefix, ...]] = {}

    def cover(self, destinations: Spans) -> tuple[Prefix, ...]:
        """The fewest prefixes that hold these destinations and no others."""
        if destinations not in self._covers:
            prefixes = (p for family in self._families for p in family.cover(destinations))
            self._covers[destinations] = tuple(prefixes)
        return self._covers[destinations]


class _Family:
    """Addresses as integers, and the blocks that can stand for a whole rack or run of racks."""

    def __init__(self, topology: Topology, name: str, network: type[Prefix]) -> None:
        self._address = type(network(0).network_address)
        self._addresses = [int(getattr(node, name)) for node in topology.destinations]
        self._racks: dict[int, tuple[int, Span]] = {}  # first host -> next rack's, and the block
        for subnet in topology.subnets:
            if block := getattr(subnet, name):
                first, low = topology.destination_index[subnet.hosts[0]], int(block.network_address)
                self._racks[first] = first + len(subnet.hosts), (low, low + block.num_addresses)

    def cover(self, destinations: Spans) -> Iterator[Prefix]:
        for low, high in spans.merge(b for span in destinations for b in self._blocks(*span)):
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
