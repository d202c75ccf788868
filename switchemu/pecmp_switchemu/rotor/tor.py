"""A ToR: gives packets their source routes and holds them until their slice. Times are in ns."""

import heapq
import random
import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from functools import lru_cache, partial
from itertools import count

from pecmp.hashing import flow_hash
from pecmp.packet import Address, Packet
from pecmp.rotor import Hop, Optics, RotorTable, candidates
from pecmp.table import NodeTable
from pecmp_switchemu.rotor import encapsulation
from pecmp_switchemu.rotor.encapsulation import Kind, Parcel
from pecmp_switchemu.rotor.health import Health

MAX_REROUTES = 5
MAX_HELD_BYTES = 64 * 2**20
_REMEMBERED_ADDRESSES = 1024
_MEMORY_NS = 10**10  # how late a frame may be and still be charged to its circuit


class Reroute(StrEnum):
    MISSED = "missed"  # the circuit's slice was over or full
    FAILED = "failed"  # the circuit has failed, or led elsewhere


class Drop(StrEnum):
    REROUTE_LIMIT = "reroute_limit"
    NO_PATH = "no_path"
    BUFFER = "buffer"
    MALFORMED = "malformed"
    LINK = "link"


@dataclass
class Counters:
    """What a ToR or a circuit switch counts."""

    packets: Counter[tuple[int, int]] = field(default_factory=Counter)  # by bucket and hops
    bytes: Counter[tuple[int, int]] = field(default_factory=Counter)
    waited: Counter[int] = field(default_factory=Counter)  # by bucket
    reroutes: Counter[Reroute] = field(default_factory=Counter)
    drops: Counter[Drop] = field(default_factory=Counter)
    backups: int = 0
    sent: int = 0
    late_ns: int = 0
    failed_circuits: int = 0


def slice_of(optics: Optics, time: int) -> int:
    """The slice in which a frame was sent whose last bit leaves the circuit at `time`."""
    return (time - 1) // optics.slice_ns


def far_end(optics: Optics, uplink: int, tor: int, frame: bytes) -> int:
    """All that a circuit switch does: the ToR to which a frame from `tor` goes."""
    return optics.schedule.peer(slice_of(optics, encapsulation.unframe(frame)[1]), tor, uplink)


def _rack_of(table: RotorTable, address: Address) -> int | None:
    racks = enumerate(table.racks)
    return next((tor for tor, prefixes in racks if any(address in p for p in prefixes)), None)


