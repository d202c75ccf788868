"""The structures of `health.h` and `probes.h`, and what the kernel makes of a finding."""

import socket
import struct
import sys
import time
from collections.abc import Iterable, Mapping
from ctypes import Structure, c_bool, c_uint8, c_uint64

from pecmp.selectors import MAX_OFFSET_SELECTORS as MAX_ROWS
from pecmp_agent.bpf import structs
from pecmp_runtime.bpf import Map

MAX_PEERS = 4096
LEASE = 2.0
PROBE_PORT, FIRST_VARIANT_PORT = 61439, 61440
MAX_PROBES = 36
ROUNDS, ROUND_WORDS = 2048, MAX_PROBES + 2
ROUND_PRIORITY = structs.TEST_PRIORITY + 1

PROBE_MAGIC = b"PEC\x02"
PROBE = struct.Struct("=4sI4x4sBB2x")  # the magic, the round, its variants, lanes and probes
_PEER_KEY = struct.Struct("=16sI")


class Peer(Structure):
    _fields_ = (
        *((name, c_uint64) for name in ("avoided", "shunned", "silent", "lossy")),
        ("finding", c_uint8),
        ("named", c_bool),
        ("busy", c_bool),
        ("sent_at", c_uint64),
    )


def peer_key(address: str) -> bytes:
    ipv6 = ":" in address
    family = socket.AF_INET6 if ipv6 else socket.AF_INET
    return _PEER_KEY.pack(socket.inet_pton(family, address), ipv6)


def address_of(key: bytes) -> str:
    packed, ipv6 = _PEER_KEY.unpack(key)
    return socket.inet_ntop(socket.AF_INET6, packed) if ipv6 else socket.inet_ntoa(packed[:4])


def rows_of(bits: int) -> tuple[int, ...]:
    return tuple(row for row in range(MAX_ROWS) if bits >> row & 1)


def bits_of(rows: Iterable[int]) -> int:
    return sum(1 << row for row in set(rows))


def findings(maps: Mapping[str, Map]) -> dict[str, Peer]:
    """By address, for the peers that are being probed. None are once the lease has lapsed."""
    last = maps["last_round"].lookup(structs.index(0)) if "last_round" in maps else None
    if not last or time.monotonic() - int.from_bytes(last, sys.byteorder) / 1e9 >= LEASE:
        return {}
    return {address_of(key): Peer.from_buffer_copy(value) for key, value in maps["peers"].items()}


def detours(bank: structs.Bank, avoided: int, row: int) -> tuple[int, ...]:
    """The rows among which a flow's hash picks, as in `detour` of health.h."""
    good = bank.start & ~avoided
    if not (good and avoided >> row & 1):
        return (row,)
    return rows_of(good & bank.successors[row] or good)
