"""Turns runs of destinations into IP prefixes, and finds addresses that two nodes claim."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import NamedTuple, Protocol

from pecmp import spans
from pecmp.packet import Address, Prefix
from pecmp.spans import Span, Spans
from pecmp.topology import Topology

_FAMILIES = (("ipv4", IPv4Network), ("ipv6", IPv6Network))


class PrefixIndex:
    def __init__(self, topology: Topology) -> None:
        families = [_Family(topology, name, network) for name, network in _FAMILIES]

        # An index outlives plans. This holds what a few of them ask for. As a method it would make
        # a cycle, and the controller seldom collects those.
        @lru_cache(maxsize=4 * len(topology.nodes))
        def covers(destinations: Spans, local: int | None) -> tuple[Prefix, ...]:
            return tuple(p for family in families for p in family.cover(destinations, local))

        self._covers = covers

    def cover(self, destinations: Spans, local: int | None = None) -> tuple[Prefix, ...]:
        """The fewest prefixes that hold these destinations and no others.

        The further prefixes of the host `local` are left out: it does not send them to the fabric.
        """
        return self._covers(destinations, local)


class _Family:
    """Addresses as integers, and the blocks that can stand for a whole rack or run of racks."""

    def __init__(self, topology: Topology, name: str, network: type[Prefix]) -> None:
        self._bits, version = network(0).max_prefixlen, network(0).version
        self._prefix = cache(lambda address, length: network((address, length)))
        self._addresses = [int(getattr(node, name)) for node in topology.destinations]
        self._further = {
            index: spans.of_prefixes(node.prefixes, version)
            for index, node in enumerate(topology.destinations)
            if node.prefixes
        }
        claimed = spans.merge(span for own in self._further.values() for span in own)
        racks: dict[int, tuple[int, Span]] = {}  # first host -> next rack's, and the block
        for subnet in topology.subnets:
            if prefix := getattr(subnet, name):
                first = topology.destination_index[subnet.hosts[0]]
                if not spans.overlap(block := spans.of_prefixes([prefix], version), claimed):
                    racks[first] = first + len(subnet.hosts), block[0]
        # By a rack's first host: its lowest address, and the run of adjoining racks that it is in.
        self._racks: dict[int, tuple[int, _Run]] = {}
        run = _Run([], [])
        for first, (stop, (low, high)) in sorted(racks.items()):
            if run.stops[-1:] != [first] or run.highs[-1] != low:
                run = _Run([], [])
            run.stops.append(stop)
            run.highs.append(high)
            self._racks[first] = low, run

    def cover(self, destinations: Spans, local: int | None) -> Iterator[Prefix]:
        blocks = [block for span in destinations for block in self._blocks(*span)]
        for index in spans.indexes(destinations) if self._further else ():
            blocks += self._further.get(index, ()) if index != local else ()
        for low, high in spans.merge(blocks):
            while low < high:
                largest = 1 << (high - low).bit_length() - 1
                size = min(low & -low or largest, largest)
                yield self._prefix(low, self._bits + 1 - size.bit_length())
                low += size

    def _blocks(self, index: int, stop: int) -> Iterator[Span]:
        while index < stop:
            if rack := self._racks.get(index):
                low, run = rack
                last = bisect_right(run.stops, stop) - 1
                if last >= 0 and run.stops[last] > index:
                    yield low, run.highs[last]
                    index = run.stops[last]
                    continue
            yield self._addresses[index], self._addresses[index] + 1
            index += 1


class _Run(NamedTuple):
    """Where each of some racks ends: among the destinations, and among the addresses."""

    stops: list[int]
    highs: list[int]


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