class Tor:
    def __init__(self, name: str, optics: Optics, counters: Counters, now: int) -> None:
        self.optics, self._counters = optics, counters
        self._number = optics.tors.index(name)
        self._health = Health(optics.schedule, self._number, now)
        self._held: list[tuple[int, int, int, bytes]] = []  # a heap: due, serial, uplink, frame
        self._held_bytes = 0
        self._serial = count()
        self._busy_until: dict[tuple[int, int], int] = {}  # by slice and uplink
        self._next_slice = now // optics.slice_ns
        self._random = random.Random(self._number)

    def install(self, tables: Sequence[NodeTable | None], active: int) -> None:
        """Call this first. A bank made for other circuits is treated as empty."""
        table = tables[active]
        assert table is not None
        assert table.rotor is not None
        self._active, self._hash = active, table.hash
        self._banks: dict[int, RotorTable] = {}
        self._codes: dict[int, tuple[int, int]] = {}  # DSCP -> bank and bucket
        for bank, own in enumerate(tables):
            if own and own.rotor and own.rotor.optics == self.optics:
                self._banks[bank] = own.rotor
                codes = enumerate(own.selectors.codes[bank])
                self._codes |= {code: (bank, bucket) for bucket, code in codes if code}
        self._rack_of = lru_cache(_REMEMBERED_ADDRESSES)(partial(_rack_of, table.rotor))

    def send(self, data: bytes, packet: Packet, now: int) -> bool:
        """Takes an IP packet from this rack. False means that no other rack has its address."""
        destination = self._rack_of(packet.dst)
        if destination is None or destination == self._number:
            return False
        bank, bucket = self._codes.get(packet.dscp, (self._active, 0))
        spray = self._banks[bank].spray
        choice = self._random.getrandbits(32) if spray else flow_hash(self._hash, packet)
        parcel = Parcel(data, now // self.optics.slice_ns, choice, destination, bank, bucket)
        if self._route(parcel, parcel.entered):
            self._forward(parcel, now)
        return True

    def receive(self, uplink: int, frame: bytes, now: int) -> bytes | None:
        """Takes a frame from a circuit, and returns its IP packet if that is for this rack."""
        try:
            kind, time, body = encapsulation.unframe(frame)
            self._health.hear(slice_of(self.optics, time), uplink, now)
            if kind is Kind.BEACON:
                self._health.learn(body)
                return None
            parcel = encapsulation.unpack(body)
            self._check(parcel, time, now)
        except (ValueError, struct.error):
            self._counters.drops[Drop.MALFORMED] += 1
            return None
        parcel.hops += 1
        if parcel.destination == self._number:
            self._counters.packets[parcel.bucket, parcel.hops] += 1
            self._counters.bytes[parcel.bucket, parcel.hops] += len(parcel.packet)
            self._counters.waited[parcel.bucket] += slice_of(self.optics, time) - parcel.entered
            return parcel.packet
        misrouted = parcel.route[0].tor != self._number  # while the schedule is being replaced
        parcel.route = () if misrouted else parcel.route[1:]
        self._forward(parcel, time)
        return None

    @property
    def next_due(self) -> int:
        next_slice = self._next_slice * self.optics.slice_ns
        return min(next_slice, self._held[0][0]) if self._held else next_slice

    def due(self, now: int) -> Iterator[tuple[int, bytes]]:
        """The frames to send by now, each with its uplink."""
        if now >= self._next_slice * self.optics.slice_ns:
            yield from self._begin_slices(now)
        while self._held and self._held[0][0] <= now:
            time, _, uplink, frame = heapq.heappop(self._held)
            self._held_bytes -= len(frame)
            self._counters.sent += 1
            self._counters.late_ns += now - time
            yield uplink, frame

    def _begin_slices(self, now: int) -> Iterator[tuple[int, bytes]]:
        """A late ToR makes up for the beacons of one cycle, so that lateness is no failure."""
        schedule, current = self.optics.schedule, now // self.optics.slice_ns
        for slice_ in range(max(self._next_slice, current + 1 - schedule.slices), current + 1):
            for uplink in range(schedule.uplinks):
                if schedule.peer(slice_, self._number, uplink) != self._number:
                    beacon = self._health.expect(slice_, uplink, now)
                    time = slice_ * self.optics.slice_ns + 1
                    yield uplink, encapsulation.frame(Kind.BEACON, time, beacon)
        self._next_slice = current + 1
        self._counters.failed_circuits = len(self._health.failed) // 2
        if current % 256 == 0:
            oldest = now - _MEMORY_NS
            self._busy_until = {key: end for key, end in self._busy_until.items() if end > oldest}

    def _check(self, parcel: Parcel, time: int, now: int) -> None:
        schedule = self.optics.schedule
        if (
            not parcel.entered <= slice_of(self.optics, time) <= now // self.optics.slice_ns
            or parcel.destination >= schedule.tors
            or parcel.hops == 255
            or parcel.packet[0] >> 4 not in (4, 6)
            or any(hop.uplink >= schedule.uplinks for hop in parcel.route)
        ):
            raise ValueError("the frame does not belong to this schedule")

    def _route(self, parcel: Parcel, earliest: int) -> bool:
        """Takes a path from the first slice whose group has one that works."""
        table = self._banks.get(parcel.bank) or self._banks[self._active]
        bucket, slices = min(parcel.bucket, len(table.boundaries)), len(table.groups)
        for start in range(earliest, earliest + slices):
            works = partial(self._health.works, start) if self._health.failed else None
            group = table.groups[start % slices][parcel.destination]
            paths, backup = candidates(group, bucket, table.boundaries, works)
            if paths:
                path, shift = paths[parcel.choice % len(paths)], start - parcel.entered
                parcel.route = tuple(Hop(offset + shift, *circuit) for offset, *circuit in path)
                self._counters.backups += backup or start > earliest
                return True
        self._counters.drops[Drop.NO_PATH] += 1
        return False

    def _forward(self, parcel: Parcel, ready: int) -> None:
        """Holds a parcel for its next hop. One that cannot make it starts again from here."""
        while True:
            start = ready // self.optics.slice_ns
            if not parcel.route or not self._health.works(parcel.entered, parcel.route[:1]):
                cause = Reroute.FAILED
            elif self._hold(parcel, ready):
                return
            else:
                # Any earlier slice could give it the very circuit that it has just missed.
                start = max(start, parcel.entered + parcel.route[0].offset + 1)
                cause = Reroute.MISSED
            if parcel.reroutes >= MAX_REROUTES:
                self._counters.drops[Drop.REROUTE_LIMIT] += 1
                return
            parcel.reroutes += 1
            self._counters.reroutes[cause] += 1
            if not self._route(parcel, start):
                return

    def _hold(self, parcel: Parcel, ready: int) -> bool:
        """Books time on the parcel's circuit. False means that too little is left."""
        optics, hop = self.optics, parcel.route[0]
        slice_ = parcel.entered + hop.offset
        opens = slice_ * optics.slice_ns + optics.reconfiguration_ns
        begins = max(ready, self._busy_until.get((slice_, hop.uplink), opens))
        ends = begins + max(len(parcel.packet) * 8 * 10**9 // optics.speed, 1)
        if ends > (slice_ + 1) * optics.slice_ns:
            return False
        if self._held_bytes >= MAX_HELD_BYTES:
            self._counters.drops[Drop.BUFFER] += 1
            return True
        self._busy_until[slice_, hop.uplink] = ends
        frame = encapsulation.frame(Kind.PARCEL, ends, encapsulation.pack(parcel))
        self._held_bytes += len(frame)
        heapq.heappush(self._held, (ends, next(self._serial), hop.uplink, frame))
        return True
