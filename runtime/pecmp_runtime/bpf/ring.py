"""Reading a BPF ring buffer."""

import ctypes
import weakref

from pecmp_runtime.bpf.library import SampleCallback, check, failure, libbpf
from pecmp_runtime.bpf.maps import Map

_ENOUGH = -4096  # below every errno; libbpf stops at it, with the record consumed


class RingBuffer:
    """Readable when records wait: `loop.add_reader(ring, ...)`, then `ring.read()`."""

    def __init__(self, ring: Map, batch: int = 1024) -> None:
        self._map = ring
        records: list[bytes] = []

        def keep(_context: int, data: int, size: int) -> int:
            records.append(ctypes.string_at(data, size))
            return _ENOUGH if len(records) >= batch else 0

        self._records = records
        self._callback = SampleCallback(keep)
        self._handle = libbpf().ring_buffer__new(ring.fd, self._callback, None, None)
        if not self._handle:
            raise failure(f"open ring buffer {ring.name}", ctypes.get_errno())
        self._finalizer = weakref.finalize(self, libbpf().ring_buffer__free, self._handle)

    def fileno(self) -> int:
        return self._map.fd

    def read(self) -> list[bytes]:
        """Up to `batch` records, oldest first, so that a flood cannot hold the caller."""
        if not self._finalizer.alive:
            raise ValueError("the ring buffer is closed")
        result = libbpf().ring_buffer__consume(self._handle)
        check(result, f"read ring buffer {self._map.name}", allow=(-_ENOUGH,))
        records = self._records.copy()
        self._records.clear()
        return records

    def close(self) -> None:
        self._finalizer()
