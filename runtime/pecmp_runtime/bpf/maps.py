"""BPF maps and ring buffers. Keys and values are bytes; their layout is the caller's business."""

import ctypes
import errno
import mmap
import weakref
from collections.abc import Collection, Iterator, Mapping
from ctypes import byref, c_char, c_uint32, create_string_buffer
from typing import Self

from pecmp_runtime.bpf.library import Descriptor, Options, SampleCallback, check, failure, libbpf

_PER_CPU_TYPES = (5, 6, 10)  # hash, array, LRU hash
_ENOTSUPP = 524  # the kernel's own, which `errno` lacks
_BATCH = 4096
_ENOUGH = -4096  # below every errno; libbpf stops at it, with the record consumed


class _Info(ctypes.Structure):
    _fields_ = (
        *((name, c_uint32) for name in ("type", "id", "key_size", "value_size", "max_entries")),
        ("flags", c_uint32),
        ("name", c_char * 16),
    )


class _CreateOptions(Options):
    _fields_ = tuple(
        (name, c_uint32)
        for name in ("btf_fd", "btf_key", "btf_value", "btf_vmlinux", "inner_map_fd", "map_flags")
    )


class Map(Descriptor):
    """A per-CPU map's value is that of every possible CPU in turn, each padded to 8 bytes."""

    HASH, ARRAY, LPM_TRIE = 1, 2, 11
    NO_PREALLOC, MMAPABLE = 1, 1 << 10

    def __init__(self, fd: int) -> None:
        super().__init__(fd)
        self._describe(info := _Info())
        self.id: int = info.id
        self.name: str = info.name.decode()  # the kernel keeps 15 characters
        self.key_size: int = info.key_size
        self.value_size: int = info.value_size
        self.max_entries: int = info.max_entries
        self._stride = -(-self.value_size // 8) * 8
        self._value_bytes = self.value_size
        if info.type in _PER_CPU_TYPES:
            self._value_bytes = self._stride * libbpf().libbpf_num_possible_cpus()

    @classmethod
    def create(
        cls, kind: int, name: str, key_size: int, value_size: int, max_entries: int, flags: int = 0
    ) -> Self:
        options = byref(_CreateOptions(map_flags=flags))
        sizes = key_size, value_size, max_entries
        fd = libbpf().bpf_map_create(kind, name.encode(), *sizes, options)
        return cls(check(fd, f"create BPF map {name}"))

    @classmethod
    def by_id(cls, map_id: int) -> Self:
        return cls(check(libbpf().bpf_map_get_fd_by_id(map_id), f"open BPF map {map_id}"))

    def lookup(self, key: bytes) -> bytes | None:
        value = create_string_buffer(self._value_bytes)
        result = libbpf().bpf_map_lookup_elem(self.fd, self._keys([key]), value)
        missing = check(result, f"read BPF map {self.name}", allow=(errno.ENOENT,))
        return None if missing else value.raw

    def lookup_per_cpu(self, key: bytes) -> list[bytes]:
        """Each CPU's value; empty if the key is absent."""
        values = self.lookup(key) or b""
        return [values[at : at + self.value_size] for at in range(0, len(values), self._stride)]

    def update(self, key: bytes, value: bytes) -> None:
        result = libbpf().bpf_map_update_elem(self.fd, self._keys([key]), self._values([value]), 0)
        check(result, f"write BPF map {self.name}")

    def delete(self, key: bytes) -> bool:
        """Whether the key was there."""
        result = libbpf().bpf_map_delete_elem(self.fd, self._keys([key]))
        return not check(result, f"delete from BPF map {self.name}", allow=(errno.ENOENT,))

    def update_batch(self, entries: Mapping[bytes, bytes]) -> None:
        """One system call where the map's type has batches, else one for each entry."""
        keys, values = self._keys(entries), self._values(entries.values())
        count = c_uint32(len(entries))
        result = libbpf().bpf_map_update_batch(self.fd, keys, values, byref(count), None)
        if check(result, f"write BPF map {self.name}", allow=(_ENOTSUPP,)):
            for key, value in entries.items():
                self.update(key, value)

    def delete_batch(self, keys: Collection[bytes]) -> None:
        """Keys that are absent are skipped."""
        count = c_uint32(len(keys))
        result = libbpf().bpf_map_delete_batch(self.fd, self._keys(keys), byref(count), None)
        if check(result, f"delete from BPF map {self.name}", allow=(errno.ENOENT, _ENOTSUPP)):
            for key in keys:
                self.delete(key)

    def keys(self) -> Iterator[bytes]:
        previous, key = None, create_string_buffer(self.key_size)
        while True:
            result = libbpf().bpf_map_get_next_key(self.fd, previous, key)
            if check(result, f"list BPF map {self.name}", allow=(errno.ENOENT,)):
                return
            yield (previous := key.raw)

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        key_size, value_size = self.key_size, self._value_bytes
        batch = min(_BATCH, self.max_entries)
        keys, values = (create_string_buffer(batch * size) for size in (key_size, value_size))
        start, position = None, create_string_buffer(max(key_size, 8))
        result = 0
        while not result:
            count = c_uint32(batch)
            result = libbpf().bpf_map_lookup_batch(
                self.fd, start, position, keys, values, byref(count), None
            )
            check(result, f"read BPF map {self.name}", allow=(errno.ENOENT, _ENOTSUPP))
            if result == -_ENOTSUPP:
                yield from ((k, v) for k in self.keys() if (v := self.lookup(k)) is not None)
                return
            pairs = _split(keys.raw, key_size), _split(values.raw, value_size)
            yield from zip(pairs[0][: count.value], pairs[1], strict=False)
            start = position

    def memory(self) -> mmap.mmap:
        """The values of an array made with BPF_F_MMAPABLE, shared with running programs."""
        return mmap.mmap(self.fd, self._stride * self.max_entries)

    def _keys(self, keys: Collection[bytes]) -> bytes:
        return self._join(keys, self.key_size, "keys")

    def _values(self, values: Collection[bytes]) -> bytes:
        return self._join(values, self._value_bytes, "values")

    def _join(self, parts: Collection[bytes], size: int, what: str) -> bytes:
        # The kernel would read past the end of a short buffer without complaint.
        if wrong := set(map(len, parts)) - {size}:
            raise ValueError(f"{what} of BPF map {self.name} have {size} bytes, not {min(wrong)}")
        return b"".join(parts)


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


def _split(data: bytes, size: int) -> list[bytes]:
    return [data[at : at + size] for at in range(0, len(data), size)]
