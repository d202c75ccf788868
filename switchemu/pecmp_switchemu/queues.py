"""A model of a port's queue, by which both datapaths decide when to mark CE.

A datapath cannot see the qdisc behind it. But a token bucket is predictable: one number, the time
at which it will have sent all that it was given, tells how long its queue is.
"""

from dataclasses import dataclass
from typing import Self

from pecmp_runtime.netlink import TokenBucket

DEFAULT_ECN_THRESHOLD = 0.001
MIN_THRESHOLD_FRAMES = 4  # on a slow link, a threshold in time would mark a lone burst

_UNSHAPED_LIMIT_SECONDS = 0.1


@dataclass(frozen=True, slots=True)
class QueueModel:
    """Times are in nanoseconds of work owed, which includes the bucket's burst."""

    picoseconds_per_byte: int
    burst: int  # up to here, nothing waits
    mark_above: int
    full: int  # beyond here, the qdisc drops

    @classmethod
    def of(cls, bucket: TokenBucket, threshold: float, mtu: int) -> Self:
        per_byte = max(1, round(8e12 / bucket.rate))
        waiting = max(round(threshold * 1e9), MIN_THRESHOLD_FRAMES * mtu * per_byte // 1000)
        burst = bucket.burst_ns
        return cls(per_byte, burst, burst + waiting, burst + bucket.limit * per_byte // 1000)

    def enqueue(self, busy_until: int, now: int, size: int) -> tuple[int, bool]:
        """The new `busy_until`, and whether these bytes found the queue above its threshold."""
        owed = max(busy_until - now, 0)
        cost = size * self.picoseconds_per_byte // 1000
        return now + min(owed + cost, self.full), owed > self.mark_above

    def depth(self, busy_until: int, now: int) -> int:
        """In bytes."""
        return max(busy_until - now - self.burst, 0) * 1000 // self.picoseconds_per_byte


def imagined_bucket(speed: int) -> TokenBucket:
    """For a port that has a speed but no shaper, such as a real NIC."""
    return TokenBucket(speed, 0, round(speed / 8 * _UNSHAPED_LIMIT_SECONDS))
