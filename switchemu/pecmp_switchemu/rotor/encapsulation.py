"""What travels over a circuit: packets under a source route, and beacons."""

import struct
from dataclasses import dataclass
from enum import IntEnum

from pecmp.rotor import Hop, RotorPath

ETHER_TYPE = 0x88B5  # set aside by IEEE 802 for local experiments

_COMMON = struct.Struct("!BQ")  # kind, time
_PARCEL = struct.Struct("!QIHBBBBB")
_HOP = struct.Struct("!IBH")


class Kind(IntEnum):
    """Another layout would take new numbers."""

    PARCEL = 1
    BEACON = 2


@dataclass(slots=True)
class Parcel:
    """An IP packet on its way between ToRs."""

    packet: bytes
    entered: int  # the slice in which it reached its first ToR
    choice: int  # picks among equal paths
    destination: int
    bank: int
    bucket: int
    reroutes: int = 0
    hops: int = 0
    route: RotorPath = ()  # from the hop under way on; offsets count from `entered`


def frame(kind: Kind, time: int, body: bytes) -> bytes:
    return _COMMON.pack(kind, time) + body


def unframe(data: bytes) -> tuple[Kind, int, bytes]:
    """Raises ValueError or struct.error if the frame is malformed, as does `unpack`."""
    kind, time = _COMMON.unpack_from(data)
    return Kind(kind), time, data[_COMMON.size :]


def pack(parcel: Parcel) -> bytes:
    header = _PARCEL.pack(
        parcel.entered,
        parcel.choice,
        parcel.destination,
        parcel.bank,
        parcel.bucket,
        parcel.reroutes,
        parcel.hops,
        len(parcel.route),
    )
    return b"".join([header, *(_HOP.pack(*hop) for hop in parcel.route), parcel.packet])


def unpack(body: bytes) -> Parcel:
    entered, choice, destination, bank, bucket, reroutes, hops, left = _PARCEL.unpack_from(body)
    end = _PARCEL.size + left * _HOP.size
    if not left or len(body) <= end:
        raise ValueError("the route or the packet is missing")
    route = tuple(map(Hop._make, _HOP.iter_unpack(body[_PARCEL.size : end])))
    return Parcel(body[end:], entered, choice, destination, bank, bucket, reroutes, hops, route)
