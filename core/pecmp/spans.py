"""Sets of destinations as runs of indexes, so that a route to a whole pod costs one entry."""

from collections.abc import Iterable, Iterator

Span = tuple[int, int]
"""Indexes into `Topology.destinations`, from the first up to but not including the second."""

Spans = tuple[Span, ...]
"""Sorted, and neither overlapping nor touching."""


def merge(spans: Iterable[Span]) -> Spans:
    merged: list[Span] = []
    for start, stop in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(stop, merged[-1][1]))
        elif start < stop:
            merged.append((start, stop))
    return tuple(merged)


def of(indexes: Iterable[int]) -> Spans:
    return merge((index, index + 1) for index in indexes)


def indexes(spans: Spans) -> Iterator[int]:
    for start, stop in spans:
        yield from range(start, stop)


def contains(spans: Spans, index: int) -> bool:
    return any(start <= index < stop for start, stop in spans)


def to_bits(spans: Spans) -> int:
    """The same set as a bit mask, on which set algebra is one machine-speed operation."""
    return sum((1 << stop) - (1 << start) for start, stop in spans)


def from_bits(bits: int) -> Spans:
    spans = []
    while bits:
        lowest = bits & -bits
        carried = bits + lowest  # clears the lowest run of ones and sets the bit above it
        spans.append((lowest.bit_length() - 1, (carried & -carried).bit_length() - 1))
        bits &= carried
    return tuple(spans)
