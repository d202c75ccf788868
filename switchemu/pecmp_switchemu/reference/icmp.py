"""ICMP errors: which are due, how many may be sent, and what they hold."""

from pecmp_switchemu.frames import ETHERNET
from pecmp_switchemu.reference.headers import Headers

ICMP, ICMPV6 = 1, 58
ERRORS_PER_SECOND = 200
ERROR_BURST = 100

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
    if (version, protocol) == (4, ICMP):
        return bool(kind) and kind[0] in _ICMP_QUERIES
    if (version, protocol) == (6, ICMPV6):
        return bool(kind) and kind[0] >= _ICMPV6_FIRST_QUERY
    return True


def quote(frame: bytes, headers: Headers) -> bytes:
    return frame[ETHERNET : ETHERNET + min(headers.length, _QUOTED[headers.packet.src.version])]
