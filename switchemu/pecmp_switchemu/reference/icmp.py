"""ICMP errors: which are due, how many may be sent, and what they hold."""

from pecmp.table import NodeTable
from pecmp_switchemu.counters import Drop
from pecmp_switchemu.frames import ETHERNET
from pecmp_switchemu.reference.headers import Headers
from pecmp_switchemu.reference.layers import (
    ICMP,
    IP,
    ICMPv6DestUnreach,
    ICMPv6PacketTooBig,
    ICMPv6TimeExceeded,
    IPv6,
)

ERRORS_PER_SECOND = 200
ERROR_BURST = 100

_ICMP, _ICMPV6 = 1, 58
_ICMP_QUERIES = (0, 8, 9, 10, *range(13, 19))
_ICMPV6_FIRST_QUERY = 128
_QUOTED = {4: 576 - 28, 6: 1280 - 48}  # what fits the smallest packet that all must accept


class RateLimit:
    def __init__(self) -> None:
        self._owed_until = 0

    def allows(self, now: int) -> bool:
        interval = 10**9 // ERRORS_PER_SECOND
        owed_until = max(self._owed_until, now) + interval
        if owed_until - now > ERROR_BURST * interval:
            return False
        self._owed_until = owed_until
        return True


def deserves_error(frame: bytes, headers: Headers) -> bool:
    """Neither a later fragment nor another error does (RFC 1812, 4.3.2.7; RFC 4443, 2.4)."""
    if headers.fragment_offset:
        return False
    kind = frame[headers.transport : ETHERNET + headers.length][:1]
    version, protocol = headers.packet.src.version, headers.packet.protocol
    if (version, protocol) == (4, _ICMP):
        return bool(kind) and kind[0] in _ICMP_QUERIES
    if (version, protocol) == (6, _ICMPV6):
        return bool(kind) and kind[0] >= _ICMPV6_FIRST_QUERY
    return True


def error(reason: Drop, table: NodeTable, frame: bytes, headers: Headers, mtu: int) -> bytes:
    """An IP packet from the switch's own address to the frame's sender."""
    sender = headers.packet.src
    quote = frame[ETHERNET : ETHERNET + min(headers.length, _QUOTED[sender.version])]
    if sender.version == 4:
        kind, code = {Drop.TTL_EXPIRED: (11, 0), Drop.NO_ROUTE: (3, 0), Drop.TOO_BIG: (3, 4)}[
            reason
        ]
        message = ICMP(type=kind, code=code, nexthopmtu=mtu)
        return bytes(IP(src=str(table.ipv4), dst=str(sender), id=0, flags="DF") / message / quote)
    ip = IPv6(src=str(table.ipv6), dst=str(sender))
    if reason is Drop.TOO_BIG:
        return bytes(ip / ICMPv6PacketTooBig(mtu=mtu) / quote)
    layer = ICMPv6TimeExceeded if reason is Drop.TTL_EXPIRED else ICMPv6DestUnreach
    return bytes(ip / layer() / quote)
