"""Takes what the program punts: frames that need an ICMP error or fragmenting.

It runs the reference pipeline, but without Scapy, whose import would take more time and memory
than all the rest of the daemon.
"""

import socket
import struct

from pecmp.packet import Address
from pecmp_switchemu.datapath import Drop
from pecmp_switchemu.frames import Frame
from pecmp_switchemu.reference.datapath import SoftwarePath
from pecmp_switchemu.reference.headers import ERROR_TTL, IpFields, internet_checksum, with_checksum
from pecmp_switchemu.reference.icmp import ICMP, ICMPV6

_IPV4 = struct.Struct("!BBH2xHBB2x")  # up to the addresses
_IPV6 = struct.Struct("!IHBB")
_DONT_FRAGMENT, _MORE_FRAGMENTS, _OFFSET = 0x4000, 0x2000, 0x1FFF
_TYPE_AND_CODE = {
    4: {Drop.TTL_EXPIRED: (11, 0), Drop.NO_ROUTE: (3, 0), Drop.TOO_BIG: (3, 4)},
    6: {Drop.TTL_EXPIRED: (3, 0), Drop.NO_ROUTE: (1, 0), Drop.TOO_BIG: (2, 0)},
}


class SlowPath(SoftwarePath):
    def __init__(self, namespace: str | None) -> None:
        super().__init__(namespace, _StructCodec())

    def receive(self, interface: str, packet_type: int, frame: Frame) -> None:
        # The program gives punts this type, so that the kernel's own IP stack ignores them.
        if packet_type == socket.PACKET_OTHERHOST and interface in self.config.ports:
            self._forward(frame)


class _StructCodec:
    def ipv4(self, header: bytes) -> IpFields:
        first, tos, length, bits, ttl, protocol = _IPV4.unpack_from(header)
        flags = bool(bits & _DONT_FRAGMENT), bool(bits & _MORE_FRAGMENTS)
        return IpFields(first >> 4, tos, length, ttl, protocol, 0, *flags, 8 * (bits & _OFFSET))

    def ipv6(self, header: bytes) -> IpFields:
        first, payload, protocol, ttl = _IPV6.unpack_from(header)
        length = len(header) + payload
        return IpFields(first >> 28, first >> 20 & 0xFF, length, ttl, protocol, first & 0xFFFFF)

    def error(self, reason: Drop, src: Address, dst: Address, mtu: int, quote: bytes) -> bytes:
        message = struct.pack("!BB2xI", *_TYPE_AND_CODE[src.version][reason], mtu) + quote
        addresses = src.packed + dst.packed
        if src.version == 4:
            fields = _IPV4.pack(0x45, 0, 20 + len(message), _DONT_FRAGMENT, ERROR_TTL, ICMP)
            header, pseudo_header = with_checksum(bytearray(fields + addresses)), b""
        else:
            header = _IPV6.pack(6 << 28, len(message), ICMPV6, ERROR_TTL) + addresses
            pseudo_header = addresses + struct.pack("!II", len(message), ICMPV6)
        checksum = internet_checksum(pseudo_header + message).to_bytes(2)
        return header + message[:2] + checksum + message[4:]
