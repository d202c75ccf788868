"""Finds the circuits that have failed, silently or not, without a controller.

A ToR sends a beacon into each circuit as it comes up, and reports those on which it has heard
nothing for a few cycles. Beacons carry every ToR's latest report, so all learn of them. A failed
link, circuit switch or ToR is then just a set of failed circuits.
"""

import struct

from pecmp.rotor import RotorPath, Schedule

SILENT_CYCLES = 3

_BEACON_BYTES = 1200


class Health:
    def __init__(self, schedule: Schedule, tor: int, now: int) -> None:
        self._schedule, self._tor = schedule, tor
        circuits = schedule.slices * schedule.uplinks
        self._silence = [0] * circuits  # by slice × uplinks + uplink, as are a report's bits
        self._record = struct.Struct(f"!HQ{(circuits + 7) // 8}s")
        self._reports: dict[int, tuple[int, int]] = {}  # ToR -> time, and the silent circuits
        self._pages: list[bytes] = []
        self.failed: set[tuple[int, int, int]] = set()  # slice of the cycle, ToR, uplink
        self._adopt({tor: (now, 0)})  # supersedes what this ToR said before a restart

    def expect(self, slice_: int, uplink: int, now: int) -> bytes:
        """Notes that a circuit has come up, and returns the beacon for it."""
        circuit = self._circuit(slice_, uplink)
        self._silence[circuit] += 1
        if self._silence[circuit] == SILENT_CYCLES + 1:
            self._report(circuit, now)
        return self._pages[slice_ // self._schedule.slices % len(self._pages)]

    def hear(self, slice_: int, uplink: int, now: int) -> None:
        circuit = self._circuit(slice_, uplink)
        if self._silence[circuit] > SILENT_CYCLES:
            self._report(circuit, now)
        self._silence[circuit] = 0

    def learn(self, beacon: bytes) -> None:
        if beacon in self._pages:
            return
        others = set(range(self._schedule.tors)) - {self._tor}
        if news := {
            tor: (time, int.from_bytes(bits))
            for tor, time, bits in self._record.iter_unpack(beacon)
            if tor in others and time > self._reports.get(tor, (-1, 0))[0]
        }:
            self._adopt(news)

    def works(self, start: int, path: RotorPath) -> bool:
        slices = self._schedule.slices
        circuits = (((start + hop.offset) % slices, hop.tor, hop.uplink) for hop in path)
        return not self.failed or self.failed.isdisjoint(circuits)

    def _circuit(self, slice_: int, uplink: int) -> int:
        return slice_ % self._schedule.slices * self._schedule.uplinks + uplink

    def _report(self, changed: int, now: int) -> None:
        time, silent = self._reports[self._tor]
        self._adopt({self._tor: (max(now, time + 1), silent ^ 1 << changed)})

    def _adopt(self, reports: dict[int, tuple[int, int]]) -> None:
        self._reports |= reports
        self.failed = set()
        for tor, (_, silent) in self._reports.items():
            for circuit in range(silent.bit_length()):
                if silent >> circuit & 1:
                    slice_, uplink = divmod(circuit, self._schedule.uplinks)
                    ends = tor, self._schedule.peer(slice_, tor, uplink)
                    self.failed.update((slice_, end, uplink) for end in ends)
        width = (len(self._silence) + 7) // 8
        records = [
            self._record.pack(tor, time, silent.to_bytes(width))
            for tor, (time, silent) in sorted(self._reports.items())
        ]
        step = _BEACON_BYTES // self._record.size
        self._pages = [b"".join(records[at : at + step]) for at in range(0, len(records), step)]
