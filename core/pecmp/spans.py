"""Sets of destinations as runs of indexes, so that a route to a whole pod costs one entry."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from ipaddress import IPv4Network, IPv6Network
from itertools import pairwise
from operator import itemgetter
from typing import Generic, TypeVar

A = TypeVar("A")
B = TypeVar("B")

Span = tuple[int, int]
"""Indexes into `Topology.destinations`, from the first up to but not including the second."""

Spans = tuple[Span, ...]
"""Sorted, and neither overlapping nor touching."""


def merge(spans: Iterable[Span]) -> Spans:
    merged: list[Span] = []
    for start, stop in sorted(spans):
        if merged and start <= merged[-1][1]:
            if stop > merged[-1][1]:
                merged[-1] = merged[-1][0], stop
        elif start < stop:
            merged.append((start, stop))
    return tuple(merged)


def of(indexes: Iterable[int]) -> Spans:
    return merge((index, index + 1) for index in indexes)


def of_prefixes(prefixes: Iterable[IPv4Network | IPv6Network], version: int) -> Spans:
    """The addresses of one family, as integers."""
    own = (prefix for prefix in prefixes if prefix.version == version)
    return merge((int(p.network_address), int(p.network_address) + p.num_addresses) for p in own)


def indexes(spans: Spans) -> Iterator[int]:
    for start, stop in spans:
        yield from range(start, stop)


def size(spans: Iterable[Span]) -> int:
    return sum(stop - start for start, stop in spans)


def contains(spans: Spans, index: int) -> bool:
    return any(start <= index < stop for start, stop in spans)


def to_bits(spans: Spans) -> int:
    """The same set as a bit mask, on which set algebra is one machine-speed operation."""
    bits = 0
    for start, stop in spans:
        bits |= (1 << stop - start) - 1 << start
    return bits


def from_bits(bits: int) -> Spans:
    spans = []
    while bits:
        lowest = bits & -bits
        carried = bits + lowest  # clears the lowest run of ones and sets the bit above it
        spans.append((lowest.bit_length() - 1, (carried & -carried).bit_length() - 1))
        bits &= carried
    return tuple(spans)


def overlap(a: Spans, b: Spans) -> bool:
    if len(a) > len(b):
        a, b = b, a
    for start, stop in a:
        before = bisect_left(b, (stop,))
        if before and b[before - 1][1] > start:
            return True
    return False


def within(inner: Spans, outer: Spans) -> bool:
    return inner == outer or all(
        any(low <= start and stop <= high for low, high in outer) for start, stop in inner
    )


def overlay(
    first: Sequence[tuple[Spans, A]], second: Sequence[tuple[Spans, B]]
) -> list[tuple[Spans, A | None, B | None]]:
    """Cuts two partitions at each other's borders, pairing the values of each piece."""
    if [own for own, _ in first] == [own for own, _ in second]:
        return [(own, a, b) for (own, a), (_, b) in zip(first, second, strict=True)]
    lookups = [SpanMap((own, i) for i, (own, _) in enumerate(side)) for side in (first, second)]
    borders = sorted({edge for own, _ in (*first, *second) for span in own for edge in span})
    pieces: dict[tuple[int | None, int | None], list[Span]] = {}
    for start, stop in pairwise(borders):
        pieces.setdefault((lookups[0].get(start), lookups[1].get(start)), []).append((start, stop))
    pieces.pop((None, None), None)
    return [
        (merge(own), None if i is None else first[i][1], None if j is None else second[j][1])
        for (i, j), own in pieces.items()
    ]


class SpanMap(Generic[A]):
    """Finds the value whose spans hold an index."""

    __slots__ = ("_entries", "_starts")

    def __init__(self, items: Iterable[tuple[Spans, A]]) -> None:
        entries = ((start, stop, value) for own, value in items for start, stop in own)
        self._entries = sorted(entries, key=itemgetter(0))
        self._starts = [entry[0] for entry in self._entries]

    def get(self, index: int) -> A | None:
        position = bisect_right(self._starts, index) - 1
        if position < 0 or self._entries[position][1] <= index:
            return None
        return self._entries[position][2]
