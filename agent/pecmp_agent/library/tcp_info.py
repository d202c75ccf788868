"""Reads a stall off successive samples of TCP_INFO. No I/O."""

import struct
from dataclasses import dataclass
from typing import NamedTuple

# state, retransmits, rtt, bytes_received, data_segs_in and rcv_ooopack, which came with Linux 5.4
_TCP_INFO = struct.Struct("=BxB65xI56xQ16xI68xI")
SIZE = _TCP_INFO.size


class Sample(NamedTuple):
    state: int = 0
    timeouts: int = 0  # in a row
    rtt_us: int = 0
    bytes_received: int = 0
    segments_received: int = 0
    out_of_order: int = 0

    @classmethod
    def unpack(cls, raw: bytes) -> "Sample":
        return cls(*_TCP_INFO.unpack(raw.ljust(SIZE, b"\0")))


@dataclass
class StallDetector:
    """Polling comes too late for the packet that it learns of, so a move serves the next one."""

    last: Sample
    _verdict_due: float | None = None  # when the latest retransmission should have been answered
    _untried: bool = False  # no duplicate has been answered on the row that we moved to

    def should_move(self, sample: Sample, now: float) -> bool:
        last, self.last = self.last, sample
        return self._is_unanswered(last, sample, now) | self._is_unheard(last, sample)

    def _is_unanswered(self, last: Sample, sample: Sample, now: float) -> bool:
        if sample.timeouts != last.timeouts:
            self._verdict_due = now + 2e-6 * sample.rtt_us if sample.timeouts else None
        elif self._verdict_due is not None and now >= self._verdict_due:
            self._verdict_due = None
            return True
        return False

    def _is_unheard(self, last: Sample, sample: Sample) -> bool:
        """Data arrives, yet none of it is new: the peer does not get our ACKs."""
        if (sample.bytes_received, sample.out_of_order) != (last.bytes_received, last.out_of_order):
            self._untried = False
        elif sample.segments_received != last.segments_received and not sample.timeouts:
            self._untried = not self._untried
            return self._untried
        return False
