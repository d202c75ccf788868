"""Reading and rewriting a frame's IP header.

A `Codec` dissects that header and nothing behind it, and once only for a run of like packets. A
rewrite changes the bytes in place, since building a packet anew is most of Scapy's cost.
"""

import struct
from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_network
from typing import NamedTuple, Protocol

from pecmp.packet import TCP, UDP, Address, Packet
from pecmp_switchemu.datapath import Drop
from pecmp_switchemu.frames import ETHERNET, ETHERTYPES

ERROR_TTL = 64
IPV4_HEADER, IPV6_HEADER = 20, 40
MAX_EXTENSION_HEADERS = 8
ECN_CE = 3

_SCTP, _FRAGMENT = 132, 44
_EXTENSIONS = (0, 43, _FRAGMENT, 60)  # with hop-by-hop options, routing and destination options
_UNROUTABLE = tuple(
    ip_network(prefix)
    for prefix in (
        *("0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/3"),
        *("::/127", "fe80::/10", "ff00::/8"),
    )
)
_REMEMBERED = 4096


class IpFields(NamedTuple):
    version: int
    tos: int  # DSCP and ECN
    length: int  # with the header
    ttl: int
    protocol: int
    flow_label: int = 0
    dont_fragment: bool = True
    more_fragments: bool = False
    fragment_offset: int = 0


class Codec(Hashable, Protocol):
    """What the pipeline leaves to a packet library."""

    def ipv4(self, header: bytes) -> IpFields:
        """Reads the 20 bytes before any options."""

    def ipv6(self, header: bytes) -> IpFields:
        """Reads the 40 bytes before any extensions."""

    def error(self, reason: Drop, src: Address, dst: Address, mtu: int, quote: bytes) -> bytes:
        """An IP packet with the ICMP error for an expired TTL, no route, or too big."""


class MalformedError(ValueError):
    """The IP header is cut short or contradicts itself."""


@dataclass(frozen=True, slots=True)
class Headers:
    packet: Packet
    routable: bool  # neither address is multicast, link-local, loopback or unspecified
    ttl: int
    ecn: int
    length: int  # of the IP packet, with its header
    transport: int  # where in the frame the IP headers end
    dont_fragment: bool
    fragment_offset: int


def dissect(codec: Codec, frame: bytes) -> Headers:
    """For a frame whose EtherType is IPv4 or IPv6."""
    read = _read_ipv4 if frame[12:ETHERNET] == ETHERTYPES[4] else _read_ipv6
    headers = read(codec, frame[ETHERNET:])
    if ETHERNET + headers.length > len(frame):
        raise MalformedError
    return headers


def next_hop_bytes(frame: bytes, headers: Headers, ttl: int, ecn: int) -> bytes:
    """The frame from its EtherType on, with the two fields that a switch may change."""
    if headers.packet.src.version == 6:
        class_and_label = frame[15] & 0xCF | ecn << 4
        return b"%b%c%b%c%b" % (frame[12:15], class_and_label, frame[16:21], ttl, frame[22:])
    header = bytearray(frame[ETHERNET : headers.transport])
    header[1], header[8] = header[1] & 0xFC | ecn, ttl
    return frame[12:ETHERNET] + with_checksum(header) + frame[headers.transport :]


def with_checksum(header: bytearray) -> bytes:
    header[10:12] = b"\0\0"
    header[10:12] = internet_checksum(header).to_bytes(2)
    return bytes(header)


def internet_checksum(data: bytes | bytearray) -> int:
    """Summing 16-bit words with end-around carry is taking a remainder by 0xFFFF."""
    return -int.from_bytes(data + b"\0" * (len(data) % 2)) % 0xFFFF


def _read_ipv4(codec: Codec, ip: bytes) -> Headers:
    size = 4 * (ip[0] & 0xF) if ip else 0
    if not IPV4_HEADER <= size <= len(ip) or internet_checksum(ip[:size]):
        raise MalformedError
    # Without the two fields that differ in each packet: the identification and the checksum.
    return _dissect_ipv4(codec, ip[:4] + b"\0\0" + ip[6:10] + b"\0\0" + ip[12 : size + 4])


@lru_cache(_REMEMBERED)
def _dissect_ipv4(codec: Codec, start: bytes) -> Headers:
    ip, size = codec.ipv4(start[:IPV4_HEADER]), 4 * (start[0] & 0xF)
    if ip.version != 4 or ip.length < size:
        raise MalformedError
    fragment = ip.more_fragments or ip.fragment_offset > 0
    ports = _ports(ip.protocol, b"" if fragment else start[size : ip.length])
    addresses = IPv4Address(start[12:16]), IPv4Address(start[16:20])
    packet = Packet(*addresses, ip.protocol, *ports, dscp=ip.tos >> 2, fragment=fragment)
    return _headers(packet, ip, size, ip.fragment_offset)


def _read_ipv6(codec: Codec, ip: bytes) -> Headers:
    if len(ip) < IPV6_HEADER:
        raise MalformedError
    ip = ip[: IPV6_HEADER + int.from_bytes(ip[4:6])]
    protocol, size, offset = ip[6], IPV6_HEADER, None
    # Nothing after a fragment header counts, since later fragments lack it.
    for _ in range(MAX_EXTENSION_HEADERS):
        if protocol not in _EXTENSIONS or offset is not None or size + 8 > len(ip):
            break
        end = size + (8 if protocol == _FRAGMENT else 8 + 8 * ip[size + 1])
        if end > len(ip):
            break
        if protocol == _FRAGMENT:
            offset = int.from_bytes(ip[size + 2 : size + 4]) & ~7
        protocol, size = ip[size], end
    ports = _ports(protocol, ip[size : size + 4] if offset is None else b"")
    return _dissect_ipv6(codec, ip[:IPV6_HEADER], size, protocol, ports, offset)


@lru_cache(_REMEMBERED)
def _dissect_ipv6(
    codec: Codec,
    header: bytes,
    size: int,
    protocol: int,
    ports: tuple[int, int],
    offset: int | None,
) -> Headers:
    ip = codec.ipv6(header)
    if ip.version != 6:
        raise MalformedError
    addresses = IPv6Address(header[8:24]), IPv6Address(header[24:40])
    packet = Packet(*addresses, protocol, *ports, ip.tos >> 2, ip.flow_label, offset is not None)
    return _headers(packet, ip, size, offset or 0)


def _headers(packet: Packet, ip: IpFields, size: int, offset: int) -> Headers:
    routable, transport = _routable(packet.src) and _routable(packet.dst), ETHERNET + size
    return Headers(
        packet, routable, ip.ttl, ip.tos & 3, ip.length, transport, ip.dont_fragment, offset
    )


def _ports(protocol: int, transport: bytes) -> tuple[int, int]:
    if protocol in (TCP, UDP, _SCTP) and len(transport) >= 4:
        return struct.unpack_from("!HH", transport)
    return 0, 0


@lru_cache(_REMEMBERED)
def _routable(address: Address) -> bool:
    return not any(address in block for block in _UNROUTABLE)
