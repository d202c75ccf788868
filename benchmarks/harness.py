"""What a benchmark returns, and how two sides are measured fairly.

A benchmark is a module `bench_NAME.py` with a function `run() -> list[Figure]`, and a place in
`page.PARTS`. Its docstring is its section of docs/performance.md: the first line is the heading,
and the rest states the method for users.
"""

import os
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

TARGET = "the target"
"""As `beside`, where the baseline is a goal of ours and no measurement. The page leaves it out."""


@dataclass(frozen=True)
class Figure:
    """One quantity on both sides. The ratio is ours over the baseline's, of the medians."""

    what: str
    beside: str
    unit: str
    ours: Sequence[float]
    baseline: Sequence[float]
    at_least: float | None = None
    at_most: float | None = None

    @property
    def ratio(self) -> float:
        return statistics.median(self.ours) / statistics.median(self.baseline)

    @property
    def met(self) -> bool:
        low, high = self.at_least, self.at_most
        return (low is None or self.ratio >= low) and (high is None or self.ratio <= high)


def alternate(sides: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, list[float]]:
    """Samples the sides in turn, in alternating order, so that drift hits all alike."""
    samples: dict[str, list[float]] = {name: [] for name in sides}
    for number in range(rounds):
        for name in reversed(samples) if number % 2 else samples:
            samples[name].append(sides[name]())
    return samples


@contextmanager
def one_cpu() -> Iterator[None]:
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start
