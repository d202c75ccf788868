"""Frames that stand for several packets (GSO), and IPv4 fragmentation."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from pecmp.packet import TCP
from pecmp_switchemu.frames import ETHERNET, Frame
from pecmp_switchemu.reference.headers import (
    IPV4_HEADER,
    Headers,
    internet_checksum,
    with_checksum,
)

_UDP_HEADER, _TCP_HEADER = 8, 20
_FIN_AND_PSH, _CWR = 0x09, 0x80
_MORE_FRAGMENTS, _OFFSET_BITS = 0x2000, 0x1FFF
_END, _NO_OPERATION, _COPIED = 0, 1, 0x80


class OnTheWire(NamedTuple):
    packets: int
    size: int  # of all their frames
    longest: int  # IP packet


def on_the_wire(frame: Frame, headers: Headers) -> OnTheWire:
    size, segment = ETHERNET + headers.length, frame.offload.segment_size
    start = _payload_start(frame.data, headers) if segment else size
    if size - start <= segment:
        return OnTheWire(1, size, headers.length)
    packets = -(-(size - start) // segment)
    return OnTheWire(packets, size + (packets - 1) * start, start - ETHERNET + segment)


def fragments(frame: Frame, headers: Headers, mtu: int) -> Iterator[bytes]:
    """An IPv4 frame as packets of at most `mtu` bytes, with no work left for a NIC."""
    size = headers.transport - ETHERNET
    for packet in _segments(frame, headers):
        yield from _fragment(packet[:size], packet[size:], mtu)


def _payload_start(frame: bytes, headers: Headers) -> int:
    if headers.packet.protocol != TCP:
        return headers.transport + _UDP_HEADER
    words = int.from_bytes(frame[headers.transport + 12 : headers.transport + 13]) >> 4
    return headers.transport + max(4 * words, _TCP_HEADER)


def _segments(frame: Frame, headers: Headers) -> Iterator[bytes]:
    data, offload = frame.data[: ETHERNET + headers.length], frame.offload
    if on_the_wire(frame, headers).packets == 1:
        if offload.needs_checksum:  # the field holds the pseudo-header's sum
            at = offload.checksum_start + offload.checksum_offset
            data = data[:at] + _checksum(data[offload.checksum_start :]) + data[at + 2 :]
        yield data[ETHERNET:]
        return
    start, protocol = _payload_start(data, headers), headers.packet.protocol
    for number, at in enumerate(range(start, len(data), offload.segment_size)):
        ip = bytearray(data[ETHERNET : headers.transport])
        segment = bytearray(data[headers.transport : start] + data[at : at + offload.segment_size])
        ip[4:6] = ((int.from_bytes(ip[4:6]) + number) % 2**16).to_bytes(2)
        if protocol == TCP:
            segment[4:8] = ((int.from_bytes(segment[4:8]) + at - start) % 2**32).to_bytes(4)
            last = at + offload.segment_size >= len(data)
            segment[13] &= ~((_CWR if number else 0) | (0 if last else _FIN_AND_PSH))
        else:
            segment[4:6] = len(segment).to_bytes(2)
        field = slice(16, 18) if protocol == TCP else slice(6, 8)
        segment[field] = b"\0\0"
        segment[field] = _checksum(ip[12:20] + struct.pack("!HH", protocol, len(segment)) + segment)
        yield bytes(ip + segment)


def _checksum(data: bytes | bytearray) -> bytes:
    return (internet_checksum(data) or 0xFFFF).to_bytes(2)  # to UDP, 0 means none


def _fragment(header: bytes, payload: bytes, mtu: int) -> Iterator[bytes]:
    room = mtu - len(header)
    step = len(payload) if len(payload) <= room else room // 8 * 8
    inherited = int.from_bytes(header[6:8])  # this may be a fragment already
    for at in range(0, len(payload), step):
        piece = payload[at : at + step]
        ip = bytearray(_for_later_fragments(header) if at else header)
        more = _MORE_FRAGMENTS if at + step < len(payload) else inherited & _MORE_FRAGMENTS
        ip[2:4] = (len(ip) + len(piece)).to_bytes(2)
        ip[6:8] = (more | (inherited + at // 8) & _OFFSET_BITS).to_bytes(2)
        yield with_checksum(ip) + piece


def _for_later_fragments(header: bytes) -> bytes:
    """Blanks the options that belong in the first fragment only (RFC 791)."""
    kept, at = bytearray(header), IPV4_HEADER
    while at + 1 < len(header) and header[at] != _END:
        length = 1 if header[at] == _NO_OPERATION else max(header[at + 1], 2)
        if not header[at] & _COPIED:
            kept[at : at + length] = [_NO_OPERATION] * len(kept[at : at + length])
        at += length
    return bytes(kept)
