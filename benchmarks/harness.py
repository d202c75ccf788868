"""What a benchmark returns, and how two sides are measured fairly.

A benchmark is a module `bench_NAME.py` with a function `run() -> list[Figure]`, and a place in
`page.PARTS`. Its docstring is its section of docs/performance.md: the first line is the heading,
and the rest states the method for users.
"""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from operator import truediv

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
    paired: bool = False  # then it is the median of each round's ratio, from which drift drops out

    @property
    def ratio(self) -> float:
        if self.paired:
            return statistics.median(map(truediv, self.ours, self.baseline))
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


@contextmanager
def cpus_awake() -> Iterator[None]:
    """Spins on each CPU while nothing else wants it. Waking a virtual CPU takes a random time."""
    spin = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: pass"
    with ExitStack() as stack:
        for cpu in os.sched_getaffinity(0):
            spinner = stack.enter_context(subprocess.Popen([sys.executable, "-c", spin]))
            stack.callback(spinner.kill)
            os.sched_setaffinity(spinner.pid, {cpu})
            os.sched_setscheduler(spinner.pid, os.SCHED_IDLE, os.sched_param(0))
        yield


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start
