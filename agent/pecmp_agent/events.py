"""What happens to connections and lanes, and a bounded log of it."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from itertools import islice

from pecmp_agent.bpf import structs
from pecmp_agent.bpf.policy import NO_ROW

__all__ = ["Cause", "Event", "EventKind", "EventLog", "EventPage"]

KEPT_EVENTS = 65536


class EventKind(StrEnum):
    """In the kernel's order."""

    REPATH = "repath"  # this end left its row
    FOLLOW = "follow"  # it went where the peer had gone
    RECOVERY = "recovery"  # the peer answered after a re-path
    SUBFLOW = "subflow"  # an MPTCP subflow opened
    # The daemon adds these. `old_row` is the lane, and the ports are 0.
    LANE_OUT = "lane_out"  # path health keeps traffic to a peer off a lane
    LANE_IN = "lane_in"  # it no longer does


class Cause(StrEnum):
    """In the kernel's order."""

    NONE = "none"
    TIMEOUT = "timeout"
    LOSS_PROBE = "loss_probe"
    DUPLICATE = "duplicate"  # repeated data shows that our ACKs are lost
    SILENCE = "silence"  # probes go unanswered: TCP's own, or those of a lane
    CONGESTION = "congestion"
    APPLICATION = "application"
    PEER = "peer"
    RETURN = "return"  # to a row that turned out to work
    LOSS = "loss"  # a lane loses some probes; never the cause of a re-path


_KINDS, _CAUSES = tuple(EventKind), tuple(Cause)


@dataclass(frozen=True, slots=True)
class Event:
    node: str
    kind: EventKind
    cause: Cause
    time: float  # CLOCK_MONOTONIC, in seconds
    protocol: int
    local: str
    local_port: int
    remote: str
    remote_port: int
    old_row: int | None  # None for a hop row
    new_row: int
    seconds: float = 0.0  # how long the connection stalled, or the lane was out

    @classmethod
    def decode(cls, node: str, record: bytes) -> "Event":
        raw = structs.Event.from_buffer_copy(record)
        ends = raw.tuple
        return cls(
            node,
            _KINDS[raw.kind],
            _CAUSES[raw.cause],
            raw.time / 1e9,
            ends.protocol,
            str(structs.unpack_address(ends.local, ends.ipv6)),
            ends.local_port,
            str(structs.unpack_address(ends.remote, ends.ipv6)),
            ends.remote_port,
            None if raw.old_row == NO_ROW else raw.old_row,
            raw.new_row,
            raw.duration / 1e9,
        )


def record_of(
    kind: EventKind, cause: Cause, ends: structs.Tuple, rows: tuple[int, int], seconds: float = 0
) -> bytes:
    """An event of the daemon's own, now, as the kernel would have written it."""
    numbers = _KINDS.index(kind), _CAUSES.index(cause), *rows
    return bytes(structs.Event(time.monotonic_ns(), round(seconds * 1e9), ends, *numbers))


@dataclass(frozen=True, slots=True)
class EventPage:
    events: list[Event]
    cursor: int  # where to go on from
    dropped: int  # events that the reader will never see


class EventLog:
    """The latest events. A reader keeps a cursor, so a slow one holds up nobody.

    Records are kept as the kernel wrote them, and decoded only for a reader.
    """

    def __init__(self, node: str, capacity: int = KEPT_EVENTS) -> None:
        self.listeners: list[Callable[[], None]] = []  # called when there is more to read
        self.end = 0  # the cursor after the newest event
        self._node = node
        self._records: deque[bytes] = deque(maxlen=capacity)

    def extend(self, records: list[bytes]) -> None:
        self._records.extend(records)
        self.end += len(records)
        for listener in self.listeners:
            listener()

    def read(self, after: int, limit: int) -> EventPage:
        if after > self.end:  # a cursor from before a restart
            after = 0
        first = max(after, self.end - len(self._records))
        unread = list(islice(reversed(self._records), self.end - first))
        events = [Event.decode(self._node, record) for record in islice(reversed(unread), limit)]
        return EventPage(events, first + len(events), first - after)
