"""When each delayed frame is due. Times are nanoseconds."""

import heapq
import itertools
from collections.abc import Iterator, Mapping
from random import Random
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")

MAX_HELD = 100_000  # frames; on each port under netem, and in all in the delay line
MAX_HELD_BYTES = 512 * 2**20


class Latency(NamedTuple):
    delay: int = 0
    jitter: int = 0  # each frame's delay is drawn evenly from delay ± jitter
    reorder: bool = False  # whether a frame may overtake one that drew a longer delay


NO_LATENCY = Latency()


class Schedule(Generic[T]):
    def __init__(self, chance: Random) -> None:
        self.latencies: Mapping[int, Latency] = {}  # by port
        self._chance = chance
        self._held: list[tuple[int, int, int, T]] = []
        self._held_bytes = 0
        self._last_due: dict[int, int] = {}
        self._serials = itertools.count()  # keeps the order of frames that are due together

    @property
    def next_due(self) -> int | None:
        return self._held[0][0] if self._held else None

    def hold(self, frame: T, size: int, port: int, left_at: int) -> bool:
        """False if there is no room."""
        if len(self._held) >= MAX_HELD or self._held_bytes + size > MAX_HELD_BYTES:
            return False
        delay, jitter, reorder = self.latencies.get(port, NO_LATENCY)
        due = left_at + delay
        if jitter:
            due += int(self._chance.uniform(-jitter, jitter))
        if due >= (ahead := self._last_due.get(port, 0)):
            self._last_due[port] = due
        elif not reorder:
            due = ahead
        heapq.heappush(self._held, (due, next(self._serials), size, frame))
        self._held_bytes += size
        return True

    def release(self, now: int) -> Iterator[tuple[T, int]]:
        """The frames that are due, each with its time."""
        while self._held and self._held[0][0] <= now:
            due, _, size, frame = heapq.heappop(self._held)
            self._held_bytes -= size
            yield frame, due
