"""Routes as values, and a mirror of the main table."""

from bisect import bisect_left, insort
from collections import Counter
from collections.abc import Iterable, Iterator
from ipaddress import IPv4Network, IPv6Network
from typing import Generic, NamedTuple, TypeVar

from pecmp.packet import Prefix

T = TypeVar("T")

BLACKHOLE, THROW = 6, 9  # route types; at a `throw`, the kernel goes on with the next rule
OPAQUE = 0  # stands for a route that depends on more than the destination, or encapsulates

# gated, MRT, zebra, BIRD, XORP, Babel and Open/R, then FRR's numbers for each of its protocols
_ROUTING_DAEMONS = frozenset({8, 10, 11, 12, 14, 42, 99, *range(186, 199)})

Key = tuple[int, int, int]
"""A prefix: the bits of an address, its first address and its length. It sorts before all that
it holds. `ipaddress` would take most of the time in which ten thousand routes are followed."""

EVERYTHING: tuple[Key, Key] = (32, 0, 0), (128, 0, 0)


def key_of(prefix: Prefix) -> Key:
    return prefix.max_prefixlen, int(prefix.network_address), prefix.prefixlen


def prefix_of(key: Key) -> Prefix:
    return (IPv4Network if key[0] == 32 else IPv6Network)(key[1:])


class Hop(NamedTuple):
    ifindex: int
    gateway: bytes  # empty if the destination is on the link
    onlink: bool
    weight: int = 1
    copy: int = 0  # see `pecmp.fib.Member`


Target = tuple[Hop, ...] | int
"""Next hops, or the type of a route that has none."""


class Route(NamedTuple):
    table: int
    key: Key
    target: Target
    metric: int
    protocol: int
    nexthop: int  # the id of its nexthop object, or 0


class Change(NamedTuple):
    table: int
    key: Key
    target: Target | None  # None removes the route


class PrefixMap(Generic[T]):
    def __init__(self, items: Iterable[tuple[Key, T]] = ()) -> None:
        self.values = dict(items)
        self._sorted = sorted(self.values)
        self._lengths = Counter((bits, length) for bits, _, length in self.values)
        self._sort_lengths()

    def put(self, key: Key, value: T) -> None:
        if key not in self.values:
            insort(self._sorted, key)
            self._lengths[key[::2]] += 1
            if self._lengths[key[::2]] == 1:
                self._sort_lengths()
        self.values[key] = value

    def remove(self, key: Key) -> None:
        del self.values[key], self._sorted[bisect_left(self._sorted, key)]
        self._lengths[key[::2]] -= 1

    def within(self, key: Key) -> list[Key]:
        bits, start, length = key
        end = bits, start + (1 << bits - length), 0
        return self._sorted[bisect_left(self._sorted, key) : bisect_left(self._sorted, end)]

    def above(self, key: Key) -> T | None:
        """The value of the longest prefix that is shorter than `key` and holds it."""
        bits, start, length = key
        for shorter in self._longest_first[bits]:
            if shorter < length:
                found = self.values.get((bits, start & -(1 << bits - shorter), shorter))
                if found is not None:
                    return found
        return None

    def _sort_lengths(self) -> None:
        used = sorted(+self._lengths, reverse=True)
        self._longest_first = {bits: [n for b, n in used if b == bits] for bits in (32, 128)}


class MainTable:
    """Kept up by the kernel's notifications. Where one is ambiguous, read the table anew."""

    def __init__(self, routes: Iterable[Route] = ()) -> None:
        self._routes: dict[Key, list[Route]] = {}  # the one in use comes first
        self.has_daemon = False
        for route in routes:
            self._insert(route)
        self.targets = PrefixMap((key, own[0].target) for key, own in self._routes.items())

    def add(self, route: Route, replaces: bool) -> bool:
        """False if it cannot tell what the table holds now."""
        own = self._routes.get(route.key, [])
        rivals = [other for other in own if other.metric == route.metric]
        if route not in rivals:
            if len(rivals) > replaces:
                return False
            if rivals:
                own.remove(rivals[0])
            self._insert(route)
            self.targets.put(route.key, self._routes[route.key][0].target)
        return True

    def remove(self, route: Route) -> bool:
        """False if it cannot tell, as when IPv6 takes one next hop out of several."""
        own = self._routes.get(route.key, [])
        if route not in own:
            return all(other.metric != route.metric for other in own)
        own.remove(route)
        if own:
            self.targets.put(route.key, own[0].target)
        else:
            del self._routes[route.key]
            self.targets.remove(route.key)
        return True

    def uses(self, nexthop: int) -> bool:
        return any(route.nexthop == nexthop for own in self._routes.values() for route in own)

    def reaching(self, key: Key) -> Iterator[Target]:
        """What any address of a prefix may be sent to."""
        yield from map(self.targets.values.__getitem__, self.targets.within(key))
        if key not in self.targets.values and (outer := self.targets.above(key)):
            yield outer

    def _insert(self, route: Route) -> None:
        insort(self._routes.setdefault(route.key, []), route, key=lambda other: other.metric)
        self.has_daemon |= route.protocol in _ROUTING_DAEMONS
