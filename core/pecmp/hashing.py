"""Flow hashes. The BPF programs compute the same values, bit for bit."""

import binascii
import struct
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

from pecmp.packet import Packet

_MASK = 0xFFFFFFFF


class HashFunction(StrEnum):
    MIX = "mix"
    CRC16 = "crc16"
    CRC32 = "crc32"
    XOR = "xor"
    PEARSON = "pearson"


@dataclass(frozen=True, slots=True)
class HashSpec:
    function: HashFunction = HashFunction.MIX
    seed: int = 0
    symmetric: bool = True
    # Linux redraws the label at each timeout, so hashing it gives random re-pathing (PRR).
    flow_label: bool = False

    def pack(self) -> bytes:
        """As `struct hash_spec`, for a BPF program."""
        function = list(HashFunction).index(self.function)
        return struct.pack("=IB??x", self.seed, function, self.symmetric, self.flow_label)


def flow_key(spec: HashSpec, packet: Packet) -> bytes:
    """Two addresses, two ports, the flow label in 24 bits and the protocol, in network order."""
    # Only a first fragment has ports, and all fragments must take one path.
    src_port, dst_port = (0, 0) if packet.fragment else (packet.src_port, packet.dst_port)
    first, second = (packet.src.packed, src_port), (packet.dst.packed, dst_port)
    if spec.symmetric and second < first:
        first, second = second, first
    label = packet.flow_label if spec.flow_label else 0
    tail = struct.pack("!HHI", first[1], second[1], label << 8 | packet.protocol)
    return first[0] + second[0] + tail


def flow_hash(spec: HashSpec, packet: Packet) -> int:
    return _FUNCTIONS[spec.function](flow_key(spec, packet), spec.seed)


def _avalanche(value: int) -> int:
    value = (value ^ value >> 16) * 0x85EBCA6B & _MASK
    value = (value ^ value >> 13) * 0xC2B2AE35 & _MASK
    return value ^ value >> 16


def _mix(key: bytes, seed: int) -> int:
    state = _avalanche(seed)
    for (word,) in struct.iter_unpack("!I", key):
        state = (state ^ word) * 0x9E3779B1 & _MASK
        state ^= state >> 15
    return _avalanche(state)


def _xor(key: bytes, seed: int) -> int:
    state = seed
    for (word,) in struct.iter_unpack("!I", key):
        state ^= word
    return (state ^ state >> 16) & 0xFFFF


PEARSON_TABLE = bytes(value - 1 for value in sorted(range(1, 257), key=_avalanche))


def _pearson(key: bytes, seed: int) -> int:
    state = seed & 0xFF
    for byte in key:
        state = PEARSON_TABLE[state ^ byte]
    return state


_FUNCTIONS: dict[HashFunction, Callable[[bytes, int], int]] = {
    HashFunction.MIX: _mix,
    HashFunction.CRC16: lambda key, seed: binascii.crc_hqx(key, seed & 0xFFFF),
    HashFunction.CRC32: binascii.crc32,
    HashFunction.XOR: _xor,
    HashFunction.PEARSON: _pearson,
}
